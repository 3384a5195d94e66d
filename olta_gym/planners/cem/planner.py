"""The cem planner."""

import dataclasses
import math

import numpy as np

from olta_gym.actions import ActionBox
from olta_gym.blame import warn
from olta_gym.model import TERMINATED, Action, World
from olta_gym.planners.account import UNLIMITED, Account
from olta_gym.planners.cem import constants
from olta_gym.planners.cem.constants import EXTRA_EFFORT, HORIZON, NOTABLE, PLAYED_SHARE, REMATCHES, SLACK
from olta_gym.planners.cem.controls import Control, Evaluator
from olta_gym.planners.cem.horizon import Horizon
from olta_gym.planners.cem.sampling import repeated
from olta_gym.planners.cem.search import KEPT, Search
from olta_gym.planners.contract import Anytime, Doubt, Remedy, Situation, Sketch, Traits, obstacle
from olta_gym.planners.course import CourseNode, describe
from olta_gym.planners.following import CUT_SHORT, RUNS_SHORT, CoursePlanner
from olta_gym.planners.settings import Settings
from olta_gym.planners.simulation import Simulation
from olta_gym.planners.stepping.runs import Runs

MAX_FINITE_ACTIONS = 63
_MAX_NUMBERS = 2**16  # horizon × axes


