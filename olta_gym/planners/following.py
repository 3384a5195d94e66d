"""What the planners share whose plan is a course."""

from olta_gym.planners.account import Account
from olta_gym.planners.contract import Doubt, Planner, Remedy, Situation, Sketch, care_of, obstacle
from olta_gym.planners.course import Course, CourseNode
from olta_gym.planners.pace import Pace
from olta_gym.planners.settings import Settings, in_force
from olta_gym.planners.simulation import Simulation
from olta_gym.planners.stepping.stepper import Stepper

_DRIFT = 0.1  # of a step's usual change


class CoursePlanner(Planner):
    """It trusts a course while the real states are the predicted ones, and until the course runs short."""

    def __init__(self, settings: Settings, simulation: Simulation, account: Account) -> None:
        super().__init__(settings, simulation, account)
        self._stepper = Stepper(settings, simulation, account)
        self._budget, self._discount = in_force(settings.budget), in_force(settings.discount)
        self._care = care_of(settings.thrift)
        self._pace = Pace(account, settings.time_limit)
        self._drift = 0.0
        self._sketch: Sketch | None = None

    def doubt(self, plan: CourseNode, now: Situation) -> Doubt:
        if shortage := self._shortage(plan, now):
            return shortage
        if objection := obstacle(plan, now):
            return Doubt(Remedy.REPLAN, objection)
        limit = _DRIFT / self._care**2
        remedy = Remedy.NONE if self._drift <= limit else Remedy.IMPROVE
        return Doubt(remedy, "the real state's distance from the predicted one", self._drift, limit)

    def sketch(self) -> Sketch | None:
        return self._sketch

    def _shortage(self, plan: CourseNode, now: Situation) -> Doubt | None:
        """What to do about it, if too little of the plan is left."""
        raise NotImplementedError

    def _follow(self, plan: CourseNode, now: Situation) -> CourseNode | None:
        """The course one step on, if it goes so far."""
        if plan.step >= len(plan.course.path):
            return None
        self._drift = plan.course.drift(plan.step + 1, self.simulation.features([now.state])[0])
        return CourseNode(plan.course, plan.step + 1, self.simulation.world.actions.everything)

    def _start(self, course: Course, now: Situation) -> CourseNode:
        self._drift = 0.0
        return CourseNode(course, 0, now.allowed)


RUNNING_OUT = Doubt(Remedy.REPLAN, "the old plan is running out")
