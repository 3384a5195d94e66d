"""How a user's model relates observations to states: by a density, or by drawing them."""

import math
from collections.abc import Callable

import numpy as np

from olta_gym.adapters.features import flatten, private_copy
from olta_gym.compiled.jit import load
from olta_gym.messages import checks
from olta_gym.model import Rows, State

_ROUNDING = 1e-4
_DRAWS = 4  # of an observation, for each state


class DensitySensor:
    """It asks the model's `likelihood`."""

    hopeless = -math.inf

    def __init__(self, likelihood: Callable[[object, State], float]) -> None:
        self._likelihood = likelihood

    def read(self, obs: object) -> object:
        return private_copy(obs)

    def log_likelihood(self, reading: object, states: Rows, rng: np.random.Generator) -> np.ndarray:
        each = [self._likelihood(reading, load(states, row, None)) for row in range(len(states))]
        densities = np.array(each, float).ravel()
        if not (np.isfinite(densities).all() and densities.min() >= 0):
            raise ValueError(f"likelihood must return a finite density >= 0, got {checks.brief(np.sort(densities))}")
        with np.errstate(divide="ignore"):
            return np.log(densities)

    def guess(self, reading: object, count: int, rng: np.random.Generator) -> None:
        return None


class SamplingSensor:
    """It estimates the likelihood from a few observations that the model's `observe` draws in each state.

    Whole numbers must match. Others count by a Gaussian kernel, whose width follows Scott's rule.
    """

    hopeless = -math.inf

    def __init__(self, observe: Callable[[State, np.random.Generator], object]) -> None:
        self._observe = observe

    def read(self, obs: object) -> object:
        if np.isnan(flatten(obs, lenient=True)).any():
            raise ValueError(f"obs must hold no NaN, got {checks.brief(obs)}")
        return private_copy(obs)

    def log_likelihood(self, reading: object, states: Rows, rng: np.random.Generator) -> np.ndarray:
        real = flatten(reading)
        drawn = np.full((len(states) * _DRAWS, len(real)), np.nan)
        for index in range(len(drawn)):
            row = flatten(self._observe(load(states, index // _DRAWS, None), rng))
            if len(row) == len(real):
                drawn[index] = row
        fits = np.full(len(drawn), -np.inf)
        is_usable = np.isfinite(drawn).all(axis=1)
        if is_usable.any():
            fits[is_usable] = _log_kernel(drawn[is_usable], real)
        return np.logaddexp.reduce(fits.reshape(-1, _DRAWS), axis=1)

    def guess(self, reading: object, count: int, rng: np.random.Generator) -> None:
        return None


def _log_kernel(drawn: np.ndarray, real: np.ndarray) -> np.ndarray:
    is_label = are_labels(drawn, real)
    widths = drawn[:, ~is_label].std(axis=0) * len(drawn) ** (-1 / (4 + np.count_nonzero(~is_label)))
    distances = np.square((drawn - real)[:, ~is_label] / np.where(widths > 0, widths, np.inf)).sum(axis=1)
    return np.where(agree(drawn, real)[:, is_label].all(axis=1), -distances / 2, -np.inf)


def are_labels(drawn: np.ndarray, real: np.ndarray) -> np.ndarray:
    """Tell which numbers of an observation are discrete: they are always whole, or some draws hit them exactly."""
    is_whole = (drawn == drawn.round()).all(axis=0) & (real == real.round())
    return is_whole | (np.count_nonzero(drawn == real, axis=0) > 2)


def agree(drawn: np.ndarray, real: np.ndarray) -> np.ndarray:
    """Tell which drawn numbers are the real ones. A fraction may differ by rounding, and a whole number may not."""
    return abs(drawn - real) <= np.where(real == real.round(), 0.0, _ROUNDING * abs(real))
