"""A search over finitely many actions that keeps one incumbent, and can stop at any call and go on later."""

import math

import numpy as np

from olta_gym.model import TERMINATED, Rows
from olta_gym.planners.beam.beam import AllowedActions, Beam
from olta_gym.planners.beam.path import Path
from olta_gym.planners.beam.selection import Varied
from olta_gym.planners.beam.trials import Trials, edited
from olta_gym.planners.contract import Situation, Sketch
from olta_gym.planners.rewards_seen import RewardsSeen
from olta_gym.planners.settings import Settings, in_force
from olta_gym.planners.stepping.runs import Runs
from olta_gym.planners.stepping.stepper import Stepper

_DEPTH = 500  # where the episode's end is unknown or out of reach
_MAX_WIDTH = 1024
_HALF_WIDTH_AT = 128  # the depth at which a leading pass has half the width that a limit could keep up
_NARROWEST = 3  # of a leading pass: one state in the middle, and one to each side
_NARROW = 8  # to which it grows soon, where each step pays, since fewer may all fall
_FAR_ENOUGH = 16  # steps, from which its best path is preferred to an incumbent that is of no use
_MOST_CONSTANTS = 16
_STEPS_IN_A_ROUND = 256  # of edits
_NOTABLE = 0.002  # of the spread of the incumbent's rewards
_PATIENCE = 1 / 4  # of the budget
_SLACK = 10  # notable gains, which an old plan may lose in a state that it did not predict


