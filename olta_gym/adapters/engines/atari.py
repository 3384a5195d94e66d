"""The Arcade Learning Environment.

Its sticky actions draw from the emulator's own generator, and its saved state lacks the action that would stick.
So the twin's emulator runs without them, and they are played here with the planner's noise.
"""

from collections.abc import Hashable, Iterator
from typing import Any

import ale_py
import numpy as np

from olta_gym.adapters.engines.base import Engine

_STICKINESS = "repeat_action_probability"
_FRAMES_TO_TAKE_HOLD = 16


class _StickyEmulator:
    """Stands in for an `ALEInterface`."""

    def __init__(self, emulator: Any, stickiness: float, noise: np.random.Generator) -> None:
        self.emulator, self.stickiness, self.noise = emulator, stickiness, noise
        self.held = self.asked = (ale_py.Action.NOOP,)

    def act(self, *action: Any) -> int:
        self.asked = action
        if not self.stickiness or self.noise.random() >= self.stickiness:
            self.held = action
        return self.emulator.act(*self.held)

    def __getattr__(self, name: str) -> Any:
        if name == "emulator":
            raise AttributeError(name)
        return getattr(self.emulator, name)


class Emulator(Engine):
    def __init__(self, live: Any, real_noise: bool, noise: np.random.Generator) -> None:
        super().__init__(live, real_noise)
        stickiness = live.getFloat(_STICKINESS)
        self._emulator = ale_py.ALEInterface()
        self._emulator.setFloat(_STICKINESS, stickiness if real_noise else 0.0)
        for name in ("max_num_frames_per_episode", "frame_skip"):
            self._emulator.setInt(name, live.getInt(name))
        for name in ("sound_obs", "color_averaging", "truncate_on_loss_of_life"):
            self._emulator.setBool(name, live.getBool(name))
        self._emulator.loadROM(live.getString("rom_file"))
        self._front = _StickyEmulator(self._emulator, 0.0 if real_noise else stickiness, noise)
        self.sticky = self._front.stickiness > 0

    def mirror(self) -> None:
        self.restore((self.live.cloneState(include_rng=self.real_noise), (ale_py.Action.NOOP,)))

    def save(self) -> tuple[Any, tuple[Any, ...]]:
        return self._emulator.cloneState(include_rng=self.real_noise), self._front.held

    def restore(self, saved: tuple[Any, tuple[Any, ...]]) -> None:
        self._emulator.restoreState(saved[0])
        self._front.held = saved[1]

    def key(self, saved: tuple[Any, tuple[Any, ...]]) -> Hashable:
        return saved[0].serialize(), saved[1] if self.sticky else None

    def counterpart(self, value: Any) -> object | None:
        return self._front if value is self.live or value is self._front else None

    def guesses(self) -> Iterator[object]:
        for action in self._emulator.getLegalActionSet():
            self._emulator.reset_game()  # a game that is over takes no action
            for _ in range(_FRAMES_TO_TAKE_HOLD):
                self._emulator.act(action)
            yield action

    def assume_last_action(self) -> None:
        self._front.held = self._front.asked
