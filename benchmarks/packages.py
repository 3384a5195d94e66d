"""The default agent on other people's packages, under a limit on its calls.

Name envs, `episode` or `cost` as arguments to run only those.
It needs the packages of `make test-packages`. The seeds start at 8000.
"""

import sys
import time
import warnings

import numpy as np
import other_envs

from olta_gym import OLTA
from olta_gym.agents.agent import insides
from olta_gym.experiments.episodes import RandomAgent

FIRST_SEED = 8000
LIMITS = dict.fromkeys(other_envs.ENVS, 300) | {
    "roundabout": 50,
    "highway-fast": 50,
    "knapsack": None,
    "job-shop": None,
}
LIMITS |= {"pusht": 100, "panda-reach": 100, "motor": 100, "tetris": 100, "breakout": 100, "reservoir": 100}


def episode(name):
    env = other_envs.make(name)
    (obs, info), agent = other_envs.reset(env, FIRST_SEED), OLTA(env, max_calls=LIMITS[name], seed=FIRST_SEED)
    rewards, has_ended = [], False
    while not has_ended:
        action = agent.act(obs, info)
        assert env.action_space.contains(action)
        obs, reward, terminated, truncated, info = env.step(action)
        rewards.append(reward)
        has_ended = terminated or truncated
    return insides(agent).link.twin.method, agent.settings.planner, LIMITS[name], len(rewards), f"{sum(rewards):.4g}"


def cost(name):
    """The agent's time for a model call in a search ÷ that of a real step under random actions: the median of three."""
    env, ratios = other_envs.make(name), []
    agent = OLTA(env, max_calls=30 if LIMITS[name] == 50 else 1500, seed=FIRST_SEED)
    for seed in range(FIRST_SEED, FIRST_SEED + 4):
        agent.reset(seed)
        before = agent.stats
        agent.act(*other_envs.reset(env, FIRST_SEED))
        call = (agent.stats.seconds - before.seconds) / (agent.stats.model_calls - before.model_calls)
        ratios.append(call / bare_step(env, seed))
    return [f"{np.median(ratios[1:]):.1f}"]  # the first has checked the twin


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
    parts = [part for part in (episode, cost) if part.__name__ in sys.argv] or [episode, cost]
    print("| env | copied by | planner | max_calls | steps | return | a call ÷ a bare step |")
    for wanted in [name for name in sys.argv if name in other_envs.ENVS] or other_envs.ENVS:
        print("|", wanted, *(f"| {cell}" for part in parts for cell in part(wanted)), "|", flush=True)