class Search:
    """Passes of a beam, each twice as wide as the last, take turns with local search on the incumbent.

    One task is under way at a time. Under a limit it starts so far ahead on the incumbent that it can finish before
    the real steps get there. But while the incumbent is of no use, the pass *leads*: the real steps follow it.
    """

    def __init__(self, stepper: Stepper, settings: Settings, now: Situation, known: Path | None = None) -> None:
        self._stepper = stepper
        self._budget = in_force(settings.budget)
        self._discount = in_force(settings.discount)
        self._horizon = settings.horizon
        self._rng = np.random.default_rng(stepper.simulation.rng.bits())
        self.rewards_seen = RewardsSeen()
        self._selector = Varied(stepper, self.rewards_seen)
        self._time = 0  # real steps since it began
        self._move_to(now)
        self.incumbent = known or Path.empty(self._root)
        self._depth = self._deepest()
        self.task: Beam | Trials | None = None
        #: The pass that found the incumbent, for a picture.
        self.finder: Beam | None = None
        self._start = 0  # the step of the incumbent at which the task starts
        self._waiting: list[np.ndarray | None] = []  # sequences to try, or None for the user's policy
        self._has_tried_constants = False
        if settings.rollout_policy is not None:
            self._waiting.append(None)
        self._enough = math.inf
        self._width = 0
        self._calls = 0
        self._calls_at_the_last_gain = 0
        self._calls_before_the_task = 0
        self._calls_for_edits = 0.0
        self._edits_end_at = 0.0
        self._next_pass_at = 0.0
        self.is_finished = False

    def _move_to(self, now: Situation) -> None:
        self._root = self._stepper.rows(now.state)
        self._allowed = now.allowed
        self._branching = max(now.allowed.bit_count(), 1)
        self._steps_left = now.steps_left if now.steps_left > 0 else None

    def _deepest(self) -> int:
        steps_left = self._steps_left or math.inf
        if self._horizon:
            return int(min(self._horizon, steps_left))
        affordable = max(self._budget // (2 * self._branching), 1)
        return int(steps_left if 2 * steps_left <= affordable else min(_DEPTH, steps_left, affordable))

    def _note_runs(self, runs: Runs, depth: int) -> None:
        self.rewards_seen.note(runs.rewards, runs.steps, runs.ends, self._time + self._start + depth)

    def try_first(self, old: Path) -> None:
        """Try an old path's actions before any pass. If they still earn about as much, search no further."""
        self._waiting.insert(0, old.actions[: self._depth])
        if self.is_complete(old) and not self.is_dead_end(old):
            self._enough = self._value(old) - _SLACK * self._notable(old)

    def follow(self, plan: Path, steps: int, now: Situation) -> None:
        """Move on by real steps, which were the first of this plan and went as it predicted."""
        self._move_to(now)
        task = self.task
        is_leading = self._is_leading
        for step in range(steps):
            self._start -= 1
            if self._start < 0 and isinstance(task, Beam):
                task.follow(plan.actions[step], plan.rewards[step])
            elif self._start < 0 and isinstance(task, Trials):
                task.follow(plan.actions[step], self._root)
        self._start = max(self._start, 0)
        if not np.array_equal(self.incumbent.actions[:steps], plan.actions[:steps]):
            self.incumbent = plan
        self.incumbent = self.incumbent.part(steps)
        self._waiting = [actions for actions in self._waiting if actions is None]
        self._depth = self._deepest() if is_leading and isinstance(task, Beam) else self._depth - steps
        self._time += steps
        if isinstance(task, Trials) and not self._width:  # the plan was no more than the start of a trial
            self.incumbent = self.incumbent if self.is_complete(self.incumbent) else Path.empty(self._root)
        if not self.incumbent.steps:
            self.incumbent = Path.empty(self._root)
            self._depth = self._depth if isinstance(task, Trials) and self._depth > 0 else self._deepest()

    def best(self) -> Path:
        """Return the path to play if the search had to stop now."""
        can_lead = isinstance(self.task, Beam) or not self.incumbent.steps
        found = self.task.best() if self.task and can_lead and self._is_leading else None
        if found is None:
            return self.incumbent
        candidate = self.incumbent.part(0, self._start).followed_by(found)
        incumbent = self.incumbent
        if candidate.end and self.is_complete(incumbent):
            return max(incumbent, candidate, key=lambda path: (self._value(path), path.steps))
        return candidate if candidate.steps >= min(incumbent.steps, _FAR_ENOUGH) else incumbent

    def weighed_actions(self) -> int:
        """Return the actions that were tried in the real state, as bits, as far as the calls so far tell."""
        actions = np.flatnonzero(self._stepper.flags(self._allowed))
        first = self.best().actions[0] if self._calls < len(actions) else actions[0]
        return sum(1 << int(action) for action in np.roll(actions, -actions.searchsorted(first))[: max(self._calls, 1)])

    def sketch(self) -> Sketch | None:
        """Draw the pass under way, or else the one that found the incumbent."""
        beam = self.task if isinstance(self.task, Beam) and self._is_leading else self.finder
        return beam.sketch() if beam else None

    def is_complete(self, path: Path) -> bool:
        """Tell whether a path ends the episode or reaches the depth of the search, so that it can be compared."""
        return bool(path.end) or path.steps >= self._depth

    def is_dead_end(self, path: Path) -> bool:
        """Tell whether a path ends the episode early and for nothing, where going on would cost nothing."""
        seen = self.rewards_seen
        ends_early = path.end == TERMINATED and path.steps != self._steps_left and seen.early_ends > 0
        return ends_early and seen.most >= 0 and path.rewards[-1] <= seen.most

    @property
    def has_found_nothing(self) -> bool:
        """Whether all rewards have been equal, and no end of the episode has made a difference."""
        seen = self.rewards_seen
        if seen.least < seen.most or seen.survival_pays or self._stepper.has_leaf:
            return False
        incumbent = self.incumbent
        is_cut_off = not incumbent.end or incumbent.steps >= self._depth
        return is_cut_off and bool((incumbent.rewards == self.rewards_seen.most).all())

    @property
    def _is_leading(self) -> bool:
        incumbent = self.incumbent
        return not self.is_complete(incumbent) or self.is_dead_end(incumbent) or self.has_found_nothing

    def _value(self, path: Path) -> float:
        value = path.discounted_return(self._discount)
        if path.steps and not path.end and path.steps != self._steps_left:
            value += self._discount**path.steps * self._stepper.values(path.states[-1:])[0]
        return value

    def _notable(self, path: Path) -> float:
        """Return the least gain that counts. It follows the differences between rewards, and not their size."""
        return _NOTABLE * float(abs(path.rewards - np.median(path.rewards)).sum())

    def advance(self) -> bool:
        """Go on by one layer of a pass, or one piece of some trials. Return False if the limits allow no step."""
        account = self._stepper.account
        calls = account.calls
        if self.task is None:
            self._begin_a_task()
        task = self.task
        if task is None:
            return True
        has_advanced = self._extend(task) if isinstance(task, Beam) else task.is_finished or task.advance()
        self._calls += account.calls - calls
        if isinstance(task, Trials) and task.is_finished:
            self._end_trials(task)
        elif isinstance(task, Beam) and self._is_pass_over(task):
            self._end_pass(task)
        return has_advanced

    def _begin_a_task(self) -> None:
        self._calls_before_the_task = self._calls
        if self._waiting:
            actions = self._waiting.pop(0)
            sequences = np.zeros((1, self._depth), np.int64) if actions is None else actions[None]
            self._begin_trials(0, sequences, plays_users_policy=actions is None)
        elif self._width and self._has_done_enough():
            self.is_finished = True
        elif self._width and not self._has_tried_constants and self.is_complete(self.incumbent):
            self._begin_constants()
        elif self._calls < self._edits_end_at and not self._is_leading:
            self._begin_edits()
        else:
            self._begin_a_pass()

    def _has_done_enough(self) -> bool:
        """It stops at the budget, with the greatest reward at every step, or when it has long gained nothing."""
        if self._calls >= self._budget:
            return True
        if self._is_leading or self._width < 2:  # a greedy pass has not seen what patience would earn
            return False
        seen = self.rewards_seen
        incumbent = self.incumbent
        if (seen.furthest - self._time - 1) * math.log(self._branching) <= math.log(_MAX_WIDTH):
            return False  # a pass can try every sequence
        lasts = incumbent.end != TERMINATED or incumbent.steps == self._steps_left
        is_perfect = lasts and incumbent.rewards.min() >= max(seen.most, seen.most_at_an_end)
        if is_perfect and not self._stepper.has_leaf:
            return True
        return self._calls > 4 * self._calls_at_the_last_gain + _PATIENCE * self._budget

    def _state_at(self, step: int) -> Rows:
        self._start = step
        return self.incumbent.states[step - 1 : step] if step else self._root

    def _first_step_in_time(self, calls_for_a_step: float, steps: int) -> int:
        """Return the first step from which a task can finish before the real steps get there."""
        missing = calls_for_a_step * steps - self._stepper.calls_left
        return math.ceil(missing / (self._stepper.calls_for_a_decision + calls_for_a_step)) if missing > 0 else 0

    def _begin_trials(self, start: int, sequences: np.ndarray, plays_users_policy: bool = False) -> None:
        if not start and not plays_users_policy:
            sequences = sequences[self._stepper.flags(self._allowed)[sequences[:, 0]]]
        self.task = Trials(self._stepper, self._state_at(start), sequences, self._note_runs, plays_users_policy)

    def _begin_constants(self) -> None:
        self._has_tried_constants = True
        actions = self._rng.permutation(np.flatnonzero(self._stepper.flags(self._allowed)))
        actions = actions[: int(min(_MOST_CONSTANTS, self._stepper.calls_for_a_decision))]
        if len(actions) and not self._stepper.world.strict_masks:
            start = min(self._first_step_in_time(len(actions), self._depth), self.incumbent.steps // 2)
            self._begin_trials(start, actions[:, None].repeat(self._depth - start, axis=1))

    def _begin_edits(self) -> None:
        actions = self.incumbent.actions
        first = min(self._first_step_in_time(1, len(actions)), len(actions) - 1)
        start = first + int((len(actions) - first) * self._rng.random() ** 2)
        calls = min(_STEPS_IN_A_ROUND * self._stepper.best_batch_size, self._stepper.calls_for_a_decision / 4)
        count = max(int(calls // len(actions)), 1)
        choices = self._stepper.world.actions.count
        sequences = np.unique([edited(actions[start:], choices, self._rng) for _ in range(count)], axis=0)
        self._edits_end_at -= 1  # even edits that change nothing must come to an end
        self._begin_trials(start, sequences[(sequences != actions[start:]).any(axis=1)])

    def _end_trials(self, trials: Trials) -> None:
        self.task = None
        if not trials.paths:
            return
        before = self.incumbent.part(0, self._start)
        if self._challenge(max((before.followed_by(path) for path in trials.paths), key=self._rank)):
            self._edits_end_at = min(self._calls + self._calls_for_edits, self._next_pass_at)
        self.is_finished = self._enough < math.inf and self._value(self.incumbent) >= self._enough
        self._enough = math.inf

    def _rank(self, path: Path) -> tuple[bool, float]:
        return self.is_complete(path), self._value(path)

    def _challenge(self, candidate: Path) -> bool:
        """Let a candidate replace the incumbent if it is better, and tell whether that has gained notably."""
        incumbent = self.incumbent
        if not self.is_complete(incumbent):
            self.incumbent = candidate if self.is_complete(candidate) or not incumbent.steps else incumbent
            return self.incumbent is candidate
        gain = self._value(candidate) - self._value(incumbent)
        lasts_longer = gain == 0 and self.is_dead_end(incumbent) and candidate.steps > incumbent.steps
        if not (self.is_complete(candidate) and (gain > 0 or lasts_longer)):
            return False
        self.incumbent = candidate
        is_notable = gain > self._notable(candidate)
        if is_notable:
            self._calls_at_the_last_gain = self._calls
        return is_notable

    def _begin_a_pass(self) -> None:
        incumbent = self.incumbent
        steps = self._depth if self._is_leading else incumbent.steps
        affordable = (self._budget - self._calls) // (self._branching * steps)
        width = max(2 * self._width, 1)
        if self._width and affordable < 3 * width:  # no further pass could follow, so this one takes all that is left
            width = affordable
        width = min(width, _MAX_WIDTH)
        start = 0 if self._is_leading else self._first_step_in_time(width * self._branching, steps)
        if not self.is_complete(incumbent):
            start = incumbent.steps // 2  # its last steps may lead into a dead end
        if 2 * width <= self._width:
            self.is_finished = True
            return
        if start and start >= incumbent.steps:  # the real steps would overtake it, so the widths begin again
            self._width = 1
            self._edits_end_at = self._calls + self._stepper.calls_for_a_decision
            self._next_pass_at = math.inf
            self._calls += 1  # so that it ends even if no task can be found
            self.is_finished = incumbent.steps < 2
            return
        self._width = width
        self._selector.begin_a_pass()
        self.task = Beam(
            self._stepper,
            self._state_at(start),
            self._steps_left and self._steps_left - start,
            self._discount,
            AllowedActions(self._stepper, None if start else self._allowed),
            self._selector,
            note_runs=self._note_runs,
        )

    def _extend(self, beam: Beam) -> bool:
        """Under a limit, a leading pass starts narrow so that it soon sees far, and widens to what can be kept up."""
        if self._is_pass_over(beam):
            return True
        stepper = self._stepper
        width = float(self._width)
        limit = min(stepper.calls_for_a_decision, self._budget)
        if self._is_leading and limit < self._budget and width * self._branching * self._depth > 2.5 * limit:
            widest = limit / self._branching
            ahead = self._start + beam.depth + 1
            narrowest = min(_NARROWEST + ahead / 4, _NARROW) if self.rewards_seen.most > 0 else _NARROWEST
            width = max(widest * ahead / (ahead + _HALF_WIDTH_AT), min(narrowest, widest / 2), 1)
            if self.rewards_seen.survival_pays:  # that needs depth more than width
                width = min(width, max(self._width, _NARROW))
        calls_for_a_state = self._branching
        calls = stepper.calls_left
        if calls < calls_for_a_state <= limit and beam.depth:
            return False
        if calls < 4 * width * calls_for_a_state:  # the layers that are left share the calls evenly
            width = calls / calls_for_a_state / max(round(calls / (width * calls_for_a_state)), 1)
        width = max(min(int(width), beam.widest(self._branching), _MAX_WIDTH), 1)
        return beam.extend(width, self._depth - self._start)

    def _is_pass_over(self, beam: Beam) -> bool:
        """Where steps only cost, no path can catch up with one that has ended ahead. The first pass makes sure."""
        if beam.has_died_out or self._start + beam.depth >= self._depth:
            return True
        return beam.has_ended_ahead and self.rewards_seen.most <= 0 and bool(self.incumbent.end) and self._width > 2

    def _end_pass(self, beam: Beam) -> None:
        self.task = None
        found = beam.best()
        candidate = found and self.incumbent.part(0, self._start).followed_by(found)
        if candidate is not None:
            self._challenge(candidate)
        if self.incumbent is candidate and self._stepper.simulation.is_watched:
            self.finder = beam
        if beam.is_exhaustive and not self._start and self.is_complete(self.incumbent):
            self.is_finished = True
        calls = self._calls - self._calls_before_the_task
        self._calls_for_edits = calls / 2  # without a gain
        self._next_pass_at = self._calls + 2 * calls
        self._edits_end_at = self._calls + self._calls_for_edits
