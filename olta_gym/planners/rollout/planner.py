"""The rollout planner."""

import dataclasses
import math
from collections import deque
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from olta_gym.model import Action, World
from olta_gym.planners.account import Account
from olta_gym.planners.contract import Anytime, Doubt, Remedy, Situation, Sketch, Traits, care_of
from olta_gym.planners.rollout.advisor import Advisor
from olta_gym.planners.rollout.comparison import Comparison, lead, roll_out
from olta_gym.planners.rollout.learner import Learner
from olta_gym.planners.rollout.memory import Groups
from olta_gym.planners.rollout.nodes import RolloutNode, sketch_of
from olta_gym.planners.rollout.practice import Practice, groups_among
from olta_gym.planners.rollout.stepping import PairedStepper, Places
from olta_gym.planners.settings import Settings, in_force
from olta_gym.planners.simulation import Simulation
from olta_gym.planners.stepping.runs import Steps
from olta_gym.planners.stepping.stepper import Stepper
from olta_gym.policy.policy import Policy

#: The calls of practice in the first episode. In n episodes there are √n times as many.
BUDGET, COMPILED_BUDGET = 105_000, 400_000
_LONGEST_EPISODE = 300  # decisions; a longer one counts as several
_FOR_A_DECISION = 7000  # calls of practice, or a fifteenth of a larger budget, so that none takes long
_FOR_A_CHECK, _FOR_A_PLAIN_SEARCH = 320, 1000  # calls
_CANDIDATES, _PLAIN_CANDIDATES = 4, 64  # of a check, and before anything has been learned
_DEPTH, _PLAIN_DEPTH = 4, 20  # steps of a rollout, likewise
_SOONEST, _LATEST = 4, 12  # decisions from one check to the next
_STRANGE = 1.0  # see `Encoding.strangeness`
_WORTH_NOTING = 0.002  # of the return of a rollout
_WITNESSES, _KEPT_WITNESSES = 6, 16  # steps in one; and how many are kept, since a change may show in few steps
_STREAK = 5  # checks in a row that fail, where few did before
_DUELS, _DUEL_DEPTH = 24, 50  # between the learned policy and the user's


class _Witness(NamedTuple):
    """Steps that must come out the same on the same seeds, for as long as the model is the same."""

    places: Places
    actions: np.ndarray
    seeds: np.ndarray
    outcome: np.ndarray


