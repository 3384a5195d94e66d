"""The `TimeLimit`s around somebody else's env: how far it has moved, and how far it can."""

import math
from typing import Any

import gymnasium as gym

from olta_gym.adapters.twin import wrappers

UNLIMITED = -1  # counting down from here never reaches zero


class TimeLimits:
    """`inner` are the limits under a wrapper that may take several steps for one. A twin simulates those."""

    def __init__(self, layers: list[Any], binding: bool) -> None:
        self._env, self._binding = layers[0], binding
        self._autoresets = [layer for layer in layers if isinstance(layer, gym.wrappers.Autoreset)]
        self._limits: list[Any] = [layer for layer in layers if isinstance(layer, gym.wrappers.TimeLimit)]
        skipping = max((at for at in range(1, len(layers)) if not wrappers.steps_once(layers[at])), default=0)
        self._outer = [limit for limit in self._limits if limit in layers[skipping:]]
        self.inner = [limit for limit in self._limits if limit in layers[:skipping]] if binding else []
        #: The inner steps for each outer one, as trial runs have shown.
        self.stride = 1
        self._elapsed = -2
        self._generator: object = None

    def __bool__(self) -> bool:
        return bool(self._limits)

    def steps_since(self) -> int:
        """The env's steps since this was last asked: -1 after a reset, and 1 where nobody can tell."""
        if not self._limits:
            before, self._generator = self._generator, self._env._np_random  # a reset with a seed makes a new one
            return -1 if before is not None and before is not self._generator else 1
        earlier, self._elapsed = self._elapsed, self._limits[-1]._elapsed_steps
        if not self._elapsed or self._elapsed < earlier:
            return -1
        return self._elapsed - earlier if self._outer else min(self._elapsed - earlier, 1)

    @property
    def elapsed(self) -> int:
        """The steps of the env's episode, or zero if nothing counts them."""
        return (self._outer[-1]._elapsed_steps or 0) if self._outer else 0

    @property
    def longest(self) -> int:
        """The steps of a whole episode, as far as the planner may know them."""
        inner = [math.ceil(limit._max_episode_steps / self.stride) for limit in self.inner]
        return least([*(limit._max_episode_steps for limit in self._outer if self._binding), *inner])

    @property
    def has_moved(self) -> bool:
        """For certain, since `steps_since` was asked."""
        return bool(self._limits) and self._limits[-1]._elapsed_steps != self._elapsed

    @property
    def stands_still(self) -> bool:
        """Likewise."""
        return self._elapsed > 0 and not self.has_moved

    @property
    def about_to_reset(self) -> bool:
        """Whether the next step ignores its action."""
        return any(layer.autoreset for layer in self._autoresets)

    def countdown(self) -> int:
        """The steps after which a simulation ends, where the twin has no layer to end it."""
        return least([_left(limit) for limit in self._outer if self._binding])

    def steps_left(self) -> int:
        return least([self.countdown(), *(math.ceil(_left(limit) / self.stride) for limit in self.inner)])


def _left(limit: Any) -> int:
    return limit._max_episode_steps - limit._elapsed_steps


def least(counts: list[int]) -> int:
    """A limit that the loop has played past no longer counts."""
    return min((count for count in counts if count > 0), default=UNLIMITED)
