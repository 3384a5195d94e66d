"""Rollouts of several alternatives on the same noise."""

import math
from collections.abc import Sequence

import numpy as np

from olta_gym.planners.rollout.policies import BasePolicy
from olta_gym.planners.rollout.stepping import PairedStepper, Places


class Rollouts:
    """Each *arm* follows a policy, after a first action if those are given. All go on together, a step at a time.

    The n-th samples of all arms meet the same noise. Each step has its own seed, or the streams would drift apart once
    the actions differ. A rollout ends in the user's leaf value, and never in a value that was learned.
    """

    def __init__(
        self,
        stepper: PairedStepper,
        root: Places,
        policies: Sequence[BasePolicy],
        first_actions: np.ndarray | None,
        samples: int,
        depth: int,
        discount: float,
        rng: np.random.Generator,
    ) -> None:
        self._stepper = stepper
        self._policies = policies
        self._first_actions = first_actions
        self._discount = discount
        self._rng = rng
        self._arms, self._samples = np.divmod(np.arange(len(policies) * samples), samples)
        self._places = root.only(np.zeros(len(self._arms), int))
        self._step = 0
        #: [arm, sample, step]: the discounted rewards. The leaf value is added to the last.
        self.rewards = np.zeros((len(policies), samples, depth))
        #: The same shape: whether that step ended the episode.
        self.ends = np.zeros(self.rewards.shape, bool)
        #: After the first step, with a row for each sample of each arm in turn.
        self.reached = root

    @property
    def is_finished(self) -> bool:
        """Whether all have ended, or have come to the full depth."""
        return not len(self._arms) or self._step == self.rewards.shape[2]

    @property
    def calls_for_a_step(self) -> int:
        """The model calls that `step` will make."""
        return len(self._arms)

    def step(self) -> bool:
        """Take a step of each that goes on. Return False if the limits do not allow that."""
        arms = self._arms
        samples = self._samples
        seeds = self._rng.integers(2**62, size=self.rewards.shape[1])[samples]
        outcome = self._stepper.step(self._places, np.arange(len(arms)), self._actions(), seeds, arms)
        if outcome is None:
            return False
        rewards, ends, places = outcome
        self.rewards[arms, samples, self._step] = self._discount**self._step * rewards
        self.ends[arms, samples, self._step] = ends != 0
        if not self._step:
            self.reached = places
        self._step += 1
        going_on = np.flatnonzero(ends == 0)
        self._arms = arms[going_on]
        self._samples = samples[going_on]
        self._places = places.only(going_on)
        if self.is_finished:
            values = self._stepper.stepper.values(self._places.states)
            self.rewards[self._arms, self._samples, -1] += self._discount**self._step * values
        return True

    def _actions(self) -> np.ndarray:
        if not self._step and self._first_actions is not None:
            return self._first_actions[self._arms]
        places = self._places
        preferences = np.empty((len(self._arms), self._stepper.outputs))
        for policy in dict.fromkeys(self._policies):
            follows_it = np.array([one is policy for one in self._policies])[self._arms]
            if follows_it.all():
                preferences = policy.preferences(places, self._samples)
            elif len(rows := np.flatnonzero(follows_it)):
                preferences[rows] = policy.preferences(places.only(rows), self._samples[rows])
        return self._stepper.best_actions(preferences, self._stepper.allowed(places.states))


def advantage(returns: np.ndarray, others: np.ndarray) -> tuple[float, float]:
    """Return the mean difference over the samples that both have, and its standard error, infinite for one sample."""
    count = min(len(returns), len(others))
    differences = returns[:count] - others[:count]
    return float(differences.mean()), float(differences.std(ddof=1)) / math.sqrt(count) if count > 1 else math.inf
