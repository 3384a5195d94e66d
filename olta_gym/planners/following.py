"""What the planners share whose plan is a course."""

import numpy as np

from olta_gym.actions import ActionBox
from olta_gym.model import Action
from olta_gym.planners.account import Account
from olta_gym.planners.contract import Doubt, Planner, Remedy, Situation, Sketch, care_of, obstacle
from olta_gym.planners.course import Course, CourseNode
from olta_gym.planners.pace import Pace
from olta_gym.planners.settings import Settings, in_force
from olta_gym.planners.simulation import Simulation
from olta_gym.planners.stepping.runs import NO_STATES
from olta_gym.planners.stepping.stepper import Stepper

_DRIFT = 0.1  # of a step's usual change
_NOISE = 2.0  # times the most that a course's own runs differ in a reward
_ROUNDING = 1e-5
_FRESH = 7  # steps, for which a course that has just been simulated needs no spot check


class CoursePlanner(Planner):
    """It trusts a course while the real states are the predicted ones, and until the course runs short."""

    def __init__(self, settings: Settings, simulation: Simulation, account: Account) -> None:
        super().__init__(settings, simulation, account)
        self.stepper = Stepper(settings, simulation, account)
        self._budget, self._discount = in_force(settings.budget), in_force(settings.discount)
        self._care = care_of(settings.thrift)
        self._pace = Pace(account, settings.time_limit)
        self._drift, self._seen = 0.0, np.zeros(0)  # of the real state
        self._sketch: Sketch | None = None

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

    def sketch(self) -> Sketch | None:
        return self._sketch

    def _shortage(self, plan: CourseNode, now: Situation) -> Doubt | None:
        """What to do about it, if too little of the plan is left."""
        raise NotImplementedError

    def _is_as_advised(self, plan: CourseNode, played: Action) -> bool:
        actions = self.simulation.world.actions
        if played == plan.action or plan.action is None:
            return plan.action is not None
        return isinstance(actions, ActionBox) and actions.are_alike(plan.action, played)

    def _follow(self, plan: CourseNode, now: Situation) -> CourseNode | None:
        """The course one step on, if it goes so far."""
        if plan.step >= len(plan.course.path):
            return None
        self._seen = self.simulation.features([now.state])[0]
        self._drift = plan.course.drift(plan.step + 1, self._seen)
        world = self.simulation.world
        node = CourseNode(plan.course, plan.step + 1, world.actions.everything)
        is_surprised = world.hides_state and self._drift == 0 and not world.is_as_predicted(now.state, node.states[0])
        return None if is_surprised else node

    def still_holds(self, plan: CourseNode, now: Situation) -> bool:
        """The next reward, the greatest and the last should be as they were, from the states predicted before them."""
        course, runs = plan.course, plan.course.runs
        if not _FRESH < plan.step < len(course.actions) or (len(runs.steps) < 2 and self._may_be_noisy()):
            return True
        rewards = runs.rewards[0, : len(course.actions)]
        steps = np.unique([plan.step, plan.step + rewards[plan.step :].argmax(), len(rewards) - 1])
        again = self.stepper.run(runs.states, steps - 1, np.array(course.actions)[steps, None], keep=NO_STATES)
        then = rewards[steps[: len(again.steps)]]
        slack = _NOISE * np.ptp(runs.rewards[:, : runs.steps.min()], axis=0).max() + _ROUNDING * abs(rewards).max()
        return bool((abs(again.rewards[:, 0] - then) <= slack).all())

    def _may_be_noisy(self) -> bool:
        return False

    def _start(self, course: Course, now: Situation) -> CourseNode:
        self._drift = 0.0
        return CourseNode(course, 0, now.allowed)


CUT_SHORT = Doubt(Remedy.IMPROVE, "a limit cut the last search short")
RUNS_SHORT = Doubt(Remedy.IMPROVE, "little of the plan is left")
RUNNING_OUT = Doubt(Remedy.REPLAN, "the old plan is running out")
