"""Simulated episodes, which start from real states and supply what the policy learns from."""

from collections import deque

import numpy as np

from olta_gym.planners.rollout.advisor import Advisor
from olta_gym.planners.rollout.memory import Groups
from olta_gym.planners.rollout.stepping import PairedStepper, Places

CANDIDATES = 5
_EPISODES = 24  # side by side
_STRAYING = 0.1  # the chance that one goes on with another action than the policy's
_LONGEST = 400  # steps on average, after which one starts again
_REMEMBERED = 64  # real states of each kind


class Practice:
    """It goes on from one decision to the next. Its states hold for one edition of the world."""

    def __init__(self, stepper: PairedStepper, advisor: Advisor, rng: np.random.Generator) -> None:
        self._stepper, self._advisor, self._rng = stepper, advisor, rng
        self._firsts: deque[Places] = deque(maxlen=_REMEMBERED)
        self._latest: Places | None = None
        self._places: Places | None = None

    def note(self, real: Places, is_first: bool) -> None:
        self._latest = real
        if is_first or not self._firsts:
            self._firsts.append(real)

    def some_places(self, count: int) -> Places | None:
        places = self._places
        return places.only(np.arange(min(count, len(places.seen)))) if places and len(places.seen) else None

    def _start(self) -> Places:
        """Half are where the agent is, and the others where its episodes began."""
        assert self._latest
        return self._latest if self._rng.random() < 0.5 else self._firsts[self._rng.integers(len(self._firsts))]

    def step(self, calls: int) -> Groups | None:
        """One step of as many episodes as the calls allow."""
        stepper, rng = self._stepper, self._rng
        size = CANDIDATES if stepper.is_box else min(CANDIDATES, stepper.outputs)
        if (count := min(calls // size, _EPISODES)) < 1:
            return None
        parts = [self._places] if self._places else []
        lacking = count - sum(len(part.seen) for part in parts)
        every = Places.joined([*parts, *(self._start() for _ in range(lacking))])
        places, waiting = every.only(np.arange(count)), every.only(np.arange(count, len(every.seen)))
        actions, is_tried = self._advisor.candidates(places, stepper.allowed(places.states), size, is_random=True)
        arms, rows = np.nonzero(is_tried.T)
        outcome = stepper.step(places, rows, actions[rows, arms], rng.integers(2**62, size=count)[rows], arms)
        if outcome is None:
            return None
        rewards, has_ended, reached = outcome
        at = np.tile(np.arange(count)[:, None], size)  # [episode, candidate]: its step, or else the first candidate's
        at[rows, arms] = np.arange(len(rows))
        others = at[np.arange(count), rng.integers(size, size=count)]
        strays = (rng.random(count) < _STRAYING) & ~has_ended[others]
        taken = np.where(strays | (has_ended[:count] & (rewards[:count] < rewards[others])), others, at[:, 0])
        goes_on = ~has_ended[taken] & (rng.random(count) > 1 / _LONGEST)
        self._places = Places.joined([reached.only(taken[goes_on]), waiting])
        return Groups(places.seen, places.steps_left, actions, is_tried, rewards[at], has_ended[at], reached.seen[at])
