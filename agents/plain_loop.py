"""An agent in an ordinary Gymnasium loop, saying what it decides and why."""

import gymnasium as gym

from olta_gym import OLTA

env = gym.make("olta_gym/TrackContinuous-v0", length=20)
agent = OLTA(env, criterion="sdsd", seed=0)
obs, info = env.reset(seed=0)
done = False
while not done:
    action = agent.act(obs)
    print(f"x = {obs[0]:5.2f}  action {action}  {agent.last_decision.reason}")
    obs, reward, terminated, truncated, info = env.step(action)
    done = terminated or truncated
print(agent.stats)
