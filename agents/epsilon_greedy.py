"""When the loop overrules the agent, `last_action=` tells it which branch of its tree to follow."""

import gymnasium as gym
import numpy as np

from olta_gym import OLTA

env = gym.make("olta_gym/PTSPDiscrete-v0")
agent, rng = OLTA(env, criterion="sdsd", seed=0), np.random.default_rng(0)
obs, info = env.reset(seed=0)
action, done = None, False
while not done:
    action = agent.act(obs, last_action=action)
    if rng.random() < 0.1:
        action = rng.integers(env.action_space.n)
    obs, reward, terminated, truncated, info = env.step(action)
    done = terminated or truncated
print(agent.stats)
