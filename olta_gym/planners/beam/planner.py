"""The beam planner, for a world of which nothing is known."""

import dataclasses
from collections.abc import Callable

import numpy as np

from olta_gym.compiled.jit import load
from olta_gym.model import Action, Guide, World
from olta_gym.planners.account import Account
from olta_gym.planners.beam.guided import GUIDED_BUDGET, GuidedBeam
from olta_gym.planners.beam.lines import sketch_lines
from olta_gym.planners.beam.march import MarchPlanner
from olta_gym.planners.beam.passes import Beam
from olta_gym.planners.beam.selection import Nearest
from olta_gym.planners.beam.tree import Tip
from olta_gym.planners.beam.widening import Widening
from olta_gym.planners.contract import Anytime, Doubt, Planner, Situation, Traits
from olta_gym.planners.course import Course, CourseNode, describe, make_course
from olta_gym.planners.following import CUT_SHORT, RUNS_SHORT, CoursePlanner
from olta_gym.planners.settings import Settings
from olta_gym.planners.simulation import Simulation
from olta_gym.planners.stepping.runs import Runs, join

BUDGET = 40_000
COMPILED_BUDGET = 1_000_000
_REPAIR_WIDTH = 4
_SLACK = 0.03  # of the return, or of the sizes of the rewards
_JUMPS = 3  # of the real state away from the plan, after which noise is to blame
_REPEATS = 3  # of a plan, under noise


def _guide(settings: Settings, world: World) -> Callable[[], Guide] | None:
    return world.leaf_values()[settings.leaf_value].guide if isinstance(settings.leaf_value, str) else None


