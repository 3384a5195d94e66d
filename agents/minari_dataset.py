"""Collect the agent's play as a Minari dataset, for offline RL or imitation.

It needs `pip install "minari[create,hdf5]"`.
"""

import os
import tempfile

import gymnasium as gym
import minari

from olta_gym import OLTA

with tempfile.TemporaryDirectory() as folder:
    os.environ["MINARI_DATASETS_PATH"] = folder  # leave this out to keep the dataset in ~/.minari

    env = gym.make("CartPole-v1", max_episode_steps=100)
    agent = OLTA(env, seed=0)  # on the env inside, so that simulated steps stay out of the dataset
    collector = minari.DataCollector(env)
    for seed in range(3):
        obs, info = collector.reset(seed=seed)
        done = False
        while not done:
            obs, reward, terminated, truncated, info = collector.step(agent.act(obs, info))
            done = terminated or truncated
    collector.create_dataset("cartpole/olta-v0", algorithm_name="OLTA", description="Planned on the true simulator.")

    dataset = minari.load_dataset("cartpole/olta-v0")
    returns = [float(episode.rewards.sum()) for episode in dataset.iterate_episodes()]
    print(f"{dataset.total_steps} steps in {dataset.total_episodes} episodes, with returns {returns}")
