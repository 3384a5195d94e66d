"""The beam planner, for a world of which nothing is known."""

import dataclasses
import math
from collections.abc import Callable

import numpy as np

from olta_gym.compiled.jit import load
from olta_gym.model import Action, Guide, Rows, World
from olta_gym.planners.account import Account
from olta_gym.planners.beam.guided import GUIDED_BUDGET, GuidedBeam
from olta_gym.planners.beam.passes import Beam, Line
from olta_gym.planners.beam.selection import Nearest, Varied
from olta_gym.planners.contract import Doubt, Planner, Situation, Traits
from olta_gym.planners.course import CourseNode, make_course
from olta_gym.planners.following import RUNNING_OUT, CoursePlanner
from olta_gym.planners.settings import Settings
from olta_gym.planners.simulation import Simulation

BUDGET = 40_000
COMPILED_BUDGET = 1_000_000
_DEPTH = 500  # where nothing else limits it
_SCOUT_WIDTH, _REPAIR_WIDTH, _MAX_WIDTH = 8, 4, 512
_HOLDS = (1, 4, 16)
_SLACK = 0.03  # of the return, or of the sizes of the rewards


def _guide(settings: Settings, world: World) -> Callable[[], Guide] | None:
    return world.leaf_values()[settings.leaf_value].guide if isinstance(settings.leaf_value, str) else None


