"""What all solved problems share: instances, units, the step, and the regret of an action."""

import bisect
import functools
import itertools
import zlib
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Generic, Protocol, TypeVar

import gymnasium as gym
import numpy as np

from olta_gym.messages import checks

State = TypeVar("State", bound=float | tuple[int, ...] | np.ndarray)
Action = TypeVar("Action")
CERTAIN = (1.0,)
_STEPS_OF_NAIVE_PLAY = 5000


class Solution(Protocol):
    """The optimal values of one instance, in the problem's own units."""

    def regret(self, time: int, state: Any, action: Any) -> float:
        """Return V*(s) − Q*(s, a) at that time."""


class Problem(gym.Env, Generic[State, Action]):
    """An episode of at most `steps` steps, whose rules and start are drawn from the number of the `instance`.

    A family writes its rules in natural units. The instance also draws the units that an agent meets: a scale and an
    offset for the rewards, and for each number of the observation, which is the state followed by the time.
    """

    metadata = {"render_modes": []}
    steps: int
    #: No number in a state is further from zero than this.
    largest: float
    #: The most that is added to each reward or taken from it: a few usual rewards. It is zero where an episode can
    #: end early, since an offset would then change the best policy.
    largest_offset = 5.0
    start: State
    #: What an agent must be given so that it does not see what is hidden.
    agent_settings: Mapping[str, object] = {}

    def __init__(self, instance: int = 0, render_mode: str | None = None) -> None:
        self.instance = checks.whole("instance", instance)
        if render_mode is not None:
            raise ValueError("a solved problem draws no picture; record it, and the replay plots its numbers")
        rng = np.random.default_rng([zlib.crc32(type(self).__name__.encode()), self.instance])
        self.draw(rng)
        self.action_space = self.draw_actions(rng)
        self.reward_scale = float(10 ** rng.uniform(-2, 2))
        self.reward_offset = self.largest_offset * rng.uniform(-1, 1)
        reach = np.append(np.full(np.size(self.start), self.largest), self.steps)
        self.obs_scale = 10 ** rng.uniform(-1, 1, len(reach))
        self.obs_offset = rng.uniform(-5, 5, len(reach))
        low = self.obs_scale * (self.obs_offset - reach)
        high = self.obs_scale * (self.obs_offset + reach)
        self.observation_space = gym.spaces.Box(low, high, dtype=np.float64)

    def draw(self, rng: np.random.Generator) -> None:
        """Draw the instance's parameters and its `start`."""
        raise NotImplementedError

    def draw_hidden(self, rng: np.random.Generator) -> None:
        """Draw what is hidden in an episode, if anything is."""

    def draw_actions(self, rng: np.random.Generator) -> gym.Space:
        """Make the action space, and draw the order of the actions if they are finitely many."""
        raise NotImplementedError

    def decode(self, action: Any) -> Action:
        """Check an agent's action, and put it in the form that the rules take."""
        raise NotImplementedError

    def chances(self, time: int, state: State, action: Action) -> Sequence[float]:
        """Return the probability of each event that can happen in a step. Events are known by their index."""
        return CERTAIN

    def transition(self, time: int, state: State, action: Action, event: int) -> tuple[State, float]:
        """Return the next state and the reward."""
        raise NotImplementedError

    def is_over(self, state: State) -> bool:
        """Tell whether the episode ends in this state, though steps may be left."""
        return False

    def naive_action(self, rng: np.random.Generator) -> object:
        """Return the action of the play that scores 0, in the agent's form."""
        raise NotImplementedError

    def solve(self) -> Solution:
        """Compute the optimal values. The env never holds them, so no copy of it does."""
        raise NotImplementedError

    def reset(self, *, seed: int | None = None, options: dict | None = None) -> tuple[np.ndarray, dict[str, Any]]:
        super().reset(seed=seed)
        self.time = 0
        self.state = self.start
        self.draw_hidden(self.np_random)
        return self.observe(), self.info()

    def step(self, action: Any) -> tuple[np.ndarray, float, bool, bool, dict[str, Any]]:
        self._refuse_if_ended()
        self.state, reward = self.sample_transition(self.decode(action))
        self.time += 1
        terminated = self.time == self.steps or self.is_over(self.state)
        reward = self.reward_scale * (float(reward) + self.reward_offset)
        return self.observe(), reward, terminated, False, self.info()

    def sample_transition(self, action: Action) -> tuple[State, float]:
        """Draw an event, and return the next state and the reward."""
        chances = self.chances(self.time, self.state, action)
        event = 0
        if chances is not CERTAIN:
            thresholds = list(itertools.accumulate(chances[:-1]))
            event = bisect.bisect(thresholds, self.np_random.random())
        return self.transition(self.time, self.state, action, event)

    def observe(self) -> np.ndarray:
        """Return the state and the time, in the instance's units."""
        numbers = np.empty(len(self.obs_scale))
        numbers[:-1] = self.state
        numbers[-1] = self.time
        return self.obs_scale * (self.obs_offset + numbers)

    def info(self) -> dict[str, Any]:
        """Return the `info` that goes with the present observation."""
        return {}

    def regret(self, action: Any) -> float:
        """Return V*(s) − Q*(s, action) for the step that comes next: the return that the action is expected to lose."""
        self._refuse_if_ended()
        family: type = type(self)
        solution = _solution(family, self.instance)
        return self.reward_scale * float(solution.regret(self.time, self.state, self.decode(action)))

    def _refuse_if_ended(self) -> None:
        if not hasattr(self, "time") or self.time == self.steps or self.is_over(self.state):
            raise gym.error.ResetNeeded(f"no episode of {type(self).__name__} is under way; call reset")


class BoxProblem(Problem[State, np.ndarray]):
    """An action is `axes` numbers from −1 to 1, and is clipped to that range. Naive play is the action zero."""

    axes = 1

    def draw_actions(self, rng: np.random.Generator) -> gym.Space:
        return gym.spaces.Box(-1, 1, (self.axes,))

    def decode(self, action: Any) -> np.ndarray:
        numbers = checks.vector("action", action, self.axes, "from -1 to 1")
        return np.array([min(max(number, -1.0), 1.0) for number in numbers])

    def naive_action(self, rng: np.random.Generator) -> np.ndarray:
        return np.zeros(self.axes, np.float32)


@functools.lru_cache(maxsize=16)
def _solution(family: Callable[[int], Problem], instance: int) -> Solution:
    return family(instance).solve()


@functools.cache
def naive_regret(family: Callable[[int], Problem], instance: int) -> float:
    """Return the mean summed regret of naive play, over as many episodes as fill a fixed number of steps."""
    env = family(instance)
    rng = np.random.default_rng([instance, 1])
    total = 0.0
    episodes = 0
    steps = 0
    while steps < _STEPS_OF_NAIVE_PLAY:
        env.reset(seed=episodes)
        terminated = False
        while not terminated:
            action = env.naive_action(rng)
            total += env.regret(action)
            terminated = env.step(action)[2]
        episodes += 1
        steps += env.time
    return total / episodes
