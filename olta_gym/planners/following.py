"""What the planners share whose plan is a course."""

import numpy as np

from olta_gym.actions import ActionBox
from olta_gym.model import Action
from olta_gym.planners.account import Account
from olta_gym.planners.contract import Doubt, Planner, Remedy, Situation, care_of, obstacle
from olta_gym.planners.course import Course, CourseNode
from olta_gym.planners.model_watch import ModelWatch
from olta_gym.planners.settings import Settings, in_force
from olta_gym.planners.simulation import Simulation
from olta_gym.planners.stepping.runs import take
from olta_gym.planners.stepping.stepper import Stepper

_DRIFT = 0.1  # of a step's usual change
_FRESH = 7  # steps, for which a course that has just been simulated needs no spot check

CUT_SHORT = Doubt(Remedy.IMPROVE, "a limit cut the last search short")
RUNS_SHORT = Doubt(Remedy.IMPROVE, "little of the plan is left")
RUNNING_OUT = Doubt(Remedy.REPLAN, "the old plan is running out")


class CoursePlanner(Planner):
    """It trusts a course while the real states are the predicted ones, and until the course runs short."""

    def __init__(self, settings: Settings, simulation: Simulation, account: Account) -> None:
        super().__init__(settings, simulation, account)
        self.stepper = Stepper(settings, simulation, account)
        self.model_watch = ModelWatch(self.stepper)
        self._budget = in_force(settings.budget)
        self._discount = in_force(settings.discount)
        self._care = care_of(settings.thrift)
        self._drift = 0.0  # of the real state
        self._seen = np.zeros(0)  # its features

    def doubt(self, plan: CourseNode, now: Situation) -> Doubt:
        if shortage := self._shortage(plan, now):
            return shortage
        if objection := obstacle(plan, now):
            return Doubt(Remedy.REPLAN, objection)
        measures = self._drift, _DRIFT / self._care**2
        if self._is_on_course():
            return Doubt(Remedy.NONE, "the real state is the one that it predicted", *measures, is_worded=True)
        return Doubt(Remedy.IMPROVE, "the real state has drifted from the predicted one", *measures, is_worded=True)

    def _is_on_course(self) -> bool:
        return self._drift <= _DRIFT / self._care**2

    def _shortage(self, plan: CourseNode, now: Situation) -> Doubt | None:
        """Return what to do about it, if too little of the plan is left."""
        raise NotImplementedError

    def _is_as_advised(self, plan: CourseNode, played: Action) -> bool:
        actions = self.simulation.world.actions
        if played == plan.action or plan.action is None:
            return plan.action is not None
        return isinstance(actions, ActionBox) and actions.are_alike(plan.action, played)

    def _follow(self, plan: CourseNode, now: Situation) -> CourseNode | None:
        """Return the course one step on, if it goes so far."""
        if plan.step >= len(plan.course.path):
            return None
        self._seen = self.simulation.features([now.state])[0]
        self._drift = plan.course.drift(plan.step + 1, self._seen)
        world = self.simulation.world
        node = CourseNode(plan.course, plan.step + 1, world.actions.everything)
        is_surprised = world.hides_state and self._drift == 0 and not world.is_as_predicted(now.state, node.states[0])
        return None if is_surprised else node

    def still_holds(self, plan: CourseNode, now: Situation) -> bool:
        return plan.step <= _FRESH or not self.model_watch.has_changed()

    def _start(self, course: Course, now: Situation, is_final: bool = True) -> CourseNode:
        """Begin to play a course. Its best paid step and its last are watched, since a moved goal shows there."""
        self._drift = 0.0
        count = len(course.path)
        if is_final and self.simulation.world.may_change_unseen and count > _FRESH:
            steps = np.unique([1 + course.runs.rewards[0, 1:count].argmax(), count - 1])
            self.model_watch.record(take(course.runs.states, steps - 1), np.array(course.actions)[steps])
        return CourseNode(course, 0, now.allowed)
