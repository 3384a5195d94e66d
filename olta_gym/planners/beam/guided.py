"""The beam planner, for a world that has a `model.Guide`."""

import copy

import numpy as np

from olta_gym.model import Action, Guide, Leaf
from olta_gym.planners.account import Account
from olta_gym.planners.beam.passes import Beam, Line
from olta_gym.planners.beam.selection import OneForEachCell
from olta_gym.planners.contract import Doubt, Situation
from olta_gym.planners.course import Course, CourseNode, make_course
from olta_gym.planners.following import RUNNING_OUT, CoursePlanner
from olta_gym.planners.settings import Settings
from olta_gym.planners.simulation import Simulation
from olta_gym.planners.stepping.stepper import Stepper

GUIDED_BUDGET = 50_000_000
_NARROWEST, _WIDEST = 40, 20_000
#: The heats of a race: each one's share of the budget, how many rivals it takes at most, and its hold as a share.
#: Other holds give other lines, of which the best is kept.
_HEATS = ((0.25, 32, 1.0), (0.25, 6, 1.1), (0.25, 2, 0.9), (0.25, 1, 0.7))
_SCOUTS, _SCOUTS_SHARE = 3, 0.3  # tries at a first line to the end, and the most of the budget that they take
_RACE_IN_NOISE = 0.3  # of the budget, since only the winning estimate outlasts the noise
_WINDOW = 20  # holds
_FOR_A_WINDOW = 1 / 160  # of the budget
_SLACK = 0.005  # of what a window gains


class GuidedBeam(CoursePlanner):
    """An episode's first search races the guide's rival estimates to its end, in heats of fewer and wider beams.

    Later searches keep the winner, and look only a window ahead. So does the first, where its limits allow no race.
    """

    def __init__(self, settings: Settings, simulation: Simulation, account: Account, guide: Guide) -> None:
        super().__init__(settings, simulation, account)
        searched = copy.copy(simulation)
        searched.world = guide.world
        self._guide, self.stepper = guide, Stepper(settings, searched, account)
        self._choices = simulation.world.actions.count
        self._pace.seconds_for_a_call = 1e-7
        self.start_episode()

    def forget(self) -> None:
        self.start_episode()

    def start_episode(self) -> None:
        self._leaf: Leaf | None = None

    def plan(self, now: Situation) -> CourseNode:
        self.stepper.simulation.is_watched = self.simulation.is_watched
        with self._pace.timing():
            beam = Beam(self.stepper, now, self._discount, is_noisy=False)
            line = (self._race(beam, now) if self._leaf is None else None) or self._look_ahead(beam, now)
            self._sketch = line.sketch
            return self._start(self._course(line.actions, now), now)

    def carry(self, plan: CourseNode, played: Action, now: Situation) -> CourseNode | None:
        return self._follow(plan, now)

    def _shortage(self, plan: CourseNode, now: Situation) -> Doubt | None:
        return RUNNING_OUT if not plan.course.terminates and 4 * plan.step > len(plan.course.actions) else None

    def improve(self, plan: CourseNode, now: Situation) -> CourseNode:
        """Simulate a window of what is left. If that has lost its worth, search the window."""
        self._sketch = None
        course, step, window = plan.course, plan.step, self._window(now)
        if self.account.calls_left < 10 * window:
            return self.plan(now)
        steps = min(window, len(course.actions) - step)
        again = self._course(np.array(course.actions[step : step + steps]), now)
        if not len(again.tails):
            return self.plan(now)
        promised, at_first = self._worth(course, step, steps), self.stepper.values(self.stepper.rows(now.state))[0]
        has_ended_early = again.terminates and len(again.actions) <= steps
        slack = _SLACK / self._care * abs(promised - at_first)
        if (has_ended_early or again.tails[0, 0] >= promised - slack) and (again.terminates or 4 * steps > 3 * window):
            return self._start(again, now)
        return self.plan(now)

    def _worth(self, course: Course, step: int, steps: int) -> float:
        """Of a stretch of a course, with the estimate at its end."""
        end, earned = step + steps, course.runs.rewards[0, step : step + steps] @ self._discount ** np.arange(steps)
        if course.terminates and end == len(course.actions):
            return earned
        return earned + self._discount**steps * self.stepper.values(course.runs.states[end - 1 : end])[0]

    def _affordable(self, calls: float) -> int:
        return int(min(calls, 0.95 * self.account.calls_left, 0.7 * self._pace.calls_left))

    def _window(self, now: Situation) -> int:
        steps = self.settings.horizon or _WINDOW * self._guide.hold
        return min(steps, now.steps_left) if now.steps_left > 0 else steps

    def _look_ahead(self, beam: Beam, now: Situation) -> Line:
        usual = self._budget if "budget" in self.settings.given else _FOR_A_WINDOW * self._budget * self._care
        calls = max(self._affordable(min(usual, _FOR_A_WINDOW * GUIDED_BUDGET * 4)), 1)
        depth = max(min(self._window(now), calls // (self._choices + 1)), 1)
        width = max((calls - depth) // (self._choices * depth), 1)
        return beam.run(OneForEachCell(self._guide.cells, width), max(self._guide.hold // 2, 1), depth, race=True)

    def _race(self, beam: Beam, now: Situation) -> Line | None:
        """None if the end is out of reach. Either way it chooses an estimate."""
        rivals = self._guide.rivals(now.state)
        self._use(rivals[0])
        budget = self._affordable(
            self._budget * (1.0 if self._guide.world is self.simulation.world else _RACE_IN_NOISE)
        )
        depth = int(_SCOUTS_SHARE * budget) // (_SCOUTS * _NARROWEST * self._choices)
        depth = min(depth, now.steps_left) if now.steps_left > 0 else depth
        if self.settings.horizon or depth < self._window(now):
            return None
        end = self.account.calls + budget
        for winner in rivals[:_SCOUTS]:
            best = self._fly(beam, winner, _NARROWEST, self._guide.hold, depth, end)
            if best.is_complete:
                break
        else:
            self._use(rivals[0])
            return None
        budget = end - self.account.calls - 3 * len(best.actions)
        for share, most, hold in _HEATS:
            for_a_width = self._choices * len(best.actions)
            rivals = rivals[: min(most, int(share * budget) // (_NARROWEST * for_a_width) + 1)]
            width = min(int(share * budget) // (len(rivals) * for_a_width), _WIDEST)
            steps, depth = max(round(hold * self._guide.hold), 1), len(best.actions)  # to go on longer is to lose
            lines = [self._fly(beam, leaf, width, steps, depth, end) for leaf in rivals]
            order = sorted(range(len(rivals)), key=lambda at: _rank(lines[at]))
            rivals = [rivals[at] for at in order]
            if _rank(lines[order[0]]) < _rank(best):
                best, winner = lines[order[0]], rivals[0]
        self._use(winner)
        return best

    def _fly(self, beam: Beam, leaf: Leaf, width: int, hold: int, depth: int, end: int) -> Line:
        self._use(leaf)
        return beam.run(OneForEachCell(self._guide.cells, max(width, 1)), hold, depth, end=end - depth, race=True)

    def _use(self, leaf: Leaf) -> None:
        self._leaf = leaf
        self.stepper.use_leaf(leaf)

    def _course(self, actions: np.ndarray, now: Situation) -> Course:
        return make_course(self.stepper, self.stepper.rows(now.state), now, actions, 1, self._discount)


def _rank(line: Line) -> tuple[float, int]:
    """Among equal values the shorter wins."""
    return -line.value, len(line.actions)
