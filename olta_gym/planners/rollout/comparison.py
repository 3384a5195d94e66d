"""Comparing the actions of one state by rollouts on the same noise."""

import math
from collections import deque

import numpy as np

from olta_gym.compiled.jit import load
from olta_gym.model import PARTLY_FORBIDDEN, State
from olta_gym.planners.rollout.policies import BasePolicy, RandomPolicy
from olta_gym.planners.rollout.rollouts import Rollouts, advantage
from olta_gym.planners.rollout.stepping import PairedStepper, Places

_SIGNIFICANT = 2.0  # standard errors
_CLEAR = 3.0
_FEWEST_TO_DROP_OUT = 8  # samples, for an action that is not in the worse half
_BLAME = 0.25  # for a later blunder of random play. In full, it would make a blunder now seem no worse than going on
_REMEMBERED = 40  # comparisons
_FEWEST_REMEMBERED = 4


class Comparison:
    """It compares candidates by sequential halving (Karnin et al., 2013). The first is the policy's, and stays."""

    def __init__(self, stepper: PairedStepper, policy: BasePolicy, actions: np.ndarray, depth: int) -> None:
        self._stepper = stepper
        self._policy = policy
        self.actions = actions
        self.depth = depth
        #: For each candidate, the return of each sample, and the state that its first step reached.
        self.returns = [np.zeros(0) for _ in actions]
        self.reached: list[list[State]] = [[] for _ in actions]
        #: For each candidate, whether its first step has ended the episode in every sample.
        self.ends_at_once = [True] * len(actions)
        #: The candidates that have not dropped out.
        self.arms = list(range(len(actions)))

    def sample(self, root: Places, calls: float, discount: float, rng: np.random.Generator) -> bool:
        """Run one round, and tell whether another could change the outcome."""
        arms = self.arms
        done = len(self.returns[0])
        rounds = max(math.ceil(math.log2(len(arms))), 1) + (0 if done else 1)
        most = int(calls // (len(arms) * self.depth))
        samples = min(max(most // rounds, 2), most, max(4, 3 * done))
        if samples < 1:
            return False
        policies = [self._policy] * len(arms)
        rollouts = Rollouts(self._stepper, root, policies, self.actions[arms], samples, self.depth, discount, rng)
        while not rollouts.is_finished:
            if not rollouts.step():
                return False
        self._take_in(rollouts)
        arms = sorted(arms, key=lambda arm: -self.returns[arm].mean())
        close = arms[:1]
        for arm in arms[1:]:
            gap, error = advantage(self.returns[arms[0]], self.returns[arm])
            if done + samples < _FEWEST_TO_DROP_OUT or gap < _CLEAR * error:
                close.append(arm)
        self.arms = sorted([0, *[arm for arm in close if arm][: max(len(arms) // 2, 1)]])
        return len(close) > 1

    def leader(self, samples: int | None = None) -> int:
        """Return the candidate that has earned most in the first so many samples."""
        return max(self.arms, key=lambda arm: self.returns[arm][:samples].mean()) if len(self.returns[0]) else 0

    def _take_in(self, rollouts: Rollouts) -> None:
        rewards = rollouts.rewards
        if isinstance(self._policy, RandomPolicy):
            later = rewards[..., 1:-1]
            later[rollouts.ends[..., 1:-1] & (later < 0)] *= _BLAME
        samples = rewards.shape[1]
        for index, arm in enumerate(self.arms):
            self.returns[arm] = np.append(self.returns[arm], rewards[index].sum(axis=1))
            self.ends_at_once[arm] &= bool(rollouts.ends[index, :, 0].all())
            rows = range(index * samples, (index + 1) * samples)
            self.reached[arm] += [load(rollouts.reached.states, row, None) for row in rows]


class TrackRecord:
    """What the latest comparisons have shown of a policy. It says when to overrule it, and what searching gains.

    The true advantage of another action is taken to be normal, with the mean and the variance that they have shown.
    So a policy that is mostly right is overruled only on strong evidence, and one that is no better than others on any.
    """

    def __init__(self, least_margin: float) -> None:
        self._least_margin = least_margin
        self._moments: deque[np.ndarray] = deque(maxlen=_REMEMBERED)
        self._gains: deque[float] = deque(maxlen=_REMEMBERED)

    def choice(self, comparison: Comparison, samples: int | None = None) -> int:
        """Return the candidate to play, as judged by the first so many samples."""
        own = comparison.returns[0][:samples]
        if not len(own):
            return 0
        best = comparison.leader(samples)
        gain, error = advantage(comparison.returns[best], own)
        return best if gain > self._threshold(error, len(own)) else 0

    def _threshold(self, error: float, samples: int) -> float:
        """A few samples can miss a rare event and look precise, so the error is at least the usual one."""
        if len(self._moments) < _FEWEST_REMEMBERED:
            return _SIGNIFICANT * error
        mean, square, squared_error, sample_variance = np.mean(self._moments, axis=0)
        error = max(error if samples > 1 else 0.0, math.sqrt(sample_variance / samples))
        variance = square - mean**2 - squared_error
        mean -= math.sqrt(squared_error / len(self._moments))  # the policy has the benefit of the doubt
        margin = 0.0
        if mean < 0:
            margin = min(-mean * error / variance, _SIGNIFICANT) if variance > 0 else _SIGNIFICANT
        return max(margin, self._least_margin) * error

    def note(self, comparison: Comparison) -> None:
        """Take in a finished comparison. Its gain is measured on samples that had no part in the choice."""
        own = comparison.returns[0]
        if len(own) < 2 or len(comparison.returns) < 2:
            return
        first = max(2 * len(own) // 3, 1)
        chosen = self.choice(comparison, first)
        self._gains.append(advantage(comparison.returns[chosen][first:], own[first:])[0])
        advantages = np.array([advantage(returns, own) for returns in comparison.returns[1:]])
        if abs(advantages).max() < abs(PARTLY_FORBIDDEN):
            gains, errors = advantages.T
            counts = np.array([len(returns) for returns in comparison.returns[1:]])
            self._moments.append(np.mean([gains, gains**2, errors**2, errors**2 * counts], axis=1))

    @property
    def most_gain(self) -> float:
        """A cautious upper estimate of what a search gains over the policy in a step."""
        if len(self._gains) < _FEWEST_REMEMBERED:
            return math.inf
        return float(np.mean(self._gains) + np.std(self._gains) / math.sqrt(len(self._gains)))
