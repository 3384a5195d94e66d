"""The cem planner."""

import dataclasses
import math

import numpy as np

from olta_gym.actions import ActionBox
from olta_gym.model import Action, World
from olta_gym.planners.account import Account
from olta_gym.planners.cem.controls import Control, Judge
from olta_gym.planners.cem.march import March
from olta_gym.planners.cem.noise import Noise
from olta_gym.planners.cem.search import MOST_AXES, SCOUTING_HORIZON, Search
from olta_gym.planners.contract import Doubt, Remedy, Situation, Sketch, Traits
from olta_gym.planners.course import Course, CourseNode, describe, with_leeway
from olta_gym.planners.following import CoursePlanner
from olta_gym.planners.settings import Settings
from olta_gym.planners.simulation import Simulation

CALLS_FOR_AN_AXIS = 2300
MAX_FINITE_ACTIONS = 63
_MAX_NUMBERS = 2**16  # horizon × axes
_PLAYED_SHARE = 1 / 6  # of a plan, before its far end is extended
_SLACK = 0.05  # of what a search has at stake
_WORTH_A_SEARCH = 1e-3  # the same
_FIRST_EFFORT = 8  # times the budget, for a search that has no plan to start from
_ROOM_TO_GAIN = 0.1  # of the best reward seen, by which a plan's mean must fall short for a march to be tried
_SURPRISES = 3  # after which the model is too far off for marching
_EXACT = 1e-3  # of a step's usual change
_LONGEST_REST = 16  # extensions with no search


