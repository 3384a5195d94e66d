"""The default agent on continuous tasks of other packages, and beside a plain sampler. Name rows or sections to run
only those; `NAME=3` also sets the episodes. The rows need the packages of `make test-packages`. Seeds start at 8100.
"""

import sys
import warnings
from functools import partial

import gymnasium as gym
import numpy as np
import other_envs
from noisy import episodes
from tasks import TASKS, episode
from timing import make, table

from olta_gym import OLTA, Model
from olta_gym.experiments.estimates import mean

FIRST_SEED = 8100
#: The episodes of each.
ROWS = {
    "cartpole-swingup": 3,
    "ball_in_cup-catch": 3,
    "cheetah-run": 1,
    "maze": 5,
    "panda-reach": 20,
    "motor": 1,
    "reservoir": 2,
    "reactor": 2,
    "pusht": 2,
    "supply-chain": 3,
}


class Sampler:
    """The baseline to beat. It adds four knots to its plan, at a random scale and with both signs. The best stays."""

    def __init__(self, step, space, calls, seed, horizon=20):
        self.step, self.space, self.rng = step, space, np.random.default_rng(seed)
        self.plan, self.runs = np.zeros(horizon), calls // horizon

    def value(self, state, plan):
        states, total = state[None], 0.0
        for action in plan:
            states, rewards, _ = self.step(states, self.space.high * np.full((1, 1), action), None)
            total += rewards[0]
        return total

    def act(self, state):
        best, times = self.value(state, self.plan), np.linspace(0, 3, len(self.plan))
        for _ in range((self.runs - 1) // 2):
            change = np.interp(times, range(4), self.rng.normal(size=4)) * 10 ** self.rng.uniform(-1.5, 0.3)
            for plan in [(self.plan + sign * change).clip(-1, 1) for sign in (1, -1)]:
                if (value := self.value(state, plan)) > best:
                    best, self.plan = value, plan
        action, self.plan = self.plan[0], np.append(self.plan[1:], self.plan[-1])
        return self.space.high * action


def played(maker, count, **settings):
    """[episode]: the return, the calls, the free decisions and the steps, each of a new agent."""
    seeds = range(FIRST_SEED, FIRST_SEED + count)
    return np.vstack([episodes(env := maker(), OLTA(env, seed=seed, **settings), [seed]) for seed in seeds])


def show(name, results):
    returns, calls, free, steps = results.T
    score = mean(returns) if len(returns) > 3 else "; ".join(f"{one:.4g}" for one in returns)
    costs = f"{calls.mean():,.0f} ({calls.max():,.0f})", f"{free.sum() / steps.sum():.0%}", f"{steps.mean():.0f}"
    print("|", " | ".join(map(str, [name, len(returns), score, *costs])), "|", flush=True)


def limits():
    for name, steps, count, some in [
        ("Pendulum-v1", 200, 40, (100, 300)),
        ("InvertedPendulum-v5", 200, 20, (30, 100, 300)),
    ]:
        for limit in some:
            show(f"{name}, max_calls={limit}", played(partial(gym.make, name, steps), count, max_calls=limit))


def route():
    results = played(partial(make, "PTSPContinuous"), 20, planner="cem", leaf_value="route")
    show(f"PTSPContinuous with its route: {(results[:, 3] < 1000).sum()} finished", results)


def sampler():
    rows, seeds = (
        [["task", "calls a step", "the sampler", "OLTA", "OLTA less the sampler"]],
        range(FIRST_SEED, FIRST_SEED + 10),
    )
    for title, task in TASKS.items():

        def step(state, action, rng, task=task):
            return tuple(part[0] for part in task.step(state[None], action[None], rng))

        for calls in (100, 300, 1000):
            plain = np.array(
                [episode(task, Sampler(task.step, task.actions, calls, seed).act, seed)[0] for seed in seeds]
            )
            agents = {seed: OLTA(Model(step, task.actions), max_calls=calls, seed=seed) for seed in seeds}
            ours = np.array([episode(task, agent.act, seed)[0] for seed, agent in agents.items()])
            rows.append([title, calls, f"{plain.mean():.1f}", f"{ours.mean():.1f}", mean(ours - plain)])
    table(f"Beside a plain sampler, over {len(seeds)} episodes", rows)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    sections = {section.__name__: section for section in (limits, route, sampler)}
    print("| env | episodes | return | model calls: mean (most) | free | steps |")
    for wanted, _, number in (one.partition("=") for one in sys.argv[1:] or [*sections, *ROWS]):
        if wanted in sections:
            sections[wanted]()
        else:
            show(wanted, played(partial(other_envs.make, wanted), int(number or ROWS[wanted])))
