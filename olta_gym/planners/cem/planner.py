"""The cem planner."""

import dataclasses
import math
import warnings

import numpy as np

from olta_gym.actions import ActionBox
from olta_gym.model import TERMINATED, Action, World
from olta_gym.planners.account import UNLIMITED, Account
from olta_gym.planners.cem import constants
from olta_gym.planners.cem.constants import HORIZON, NOTABLE, REMATCHES, SLACK
from olta_gym.planners.cem.controls import Control, Evaluator
from olta_gym.planners.cem.horizon import Horizon
from olta_gym.planners.cem.sampling import repeated
from olta_gym.planners.cem.search import Search
from olta_gym.planners.contract import Anytime, Doubt, Remedy, Situation, Sketch, Traits, obstacle
from olta_gym.planners.course import CourseNode, describe
from olta_gym.planners.following import CoursePlanner
from olta_gym.planners.settings import Settings
from olta_gym.planners.simulation import Simulation
from olta_gym.planners.stepping.runs import Runs

MAX_FINITE_ACTIONS = 63
_MAX_NUMBERS = 2**16  # horizon × axes
_SKETCHED = 20  # runs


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
        usual = constants.CALLS_FOR_AN_AXIS * freedom * (constants.BATCHED_EFFORT if world.batched else 1)
        return dataclasses.replace(settings, budget=settings.budget or usual)

    def __init__(self, settings: Settings, simulation: Simulation, account: Account) -> None:
        super().__init__(settings, simulation, account)
        self._warned: set[str] = set()
        self.forget()

    def forget(self) -> None:
        self._rng = np.random.default_rng(self.simulation.rng.bits())
        self.start_episode()

    def start_episode(self) -> None:
        self._evaluator = Evaluator(self.stepper, self._discount)
        self.search, self.horizon = Search(self._evaluator, self._rng), Horizon(self.settings.horizon)
        self._step, self._age = -1, 0  # of the plan in force at the last decision; and the steps since a search
        self._is_finished = self._is_first = True
        self._calls, self._loss = 0, 0.0  # of the search under way; and see `_foreseen_loss`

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
        self._step, self._age, runs = plan.step, self._age + 1, plan.course.runs
        if len(runs.steps):
            self.horizon.note(runs.rewards[0, plan.step])

    def doubt(self, plan: CourseNode, now: Situation) -> Doubt:
        if not self._is_finished:
            return Doubt(Remedy.IMPROVE, "the last search was cut short")
        if self._runs_short(plan):
            return Doubt(Remedy.IMPROVE, "it needs extending")
        if objection := obstacle(plan, now):
            return Doubt(Remedy.REPLAN, objection)
        slack = SLACK / self._care
        remedy = Remedy.NONE if self._loss <= slack else Remedy.IMPROVE
        return Doubt(remedy, "the share of its worth that the plan may lose from the real state", self._loss, slack)

    def _runs_short(self, plan: CourseNode) -> bool:
        steps = max(self.search.steps, min(self.horizon.steps, self._longest))
        return plan.action is None or self._age >= constants.PLAYED_SHARE / self._care * steps

    def _may_be_noisy(self) -> bool:
        return self.search.is_noisy

    @property
    def _longest(self) -> int:
        """The horizon that the limits allow. One that the user gave yields only to `max_calls`."""
        settings = self.settings
        if settings.horizon:
            return max((settings.max_calls or UNLIMITED) // 3, 1)
        calls = min(self.stepper.calls_for_a_decision, self._budget / 10 if "budget" in settings.given else UNLIMITED)
        return max(int(calls // constants.FEWEST_RUNS), 1)

    def _reach(self, now: Situation) -> int:
        return min(self._longest, now.steps_left) if now.steps_left > 0 else self._longest

    @property
    def _runs(self) -> float:
        """Of an ordinary search."""
        return self._budget / (self.search.steps if self.settings.given & {"budget", "horizon"} else HORIZON)

    def _move(self, played: int, now: Situation) -> int:
        """Bring the plan to the real state and to the horizon. Returns how many of its steps are not new."""
        search = self.search
        known = int(search.outcomes.runs.steps[0]) - played if search.outcomes else 0
        self._evaluator.begin(now)
        search.move(played, min(self.horizon.steps, self._reach(now)))
        self._step = -1
        return min(max(known, 0), search.steps)

    def _begin_search(self, known: int) -> None:
        """Its rivals are other ways to go on from so many steps of the plan."""
        search, steps = self.search, self.search.steps
        if self.settings.rollout_policy is not None:
            handed_over = [self._evaluator.handed_over(search.actions, given) for given in {0, known} - {steps}]
            search.rivals += filter(None, handed_over)
        if 0 < known < steps:
            idle = np.where(np.arange(steps)[:, None] < known, search.actions, 0.0)
            search.rivals += [repeated(search.actions[:known], steps), Control(idle)]
        self._is_finished, self._calls = False, 0
        search.begin(min(self._runs * (2 if self._is_first else 1), self.stepper.calls_for_a_decision / steps))

    def start(self, now: Situation) -> None:
        """It starts from what is left of the last plan, whatever the criterion made of that."""
        known = self._move(self._step + 1, now)
        if self._is_finished:
            self._begin_search(known)

    def resume(self, plan: CourseNode, now: Situation) -> CourseNode | None:
        """Simulate the plan from here, and search only if it has lost its worth, or is extended with room to gain."""
        search, is_short, promised = self.search, self._runs_short(plan), plan.course.runs.rewards[:, plan.step :]
        slack, known = SLACK / self._care * search.stake, self._move(plan.step, now)
        if not self._is_finished:
            return None
        if known and not (is_short and self.simulation.world.batched and not self._was_perfect):
            search.evaluate()
        if search.outcomes and not search.fails:
            loss = promised[:, :known].sum(axis=1).mean() - search.outcomes.runs.rewards[0, :known].sum()
            if self._is_perfect or (loss <= slack and not is_short):
                self._age *= not self._is_perfect
                return self.best(now)
        self._begin_search(known)
        return None

    @property
    def _is_perfect(self) -> bool:
        """Whether the plan leaves nothing notable to gain, by the rewards seen."""
        search, evaluator = self.search, self._evaluator
        is_blind = self.stepper.has_leaf or (evaluator.is_flat and not evaluator.failures)
        return not (is_blind or search.fails or self._is_first) and search.shortfall <= NOTABLE * search.stake

    def advance(self, now: Situation) -> bool:
        search, account, stepper = self.search, self.account, self.stepper
        is_stuck = search.fails or (self._evaluator.is_flat and not self._evaluator.failures)
        effort = constants.FIRST_EFFORT if (self._is_first or is_stuck) and "budget" not in self.settings.given else 1
        allowed = int(effort * self._runs * search.steps)
        in_time = math.inf if stepper.world.batched else max(stepper.calls_in_the_time_left, search.steps)
        if (room := int(min(account.calls_left, in_time) // search.steps)) < 1:
            return False
        before, is_limited = account.calls, stepper.calls_for_a_decision < self._budget
        search.advance(min(room, max((allowed - self._calls) // search.steps, 2)), is_limited or stepper.world.batched)
        self._calls += account.calls - before
        if search.outcomes is None:
            return False
        is_idle = search.idle_runs >= constants.PATIENCE * self._runs * (effort if is_stuck else getattr(constants,"FP",2) if self._is_first else 1)
        if self._is_perfect or (is_idle and not (search.refiner.proposals or search.wide)) or self._calls + search.steps > allowed:
            return self._look_further(now)
        return True

    def _look_further(self, now: Situation) -> bool:
        """A search is over. Returns whether another begins, at a longer horizon."""
        search, horizon, reach = self.search, self.horizon, self._reach(now)
        assert search.outcomes
        search.note_the_stake()
        is_free = not ("budget" in self.settings.given or self.stepper.has_leaf or self._is_perfect)
        if is_free and horizon.is_due(min(reach, self.account.calls_left // 8)):
            rate = float(search.outcomes.runs.rewards[:, search.steps // 2 :].mean())
            if rhythm := horizon.scout(self._evaluator, rate, min(reach, self.account.calls_left // 8), self._rng):
                self._move(0, now)
                search.restart_from(rhythm)
                self._is_first = True
                self._begin_search(0)
                return True
        self._is_finished, self._is_first, self._age = True, False, 0
        return False

    def best(self, now: Situation) -> CourseNode:
        search, evaluator = self.search, self._evaluator
        known = search.outcomes
        if not (known and known.features is not None and len(known.values) > search.is_noisy):
            search.evaluate(REMATCHES if search.is_noisy else 1)
        if (known := search.outcomes) and known.features is not None:
            runs, actions = known.runs, evaluator.as_actions(known.actions[0])
            self._complain()
        else:
            runs, actions = Runs.empty(0, 0, evaluator.root[:0]), [evaluator.action(search.plan, 0, now.state, now.allowed)]
        self._loss, self._was_perfect = 0.0, self._is_perfect
        return self._start(describe(self.stepper, evaluator.root, actions, runs, self._discount, now.steps_left), now)

    def misfit(self) -> str | None:
        """A beam suits a body that falls as soon as it moves, and a world in which no reward has been found."""
        search, evaluator = self.search, self._evaluator
        if search.is_noisy or not (evaluator.is_box and self._is_finished and search.outcomes):
            return None
        if evaluator.is_flat:
            return None if evaluator.failures or search.outcomes.runs.ends[0] else "beam"
        stands_still = (evaluator.usual_reward or 0) > 0 and search.shortfall > 0.1 * evaluator.most_reward * search.steps
        falls = evaluator.failures > evaluator.count / 4 and evaluator.least_reward > -math.inf
        is_forbidden = np.isneginf(search.outcomes.runs.rewards).any()
        return "beam" if falls and not is_forbidden and (search.fails or stands_still) else None

    def _complain(self) -> None:
        evaluator, known = self._evaluator, self.search.outcomes
        assert known
        last = known.runs.rewards[0, known.runs.steps[0] - 1]
        if evaluator.most_reward == -math.inf:
            raise ValueError(
                "every simulated run was bad from its first step: the model's reward must be a finite number for some "
                "action, and it overflowed or gave NaN or -inf for all that were tried"
            )
        if last == -math.inf and self._is_finished:
            self._warn("every simulated run has overflowed or met a reward of -inf; playing the one that lasts longest")
        elif known.runs.ends[0] == TERMINATED and evaluator.most_reward <= 0 and -math.inf < last < known.runs.rewards[0, 0]:
            self._warn(
                "the best plan ends the episode on a worse reward than the present one, since all rewards are costs and "
                "ending stops them. If that end is a failure, give it a penalty, or add a constant to the rewards"
            )

    def _warn(self, text: str) -> None:
        if text not in self._warned:
            self._warned.add(text)
            warnings.warn(text, stacklevel=2)

    def sketch(self) -> Sketch | None:
        """Of the first axis, or for finitely many actions of their number."""
        search, evaluator = self.search, self._evaluator
        if not (len(search.tried) and search.outcomes):
            return None
        plans = [np.array(evaluator.as_actions(one)) for one in [*search.tried[:_SKETCHED], search.outcomes.actions[0]]]
        lines = [np.column_stack([np.arange(len(plan)), plan.reshape(len(plan), -1)[:, 0]]) for plan in plans]
        label = "action[0]" if evaluator.is_box and evaluator.axes > 1 else "action"
        return Sketch("cem: some of the sequences tried", "steps ahead", label, lines)
