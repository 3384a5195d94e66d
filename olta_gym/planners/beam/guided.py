"""The planner `beam`, for a world that has a `model.Guide`."""

import copy
import math
from typing import NamedTuple

import numpy as np

from olta_gym.model import Action, Guide, Leaf
from olta_gym.planners.account import Account
from olta_gym.planners.beam.beam import AllowedActions, Beam
from olta_gym.planners.beam.selection import OneForEachCell
from olta_gym.planners.contract import Doubt, Situation, Sketch
from olta_gym.planners.course import Course, CourseNode, make_course
from olta_gym.planners.following import RUNNING_OUT, CoursePlanner
from olta_gym.planners.settings import Settings
from olta_gym.planners.simulation import Simulation
from olta_gym.planners.stepping.stepper import Stepper

GUIDED_BUDGET = 50_000_000
_NARROWEST = 40
_WIDEST = 20_000
_FIRST_PACE = 1e7  # calls a second, until some have been timed
_SCOUTS = 3  # tries at a first path to the end
_SCOUTS_SHARE = 0.3  # of the budget, at most
_RACE_IN_NOISE = 0.3  # of the budget, since only the winning estimate outlasts the noise
_WINDOW = 20  # action repeats
_FOR_A_WINDOW = 1 / 160  # of the budget
_SLACK = 0.005  # of what a window gains


class _Heat(NamedTuple):
    """A round of the race. All take equal shares of the budget."""

    most_estimates: int
    #: As a share of the guide's. Other repeats give other paths, of which the best is kept.
    repeat: float


_HEATS = (_Heat(32, 1.0), _Heat(6, 1.1), _Heat(2, 0.9), _Heat(1, 0.7))


class _Result(NamedTuple):
    """What one pass has found."""

    actions: np.ndarray
    value: float
    #: Whether it ends the episode although other paths went on, so that its end is wanted.
    is_complete: bool
    sketch: Sketch | None

    def rank(self) -> tuple[float, int]:
        """Return what sorts the best first. Among equal values the shorter wins."""
        return -self.value, len(self.actions)


