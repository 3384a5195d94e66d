"""The twin of an env with a built-in snapshot. We have read its steps, so nothing about it needs finding out."""

import contextlib
import marshal

import gymnasium as gym
import numpy as np

from olta_gym.adapters.engines.base import Native
from olta_gym.adapters.engines.snapshot import Follow, Snapshot
from olta_gym.adapters.twin.attributes.copying import Copier
from olta_gym.adapters.twin.attributes.objects import ATOMS, set_attributes

_NO_RULES = {"render_mode", "_np_random_seed", "metadata"}


class KnownEnv:
    """Its rules are the attributes that no step changes."""

    def __init__(self, live: gym.Env, twin: gym.Env, snapshot: Snapshot, copier: Copier) -> None:
        self._live, self._twin, self._snapshot, self._copier = live, twin, snapshot, copier
        self._own: dict[str, object] | None = None
        self._not_rules = _NO_RULES | snapshot.volatile
        self._rules: dict[str, object] = {}
        #: It rises when the rules change.
        self.edition = 0

    def look(self, drops_engines: bool) -> bool:
        """Whether the rules have changed since the last look."""
        engines, before = self._copier.engines, self._rules
        engines.start_counting()
        engines.find_in(vars(self._live).values())
        if drops_engines:
            engines.drop_unused()
        if self._copier.noise.real:  # a replay learns nothing
            return False
        values, layout = vars(self._live), self._snapshot.layout
        self._rules = {name: _plain(values[name]) for name in values.keys() - self._not_rules}
        self._rules = {name: value for name, value in self._rules.items() if value is not None}
        self._rules["layout"] = layout(self._live) if layout else None
        self.edition += before != self._rules
        return before != self._rules

    def follow(self) -> None:
        copier, snapshot = self._copier, self._snapshot
        values = copier.attributes_of(self._live)
        if snapshot.follow is Follow.COPY:
            set_attributes(self._twin, copier.thaw(copier.freeze(values)))
            return
        if snapshot.generator:
            values["_np_random"] = copier.noise.stand_in(snapshot.generator(self._live))
        if self._own is None or snapshot.layout:
            self._own = {name: make(values[name]) for name, make in snapshot.own.items()}
        for name, value in values.items() if copier.engines.all else ():
            if type(value) not in ATOMS and (counterpart := copier.engines.counterpart(value)) is not None:
                values[name] = counterpart
        set_attributes(self._twin, values | self._own)
        if self._own:
            snapshot.restore(self._twin, snapshot.save(self._live))


def _plain(value: Native) -> object:
    """Something to compare with later; None for pictures and the like."""
    if type(value) in ATOMS:
        return value if value == value else "NaN"
    if type(value) in (list, tuple, dict, np.ndarray):
        with contextlib.suppress(ValueError):
            return marshal.dumps(value, 2)  # the quickest way through a large table, and this version ignores sharing
    return None
