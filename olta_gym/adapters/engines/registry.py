"""The engines that a twin has met. Their packages are imported only once an env has done so."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from olta_gym.adapters.engines.base import Engine

_NAMES = {"MjModel", "MjData", "b2World", "ALEInterface"}


class Engines:
    """`noise` is the planner's, for an engine that has noise of its own."""

    def __init__(self, noise: np.random.Generator, real_noise: bool) -> None:
        self.all: list[Engine] = []
        self._noise, self._real_noise = noise, real_noise
        self._in_use: list[Engine] = []

    def mirror(self, values: Iterable[Any]) -> None:
        """Begin a new copy of an env with these attributes."""
        self._in_use = []
        for engine in self.all:
            engine.mirror()
        for value in values:
            if type(value).__name__ in _NAMES:
                self.counterpart(value)

    def counterpart(self, value: Any) -> object | None:
        """What stands in the twin for a value that is an engine or points into one; else None."""
        if type(value).__name__ == "MujocoRenderer":
            from olta_gym.adapters.engines.mujoco_physics import Renderer

            return Renderer(value, self.counterpart(value.model), self.counterpart(value.data))
        if type(value).__module__ == "olta_gym.adapters.engines.mujoco_physics":
            return value
        for engine in reversed(self.all):
            if (found := engine.counterpart(value)) is not None:
                if engine not in self._in_use:
                    self._in_use.append(engine)
                return found
        if type(value).__name__ not in _NAMES:
            return None
        self.all.append(self._make(value))
        self.all[-1].mirror()
        return self.counterpart(value)

    def _make(self, live: Any) -> Engine:
        name = type(live).__name__
        if name == "b2World":
            from olta_gym.adapters.engines.box2d_physics import Bodies

            return Bodies(live, self._real_noise)
        if name == "ALEInterface":
            from olta_gym.adapters.engines.atari import Emulator

            return Emulator(live, self._real_noise, self._noise)
        from olta_gym.adapters.engines.mujoco_physics import Data, Parameters

        return (Data if name == "MjData" else Parameters)(live, self._real_noise)

    def drop_unused(self) -> None:
        """End the copy that `mirror` began. An engine that it never met has been replaced in the env."""
        self.all = [engine for engine in self.all if engine in self._in_use]
