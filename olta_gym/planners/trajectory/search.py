"""The loop: it owns the incumbent, has candidates simulated, and replaces the incumbent only by what beats it."""

import copy
from collections.abc import Sequence

import numpy as np

from olta_gym.compiled.kernel import clock
from olta_gym.model import TERMINATED
from olta_gym.planners.trajectory import paired_test
from olta_gym.planners.trajectory.crossover import cross_over, stopped_in_time
from olta_gym.planners.trajectory.plans import Incumbent, Optimiser, Plan, Proposal, Rollout, shifted
from olta_gym.planners.trajectory.schedule import Schedule
from olta_gym.planners.trajectory.simulator import Simulator
from olta_gym.planners.trajectory.stopping import Scale

_SKETCHED = 20  # candidates
_KEPT_ROLLOUTS = 8  # of the incumbent, under noise
_FIRST_ROLLOUTS = 4  # of them, where the calls allow


class Search:
    """It improves one plan, a round at a time. The plan and all that is known of it move on with the real steps."""

    def __init__(self, simulator: Simulator, optimisers: Sequence[Optimiser]) -> None:
        self.simulator = simulator
        self.schedule = Schedule(len(optimisers))
        self.scale = Scale(simulator.rewards_seen)
        self.plan = Plan(np.zeros((1, simulator.coding.axes)))
        #: The plan's rollouts from the real state. The first is the nominal trajectory, and met the noise of `_seed`.
        self.rollouts: list[Rollout] = []
        #: The rollouts of the latest candidates, for a picture.
        self.tried: list[Rollout] = []
        self.is_noisy = False
        #: Whether the next round is to make sure that the nominal trajectory can be repeated.
        self.is_check_due = False
        self._optimisers = optimisers
        self._is_hybrid = len(optimisers) > 1  # one that runs alone gets no help that its paper lacks
        self._seconds_to_propose = [0.0] * len(optimisers)
        self._is_batched = simulator.stepper.best_batch_size > 1
        self._challengers: list[Plan] = []  # to be tried before any optimiser's candidates
        self._seed = 0
        self._last_nominal: Rollout | None = None
        self._valid_steps: Rollout | None = None  # of the last nominal trajectory, which need no new simulation
        self._gains: np.ndarray | None = None  # for candidates and winners that have none
        self._may_splice = simulator.stepper.world.is_exact
        self._replacements = 0

    @property
    def horizon(self) -> int:
        """The number of steps in the plan."""
        return len(self.plan.offsets)

    @property
    def nominal(self) -> Rollout:
        """The nominal trajectory, or else the last one, shifted. The plan must have been simulated once."""
        nominal = self.rollouts[0] if self.rollouts else self._last_nominal
        assert nominal is not None
        return nominal

    @property
    def notable(self) -> float:
        """The least gain on the plan that is worth searching for."""
        return self.scale.notable(self.nominal)

    def move(self, played: int, horizon: int, is_as_predicted: bool) -> None:
        """Drop the steps that were played, and cut or extend the rest to a horizon."""
        self._valid_steps = None
        if self.rollouts and is_as_predicted and self._can_start_midway() and not self.plan.is_users_policy:
            self._valid_steps = self.rollouts[0].part(played, played + horizon)
        if self.rollouts or self._last_nominal:
            self._last_nominal = self.nominal.shifted(played, horizon)
        if self._gains is not None:
            self._gains = shifted(self._gains, played, horizon)
        self.plan = self.plan.shifted(played, horizon)
        self._challengers = [plan.shifted(played, horizon) for plan in self._challengers]
        self.rollouts = []
        self.tried = []
        self.is_noisy |= len(self.simulator.roots) > 1

    def begin(self, with_users_policy: bool) -> None:
        """Start a search. The user's policy becomes the incumbent, and the old plan must beat it to come back."""
        self.schedule.start_with_the_best()
        self._challengers = []
        if with_users_policy and not self.plan.is_users_policy:
            if self._last_nominal:
                self._challengers.insert(0, self.plan)
            self._set_plan(Plan(np.zeros_like(self.plan.offsets), is_users_policy=True))

    def from_step(self, start: int, horizon: int) -> "Search":
        """Return a search that starts from a state of the nominal trajectory, as if that were the real one."""
        search = copy.copy(self)
        search.simulator = self.simulator.ahead(self.nominal.states[start - 1 : start], start)
        search.move(start, horizon, is_as_predicted=False)
        return search

    def append(self, start: int, other: "Search") -> None:
        """Replace the plan from one of its steps on by the plan of a search that started there."""
        self._set_plan(self.plan.followed_by(start, other.plan))
        self._gains = self.plan.gains
        self._challengers = []
        self._last_nominal = None
        self.is_noisy |= other.is_noisy

    def _set_plan(self, plan: Plan) -> None:
        if self.rollouts:
            self._last_nominal = self.rollouts[0]
        self.plan = plan
        self.rollouts = []
        self._valid_steps = None

    def evaluate(self) -> None:
        """Find the plan's rollout from the real state, if the limits allow."""
        if self._valid_steps and self._valid_steps.steps:
            rollout = self.simulator.extend(self._valid_steps, self.plan, self._seed)
            self.rollouts = [rollout] if rollout else []
        elif self.is_noisy:
            self.repeat(min(max(self.simulator.room(self.horizon) // 8, 1), _FIRST_ROLLOUTS))
        else:
            self.repeat()
        self._valid_steps = None

    def repeat(self, count: int = 1) -> None:
        """Simulate the plan on fresh noise."""
        seeds = self.simulator.draw_seeds(count)
        self._note_rollouts(self.simulator.run([self.plan] * count, seeds, keeps_checkpoints=True), seeds[0])

    def glance_for_noise(self) -> None:
        """Simulate the first step twice, which shows most noise for two calls."""
        if not self.is_noisy:
            first = Plan(np.zeros_like(self.plan.offsets[:1]))
            rollouts = self.simulator.run([first, first], self.simulator.draw_seeds(2), keeps_checkpoints=False)
            self.is_noisy = len(rollouts) == 2 and rollouts[0].parts_from(rollouts[1])

    def _note_rollouts(self, rollouts: list[Rollout], first_seed: int) -> None:
        """Take in new rollouts of the plan. One that parts from the last refutes a splice, or else shows noise."""
        if not rollouts:
            return
        if self.rollouts and not self.is_noisy:
            self.is_check_due = False
            if self.rollouts[0].parts_from(rollouts[0]):
                self.is_check_due = self.rollouts[0].is_spliced
                self.is_noisy = not self.rollouts[0].is_spliced
                self._may_splice = False
        self.rollouts = (rollouts + self.rollouts)[:_KEPT_ROLLOUTS] if self.is_noisy else rollouts
        self._seed = first_seed

    def advance(self) -> float | None:
        """Run one round. Return what it gained, or None if the limits leave no room for it."""
        # A batched model's time goes by its rounds, so there the incumbent and the challengers join an optimiser's.
        if not self.rollouts and not (self._is_batched and self._last_nominal):
            self.evaluate()
            return 0.0 if self.rollouts else None
        if not self._is_batched and self.simulator.room(self.horizon) > 0:
            if self.is_check_due and not self.is_noisy:
                self.repeat()
                return 0.0
            if self._challengers:
                return self._contest(Proposal([self._challengers.pop(0)]), None)
        for index in self.schedule.order():
            gain = self._give_a_round(index)
            if gain is not None:
                return gain
        return None

    def _give_a_round(self, index: int) -> float | None:
        stepper = self.simulator.stepper
        started = clock()
        if started + self._seconds_to_propose[index] > stepper.account.deadline:
            self._seconds_to_propose[index] *= 0.99  # so that one slow proposal does not shut it out for good
            return None
        most = self.simulator.room(self.horizon)
        if most > 1 and self.is_noisy:
            most //= 2  # the rest is for the paired test
        elif most > 1 and self._is_batched:
            most -= 1  # for the incumbent
        fewest = min(stepper.best_batch_size, most)
        proposal = self._optimisers[index].propose(self._incumbent(), fewest, most)
        self._seconds_to_propose[index] = clock() - started
        calls = stepper.account.calls
        gain = self._contest(proposal, self._optimisers[index]) if proposal.plans else None
        if gain is not None:
            cost = max((stepper.account.calls - calls) / self.horizon, fewest - 1)
            self.schedule.note(index, min(gain, self.notable) / self.notable, cost, proposal.keeps_turn)
        return gain

    def _incumbent(self) -> Incumbent:
        nominal = self.nominal
        if len(self.rollouts) > 1:  # their mean holds less of the noise
            actions = np.mean([rollout.actions for rollout in self.rollouts], axis=0)
            features = np.mean([rollout.features for rollout in self.rollouts], axis=0)
            nominal = nominal._replace(actions=actions, features=features)
        has_time_left = self.horizon != self.simulator.steps_left
        may_fail_at_last = has_time_left and self.simulator.rewards_seen.early_ends > 0
        ends_early = nominal.end == TERMINATED and (nominal.steps < self.horizon or may_fail_at_last)
        goes_on = has_time_left and not nominal.end
        return Incumbent(nominal, self._gains, self.simulator.time, goes_on, self.is_noisy, ends_early)

    def _contest(self, proposal: Proposal, optimiser: Optimiser | None) -> float | None:
        """Simulate the candidates on the incumbent's noise, put the best to the test, and return the gain."""
        plans = proposal.plans
        if self._is_batched:
            plans = plans + self._challengers
            self._challengers = []
        if self.is_noisy and self.plan.gains is not None:  # without feedback no candidate would stand a chance
            features = self._incumbent().nominal.features
            plans = [plan.with_feedback(self.plan.gains, features) for plan in plans]
        window = proposal.window if plans is proposal.plans else None
        rollouts = self._simulate(plans, window)
        if not rollouts:
            return None
        self.tried = (rollouts + self.tried)[:_SKETCHED]
        advantages = np.array([rollout.value for rollout in rollouts]) - self.nominal.value
        own = len(proposal.plans)
        if optimiser and (untested := optimiser.learn(rollouts[:own], advantages[:own])):
            self._set_plan(untested)
            return 0.0
        if plans[0].gains is not None and (self._gains is None or self._takes_any_gains):
            self._gains = plans[0].gains
        best = int(advantages.argmax())
        gain = self._challenge(plans[best], rollouts[best], float(advantages[best]))
        if optimiser and self._is_hybrid and not (window or self.is_noisy):
            self._challengers += cross_over(self.nominal, rollouts) + stopped_in_time(self.nominal, rollouts)
        if not (self.is_noisy or self.plan.is_users_policy):  # feedback leaves the nominal trajectory as it is
            self.plan = self.nominal.tracking(self._gains)
        return gain

    @property
    def _takes_any_gains(self) -> bool:
        """Without noise no rollout tells feedbacks apart, so the latest is taken, unless a poor one could fall."""
        return not (self.is_noisy or self.simulator.rewards_seen.early_ends)

    def _simulate(self, plans: list[Plan], window: range | None) -> list[Rollout]:
        """Return the rollouts of the first candidates, which can be set beside the nominal trajectory."""
        simulator = self.simulator
        if self._is_batched and not self.plan.is_users_policy and simulator.room(self.horizon) > 1:
            seed = simulator.draw_seeds(1)[0]
            rollouts = simulator.run([self.plan, *plans], [seed] * (len(plans) + 1), keeps_checkpoints=True)
            self._note_rollouts(rollouts[:1], seed)
            return rollouts[1:]
        wants_checkpoints = window is not None and self._may_splice and not self.is_noisy
        if not self.rollouts or (wants_checkpoints and not self.nominal.has_checkpoints):
            self.repeat()
        if not self.rollouts:
            return []
        # Checkpoints take time, and spare a winner one more rollout, which matters only where calls are scarce.
        are_calls_scarce = simulator.room(self.horizon) < _KEPT_ROLLOUTS
        if window and self._can_start_midway() and window.start < self.nominal.steps:
            return simulator.run_window(plans, window, self.nominal, self._seed, keeps_checkpoints=are_calls_scarce)
        return simulator.run(plans, [self._seed] * len(plans), keeps_checkpoints=are_calls_scarce)

    def _can_start_midway(self) -> bool:
        return self.nominal.has_checkpoints and self._may_splice and not self.is_noisy

    def _challenge(self, plan: Plan, rollout: Rollout, advantage: float) -> float:
        """Replace the incumbent if the candidate beats it by more than luck, and return what that gained."""
        rollouts = [rollout]
        if self.is_noisy:
            if advantage <= self.notable:
                return 0.0
            if result := paired_test.compare(self.simulator, self.plan, plan):
                self._note_rollouts(result.incumbents, result.first_seed)
                if not result.candidate_wins:
                    return 0.0
                rollouts = result.candidates
                advantage = result.advantage
            elif self.plan.is_users_policy:
                return 0.0
        elif advantage <= 0:
            return 0.0
        self.plan = plan
        self.rollouts = rollouts[:_KEPT_ROLLOUTS]
        if plan.gains is not None:
            self._gains = plan.gains
        self._replacements += 1
        self.is_check_due |= self._replacements.bit_count() == 1  # ever more seldom
        return advantage
