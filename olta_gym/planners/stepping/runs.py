"""Runs to simulate, and what came of them."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np

from olta_gym.model import Rows
from olta_gym.planners.stepping.drivers import Feedback

#: Which of a run's states to return. `LAST_STATE` can always be stepped from.
NO_STATES, ALL_STATES, LAST_STATE = range(3)


def take(states: Rows, indices: np.ndarray) -> Rows:
    return states[indices] if isinstance(states, np.ndarray) else [states[index] for index in indices.tolist()]


def join(parts: Sequence[Rows]) -> Rows:
    return np.concatenate(parts) if isinstance(parts[0], np.ndarray) else list(itertools.chain(*parts))


class Job(NamedTuple):
    """Run n plays `played[n]` from `starts[origins[n]]`, with the noise of `seeds[n]`.

    With a `rule`, that picks the actions and writes them into `played`. With `is_users_policy`, the user's policy
    does so.
    """

    starts: Rows
    origins: np.ndarray
    seeds: np.ndarray
    played: np.ndarray  # [run, step], or for a Box [run, step, axis]
    keep: int
    rule: Feedback | None = None
    is_users_policy: bool = False
    #: Whether `ALL_STATES` can be stepped from, which takes longer.
    keeps_checkpoints: bool = False

    @property
    def kept_states(self) -> int:
        count, length = self.played.shape[:2]
        if self.keep == NO_STATES:
            return 0
        return count * length if self.keep == ALL_STATES else count

    def part(self, first: int, end: int) -> "Job":
        """It writes into the same `played`."""
        if (first, end) == (0, len(self.origins)):
            return self
        runs, rule = slice(first, end), self.rule
        if rule:
            rule = rule._replace(offsets=rule.offsets[runs], which=rule.which[runs])
        return self._replace(origins=self.origins[runs], seeds=self.seeds[runs], played=self.played[runs], rule=rule)


class Runs(NamedTuple):
    """There are fewer than were asked for if the calls or the time ran out."""

    rewards: np.ndarray  # [run, step], and 0 after its end
    steps: np.ndarray
    ends: np.ndarray  # 0, or why it ended: `model.TERMINATED` or `model.TRUNCATED`
    states: Rows  # [run], or for ALL_STATES [run * length + step]

    @staticmethod
    def empty(count: int, length: int, states: Rows) -> "Runs":
        return Runs(np.zeros((count, length)), np.zeros(count, np.int64), np.zeros(count, np.int8), states)

    @staticmethod
    def joined(parts: Sequence["Runs"]) -> "Runs":
        return parts[0] if len(parts) == 1 else Runs(*map(join, zip(*parts, strict=True)))

    def first(self, count: int) -> "Runs":
        each = len(self.states) // max(len(self.steps), 1)
        return Runs(self.rewards[:count], self.steps[:count], self.ends[:count], self.states[: count * each])


class Steps(NamedTuple):
    """Single steps that have been simulated."""

    starts: Rows
    actions: np.ndarray
    rewards: np.ndarray
    ends: np.ndarray
    reached: Rows

    @staticmethod
    def joined(parts: Sequence["Steps"]) -> "Steps":
        return Steps(*map(join, zip(*parts, strict=True)))

    def only(self, rows: np.ndarray) -> "Steps":
        return Steps(*(take(column, rows) for column in self))


class Runner(Protocol):
    #: The longest that one job should take, so that Ctrl-C is heard. None where jobs are best left whole.
    seconds_for_a_job: float | None
    #: How many runs it takes at once in hardly more time than one.
    best_batch_size: int
    #: Whether runs with one seed are sure to meet the same noise within a job. If not, equal jobs still do.
    has_noise_for_each_seed: bool

    def run(self, job: Job, deadline: float) -> tuple[Runs, int]:
        """The runs that were done by the deadline, and the model calls, which include those of unfinished ones."""
