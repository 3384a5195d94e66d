"""Finding the best of some policies by whole rollouts on the same noise."""

from collections.abc import Sequence

import numpy as np

from olta_gym.planners.rollout.policies import BasePolicy, LearnedPolicy
from olta_gym.planners.rollout.rollouts import Rollouts, advantage
from olta_gym.planners.rollout.stepping import PairedStepper, Places

LONGEST = 200  # steps of a whole rollout, where the episode's end is known
_ENDLESS = 100  # and where it is not
_FEWEST_SAMPLES = 4
_FEWEST_TO_WIN = 32  # for a challenger, if the budget allows, since a few samples can miss a rare loss
_MOST_SAMPLES = 64
_CLEAR = 3.0  # standard errors


def whole_depth(root: Places, horizon: int | None) -> int:
    """Return the steps of a rollout that is to reach the episode's end, or else the user's horizon."""
    steps_left = int(root.steps_left[0])
    return min(horizon or LONGEST, steps_left) if steps_left > 0 else horizon or _ENDLESS


class Tournament:
    """After each round the worse half drops out, but never the first policy, which is the incumbent.

    A challenger wins only if it is ahead of that by `margin` standard errors.
    """

    def __init__(
        self,
        stepper: PairedStepper,
        policies: Sequence[BasePolicy],
        margin: float,
        budget: int,
        discount: float,
        rng: np.random.Generator,
    ) -> None:
        self._stepper = stepper
        self.policies = policies
        self._margin = margin
        self._budget = budget
        self._discount = discount
        self._rng = rng
        self._arms = list(range(len(policies)))
        self._round: Rollouts | None = None
        #: For each policy, the return of each sample, and that of its first steps alone.
        self._returns = [np.zeros(0) for _ in policies]
        self._early_returns = [np.zeros(0) for _ in policies]
        self._steps = np.zeros(0)  # that the longest rollout of each sample took
        self._calls = 0
        self.is_finished = len(policies) < 2
        #: Whether the second policy is a network, which challenges the incumbent.
        self.is_a_challenge = len(policies) > 1 and isinstance(policies[1], LearnedPolicy)

    def advance(self, root: Places, horizon: int | None, early_steps: int, calls: float) -> bool:
        """Take a step of the round under way, or of a new one from this root. Return False if the calls allow none."""
        if self._round is None:
            depth = whole_depth(root, horizon)
            wanted = max(len(self._returns[0]), _FEWEST_SAMPLES)
            samples = int(np.clip(self._stepper.stepper.calls_for_a_decision / (len(self._arms) * depth), 1, wanted))
            policies = [self.policies[arm] for arm in self._arms]
            self._round = Rollouts(self._stepper, root, policies, None, samples, depth, self._discount, self._rng)
        rollouts = self._round
        step_calls = rollouts.calls_for_a_step
        if step_calls > calls or not rollouts.step():
            return False
        self._calls += step_calls
        if rollouts.is_finished:
            self._end_round(rollouts, early_steps)
        return True

    @property
    def is_between_rounds(self) -> bool:
        """Whether no round is under way."""
        return self._round is None

    @property
    def has_standings(self) -> bool:
        """Whether a round has been finished."""
        return len(self._steps) > 0

    def leader_of_the_round(self, steps: int | None = None) -> BasePolicy:
        """Return the policy that has earned most in the round under way, or in its first so many steps."""
        assert self._round is not None
        returns = self._round.rewards[..., :steps].sum(axis=(1, 2))
        return self.policies[self._arms[returns.argmax()]]

    def drop_the_round(self) -> None:
        """Give up the round under way, as its states are no longer those of the model."""
        self._round = None

    def _end_round(self, rollouts: Rollouts, early_steps: int) -> None:
        self._round = None
        for arm, rewards in zip(self._arms, rollouts.rewards, strict=True):
            self._returns[arm] = np.append(self._returns[arm], rewards.sum(axis=1))
            self._early_returns[arm] = np.append(self._early_returns[arm], rewards[:, :early_steps].sum(axis=1))
        lengths = np.where(rollouts.ends.any(axis=2), rollouts.ends.argmax(axis=2) + 1, rollouts.ends.shape[2])
        self._steps = np.append(self._steps, lengths.max(axis=0))
        order = sorted(self._arms, key=lambda arm: -self._returns[arm].mean())
        samples = len(self._steps)
        gaps = [advantage(self._returns[order[0]], self._returns[arm]) for arm in order[1:]]
        fewest = _FEWEST_SAMPLES if order[0] == 0 else _FEWEST_TO_WIN
        is_clear = samples >= fewest and all(gap >= _CLEAR * error for gap, error in gaps)
        is_spent = samples >= _MOST_SAMPLES or (samples >= _FEWEST_SAMPLES and self._calls >= self._budget)
        self.is_finished = is_clear or is_spent
        if samples > 1:
            self._arms = sorted({0, self._early_leader(), *order[: max(len(order) // 2, 2)]})

    def _early_leader(self) -> int:
        return max(self._arms, key=lambda arm: self._early_returns[arm].mean())

    def _winner(self) -> int:
        if not self.has_standings:
            return 0
        leader = max(self._arms[1:], key=lambda arm: self._returns[arm].mean(), default=0)
        gain, error = advantage(self._returns[leader], self._returns[0])
        return leader if gain > (self._margin * error if self._margin else 0.0) else 0

    @property
    def winner(self) -> BasePolicy:
        """The best policy, as far as the finished rounds tell."""
        return self.policies[self._winner()]

    @property
    def has_made_no_difference(self) -> bool:
        """Whether the first two policies have earned just the same in every sample."""
        return np.array_equal(self._returns[0], self._returns[1])

    @property
    def first_steps_mislead(self) -> bool:
        """Whether the policy that earns most in the first steps is clearly not the best, or they tell nothing."""
        if not self.has_standings:
            return False
        if len({value for returns in self._early_returns for value in returns}) == 1:
            return True
        loss, error = advantage(self._returns[self._winner()], self._returns[self._early_leader()])
        return loss > (error if len(self._steps) > 1 else 0.0)

    def gain_for_a_step(self, other: BasePolicy) -> float:
        """Return what the winner has earned more than another of the policies, for each step."""
        returns = self._returns[self.policies.index(other)]
        if not len(returns):
            return 0.0
        return advantage(self._returns[self._winner()], returns)[0] / self._steps[: len(returns)].mean()