class BeamPlanner(CoursePlanner, Anytime):
    """Keeps, at each depth, the states that are promising or unlike the others.

    Its tree lasts for as long as the real states are the predicted ones, so no step is simulated twice.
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
        if not simulation.world.actions.count:
            return MarchPlanner(settings, simulation, account)
        guide = _guide(settings, simulation.world)
        return GuidedBeam(settings, simulation, account, guide()) if guide else cls(settings, simulation, account)

    def __init__(self, settings: Settings, simulation: Simulation, account: Account) -> None:
        super().__init__(settings, simulation, account)
        self.forget()

    def forget(self) -> None:
        self.search: Widening | None = None
        self._rows: list[int] = []  # of the tree, along the plan in force
        self._is_noisy = False
        self._jumps = self._usable = 0

    def start(self, now: Situation) -> None:
        self.search = Widening(self.stepper, now, self._discount, self._budget, self.settings.horizon)

    def advance(self, now: Situation) -> bool:
        assert self.search
        self.search.advance(now, self.stepper.calls_for_a_decision)
        return not self.search.is_finished

    def best(self, now: Situation) -> CourseNode:
        assert self.search
        tree, root = self.search.tree, self.stepper.rows(now.state)
        if not tree.depth:
            self.search = None
            return self._start(describe(self.stepper, root, [], Runs.empty(0, 0, root[:0]), 1.0, -1), now)
        tip = self.search.best()
        self._rows = tree.line_to(tip)
        steps = list(tree.along(self._rows))
        actions, rewards = (
            [int(layer.actions[row]) for layer, row in steps],
            [layer.rewards[row] for layer, row in steps],
        )
        states = join([layer.states[row : row + 1] for layer, row in steps])
        runs = Runs(np.array([rewards]), np.array([len(steps)]), steps[-1][0].ends[self._rows[-1:]], states)
        course = describe(self.stepper, root, actions, runs, self._discount, now.steps_left)
        if self._is_noisy and self.account.calls_left >= _REPEATS * len(actions):  # the line may have been luck
            course = self._simulated(np.array(actions), now)
        if self.simulation.is_watched:
            self._draw(tip)
        node = self._adopt(course, tip.is_over and not self.search.is_doomed(tip), now)
        node.tried = sum(1 << action for action in tree.layers[1].actions.tolist())
        return node

    def _draw(self, tip: Tip) -> None:
        assert self.search
        layers = self.search.tree.layers
        layers = layers[: len(layers) - layers[-1].is_over.all()]
        links, seen = [(one.parents, one.actions) for one in layers[1:]], [one.features[:, :2] for one in layers]
        depth = tip.depth - tip.is_over
        self._sketch = sketch_lines(links, seen, (depth, self._rows[depth - 1] if depth else 0), 1)

    def carry(self, plan: CourseNode, played: Action, now: Situation) -> CourseNode | None:
        before = self._drift
        node = self._follow(plan, now) if played == plan.action else None
        self._jumps += self._drift - before > 1.0
        return node

    def _shortage(self, plan: CourseNode, now: Situation) -> Doubt | None:
        if self.search and not self.search.is_finished:
            return CUT_SHORT
        return RUNS_SHORT if plan.step >= self._usable else None

    def resume(self, plan: CourseNode, now: Situation) -> CourseNode | None:
        """Go on below the real state. If that has drifted, try to mend the plan, and failing that start over."""
        self._sketch = None
        if self.search and self._is_on_course():
            self.search.follow(self._rows[: plan.step], now)
            if not np.array_equal(self.search.tree.first_actions(), self.stepper.flags(now.allowed)):
                self.start(now)  # the real mask is another, or the episode was to end here
            return None
        if self._jumps and not self._is_noisy and plan.action is not None:  # is noise the cause?
            steps = min(_JUMPS, self.account.calls_left // (4 * _REPEATS))
            self._simulated(np.array(plan.course.actions[plan.step :][:steps]), now)
        if not self._shortage(plan, now) and (mended := self._mended(plan, now)):
            self.search = None
            return mended
        self.start(now)
        assert self.search
        self.search.lead = plan.course.actions[plan.step :]
        return None

    def _mended(self, plan: CourseNode, now: Situation) -> CourseNode | None:
        """Simulate the rest again. If it has lost its worth, steer back to its states."""
        course, step = plan.course, plan.step
        is_complete, usable = self._usable == len(course.actions), self._usable - step
        promised = course.tails[:, step].mean()
        enough = promised - _SLACK / self._care * max(abs(promised), np.abs(course.runs.rewards[0, step:]).sum())
        actions = np.array(course.actions[step:])
        if self.account.calls_left < (2 * _REPEATS + _REPAIR_WIDTH * self.simulation.world.actions.count) * len(
            actions
        ):
            return None
        again = self._simulated(actions, now)
        if not len(again.tails) or again.tails[:, 0].mean() < enough:
            limits = len(actions) + len(actions) // 8 * course.terminates, now.steps_left, self.settings.horizon or -1
            back = Nearest(self.stepper, _REPAIR_WIDTH, course.path[step:], course.stride)
            beam = Beam(self.stepper, now, self._discount, self._is_noisy)
            again = self._simulated(beam.run(back, 1, min(steps for steps in limits if steps > 0)).actions, now)
        if not len(again.tails) or again.tails[:, 0].mean() < enough:
            return None
        node = self._adopt(again, is_complete, now)
        self._usable = self._usable if is_complete else min(self._usable, usable)
        return node

    def _simulated(self, actions: np.ndarray, now: Situation) -> Course:
        """Several times where there may be noise, which shows whether there is."""
        repeats = _REPEATS if self._is_noisy or self._jumps else 1
        course = make_course(self.stepper, self.stepper.rows(now.state), now, actions, repeats, self._discount)
        runs = course.runs
        if len(runs.steps) > 1:
            length = runs.rewards.shape[1]
            last = [load(runs.states, run * length + steps - 1, None) for run, steps in enumerate(runs.steps)]
            self._is_noisy |= bool(np.ptp(self.simulation.features(last), axis=0).any() or np.ptp(course.tails[:, 0]))
        return course

    def misfit(self) -> str | None:
        """Real steps that jump away from the plan show noise that the first samples missed."""
        return "rollout" if self._jumps >= _JUMPS and self._is_noisy else None

    def _adopt(self, course: Course, is_complete: bool, now: Situation) -> CourseNode:
        # A plan that merely stops, or that fails as late as it can, may be doomed well before its end.
        self._usable = len(course.actions) if is_complete else max(len(course.actions) // 2, 1)
        return self._start(course, now)
