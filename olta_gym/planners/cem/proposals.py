"""Two ways to propose sequences of actions, each of which learns from how its proposals did."""

import math
from typing import NamedTuple

import numpy as np

from olta_gym.compiled.jit import inline
from olta_gym.compiled.kernel import Kernel
from olta_gym.compiled.rng import Random

_WIDE = 0.6  # the first deviation of a search, in half-widths of the box
_SIZES = np.array([0.5, 0.2, 0.08, 0.03, 0.01, 0.003])  # of a change to the best sequence
_MEMORIES = np.array([0.2, 0.7, 0.95])  # the correlation of neighbouring steps
_EVERYWHERE, _WINDOW, _TAIL = range(3)
_ELITES = 0.15
_FORESIGHTS = (0.85, 1.0)  # discounts by which a step's action is credited with later rewards
_FLOOR = 0.2  # of the draws are even among the options
_FORGETTING = 0.1


class Habit(NamedTuple):
    """Chances for some options, in proportion to what each has lately brought for one use."""

    chances: np.ndarray
    gains: np.ndarray
    uses: np.ndarray


def make_habit(options: int) -> Habit:
    return Habit(np.full(options, 1 / options), np.zeros(options), np.zeros(options))


@inline
def _pick(habit: Habit, rng: Random) -> int:
    option, left = 0, rng.random() - habit.chances[0]
    while left > 0.0 and option + 1 < len(habit.chances):
        option += 1
        left -= habit.chances[option]
    return option


@inline
def _learn(habit: Habit, options: np.ndarray, gains: np.ndarray) -> None:
    """The greatest gain counts as 1."""
    count, most, total = len(habit.chances), 0.0, 0.0
    for option in range(count):
        habit.gains[option] *= 1 - _FORGETTING
        habit.uses[option] *= 1 - _FORGETTING
    for gain in gains:
        most = max(most, gain)
    for use in range(len(options)):
        habit.gains[options[use]] += gains[use] / most if most else 0.0
        habit.uses[options[use]] += 1.0
    for option in range(count):
        total += habit.gains[option] / max(habit.uses[option], 1.0)
    for option in range(count):
        share = habit.gains[option] / max(habit.uses[option], 1.0) / total if total else 1 / count
        habit.chances[option] = _FLOOR / count + (1 - _FLOOR) * share


learn = Kernel(_learn)


@inline
def _fill_with_noise(out: np.ndarray, memory: float, rng: Random) -> None:
    fresh = math.sqrt(1 - memory * memory)
    for axis in range(out.shape[1]):
        value = out[0, axis] = rng.standard_normal()
        for step in range(1, len(out)):
            value = out[step, axis] = memory * value + fresh * rng.standard_normal()


@inline
def _scatter(
    rng: Random, habit: Habit, mean: np.ndarray, spread: np.ndarray, limit: float, out: np.ndarray, drawn: np.ndarray
) -> None:
    for row in range(len(out)):
        drawn[row] = _pick(habit, rng)
        _fill_with_noise(out[row], _MEMORIES[drawn[row]], rng)
        for step in range(len(mean)):
            for axis in range(mean.shape[1]):
                value = mean[step, axis] + spread[step, axis] * out[row, step, axis]
                out[row, step, axis] = min(max(value, -limit), limit)


@inline
def _change(
    rng: Random, habits: tuple[Habit, ...], origin: np.ndarray, limit: float, out: np.ndarray, drawn: np.ndarray
) -> None:
    steps = len(origin)
    for row in range(len(out)):
        for kind in range(3):
            drawn[kind, row] = _pick(habits[kind], rng)
        size, span, width = _SIZES[drawn[0, row]], drawn[2, row], math.ceil(steps * rng.uniform(0.1, 0.5))
        start = rng.random() * (steps + width) - width
        _fill_with_noise(out[row], _MEMORIES[drawn[1, row]], rng)
        for step in range(steps):
            is_covered = span == _EVERYWHERE or (step >= start and (span == _TAIL or step <= start + width))
            for axis in range(origin.shape[1]):
                value = origin[step, axis] + (size * out[row, step, axis] if is_covered else 0.0)
                out[row, step, axis] = min(max(value, -limit), limit)


@inline
def _rank(credits: np.ndarray, elites: np.ndarray) -> None:
    """The rows with the most credit, the best first."""
    for row in range(len(credits)):
        place = min(row, len(elites))
        while place and credits[row] > credits[elites[place - 1]]:
            if place < len(elites):
                elites[place] = elites[place - 1]
            place -= 1
        if place < len(elites):
            elites[place] = row


