"""What the rollouts of an episode have shown of its rewards and its ends."""

import math

import numpy as np

from olta_gym.model import TERMINATED


class RewardsSeen:
    """A few totals over all rollouts so far."""

    def __init__(self) -> None:
        #: The median of the first rewards that ended no rollout.
        self.usual: float | None = None
        #: Of the rewards that ended no rollout.
        self.least = math.inf
        self.most = -math.inf
        #: The greatest reward with which one has terminated.
        self.most_at_an_end = -math.inf
        self.rollouts = 0
        #: The rollouts that terminated at a step of the episode that another rollout has outlived.
        self.early_ends = 0
        #: The most steps of the episode that any rollout has got through.
        self.furthest = 0

    @property
    def are_all_equal(self) -> bool:
        """Tell whether nothing but an end has ever changed the reward."""
        return self.least == self.most

    @property
    def survival_pays(self) -> bool:
        """Tell whether an episode can end early, and so lose rewards above zero."""
        return self.early_ends > 0 and self.most > 0

    def note(self, rewards: np.ndarray, steps: np.ndarray, ends: np.ndarray, time: int) -> None:
        """Take in some rollouts that started at this step of the episode."""
        has_terminated = ends == TERMINATED
        going_on = rewards[np.arange(rewards.shape[1]) < (steps - has_terminated)[:, None]]
        if len(going_on):
            self.usual = float(np.median(going_on)) if self.usual is None else self.usual
            self.least = min(self.least, going_on.min())
            self.most = max(self.most, going_on.max())
        if has_terminated.any():
            self.most_at_an_end = max(self.most_at_an_end, rewards[has_terminated, steps[has_terminated] - 1].max())
        self.furthest = max(self.furthest, time + int(steps.max()))
        self.rollouts += len(steps)
        self.early_ends += int(np.count_nonzero(has_terminated & (time + steps < self.furthest)))
