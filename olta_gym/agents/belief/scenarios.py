"""`resample=`: copies of the present state, in each of which the user's function has redrawn what cannot be known."""

from collections.abc import Callable, Hashable
from typing import NamedTuple

import gymnasium as gym
import numpy as np

from olta_gym.adapters.link import NEW_EPISODE
from olta_gym.adapters.twin.numbers import Numbers, Place
from olta_gym.adapters.twin.world import Moment, TwinDynamics, TwinWorld
from olta_gym.agents.belief.antithetic import Antithetic
from olta_gym.agents.belief.source import StateSource, as_records, differing, table_of
from olta_gym.messages.blame import warn
from olta_gym.model import Action, LateWrite
from olta_gym.planners.simulation import Simulation

Resample = Callable[[gym.Env, np.random.Generator], object]
_DRAWS_TO_DIFFER = 32
_ROUNDING = 1e-6


class _Record(NamedTuple):
    """The last decision's draws."""

    edition: Hashable
    #: The state from which they were made, and the key of the first scenario.
    start: Moment
    key: Hashable
    #: The mean over the scenarios of each number that the function wrote, and NaN for the others.
    written: Numbers


class Scenarios(StateSource):
    """They keep their seeds for an episode, so a plan's scenarios are still those of the next step."""

    def __init__(self, world: TwinWorld, simulation: Simulation, resample: Resample) -> None:
        self._world = world
        self._dynamics: TwinDynamics = world.dynamics
        self._simulation = simulation
        self._resample = resample
        self._seed = 0
        self._numbers: list[Numbers] = []
        self._record: _Record | None = None
        self._is_checked = False

    def follow(self, reading: Moment, played: Action, steps: int) -> Moment:
        if steps == NEW_EPISODE:
            self._seed = self._simulation.rng.bits() // 2
            self._record = None
        particles = self._simulation.particles
        with self._dynamics.editing():
            if not self._is_checked:
                self._check(reading)
            self._numbers = []
            for index in range(len(particles)):
                particles[index] = self._draw(reading, index)
                self._numbers.append(self._dynamics.numbers())
            self._dynamics.go_to(reading)
            written = _means_of_what_changed(self._dynamics.numbers(), self._numbers)
            if self._has_news(written):
                self._world.revision += 1
        self._dynamics.audit()
        self._record = _Record(self._world.edition(), reading, self._key(particles[0]), written)
        return particles[0]

    def _draw(self, start: Moment, index: int) -> Moment:
        dynamics = self._dynamics
        dynamics.restart(self._seed + index)
        dynamics.go_to(start)
        self._resample(dynamics.twin.inner, Antithetic(self._seed, index))
        return dynamics.moment_like(start)

    def _key(self, scenario: Moment) -> Hashable:
        return self._dynamics.twin.keys([self._dynamics.saved(scenario)])[0]

    def _check(self, start: Moment) -> None:
        """Make what the function writes a part of the state, and warn if it draws nothing."""
        self._dynamics.go_to(start)
        names = set(vars(self._dynamics.twin.inner))
        first = self._key(self._draw(start, 0))
        attributes = self._dynamics.twin.attributes
        self._dynamics.audit()
        if attributes:
            attributes.note_writes()
            if attributes.review():
                raise LateWrite("resample replaces what was taken to be fixed")
        has_differed = any(self._key(self._draw(start, index)) != first for index in range(1, _DRAWS_TO_DIFFER))
        self._is_checked = True
        self._dynamics.check_a_hook("resample", names)
        if not has_differed:
            warn(
                f"resample made the same scenario {_DRAWS_TO_DIFFER} times. It must draw from rng, and change the env "
                "that it is given in place; if the env has a registered snapshot, that must save what it changes"
            )

    def _has_news(self, written: Numbers) -> bool:
        """Tell whether the function has read a new forecast, from the env's state or from elsewhere."""
        record = self._record
        if record is None or record.edition != self._world.edition():
            return False
        for place in written.keys() & record.written.keys():
            old = record.written[place]
            if old.shape != written[place].shape or (abs(written[place] - old) > _ROUNDING * (1 + abs(old))).any():
                return True
        return self._key(self._draw(record.start, 0)) != record.key

    def places(self) -> list[Place]:
        return list(differing(self._numbers))

    def belief(self) -> np.ndarray:
        return as_records(self._numbers, self.places())


def _means_of_what_changed(before: Numbers, scenarios: list[Numbers]) -> Numbers:
    means = {}
    for place, old in before.items():
        table = table_of([before, *scenarios], place)
        if table is not None and (has_changed := (table != old).any(axis=0)).any():
            means[place] = np.where(has_changed, table[1:].mean(axis=0), np.nan)
    return means
