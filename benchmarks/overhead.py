"""What the agent adds to the steps of other people's envs.

Name `gymnasium`, `solved` or envs of `other_envs.py` to run only those.
The last need the packages of `make test-packages`.
"""

import sys
import time
import warnings

import gymnasium as gym
import minigrid  # noqa: F401
import numpy as np
import other_envs
from timing import ratio, table

from olta_gym import OLTA
from olta_gym.experiments.episodes import RandomAgent, play

FIRST_SEED = 8000
SLOW_ENVS = ("roundabout", "highway-fast")


class Plant(gym.Env):
    """A step of about a millisecond, which reads a large parsed model."""

    observation_space, action_space = gym.spaces.Box(-np.inf, np.inf, (1,), np.float64), gym.spaces.Discrete(3)

    def __init__(self):
        self.cells = {f"cell {number}": {"weight": number**-1.5} for number in range(1, 20_000)}

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.heat = 0.0
        return np.zeros(1), {}

    def step(self, action):
        self.heat += action - 0.1 * self.heat * sum(cell["weight"] for cell in self.cells.values())
        return np.array([self.heat]), -abs(self.heat - 3), False, False, {}


gym.register("Plant-v0", Plant, max_episode_steps=7)


def gymnasium():
    """The time of an episode's decisions ÷ that of as many bare steps."""
    rows, seeds = [["env", "÷ bare steps"]], iter(range(FIRST_SEED, 10**6))
    for env_id, rounds in [("Taxi-v4", 41), ("Acrobot-v1", 3), ("MiniGrid-DoorKey-6x6-v0", 3), ("Plant-v0", 3)]:
        env, bare = gym.make(env_id), gym.make(env_id).unwrapped

        def planned(env=env):
            episode = play(env, OLTA(env, seed=(seed := next(seeds))), seed)
            return episode.seconds / episode.model_calls

        def stepped(bare=bare):
            bare.reset()
            actions, started = np.random.default_rng(0).integers(bare.action_space.n, size=1500), time.perf_counter()
            for action in actions.tolist():
                bare.step(action)
            return (time.perf_counter() - started) / len(actions)

        rows.append([env_id, ratio(planned, stepped, rounds)])
    table("What the planner adds to its model calls", rows)


def solved():
    """The time of a model call at `max_calls=1000` ÷ that of a bare step, on some of the benchmark's problems."""
    rows = [["problem", "planner", "÷ a bare step"]]
    for name in ("Servo", "Platoon", "Courier", "Pricing", "RandomMDP"):
        ratios = []
        for instance in range(FIRST_SEED, FIRST_SEED + 4):
            env = gym.make(f"olta_gym/{name}-v0", instance=instance)
            agent = OLTA(env, max_calls=1000, seed=instance)
            episode = play(env, agent, instance)
            ratios.append(episode.seconds / episode.model_calls / bare_step(env.unwrapped, instance))
        rows.append([name, agent.settings.planner, float(np.median(ratios[1:]))])  # the first has compiled
    table("What a model call costs on a small Python env", rows)


def cost(name):
    """The agent's time for a model call in a search ÷ that of a real step under random actions: the median of three."""
    env, ratios = other_envs.make(name), []
    agent = OLTA(env, max_calls=30 if name in SLOW_ENVS else 1500, seed=FIRST_SEED)
    for seed in range(FIRST_SEED, FIRST_SEED + 4):
        agent.reset(seed)
        before = agent.stats
        agent.act(*other_envs.reset(env, FIRST_SEED))
        call = (agent.stats.seconds - before.seconds) / (agent.stats.model_calls - before.model_calls)
        ratios.append(call / bare_step(env, seed))
    return np.median(ratios[1:])  # the first has checked the twin


def bare_step(env, seed):
    (obs, info), player, steps = other_envs.reset(env, seed), RandomAgent(env), []
    player.reset(seed)
    while len(steps) < 200 and sum(steps) < 0.3:
        try:
            action, started = player.act(obs, info), time.perf_counter()
        except ValueError:  # a knapsack may be too full for any item, and go on all the same
            obs, info = env.reset()
            continue
        obs, _, terminated, truncated, info = env.step(action)
        steps.append(time.perf_counter() - started)
        if terminated or truncated:
            obs, info = env.reset()
    return np.mean(steps)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for wanted in sys.argv[1:] or ["gymnasium", "solved", *other_envs.ENVS]:
        if wanted == "gymnasium":
            gymnasium()
        elif wanted == "solved":
            solved()
        else:
            print(f"{wanted}: a model call takes {cost(wanted):.1f} bare steps", flush=True)
