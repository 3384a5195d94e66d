"""What an agent has spent, and what the decision under way may still spend."""

import contextlib
import math
from collections.abc import Iterator

from olta_gym.compiled.kernel import clock
from olta_gym.messages.blame import warn
from olta_gym.planners.settings import Settings

UNLIMITED = 2**62
PATIENCE = 5.0  # seconds of one decision, after which the user is told why it takes so long


class Account:
    def __init__(self) -> None:
        #: Model calls, since the agent was made.
        self.calls = 0
        self.decisions = 0
        self.call_limit = UNLIMITED
        self.started, self.deadline = 0.0, math.inf
        #: The seconds after which a decision is stopped, which no planner reckons with.
        self.longest = math.inf
        #: Whether the user has yet to hear of a slow decision, and has set no limit.
        self.tells_of_a_wait = False
        self._calls_before = 0
        self._timed_calls = 0
        self._timed_seconds = 0.0

    def open(self, settings: Settings, started: float) -> None:
        """Start a decision."""
        max_calls, time_limit = settings.max_calls, settings.time_limit
        self.decisions += 1
        self.started, self._calls_before = started, self.calls
        self.call_limit = self.calls + max_calls if max_calls else UNLIMITED
        self.deadline = started + min(time_limit or math.inf, self.longest)

    def tell_of_a_wait(self) -> None:
        """A search calls it now and then."""
        if self.tells_of_a_wait and clock() - self.started > PATIENCE:
            self.tells_of_a_wait = False
            warn(
                f"this decision has taken {PATIENCE:g} s so far. To bound each one, give time_limit or max_calls; to "
                "watch them, give progress=True"
            )

    def renew(self) -> None:
        """The decision's simulations so far were void, so its limit on calls starts again."""
        if self.call_limit < UNLIMITED:
            self.call_limit += self.calls - self._calls_before
        self._calls_before = self.calls

    @property
    def spent(self) -> int:
        """The calls of the decision under way."""
        return self.calls - self._calls_before

    def measure_pace(self) -> None:
        """Time the calls of this decision, thinking included, once they are half as many as were last timed."""
        if self.spent > self._timed_calls // 2:
            self._timed_calls = self.spent
            self._timed_seconds = clock() - self.started

    @property
    def pace(self) -> float:
        """The calls in a second, or zero before any has been timed. All planners reckon with it."""
        self.measure_pace()
        return self._timed_calls / max(self._timed_seconds, 1e-9)

    @contextlib.contextmanager
    def at_most(self, calls: int) -> Iterator[None]:
        """For a part of a search."""
        limit, self.call_limit = self.call_limit, min(self.call_limit, self.calls + calls)
        try:
            yield
        finally:
            self.call_limit = limit

    @property
    def calls_left(self) -> int:
        return self.call_limit - self.calls

    @property
    def is_late(self) -> bool:
        return self.deadline < math.inf and clock() >= self.deadline
