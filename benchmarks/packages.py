"""The default agent on other people's packages, under a limit on its calls. Name envs as arguments to run only those.

It needs the packages of `make test-packages`. The seeds start at 8000.
"""

import sys
import time
import warnings

import numpy as np
import other_envs

from olta_gym import OLTA
from olta_gym.agents.agent import insides

FIRST_SEED = 8000
LIMITS = dict.fromkeys(other_envs.ENVS, 300) | {
    "roundabout": 50,
    "highway-fast": 50,
    "knapsack": None,
    "job-shop": None,
}
LIMITS |= {"pusht": 100, "panda-reach": 100, "motor": 100, "tetris": 100, "breakout": 100, "reservoir": 100}


def episode(name):
    """Its return, and the agent's time for a model call ÷ that of a real step. The first decision is not timed."""
    env = other_envs.make(name)
    (obs, info), agent = other_envs.reset(env, FIRST_SEED), OLTA(env, max_calls=LIMITS[name], seed=FIRST_SEED)
    rewards, actions, has_ended, first = [], [], False, None
    while not has_ended:
        actions.append(action := agent.act(obs, info))
        first = first or agent.stats
        assert env.action_space.contains(action)
        obs, reward, terminated, truncated, info = env.step(action)
        rewards.append(reward)
        has_ended = terminated or truncated
    seconds, calls = agent.stats.seconds - first.seconds, agent.stats.model_calls - first.model_calls
    call = seconds / calls if calls > 100 else agent.stats.seconds / agent.stats.model_calls
    steps = []
    while len(steps) < 200 and sum(steps) < 1:
        other_envs.reset(env, FIRST_SEED)
        for action in actions:
            started = time.perf_counter()
            has_ended = any(env.step(action)[2:4])
            steps.append(time.perf_counter() - started)
            if has_ended:
                break
    cells = [
        name,
        insides(agent).link.twin.method,
        agent.settings.planner,
        LIMITS[name],
        len(rewards),
        f"{sum(rewards):.4g}",
    ]
    print("|", " | ".join(map(str, [*cells, f"{call / np.mean(steps):.1f}"])), "|", flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print("| env | copied by | planner | max_calls | steps | return | a call ÷ a bare step |")
    for wanted in sys.argv[1:] or other_envs.ENVS:
        episode(wanted)
