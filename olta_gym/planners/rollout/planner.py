"""The planner `rollout`, which compares actions by rollouts of the best policy that it knows."""

import dataclasses
import math

import numpy as np

from olta_gym.model import Action, World
from olta_gym.planners.account import Account
from olta_gym.planners.contract import NO_REWARD_IN_REACH, Anytime, Doubt, Remedy, Situation, Sketch, Traits, care_of
from olta_gym.planners.model_watch import ModelWatch
from olta_gym.planners.rollout.comparison import Comparison, TrackRecord
from olta_gym.planners.rollout.nodes import RolloutNode, sketch_of
from olta_gym.planners.rollout.policies import (
    BasePolicy,
    ConstantPolicy,
    LearnedPolicy,
    RandomPolicy,
    UsersPolicy,
    candidates_around,
    ranked,
)
from olta_gym.planners.rollout.stepping import PairedStepper
from olta_gym.planners.rollout.tournament import LONGEST, Tournament, whole_depth
from olta_gym.planners.rollout.training import Training
from olta_gym.planners.settings import Settings, in_force
from olta_gym.planners.simulation import Simulation
from olta_gym.planners.stepping.stepper import Stepper
from olta_gym.policy.policy import Policy

#: The calls of training in the first episode. In n episodes there are √n times as many.
BUDGET = 105_000
COMPILED_BUDGET = 400_000
_DECISIONS_FOR_THE_BUDGET = 15  # so that none takes long
_LEAST_FOR_A_DECISION = 7000  # calls of that budget
_TOURNAMENT_SHARE = 1 / 12  # of the budget, for each
_FOR_A_SEARCH = 1000  # calls; a check takes a third of them
_FAR_SEARCH = 4  # times as many, where the rollouts must be long
_TO_BEAT_THE_USER = 40  # steps; over fewer, an action could win just by neglecting the future
_MOST_CANDIDATES = 64
_FEW_CANDIDATES = 5  # where a network ranks them, or in a Box
_MOST_CONSTANTS = 16
_SHORTEST = 8  # steps of a search's rollouts
_LONGEST = 20
_CHECK_INTERVAL = 10  # decisions
_TOLERANCE = 0.1  # of what the policy gains over random play, which a search may gain over it
_STRANGE = 1.0  # see `Encoding.strangeness`
_WATCHED_STEPS = 6  # in a record; and several are kept, since a change may show in few steps
_RECORDS = 16


