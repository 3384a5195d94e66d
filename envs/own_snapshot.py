"""Any Gymnasium env works as it is, by copying. A snapshot is quicker, and serves one that cannot be copied."""

import gymnasium as gym

from olta_gym import OLTA, register_snapshot


class Shop(gym.Env):
    """Order up to 4 items a day at 1 each, and sell to up to 3 customers at 3 each."""

    observation_space, action_space = gym.spaces.Discrete(11), gym.spaces.Discrete(5)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.stock = 0
        return self.stock, {}

    def step(self, order):
        stock = min(self.stock + order, 10)
        sold = min(stock, int(self.np_random.integers(4)))
        self.stock = stock - sold
        return self.stock, 3.0 * sold - order, False, False, {}


register_snapshot(Shop, save=lambda env: env.stock, restore=lambda env, stock: setattr(env, "stock", stock))

env = Shop()
agent = OLTA(env, budget=200, horizon=2, seed=0)
obs, info = env.reset(seed=0)
profit = 0.0
for _ in range(30):
    obs, reward, *_ = env.step(agent.act(obs))
    profit += reward
print(f"profit in 30 days: {profit:g}")
