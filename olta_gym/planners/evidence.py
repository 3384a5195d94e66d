"""What the steps that a beam simulates, and the real steps that surprise it, show of the world."""

from collections.abc import Callable, Hashable

import numpy as np

from olta_gym.model import TERMINATED, Rows
from olta_gym.planners.graph.clock import Clock
from olta_gym.planners.stepping.runs import Steps, join, take
from olta_gym.planners.stepping.stepper import Stepper

_FEWEST_STEPS = 12  # from which anything can be told
MOST_STEPS = 256  # that are searched for states which recur
_FIRST_REPEATS = 40  # which take one call in six; later ones take one in fifty
_FEWEST_REPEATS = 8  # that may all differ before the outcomes are taken to be countless
_REVISITED_SHARE = 0.1  # of the states, above which states recur
_FEWEST_REVISITED = 3
_REVISITS = 0.7  # of the steps, likewise
_LITTLE_NOISE = 0.1  # of the difference that the choice of an action makes
_ROUNDING = 1e-3  # likewise
_CALLS_FOR_CEM = 500  # for a decision, at least
_ACTIONS_FOR_CEM = 16  # at most
_SLOW = 0.6  # the spread of a step's change, as a share of the spread of the states


class Evidence:
    """It reads the beam's first steps for states that recur, and for as long as the beam plays it repeats a few."""

    def __init__(self, stepper: Stepper) -> None:
        self._stepper = stepper
        self._rng = np.random.default_rng(stepper.simulation.rng.bits())
        #: The first steps, and the first that were repeated, for the next planner to take over.
        self.first_steps: list[Steps] = []
        self.first_repeats: list[Steps] = []
        self._unusual: Steps | None = None  # since the last repeats, those among which one stands out most
        self._greatest_oddness = 0.0
        self.steps = 0
        self._steps_read = 0
        self._keys: Callable[[Rows], list[Hashable]] | None = None  # which leave out any clock
        self._revisits = 0
        self._depths: dict[Hashable, int] = {}  # at which each state was first reached
        self._revisited: set[Hashable] = set()  # those that another state has led to at another depth
        self._repeats = 0
        self._equal_repeats = 0  # that came to the same features
        self._exact_repeats = 0  # and to the same reward too
        self._noise_squares = np.zeros(0)  # for each feature, the reward and the end
        self._action_squares = np.zeros(0)

    def take_in(self, steps: Steps) -> None:
        """Read some steps that have been simulated."""
        oddness = _oddness(steps).max()
        if self._unusual is None or oddness >= self._greatest_oddness:
            self._unusual = steps
            self._greatest_oddness = oddness
        self.steps += len(steps.ends)
        if self._steps_read >= MOST_STEPS + 2 * self._stepper.world.actions.count:
            return
        self.first_steps.append(steps)
        self._steps_read += len(steps.ends)
        if self._keys:
            self._count_revisits(steps, self._keys)
        elif self._steps_read >= _FEWEST_STEPS:
            steps = Steps.joined(self.first_steps)
            going_on = steps.only(np.flatnonzero(steps.ends == 0))
            clock = Clock.find(self._stepper, going_on.starts, going_on.reached) if len(going_on.ends) else None
            self._keys = (clock or self._stepper).keys
            self._count_revisits(steps, self._keys)

    def _count_revisits(self, steps: Steps, keys: Callable[[Rows], list[Hashable]]) -> None:
        going_on = np.flatnonzero(steps.ends == 0)
        starts = keys(take(steps.starts, going_on))
        for start, reached in zip(starts, keys(take(steps.reached, going_on)), strict=True):
            if self._depths and start not in self._depths:
                continue
            depth = self._depths.setdefault(start, 0) + 1
            if self._depths.setdefault(reached, depth) != depth:
                self._revisits += 1
                self._revisited |= {reached} - {start}
        self._revisits += int(np.count_nonzero(steps.ends == TERMINATED))

    def repeat_some(self, is_last_chance: bool) -> None:
        """Simulate again as many steps as are due. Those that stand out come first, as a rare outcome would."""
        due = _FIRST_REPEATS if is_last_chance else min(self.steps // 6, _FIRST_REPEATS)
        count = max(due, self.steps // 50) - self._repeats
        if is_last_chance and self._unusual:
            count = max(count, 1)
        if count < 1 or not (self._unusual or self.steps == self._steps_read > 0):
            return
        steps = self._unusual if self._unusual and self.steps > self._steps_read else Steps.joined(self.first_steps)
        self._unusual = None
        order = self._rng.permutation(len(steps.ends))
        if is_last_chance or self._repeats >= _FIRST_REPEATS or self._rng.random() < 0.5:
            order = np.append(order[_oddness(steps)[order].argmax()], order)
        self._repeat(steps, np.resize(order, count))

    def take_in_a_surprise(self, start: Rows, action: int) -> None:
        """A real step went otherwise than predicted. Find out whether noise is the cause."""
        others = np.flatnonzero(self._stepper.allowed(start)[0])
        actions = np.array([action, *others[others != action][:1]])
        runs = self._stepper.run(start, np.zeros(len(actions), int), actions[:, None])
        if len(runs.ends) == len(actions):
            starts = take(start, np.zeros(len(actions), int))
            self._repeat(Steps(starts, actions, runs.rewards[:, 0], runs.ends, runs.states), np.zeros(3, int))

    def _repeat(self, steps: Steps, rows: np.ndarray) -> None:
        """Compare some steps with new samples of themselves, and with other actions from the same states."""
        stepper = self._stepper
        runs = stepper.run(steps.starts, rows, steps.actions[rows, None])
        rows = rows[: len(runs.ends)]
        if not len(rows):
            return
        self._repeats += len(rows)
        again = Steps(take(steps.starts, rows), steps.actions[rows], runs.rewards[:, 0], runs.ends, runs.states)
        if self._repeats <= _FIRST_REPEATS:
            self.first_repeats.append(again)
        following = np.minimum(rows + 1, len(steps.ends) - 1)
        has_same_start = np.array(_are_equal(stepper, again.starts, take(steps.starts, following)))
        siblings = np.where(has_same_start & (following > rows), following, np.maximum(rows - 1, 0))
        every = Steps.joined([steps.only(rows), again, steps.only(siblings)])
        table = np.column_stack([stepper.features(every.reached), every.rewards, every.ends])
        first, second, other = np.split(table, 3)
        if len(self._noise_squares) != table.shape[1]:
            self._noise_squares = np.zeros(table.shape[1])
            self._action_squares = np.zeros(table.shape[1])
        self._noise_squares += np.square(second - first).sum(axis=0)
        self._action_squares += np.square(other - first).sum(axis=0)
        self._equal_repeats += int((second == first)[:, :-2].all(axis=1).sum())
        self._exact_repeats += int((second == first).all(axis=1).sum())

    @property
    def states_recur(self) -> bool:
        """Whether many states are met at several depths. Those that meet at one depth, a beam merges by itself."""
        if len(self._revisited) >= max(_FEWEST_REVISITED, _REVISITED_SHARE * len(self._depths)):
            return True
        return self._steps_read >= _FEWEST_STEPS and self._revisits > _REVISITS * self._steps_read

    @property
    def _is_mostly_exact(self) -> bool:
        return 2 * self._exact_repeats > self._repeats

    @property
    def is_noisy(self) -> bool:
        """Whether two samples of a step differ by more than a little, beside how far those of two actions do.

        Noise that is mostly absent is never little, as it may be a rare and large event.
        """
        largest = np.maximum(self._noise_squares, self._action_squares)
        shares = self._noise_squares[largest > 0] / largest[largest > 0]
        if self._is_mostly_exact and shares.max(initial=0.0) > _ROUNDING**2:
            return True
        return len(shares) > 0 and bool(shares.mean() > _LITTLE_NOISE**2)

    def verdict(self, may_take_graph: bool, is_last_chance: bool) -> str | None:
        """Return the planner that would suit better than a beam, if one has become clear."""
        stepper = self._stepper
        if may_take_graph and self.states_recur:
            return "graph"
        if not self.is_noisy:
            return None
        if self._repeats < _FEWEST_REPEATS and not (is_last_chance or self._equal_repeats):
            return None
        has_room = stepper.calls_for_a_decision >= _CALLS_FOR_CEM and stepper.world.actions.count <= _ACTIONS_FOR_CEM
        if has_room and not self._is_mostly_exact:  # the few samples of its paired test would miss a rare event
            if self._steps_read < MOST_STEPS and not is_last_chance:
                return None
            if self._moves_like_a_body():
                return "cem"
        return "graph" if may_take_graph and self._equal_repeats else "rollout"  # it soon sees if the states are many

    def _moves_like_a_body(self) -> bool:
        """Continuous features that change slowly keep a sequence of actions good under noise."""
        if not self.first_steps:
            return False
        steps = Steps.joined(self.first_steps)
        before, after = np.split(self._stepper.features(join([steps.starts, steps.reached])), 2)
        changes = after - before
        gaps = np.diff(np.sort(changes, axis=0), axis=0)
        is_continuous = (gaps > 1e-9 * np.ptp(after, axis=0)).mean(axis=0) > 0.25
        if is_continuous.mean() <= 0.25:
            return False
        return bool(np.median(changes.std(axis=0)[is_continuous] / after.std(axis=0)[is_continuous]) < _SLOW)


def _oddness(steps: Steps) -> np.ndarray:
    """Return how far each reward lies from the usual one. A rare outcome that matters stands out there, or ends."""
    ordered = np.sort(steps.rewards)
    median = (ordered[(len(ordered) - 1) // 2] + ordered[len(ordered) // 2]) / 2  # NumPy's takes ten times as long
    return abs(steps.rewards - median) * np.where(steps.ends, 2, 1) + 1e-300 * steps.ends


def _are_equal(stepper: Stepper, states: Rows, others: Rows) -> list[bool]:
    return [one == other for one, other in zip(stepper.keys(states), stepper.keys(others), strict=True)]