class RolloutPlanner(Anytime):
    """Approximate policy iteration (Tesauro and Galperin, 1996), with OLTA's question asked of the policy.

    A search compares actions by rollouts of the *incumbent*: the best policy so far, as tournaments find it among
    random play, constant actions, the user's policy and a network that is trained meanwhile. The network plays for
    free while it is the incumbent and searches gain little over it.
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
        self._budget = in_force(settings.budget)
        self._discount = in_force(settings.discount)
        self._care = care_of(settings.thrift)
        self.forget()

    def forget(self) -> None:
        world = self.simulation.world
        self._rng = np.random.default_rng(self.simulation.rng.bits())
        self._paired = PairedStepper(self.stepper)
        self._random = RandomPolicy(self._paired, self._rng)
        self._model_watch = ModelWatch(self.stepper, _RECORDS)
        self._model_version = world.edition()
        self._revision = world.revision
        self.training = Training(self._paired, self._budget, self._discount, self._rng)
        self._comparison: Comparison | None = None
        self._longest = -1  # of the episodes, in steps
        self._is_first = True  # decision of an episode
        self._since_a_search = 0
        self._tournament: Tournament | None = None
        self._has_begun = False

    def _begin_anew(self) -> None:
        """Let the simple policies compete, as nothing is known of this model."""
        users = self.settings.rollout_policy
        policies: list[BasePolicy] = [self._random]
        if isinstance(users, Policy) and not self._has_begun and self.training.start_from(users):
            policies.insert(0, LearnedPolicy(users.network, users.encoding))
        elif users is not None:
            policies.insert(0, UsersPolicy(self._paired))
        self._users = policies[0] if users is not None else None
        self._has_begun = True
        count = int(min(_MOST_CONSTANTS, self.stepper.calls_for_a_decision // 3 - len(policies)))
        constants: list[np.ndarray | int] = [np.zeros(self._paired.outputs)]
        if not self._paired.is_box:  # the first action is often to do nothing
            constants = [0, *(1 + self._rng.permutation(self._paired.outputs - 1))]
        policies += [ConstantPolicy(self._paired, action) for action in constants[: max(count, 0)]]
        self._sees_far = False
        self._stake = 0.0
        self._best_simple = policies[0]
        self._set_incumbent(policies[0])
        self._begin_a_tournament(policies, margin=0.0 if users is None else 2.0)

    def _set_incumbent(self, policy: BasePolicy) -> None:
        self._incumbent = policy
        self._record = TrackRecord(least_margin=1.0 if policy is self._users else 0.0)

    def _begin_a_tournament(self, policies: list[BasePolicy], margin: float) -> None:
        budget = round(_TOURNAMENT_SHARE * self._budget)
        self._tournament = Tournament(self._paired, policies, margin, budget, self._discount, self._rng)

    def start_episode(self) -> None:
        if not self._is_first:
            self.training.episodes += 1
        self._is_first = True

    def played(self, plan: RolloutNode) -> None:
        self.training.decisions += 1
        self._since_a_search += 1
        self._is_first = False

    @property
    def policy(self) -> Policy | None:
        world = self.simulation.world
        learned = self._incumbent if self._has_begun and isinstance(self._incumbent, LearnedPolicy) else None
        learned = learned or self.training.policy()
        if learned is None or world.hides_observations:
            return None
        width = self._paired.width
        return Policy(learned.network, learned.encoding, world.actions, width, self._longest, self.settings.features)

    @property
    def _is_trusted(self) -> bool:
        """Whether the incumbent is a network, over which searches have gained too little to be worth their calls."""
        if not isinstance(self._incumbent, LearnedPolicy):
            return False
        return self._record.most_gain <= _TOLERANCE / self._care**2 * max(self._stake, 0.0)

    def _allowed(self, now: Situation) -> np.ndarray:
        return np.ones((1, 1), bool) if self._paired.is_box else self.stepper.flags(now.allowed)[None]

    def carry(self, plan: RolloutNode, played: Action, now: Situation) -> RolloutNode | None:
        if not self._is_trusted or self.training.is_at_its_start:
            return None
        self._root = self._paired.place(now.state, now.steps_left)
        self._comparison = None
        preferences = self._incumbent.preferences(self._root, np.zeros(1, int))
        action = self._paired.best_actions(preferences, self._allowed(now))[0]
        return RolloutNode(self._paired.as_action(action), now.allowed, *plan.samples_of(played))

    def doubt(self, plan: RolloutNode, now: Situation) -> Doubt:
        assert isinstance(self._incumbent, LearnedPolicy)
        strangeness = self._incumbent.encoding.strangeness(self._root.seen[0])
        if strangeness > _STRANGE:
            subject = "this state is unlike those that the policy knows"
            return Doubt(Remedy.IMPROVE, subject, strangeness, _STRANGE, is_worded=True)
        measures = self._since_a_search, round(_CHECK_INTERVAL / self._care) - 1
        if measures[0] > measures[1]:
            return Doubt(Remedy.IMPROVE, "a check of the policy is due", *measures, is_worded=True)
        return Doubt(Remedy.NONE, "the policy was checked a few steps ago", *measures, is_worded=True)

    def resume(self, plan: RolloutNode, now: Situation) -> None:
        self.start(now)

    def start(self, now: Situation) -> None:
        world = self.simulation.world
        self._root = self._paired.place(now.state, now.steps_left)
        self._longest = max(self._longest, now.steps_left)
        has_new_states = self._model_version != world.edition()
        if has_new_states:
            self._model_version = world.edition()
            self._model_watch.clear()
            self.training.forget_the_states()
        if self._revision != world.revision or self._model_watch.has_changed():
            self._revision = world.revision
            self._model_watch.clear()
            self.training.begin_anew()
            self._begin_anew()
        elif not self._has_begun:
            self._begin_anew()
        elif has_new_states and self._tournament:
            self._tournament.drop_the_round()
        if self._is_first or has_new_states:
            self._first_place = self._root
        self.training.note(self._root, self._is_first)
        self._since_a_search = 0
        self._allow_a_share_of_the_budget()

    def _allow_a_share_of_the_budget(self) -> None:
        self._comparison = None
        for_a_decision = max(_LEAST_FOR_A_DECISION, self._budget // _DECISIONS_FOR_THE_BUDGET)
        self._calls_for_training = for_a_decision
        self._calls_for_tournaments = for_a_decision

    def advance(self, now: Situation) -> bool:
        if self._comparison is None:
            if self._compete(now) or self._train(now):
                return True
            self._watch_some_steps()
            self._comparison = self._new_comparison(now)
        calls = min(self._calls_left(), self._last_call - self.account.calls)
        if self._comparison.sample(self._root, calls, self._discount, self._rng):
            return True
        if not self._would_give_up_too_soon(self._comparison):
            return False
        self._allow_a_share_of_the_budget()
        return True

    def _would_give_up_too_soon(self, comparison: Comparison) -> bool:
        """If the action ends the episode, no later decision can go on with the training, so this one must."""
        has_room = self._calls_left() > 2 * _LEAST_FOR_A_DECISION
        return comparison.ends_at_once[self._chosen(comparison)] and self.training.is_at_its_start and has_room

    def _chosen(self, comparison: Comparison) -> int:
        return comparison.leader() if self._incumbent is self._random else self._record.choice(comparison)

    def _calls_left(self) -> float:
        return min(self.account.calls_left, 0.8 * self.stepper.calls_in_the_time_left)

    def _compete(self, now: Situation) -> bool:
        """Go on with the tournament, if one is under way and the calls allow."""
        tournament = self._tournament
        if tournament is None:
            return False
        size = self._candidate_count(now)
        calls = min(self._calls_for_tournaments, self._calls_left() - self._calls_for_the_search(size))
        root = self._root if 2 * now.steps_left >= self._longest else self._first_place
        before = self.account.calls
        if not (tournament.is_finished or tournament.advance(root, self.settings.horizon, self._depth(size), calls)):
            return False
        self._calls_for_tournaments -= self.account.calls - before
        if tournament.is_between_rounds:
            self._take_the_standings(tournament)
        elif not (tournament.has_standings or tournament.is_a_challenge or self._users or self.stepper.has_leaf):
            self._follow_the_first_round(tournament, size)
        return True

    def _follow_the_first_round(self, tournament: Tournament, size: int) -> None:
        """Play the round's leader, if the few steps that a search can now afford would favour another policy."""
        steps_of_a_search = max(int(self._usual_calls(size) // size), 1)
        leader = tournament.leader_of_the_round()
        if leader not in (self._random, tournament.leader_of_the_round(steps_of_a_search)):
            self._sees_far = True
            self._set_incumbent(leader)
        elif self._calls_left() >= size:  # or the search could not try each action
            self._sees_far = False
            self._set_incumbent(self._random)

    def _take_the_standings(self, tournament: Tournament) -> None:
        winner = tournament.winner
        if not tournament.is_a_challenge:
            self._best_simple = winner
            self._sees_far = tournament.first_steps_mislead and not self.stepper.has_leaf
        elif not tournament.is_finished:
            return
        elif winner is self._incumbent is not self._users and tournament.has_made_no_difference:
            winner = tournament.policies[1]  # it plays alike, and only a network may play for free
        if isinstance(winner, LearnedPolicy) and isinstance(self._incumbent, LearnedPolicy):
            self._incumbent = winner  # it differs little, so its track record stands
        elif winner is not self._incumbent:
            self._set_incumbent(winner)
        if tournament.is_finished:
            self._tournament = None
            self._stake = tournament.gain_for_a_step(self._random)
            has_two_networks = tournament.is_a_challenge and isinstance(tournament.policies[0], LearnedPolicy)
            self.training.has_converged = has_two_networks and tournament.has_made_no_difference

    def _train(self, now: Situation) -> bool:
        """Go on with the training, if that is due and the calls allow. Now and then its policy gets a tournament."""
        if self._tournament is None and (challenger := self.training.challenger()):
            policies = list(dict.fromkeys([self._incumbent, challenger, self._best_simple, self._random]))
            self._begin_a_tournament(policies, margin=self._margin_for_a_network())
            return True
        calls = self._calls_left() - self._calls_for_the_search(self._candidate_count(now))
        before = self.account.calls
        guide = self._incumbent if isinstance(self._incumbent, UsersPolicy) else None
        has_trained = self.training.step(min(calls, self._calls_for_training), guide)
        self._calls_for_training -= self.account.calls - before
        return has_trained

    def _margin_for_a_network(self) -> float:
        """More training is likely to have helped, so a later network must only not be clearly worse."""
        if isinstance(self._incumbent, LearnedPolicy) and self._incumbent is not self._users:
            return -1.0
        return 2.0 if self._incumbent is self._users else 1.0

    def _watch_some_steps(self) -> None:
        if places := self.training.some_places(_WATCHED_STEPS):
            preferences = self._incumbent.preferences(places, np.arange(len(places.seen)))
            actions = self._paired.best_actions(preferences, self._paired.allowed(places.states))
            self._model_watch.record(places.states, self._paired.as_played(actions))

    def _candidate_count(self, now: Situation) -> int:
        if self._paired.is_box:
            return _FEW_CANDIDATES
        most = _FEW_CANDIDATES if isinstance(self._incumbent, LearnedPolicy) else _MOST_CANDIDATES
        return int(min(most, now.allowed.bit_count(), max(self.stepper.calls_for_a_decision, 1)))

    def _usual_calls(self, size: int) -> float:
        """Under a limit a search leaves a third to the rest, but only once each candidate has room for a rollout.

        A tournament's first round comes before it, since a few short rollouts can do worse than any simple policy.
        """
        usual = self._care * _FOR_A_SEARCH / (3 if self._is_trusted else 1)
        limit = self.stepper.calls_for_a_decision
        if self._tournament and not self._tournament.has_standings:
            return min(usual, limit / 4)
        return min(usual, max(2 * limit / 3, min(limit, _SHORTEST * size)))

    def _depth(self, size: int) -> int:
        """Return the steps of a search's rollouts, where they need not reach the episode's end."""
        if self.settings.horizon or self.stepper.has_leaf:
            return self.settings.horizon or 1
        return int(np.clip(2 * math.sqrt(self._usual_calls(size) / size) + 1, _SHORTEST, _LONGEST))

    def _far_depth(self) -> int | None:
        """Return the steps that a search's rollouts must have, if shorter ones could mislead it."""
        whole = whole_depth(self._root, self.settings.horizon)
        if self._sees_far:
            return whole
        return min(whole, _TO_BEAT_THE_USER) if self._incumbent is self._users and not self.stepper.has_leaf else None

    def _calls_for_the_search(self, size: int) -> float:
        """A search that cannot afford the rollouts which it must have would do harm."""
        depth = self._far_depth()
        if depth is None:
            return self._usual_calls(size)
        calls = min(
            max(_FAR_SEARCH * self._usual_calls(size), 4 * size * depth), 2 * self.stepper.calls_for_a_decision / 3
        )
        return calls if calls >= 2 * size * depth else 0.0

    def _new_comparison(self, now: Situation) -> Comparison:
        size = self._candidate_count(now)
        calls = min(self._calls_for_the_search(size), self._calls_left())
        self._last_call = self.account.calls + calls
        preferences = self._incumbent.preferences(self._root, np.zeros(1, int))
        if self._paired.is_box:
            actions = candidates_around(preferences, size, self._rng)[0]
        else:
            actions = ranked(preferences, self._allowed(now), self._rng)[0, : int(min(size, max(calls, 1)))]
        samples = 1 if self._incumbent is self._random else 2  # or no other action could be shown to be better
        depth = max(min(self._depth(size), int(calls // (samples * len(actions)))), 1)
        depth = self._far_depth() or depth
        depth = min(depth, now.steps_left) if now.steps_left > 0 else depth
        return Comparison(self._paired, self._incumbent, actions, depth)

    def best(self, now: Situation) -> RolloutNode:
        comparison = self._comparison = self._comparison or self._new_comparison(now)
        is_random = self._incumbent is self._random
        self._choice = self._chosen(comparison)
        self._record.note(comparison)
        node = RolloutNode.of(comparison, self._choice, self._paired.as_action)
        if self._sees_far or not is_random:  # the policy has an action, whatever the search could weigh
            node.action = self._paired.as_action(comparison.actions[self._choice])
            node.tried = now.allowed
        if self.training.has_found_nothing and not (self.stepper.has_leaf or 0 < self._longest <= LONGEST):
            self.warn_once(NO_REWARD_IN_REACH)
        return node

    def sketch(self) -> Sketch | None:
        if self._comparison is None:
            return None
        return sketch_of(self._comparison, self._choice, is_a_check=isinstance(self._incumbent, LearnedPolicy))
