"""JAX simulators beside compiled models, Gymnasium's own envs, and raw JAX. Name sections to run only those.

Each agent first plays one episode that is not timed, so no figure holds compile time. `brax` needs that package.
"""

import math
import sys
import time
import warnings

import gymnasium as gym
import gymnax
import jax
import jax.numpy as jnp
import numpy as np
import psutil
from gymnax.wrappers import GymnaxToGymWrapper
from timing import table

from olta_gym import OLTA, Model

SEEDS = range(8000, 8010)
TORQUE = gym.spaces.Box(-2, 2, (1,))


class Result:
    """The return of an episode, its seconds with the env's own steps, and the agent's model calls and seconds."""

    def __init__(self, agent, step, obs, steps=math.inf):
        before = agent.stats
        started = time.perf_counter()
        self.total = 0.0
        self.steps = 0
        has_ended = False
        while not has_ended and self.steps < steps:
            obs, reward, has_ended = step(obs, agent.act(obs))
            self.total += float(reward)
            self.steps += 1
        self.seconds = time.perf_counter() - started
        self.calls = agent.stats.model_calls - before.model_calls
        self.thinking = agent.stats.seconds - before.seconds


def play(env, agent, obs, steps=math.inf):
    def step(_, action):
        obs, reward, terminated, truncated, _ = env.step(action)
        return obs, reward, terminated or truncated

    return Result(agent, step, obs, steps)


def play_from_gymnaxs_start(own, theirs, agent, seed):
    """Play Gymnasium's Pendulum or CartPole from the state that gymnax's draws with this seed."""
    obs = np.asarray(theirs.reset(seed=seed)[0])
    own.reset(seed=seed)
    own.unwrapped.state = np.array([math.atan2(obs[1], obs[0]), obs[2]] if len(obs) == 3 else obs, float)
    return play(own, agent, obs)


def comparison(name, pairs):
    ours, theirs = zip(*pairs[1:], strict=True)
    seconds = sum(one.seconds for one in ours) / sum(one.seconds for one in theirs)
    calls = sum(one.calls for one in ours) / sum(one.calls for one in theirs)
    return [name, seconds, calls, *(float(np.mean([one.total for one in side])) for side in (ours, theirs))]


def swing(state, action, rng):
    angle = (state[0] + np.pi) % (2 * np.pi) - np.pi
    speed = min(max(state[1] + 0.05 * (15 * np.sin(angle) + 3 * action[0]), -8.0), 8.0)
    return (state[0] + 0.05 * speed, speed), -(angle**2 + 0.1 * state[1] ** 2 + 0.001 * action[0] ** 2), False


def swing_in_jax(state, action, key):
    angle = (state[0] + np.pi) % (2 * np.pi) - np.pi
    speed = jnp.clip(state[1] + 0.05 * (15 * jnp.sin(angle) + 3 * action[0]), -8.0, 8.0)
    return (state[0] + 0.05 * speed, speed), -(angle**2 + 0.1 * state[1] ** 2 + 0.001 * action[0] ** 2), False


def episodes():
    rows = [["JAX ÷ the other", "an episode's time", "its model calls", "return in JAX", "the other's"]]
    agents = [OLTA(Model(swing_in_jax, TORQUE, jax=True)), OLTA(Model(swing, TORQUE, compiled=True))]
    pairs = []
    for seed in [0, *SEEDS]:
        start = tuple(np.random.default_rng(seed).uniform([-np.pi, -1], [np.pi, 1]).tolist())
        for agent in agents:
            agent.reset(seed)
        step = lambda state, action: swing(state, action.astype(float), None)  # noqa: E731
        pairs.append([Result(agent, step, start, 200) for agent in agents])
    rows.append(comparison("a pendulum as a `Model`, against a compiled one", pairs))
    for name in ("Pendulum-v1", "CartPole-v1"):
        theirs = GymnaxToGymWrapper(*gymnax.make(name))
        own = gym.make(name)
        agents = [OLTA(theirs), OLTA(own)]
        pairs = []
        for seed in [0, *SEEDS]:
            for agent in agents:
                agent.reset(seed)
            in_jax = play(theirs, agents[0], theirs.reset(seed=seed)[0])
            pairs.append([in_jax, play_from_gymnaxs_start(own, theirs, agents[1], seed)])
        rows.append(comparison(f"gymnax's `{name}`, against Gymnasium's", pairs))
    table("Episodes", rows)


