"""What the trajectory planners share: when to search, for how long, and when to play the plan for free."""

import dataclasses
import math

import numpy as np

from olta_gym.actions import ActionBox
from olta_gym.model import TERMINATED, Action, World
from olta_gym.planners.account import Account
from olta_gym.planners.contract import Anytime, Doubt, Remedy, Situation, Sketch, Traits, obstacle
from olta_gym.planners.course import CourseNode, describe
from olta_gym.planners.following import CUT_SHORT, RUNS_SHORT, CoursePlanner
from olta_gym.planners.model_watch import FEWEST_CALLS_FOR_A_CHECK
from olta_gym.planners.settings import Settings
from olta_gym.planners.simulation import Simulation
from olta_gym.planners.stepping.runs import Runs, join
from olta_gym.planners.trajectory.horizon import SHORT, Horizon
from olta_gym.planners.trajectory.memory import Experience
from olta_gym.planners.trajectory.plans import Optimiser, Rollout
from olta_gym.planners.trajectory.search import Search
from olta_gym.planners.trajectory.simulator import Simulator
from olta_gym.planners.trajectory.stopping import Progress
from olta_gym.planners.trajectory.trust import FIRST_RADIUS, TrustRegion

MAX_FINITE_ACTIONS = 63
_MAX_VARIABLES = 2**16  # steps × axes
_CALLS_FOR_AN_AXIS = 2400  # of a search at the short horizon
_MOST_AXES = 8  # that add to the budget
_BATCHED_EFFORT = 4  # times the calls, for a batched model, whose rows are cheap
_NOISY_EFFORT = 2  # and under noise, for the paired tests
#: The share of a plan that is played before it is searched again. Seven steps in eight are then free.
PLAYED_SHARE = 1 / 5
_LARGE_CORRECTION = 0.25  # a fit to the rollouts from one state says little of directions that they did not take
_PATIENCE = 0.5  # of the usual calls, after which a search ends if they have gained nothing notable

DEFAULTS = {"budget": None, "horizon": None, "discount": 0.9999, "leaf_value": None, "rollout_policy": None}
_ALL_FORBIDDEN = (
    "every simulated run has overflowed, or met a state or a reward of NaN or -inf; playing the one that lasts longest"
)
_ENDING_PAYS = (
    "the best plan ends the episode on a worse reward than the present one, since all rewards are costs and ending "
    "stops them. If that end is a failure, give it a penalty, or add a constant to the rewards"
)


