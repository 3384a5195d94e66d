"""The planner `beam`, for a world with finitely many actions of which nothing is known."""

import dataclasses
from collections.abc import Callable

import numpy as np

from olta_gym.model import Action, Guide, Rows, World
from olta_gym.planners.account import Account
from olta_gym.planners.beam.guided import GUIDED_BUDGET, GuidedBeam
from olta_gym.planners.beam.march import MarchPlanner
from olta_gym.planners.beam.path import Path
from olta_gym.planners.beam.search import Search
from olta_gym.planners.contract import NO_REWARD_IN_REACH, Anytime, Doubt, Planner, Situation, Sketch, Traits
from olta_gym.planners.course import CourseNode, describe
from olta_gym.planners.following import CUT_SHORT, RUNS_SHORT, CoursePlanner
from olta_gym.planners.settings import Settings
from olta_gym.planners.simulation import Simulation
from olta_gym.planners.stepping.runs import Runs, join

BUDGET = 40_000
COMPILED_BUDGET = 1_000_000
_WATCHED_ACTIONS = 3


def _guide(settings: Settings, world: World) -> Callable[[], Guide] | None:
    return world.leaf_values()[settings.leaf_value].guide if isinstance(settings.leaf_value, str) else None


class BeamPlanner(CoursePlanner, Anytime):
    """It plays the best sequence of actions that its search has found, while the real states are the predicted ones."""

    traits = Traits(
        {"budget": None, "horizon": None, "discount": 0.999, "leaf_value": None, "rollout_policy": None},
        plans_sequences=True,
    )

    @classmethod
    def adjust(cls, settings: Settings, world: World) -> Settings:
        if settings.budget is not None:
            return settings
        is_compiled = world.compilable and not (callable(settings.leaf_value) or settings.rollout_policy)
        usual = COMPILED_BUDGET if is_compiled else BUDGET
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
        self.model_watch.clear()
        self._usable = 0  # steps of the plan
        self._sketch: Sketch | None = None
        #: The last real step that went otherwise than predicted, as the state before it and the action.
        self.surprise: tuple[Rows, int] | None = None

    def start(self, now: Situation) -> None:
        self._search = Search(self.stepper, self.settings, now)
        limit = self.stepper.calls_for_a_decision
        if self.simulation.world.may_change_unseen and limit < self._budget:  # the search may last for many steps
            actions = np.flatnonzero(self.stepper.flags(now.allowed))[:_WATCHED_ACTIONS]
            self.model_watch.record(join([self.stepper.rows(now.state)] * len(actions)), actions)

    def resume(self, plan: CourseNode, now: Situation) -> None:
        """Go on from what is left of the plan. If the real state has drifted, that is first simulated again."""
        rest = self._path.part(plan.step)
        is_masked = rest.steps and not now.allowed >> int(rest.actions[0]) & 1
        if self.model_watch.has_changed():
            self.start(now)
        elif is_masked or not self._is_on_course():
            self.start(now)
            if rest.steps and self._was_finished:  # under a limit, stale actions would be played before any new ones
                self._search.try_first(rest)
        elif self._search.is_finished:
            self._search = Search(self.stepper, self.settings, now, known=rest if rest.steps else None)
        else:
            self._search.follow(self._path, plan.step, now)

    def advance(self, now: Situation) -> bool:
        return self._search.advance() and not self._search.is_finished

    @property
    def is_finished(self) -> bool:
        """Whether the search has ended by itself, and not by a limit."""
        return self._search.is_finished

    def best(self, now: Situation) -> CourseNode:
        search = self._search
        self._was_finished = search.is_finished
        self._root = self.stepper.rows(now.state)
        self._path = path = search.best()
        self._usable = self._usable_steps(path, now)
        sees_no_end = path.steps > 1 and not (path.end or path.steps == now.steps_left)  # one step shows nothing
        if search.is_finished and search.has_found_nothing and sees_no_end:
            self.warn_once(NO_REWARD_IN_REACH)
        if self.simulation.is_watched:
            self._sketch = search.sketch()
        runs = path.as_runs() if path.steps else Runs.empty(0, 0, self._root[:0])
        course = describe(self.stepper, self._root, path.actions.tolist(), runs, self._discount, now.steps_left)
        node = self._start(course, now, is_final=search.is_finished)
        if path.steps:
            node.tried = search.weighed_actions()
        return node

    def _usable_steps(self, path: Path, now: Situation) -> int:
        """A plan that merely stops, or that fails as late as it can, may lead into a dead end well before its end."""
        is_whole = (path.end or path.steps == now.steps_left) and not self._search.is_dead_end(path)
        return path.steps if is_whole else max(path.steps // 2, 1)

    def carry(self, plan: CourseNode, played: Action, now: Situation) -> CourseNode | None:
        if played != plan.action:
            return None
        node = self._follow(plan, now)
        if plan.step < self._path.steps and not (node and self._is_on_course()):
            self.surprise = self._path.states[plan.step - 1 : plan.step] if plan.step else self._root, played
        return node

    def _shortage(self, plan: CourseNode, now: Situation) -> Doubt | None:
        if not self._search.is_finished:
            return CUT_SHORT
        return RUNS_SHORT if plan.step >= self._usable else None

    def sketch(self) -> Sketch | None:
        return self._sketch
