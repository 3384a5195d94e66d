"""The twin of an env with a built-in snapshot. We have read its steps, so nothing about it needs finding out."""

import contextlib
import pickle
from collections.abc import Hashable

import gymnasium as gym
import numpy as np

from olta_gym.adapters.twin.attributes.copying import Copier
from olta_gym.adapters.twin.attributes.objects import ATOMS, set_attributes
from olta_gym.adapters.twin.snapshots import Follow, Snapshot

_NO_RULES = {"render_mode", "_np_random_seed", "metadata"}
_UNCOMPARED = object()


class KnownEnv:
    """Its rules are the attributes that no step changes."""

    def __init__(self, live: gym.Env, twin: gym.Env, snapshot: Snapshot, copier: Copier) -> None:
        self._live, self._twin, self._snapshot, self._copier = live, twin, snapshot, copier
        self._own: dict[str, object] | None = None
        self._not_rules = _NO_RULES | snapshot.volatile
        self._rules: dict[str, object] = {}
        self._layout: Hashable = None
        #: It rises when the rules change.
        self.edition = 0

    def look(self, drops_engines: bool) -> bool:
        """Whether the rules have changed since the last look."""
        engines, rules, edition = self._copier.engines, self._rules, self.edition
        engines.start_counting()
        for name, value in vars(self._live).items():
            kind = type(value)
            if name in self._not_rules or value is None:
                continue
            if kind in ATOMS or kind is np.ndarray or kind in (list, tuple, dict):
                plain = value.tobytes() if kind is np.ndarray else value
                if (before := rules.get(name, rules)) is not plain and before is not _UNCOMPARED and before != plain:
                    rules[name] = _comparable_copy(plain)
                    self.edition += rules[name] is not _UNCOMPARED
            else:
                engines.find_in([value])
        if drops_engines:
            engines.drop_unused()
        if self._snapshot.layout:
            before, self._layout = self._layout, self._snapshot.layout(self._live)
            self.edition += before != self._layout
        return edition != self.edition

    def follow(self) -> None:
        copier, snapshot = self._copier, self._snapshot
        values = copier.attributes_of(self._live)
        if snapshot.follow is Follow.COPY:
            set_attributes(self._twin, copier.thaw(copier.freeze(values)))
            return
        if self._own is None:
            self._own = {name: make(values[name]) for name, make in snapshot.own.items()}
        for name, value in values.items() if copier.engines.all else ():
            if type(value) not in ATOMS and (counterpart := copier.engines.counterpart(value)) is not None:
                values[name] = counterpart
        set_attributes(self._twin, values | self._own)
        if self._own:
            snapshot.restore(self._twin, snapshot.save(self._live))


def _comparable_copy(value: object) -> object:
    if type(value) in ATOMS:
        return value
    with contextlib.suppress(Exception):  # it holds pictures, or arrays
        copy = pickle.loads(pickle.dumps(value))
        if copy == value:
            return copy
    return _UNCOMPARED
