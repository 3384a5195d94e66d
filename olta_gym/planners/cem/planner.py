"""The cem planner."""

import dataclasses
import math

import numpy as np

from olta_gym.actions import ActionBox
from olta_gym.compiled.kernel import clock
from olta_gym.model import Action, World
from olta_gym.planners.account import Account
from olta_gym.planners.cem.controls import Control, Judge
from olta_gym.planners.cem.gains import GainSearch
from olta_gym.planners.cem.march import March
from olta_gym.planners.cem.sequences import SequenceSearch
from olta_gym.planners.contract import Doubt, Remedy, Situation, Sketch, Traits
from olta_gym.planners.course import Course, CourseNode, describe
from olta_gym.planners.following import CoursePlanner
from olta_gym.planners.settings import Settings
from olta_gym.planners.simulation import Simulation
from olta_gym.planners.stepping.runs import ALL_STATES, take

CALLS_FOR_AN_AXIS = 2300
_MOST_AXES = 8
MAX_FINITE_ACTIONS = 63
_MAX_NUMBERS = 2**16  # horizon × axes
_HORIZON, _BALANCING_HORIZON, _SCOUTING_HORIZON = 30, 90, 250
_PLAYED_SHARE = 1 / 6  # of a plan, before its far end is extended
_SLACK = 0.05  # of what a search has at stake
_WORTH_A_SEARCH = 1e-3  # the same
_UNSTABLE = 0.25  # the share of random sequences that fail, above which a world needs feedback
_FIRST_EFFORT = 8  # times the budget, for a search that has no plan to start from
_FEWEST_RUNS = 40  # of a search
_PERSISTENCE = 40  # times the budget, for a gain that does not fail
_ROOM_TO_GAIN = 0.1  # of the best reward seen, by which a plan's mean must fall short for a march to be tried
_SURPRISES = 3  # after which the model is too far off for marching
_EXACT = 1e-3  # of a step's usual change
_LONGEST_REST = 16  # extensions with no search