class RolloutPlanner(Anytime):
    """Approximate policy iteration (Tesauro and Galperin, 1996), with OLTA's question asked of the policy.

    A decision that searches first practises, as far as the budget is due, and then checks the policy's action by
    paired rollouts. The others play the policy.
    """

    traits = Traits(
        {"budget": None, "horizon": None, "discount": 0.999, "leaf_value": None, "rollout_policy": None}, takes_box=True
    )

    @classmethod
    def adjust(cls, settings: Settings, world: World) -> Settings:
        usual = COMPILED_BUDGET if world.compilable and not callable(settings.rollout_policy) else BUDGET
        return dataclasses.replace(settings, budget=settings.budget or round(usual * care_of(settings.thrift)))

    def __init__(self, settings: Settings, simulation: Simulation, account: Account) -> None:
        super().__init__(settings, simulation, account)
        self.stepper = Stepper(settings, simulation, account)
        self._budget, self._care = in_force(settings.budget), care_of(settings.thrift)
        self.forget()

    def forget(self) -> None:
        self._rng = np.random.default_rng(self.simulation.rng.bits())
        self._paired = PairedStepper(self.stepper)
        self._advisor = Advisor(self._paired, self.settings.rollout_policy is not None, self._budget, self._rng)
        self._edition, self._revision = self.simulation.world.edition(), self.simulation.world.revision
        self._comparison: Comparison | None = None
        self._longest = -1  # of the episodes, in steps
        self._forget_states()
        self._start_learning()

    def _forget_states(self) -> None:
        self._practice = Practice(self._paired, self._advisor, self._rng)
        self._witnesses: deque[_Witness] = deque(maxlen=_KEPT_WITNESSES)
        self._repeats_itself = True
        self._adopted: Groups | None = None

    def adopt(self, known: Sequence[Steps], now: Situation) -> None:
        if any(len(steps.ends) for steps in known):
            self._adopted = groups_among(Steps.joined(known), self._paired, now.steps_left)

    def _start_learning(self) -> None:
        """The network is kept, as a start."""
        self._practised = self._since_check = self._decisions = self._next_duel = 0
        self._episodes, self._interval, self._is_first = 1, float(_SOONEST), True
        self._refutations: deque[bool] = deque(maxlen=3 * _STREAK)
        self._has_stale_data, self._has_converged = True, False
        self._sample: tuple[int, Groups, np.ndarray] | None = None

    def start_episode(self) -> None:
        self._episodes += not self._is_first
        self._is_first = True

    def played(self, plan: RolloutNode) -> None:
        self._decisions, self._since_check, self._is_first = self._decisions + 1, self._since_check + 1, False

    @property
    def policy(self) -> Policy | None:
        learner, world = self._advisor.learner, self.simulation.world
        if learner is None or not self._advisor.has_learned or world.hides_observations:
            return None
        network = learner.network.widened(learner.network.inputs)
        return Policy(
            network, learner.encoding, world.actions, self._paired.width, self._longest, self.settings.features
        )

    def _allowed(self, now: Situation) -> np.ndarray:
        return np.ones((1, 1), bool) if self._paired.is_box else self.stepper.flags(now.allowed)[None]

    def carry(self, plan: RolloutNode, played: Action, now: Situation) -> RolloutNode | None:
        if not self._advisor.has_learned or (self._practised < self._budget and self._due() > 0):
            return None
        self._root, self._comparison = self._paired.place(now.state, now.steps_left), None
        action = self._advisor.actions(self._root, self._allowed(now))[0]
        if not (self._paired.is_box or now.allowed >> int(action) & 1):
            action = self._advisor.learned_actions(self._root, self._allowed(now))[0]
        return RolloutNode(self._paired.as_action(action), now.allowed, *plan.samples_of(played))

    def doubt(self, plan: RolloutNode, now: Situation) -> Doubt:
        learner = self._advisor.learner
        assert learner
        if (strangeness := learner.encoding.strangeness(self._root.seen[0])) > _STRANGE:
            return Doubt(
                Remedy.IMPROVE,
                "this state is unlike those that the policy knows",
                strangeness,
                _STRANGE,
                is_worded=True,
            )
        most = round(self._interval / self._care) - 1
        if self._since_check > most:
            return Doubt(Remedy.IMPROVE, "a check of the policy is due", self._since_check, most, is_worded=True)
        return Doubt(Remedy.NONE, "the policy was checked a few steps ago", self._since_check, most, is_worded=True)

    def resume(self, plan: RolloutNode, now: Situation) -> None:
        self.start(now)

    def start(self, now: Situation) -> None:
        world = self.simulation.world
        if self._edition != world.edition():
            self._edition = world.edition()
            self._forget_states()
        self._root, self._longest = self._paired.place(now.state, now.steps_left), max(self._longest, now.steps_left)
        if self._revision != world.revision or self._is_refuted_by_a_witness() or self._has_lost_its_touch():
            self._revision = world.revision
            self._forget_states()
            self._start_learning()
        self._practice.note(self._root, self._is_first)
        self._comparison, self._since_check = None, 0
        self._may_practise = min(self._due(), max(_FOR_A_DECISION, self._budget // 15))

    def _has_lost_its_touch(self) -> bool:
        checks = list(self._refutations)
        return len(checks) > 2 * _STREAK and all(checks[-_STREAK:]) and sum(checks[:-_STREAK]) <= 2

    def _due(self) -> int:
        age = max(self._episodes, self._decisions / _LONGEST_EPISODE)
        return 0 if self._has_converged else max(round(self._budget * math.sqrt(age)) - self._practised, 0)

    def _is_refuted_by_a_witness(self) -> bool:
        """A model that does not repeat itself at once has noise that no seed fixes, and gets no witness."""
        if not (self._witnesses and self._repeats_itself) or self._calls_left() < 10 * _WITNESSES:
            return False
        witness = self._witnesses.popleft()  # in turn, so that all from before a change are heard
        if len(self._witnesses) + 1 < _KEPT_WITNESSES:
            self._witnesses.append(witness)
        outcome = self._replayed(*witness[:3])
        return outcome is not None and not np.allclose(outcome, witness.outcome, 1e-5, 1e-9)

    def _replayed(self, places: Places, actions: np.ndarray, seeds: np.ndarray) -> np.ndarray | None:
        rows = np.arange(len(seeds))
        found = self._paired.step(places, rows, actions, seeds, np.zeros_like(rows))
        return None if found is None else np.column_stack([found[0], found[2].seen])

    def _take_a_witness(self) -> None:
        places = self._practice.some_places(_WITNESSES)
        if places is None or self._calls_left() < 10 * _WITNESSES or not self._repeats_itself:
            return
        allowed = self._paired.allowed(places.states)
        actions = self._advisor.candidates(places, allowed, 1, is_random=False)[0][:, 0]
        seeds = self._rng.integers(2**62, size=len(actions))
        first, second = (self._replayed(places, actions, seeds) for _ in range(2))
        if first is not None and second is not None:
            self._repeats_itself = np.array_equal(first, second) and self.simulation.world.is_exact
            self._witnesses.append(_Witness(places, actions, seeds, first))

    def _calls_left(self) -> int:
        return int(min(self.account.calls_left, 0.8 * self.stepper.calls_in_the_time_left))

    def advance(self, now: Situation) -> bool:
        if self._comparison is None:
            if self._practise():
                return True
            self._take_a_witness()
            self._duel(now)
            self._comparison = self._new_comparison(now)
        calls = min(self._calls_left(), self._check_ends - self.account.calls)
        learner = self._advisor.learner
        discount = learner.discount if learner and self._advisor.has_learned else in_force(self.settings.discount)
        return self._comparison.sample(self._paired, self._advisor, self._root, calls, discount, self._rng)

    def _for_the_check(self) -> int:
        """Calls. Under a limit it leaves a third to practice, but only once each action has room for a rollout."""
        usual = self._care * (_FOR_A_CHECK if self._advisor.has_learned else _FOR_A_PLAIN_SEARCH)
        limit = self.stepper.calls_for_a_decision
        least = (_DEPTH - 1 if self._advisor.has_learned else 2 * _DEPTH) * self._paired.outputs
        return round(min(usual, max(2 * limit / 3, min(limit, least))))

    def _practise(self) -> bool:
        before = self.account.calls
        groups = self._practice.step(min(self._may_practise, self._calls_left() - self._for_the_check()))
        if groups is None:
            self._practised += self._may_practise if self._may_practise < 5 else 0  # too few for a step
            return False
        self._may_practise -= self.account.calls - before
        self._practised += self.account.calls - before
        advisor = self._advisor
        if advisor.learner is None:
            advisor.learner = Learner(groups, self._paired.outputs, in_force(self.settings.discount), self._rng)
        elif self._has_stale_data:
            advisor.learner.forget_the_data(groups)
        if self._adopted:
            advisor.learner.memory.add(self._adopted)
        self._has_stale_data, self._adopted = False, None
        advisor.learner.learn(groups)
        self._note_convergence(advisor.learner)
        return True

    def _note_convergence(self, learner: Learner) -> None:
        """Practice ends early if doubling it has changed hardly any decision."""
        if self._paired.is_box or self._practised < max(2 * (self._sample[0] if self._sample else 0), self._budget / 8):
            return

        def choices(groups: Groups) -> np.ndarray:
            preferences = np.take_along_axis(learner.preferences(groups.seen, groups.steps_left), groups.actions, 1)
            return np.where(groups.is_tried, preferences, -np.inf).argmax(axis=1)

        if self._sample and np.mean(choices(self._sample[1]) == self._sample[2]) >= 0.99 and learner.has_a_preference:
            self._has_converged, self._may_practise = True, 0
        groups = learner.memory.draw(512, self._rng)
        self._sample = self._practised, groups, choices(groups)

    def _duel(self, now: Situation) -> None:
        """The user's policy stays in force until the learned one does better, on the same noise."""
        advisor, paired = self._advisor, self._paired
        depth = min(_DUEL_DEPTH, now.steps_left) if now.steps_left > 0 else _DUEL_DEPTH
        samples = min(_DUELS, (self._calls_left() - self._for_the_check()) // (2 * depth))
        if not (advisor.follows_the_user and advisor.has_learned) or self._practised < self._next_duel or samples < 2:
            return

        def choose(places: Places, arms: np.ndarray, _: np.ndarray) -> np.ndarray:
            actions, users = advisor.learned_actions(places, paired.allowed(places.states)), np.flatnonzero(arms == 0)
            if len(users):
                actions[users] = paired.users_actions(places.only(users).states)
            return actions

        firsts = np.array(
            [paired.users_actions(self._root.states)[0], advisor.learned_actions(self._root, self._allowed(now))[0]]
        )
        self._next_duel = self._practised + self._budget // 8
        if found := roll_out(paired, self._root, firsts, samples, depth, 1.0, choose, advisor.values, self._rng):
            gain, error = lead(found.returns[1], found.returns[0])
            advisor.follows_the_user = gain <= error

    def _new_comparison(self, now: Situation) -> Comparison:
        advisor, calls = self._advisor, min(self._for_the_check(), self._calls_left())
        self._check_ends = self.account.calls + calls
        size = _CANDIDATES + self._paired.is_box if advisor.has_learned else _PLAIN_CANDIDATES
        size = min(size, 9 if self._paired.is_box else now.allowed.bit_count(), max(calls, 1))
        actions = advisor.candidates(self._root, self._allowed(now), size, is_random=False)[0][0]
        depth = (
            _DEPTH if advisor.has_learned else int(np.clip(2 * math.sqrt(calls / size) + 1, 2 * _DEPTH, _PLAIN_DEPTH))
        )
        depth = self.settings.horizon or (1 if self.stepper.has_leaf and not advisor.has_learned else depth)
        return Comparison(actions, max(min(depth, calls // size), 1))

    def best(self, now: Situation) -> RolloutNode:
        comparison = self._comparison or self._new_comparison(now)
        best, gain, error = comparison.gain()
        is_trusted = self._advisor.has_learned or self._advisor.follows_the_user
        if self._advisor.has_learned and (self._has_converged or self._practised >= self._budget):
            size = abs(comparison.returns[0]).mean() if len(comparison.returns[0]) else 0.0
            self._note_check(comparison.refutes_the_policy and gain > _WORTH_NOTING * size)
        node = RolloutNode.of(comparison, best if gain > error or not is_trusted else 0, self._paired.as_action)
        if is_trusted:
            node.action, node.tried = (
                self._paired.as_action(comparison.actions[best if gain > error else 0]),
                now.allowed,
            )
        return node

    def _note_check(self, is_refuted: bool) -> None:
        self._refutations.append(is_refuted)
        self._has_converged &= not is_refuted
        self._interval = max(self._interval / 2, _SOONEST) if is_refuted else min(self._interval * 1.5, _LATEST)

    def sketch(self) -> Sketch | None:
        return sketch_of(self._comparison, self._advisor.has_learned) if self._comparison else None