class TrajectoryPlanner(CoursePlanner, Anytime):
    """A plan is a sequence of actions with a linear feedback. A subclass names the optimisers that improve it."""

    traits = Traits(DEFAULTS, takes_finite_actions=False, takes_box=True, plans_sequences=True)

    @classmethod
    def adjust(cls, settings: Settings, world: World) -> Settings:
        name = settings.planner
        actions = world.actions
        axes = len(actions.low) if isinstance(actions, ActionBox) else actions.count
        if actions.count > MAX_FINITE_ACTIONS:
            raise ValueError(f"{name} takes a Box, or at most {MAX_FINITE_ACTIONS} actions, got {actions.count}")
        if axes * (settings.horizon or SHORT) > _MAX_VARIABLES:
            raise ValueError(
                f"{name}'s horizon × action size must be at most {_MAX_VARIABLES:,}; give a shorter horizon"
            )
        freedom = max(math.ceil(math.log2(axes)), 1) if actions.count else min(axes, _MOST_AXES)
        usual = _CALLS_FOR_AN_AXIS * freedom * (_BATCHED_EFFORT if world.batched else 1)
        return dataclasses.replace(settings, budget=settings.budget or usual)

    def __init__(self, settings: Settings, simulation: Simulation, account: Account) -> None:
        super().__init__(settings, simulation, account)
        self.forget()

    def make_optimisers(self) -> list[Optimiser]:
        """Return new optimisers, for an episode."""
        raise NotImplementedError

    def forget(self) -> None:
        self.rng = np.random.default_rng(self.simulation.rng.bits())
        self.experience = Experience()
        self.model_watch.clear()
        self._model_version = self._present_version()
        self.start_episode()

    def start_episode(self) -> None:
        self.simulator = Simulator(self.stepper, self._discount, self.experience, self.rng)
        self.horizon = Horizon(self.settings, self.simulator.coding.axes)
        self.search = Search(self.simulator, self.make_optimisers())
        self.trust = TrustRegion(FIRST_RADIUS / self._care**2)
        #: The steps of the episode that have been played.
        self.time = 0
        #: The step at which the plan is to be searched again, even if all goes as predicted.
        self.next_search_time = 0.0
        #: Of the search under way, if there is one.
        self.progress: Progress | None = None
        self._active = self.search  # the search that the rounds go to
        self._plan_time = 0  # the step at which the plan starts
        self._search_time = 0.0  # and that at which the last search ended
        self._first_distance = math.inf  # of the real state, when the search began

    def carry(self, plan: CourseNode, played: Action, now: Situation) -> CourseNode | None:
        node = self._follow(plan, now) if self._is_as_advised(plan, played) else None
        if node:
            self.trust.measure(self._seen, plan.course.path[plan.step])
        if node and node.action is not None and self._drift:
            node.action = self.simulator.action(self.search.plan, node.step, now.state, now.allowed)
        return node

    def played(self, plan: CourseNode) -> None:
        self.time += 1

    def doubt(self, plan: CourseNode, now: Situation) -> Doubt:
        if self.progress:
            return CUT_SHORT
        if plan.action is None or self.time >= self.next_search_time:
            return RUNS_SHORT
        if objection := obstacle(plan, now):
            return Doubt(Remedy.REPLAN, objection)
        if self._present_version() != self._model_version and self._correction(plan) > _LARGE_CORRECTION:
            return Doubt(
                Remedy.IMPROVE, "the feedback, which was fitted on an earlier belief, would change the action much"
            )
        measures = self.trust.distance, self.trust.radius
        if self.trust.distance <= self.trust.radius:
            return Doubt(Remedy.NONE, "the real state is near the predicted one", *measures, is_worded=True)
        return Doubt(Remedy.IMPROVE, "the real state is far from the predicted one", *measures, is_worded=True)

    def _correction(self, plan: CourseNode) -> float:
        """Return how far the feedback has moved the action from the nominal one, in half-widths of the box."""
        coding = self.simulator.coding
        return float(np.ptp(coding.encode(np.array([plan.action, plan.course.actions[plan.step]])), axis=0).max())

    def start(self, now: Situation) -> None:
        """Go on from what is left of the last plan, whatever the criterion made of that."""
        self.trust.distance = math.inf
        self._move_to(now)

    def resume(self, plan: CourseNode, now: Situation) -> None:
        self._move_to(now)

    def _move_to(self, now: Situation) -> None:
        """Bring the search to the real state, or begin the next."""
        is_as_predicted = self.trust.is_as_predicted
        steps_left = now.steps_left if now.steps_left > 0 else None
        self.simulator.move_to(self.stepper.rows(now.state), self.time, steps_left)
        if self._has_model_changed():
            self.experience.clear()
            self._search_time = -math.inf  # so that the search is a whole one
            is_as_predicted = False
        self.horizon.update(self.calls_for_a_decision, self.time, steps_left)
        if not is_as_predicted and self.calls_for_a_decision >= FEWEST_CALLS_FOR_A_CHECK:
            self.search.glance_for_noise()
        self.horizon.goes_astray |= self.search.is_noisy or self.trust.radius < self.trust.distance < math.inf
        played = self.time - self._plan_time
        self._plan_time = self.time
        if self.progress:
            self.progress.calls = 0
            self.search.move(played, self.next_horizon(played), is_as_predicted)
            return
        self._first_distance = self.trust.distance
        self.search.is_check_due |= self.time > 0 and not is_as_predicted  # it may be noise
        self.before_search()
        # The whole plan is simulated again, since a model may change in steps that the watch does not see.
        self.search.move(played, self.next_horizon(played), is_as_predicted=False)
        self.begin_search(self.search, self.effort())

    def _has_model_changed(self) -> bool:
        """An env tells when its rules change. A function cannot, so a few of its steps are simulated again."""
        watch = self.model_watch
        watch.has_changed()
        if watch.is_empty and self.simulation.world.may_change_unseen:
            coding = self.simulator.coding
            start = self.simulator.roots[:1]
            point = self.rng.uniform(-1, 1, (1, coding.axes))
            if not coding.is_box:
                point[~self.stepper.allowed(start)] = -np.inf
            watch.record(start, coding.decode(point))
        version = self._model_version
        self._model_version = self._present_version()
        return version != self._model_version

    def _present_version(self) -> object:
        world = self.simulation.world
        return world.edition(), world.revision, self.model_watch.changes

    @property
    def calls_for_a_decision(self) -> float:
        """The calls that the horizon must fit into."""
        calls = self.stepper.calls_for_a_decision
        if "budget" in self.settings.given and not self.settings.horizon:
            return min(calls, self._budget / 2)
        return calls

    def before_search(self) -> None:
        """Prepare for a new search, before the plan is brought to its horizon."""

    def next_horizon(self, played: int) -> int:
        """Return the steps that the plan is to have, once these have been dropped."""
        return self.horizon.short

    def effort(self) -> float:
        """Return the share of the usual calls for the next search. One that comes early is shorter."""
        if not self.time or self.settings.thrift is None:
            return 1.0
        return min(max(self.time - self._search_time, 2) / min(self._free_steps, PLAYED_SHARE * SHORT), 1.0)

    @property
    def _free_steps(self) -> float:
        """The steps of a plan that are played before it is searched again. The episode's last steps need no more."""
        steps: float = self.search.horizon
        if steps == self.simulator.steps_left:
            steps = max(steps, min(self.settings.horizon or SHORT, self.calls_for_a_decision / 4))
        return PLAYED_SHARE / self._care * steps

    def begin_search(self, search: Search, effort: float) -> None:
        """Start a search with this multiple of the usual calls, unless the user has given a budget."""
        allowance = float(self._budget)
        patience = _PATIENCE * allowance
        if "budget" not in self.settings.given:
            size = effort * (1 if self.settings.horizon else max(search.horizon / SHORT, 1))
            allowance *= size * (_NOISY_EFFORT if search.is_noisy else 1)
            patience *= min(size, math.sqrt(size))
            if search.is_noisy and self.simulator.rewards_seen.early_ends:  # room for a few of the longer paired tests
                allowance = max(allowance, _CALLS_FOR_AN_AXIS * _NOISY_EFFORT**2)
        self.progress = Progress(allowance, patience, fewest_turns=2 if self.stepper.best_batch_size > 1 else 8)
        self._is_exploring = effort > 1
        if self._is_exploring:
            search.schedule.give_all_a_turn()
        self._active = search
        search.begin(with_users_policy=self.settings.rollout_policy is not None)

    def advance(self, now: Situation) -> bool:
        search = self._active
        progress = self.progress
        assert progress is not None
        calls = self.account.calls
        with self.account.at_most(max(int(progress.allowance - progress.calls), 3 * search.horizon)):
            gain = search.advance()
        if gain is None and (self.stepper.is_spent or self.simulator.room(search.horizon) < 3):
            return False
        if gain is None:  # what was left of the allowance was too little for any round
            progress.calls = math.ceil(progress.allowance)
            gain = 0.0
        progress.note(gain, self.account.calls - calls, search.notable, not search.schedule.is_in_a_turn)
        if self.is_search_over(search, progress):
            self.progress = None
            self.end_search(progress)
        return self.progress is not None

    def is_search_over(self, search: Search, progress: Progress) -> bool:
        """Tell whether the search has used its calls, has converged, or has nothing left to gain."""
        if progress.calls + search.horizon > progress.allowance or progress.has_converged:
            return True
        # A first search must look for better rewards than those seen so far, unless it has an episode to save.
        may_be_perfect = not self._is_exploring or self.simulator.rewards_seen.early_ends > 0
        return may_be_perfect and not self.stepper.has_leaf and search.scale.is_perfect(search.rollouts)

    def end_search(self, progress: Progress) -> None:
        """Finish a search of the whole plan, and set the time of the next."""
        search = self.search
        if search.nominal.is_spliced:
            search.repeat()
        search.scale.note(search.nominal)
        if progress.gain > search.notable or progress.calls + search.horizon <= progress.allowance:
            self.trust.learn(self._first_distance, progress.gain, search.notable)  # else it may have stopped too soon
        self._first_distance = math.inf
        self._search_time = self.time
        self.next_search_time = self.time + self._free_steps

    def best(self, now: Situation) -> CourseNode:
        search = self.search
        if not search.rollouts:
            search.evaluate()
        if search.rollouts:
            actions = self.simulator.coding.as_actions(search.nominal.actions)
            runs = _as_runs(search.rollouts)
            self._complain(search.nominal)
        else:
            actions = [self.simulator.action(search.plan, 0, now.state, now.allowed)]
            runs = Runs.empty(0, 0, self.simulator.roots[:0])
        course = describe(self.stepper, self.simulator.roots, actions, runs, self._discount, now.steps_left)
        self.trust.note_strides(course.stride)
        return self._start(course, now)

    def _complain(self, nominal: Rollout) -> None:
        seen = self.simulator.rewards_seen
        last = nominal.rewards[nominal.steps - 1]
        ends_early = nominal.end == TERMINATED and self.time + nominal.steps < seen.furthest
        text = None
        if last == -math.inf and (seen.usual is None or not self.progress):  # a search under way may yet find a way
            text = _ALL_FORBIDDEN
        elif ends_early and seen.most <= 0 and seen.least <= last < nominal.rewards[0]:
            text = _ENDING_PAYS
        if text:
            self.warn_once(text)

    def sketch(self) -> Sketch | None:
        """Draw the first axis of some candidates, or for finitely many actions their index."""
        search = self.search
        coding = self.simulator.coding
        if not (search.tried and search.rollouts):
            return None
        lines = []
        for rollout in [*search.tried, search.rollouts[0]]:
            played = coding.decode(rollout.actions).reshape(len(rollout.actions), -1)
            lines.append(np.column_stack([np.arange(len(played)), played[:, 0]]))
        label = "action[0]" if coding.is_box and coding.axes > 1 else "action"
        return Sketch(f"{self.settings.planner}: some of the sequences tried", "steps ahead", label, lines)


def _as_runs(rollouts: list[Rollout]) -> Runs:
    """Return rollouts in the form that a course holds, with a state for every step."""
    states = []
    for rollout in rollouts:
        states += [rollout.states] + [rollout.states[-1:]] * (len(rollout.rewards) - rollout.steps)
    rewards = np.array([rollout.rewards for rollout in rollouts])
    steps = np.array([rollout.steps for rollout in rollouts])
    return Runs(rewards, steps, np.array([rollout.end for rollout in rollouts], np.int8), join(states))
