"""The default agent on noisy problems with many states: one agent for ten episodes, on seeds from 7000.

Name rows or sections as arguments to run only those. The RDDL rows need the packages of `make test-packages`.
"""

import itertools
import os
import sys
import time
import warnings
from functools import partial
from unittest import mock

import gymnasium as gym
import numpy as np
import other_envs
from timing import make, table

from olta_gym import OLTA, OLUCT
from olta_gym.experiments.estimates import mean
from olta_gym.planners.stepping.stepper import Stepper

FIRST_SEED = 7000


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


def returns_of(env, policy, seeds):
    totals = []
    for seed in seeds:
        obs, rewards, has_ended = env.reset(seed=seed)[0], [], False
        while not has_ended:
            obs, reward, terminated, truncated, _ = env.step(policy(obs))
            rewards.append(reward)
            has_ended = terminated or truncated
        totals.append(sum(rewards))
    return np.array(totals)


def best_capped_rule(env):
    """Of those that order up to a level, and never more than a cap."""
    rules = [
        lambda obs, level=level, cap=cap: int(min(max(level - obs.sum(), 0), cap))
        for level, cap in itertools.product(range(5 * env.unwrapped.lead, 5 * env.unwrapped.lead + 19), range(5, 9))
    ]
    return max(rules, key=lambda rule: returns_of(env, rule, range(30)).mean())


#: The better of doing nothing and of random play, and PROST at one second a decision. Both cover the first 39 steps.
#: PROST's are from the data of Gimelfarb, Taitler and Sanner, "JaxPlan and GurobiPlan" (ICAPS 2024).
IPPC = {
    ("SysAdmin_MDP_ippc2011", 1): (219.8, 335.94),
    ("SysAdmin_MDP_ippc2011", 5): (435.09, 561.83),
    ("GameOfLife_MDP_ippc2011", 1): (61.3, 207.0),
    ("GameOfLife_MDP_ippc2011", 5): (185.7, 302.55),
    ("Wildfire_MDP_ippc2014", 1): (-3835.5, -44.75),
    ("Elevators_MDP_ippc2011", 1): (-63.3, -42.29),
    ("CrossingTraffic_MDP_ippc2011", 5): (-39.0, -6.6),
}
#: For each, its maker, the steps that count, and the returns that score 0 and 1.
ROWS = {
    "lost-sales": (lost_sales, None, (0, 1)),
    "bin-packing": (partial(other_envs.make, "bin-packing"), None, (0, 1)),
    **{
        f"{one[0].partition('_')[0]}-{one[1]}": (partial(other_envs.rddl, *one), 39, scale)
        for one, scale in IPPC.items()
    },
}


def episodes(env, agent, seeds, counted=None):
    """For each its return, calls, free decisions and decisions."""
    rows = []
    for seed in seeds:
        (obs, info), before, rewards, has_ended = other_envs.reset(env, seed), agent.stats, [], False
        agent.reset()
        while not has_ended:
            obs, reward, terminated, truncated, info = env.step(agent.act(obs, info))
            rewards.append(reward)
            has_ended = terminated or truncated
        calls, free = agent.stats.model_calls - before.model_calls, agent.stats.free_decisions - before.free_decisions
        rows.append([sum(rewards[:counted]), calls, free, len(rewards)])
    return np.array(rows, float)


def row(name):
    maker, counted, (base, top) = ROWS[name]
    agent = OLTA(env := maker(), seed=FIRST_SEED)
    returns, calls, free, steps = episodes(env, agent, range(FIRST_SEED, FIRST_SEED + 10), counted).T
    scores, costs = (returns - base) / (top - base), f"{calls[0]:,.0f}; {calls.sum():,.0f}"
    cells = [
        name,
        agent.settings.planner,
        mean(scores),
        f"{scores[0]:.3g}",
        costs,
        f"{free[1:].sum() / steps[1:].sum():.0%}",
    ]
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def rules():
    rows = [["lead", "penalty", "OLTA", "the best rule", "µs for a call: a bare step", "simulation", "all else"]]
    seeds, simulating, run = range(FIRST_SEED, FIRST_SEED + 10), [], Stepper.run

    def timed_run(*arguments, **keywords):
        started = time.perf_counter()
        runs = run(*arguments, **keywords)
        simulating.append(time.perf_counter() - started)
        return runs

    for lead, penalty in [(4, 9.0), (2, 4.0), (3, 19.0), (6, 9.0)]:
        agent = OLTA(env := lost_sales(lead=lead, penalty=penalty), seed=FIRST_SEED)
        simulating.clear()
        with mock.patch.object(Stepper, "run", timed_run):
            returns = episodes(env, agent, seeds)[:, 0]
        rules_returns, started = returns_of(env, best_capped_rule(env), seeds), time.perf_counter()
        returns_of(env, lambda obs: 5, range(100))
        bare, calls = (time.perf_counter() - started) / 10_000, agent.stats.model_calls
        times = 1e6 * np.array([bare, sum(simulating) / calls, (agent.stats.seconds - sum(simulating)) / calls])
        rows.append([lead, penalty, *(f"{figure:.0f}" for figure in (returns.mean(), rules_returns.mean(), *times))])
    table("Lost sales beside the best capped base-stock rule, on the same demand", rows)


def checks():
    """An episode to learn, and then three with a lost sale at 9, and three more at 40."""
    rows, env = [["agent", "before the change", "after", "calls an episode"]], lost_sales(Repriced)
    os.environ["LOST_SALE"] = "9"
    agents = {"checked": OLTA(env, seed=FIRST_SEED), "a search at every step": OLTA(env, max_reuse=0, seed=FIRST_SEED)}
    for agent in agents.values():
        episodes(env, agent, range(1))
    policy, results = agents["checked"].policy, {name: [] for name in ("unchecked", *agents)}
    for price, seeds in [("9", range(FIRST_SEED, FIRST_SEED + 3)), ("40", range(FIRST_SEED + 3, FIRST_SEED + 6))]:
        os.environ["LOST_SALE"] = price
        results["unchecked"].append([returns_of(env, policy, seeds).mean(), 0])
        for name, agent in agents.items():
            results[name].append(episodes(env, agent, seeds).mean(axis=0)[:2])
    rows += [
        [name, f"{one[0]:.0f}", f"{two[0]:.0f}", f"{one[1]:,.0f}; {two[1]:,.0f}"]
        for name, (one, two) in results.items()
    ]
    table("What the checks are worth", rows)


def tour(name):
    rows, env = [["agent", "steps", "calls in all", "free"]], make(name)
    for title, agent in [
        ("OLUCT", OLUCT(env, seed=FIRST_SEED)),
        ("rollout", OLTA(env, planner="rollout", seed=FIRST_SEED)),
    ]:
        _, calls, free, steps = episodes(env, agent, range(FIRST_SEED, FIRST_SEED + 100)).T
        rows.append([title, mean(steps), f"{calls.sum():,.0f}", f"{free.sum() / steps.sum():.0%}"])
    table(f"{name} at q = 0.1, over one agent's 100 episodes", rows)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    sections = {section.__name__: section for section in (rules, checks)}
    sections |= {name: partial(tour, name) for name in ("PTSPDiscrete", "PTSPContinuous")}
    print("| problem | planner | return or score | first episode | calls: first; all | free, later |")
    for wanted in sys.argv[1:] or [*ROWS, *sections]:
        sections[wanted]() if wanted in sections else row(wanted)
