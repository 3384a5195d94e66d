"""A particle filter for a world with a sensor: one of our envs with observation noise, or a user's model."""

from collections.abc import Callable, Collection
from typing import Any

import numpy as np

from olta_gym.adapters.model.sensors import SamplingSensor
from olta_gym.agents.belief.kalman import systematic_sample
from olta_gym.agents.belief.source import StateSource
from olta_gym.compiled import jit
from olta_gym.compiled.jit import inline, load, store
from olta_gym.compiled.kernel import Kernel
from olta_gym.messages import checks
from olta_gym.messages.blame import warn
from olta_gym.model import Action, Dynamics, Noise, Rows, State, World
from olta_gym.planners import statistics
from olta_gym.planners.account import Account
from olta_gym.planners.simulation import Simulation

_PRIOR_DRAWS = 10  # for each particle, since the first observation rules most of them out


@inline
def _move_all(model: Dynamics, particles: Rows, ended: np.ndarray, rng: Noise, like: State, action: Action) -> None:
    for row in range(len(particles)):
        state, _, ended[row] = model.step(load(particles, row, like), action, rng)
        store(particles, row, model.keep(state))


def find_prior(world: World, prior: Any) -> Callable[..., Any] | None:
    """The user's prior as a function of a generator. It also shows a compiled model the form of its states."""
    prior = world.prior if prior is None else prior
    if prior is None:
        if world.example is None:
            raise ValueError(
                "a model with likelihood= or observe= needs prior=: a function of rng that returns a state"
            )
        return None
    if not callable(prior):
        if isinstance(prior, str) or not isinstance(prior, Collection) or not len(prior):
            raise TypeError(f"prior must be a function of rng or a list of states, got {checks.brief(prior)}")
        prior = _OneOf(list(prior))
    checks.takes("prior", prior, "rng")
    world.parse(prior(np.random.default_rng(0)), "a state from prior")
    return prior


class _OneOf(list):
    def __call__(self, rng: np.random.Generator) -> Any:
        return self[rng.integers(len(self))]


class BootstrapFilter(StateSource):
    """A bootstrap filter (Gordon, Salmond and Smith, 1993) with systematic resampling.

    Its particles live in the `Simulation`, and each simulated run starts from one. Moving one is a model call.
    """

    def __init__(self, simulation: Simulation, account: Account, prior: Callable[..., Any] | None) -> None:
        self._simulation, self._account, self._prior = simulation, account, prior
        self._sensor: Any = simulation.world.sensor
        self._ended = np.zeros(len(simulation.particles), bool)
        self._has_warned = False
        self._unwrap = Kernel(statistics.unwrap)
        self._move = Kernel(
            _move_all,
            simulation.world.dynamics,
            simulation.particles,
            self._ended,
            simulation.noise,
            compiled=simulation.compiled,
        )

    def follow(self, reading: Any, played: Action, steps: int) -> State:
        if steps == 1:
            self._update(played, reading)
        elif steps:
            self._begin(reading)
        return self._centre()

    def belief(self) -> np.ndarray:
        states = [self._simulation.world.observe(state) for state in self._simulation.believed_states()]
        try:
            return np.array(states)
        except ValueError:  # their parts differ in shape
            return np.fromiter(states, object)

    def _begin(self, reading: Any) -> None:
        rng = self._generator()
        if self._prior is None or not self._from_prior(reading, rng):
            self._recover(reading, rng)

    def _update(self, action: Action, reading: Any) -> None:
        particles, rng = self._simulation.particles, self._generator()
        self._move.call(load(particles, 0, None), action)
        self._account.calls += len(particles)
        fits = self._sensor.log_likelihood(reading, particles, rng)
        fits[self._ended] = -np.inf  # the episode goes on
        if self._resample(particles, fits, rng):
            return
        if not isinstance(self._sensor, SamplingSensor) or self._ended.all():
            self._recover(reading, rng)
            return
        self._resample(particles, np.where(self._ended, -np.inf, 0.0), rng)  # it may be too rare to have been drawn
        if not self._has_warned:
            self._has_warned = True
            warn("no particle drew this observation, so the belief leaves it out. Give a likelihood, or more particles")

    def _centre(self) -> State:
        """The particle nearest to the mean."""
        rows = self._simulation.belief_features()
        rows = np.vstack([rows, rows[:1]])
        self._unwrap.call(rows, self._simulation.angle)
        offsets = rows[:-1] - rows[:-1].mean(axis=0)
        nearest = np.square(offsets / np.maximum(offsets.std(axis=0), 1e-12)).sum(axis=1).argmin()
        return load(self._simulation.particles, int(nearest), None)

    def _generator(self) -> np.random.Generator:
        return np.random.default_rng(self._simulation.rng.bits())

    def _from_prior(self, reading: Any, rng: np.random.Generator) -> bool:
        simulation, count = self._simulation, len(self._simulation.particles) * _PRIOR_DRAWS
        states = jit.make_rows(count, simulation.world.example, simulation.compiled)
        for row in range(count):
            states[row] = simulation.world.parse(self._prior(rng), "a state from prior")  # type: ignore[misc]
        return self._resample(states, self._sensor.log_likelihood(reading, states, rng), rng)

    def _recover(self, reading: Any, rng: np.random.Generator) -> None:
        """Start again from this observation. If even the prior cannot explain it, start from the prior alone."""
        particles = self._simulation.particles
        if (rows := self._sensor.guess(reading, len(particles), rng)) is not None:
            particles[:] = rows if self._simulation.compiled else [load(rows, row, None) for row in range(len(rows))]
        elif not self._from_prior(reading, rng):
            for row in range(len(particles)):
                particles[row] = self._simulation.world.parse(self._prior(rng))  # type: ignore[misc]

    def _resample(self, states: Any, fits: np.ndarray, rng: np.random.Generator) -> bool:
        if fits.max() <= self._sensor.hopeless:
            return False
        particles = self._simulation.particles
        chosen = systematic_sample(np.exp(fits - fits.max()), len(particles), rng)
        particles[:] = states[chosen] if self._simulation.compiled else [states[row] for row in chosen]
        return True
