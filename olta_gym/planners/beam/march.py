"""A beam over random actions from a `Box`, for a world with no noise.

It goes on from the states that have survived and that are unlike the others. So it finds a gait where whole sequences
and a feedback only stand still, and a far goal to which no reward points.
"""

import copy
import math

import numpy as np

from olta_gym.actions import ActionBox
from olta_gym.model import TERMINATED, Action, Rows
from olta_gym.planners.account import Account
from olta_gym.planners.beam.beam import Beam
from olta_gym.planners.beam.selection import BestAround
from olta_gym.planners.contract import Doubt, Situation, Sketch
from olta_gym.planners.course import Course, CourseNode, make_course
from olta_gym.planners.following import RUNS_SHORT, CoursePlanner
from olta_gym.planners.settings import Settings
from olta_gym.planners.simulation import Simulation
from olta_gym.planners.stepping.runs import NO_STATES
from olta_gym.planners.stepping.stepper import Stepper

_WIDTH = 200
_BRANCHES = 6
#: For a decision, with which it can keep a tenth of that width.
LEAST_CALLS = 50_000
_SPREAD = 0.75  # in half-widths of the box
_REPEAT_SHARE = 0.4  # of the steps after which random play fails
_RANDOM_PLAY = 25  # rollouts, and steps in each, that show when it does
_MARGIN = 200  # steps at a path's end, which may lead into a dead end; as many before them are played
_LEANING = 0.2  # toward reward, except where the beam has died out before
_RETREAT = 32  # steps, the first time that it does
_PATIENCE = 3  # times the calls of an advance that goes well
_SURPRISES = 3  # real states off the plan, after which the model is too far off for a plan with no feedback
_EXACT = 1e-3  # of a step's usual change


class RandomActions:
    """The sampler for a `Box`. It gives `count` normal draws, and shares them out among the states."""

    def __init__(self, box: ActionBox, rng: np.random.Generator) -> None:
        self._box = box
        self._rng = rng
        self.count = 0

    def draw(self, *shape: int) -> np.ndarray:
        """Return an array of actions."""
        points = np.clip(_SPREAD * self._rng.standard_normal((*shape, len(self._box.low))), -1, 1)
        shares = (1 + points) / 2
        return self._box.low * (1 - shares) + self._box.high * shares

    def __call__(self, states: Rows) -> tuple[np.ndarray, np.ndarray]:
        parents = np.sort(np.arange(self.count) % len(states))  # siblings together, so that a state goes to one worker
        return parents, self.draw(self.count)


