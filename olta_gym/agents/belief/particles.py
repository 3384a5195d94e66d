"""Copies of an env as particles: resetting, stepping and editing them, and comparing them with an observation."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from olta_gym.adapters.features import equal, flatten
from olta_gym.adapters.link import ALL_ACTIONS
from olta_gym.adapters.model.sensors import agree, are_labels
from olta_gym.adapters.twin import numbers
from olta_gym.adapters.twin.detached import DetachedLink, Observation
from olta_gym.adapters.twin.numbers import Numbers
from olta_gym.adapters.twin.world import Moment, TwinDynamics
from olta_gym.agents.belief.columns import Column
from olta_gym.agents.belief.scenarios import Resample
from olta_gym.model import Action
from olta_gym.planners.account import Account
from olta_gym.planners.simulation import Simulation


class Particle(NamedTuple):
    """A state of a copy, with the observation that it has drawn."""

    state: Moment
    numbers: Numbers
    observed: np.ndarray
    #: False if its last step has ended the episode, or was masked. It then has the state from before that step.
    goes_on: bool = True


class ParticleMover:
    """Each reset and each step is a model call. `resample` follows each reset."""

    def __init__(self, link: DetachedLink, simulation: Simulation, account: Account, resample: Resample | None) -> None:
        self._link = link
        self._dynamics: TwinDynamics = link.world.dynamics
        self._rng = simulation.rng
        self._account = account
        self._resample = resample

    def reset(self) -> Particle:
        """Return a copy that was reset on a new seed."""
        dynamics = self._dynamics
        seed = self._rng.bits()
        self._account.calls += 1
        dynamics.restart(seed)
        dynamics.go_to(dynamics.as_copied)
        state = dynamics.reset(seed % 2**32)
        if self._resample:
            self._resample(dynamics.twin.inner, np.random.default_rng([seed, 1]))
            state = dynamics.moment_like(state)
        return Particle(state, dynamics.numbers(), flatten(state.obs))

    def step(self, particle: Particle, action: Action) -> Particle:
        """Return a particle after an action, on new noise."""
        dynamics = self._dynamics
        if dynamics.actions.count and not particle.state.mask >> action & 1:
            return particle._replace(goes_on=False)
        self._account.calls += 1
        dynamics.restart(self._rng.bits())
        state, _, has_ended = dynamics.step(particle.state, action, None)
        state = particle.state if has_ended else dynamics.keep(state)
        return Particle(state, dynamics.numbers(), flatten(dynamics.obs), not has_ended)

    def replay(self, history: Sequence[tuple[Action, Observation]]) -> tuple[Particle, list[bool]]:
        """Return a new copy that has played an episode's actions, and whether it met each of its observations.

        That list is empty if it has missed the first, or could not play to the end.
        """
        dynamics = self._dynamics
        particle = self.reset()
        if not equal(particle.state.obs, history[0][1].obs):  # that has cost only one call
            return particle, []
        record = [True]
        state: Moment | None = particle.state
        for action, told in history[1:]:
            is_masked = dynamics.actions.count and not dynamics.mask(state) >> action & 1
            if not is_masked:
                self._account.calls += 1
                state, _, has_ended = dynamics.step(state, action, None)
            if is_masked or has_ended:
                return particle, []
            record.append(equal(dynamics.obs, told.obs))
        return Particle(dynamics.keep(state), dynamics.numbers(), flatten(dynamics.obs)), record

    def edited(self, particles: list[Particle], changes: dict[Column, np.ndarray]) -> list[Particle]:
        """Return the particles with these values, of which each column has one for each."""
        if not changes:
            return particles
        tables = {place: np.array([one.numbers[place] for one in particles]) for place in {key[0] for key in changes}}
        for (place, index), values in changes.items():
            tables[place][:, index] = values
        edited = []
        for row, particle in enumerate(particles):
            own = {place: table[row] for place, table in tables.items()}
            edited.append(particle._replace(state=self._written(particle.state, own), numbers=particle.numbers | own))
        return edited

    def _written(self, state: Moment, rows: Numbers) -> Moment:
        dynamics = self._dynamics
        dynamics.go_to(state)
        for place, row in rows.items():
            old = numbers.read(dynamics.twin.layers, place)
            if old is not None and len(old) == len(row):  # a state from before a last step may lack the place
                numbers.write(dynamics.twin.layers, place, row)
        return dynamics.moment_like(state)

    def as_root(self, particle: Particle, told: Observation) -> Moment:
        """Return a particle's state with the real observation, for simulations to start from."""
        state = particle.state
        root = Moment(told.obs, state.saved, state.mask, self._link.steps_left)
        root.numbers = state.numbers
        return root


def predictions(particles: list[Particle], told: Observation) -> tuple[list[Particle], np.ndarray]:
    """Return the particles whose observations have the form of the real one, and those as a table."""
    size = len(flatten(told.obs))
    usable = [one for one in particles if len(one.observed) == size and np.isfinite(one.observed).all()]
    return usable, np.array([one.observed for one in usable]).reshape(len(usable), size)


def matching(particles: list[Particle], told: Observation) -> tuple[list[Particle], np.ndarray]:
    """Return the particles that go on and have the discrete numbers of an observation, and tell which those are."""
    real = flatten(told.obs)
    usable, table = predictions(particles, told)
    is_label = are_labels(table, real) if usable else np.ones(len(real), bool)
    matches = np.flatnonzero(agree(table, real)[:, is_label].all(axis=1))
    kept = [usable[row] for row in matches if usable[row].goes_on]
    return [one for one in kept if told.mask in (ALL_ACTIONS, one.state.mask)], is_label