class CEMPlanner(CoursePlanner):
    """A plan is a sequence of actions, with a linear feedback on the features where that does better.

    This class decides when to search. Under `auto`, a world that needs feedback, has no noise, and shows rewards that
    the feedback does not get, is marched through instead.
    """

    traits = Traits(
        {"budget": None, "horizon": None, "discount": 0.999, "leaf_value": None, "rollout_policy": None}, takes_box=True
    )

    @classmethod
    def adjust(cls, settings: Settings, world: World) -> Settings:
        actions = world.actions
        axes = len(actions.low) if isinstance(actions, ActionBox) else actions.count
        if actions.count > MAX_FINITE_ACTIONS:
            raise ValueError(f"cem takes a Box, or at most {MAX_FINITE_ACTIONS} actions, got {actions.count}")
        if axes * (settings.horizon or SCOUTING_HORIZON) > _MAX_NUMBERS:
            raise ValueError(f"cem's horizon × action size must be at most {_MAX_NUMBERS:,}; give a shorter horizon")
        freedom = min(axes, MOST_AXES) if isinstance(actions, ActionBox) else max(math.ceil(math.log2(axes)), 1)
        usual = CALLS_FOR_AN_AXIS * freedom * (4 if world.batched else 1)
        return dataclasses.replace(settings, budget=settings.budget or usual)

    def __init__(self, settings: Settings, simulation: Simulation, account: Account) -> None:
        super().__init__(settings, simulation, account)
        self.forget()

    def forget(self) -> None:
        self._judge = Judge(self.stepper, self._discount)
        rng = np.random.default_rng(self.simulation.rng.bits())
        self._searcher = Search(self.settings, self._judge, rng, self._pace)
        self._sequences = self._searcher.sequences
        self._pace.seconds_for_a_call = 0.0
        self.start_episode()

    def start_episode(self) -> None:
        self._searcher.start_episode()
        self._control: Control | None = None  # of the plan in force, from its first step
        self._step = 0  # of that plan, at the last decision
        self._since_search = self._rest = self._rested = 0
        self._march: March | None = None
        self._surprises = 0
        self._rate = 0.0  # the mean reward of the plan that the last search made

    def plan(self, now: Situation) -> CourseNode:
        """Like iCEM, it starts from what is left of the last plan, whatever the criterion made of that."""
        left = self._control.after(self._step + 1) if self._control else None
        return self._search(left, now, 1.0 if left or "budget" in self.settings.given else _FIRST_EFFORT)

    def carry(self, plan: CourseNode, played: Action, now: Situation) -> CourseNode | None:
        actions = self.simulation.world.actions
        as_advised = played == plan.action or (
            isinstance(actions, ActionBox) and actions.are_alike(plan.action, played)
        )
        node = self._follow(plan, now) if as_advised else None
        if node and node.action is not None and self._control and self._control.gain:
            node.action = self._judge.action(self._control, node.step, now.state, now.allowed)
        return node

    def played(self, plan: CourseNode) -> None:
        self._step = plan.step
        self._since_search += 1
        self._searcher.note_a_step()

    def _shortage(self, plan: CourseNode, now: Situation) -> Doubt | None:
        is_short = plan.action is None or self._runs_short(plan)
        return Doubt(Remedy.IMPROVE, "it needs extending") if is_short else None

    def _may_be_noisy(self) -> bool:
        return self._searcher.noise is not Noise.NONE

    def _runs_short(self, plan: CourseNode) -> bool:
        if self._march:
            return plan.step >= self._march.due
        return self._since_search >= max(_PLAYED_SHARE / self._care * self._searcher.horizon, 1)

    def improve(self, plan: CourseNode, now: Situation) -> CourseNode:
        """Simulate what is left, and search only if that has lost its worth, or if searching has lately paid."""
        assert self._control is not None
        self._judge.begin(now)
        self._sequences.samples = []
        left = self._control.after(plan.step)
        if self._march:
            return self._march_on(self._march, plan, now) or self._search(None, now, _FIRST_EFFORT)
        steps, stake = self._searcher.steps, self._sequences.stake
        samples = self._searcher.samples if left.gain else 1
        if plan.action is not None and not self._runs_short(plan):
            tails = plan.course.tails[:, plan.step]
            promised = tails.mean() - 2 * tails.std()
            again = self._course(left.fitted(min(len(left.offsets), steps)), now, samples)
            if len(again.tails) and again.tails[0, 0] >= promised - _SLACK / self._care * stake:
                return self._adopt(left, again, now)
            return self._search(left, now, 0.25)
        if self._rested < self._rest:
            extended = self._searcher.extended(left, steps)
            again = self._course(extended, now, samples)
            lasts = len(again.tails) and again.runs.steps[0] == steps
            if lasts and again.runs.rewards[0].mean() >= self._rate - _SLACK * stake / steps / 5:
                self._rested, self._since_search = self._rested + 1, 0
                return self._adopt(extended, again, now)
        return self._search(left, now, 1.0)

    def sketch(self) -> Sketch | None:
        if self._march:
            return self._march.sketch()
        return self._judge.sketch(self._sequences.samples, self._control) if self._control else None

    def _search(self, left: Control | None, now: Situation, effort: float) -> CourseNode:
        self._judge.begin(now)
        self._march = None
        with self._pace.timing():
            last_run = 2 * self._searcher.steps * self._pace.seconds_for_a_call
            self.stepper.reserve = min(last_run or math.inf, (self.settings.time_limit or 0) / 3)
            control, has_failed, needs_balance = self._searcher.run(left, effort)
            self.stepper.reserve = 0.0
            course = self._course(control, now, self._searcher.samples)
        if needs_balance and (march := self._better_march(course, now)):
            return march
        paid = self._sequences.gained > _WORTH_A_SEARCH * self._sequences.stake or has_failed
        may_rest = not (paid or self.stepper.world.batched)
        self._rest = min(2 * self._rest + 1, _LONGEST_REST) if may_rest else 0
        self._rested = self._since_search = 0
        self._rate = course.runs.rewards[0].mean() if len(course.tails) else 0.0
        return self._adopt(control, course, now)

    def _better_march(self, rival: Course, now: Situation) -> CourseNode | None:
        judge, settings = self._judge, self.settings
        is_free = settings.thrift is not None and not settings.given & {"budget", "horizon", "time_limit", "leaf_value"}
        if not (is_free and judge.is_box and self._searcher.noise is Noise.NONE and len(rival.tails)):
            return None
        rate, fails = rival.runs.rewards[0].mean(), judge.failures(rival.runs).any()
        has_room = fails or rate < judge.most_reward - _ROOM_TO_GAIN * abs(judge.most_reward)
        if not has_room or (rival.terminates and not fails) or self._surprises >= _SURPRISES:
            return None
        march = March(self.stepper, now, self._discount, self._sequences.lifetime, self._care)
        course = march.advance(now)
        if course and (fails or course.runs.rewards[0].mean() > rate):
            return self._adopt_march(march, course, now)
        self._surprises = _SURPRISES
        return None

    def _march_on(self, march: March, plan: CourseNode, now: Situation) -> CourseNode | None:
        """A beam that the real states have left is begun again."""
        if plan.action is None or plan.step != march.due or self._drift > _EXACT:
            self._surprises += 1
            march = March(self.stepper, now, self._discount, march.lifetime, self._care)
        course = march.advance(now) if self._surprises < _SURPRISES else None
        return self._adopt_march(march, course, now) if course else None

    def _adopt_march(self, march: March, course: Course, now: Situation) -> CourseNode:
        self._march = march
        return self._adopt(Control(self._judge.as_offsets(np.array(course.actions))), course, now)

    def _course(self, control: Control, now: Situation, repeats: int) -> Course:
        control = control.fitted(max(min(len(control.offsets), self.account.calls_left), 1))
        runs, actions = self._judge.trace(control, repeats)
        if not len(runs.steps):
            actions = [self._judge.action(control, 0, now.state, now.allowed)]
        course = describe(self.stepper, self._judge.root, actions, runs, self._discount, now.steps_left)
        return with_leeway(self.stepper, course) if control.gain else course

    def _adopt(self, control: Control, course: Course, now: Situation) -> CourseNode:
        self._control = control
        return self._start(course, now)
