"""The providers of a state that a snapshot saves: a built-in one, or one that the user or the env gives."""

import contextlib
import marshal
from collections.abc import Hashable

import gymnasium as gym
import numpy as np

from olta_gym.adapters.engines.base import Native, Provider, Uncopyable
from olta_gym.adapters.engines.snapshot import Follow, Snapshot
from olta_gym.adapters.features import flatten
from olta_gym.adapters.twin.attributes.copying import Copier
from olta_gym.adapters.twin.attributes.objects import ATOMS, set_attributes

_NO_RULES = {"render_mode", "_np_random_seed", "metadata"}


class RegisteredSnapshot(Provider):
    """Calls the snapshot's `save` on the `live` env or on its `twin`, and its `restore` on the twin alone."""

    def __init__(self, live: gym.Env, twin: gym.Env, snapshot: Snapshot, copier: Copier) -> None:
        self._live = live
        self._twin = twin
        self._snapshot = snapshot
        self._copier = copier

    def read_live(self) -> object:
        saved = self._snapshot.save(self._live)
        try:
            return self._copier.thaw(self._copier.freeze(saved))  # it may hold the live env's arrays
        except Uncopyable:  # it is an engine's own kind of snapshot
            return saved

    def follow(self, live_state: object) -> None:
        self._snapshot.restore(self._twin, live_state)

    def save(self) -> object:
        return self._snapshot.save(self._twin)

    def restore(self, saved: object) -> None:
        self._snapshot.restore(self._twin, saved)

    def key(self, saved: object) -> Hashable:
        return self._snapshot.key(saved)

    def size(self, saved: object) -> int:
        return 16 * flatten(saved, lenient=True).size


class OfferedSnapshot(RegisteredSnapshot):
    """Copies what `get_state` returns and what `set_state` takes, since that may be a part of the env."""

    def save(self) -> object:
        return self._copier.freeze(super().save())

    def restore(self, saved: Native) -> None:
        super().restore(Copier.thaw(saved))

    def key(self, saved: Native) -> Hashable:
        return super().key(Copier.thaw(saved))

    def size(self, saved: Native) -> int:
        return 2 * len(saved.data)


class BuiltInSnapshot(RegisteredSnapshot):
    """For an env whose steps we know. The attributes that they do not change are its rules, which are watched."""

    def __init__(self, live: gym.Env, twin: gym.Env, snapshot: Snapshot, copier: Copier) -> None:
        super().__init__(live, twin, snapshot, copier)
        self._own: dict[str, object] | None = None
        self._not_rules = _NO_RULES | snapshot.volatile
        self._rules: dict[str, object] = {}
        #: Whether no wrapper can hold an engine, so that one which the env lacks is no longer in use.
        self.holds_all_engines = True

    def look(self, is_new_episode: bool) -> bool:
        engines = self._copier.engines
        values = vars(self._live)
        engines.start_counting()
        engines.find_in(values.values())
        if self.holds_all_engines:
            engines.drop_unused()
        if self._copier.noise.real:  # a replay learns nothing
            return False
        rules = {name: _comparable(values[name]) for name in values.keys() - self._not_rules}
        rules = {name: value for name, value in rules.items() if value is not None}
        rules["layout"] = self._snapshot.layout(self._live) if self._snapshot.layout else None
        if rules == self._rules:
            return False
        self._rules = rules
        self.version += 1
        return True

    def read_live(self) -> None:
        return None

    def follow(self, live_state: object) -> None:
        copier = self._copier
        snapshot = self._snapshot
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


def provider_of(live: gym.Env, twin: gym.Env, snapshot: Snapshot, copier: Copier) -> RegisteredSnapshot:
    if snapshot.is_built_in:
        return BuiltInSnapshot(live, twin, snapshot, copier)
    return (OfferedSnapshot if snapshot.needs_copying else RegisteredSnapshot)(live, twin, snapshot, copier)


def _comparable(value: Native) -> object:
    """Return something to compare with later, or None for a picture and the like."""
    if type(value) in ATOMS:
        return value if value == value else "NaN"
    if type(value) in (list, tuple, dict, np.ndarray):
        with contextlib.suppress(ValueError):
            return marshal.dumps(value, 2)  # the quickest way through a large table, and this version ignores sharing
    return None
