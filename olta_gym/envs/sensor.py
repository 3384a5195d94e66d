"""Gaussian observation noise, seen from the agent's side."""

import math
from typing import Any

import numpy as np

_ROUNDS = 20  # of rejection sampling, before a guess gives up on the observed position


class GaussianSensor:
    """A `model.Sensor` for a state whose first numbers, bounded by `low` and `high`, are observed with noise.

    The world gives `exact_part(obs)`, the noisy numbers and the rest of the state, and `is_free(points)`.
    """

    def __init__(self, world: Any, low: list[float], high: list[float]) -> None:
        self._world = world
        self._noise = world.observation_noise
        self._low, self._high = np.array(low), np.array(high)
        self.hopeless = -12.0 - 2 * len(low)  # the true state fits worse about once in ten million

    def read(self, obs: Any) -> tuple[list[float], tuple[float, ...]]:
        noisy, exact = self._world.exact_part(obs)
        reach = 41 * self._noise
        if np.any(noisy < self._low - reach) or np.any(noisy > self._high + reach):
            raise ValueError(f"obs lies further off the map than the observation noise can explain: {noisy}")
        return noisy, exact

    def log_likelihood(self, reading: Any, states: Any, rng: np.random.Generator) -> np.ndarray:
        noisy, exact = reading
        rows = np.reshape(states, (len(states), -1))
        offsets = rows[:, : len(noisy)] - noisy
        if (angle := self._world.angle) >= 0:
            offsets[:, angle] = (offsets[:, angle] + math.pi) % (2 * math.pi) - math.pi
        fits = -0.5 * np.square(offsets / self._noise).sum(axis=1)
        return np.where((rows[:, len(noisy) :] == exact).all(axis=1), fits, -np.inf)

    def guess(self, reading: Any, count: int, rng: np.random.Generator) -> np.ndarray:
        """Under a flat prior, the belief is the noise's own Gaussian cut to the free states."""
        noisy, exact = reading
        found = np.empty((0, len(noisy)))
        noise, attempt = self._noise, 0
        while len(found) < count:
            points = np.column_stack([self._draw(axis, noisy, noise, count, rng) for axis in range(len(noisy))])
            found = np.vstack([found, points[self._world.is_free(points)]])
            attempt += 1
            if attempt > _ROUNDS:
                noise *= 1.5  # the observation lies deep in a wall
        rows = np.hstack([found[:count], np.tile(exact, (count, 1))])
        return rows[:, 0].copy() if rows.shape[1] == 1 else rows

    def _draw(self, axis: int, noisy: list[float], noise: float, count: int, rng: Any) -> np.ndarray:
        centre = noisy[axis]
        if axis == self._world.angle:
            return (rng.normal(centre, noise, count) + math.pi) % (2 * math.pi) - math.pi
        # By the inverse of a tabulated distribution, which also works when the centre is far outside.
        inside = np.clip(centre, self._low[axis], self._high[axis])
        grid = np.linspace(max(self._low[axis], inside - 6 * noise), min(self._high[axis], inside + 6 * noise), 513)
        fit = -0.5 * np.square(((grid[1:] + grid[:-1]) / 2 - centre) / noise)
        mass = np.append(0.0, np.cumsum(np.exp(fit - fit.max())))
        return np.interp(rng.random(count) * mass[-1], mass, grid)
