"""The Arcade Learning Environment.

Its sticky actions draw from the emulator's own generator, and its saved state lacks the action that would stick.
So the twin's emulator runs without them, and they are played here with the planner's noise.
"""

import functools
from collections.abc import Hashable, Iterator

import ale_py
import numpy as np

from olta_gym.adapters.engines.base import Context, Engine, Native, Recipe

_STICKINESS = "repeat_action_probability"
_INTEGERS = ("max_num_frames_per_episode", "frame_skip")
_FLAGS = ("sound_obs", "color_averaging", "truncate_on_loss_of_life")
_FRAMES_TO_TAKE_HOLD = 16


class _StickyEmulator:
    """Stands in for an `ALEInterface`."""

    def __init__(self, emulator: Native, stickiness: float, noise: np.random.Generator) -> None:
        self.emulator, self.stickiness, self.noise = emulator, stickiness, noise
        self.held = self.asked = (ale_py.Action.NOOP,)

    def act(self, *action: Native) -> int:
        self.asked = action
        if not self.stickiness or self.noise.random() >= self.stickiness:
            self.held = action
        return self.emulator.act(*self.held)

    def __getattr__(self, name: str) -> Native:
        if name == "emulator":
            raise AttributeError(name)
        return getattr(self.emulator, name)


def _load_game(settings: tuple[Native, ...], stickiness: float) -> Native:
    emulator, (rom, *values) = ale_py.ALEInterface(), settings
    emulator.setFloat(_STICKINESS, stickiness)
    for name, value in zip((*_INTEGERS, *_FLAGS), values, strict=True):
        (emulator.setInt if name in _INTEGERS else emulator.setBool)(name, value)
    emulator.loadROM(rom)
    return emulator


_workers_game = functools.lru_cache(maxsize=4)(_load_game)  # a worker gets a new twin at each decision


def _without_a_live_one(settings: tuple[Native, ...], stickiness: float, noise: np.random.Generator) -> "Emulator":
    ale_py.ALEInterface.setLoggerMode(ale_py.LoggerMode.Error)
    engine = object.__new__(Emulator)
    engine.live, engine._has_real_noise = None, False
    engine.wrap(_workers_game(settings, 0.0), stickiness, noise)
    return engine


def make(live: Native, context: Context) -> Engine:
    return Emulator(live, context.has_real_noise, context.noise)


class Emulator(Engine):
    name = "Atari"

    def __init__(self, live: Native, real_noise: bool, noise: np.random.Generator) -> None:
        super().__init__(live)
        self._has_real_noise = real_noise
        stickiness = live.getFloat(_STICKINESS)
        self._settings = live.getString("rom_file"), *map(live.getInt, _INTEGERS), *map(live.getBool, _FLAGS)
        theirs, ours = (stickiness, 0.0) if real_noise else (0.0, stickiness)
        self.wrap(_load_game(self._settings, theirs), ours, noise)

    def wrap(self, emulator: Native, stickiness: float, noise: np.random.Generator) -> None:
        self._emulator, self._front = emulator, _StickyEmulator(emulator, stickiness, noise)
        self.sticky = stickiness > 0

    def recipe(self) -> Recipe:
        return _without_a_live_one, (self._settings, self._front.stickiness, self._front.noise)

    def recipe_for(self, value: Native) -> Recipe | None:
        return (getattr, (self, "_front")) if value is self._front else None

    def mirror(self) -> bool:
        self.restore((self.live.cloneState(include_rng=self._has_real_noise), (ale_py.Action.NOOP,)))
        return False

    def save(self) -> tuple[Native, tuple[Native, ...]]:
        return self._emulator.cloneState(include_rng=self._has_real_noise), self._front.held

    def restore(self, saved: tuple[Native, tuple[Native, ...]]) -> None:
        self._emulator.restoreState(saved[0])
        self._front.held = saved[1]

    def key(self, saved: tuple[Native, tuple[Native, ...]]) -> Hashable:
        return saved[0].serialize(), saved[1] if self.sticky else None

    def counterpart(self, value: Native) -> object | None:
        return self._front if value is self._front or (value is self.live and value is not None) else None

    def guesses(self) -> Iterator[object]:
        for action in self._emulator.getLegalActionSet():
            self._emulator.reset_game()  # a game that is over takes no action
            for _ in range(_FRAMES_TO_TAKE_HOLD):
                self._emulator.act(action)
            yield action

    def assume_last_action(self) -> None:
        self._front.held = self._front.asked