class BeamPlanner(CoursePlanner):
    """Keeps, at each depth, the states that are promising or unlike the others.

    Narrow passes that hold each action for 1, 4 and 16 steps scout ahead, and a wide one spends what is left of the
    budget on the hold that did best.
    """

    traits = Traits({"budget": None, "horizon": None, "discount": 0.999, "leaf_value": None})

    @classmethod
    def adjust(cls, settings: Settings, world: World) -> Settings:
        if settings.budget is not None:
            return settings
        usual = COMPILED_BUDGET if world.compilable and not callable(settings.leaf_value) else BUDGET
        return dataclasses.replace(settings, budget=GUIDED_BUDGET if _guide(settings, world) else usual)

    @classmethod
    def make(cls, settings: Settings, simulation: Simulation, account: Account) -> Planner:
        guide = _guide(settings, simulation.world)
        return GuidedBeam(settings, simulation, account, guide()) if guide else cls(settings, simulation, account)

    def __init__(self, settings: Settings, simulation: Simulation, account: Account) -> None:
        super().__init__(settings, simulation, account)
        self.forget()

    def forget(self) -> None:
        self._is_noisy: bool | None = None
        self._jumps = self._usable = 0
        self._pace.seconds_for_a_call = 0.0

    def plan(self, now: Situation) -> CourseNode:
        with self._pace.timing():
            beam = Beam(self._stepper, now, self._discount, bool(self._is_noisy))
            line = self._search(beam, now, self._affordable(beam))
            self._sketch = line.sketch
            return self._adopt(line.actions, line.is_complete, beam.root, now)

    def carry(self, plan: CourseNode, played: Action, now: Situation) -> CourseNode | None:
        before = self._drift
        node = self._follow(plan, now) if played == plan.action else None
        self._jumps += self._drift - before > 1.0
        return node

    def _shortage(self, plan: CourseNode, now: Situation) -> Doubt | None:
        return RUNNING_OUT if plan.step >= self._usable else None

    def improve(self, plan: CourseNode, now: Situation) -> CourseNode:
        """Simulate the rest again. If it has lost its worth, steer back to its states, and failing that start over."""
        self._sketch = None
        course, step, root = plan.course, plan.step, self._stepper.rows(now.state)
        is_complete, usable = self._usable == len(course.actions), self._usable - step
        promised = course.tails[:, step].mean()
        enough = promised - _SLACK / self._care * max(abs(promised), np.abs(course.runs.rewards[0, step:]).sum())
        actions = np.array(course.actions[step:])
        if self.account.calls_left >= (2 + _REPAIR_WIDTH * self.simulation.world.actions.count) * len(actions):
            again = self._adopt(actions, is_complete, root, now)
            if again.action is None or again.course.tails[:, 0].mean() < enough:
                depth = self._within_limits(len(actions) + len(actions) // 8 * course.terminates, now)
                back = Nearest(self._stepper, _REPAIR_WIDTH, course.path[step:], course.stride)
                line = Beam(self._stepper, now, self._discount, bool(self._is_noisy)).run(back, 1, depth)
                again = self._adopt(line.actions, is_complete, root, now)
            if again.action is not None and again.course.tails[:, 0].mean() >= enough:
                self._usable = self._usable if is_complete else min(self._usable, usable)
                return again
        return self.plan(now)

    def misfit(self) -> str | None:
        """Real steps that jump away from the plan show noise that the first samples missed."""
        return "cem" if self._jumps >= 3 and self._is_noisy else None

    def _affordable(self, beam: Beam) -> int:
        """The calls for this search. Under a time limit they come from how long calls have taken."""
        if self.settings.time_limit and not self._pace.seconds_for_a_call:
            with self._pace.timing():
                beam.run(Varied(self._stepper, 1), 1, 1)
        return max(int(min(self._budget, self.account.calls_left, 0.7 * self._pace.calls_left)), 1)

    def _within_limits(self, depth: int, now: Situation) -> int:
        return min(steps for steps in (depth, now.steps_left, self.settings.horizon or -1) if steps > 0)

    def _search(self, beam: Beam, now: Situation, budget: int) -> Line:
        world, account, stepper = self.simulation.world, self.account, self._stepper
        choices, end = now.allowed.bit_count() if world.strict_masks else world.actions.count, account.calls + budget
        choices = max(choices, world.actions.count // 2, 1)
        deepest = self._within_limits(self.settings.horizon or _DEPTH, now)
        holds = _HOLDS if not (world.strict_masks or world.discrete) else _HOLDS[:1]
        scouted = min(deepest, budget // (5 * _SCOUT_WIDTH * choices))
        if scouted < min(deepest, 64):  # a small budget goes to one pass
            depth = self._within_limits(
                self.settings.horizon or max(round(4 * math.sqrt(budget / choices) / 1.5), 1), now
            )
            depth = min(depth, max(budget // (choices + 3), 1))
            width = max((budget - 3 * depth) // (choices * depth), 1)
            return beam.run(Varied(stepper, width), 1, depth, end=end - 3 * depth)
        end -= 3 * deepest  # for simulating the plan again
        best = beam.run(Varied(stepper, _SCOUT_WIDTH), 1, scouted)
        for hold in holds[1:]:
            if self._is_unbeatable(best, scouted, beam.most_reward):
                break
            line = beam.run(Varied(stepper, _SCOUT_WIDTH), hold, scouted, beat=best)
            if line.value < best.value or (line.value == best.value and (best.stands_out or line.stands_out)):
                break
            best = line
        is_cost_to_a_goal = best.is_complete and beam.most_reward <= 0 and not stepper.has_leaf
        depth = len(best.actions) if is_cost_to_a_goal else scouted
        if not best.stands_out:  # all returns are equal, so look further
            depth = self._within_limits(max(4 * scouted, deepest), now)
        if self._is_unbeatable(best, scouted, beam.most_reward):
            return best
        expected = min(depth, 2 * len(best.actions)) if best.has_died_out else depth
        width = min((end - account.calls) // (choices * expected), _MAX_WIDTH)
        if width < 1:
            return best
        hold = max(best.hold // 4, 1) if best.stands_out else best.hold
        line = beam.run(Varied(stepper, width), hold, depth, beat=best, end=end)
        return line if line.value > best.value or (len(line.actions) and not best.stands_out) else best

    def _is_unbeatable(self, line: Line, depth: int, most_reward: float) -> bool:
        """Whether it earns at every step the most that any has, where others fell short."""
        most = most_reward * np.sum(self._discount ** np.arange(depth))
        return (
            line.stands_out and not self._stepper.has_leaf and abs(line.value - most) <= 1e-9 * abs(most) and most > 0
        )

    def _adopt(self, actions: np.ndarray, is_complete: bool, root: Rows, now: Situation) -> CourseNode:
        """Simulate a line again, for its states, and to see whether it was luck."""
        repeats = 1 if self._is_noisy is False else 3
        course = make_course(self._stepper, root, now, actions, repeats, self._discount)
        runs = course.runs
        if len(runs.steps) > 1:
            last = [load(runs.states, run * len(actions) + steps - 1, None) for run, steps in enumerate(runs.steps)]
            self._is_noisy = bool(np.ptp(self.simulation.features(last), axis=0).any() or np.ptp(course.tails[:, 0]))
        elif self._jumps:
            self._is_noisy = None
        # A plan that merely stops, or that fails as late as it can, may be doomed well before its end.
        self._usable = len(course.actions) if is_complete else max(len(course.actions) // 2, 1)
        return self._start(course, now)