def memory():
    game, params = gymnax.make("Pendulum-v1")
    env = GymnaxToGymWrapper(game, params.replace(max_steps_in_episode=2000))
    agent = OLTA(env, seed=0)
    obs = env.reset(seed=0)[0]
    sizes = []
    for _ in range(10):
        for _ in range(200):
            obs = env.step(agent.act(obs))[0]
        sizes.append(round(psutil.Process().memory_info().rss / 1e6))
    print("MB after each 200 steps of one episode:", sizes)


def raw_steps_a_second(step, state, actions):
    """Of one `vmap` of a `scan` over actions that are [rollout, step], which returns only the rewards."""

    def rollout(key, own):
        keys = jax.random.split(key, len(own))
        return jax.lax.scan(lambda state, pair: step(state, *pair), state, (own, keys))[1]

    run = jax.jit(jax.vmap(rollout))
    keys = jax.random.split(jax.random.key(0), len(actions))
    seconds = []
    for _ in range(6):
        started = time.perf_counter()
        run(keys, actions).block_until_ready()
        seconds.append(time.perf_counter() - started)
    return actions.shape[0] * actions.shape[1] / np.median(seconds[1:])


def report(name, agent, results, random_return, raw):
    rate = sum(one.calls for one in results) / sum(one.thinking for one in results)
    row = [name, agent.settings.planner, len(results), float(np.mean([one.total for one in results])), random_return]
    head = ["task", "planner", "episodes", "return", "random play's", "calls a second", "raw JAX's"]
    table(name, [head, [*row, f"{rate:,.0f}", f"{raw:,.0f}"]])


class RandomPlayer:
    def __init__(self, agent, space):
        space.seed(0)
        self.stats = agent.stats
        self.act = lambda obs: space.sample()


def minatar():
    game, params = gymnax.make("Breakout-MinAtar")
    env = GymnaxToGymWrapper(game, params)
    agent = OLTA(env, seed=0)
    play(env, agent, env.reset(seed=0)[0], 100)
    results = [play(env, agent, env.reset(seed=seed)[0]) for seed in SEEDS[:3]]
    player = RandomPlayer(agent, env.action_space)
    at_random = float(np.mean([play(env, player, env.reset(seed=seed)[0]).total for seed in SEEDS]))
    actions = np.random.default_rng(0).integers(3, size=(64, 32))
    step = lambda state, action, key: game.step_env(key, state, action, params)[1:3]  # noqa: E731
    report("Breakout-MinAtar", agent, results, at_random, raw_steps_a_second(step, env.env_state, actions))


def brax():
    from brax import envs

    cheetah = envs.get_environment("halfcheetah", backend="spring")
    torques = gym.spaces.Box(-1, 1, (cheetah.action_size,))

    @jax.jit
    def step(state, action, key=None):
        state = cheetah.step(state, action)
        return state, state.reward, state.done

    agent = OLTA(Model(step, torques, jax=True), features=lambda state: state.obs, max_calls=5000, seed=0)
    starts = [cheetah.reset(jax.random.key(seed)) for seed in (0, SEEDS[0])]
    Result(agent, step, starts[0], 10)
    agent.reset(1)
    results = [Result(agent, step, starts[1], 100)]
    at_random = Result(RandomPlayer(agent, torques), step, starts[1], 100).total
    actions = np.random.default_rng(0).uniform(-1, 1, (64, 32, cheetah.action_size))
    raw = raw_steps_a_second(lambda *arguments: step(*arguments)[:2], starts[1], actions)
    report("Brax's halfcheetah, 100 steps", agent, results, at_random, raw)


if __name__ == "__main__":
    warnings.filterwarnings("ignore", "this decision has taken")
    for section in (episodes, memory, minatar, brax):
        if section.__name__ in (sys.argv[1:] or [section.__name__]):
            section()
