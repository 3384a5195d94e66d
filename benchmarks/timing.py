"""Timing on a noisy machine: alternate short rounds, and take the median of their ratios."""

import statistics
import time

import gymnasium as gym
import numpy as np

import olta_gym  # noqa: F401

_BUFFER, _GENERATOR = np.empty(50_000), np.random.default_rng(0)


def make(name, **settings):
    return gym.make(f"olta_gym/{name}-v0", **settings)


def timed(work):
    """Turns a function that returns how much it did into one that returns the seconds for each unit."""

    def measure():
        started = time.perf_counter()
        units = work()
        return (time.perf_counter() - started) / units

    return measure


@timed
def draw():
    return len(_GENERATOR.standard_normal(out=_BUFFER))


def ratio(first, second, rounds=61):
    first(), second()
    return statistics.median(first() / second() for _ in range(rounds))


def observations(env, agent, count):
    """Those that the agent meets in play."""
    seen, (obs, _) = [], env.reset(seed=0)
    while len(seen) < count:
        seen.append(obs)
        obs, _, terminated, truncated, _ = env.step(agent.act(obs))
        obs = env.reset()[0] if terminated or truncated else obs
    return seen


def model_call(agent, seen):
    """Seconds for each model call, through `act`."""

    def work():
        before = agent.stats.model_calls
        for obs in seen:
            agent.act(obs)
        return agent.stats.model_calls - before

    return timed(work)


def table(title, rows):
    print(f"\n{title}\n")
    for row in [rows[0], ["---"] * len(rows[0]), *rows[1:]]:
        print("|", " | ".join(f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in row), "|", flush=True)
