"""A time limit as a number of model calls."""

import contextlib
import math
from collections.abc import Iterator

from olta_gym.compiled.kernel import clock
from olta_gym.planners.account import Account


class Pace:
    """Its counts are infinite with no time limit, and before any call has been timed."""

    def __init__(self, account: Account, time_limit: float | None) -> None:
        self._account, self._time_limit = account, time_limit
        self.seconds_for_a_call = 0.0

    @contextlib.contextmanager
    def timing(self) -> Iterator[None]:
        started, calls = clock(), self._account.calls
        yield
        self.seconds_for_a_call = (clock() - started) / max(self._account.calls - calls, 1)

    @property
    def calls_for_a_decision(self) -> float:
        if not (self._time_limit and self.seconds_for_a_call):
            return math.inf
        return self._time_limit / self.seconds_for_a_call

    @property
    def calls_left(self) -> float:
        if not (self._time_limit and self.seconds_for_a_call):
            return math.inf
        return (self._account.deadline - clock()) / self.seconds_for_a_call
