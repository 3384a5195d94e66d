"""Noticing that a model has changed with no sign, so that the calls made before are void."""

from collections import deque
from typing import NamedTuple

import numpy as np

from olta_gym.model import Rows
from olta_gym.planners.stepping.stepper import Stepper

#: A decision that may make fewer calls needs them all for its search.
FEWEST_CALLS_FOR_A_CHECK = 10
_CONFIRMATIONS = 3  # replays, which must agree with each other before a change is believed


class _Record(NamedTuple):
    starts: Rows
    actions: np.ndarray
    seeds: np.ndarray
    outcome: np.ndarray


class ModelWatch:
    """It records a few steps, and later simulates them again on the same seeds. Then they must come out the same.

    It keeps the latest records, up to its `capacity`, and replays them in turn. It cannot watch a model whose noise
    does not follow the seed.
    """

    def __init__(self, stepper: Stepper, capacity: int = 1) -> None:
        self._stepper = stepper
        self._records: deque[_Record] = deque(maxlen=capacity)
        self._is_repeatable = True
        #: How many changes it has noticed.
        self.changes = 0

    @property
    def is_empty(self) -> bool:
        """Whether it has no record to replay."""
        return not self._records

    def clear(self) -> None:
        """Drop all records, as their states are no longer those of the model."""
        self._records.clear()

    def record(self, starts: Rows, actions: np.ndarray) -> None:
        """Simulate one action from each of these states, if the limits allow, and keep what came of it."""
        if self._is_repeatable and self._stepper.world.is_exact and self._has_room(len(actions)):
            seeds = np.array([self._stepper.simulation.rng.bits() for _ in actions])
            if (outcome := self._simulate(starts, actions, seeds)) is not None:
                self._records.append(_Record(starts, actions, seeds, outcome))

    def has_changed(self) -> bool:
        """Replay one record, and tell whether that shows a change. If so, all records are dropped."""
        if not (self._records and self._has_room(len(self._records[0].seeds))):
            return False
        starts, actions, seeds, recorded = self._records[0]
        self._records.rotate(-1)
        outcome = self._simulate(starts, actions, seeds)
        if outcome is None or _are_alike(outcome, recorded):
            return False
        self.clear()
        for _ in range(_CONFIRMATIONS):
            again = self._simulate(starts, actions, seeds)
            if again is not None and not _are_alike(again, outcome):
                self._is_repeatable = False
                return False
        self.changes += 1
        return True

    def _has_room(self, calls: int) -> bool:
        stepper = self._stepper
        return stepper.calls_for_a_decision >= FEWEST_CALLS_FOR_A_CHECK * calls and stepper.calls_left >= calls

    def _simulate(self, starts: Rows, actions: np.ndarray, seeds: np.ndarray) -> np.ndarray | None:
        runs = self._stepper.run(starts, np.arange(len(seeds)), actions[:, None], seeds)
        if len(runs.steps) < len(seeds):
            return None
        return np.column_stack([self._stepper.features(runs.states), runs.rewards, runs.ends])


def _are_alike(one: np.ndarray, other: np.ndarray) -> bool:
    return one.shape == other.shape and np.allclose(one, other, rtol=1e-5, atol=0)
