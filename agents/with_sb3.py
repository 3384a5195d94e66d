"""With stable-baselines3: its evaluation runs our agent, and its policy plays our rollouts."""

import gymnasium as gym
from stable_baselines3 import PPO
from stable_baselines3.common.evaluation import evaluate_policy
from stable_baselines3.common.monitor import Monitor

from olta_gym import OLTA

policy = PPO("MlpPolicy", "CartPole-v1", seed=0, device="cpu").learn(2048)
env = Monitor(gym.make("CartPole-v1", max_episode_steps=100))
agent = OLTA(env, rollout_policy=policy, budget=10, horizon=20, seed=0)
print("mean return and deviation:", *evaluate_policy(agent, env, n_eval_episodes=2))
