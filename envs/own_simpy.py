"""A SimPy simulation holds generators, which nothing can copy. A snapshot starts its processes again. Needs simpy."""

import gymnasium as gym
import simpy

from olta_gym import OLTA, register_snapshot


class Workshop(gym.Env):
    """Five machines, each of which fails about once in four hours. Call in up to two fitters for each hour."""

    observation_space = gym.spaces.Discrete(6)
    action_space = gym.spaces.Discrete(3)

    def start(self, broken):
        """Failures and repairs have no memory, so the count of broken machines is all that the processes need."""
        self.broken = broken
        self.fitters = 0
        self.clock = simpy.Environment()
        self.clock.process(self.failures())
        self.clock.process(self.repairs())

    def failures(self):
        while True:
            yield self.clock.timeout(self.np_random.exponential(4 / 5))
            if self.np_random.integers(5) >= self.broken:  # it has struck a machine that was running
                self.broken += 1

    def repairs(self):
        while True:
            yield self.clock.timeout(self.np_random.exponential(1 / 4))
            if self.np_random.integers(2) < min(self.fitters, self.broken):
                self.broken -= 1

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.start(broken=0)
        return self.broken, {}

    def step(self, fitters):
        self.fitters = int(fitters)
        self.clock.run(until=self.clock.now + 1)
        return self.broken, 5.0 - self.broken - 0.8 * self.fitters, False, False, {}


register_snapshot(Workshop, save=lambda env: env.broken, restore=lambda env, broken: env.start(broken))

env = gym.wrappers.TimeLimit(Workshop(), 100)
agent = OLTA(env, max_calls=1000, seed=0)
obs, info = env.reset(seed=0)
profit = 0.0
for _ in range(100):
    obs, reward, *_ = env.step(agent.act(obs))
    profit += reward
print(f"profit in 100 hours: {profit:.1f}")
