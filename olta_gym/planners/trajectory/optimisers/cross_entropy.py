"""The cross-entropy method, with elites for each step as in PI²-CMA (Stulp and Sigaud, ICML 2012)."""

import math

import numpy as np

from olta_gym.planners.trajectory.optimisers.icem import coloured_noise
from olta_gym.planners.trajectory.plans import Incumbent, Plan, Proposal, Rollout, shifted

_FEWEST_SAMPLES = 6
_ELITE_SHARE = 1 / 6
_FIRST_SPREAD = 1.0
_MOMENTUM = 0.6  # of the spread
_COLOURS = (1.0, 2.0)


class CrossEntropy:
    """It starts wide around the incumbent, and narrows over some generations that take about so many `rollouts` in all.

    An action cannot change the rewards before it, so each step's elites are the samples that earn most from there on.
    """

    def __init__(self, rollouts: float, rng: np.random.Generator) -> None:
        self._rng = rng
        self._population = max(round(2 * math.sqrt(rollouts)), _FEWEST_SAMPLES)
        self._generations = max(round(rollouts / self._population), 2)
        self._generations_left = 0
        self._time = 0
        self._mean = np.zeros((0, 0))
        self._spread = np.zeros((0, 0))
        self._samples = np.zeros((0, 0, 0))

    def propose(self, incumbent: Incumbent, fewest: int, most: int) -> Proposal:
        if most < _FEWEST_SAMPLES:
            return Proposal([])
        actions = incumbent.nominal.actions
        played = incumbent.time - self._time
        self._time = incumbent.time
        if self._generations_left and 0 <= played < len(actions) // 4:
            self._mean = shifted(self._mean, played, len(actions))
            self._spread = shifted(self._spread, played, len(actions))
        else:
            self._mean = actions
            self._spread = np.full_like(actions, _FIRST_SPREAD)
            self._generations_left = self._generations
        count = min(max(self._population, fewest), most)
        noise = coloured_noise((count, *actions.shape), self._rng.choice(_COLOURS, count), self._rng)
        noise[0] = 0
        # The samples are not clipped, so that the mean can settle at a bound, where the best actions often lie.
        self._samples = self._mean + self._spread * noise
        # Where a limit spreads the generations over many decisions, the others must not wait for them all.
        keeps_turn = self._generations_left > 1 and most >= self._population
        return Proposal([Plan(sample) for sample in self._samples], keeps_turn=keeps_turn)

    def learn(self, rollouts: list[Rollout], advantages: np.ndarray) -> None:
        self._generations_left -= 1
        if len(rollouts) < _FEWEST_SAMPLES:
            return
        rewards = np.nan_to_num([rollout.rewards for rollout in rollouts], neginf=0.0)
        returns_to_go = advantages[:, None] - (rewards.cumsum(axis=1) - rewards)
        count = max(round(_ELITE_SHARE * len(rollouts)), 2)
        elites = self._samples[np.argsort(-returns_to_go, axis=0)[:count], np.arange(len(self._mean))]
        self._mean = np.average(elites, axis=0, weights=np.log((count + 0.5) / np.arange(1, count + 1)))
        self._spread = _MOMENTUM * self._spread + (1 - _MOMENTUM) * elites.std(axis=0)
