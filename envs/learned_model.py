"""Fit a small model to random play on Pendulum, and control the real env through it, in batches."""

import gymnasium as gym
import numpy as np

from olta_gym import OLTA, Model

env, rng = gym.make("Pendulum-v1"), np.random.default_rng(0)
env.action_space.seed(0)
inputs, outputs = [], []
for episode in range(100):
    obs, _ = env.reset(seed=episode)
    for _ in range(60):
        action = env.action_space.sample()
        following, reward, *_ = env.step(action)
        inputs.append([*obs, *action])
        outputs.append([*(following - obs), reward])
        obs = following

# One hidden layer of random weights, and a last layer by least squares. A PyTorch or JAX network would serve as well.
hidden, bias = rng.normal(size=(4, 200)) / np.std(inputs, axis=0)[:, None] / 2, rng.normal(size=200)
features = np.tanh(np.array(inputs) @ hidden + bias)
last = np.linalg.solve(features.T @ features + 1e-3 * np.eye(200), features.T @ np.array(outputs))


def step(states, actions, rng):
    predicted = np.tanh(np.hstack([states, actions]) @ hidden + bias) @ last
    states = states + predicted[:, :3]
    states[:, :2] /= np.linalg.norm(states[:, :2], axis=1, keepdims=True)  # a cosine and a sine
    return np.clip(states, -8, 8), predicted[:, 3], np.zeros(len(states), bool)


agent = OLTA(Model(step, env.action_space, batched=True), seed=0)
obs, _ = env.reset(seed=1000)
total = 0.0
for _ in range(200):
    obs, reward, *_ = env.step(agent.act(obs))
    total += reward
print(f"return {total:.0f}, ending {np.degrees(np.arccos(obs[0])):.1f}° from upright")
print(agent.stats)
