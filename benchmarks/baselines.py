"""The default agent beside simple rules made for one problem. Name sections as arguments to run only those."""

import itertools
import os
import sys
import time
import warnings
from unittest import mock

import numpy as np
from small_envs import Repriced, lost_sales
from tasks import TASKS, episode
from timing import table

from olta_gym import OLTA, Model
from olta_gym.experiments.episodes import play
from olta_gym.experiments.estimates import mean
from olta_gym.planners.stepping.stepper import Stepper

FIRST_SEED = 7000
SAMPLERS_SEEDS = range(8100, 8110)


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


def sampler():
    rows = [["task", "calls a step", "the sampler", "OLTA", "OLTA less the sampler"]]
    seeds = SAMPLERS_SEEDS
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


def episodes(env, agent, seeds):
    """Return a row of the return and the model calls for each episode of one agent."""
    return np.array([play(env, agent, seed)[1:3] for seed in seeds])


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
            results[name].append(episodes(env, agent, seeds).mean(axis=0))
    rows += [
        [name, f"{one[0]:.0f}", f"{two[0]:.0f}", f"{one[1]:,.0f}; {two[1]:,.0f}"]
        for name, (one, two) in results.items()
    ]
    table("What the checks are worth", rows)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for section in (sampler, rules, checks):
        if section.__name__ in (sys.argv[1:] or [section.__name__]):
            section()
