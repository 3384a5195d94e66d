"""Checking a twin against what really happens."""

from typing import Any

import gymnasium as gym

from olta_gym.adapters.features import describe_difference, equal
from olta_gym.adapters.generators import SharedGenerators, UsedNoise
from olta_gym.adapters.snapshots import Snapshot
from olta_gym.adapters.twin import Saved, Twin

_ROUNDING = 1e-5


class Witness:
    """A twin that has the env's own noise, and replays a step only after the env has taken it.

    No planner steps it, so none can see that noise.
    """

    def __init__(self, env: gym.Env, kept: list[gym.Env], snapshot: Snapshot | None, shared: SharedGenerators) -> None:
        self._noise, self._shared, self._inner = UsedNoise(), shared, kept[0]
        self.twin = Twin(env, kept, snapshot, self._noise)
        self._saved: Saved | None = None

    def watch(self) -> None:
        """Before the real step."""
        self._noise.forget()
        self._saved, self._shared_before = self.twin.follow(), self._shared.states()

    def env_stood_still(self) -> bool:
        """Whether the env is as it was when `watch` was called. It watches again."""
        assert self._saved is not None
        before, has_drawn = self.twin.key(self._saved), self._noise.env_has_drawn()
        self.watch()
        return not has_drawn and before == self.twin.key(self._saved)

    def difference(self, action: Any, obs: Any) -> str | None:
        """How the real observation differs from the twin's after this action. None if it does not, or may rightly."""
        shared_after = self._shared.states()
        engines, found = self.twin.engines.all, None
        try:
            found = self._replay(action, obs, shared_after)
            for _ in (guess for engine in engines if found for guess in engine.guesses()):
                if self._replay(action, obs, shared_after) is None:
                    return None
        finally:
            self._shared.set_states(shared_after)
        return found

    def _replay(self, action: Any, obs: Any, shared_after: list[Any]) -> str | None:
        assert self._saved is not None
        self._noise.rewind()
        self._shared.set_states(self._shared_before)
        self.twin.restore(self._saved)
        if self._noise.drawn():  # the snapshot resamples a secret
            return None
        try:
            predicted, _, terminated, truncated, _ = self.twin.top.step(action)
        except Exception as error:
            if self.twin.tables:
                self.twin.tables.stop_sharing_one()
                return self._replay(action, obs, shared_after)
            return f"the twin's step raised {error!r}"
        if terminated or truncated:  # the env has been reset since
            return None
        found = describe_difference(obs, predicted, self.twin.tolerance or _ROUNDING)
        if found is None or self._noise.shared_with_others(self._inner._np_random):
            return None
        for before, now, after in zip(self._shared_before, self._shared.states(), shared_after, strict=True):
            if not equal(now, before) and not equal(now, after):  # the loop draws from it too
                return None
        return found
