"""Make an env, start it where you like, and look ahead on a clone of its simulator."""

import gymnasium as gym

import olta_gym  # noqa: F401 (registers the envs)

env = gym.make("olta_gym/TrackContinuous-v0", misstep=0.2, length=20)
obs, info = env.reset(seed=0, options={"state": [17.0]})

for seed in range(3):
    simulator = env.unwrapped.simulator.clone(seed)
    steps, terminated = 0, False
    while not terminated:
        _, reward, terminated = simulator.step(1)
        steps += 1
    print(f"future {seed}: going right takes {steps} steps")
print("the env itself is still at", env.unwrapped.simulator.state)
