"""Every kind of world plays with every kind of action, noise, planner and common setting, or is refused by name."""

import functools
import itertools

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.spaces import Box, Discrete, MultiDiscrete
from helpers import make

from olta_gym import OLTA, Model, Node
from olta_gym.planners.catalog import PLANNERS

pytestmark = pytest.mark.filterwarnings(
    "ignore:within ", "ignore:budget counts", "ignore:the best plan ends", "ignore:every simulated step"
)
SPACES = {"finite": Discrete(3), "box": Box(0, 2, (1,), np.float64), "very many": MultiDiscrete([3] * 8)}
NEEDS_FINITE_ACTIONS = {"pomcp", "oluct", "olop", "uct", "graph", "beam", "a function"}
UNUSED_SETTINGS = {"graph": ["rollout_policy"], "olop": ["leaf_value"]}


def one_step_search(search, state):
    root = Node()
    for action in search.legal(state):
        if not search.exhausted:
            reached, reward, _ = search.step(state, action)
            root.child(action).add(reached, reward)
    return root


def plain_step(actions, spread):
    """A cart on a line, written so that Numba can compile it."""

    def by_index(state, action, rng):
        speed = 0.9 * state[1] + 0.3 * (action - 1) + spread * rng.normal(0.0, 1.0)
        return (state[0] + 0.1 * speed, speed), -abs(state[0]), False

    def by_first_axis(state, action, rng):
        speed = 0.9 * state[1] + 0.3 * (action[0] - 1) + spread * rng.normal(0.0, 1.0)
        return (state[0] + 0.1 * speed, speed), -abs(state[0]), False

    return by_index if actions == "finite" else by_first_axis


class Cart(gym.Env):
    observation_space = Box(-np.inf, np.inf, (2,), np.float64)

    def __init__(self, actions, spread):
        self.action_space, self.move = SPACES[actions], plain_step(actions, spread)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.state = (1.5, 0.25)
        return np.array(self.state), {}

    def step(self, action):
        self.state, reward, _ = self.move(self.state, action, self.np_random)
        return np.array(self.state), float(reward), False, False, {}


@functools.cache  # so that a model is compiled once
def model(world, actions, spread):
    def batched(states, pushes, rng):
        noise = spread * rng.normal(size=len(states)) if spread else 0.0
        speeds = 0.9 * states[:, 1] + 0.3 * (pushes.reshape(len(states), -1)[:, 0] - 1) + noise
        return np.column_stack([states[:, 0] + 0.1 * speeds, speeds]), -abs(states[:, 0]), np.zeros(len(states), bool)

    if world == "batched model":
        return Model(batched, SPACES[actions], batched=True)
    return Model(plain_step(actions, spread), SPACES[actions], compiled=world == "compiled model")


def env_and_source(world, actions, spread):
    """The env that is played, and what the agent is made on."""
    if world == "our env":
        env = make("PTSPContinuous", misstep=spread, noise=spread, continuous_actions=actions == "box")
        return env, env
    env = gym.wrappers.TimeLimit(Cart(actions, spread), 12)
    return env, env if world == "an env" else model(world, actions, spread)


def common_settings(world, space):
    """Each is tried by itself, beside a limit that keeps the test short."""
    action = np.zeros(space.shape, space.dtype)[()]
    settings = {
        "no other": {},
        "a criterion": {"criterion": "sdsd"},
        "budget": {"budget": 50},
        "horizon": {"horizon": 3},
        "discount": {"discount": 0.9},
        "max_calls": {"max_calls": 8},
        "time_limit": {"time_limit": 1e6},
        "max_reuse": {"max_reuse": 1},
        "features": {"features": lambda obs: obs[:1]},
        "leaf_value": {"leaf_value": lambda obs: -abs(obs[0])},
        "rollout_policy": {"rollout_policy": lambda obs: action},
    }
    if world == "batched model":
        settings["leaf_value"] = {"leaf_value": lambda states: -abs(states[:, 0])}
        settings["rollout_policy"] = {"rollout_policy": lambda states: np.array([action] * len(states))}
    return settings


def expected_refusal(world, actions, planner, setting):
    if actions != "finite" and planner in NEEDS_FINITE_ACTIONS:
        return "needs finitely many actions"
    if actions == "finite" and planner in ("holop", "icem", "mppi", "ilqg"):
        return "needs a Box"
    if planner == "pomcp" and world == "our env":
        return "needs observations to branch on"
    if setting in UNUSED_SETTINGS.get(planner, ()):
        return f"has no use for {setting}"
    return None


def cases():
    worlds = ["an env", "model", "batched model", "compiled model", "our env"]
    for world, actions, spread, planner in itertools.product(
        worlds, SPACES, [0.0, 0.3], [None, *PLANNERS, "a function"]
    ):
        is_compiled = world in ("compiled model", "our env")
        if is_compiled and actions == "very many":
            continue  # compiled code takes at most 63 actions
        is_quick = planner is None and (not is_compiled or (world, actions, spread) == ("compiled model", "finite", 0))
        yield pytest.param(world, actions, spread, planner, marks=[] if is_quick else [pytest.mark.slow])


@pytest.mark.parametrize(("world", "actions", "spread", "planner"), list(cases()))
def test_it_plays_legal_actions_within_its_limit_or_says_why_not(world, actions, spread, planner):
    env, source = env_and_source(world, actions, spread)
    for name, setting in common_settings(world, env.action_space).items():
        settings = {"planner": one_step_search if planner == "a function" else planner, "max_calls": 120, **setting}
        if planner == "olop":
            settings["reward_range"] = (-9, 9)
        if refusal := expected_refusal(world, actions, planner, name):
            with pytest.raises(ValueError, match=refusal):
                OLTA(source, **settings)
            continue
        agent = OLTA(source, seed=0, **settings)
        obs, _ = env.reset(seed=0)
        for _ in range(3):
            action = agent.act(obs)
            assert action in env.action_space, name
            assert agent.last_decision.model_calls <= settings["max_calls"], name
            obs, *_ = env.step(action)
        assert agent.stats.model_calls > 0, name
