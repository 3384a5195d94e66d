"""A sequence of actions that has been simulated."""

from typing import NamedTuple

import numpy as np

from olta_gym.model import Rows
from olta_gym.planners.stepping.runs import Runs, join


class Path(NamedTuple):
    """Each of the first three fields has an entry for each step."""

    actions: np.ndarray
    rewards: np.ndarray
    #: The state after each step. There are none if the beam that found the path repeated actions.
    states: Rows
    #: Zero, or why the episode ends with the last step: `model.TERMINATED` or `model.TRUNCATED`.
    end: int = 0

    @staticmethod
    def empty(like: Rows) -> "Path":
        """Return the path of no steps, for states of this form."""
        return Path(np.zeros(0, np.int64), np.zeros(0), like[:0])

    @property
    def steps(self) -> int:
        """The number of its steps."""
        return len(self.actions)

    def part(self, start: int, stop: int | None = None) -> "Path":
        """Return some of its steps."""
        has_the_last = stop is None or stop >= self.steps
        rows = slice(start, stop)
        return Path(self.actions[rows], self.rewards[rows], self.states[rows], self.end if has_the_last else 0)

    def followed_by(self, other: "Path") -> "Path":
        """Return it joined with a path that starts where it stops."""
        actions = np.concatenate([self.actions, other.actions])
        rewards = np.concatenate([self.rewards, other.rewards])
        return Path(actions, rewards, join([self.states, other.states]), other.end)

    def discounted_return(self, discount: float) -> float:
        """Return the sum of its discounted rewards."""
        return float(self.rewards @ discount ** np.arange(self.steps))

    def as_runs(self) -> Runs:
        """Return it in the form that a course holds."""
        return Runs(self.rewards[None], np.array([self.steps]), np.array([self.end], np.int8), self.states)