class March:
    """One beam lasts for as long as the real states follow it. Where all its paths fail, it retreats."""

    def __init__(self, stepper: Stepper, now: Situation, discount: float, care: float) -> None:
        assert isinstance(stepper.world.actions, ActionBox)
        self._stepper = stepper
        self._discount = discount
        self._widest = round(_WIDTH * care)
        self._sampler = RandomActions(stepper.world.actions, np.random.default_rng(stepper.simulation.rng.bits()))
        self._selector = BestAround(stepper)
        root = stepper.rows(now.state)
        with stepper.account.at_most(stepper.account.calls_left // 10):
            actions = self._sampler.draw(_RANDOM_PLAY, _RANDOM_PLAY)
            lives = stepper.run(root, np.zeros(_RANDOM_PLAY, int), actions, keep=NO_STATES).steps
        repeat = max(round(_REPEAT_SHARE * lives.mean()), 1) if len(lives) else 1
        steps_left = now.steps_left if now.steps_left > 0 else None
        self.beam = Beam(stepper, root, steps_left, discount, self._sampler, self._selector, repeat)
        #: The steps of the last course that are to be played before `advance` is called again.
        self.due = 0

    def advance(self, now: Situation, played: Course | None) -> Course | None:
        """Search on from where the last course has led. Return None if it cannot see far enough ahead."""
        stepper = self._stepper
        if played:
            for action, reward in zip(played.actions[: self.due], played.runs.rewards[0], strict=False):
                self.beam.follow(np.array(action), reward)
        depth = math.ceil(2 * _MARGIN / self.beam.repeat) * self.beam.repeat
        depth = min(depth, now.steps_left) if now.steps_left > 0 else depth
        calls_for_a_state = max(depth - self.beam.depth, self.beam.repeat) * _BRANCHES
        calls_left = stepper.account.calls_left - depth
        width = min(self._widest, calls_left // calls_for_a_state)
        if width < 1:
            return None
        with stepper.account.at_most(min(_PATIENCE * width * calls_for_a_state, calls_left)):
            self._grow(depth, width)
        is_over = self.beam.ending is not None
        path = self.beam.best()
        if path is None or (not is_over and path.steps < _MARGIN // 2):
            return None
        # Where it got stuck, a part of the margin is played, and then it tries again.
        self.due = path.steps if is_over else max(path.steps - _MARGIN, path.steps // 4)
        self.due -= 0 if is_over else self.due % self.beam.repeat
        course = make_course(stepper, stepper.rows(now.state), now, path.actions, 1, self._discount)
        if not len(course.path) or course.terminates:  # it cannot be repeated
            return None
        return course._replace(actions=list(map(tuple, course.actions)))

    def _grow(self, depth: int, width: int) -> None:
        """Extend the beam to a depth, or to where the episode's time is up. A path that terminates has failed."""
        beam = self.beam
        self._sampler.count = _BRANCHES * width
        deepest = copy.copy(beam)
        last_failure = 0  # the depth of the deepest
        retreat = 0  # steps
        while beam.depth < depth and not beam.ending and retreat <= 4 * last_failure + _RETREAT:
            self._selector.leaning = _LEANING if beam.depth > last_failure else 0.0
            if not beam.extend(width, depth):
                break
            if beam.ending and beam.ending.end == TERMINATED:
                beam.ending = None
            if beam.has_died_out and not beam.ending:
                retreat = _RETREAT if beam.depth > last_failure + retreat else 2 * retreat
                last_failure = max(last_failure, beam.depth)
                beam.retreat(1 + math.ceil(retreat / beam.repeat))
            elif beam.depth > deepest.depth or beam.ending:
                deepest = copy.copy(beam)
        self.beam = deepest


class MarchPlanner(CoursePlanner):
    """It plays the march's path for free, and hands back where the march is stuck or the real states leave it."""

    def __init__(self, settings: Settings, simulation: Simulation, account: Account) -> None:
        super().__init__(settings, simulation, account)
        self.start_episode()

    def start_episode(self) -> None:
        self._march: March | None = None
        self._surprises = 0

    def plan(self, now: Situation) -> CourseNode:
        self._march = March(self.stepper, now, self._discount, self._care)
        return self._play(self._march.advance(now, None), now)

    def carry(self, plan: CourseNode, played: Action, now: Situation) -> CourseNode | None:
        node = self._follow(plan, now) if self._is_as_advised(plan, played) else None
        if node is None or self._drift > _EXACT:
            self._surprises += 1
            return None
        return node

    def _shortage(self, plan: CourseNode, now: Situation) -> Doubt | None:
        return RUNS_SHORT if self._march and plan.step >= self._march.due else None

    def improve(self, plan: CourseNode, now: Situation) -> CourseNode:
        if self._march and plan.step == self._march.due:
            return self._play(self._march.advance(now, plan.course), now)
        return self.plan(now)

    def _play(self, course: Course | None, now: Situation) -> CourseNode:
        if course is None:
            self._surprises = _SURPRISES
            course = make_course(self.stepper, self.stepper.rows(now.state), now, np.zeros(0), 1, self._discount)
        return self._start(course, now)

    def misfit(self) -> str | None:
        return "cem" if self._surprises >= _SURPRISES else None

    def sketch(self) -> Sketch | None:
        return self._march.beam.sketch() if self._march else None