class CEMPlanner(CoursePlanner):
    """A plan is a sequence of actions, with a linear feedback on the features where that does better.

    The first search of an episode, and any whose plan fails, also tries feedback over a long horizon. It keeps the
    feedback if that outlasts the sequences, reaches a goal, or earns more. Under `auto`, a world that needs
    feedback, has no noise, and shows rewards that the feedback does not get, is marched through instead.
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
        if axes * (settings.horizon or _SCOUTING_HORIZON) > _MAX_NUMBERS:
            raise ValueError(f"cem's horizon × action size must be at most {_MAX_NUMBERS:,}; give a shorter horizon")
        freedom = min(axes, _MOST_AXES) if isinstance(actions, ActionBox) else max(math.ceil(math.log2(axes)), 1)
        usual = CALLS_FOR_AN_AXIS * freedom * (4 if world.batched else 1)
        return dataclasses.replace(settings, budget=settings.budget or usual)

    def __init__(self, settings: Settings, simulation: Simulation, account: Account) -> None:
        super().__init__(settings, simulation, account)
        self.forget()

    def forget(self) -> None:
        self._judge = Judge(self._stepper, self._discount)
        self._rng = np.random.default_rng(self.simulation.rng.bits())
        self._sequences = SequenceSearch(self._judge, self._rng)
        self._is_noisy: bool | None = None
        self._seconds_for_a_call = 0.0
        self.start_episode()

    def start_episode(self) -> None:
        self._control: Control | None = None  # of the plan in force, from its first step
        self._step = 0  # of that plan, at the last decision
        self._horizon = _HORIZON
        self._since_search = self._rest = self._rested = self._gain_wait = self._gain_due = 0
        self._march: March | None = None
        self._surprises = 0
        self._rate = 0.0  # the mean reward of the plan that the last search made

    def plan(self, now: Situation) -> CourseNode:
        """Like iCEM, it starts from what is left of the last plan, whatever the criterion made of that."""
        left = (
            None if self._control is None else self._control._replace(offsets=self._control.offsets[self._step + 1 :])
        )
        return self._search(left, now, 1.0 if left or "budget" in self.settings.given else _FIRST_EFFORT)

    def carry(self, plan: CourseNode, played: Action, now: Situation) -> CourseNode | None:
        actions = self.simulation.world.actions
        as_advised = played == plan.action or (not actions.count and actions.matches(plan.action, np.array(played)))
        node = self._follow(plan, now) if as_advised else None
        if node and node.action is not None and self._control and self._control.gain:
            node.action = self._judge.action(self._control, node.step, now.state, now.allowed)
        return node

    def played(self, plan: CourseNode) -> None:
        self._step = plan.step
        self._since_search += 1
        self._gain_due -= 1

    def _shortage(self, plan: CourseNode, now: Situation) -> Doubt | None:
        is_short = plan.action is None or self._runs_short(plan, now)
        return Doubt(Remedy.IMPROVE, "it needs extending") if is_short else None

    def _runs_short(self, plan: CourseNode, now: Situation) -> bool:
        if self._march:
            return plan.step >= self._march.due
        return self._since_search >= max(_PLAYED_SHARE / self._care * self._steps(now, limited=False), 1)

    def improve(self, plan: CourseNode, now: Situation) -> CourseNode:
        """Simulate what is left, and search only if that has lost its worth, or if searching has lately paid."""
        assert self._control is not None
        self._judge.begin(now)
        self._sequences.samples = []
        left = self._control._replace(offsets=self._control.offsets[plan.step :])
        if self._march:
            return self._march_on(self._march, plan, now) or self._search(None, now, _FIRST_EFFORT)
        if plan.action is not None and not self._runs_short(plan, now):
            tails = plan.course.tails[:, plan.step]
            promised = tails.mean() - 2 * tails.std()
            again = self._course(left.fitted(min(len(left.offsets), self._steps(now))), now, 1)
            if len(again.tails) and again.tails[0, 0] >= promised - _SLACK / self._care * self._sequences.stake:
                return self._adopt(left, again, now)
            return self._search(left, now, 0.25)
        if self._rested < self._rest:
            extended = self._extended(left, self._steps(now))
            again = self._course(extended, now, 1)
            length = len(extended.offsets)
            if (
                len(again.tails)
                and again.runs.steps[0] == length
                and again.runs.rewards[0].mean() >= self._rate - _SLACK * self._sequences.stake / length / 5
            ):
                self._rested, self._since_search = self._rested + 1, 0
                return self._adopt(extended, again, now)
        return self._search(left, now, 1.0)

    def sketch(self) -> Sketch | None:
        if self._march:
            return self._march.sketch()
        return self._judge.sketch(self._sequences.samples, self._control) if self._control else None

    def _steps(self, now: Situation, limited: bool = True) -> int:
        steps = self.settings.horizon or self._horizon
        if not self.settings.horizon and steps == _HORIZON:  # a small budget must still buy a few generations
            calls: float = min(self._budget, self.settings.max_calls or math.inf)
            if self.settings.time_limit and self._seconds_for_a_call:
                calls = min(calls, self.settings.time_limit / self._seconds_for_a_call)
            steps = min(steps, max(int(calls) // _FEWEST_RUNS, 2))
        steps = min(steps, max((self.settings.max_calls or 3 * steps) // 3, 1))
        return min(steps, now.steps_left) if limited and now.steps_left > 0 else steps

    def _extended(self, control: Control, steps: int) -> Control:
        if self.settings.rollout_policy is not None and control.gain is None and len(control.offsets) < steps:
            return self._judge.hand_over(control, steps) or control.fitted(steps)
        return control.fitted(steps)

    def _affordable(self, calls: float, steps: int) -> int:
        """Room is kept for simulating the result once more."""
        return int(max(min(calls, self.account.calls_left - steps, self._calls_in_time() - 2 * steps), 0))

    def _search(self, left: Control | None, now: Situation, effort: float) -> CourseNode:
        judge, sequences, started, calls = self._judge, self._sequences, clock(), self.account.calls
        judge.begin(now)
        steps = self._steps(now)
        self._stepper.reserve = min(
            2 * steps * self._seconds_for_a_call or math.inf, (self.settings.time_limit or 0) / 3
        )
        control = self._extended(left or Control(np.zeros((0, judge.axes))), steps)
        if self._is_noisy is None and self.account.calls_left >= 8 * steps:
            self._listen_for_noise(control)
        rivals = self._rivals(steps, has_plan=left is not None) if control.gain is None else []
        control = sequences.improve(
            control, rivals, self._affordable(effort * self._budget, steps), self._budget, bool(self._is_noisy)
        )
        fails = self._fails(control)
        is_unstable, self._march = fails or sequences.failing > _UNSTABLE, None
        tries_feedback = (left is None or fails) and self._gain_due <= 0
        if tries_feedback:
            control = self._try_feedback(control, is_unstable, now)
        self._stepper.reserve = 0.0
        course = self._course(control, now, 3 if self._is_noisy else 1)
        if tries_feedback and is_unstable and (march := self._better_march(course, now)):
            return march
        paid = sequences.gained > _WORTH_A_SEARCH * sequences.stake or fails
        self._rest = 0 if paid or self._stepper.world.batched else min(2 * self._rest + 1, _LONGEST_REST)
        self._rested = self._since_search = 0
        self._rate = course.runs.rewards[0].mean() if len(course.tails) else 0.0
        self._seconds_for_a_call = (clock() - started) / max(self.account.calls - calls, 1)
        return self._adopt(control, course, now)

    def _rivals(self, steps: int, has_plan: bool) -> list[Control]:
        """What sampling would hardly hit upon: the user's policy, and doing one thing throughout."""
        axes = self._judge.axes
        rows = np.zeros((1, axes)) if self._judge.is_box else np.eye(axes)[:_MOST_AXES] / 2
        rivals = [Control(np.tile(row, (steps, 1))) for row in rows]
        if self.settings.rollout_policy is not None and has_plan:
            rivals.insert(0, self._extended(Control(np.zeros((0, axes))), steps))
        return rivals

    def _listen_for_noise(self, control: Control) -> None:
        """Three runs, of which two share a seed."""
        offsets = np.repeat(control.offsets[None] + 0.5 * self._rng.standard_normal(control.offsets.shape), 3, axis=0)
        runs, _ = self._judge.simulate(
            offsets, control.gain, self._rng.integers(2**61) + np.array([0, 0, 1]), ALL_STATES
        )
        if len(runs.steps) == 3:
            features = self._stepper.features(take(runs.states, np.arange(3) * offsets.shape[1] + runs.steps - 1))
            ends = np.column_stack([features, runs.rewards])
            same_seed, other_seed = (np.abs(ends[0] - ends[run]).max() for run in (1, 2))
            self._is_noisy = bool(same_seed or other_seed)
            self._judge.repeats = 3 if same_seed > 0.01 * other_seed else 1

    def _fails(self, control: Control) -> bool:
        if self._sequences.failing == 0 or self.account.calls_left < 2 * len(control.offsets):
            return False
        return bool(self._judge.failures(self._judge.trace(control, 1)[0]).any())

    def _try_feedback(self, control: Control, is_unstable: bool, now: Situation) -> Control:
        judge, steps = self._judge, len(control.offsets)
        far = self.settings.horizon or _SCOUTING_HORIZON
        far = min(far, now.steps_left) if now.steps_left > 0 else far
        may_persist = "budget" not in self.settings.given
        calls = self._affordable(self._budget * (_PERSISTENCE if is_unstable and may_persist else 2), 3 * far)
        if calls < 8 * far:
            return control
        with self.account.at_most(calls):
            search = GainSearch.starting_from(control, judge, far, self._rng)
            if search and is_unstable and judge.is_box:
                search.regulate(far)
            found = search.find(far, 2 * self._budget) if search else None
        self._gain_due = self._gain_wait = 2 * self._gain_wait + steps if found and found.fails else 0
        if search is None or found is None:
            return control
        if found.reaches_a_goal and found.steps > steps:
            self._horizon = found.steps
            return found.control.fitted(self._steps(now))
        if is_unstable and found.steps > 2 * steps:
            self._horizon = max(self._horizon, _BALANCING_HORIZON)
            return found.control.fitted(self._steps(now))
        rival, seed = found.control.fitted(steps), int(self._rng.integers(2**61))
        if self.account.calls_left < 3 * steps * judge.repeats:
            return control
        ours, theirs = (judge.score(one.offsets[None], one.gain, seed).values[0] for one in (control, rival))
        return rival if theirs > ours else control

    def _better_march(self, rival: Course, now: Situation) -> CourseNode | None:
        judge, settings = self._judge, self.settings
        is_free = settings.thrift is not None and not settings.given & {"budget", "horizon", "time_limit", "leaf_value"}
        if not (is_free and judge.is_box and self._is_noisy is False and len(rival.tails)):
            return None
        rate, fails = rival.runs.rewards[0].mean(), judge.failures(rival.runs).any()
        has_room = fails or rate < judge.most_reward - _ROOM_TO_GAIN * abs(judge.most_reward)
        if not has_room or (rival.terminates and not fails) or self._surprises >= _SURPRISES:
            return None
        march = March(self._stepper, now, self._discount, self._sequences.lifetime, self._care)
        course = march.advance(now)
        if course and (fails or course.runs.rewards[0].mean() > rate):
            return self._adopt_march(march, course, now)
        self._surprises = _SURPRISES
        return None

    def _march_on(self, march: March, plan: CourseNode, now: Situation) -> CourseNode | None:
        """A beam that the real states have left is begun again."""
        if plan.action is None or plan.step != march.due or self._drift > _EXACT:
            self._surprises += 1
            march = March(self._stepper, now, self._discount, march.lifetime, self._care)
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
        return describe(self._stepper, self._judge.root, actions, runs, self._discount, now.steps_left)

    def _adopt(self, control: Control, course: Course, now: Situation) -> CourseNode:
        self._control = control
        return self._start(course, now)
