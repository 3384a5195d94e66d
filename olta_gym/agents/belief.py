"""A particle belief over a hidden state."""

from collections.abc import Callable
from typing import Any

import numpy as np

from olta_gym import checks, jit
from olta_gym.agents import statistics
from olta_gym.agents.search import Search
from olta_gym.jit import inline, load, store
from olta_gym.kernel import Kernel
from olta_gym.model import World

PARTICLES = 300
MAX_PARTICLES = 1_000_000
_PRIOR_DRAWS = 10  # for each particle, since the first observation rules most of them out


@inline
def _move_all(model: Any, particles: Any, ended: np.ndarray, rng: Any, like: Any, action: Any) -> None:
    for row in range(len(particles)):
        state, _, ended[row] = model.step(load(particles, row, like), action, rng)
        store(particles, row, model.keep(state))


def find_prior(world: World, prior: Any) -> Callable[..., Any] | None:
    """The user's prior as a function of a generator. It also shows a compiled model the form of its states."""
    prior = world.prior if prior is None else prior
    if prior is None:
        if world.example is None:
            raise ValueError("a model with a likelihood needs prior=: a function of rng that returns a state")
        return None
    if not callable(prior):
        if isinstance(prior, str) or not hasattr(prior, "__len__") or not len(prior):
            raise TypeError(f"prior must be a function of rng or a list of states, got {checks.brief(prior)}")
        prior = _OneOf(list(prior))
    checks.takes("prior", prior, "rng")
    world.parse(prior(np.random.default_rng(0)), "a state from prior")
    return prior


class _OneOf(list):
    def __call__(self, rng: np.random.Generator) -> Any:
        return self[rng.integers(len(self))]


class Belief:
    """A bootstrap filter (Gordon, Salmond and Smith, 1993) with systematic resampling.

    Its particles live in the search, which starts each simulation from one of them. Moving one is a model call.
    """

    def __init__(self, search: Search, prior: Callable[..., Any] | None) -> None:
        self._search, self._prior = search, prior
        if search.max_calls and search.max_calls <= len(search.particles):
            raise ValueError(
                f"max_calls must be above the {len(search.particles)} calls that moving the particles takes"
            )
        self._sensor: Any = search.world.sensor
        self._ended = np.zeros(len(search.particles), bool)
        self._unwrap = Kernel(statistics.unwrap)
        self._move = Kernel(
            _move_all, search.world.dynamics, search.particles, self._ended, search.noise, compiled=search.compiled
        )

    def begin(self, reading: Any) -> None:
        rng = self._generator()
        if self._prior is None or not self._from_prior(reading, rng):
            self._recover(reading, rng)

    def update(self, action: Any, reading: Any) -> None:
        particles, rng = self._search.particles, self._generator()
        self._move.call(load(particles, 0, None), action)
        self._search.calls += len(particles)
        fits = self._sensor.log_likelihood(reading, particles)
        fits[self._ended] = -np.inf  # the episode goes on
        if not self._resample(particles, fits, rng):
            self._recover(reading, rng)

    def centre(self) -> Any:
        """The particle nearest to the mean, which stands for the belief where one state is needed."""
        rows = self._search.belief_features()
        rows = np.vstack([rows, rows[:1]])
        self._unwrap.call(rows, self._search.angle)
        offsets = rows[:-1] - rows[:-1].mean(axis=0)
        nearest = np.square(offsets / np.maximum(offsets.std(axis=0), 1e-12)).sum(axis=1).argmin()
        return load(self._search.particles, int(nearest), None)

    def _generator(self) -> np.random.Generator:
        return np.random.default_rng(self._search.rng.bits())

    def _from_prior(self, reading: Any, rng: np.random.Generator) -> bool:
        search, count = self._search, len(self._search.particles) * _PRIOR_DRAWS
        states = jit.make_rows(count, search.world.example, search.compiled)
        for row in range(count):
            states[row] = search.world.parse(self._prior(rng), "a state from prior")  # type: ignore[misc]
        return self._resample(states, self._sensor.log_likelihood(reading, states), rng)

    def _recover(self, reading: Any, rng: np.random.Generator) -> None:
        """Start again from this observation. If even the prior cannot explain it, leave it out."""
        particles = self._search.particles
        if (rows := self._sensor.guess(reading, len(particles), rng)) is not None:
            particles[:] = rows if self._search.compiled else [load(rows, row, None) for row in range(len(rows))]
        elif not self._from_prior(reading, rng):
            for row in range(len(particles)):
                particles[row] = self._search.world.parse(self._prior(rng))  # type: ignore[misc]

    def _resample(self, states: Any, fits: np.ndarray, rng: np.random.Generator) -> bool:
        if fits.max() <= self._sensor.hopeless:
            return False
        particles = self._search.particles
        mass = np.cumsum(np.exp(fits - fits.max()))
        chosen = np.searchsorted(mass, (np.arange(len(particles)) + rng.random()) * mass[-1] / len(particles))
        chosen = np.minimum(chosen, len(states) - 1)
        particles[:] = states[chosen] if self._search.compiled else [states[row] for row in chosen]
        return True