@inline
def _fit(samples: np.ndarray, elites: np.ndarray, step: int, mean: np.ndarray, deviation: np.ndarray) -> None:
    """Of one step. The mean weighs the elites by their rank, as CMA-ES does."""
    for axis in range(len(mean)):
        weights = weighted = total = squares = 0.0
        for place in range(len(elites)):
            value, weight = samples[elites[place], step, axis], math.log((len(elites) + 0.5) / (place + 1))
            weights, weighted = weights + weight, weighted + weight * value
            total, squares = total + value, squares + value * value
        mean[axis] = weighted / weights
        deviation[axis] = math.sqrt(max(squares / len(elites) - (total / len(elites)) ** 2, 0.0))


@inline
def _refit(
    habit: Habit,
    samples: np.ndarray,
    drawn: np.ndarray,
    values: np.ndarray,
    rewards: np.ndarray,
    credits: np.ndarray,
    elites: np.ndarray,
    fits: np.ndarray,
) -> None:
    """`fits` is [mean or deviation, way, step, axis]. `credits` and `elites` are scratch."""
    count, steps = rewards.shape
    _rank(values, elites)
    for step in range(steps):
        _fit(samples, elites, step, fits[0, 0, step], fits[1, 0, step])
    for row in range(count):
        credits[row] = 0.0
    for row in elites:
        credits[row] = 1.0
    _learn(habit, drawn, credits)
    for way in range(1, 1 + len(_FORESIGHTS)):
        for row in range(count):
            credits[row] = values[row]
            for step in range(steps - 1):  # which leaves the last reward, and what comes after it
                credits[row] -= rewards[row, step]
        for step in range(steps - 1, -1, -1):
            _rank(credits, elites)
            _fit(samples, elites, step, fits[0, way, step], fits[1, way, step])
            for row in range(count if step else 0):
                credits[row] = rewards[row, step - 1] + _FORESIGHTS[way - 1] * credits[row]


class Wide:
    """iCEM's Gaussian (Pinneri et al., 2020), with noise that is correlated in time by as much as has lately paid.

    As in PI² (Theodorou et al., 2010), each step's elites may be chosen by the rewards from that step on.
    """

    def __init__(self, rng: Random) -> None:
        self._smoothness = make_habit(len(_MEMORIES))
        self._scatter = Kernel(_scatter, rng, self._smoothness)
        self._refit = Kernel(_refit, self._smoothness)

    def begin(self, mean: np.ndarray, limit: float) -> None:
        self._mean, self._spread, self._limit = mean.copy(), np.full(mean.shape, _WIDE), limit

    def propose(self, count: int) -> np.ndarray:
        self._samples, self._drawn = np.empty((count, *self._mean.shape)), np.empty(count, np.int64)
        self._scatter.call(self._mean, self._spread, self._limit, self._samples, self._drawn)
        return self._samples

    def refit(self, values: np.ndarray, rewards: np.ndarray) -> np.ndarray:
        """Three means to choose from: of the elites by their values, and of those by each of the foresights."""
        elites = np.empty(min(max(round(_ELITES * len(values)), 2), len(values)), np.int64)
        self._fits, credits = np.empty((2, 1 + len(_FORESIGHTS), *self._mean.shape)), np.empty(len(values))
        self._refit.call(self._samples, self._drawn, values, rewards, credits, elites, self._fits)
        return self._fits[0]

    def move_to(self, chosen: int) -> None:
        self._mean, self._spread = self._fits[0, chosen], 0.6 * self._spread + 0.4 * self._fits[1, chosen]


class Local:
    """Small changes to one sequence, whose size, smoothness and extent follow what has lately paid."""

    def __init__(self, rng: Random) -> None:
        self._habits = make_habit(len(_SIZES)), make_habit(len(_MEMORIES)), make_habit(3)
        self._change = Kernel(_change, rng, self._habits)

    def propose(self, origin: np.ndarray, count: int, limit: float) -> np.ndarray:
        self._origin, self._limit = origin.copy(), limit
        self._samples, self._drawn = np.empty((count, *origin.shape)), np.empty((3, count), np.int64)
        self._change.call(self._origin, limit, self._samples, self._drawn)
        return self._samples

    def combine(self, gains: np.ndarray) -> list[np.ndarray]:
        """Small gains often add up, so all the changes that helped are worth trying at once."""
        for habit, options in zip(self._habits, self._drawn, strict=True):
            learn.call(habit, options, gains)
        helped = self._samples[gains > 0]
        if len(helped) < 2:
            return []
        return [(self._origin + 0.7 * (helped - self._origin).sum(axis=0)).clip(-self._limit, self._limit)]
