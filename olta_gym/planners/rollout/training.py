"""When a network is trained, and when its policy is ready to challenge the incumbent."""

import math

import numpy as np

from olta_gym.planners.rollout.learner import Learner
from olta_gym.planners.rollout.policies import BasePolicy, LearnedPolicy, RandomPolicy
from olta_gym.planners.rollout.practice import Practice
from olta_gym.planners.rollout.stepping import PairedStepper, Places
from olta_gym.policy.policy import Policy

_LONGEST_EPISODE = 300  # decisions; a longer one counts as several
_UPDATES_TO_GUIDE = 60  # before the network picks the actions of the simulated episodes
_UPDATES_TO_PLAY = 400
_SHORT_OF_THE_BUDGET = 64  # calls, too few to wait for


class Training:
    """It spends the budget in the first episode, and √n times as much in n episodes."""

    def __init__(self, stepper: PairedStepper, budget: int, discount: float, rng: np.random.Generator) -> None:
        self._stepper = stepper
        self._budget = budget
        self._discount = discount
        self._rng = rng
        self.learner: Learner | None = None
        self._loaded: Policy | None = None
        self.begin_anew()

    def begin_anew(self) -> None:
        """Start on a model that has changed. The network is kept, as a start."""
        self.episodes = 1
        self.decisions = 0
        #: Whether more training has been seen to change nothing.
        self.has_converged = False
        self._calls = 0
        self._calls_at_the_last_challenge = 0
        self._has_stale_data = True
        self._has_seen_an_end = False
        self.forget_the_states()

    def forget_the_states(self) -> None:
        """Drop the simulated episodes under way, as their states are no longer those of the model."""
        self._practice = Practice(self._stepper, self._rng)

    def start_from(self, policy: Policy) -> bool:
        """Count a loaded policy as the first episode's training, and go on from its weights, if it fits this world."""
        if policy.fits(self._stepper.width, self._stepper.stepper.world.actions):
            self._loaded = policy
            self._calls = self._budget
            self._calls_at_the_last_challenge = self._budget
        return self._loaded is not None

    def note(self, real: Places, is_first: bool) -> None:
        """Take in a real state, from which simulated episodes may start."""
        self._practice.note(real, is_first)

    def some_places(self, count: int) -> Places | None:
        """Return the states of a few of the simulated episodes, if any are under way."""
        return self._practice.some_places(count)

    @property
    def _calls_due(self) -> int:
        age = max(self.episodes, self.decisions / _LONGEST_EPISODE)
        return 0 if self.has_converged else round(self._budget * math.sqrt(age)) - self._calls

    @property
    def is_at_its_start(self) -> bool:
        """Whether some of the first episode's calls are still to be made."""
        return self._calls + _SHORT_OF_THE_BUDGET < self._budget and not self.has_converged

    @property
    def has_found_nothing(self) -> bool:
        """Whether the first episode's calls have all earned the same, and none has ended an episode."""
        is_done = not self.is_at_its_start and self._calls > 2 * _SHORT_OF_THE_BUDGET and not self._has_seen_an_end
        return is_done and self.learner is not None and not self.learner.has_seen_a_difference

    def policy(self) -> LearnedPolicy | None:
        """Return what the network would now play, once it has been trained for long enough."""
        learner = self.learner
        if learner is None or learner.updates < min(_UPDATES_TO_PLAY, self._budget // 40 + 1):
            return None
        lasting_copy = learner.network.widened(learner.network.inputs)
        return LearnedPolicy(lasting_copy, learner.encoding)

    def challenger(self) -> LearnedPolicy | None:
        """Return the policy after each doubling of the calls, and when those that were due have been made."""
        last = self._calls_at_the_last_challenge
        is_done = self._calls_due < _SHORT_OF_THE_BUDGET and self._calls > 1.1 * last
        if not (is_done or self._calls >= max(2 * last, self._budget / 4)) or not (policy := self.policy()):
            return None
        self._calls_at_the_last_challenge = self._calls
        return policy

    def step(self, calls: float, guide: BasePolicy | None) -> bool:
        """Simulate a step of some episodes, and learn from it. Return False if that is not due, or has no room.

        They follow the `guide`, if there is one, and else the network.
        """
        learner = self.learner
        policy: BasePolicy = RandomPolicy(self._stepper, self._rng)
        if learner and learner.updates >= _UPDATES_TO_GUIDE:
            policy = LearnedPolicy(learner.network, learner.encoding)
        account = self._stepper.stepper.account
        before = account.calls
        groups = self._practice.step(int(min(calls, self._calls_due)), policy, guide)
        self._calls += account.calls - before
        if groups is None:
            return False
        if learner is None:
            learner = self.learner = Learner(groups, self._stepper.outputs, self._discount, self._rng, self._loaded)
        elif self._has_stale_data:
            learner.forget_the_data(groups)
        self._has_stale_data = False
        self._has_seen_an_end |= bool(groups.has_ended.any())
        learner.learn(groups)
        return True