class GuidedBeam(CoursePlanner):
    """An episode's first search races the guide's estimates to its end, in heats of fewer and wider beams.

    Later searches keep the winner, and look only a window ahead. So does the first, where its limits allow no race.
    """

    def __init__(self, settings: Settings, simulation: Simulation, account: Account, guide: Guide) -> None:
        super().__init__(settings, simulation, account)
        searched = copy.copy(simulation)
        searched.world = guide.world
        self._guide = guide
        self.stepper = Stepper(settings, searched, account)
        self._choices = simulation.world.actions.count
        self._sketch: Sketch | None = None
        self.start_episode()

    def forget(self) -> None:
        self.start_episode()

    def start_episode(self) -> None:
        self._leaf: Leaf | None = None

    def plan(self, now: Situation) -> CourseNode:
        result = (self._race(now) if self._leaf is None else None) or self._look_ahead(now)
        self._sketch = result.sketch
        return self._start(self._course(result.actions, now), now)

    def sketch(self) -> Sketch | None:
        return self._sketch

    def carry(self, plan: CourseNode, played: Action, now: Situation) -> CourseNode | None:
        return self._follow(plan, now)

    def _shortage(self, plan: CourseNode, now: Situation) -> Doubt | None:
        return RUNNING_OUT if not plan.course.terminates and 4 * plan.step > len(plan.course.actions) else None

    def improve(self, plan: CourseNode, now: Situation) -> CourseNode:
        """Simulate a window of what is left. If that has lost its worth, search the window."""
        self._sketch = None
        window = self._window(now)
        if self.account.calls_left < 10 * window:
            return self.plan(now)
        actions = np.array(plan.course.actions[plan.step : plan.step + window])
        again = self._course(actions, now)
        if not len(again.tails):
            return self.plan(now)
        promised = self._value_of_a_stretch(plan.course, plan.step, len(actions))
        at_first = self.stepper.values(self.stepper.rows(now.state))[0]
        holds = again.tails[0, 0] >= promised - _SLACK / self._care * abs(promised - at_first)
        if again.terminates or (holds and 4 * len(actions) > 3 * window):
            return self._start(again, now)
        return self.plan(now)

    def _value_of_a_stretch(self, course: Course, start: int, steps: int) -> float:
        """Return what some steps of a course earn, with the estimate at their end."""
        end = start + steps
        earned = course.runs.rewards[0, start:end] @ self._discount ** np.arange(steps)
        if course.terminates and end == len(course.actions):
            return earned
        return earned + self._discount**steps * self.stepper.values(course.runs.states[end - 1 : end])[0]

    def _affordable(self, calls: float) -> int:
        in_time = self.stepper.calls_in_the_time_left
        if not self.account.pace:
            in_time = _FIRST_PACE * (self.settings.time_limit or math.inf)
        return int(min(calls, 0.95 * self.account.calls_left, 0.7 * in_time))

    def _window(self, now: Situation) -> int:
        steps = self.settings.horizon or _WINDOW * self._guide.hold
        return min(steps, now.steps_left) if now.steps_left > 0 else steps

    def _look_ahead(self, now: Situation) -> _Result:
        usual = self._budget if "budget" in self.settings.given else _FOR_A_WINDOW * self._budget * self._care
        calls = max(self._affordable(min(usual, _FOR_A_WINDOW * GUIDED_BUDGET * 4)), 1)
        depth = max(min(self._window(now), calls // (self._choices + 1)), 1)
        width = (calls - depth) // (self._choices * depth)
        return self._run_a_pass(now, width, max(self._guide.hold // 2, 1), depth, math.inf)

    def _race(self, now: Situation) -> _Result | None:
        """Choose an estimate, and return the best path to the episode's end, or None if that is out of reach."""
        estimates = self._guide.rivals(now.state)
        self._use(estimates[0])
        is_noisy = self._guide.world is not self.simulation.world
        budget = self._affordable(self._budget * (_RACE_IN_NOISE if is_noisy else 1.0))
        depth = int(_SCOUTS_SHARE * budget) // (_SCOUTS * _NARROWEST * self._choices)
        depth = min(depth, now.steps_left) if now.steps_left > 0 else depth
        if self.settings.horizon or depth < self._window(now):
            return None
        last_call = self.account.calls + budget
        for winner in estimates[:_SCOUTS]:
            self._use(winner)
            best = self._run_a_pass(now, _NARROWEST, self._guide.hold, depth, last_call - depth)
            if best.is_complete:
                break
        else:
            self._use(estimates[0])
            return None
        for_a_heat = (last_call - self.account.calls - 3 * len(best.actions)) // len(_HEATS)
        for heat in _HEATS:
            depth = len(best.actions)  # to go on longer is to lose
            total_width = for_a_heat // (self._choices * depth)
            estimates = estimates[: min(heat.most_estimates, max(total_width, 0) // _NARROWEST + 1)]
            width = min(total_width // len(estimates), _WIDEST)
            repeat = max(round(heat.repeat * self._guide.hold), 1)
            results = []
            for estimate in estimates:
                self._use(estimate)
                results.append(self._run_a_pass(now, width, repeat, depth, last_call - depth))
            order = sorted(range(len(estimates)), key=lambda index: results[index].rank())
            estimates = [estimates[index] for index in order]
            if results[order[0]].rank() < best.rank():
                best = results[order[0]]
                winner = estimates[0]
        self._use(winner)
        return best

    def _run_a_pass(self, now: Situation, width: int, repeat: int, depth: int, last_call: float) -> _Result:
        """Search until a path has ended ahead of all others, or until the account's calls would pass `last_call`."""
        stepper = self.stepper
        steps_left = now.steps_left if now.steps_left > 0 else None
        sampler = AllowedActions(stepper, now.allowed)
        selector = OneForEachCell(self._guide.cells)
        beam = Beam(stepper, stepper.rows(now.state), steps_left, self._discount, sampler, selector, repeat)
        width = max(width, 1)
        is_end_wanted = False
        while beam.depth < depth and not (beam.has_died_out or beam.has_ended_ahead):
            ending = beam.ending
            calls = min(width, len(beam.values)) * self._choices * repeat
            if (beam.depth and self.account.calls + calls > last_call) or not beam.extend(width, depth):
                break
            if beam.ending and beam.ending is not ending:
                is_end_wanted = not beam.has_died_out or not beam.ending.end or beam.ending.steps == 1
        path = beam.best()
        if path is None:
            return _Result(np.zeros(0, int), -math.inf, False, None)
        value = max(beam.values.max(initial=-math.inf), beam.ending.value if beam.ending else -math.inf)
        sketch = beam.sketch() if self.simulation.is_watched else None
        return _Result(path.actions, value, is_end_wanted and beam.has_ended_ahead, sketch)

    def _use(self, leaf: Leaf) -> None:
        self._leaf = leaf
        self.stepper.use_leaf(leaf)

    def _course(self, actions: np.ndarray, now: Situation) -> Course:
        return make_course(self.stepper, self.stepper.rows(now.state), now, actions, 1, self._discount)
