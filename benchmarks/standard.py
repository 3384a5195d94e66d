"""`OLTA(env, seed=...)` on Gymnasium's envs, with a new agent for each episode and no settings.

Name envs, or parts of their ids, as arguments to run only those; `NAME=3` also sets the episodes. The whole table
takes two hours, most of it in MuJoCo. The seeds are not those that the planners were developed on.
"""

import sys
import time
import warnings
from typing import NamedTuple

import gymnasium as gym
import minigrid  # noqa: F401
import numpy as np
from timing import ratio, table

from olta_gym import OLTA
from olta_gym.experiments.episodes import play
from olta_gym.experiments.estimates import mean

FIRST_SEED = 5000


class Row(NamedTuple):
    episodes: int
    #: An optimum from dynamic programming, or else the best policy in RL Baselines3 Zoo's or Tianshou's benchmarks.
    best_known: str
    settings: dict = {}


ROWS = {
    "FrozenLake-v1": Row(1000, "0.744, optimal"),
    "FrozenLake8x8-v1": Row(300, "0.913, optimal"),
    "CliffWalking-v1": Row(20, "−13, optimal"),
    "CliffWalkingSlippery-v1": Row(100, "−64.7, optimal", {"max_episode_steps": 500}),
    "Taxi-v4": Row(500, "7.93, optimal"),
    "CartPole-v1": Row(30, "500, optimal"),
    "MountainCar-v0": Row(40, "−100.8, trained"),
    "Acrobot-v1": Row(12, "−69.1, trained"),
    "LunarLander-v3": Row(10, "242, trained"),
    "MiniGrid-DoorKey-8x8-v0": Row(8, ""),
    "MiniGrid-MultiRoom-N4-S5-v0": Row(8, "0, trained on the partial view"),
    "Pendulum-v1": Row(40, "−151, trained"),
    "MountainCarContinuous-v0": Row(20, "96.7, trained"),
    "Reacher-v5": Row(30, "−2.6, trained"),
    "InvertedPendulum-v5": Row(20, "1,000, optimal"),
    "InvertedDoublePendulum-v5": Row(20, "9,360, trained"),
    "LunarLanderContinuous-v3": Row(30, "278, trained"),
    "HalfCheetah-v5": Row(2, "12,090, trained"),
    "Hopper-v5": Row(5, "3,754, trained"),
    "Walker2d-v5": Row(2, "4,933, trained"),
    "Ant-v5": Row(1, "5,813, trained"),
    "Swimmer-v5": Row(4, "366, trained"),
}


def measure(env_id, row):
    returns, calls, free, decisions, planners = [], [], 0, 0, set()
    for seed in range(FIRST_SEED, FIRST_SEED + row.episodes):
        env = gym.make(env_id, **row.settings)
        agent = OLTA(env, seed=seed)
        episode = play(env, agent, seed)
        returns.append(episode.total_reward)
        calls.append(episode.model_calls)
        free, decisions = free + agent.stats.free_decisions, decisions + episode.steps
        planners.add(agent.settings.planner)
        if episode.seconds > 20:
            print(f"{env_id}, seed {seed}: {episode}", file=sys.stderr, flush=True)
    costs = f"{np.mean(calls):,.0f} ({max(calls):,})", f"{free / decisions:.0%}"
    return [env_id, ", ".join(sorted(planners)), row.episodes, mean(returns), row.best_known, *costs]


class Plant(gym.Env):
    """A step of about a millisecond, which reads a large parsed model."""

    observation_space, action_space = gym.spaces.Box(-np.inf, np.inf, (1,), np.float64), gym.spaces.Discrete(3)

    def __init__(self):
        self.cells = {f"cell {number}": {"weight": number**-1.5} for number in range(1, 20_000)}

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.heat = 0.0
        return np.zeros(1), {}

    def step(self, action):
        self.heat += action - 0.1 * self.heat * sum(cell["weight"] for cell in self.cells.values())
        return np.array([self.heat]), -abs(self.heat - 3), False, False, {}


gym.register("Plant-v0", Plant, max_episode_steps=7)


def overhead():
    """The time of an episode's decisions ÷ that of as many bare steps."""
    rows, seeds = [["env", "÷ bare steps"]], iter(range(FIRST_SEED, 10**6))
    for env_id, rounds in [("Taxi-v4", 41), ("Acrobot-v1", 3), ("MiniGrid-DoorKey-6x6-v0", 3), ("Plant-v0", 3)]:
        env, bare = gym.make(env_id), gym.make(env_id).unwrapped

        def planned(env=env):
            episode = play(env, OLTA(env, seed=(seed := next(seeds))), seed)
            return episode.seconds / episode.model_calls

        def stepped(bare=bare):
            bare.reset()
            actions, started = np.random.default_rng(0).integers(bare.action_space.n, size=1500), time.perf_counter()
            for action in actions.tolist():
                bare.step(action)
            return (time.perf_counter() - started) / len(actions)

        rows.append([env_id, ratio(planned, stepped, rounds)])
    table("What the planner adds to its model calls", rows)


if __name__ == "__main__":
    warnings.filterwarnings("ignore", "plans on|this decision has taken")
    wanted = dict(argument.partition("=")[::2] for argument in sys.argv[1:] or [*ROWS, "overhead"])
    headings = ["env", "planner", "episodes", "return", "best known", "model calls: mean (most)", "free"]
    table("The default agent on standard envs", [headings])
    for part, count in wanted.items():
        for env_id, row in ROWS.items():
            if part == env_id or (part in env_id and part not in ROWS):
                cells = measure(env_id, row._replace(episodes=int(count or row.episodes)))
                print("|", " | ".join(map(str, cells)), "|", flush=True)
    if "overhead" in wanted:
        overhead()
