"""Telling a twin's states apart, and telling when the env's rules have changed."""

import contextlib
import hashlib
import pickle
from collections.abc import Hashable, Sequence
from typing import Any

import gymnasium as gym
import numpy as np

from olta_gym.adapters.features import as_key
from olta_gym.adapters.generators import Generator
from olta_gym.adapters.snapshots import Follow, Snapshot
from olta_gym.adapters.twin import Saved, Twin

_ATOMS = {int, float, bool, str, type(None), np.int64, np.float64, np.float32}
_CONTAINERS = (list, tuple, dict, set, np.ndarray)
_NO_RULES = {"render_mode", "_np_random_seed", "spec", "metadata", "_saved_kwargs", "_cached_spec"}
_SMALL = 64


class Identity:
    """`learn` must see a few steps of the twin first."""

    def __init__(self, twin: Twin, live: list[gym.Env], snapshot: Snapshot | None) -> None:
        self._twin, self._live, self._snapshot = twin, live, snapshot
        #: Whether a glance shows the rules alone, and so is the same in all of a decision's states.
        self.is_constant = snapshot is not None and snapshot.follow is not Follow.RESTORE and len(live) == 1
        self._unseen = [set(_NO_RULES) for _ in live]  # for each layer, the attributes that tell nothing
        self._unseen[0] |= snapshot.volatile if snapshot else set()
        self._reference: Saved | None = None
        #: For each of the twin's counters, whether it is known to make no difference to a plan.
        self._harmless: list[bool] = []
        self.ignores_counters = False

    def learn(self, integers: Sequence[dict[tuple[int, str], int]], unrestored: set[str]) -> None:
        """From the twin's integers after each step of a run, and the attributes that a restore leaves changed."""
        self._unseen[0] |= unrestored
        for place, first in integers[0].items() if len(integers) > 2 else ():
            rises = set(np.diff([one.get(place, first) for one in integers]).tolist())
            if len(rises) == 1 and rises != {0}:
                layer, name = place
                self._twin.counters.append(place)
                self._unseen[layer].add(name)
                kinds = {kind.__name__ for kind in type(self._live[layer]).__mro__}
                self._harmless.append("TimeLimit" in kinds or ("MiniGridEnv" in kinds and name == "step_count"))
        self._rises = [integers[1][place] - integers[0][place] for place in self._twin.counters]
        self.ignores_counters = not all(self._harmless)

    def keys(self, states: list[Saved]) -> list[Hashable]:
        if self._snapshot and states and not (states[0].layers or states[0].engines):  # the same, but quicker
            return [self._snapshot.key(state.inner) for state in states]
        return [self._key(state) for state in states]

    def _key(self, saved: Saved) -> Hashable:
        if self.ignores_counters or not saved.counts:
            return self._twin.key(saved)
        counts = [count for count, harmless in zip(saved.counts, self._harmless, strict=True) if not harmless]
        return self._twin.key(saved), *counts

    def at_count(self, saved: Saved, steps: int) -> Saved:
        parts = zip(saved.counts, self._rises, self._harmless, strict=True)
        return saved._replace(
            counts=tuple(count if harmless else count + steps * rise for count, rise, harmless in parts)
        )

    def glance(self, of_twin: bool) -> Hashable:
        """The attributes that can be read without a copy. States that differ in them are different."""
        seen: list[Hashable] = []
        for layer, unseen in zip(self._twin.layers if of_twin else self._live, self._unseen, strict=True):
            for name, value in vars(layer).items():
                if name in unseen:
                    continue
                if type(value) in _ATOMS:
                    seen.append((name, value) if value is not None else None)
                elif self.is_constant:
                    seen.append(id(value) if isinstance(value, _CONTAINERS) else None)
                elif _is_small(value):
                    seen.append((name, as_key(value)))
        return frozenset(seen) - {None}

    def edition(self, present: Saved) -> Hashable:
        """What a snapshot leaves out. A copied env needs none, since its states hold all of it."""
        snapshot, twin = self._snapshot, self._twin
        if snapshot is None:
            return None
        if snapshot.follow is Follow.RESTORE:  # in one fixed state, all that differs is rules
            self._reference = self._reference or present
            try:
                snapshot.restore(twin.inner, self._reference.inner)
            except Exception:  # it no longer fits, so the rules have changed
                self._reference = present
                return object()
        digest, lent = hashlib.blake2b(), twin.spare.names if twin.spare else []
        others = []
        for name, value in vars(twin.inner).items():
            if name in self._unseen[0] or isinstance(value, Generator | gym.Space) or value is None:
                continue
            if type(value) in _ATOMS or (isinstance(value, _CONTAINERS) and name not in lent):
                with contextlib.suppress(Exception):  # it holds what cannot be pickled
                    digest.update(pickle.dumps((name, value)))
            elif snapshot.follow is Follow.RESTORE:
                others.append(value.__code__ if hasattr(value, "__code__") else as_key(value))
        return digest.digest(), *others, snapshot.layout(twin.inner) if snapshot.layout else None


def _is_small(value: Any) -> bool:
    if type(value) is np.ndarray:
        return value.size <= _SMALL and not value.dtype.hasobject
    return type(value) in (tuple, list) and len(value) <= _SMALL and _ATOMS.issuperset(map(type, value))