class CEMPlanner(CoursePlanner, Anytime):
    """A plan is a sequence of actions and a feedback. This class decides when to search, and for how long."""

    traits = Traits(
        {"budget": None, "horizon": None, "discount": 0.999, "leaf_value": None, "rollout_policy": None}, takes_box=True
    )

    @classmethod
    def adjust(cls, settings: Settings, world: World) -> Settings:
        actions = world.actions
        axes = len(actions.low) if isinstance(actions, ActionBox) else actions.count
        if actions.count > MAX_FINITE_ACTIONS:
            raise ValueError(f"cem takes a Box, or at most {MAX_FINITE_ACTIONS} actions, got {actions.count}")
        if axes * (settings.horizon or constants.LONGEST_HORIZON) > _MAX_NUMBERS:
            raise ValueError(f"cem's horizon × action size must be at most {_MAX_NUMBERS:,}; give a shorter horizon")
        freedom = max(math.ceil(math.log2(axes)), 1) if actions.count else min(axes, constants.MOST_AXES)
        usual = constants.CALLS_FOR_AN_AXIS * freedom * (EXTRA_EFFORT if world.batched else 1)
        return dataclasses.replace(settings, budget=settings.budget or usual)

    def __init__(self, settings: Settings, simulation: Simulation, account: Account) -> None:
        super().__init__(settings, simulation, account)
        self._has_a_budget = "budget" in settings.given
        self._warned: set[str] = set()
        self.forget()

    def forget(self) -> None:
        self._rng = np.random.default_rng(self.simulation.rng.bits())
        self.start_episode()

    def start_episode(self) -> None:
        self._evaluator = Evaluator(self.stepper, self._discount)
        self.search = Search(self._evaluator, self._rng)
        self.horizon = Horizon(self.settings.horizon)
        self._step, self._age = -1, 0  # of the plan in force at the last decision; and the steps since a search
        self._is_finished = self._is_first = True
        self._calls, self._runs = 0, 0.0  # that the search under way has made, and that it is meant to take
        self._loss = 0.0  # see `_foreseen_loss`
        self._good_enough = 0.0  # a shortfall that the last search could not lessen

    def carry(self, plan: CourseNode, played: Action, now: Situation) -> CourseNode | None:
        node = self._follow(plan, now) if self._is_as_advised(plan, played) else None
        if node and node.action is not None and self._drift:
            node.action = self._evaluator.action(self.search.plan, node.step, now.state, now.allowed)
        self._loss = self._foreseen_loss(node) if node and not self._is_on_course() else 0.0
        return node

    def _foreseen_loss(self, node: CourseNode) -> float:
        """In stakes, by the local model. It is infinite where that knows nothing of the difference."""
        search, losses = self.search, self.search.refiner.losses
        if search.plan.gains is None or losses is None or node.action is None or self._drift == math.inf:
            return math.inf
        gap, losses = self._seen - node.course.path[node.step - 1], losses[node.step]
        is_modelled = np.append(losses.diagonal() > 0, np.zeros(len(gap) - len(losses), bool))
        if (abs(gap) > node.course.stride)[~is_modelled].any():
            return math.inf
        return float(gap[: len(losses)] @ losses @ gap[: len(losses)]) / (search.stake or math.ulp(1.0))

    def played(self, plan: CourseNode) -> None:
        self._step, self._age = plan.step, self._age + 1
        self.horizon.note_a_step()

    def doubt(self, plan: CourseNode, now: Situation) -> Doubt:
        if not self._is_finished:
            return CUT_SHORT
        if self._runs_short(plan):
            return RUNS_SHORT
        if objection := obstacle(plan, now):
            return Doubt(Remedy.REPLAN, objection)
        slack = SLACK / self._care
        if self._loss == math.inf:
            return Doubt(Remedy.IMPROVE, "the real state is not the predicted one")
        if self._loss <= slack:
            return Doubt(Remedy.NONE, "it loses next to nothing from the real state", self._loss, slack, is_worded=True)
        return Doubt(Remedy.IMPROVE, "the plan may lose much from the real state", self._loss, slack, is_worded=True)

    def _runs_short(self, plan: CourseNode) -> bool:
        steps = max(self.search.steps, min(self.horizon.steps, self._longest))
        return plan.action is None or self._age >= PLAYED_SHARE / self._care * steps

    def _may_be_noisy(self) -> bool:
        return self.search.is_noisy

    @property
    def _longest(self) -> int:
        """The horizon that the limits allow. One that the user gave yields only to `max_calls`."""
        if self.settings.horizon:
            return max((self.settings.max_calls or UNLIMITED) // 3, 1)
        calls = min(self.stepper.calls_for_a_decision, self._budget / 10 if self._has_a_budget else UNLIMITED)
        # The calls are shared between the length of the runs and their number. Runs that fail are short in any case.
        return max(int(min(calls / 2, math.inf if self._evaluator.failures else 2 * math.sqrt(calls))), 1)

    def _reach(self, now: Situation) -> int:
        return min(self._longest, now.steps_left) if now.steps_left > 0 else self._longest

    def _move(self, played: int, now: Situation) -> int:
        """Bring the plan to the real state and to the horizon. Returns how many of its steps are not new."""
        search = self.search
        known = int(search.outcomes.runs.steps[0]) - played if search.outcomes else 0
        self._evaluator.begin(now)
        search.move(played, min(self.horizon.steps, self._reach(now)))
        self._step = -1
        return min(max(known, 0), search.steps)

    def _begin_search(self, known: int) -> None:
        """Its rivals are other ways to go on from so many steps of the plan. One that comes early is shorter."""
        search, steps = self.search, self.search.steps
        if self.settings.rollout_policy is not None:
            handed_over = [self._evaluator.handed_over(search.actions, given) for given in {0, known} - {steps}]
            search.rivals += filter(None, handed_over)
        if self._is_first and (not self._evaluator.is_box or self.stepper.calls_for_a_decision >= self._budget):
            search.rivals += self._evaluator.steady_plans(steps)
        elif self._is_first:
            search.try_to_hold()
        if 0 < known < steps:
            idle = np.where(np.arange(steps)[:, None] < known, search.actions, 0.0)
            search.rivals += [repeated(search.actions[:known], steps), Control(idle)]
            if search.plan.gains is not None:  # toward its end a plan lets go, so its earlier feedback goes on instead
                search.rivals.append(search.plan.at(np.minimum(np.arange(steps), known // 2)))
        self._runs = self._budget / (steps if self._has_a_budget or self.settings.horizon else HORIZON)
        self._runs = max(self._runs, self._budget / steps * self._is_first)
        if self._is_first and not self._has_a_budget:
            self._runs *= EXTRA_EFFORT / 2
        elif self.settings.thrift is not None and not (self._is_first or search.fails):
            self._runs *= min(max(self._age, 1.5) / (PLAYED_SHARE * steps), 1.0)
        if self._evaluator.is_box and not (self._is_first or search.is_noisy):
            rhythms = self.horizon.rivals(self._evaluator.axes, self._runs, self._rng)
            search.rivals += [rhythm.at(np.arange(steps)) for rhythm in rhythms]
        self._is_finished, self._calls = False, 0
        search.begin(min(self._runs, self.stepper.calls_for_a_decision / steps))

    def start(self, now: Situation) -> None:
        """It starts from what is left of the last plan, whatever the criterion made of that."""
        known = self._move(self._step + 1, now)
        if self._is_finished:
            self._begin_search(known)

    def resume(self, plan: CourseNode, now: Situation) -> CourseNode | None:
        """Simulate the plan from here, and search only if it has lost its worth, or is extended with room to gain."""
        search, is_short, promised = self.search, self._runs_short(plan), plan.course.runs.rewards[:, plan.step :]
        slack, was_perfect = SLACK / self._care * search.stake, self._lacks_at_most(NOTABLE)
        known = self._move(plan.step, now)
        if not self._is_finished:
            return None
        if known and (was_perfect or not (is_short and self.simulation.world.batched)):  # or else with the first round
            search.evaluate()
        if search.outcomes and not search.fails:
            if self._lacks_at_most(SLACK / self._care):
                self._age = 0
                return self.best(now)
            sums, rewards = promised[:, :known].sum(axis=1), search.outcomes.runs.rewards[0, :known]
            if not is_short and np.isfinite(sums).all() and rewards.sum() >= sums.mean() - 2 * sums.std() - slack:
                return self.best(now)
        self._begin_search(known)
        return None

    @property
    def _is_stuck(self) -> bool:
        """Whether the plan fails, or nothing has been found to aim for."""
        return self.search.fails or (self._evaluator.is_flat and not self._evaluator.failures)

    def _lacks_at_most(self, stakes: float) -> bool:
        """Whether no more is to be gained on the plan, by the rewards seen."""
        is_unknown = self.stepper.has_leaf or self._is_stuck or self._is_first
        return not is_unknown and self.search.shortfall <= self._good_enough + stakes * self.search.stake

    def advance(self, now: Situation) -> bool:
        search, account, stepper = self.search, self.account, self.stepper
        in_time = math.inf if stepper.world.batched else max(stepper.calls_in_the_time_left, search.steps)
        if (room := int(min(account.calls_left, in_time) // search.steps)) < 1:
            return False
        before, keeps_states = account.calls, stepper.world.batched or stepper.calls_for_a_decision < self._budget
        search.advance(min(room, max(self._calls_left // search.steps, 2)), keeps_states)
        self._calls += account.calls - before
        if search.outcomes is None:
            return False
        is_idle = search.idle_runs >= constants.PATIENCE * self._runs and not (self._is_stuck or search.is_midway)
        is_over = self._lacks_at_most(NOTABLE) or is_idle or self._calls_left < search.steps
        return self._look_further(now) if is_over else True

    @property
    def _calls_left(self) -> int:
        """Of the search under way. Under noise it has twice as many, for its rematches."""
        if self._has_a_budget:
            effort = 1
        elif self._is_stuck and not self._is_first:
            effort = EXTRA_EFFORT
        else:
            effort = 2 if self._is_first or self.search.is_noisy else 1
        return int(self._runs * self.search.steps * effort) - self._calls

    def _look_further(self, now: Situation) -> bool:
        """A search is over. Returns whether another begins, at a longer horizon."""
        search, affordable = self.search, min(self.account.calls_left, self.stepper.calls_in_the_time_left)
        reach = min(self._reach(now), int(affordable) // constants.RHYTHMS)
        assert search.outcomes
        search.note_the_stake()
        keeps_its_horizon = self._has_a_budget or self.stepper.has_leaf or self._lacks_at_most(NOTABLE)
        if not keeps_its_horizon and self.horizon.is_due(reach):
            rate = float(search.outcomes.runs.rewards[:, search.steps // 2 :].mean())
            if math.isfinite(rate) and (
                rhythm := self.horizon.scout(self._evaluator, rate, reach, search.is_noisy, self._rng)
            ):
                self._move(0, now)
                search.take_up(rhythm)
                self._is_first = True
                self._begin_search(0)
                return True
        is_settled = search.gained <= NOTABLE and search.shortfall < search.stake
        self._good_enough = search.shortfall if is_settled else 0.0
        self._is_finished, self._is_first, self._age = True, False, 0
        return False

    def best(self, now: Situation) -> CourseNode:
        search, evaluator = self.search, self._evaluator
        known = search.outcomes
        is_usable = known and (known.is_whole if self._is_finished else known.features is not None)
        if not (known and is_usable and len(known.values) > search.is_noisy):
            search.evaluate(REMATCHES if search.is_noisy else 1)
        if (known := search.outcomes) and known.features is not None:
            runs, actions = known.runs, evaluator.as_actions(known.actions[0])
            self._complain(runs)
        else:
            runs = Runs.empty(0, 0, evaluator.root[:0])
            actions = [evaluator.action(search.plan, 0, now.state, now.allowed)]
        self._loss = 0.0
        return self._start(describe(self.stepper, evaluator.root, actions, runs, self._discount, now.steps_left), now)

    def _complain(self, runs: Runs) -> None:
        evaluator, first, last = self._evaluator, runs.rewards[0, 0], runs.rewards[0, runs.steps[0] - 1]
        if evaluator.most_reward == -math.inf and last == -math.inf and evaluator.count > 1:
            raise ValueError(
                "every simulated run was bad from its first step: the model's state and reward must be finite for "
                "some action, and they overflowed or were NaN or -inf for all that were tried"
            )
        text = None
        if last == -math.inf and self._is_finished:
            text = "every simulated run has overflowed or met a reward of -inf; playing the one that lasts longest"
        elif runs.ends[0] == TERMINATED and evaluator.most_reward <= 0 and -math.inf < last < first:
            is_penalised = self.search.fails and last < evaluator.least_reward
            text = None if is_penalised else _ENDING_PAYS
        if text and text not in self._warned:
            self._warned.add(text)
            warn(text)

    def misfit(self) -> str | None:
        """A beam suits a body that falls as soon as it moves, and a world in which no reward has been found."""
        search, evaluator = self.search, self._evaluator
        if search.is_noisy or not (evaluator.is_box and self._is_finished and search.outcomes):
            return None
        runs = search.outcomes.runs
        if evaluator.is_flat:
            return None if evaluator.failures or runs.ends[0] else "beam"
        if evaluator.failures < evaluator.count / 4 or np.isneginf(runs.rewards).any():
            return None
        has_room = (evaluator.usual_reward or 0) > 0 and search.shortfall > 0.1 * evaluator.most_reward * search.steps
        return "beam" if search.fails or has_room else None

    def sketch(self) -> Sketch | None:
        """Of the first axis, or for finitely many actions of their number."""
        search, evaluator = self.search, self._evaluator
        if not len(search.tried):
            return None
        plans = [np.array(evaluator.as_actions(one)) for one in [*search.tried[:KEPT], search.actions]]
        lines = [np.column_stack([np.arange(len(plan)), plan.reshape(len(plan), -1)[:, 0]]) for plan in plans]
        label = "action[0]" if evaluator.is_box and evaluator.axes > 1 else "action"
        return Sketch("cem: some of the sequences tried", "steps ahead", label, lines)


_ENDING_PAYS = (
    "the best plan ends the episode on a worse reward than the present one, since all rewards are costs and ending "
    "stops them. If that end is a failure, give it a penalty, or add a constant to the rewards"
)
