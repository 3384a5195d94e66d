"""Simulated episodes, which start from real states and supply what the policy learns from."""

from collections import deque

import numpy as np

from olta_gym.model import TERMINATED
from olta_gym.planners.rollout.memory import Groups
from olta_gym.planners.rollout.policies import BasePolicy, RandomPolicy, candidates_around, ranked
from olta_gym.planners.rollout.stepping import PairedStepper, Places
from olta_gym.policy.encoding import NEAR_THE_END

CANDIDATES = 5
_EPISODES = 24  # side by side
_STRAYING = 0.1  # the chance that one goes on with another action than the policy's
_LONGEST = 400  # steps on average, after which one starts again
_LEAVING_IDLE = 0.2  # the chance of that after a step in which the action made no difference
_FROM_AN_EDGE = 0.25  # of the starts; while nothing has been learned, all the others
_RENEWING = 0.02  # the chance that a state at an edge takes the place of another
_STEPS_OF_A_NOVICE = 40
_REMEMBERED, _MAX_EDGES = 64, 256  # states


class Practice:
    """It goes on from one decision to the next. Its states hold for one edition of the world."""

    def __init__(self, stepper: PairedStepper, rng: np.random.Generator) -> None:
        self._stepper = stepper
        self._rng = rng
        self._steps = 0  # that followed a policy other than random play
        self._firsts: deque[Places] = deque(maxlen=_REMEMBERED)
        self._latest: Places | None = None
        self._places: Places | None = None
        self._edges: dict[int, Places] = {}
        self._furthest = np.zeros(0)

    def note(self, real: Places, is_first: bool) -> None:
        self._latest = real
        if is_first or not self._firsts:
            self._firsts.append(real)

    def some_places(self, count: int) -> Places | None:
        places = self._places
        return places.only(np.arange(min(count, len(places.seen)))) if places and len(places.seen) else None

    def _start(self) -> Places:
        """Where the agent is, where its episodes began, or at the edge of what is known."""
        assert self._latest
        if self._steps > _STEPS_OF_A_NOVICE:  # a count, say, could be driven ever further from where the policy goes
            self._edges = {column: edge for column, edge in self._edges.items() if self._is_a_flag[column]}
        if self._edges and self._rng.random() < (
            _FROM_AN_EDGE if self._steps > _STEPS_OF_A_NOVICE else 1 - _FROM_AN_EDGE
        ):
            return list(self._edges.values())[self._rng.integers(len(self._edges))]
        return self._latest if self._rng.random() < 0.5 else self._firsts[self._rng.integers(len(self._firsts))]

    def _note_edges(self, places: Places) -> None:
        """For each of a few columns and directions, the state that goes furthest, as in IW (Lipovetzky and Geffner)."""
        signed = np.hstack([places.seen, -places.seen])
        if not len(self._furthest):
            self._furthest, self._is_a_flag = signed.max(axis=0), np.ones(signed.shape[1], bool)
        self._is_a_flag &= ((signed == 0) | (abs(signed) == 1)).all(axis=0)
        is_new = signed.max(axis=0) > self._furthest
        is_new |= (signed.max(axis=0) == self._furthest) & (self._rng.random(len(is_new)) < _RENEWING)
        for column in np.flatnonzero(is_new)[:_EPISODES].tolist():
            row = signed[:, column].argmax()
            if column in self._edges or (
                signed[row, column] > self._furthest[column] and len(self._edges) < _MAX_EDGES
            ):
                self._edges[column] = places.only(np.array([row]))
        self._furthest = np.maximum(self._furthest, signed.max(axis=0))

    def _candidates(
        self, places: Places, size: int, policy: BasePolicy, guide: BasePolicy | None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return actions as [place, candidate], and whether each is allowed.

        The first is the guide's or else the policy's. The others are drawn with a leaning to the policy's next best.
        """
        samples = np.arange(len(places.seen))
        preferences = policy.preferences(places, samples)
        guided = guide.preferences(places, samples) if guide else preferences
        if self._stepper.is_box:
            return candidates_around(guided, size, self._rng), np.ones((len(samples), size), bool)
        allowed = self._stepper.allowed(places.states)
        ranks = ranked(preferences, allowed, self._rng).argsort(axis=1)
        waits = ranks * self._rng.exponential(size=ranks.shape)
        waits[samples, self._stepper.best_actions(guided, allowed)] = -np.inf
        actions = np.argsort(np.where(allowed, waits, np.inf), axis=1)[:, :size]
        return actions, allowed[samples[:, None], actions]

    def step(self, calls: int, policy: BasePolicy, guide: BasePolicy | None) -> Groups | None:
        """Take one step of as many episodes as the calls allow."""
        stepper, rng = self._stepper, self._rng
        size = CANDIDATES if stepper.is_box else min(CANDIDATES, stepper.outputs)
        if (count := min(calls // size, _EPISODES)) < 1:
            return None
        parts = [self._places] if self._places else []
        lacking = count - sum(len(part.seen) for part in parts)
        every = Places.joined([*parts, *(self._start() for _ in range(lacking))])
        places, waiting = every.only(np.arange(count)), every.only(np.arange(count, len(every.seen)))
        actions, is_tried = self._candidates(places, size, policy, guide)
        self._steps += 0 if isinstance(policy, RandomPolicy) else 1
        arms, rows = np.nonzero(is_tried.T)
        outcome = stepper.step(places, rows, actions[rows, arms], rng.integers(2**62, size=count)[rows], arms)
        if outcome is None:
            return None
        rewards, ends, reached = outcome
        has_ended = ends != 0
        at = np.tile(np.arange(count)[:, None], size)  # [episode, candidate]: its step, or else the first candidate's
        at[rows, arms] = np.arange(len(rows))
        others = at[np.arange(count), rng.integers(size, size=count)]
        strays = (rng.random(count) < _STRAYING) & ~has_ended[others]
        taken = np.where(strays | (has_ended[:count] & (rewards[:count] < rewards[others])), others, at[:, 0])
        is_idle = (reached.seen[at] == reached.seen[at[:, :1]]).all(axis=(1, 2)) & (np.ptp(rewards[at], axis=1) == 0)
        is_near_the_end = (places.steps_left > 0) & (places.steps_left <= NEAR_THE_END)
        leaving = np.where(is_idle, _LEAVING_IDLE, ~is_near_the_end / _LONGEST)
        goes_on = ~has_ended[taken] & (rng.random(count) > leaving)
        if not has_ended.all():
            self._note_edges(reached.only(np.flatnonzero(~has_ended)))
        self._places = Places.joined([reached.only(taken[goes_on]), waiting])
        is_final = ends[at] == TERMINATED  # a cut that the policy cannot see coming would be noise in the value
        return Groups(places.seen, places.steps_left, actions, is_tried, rewards[at], is_final, reached.seen[at])
