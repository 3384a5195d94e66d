"""Small envs and wrappers that only the benchmarks use."""

import os

import gymnasium as gym
import numpy as np

from olta_gym import Model


class LostSales(gym.Env):
    """A store whose orders arrive after `lead` steps, and which loses the demand that it cannot meet (Zipkin, 2008)."""

    action_space = gym.spaces.Discrete(13)

    def __init__(self, lead=4, penalty=9.0):
        self.lead, self.penalty, self.observation_space = lead, penalty, gym.spaces.Box(0, np.inf, (lead,))

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.stock, self.coming = 5, [5] * (self.lead - 1)
        return self.look(), {}

    def look(self):
        return np.array([self.stock, *self.coming], np.float32)

    def cost(self, surplus):
        return surplus if surplus > 0 else -self.penalty * surplus

    def step(self, order):
        surplus = self.stock - int(self.np_random.poisson(5))
        arrival, *self.coming = *self.coming, int(order)
        self.stock = max(surplus, 0) + arrival
        return self.look(), -float(self.cost(surplus)), False, False, {}


class Repriced(LostSales):
    """Its price is in no attribute."""

    def cost(self, surplus):
        return surplus if surplus > 0 else -float(os.environ["LOST_SALE"]) * surplus


def lost_sales(kind=LostSales, **settings):
    return gym.wrappers.TimeLimit(kind(**settings), 100)


class Shaky(gym.ActionWrapper):
    """Gaussian noise on each action, of 15% of the box's width."""

    def action(self, action):
        space = self.action_space
        return np.clip(action + self.np_random.normal(0, 0.15 * (space.high - space.low)), space.low, space.high)


def heavy_model():
    """Pendulum with 20% too much mass, as a model of the real one."""
    env = gym.make("Pendulum-v1").unwrapped
    env.m *= 1.2

    def step(obs, action, rng):
        env.state = np.array([np.arctan2(obs[1], obs[0]), obs[2]])
        obs, reward, *_ = env.step(action)
        return obs, float(reward), False

    return Model(step, env.action_space)


class StartAnywhere(gym.Wrapper):
    """Starts the continuous track at a place that the agent is not told."""

    def reset(self, *, seed=None, options=None):
        return self.env.reset(seed=seed, options={"state": [np.random.default_rng([seed, 1]).uniform(5, 45)]})


class FirstRewards(gym.Wrapper):
    """Pays only the rewards of the first `count` steps."""

    def __init__(self, env, count):
        super().__init__(env)
        self.count = count

    def reset(self, **arguments):
        self.steps = 0
        return self.env.reset(**arguments)

    def step(self, action):
        obs, reward, *others = self.env.step(action)
        self.steps += 1
        return obs, (reward if self.steps <= self.count else 0.0), *others


class Ledge(gym.Env):
    """A step earns the more the nearer it ends to an edge, and the wind may blow it over."""

    action_space = gym.spaces.Box(-1, 1, (1,))
    observation_space = gym.spaces.Box(-np.inf, np.inf, (1,), np.float64)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.place = 0.0
        return np.array([self.place]), {}

    def step(self, action):
        self.place += 0.2 * float(action[0]) + 0.08 * self.np_random.normal()
        has_fallen = self.place > 1
        return np.array([self.place]), -10.0 if has_fallen else self.place, has_fallen, False, {}


class Seating(gym.Env):
    """Each evening, nine guests are given one of nine seats each. They like some seats better, and none can share."""

    action_space = gym.spaces.MultiDiscrete([9] * 9)
    observation_space = gym.spaces.Discrete(9)
    LIKINGS = np.random.default_rng(0).random((9, 9, 9))

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.evening = 0
        return self.evening, {}

    def step(self, seats):
        reward = self.LIKINGS[self.evening, np.arange(9), seats].sum() - (9 - len(set(seats)))
        self.evening += 1
        return self.evening, float(reward), self.evening == 8, False, {}


class SpeedLimit(gym.Env):
    """A cart must get to zero. A speed above 0.5 ends the episode with a large fine."""

    action_space = gym.spaces.Box(-1, 1, (1,))
    observation_space = gym.spaces.Box(-np.inf, np.inf, (2,), np.float64)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.place = 2.0
        self.speed = 0.0
        return np.array([self.place, self.speed]), {}

    def step(self, action):
        self.speed += 0.1 * float(action[0])
        self.place += 0.1 * self.speed
        is_too_fast = abs(self.speed) > 0.5
        reward = -1000.0 if is_too_fast else -(self.place**2) - 0.1 * self.speed**2
        return np.array([self.place, self.speed]), reward, is_too_fast, False, {}


class LotSizing(gym.Env):
    """Order in lots, at a fixed cost for each, for a demand that is known and differs from day to day."""

    action_space = gym.spaces.Discrete(5)
    observation_space = gym.spaces.Box(0, 30, (2,), np.float64)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.demands = self.np_random.integers(0, 5, 30).tolist()
        self.day = 0
        self.stock = 0
        return np.zeros(2), {}

    def step(self, action):
        lot = (0, 2, 4, 7, 11)[action]
        surplus = self.stock + lot - self.demands[self.day]
        self.stock = min(max(surplus, 0), 30)
        self.day += 1
        cost = (5.0 if lot else 0.0) + 0.3 * self.stock + 5 * max(-surplus, 0)
        return np.array([self.day, self.stock], float), -cost, self.day == 30, False, {}


class Dam(gym.Env):
    """Release water at a price that follows the hour. The inflow is random."""

    action_space = gym.spaces.Discrete(4)
    observation_space = gym.spaces.Box(0, 48, (2,), np.float64)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.hour = 0
        self.level = 7
        return np.array([0.0, 7.0]), {}

    def step(self, action):
        released = min(int(action), self.level)
        income = (1 + 0.6 * np.sin(self.hour * np.pi / 6)) * released**0.8
        self.level = min(self.level - released + int(self.np_random.integers(3)), 15)
        self.hour += 1
        return np.array([self.hour, self.level], float), income, self.hour == 48, False, {}


class Machine(gym.Env):
    """Run a machine gently or hard, at a price that follows the hour, or repair its random wear."""

    action_space = gym.spaces.Discrete(3)
    observation_space = gym.spaces.Box(0, 50, (2,), np.float64)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.hour = 0
        self.wear = 0
        return np.zeros(2), {}

    def step(self, action):
        if action == 2:
            income = -1.5
            self.wear = 0
        else:
            income = (2 + 1.5 * np.sin(self.hour / 2)) * (0.6, 1.0)[action] * (1 - self.wear / 6)
            if self.np_random.random() < (0.15, 0.55)[action]:
                self.wear = min(self.wear + 1, 6)
        self.hour += 1
        return np.array([self.hour, self.wear], float), income, self.hour == 50, False, {}


class Queue(gym.Env):
    """Pay for staff to serve a queue, whose random arrivals follow the hour."""

    action_space = gym.spaces.Discrete(5)
    observation_space = gym.spaces.Box(0, 48, (2,), np.float64)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.hour = 0
        self.waiting = 0
        return np.zeros(2), {}

    def step(self, staff):
        arrivals = self.np_random.binomial(5, 0.45 + 0.35 * np.sin(self.hour * np.pi / 6))
        self.waiting = int(np.clip(self.waiting + arrivals - staff, 0, 15))
        self.hour += 1
        cost = 0.25 * staff**2 + 0.5 * self.waiting
        return np.array([self.hour, self.waiting], float), -cost, self.hour == 48, False, {}
