"""Checking a twin against what really happens."""

import contextlib

from olta_gym.adapters.features import describe_difference, equal
from olta_gym.adapters.twin.generators import GLOBAL_GENERATORS, Generator, UsedNoise, set_state, state_of
from olta_gym.adapters.twin.original import Original
from olta_gym.adapters.twin.twin import Twin
from olta_gym.model import LateWrite

_ROUNDING = 1e-5


class Replay:
    """A twin that has the env's own noise, and replays a step only after the env has taken it.

    No planner steps it, so none can see that noise.
    """

    def __init__(self, original: Original) -> None:
        self._noise = UsedNoise()
        self._inner = original.layers[0]
        self.twin = Twin(original, self._noise)
        self._generators: list[Generator] = []

    def __getstate__(self) -> dict[str, object]:
        return {**vars(self), "_saved": None, "_generators": ()}

    def watch(self) -> None:
        """Before the real step."""
        self._noise.forget()
        try:
            self.twin.look()
            self._generators = [GLOBAL_GENERATORS[name] for name in self.twin.usage.generators]
            self._before = list(map(state_of, self._generators))
            self._saved = self.twin.follow()
        finally:
            self.twin.release()

    def env_stood_still(self) -> bool:
        """Whether the env is as it was when `watch` was called. It watches again."""
        before = self.twin.whole_key(self._saved)
        has_drawn = self._noise.env_has_drawn()
        self.watch()
        return not has_drawn and before == self.twin.whole_key(self._saved)

    def difference(self, action: object, obs: object) -> str | None:
        """How the real observation differs from the twin's after this action. None if it does not, or may rightly."""
        if self._saved is None:
            return None
        after = list(map(state_of, self._generators))
        try:
            self.twin.borrow()
            found = self._replay(action, obs, after)
            for _ in (guess for engine in self.twin.engines.all if found for guess in engine.guesses()):
                if self._replay(action, obs, after) is None:
                    return None
            return found
        finally:
            with contextlib.suppress(LateWrite):  # its next look makes up for that
                self.twin.audit()
            self.twin.release()

    def predict(self, action: object) -> tuple[object, ...]:
        """What the twin's step gives."""
        try:
            self.twin.borrow()
            self._rewind()
            return self.twin.top.step(action)
        finally:
            self.twin.release()

    def _rewind(self) -> None:
        self._noise.rewind()
        for generator, state in zip(self._generators, self._before, strict=True):
            set_state(generator, state)
        self.twin.restore(self._saved)

    def _replay(self, action: object, obs: object, after: list[object]) -> str | None:
        self._rewind()
        if self._noise.drawn():  # the snapshot resamples a secret
            return None
        try:
            predicted, _, terminated, truncated, _ = self.twin.top.step(action)
        except Exception as error:
            return f"the twin's step raised {error!r}"
        if terminated or truncated:  # the env has been reset since
            return None
        found = describe_difference(obs, predicted, self.twin.tolerance or _ROUNDING)
        if found is None or self._noise.shared_with_others(self._inner._np_random):
            return None
        if self.twin.lacks_parts and self._noise.drawn():  # a restarted process draws its next event anew
            return None
        for before, now, real in zip(self._before, map(state_of, self._generators), after, strict=True):
            if not equal(now, before) and not equal(now, real):  # the loop draws from it too
                return None
        return found
