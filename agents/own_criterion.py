"""A criterion is a function of the subtree and the observation. True keeps the subtree."""

import gymnasium as gym
import numpy as np

from olta_gym import OLTA
from olta_gym.agents.criteria import Periodic


def foreseen(tree, obs):
    """At least ten simulations came within half a cell of where we are."""
    return np.sum(np.linalg.norm(tree.states[:, :2] - obs[:2], axis=1) < 0.5) >= 10


env = gym.make("olta_gym/PTSPDiscrete-v0")
agent = OLTA(env, criterion=Periodic(4) & foreseen, seed=0)
obs, info = env.reset(seed=0)
done = False
while not done:
    obs, reward, terminated, truncated, info = env.step(agent.act(obs))
    done = terminated or truncated
print(agent.stats)
