"""Play one of the maps in this folder, and save the picture of the run."""

from pathlib import Path

import gymnasium as gym
from PIL import Image

from olta_gym import OLTA

maze = Path(__file__).parent / "maps" / "rooms.toml"
env = gym.make("olta_gym/PTSPContinuous-v0", map=maze, render_mode="rgb_array")
agent = OLTA(env, leaf_value="route", seed=0)
obs, info = env.reset(seed=0)
done = False
while not done:
    obs, reward, terminated, truncated, info = env.step(agent.act(obs))
    done = terminated or truncated
Image.fromarray(env.render()).save("rooms.png")
print(f"wrote rooms.png after {agent.stats.decisions} steps")
