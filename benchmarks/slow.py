"""Few calls for each step, as a slow simulator allows. A new agent for each episode, on seeds from 6000.

Name sections as arguments to run only those. `highway` needs the packages of `make test-packages`.
"""

import json
import sys
import time
import warnings
from functools import partial
from pathlib import Path

import gymnasium as gym
import numpy as np
import other_envs
from noisy import episodes, lost_sales
from timing import table

from olta_gym import HOLOP, OLTA, OLUCT
from olta_gym.experiments.episodes import RandomAgent, play
from olta_gym.experiments.estimates import mean

FIRST_SEED = 6000
LIMITS = (10, 30, 100, 300, 1000, 10_000)
#: With the episodes for each point.
CURVES = {
    "CartPole, 200 steps": (partial(gym.make, "CartPole-v1", max_episode_steps=200), 6),
    "Taxi, 50 steps": (partial(gym.make, "Taxi-v4", max_episode_steps=50), 12),
    "FrozenLake": (partial(gym.make, "FrozenLake-v1"), 40),
    "MountainCar": (partial(gym.make, "MountainCar-v0"), 4),
    "Acrobot, 150 steps": (partial(gym.make, "Acrobot-v1", max_episode_steps=150), 3),
    "lost sales, 40 steps": (lambda: gym.wrappers.TimeLimit(lost_sales().unwrapped, 40), 6),
    "Pendulum, 100 steps": (partial(gym.make, "Pendulum-v1", max_episode_steps=100), 8),
    "InvertedPendulum, 200 steps": (partial(gym.make, "InvertedPendulum-v5", max_episode_steps=200), 4),
}
_LONGEST = 4.0  # seconds for one point, after which it makes do with the episodes that it has


def results(maker, kind, count, limit, longest=np.inf):
    """Rows of the return, the calls, those of the first decision, and the steps."""
    rows, started = [], time.perf_counter()
    for seed in range(FIRST_SEED, FIRST_SEED + count):
        agent, firsts = kind(env := maker(), max_calls=limit, seed=seed), []

        def act(obs, info, agent=agent, plain=agent.act, firsts=firsts):
            action = plain(obs, info)
            firsts.append(agent.stats.model_calls)
            return action

        agent.act = act
        total, calls, _, steps = episodes(env, agent, [seed])[0]
        rows.append([total, calls, firsts[0], steps])
        if time.perf_counter() - started > longest:
            break
    return np.array(rows)


def report(title, cases):
    table(title, [["env", "max_calls", "episodes", "return", "calls a step", "most for a first decision"]])
    for name, maker, count, limits in cases:
        for limit in limits:
            totals, calls, firsts, steps = results(maker, OLTA, count, limit).T
            cells = name, limit, count, mean(totals), f"{calls.sum() / steps.sum():.0f}", f"{firsts.max():,.0f}"
            print("|", " | ".join(map(str, cells)), "|", flush=True)


def limits():
    report(
        "Under a limit",
        [
            ("CartPole, 200 steps", CURVES["CartPole, 200 steps"][0], 20, (30, 100, 300)),
            ("Taxi", partial(gym.make, "Taxi-v4"), 200, (30, 100, 300)),
            ("Acrobot", partial(gym.make, "Acrobot-v1"), 10, (100, 300)),
        ],
    )


def highway():
    names = {"roundabout": 4, "highway-fast": 3}
    report("highway-env", [(name, partial(other_envs.make, name), count, (50, None)) for name, count in names.items()])


def curves():
    found = {}
    for name, (maker, count) in CURVES.items():
        agent = RandomAgent(env := maker())
        randoms = [
            agent.reset(seed) or play(env, agent, seed).total_reward for seed in range(FIRST_SEED, FIRST_SEED + 200)
        ]
        found[name] = {"random": [randoms] * len(LIMITS)}
        for title, kind in [
            ("OLUCT, or for a Box HOLOP", OLUCT if env.action_space.shape == () else HOLOP),
            ("OLTA", OLTA),
        ]:
            found[name][title] = [results(maker, kind, count, limit, _LONGEST)[:, 0].tolist() for limit in LIMITS]
            print(
                name, title, json.dumps([(round(np.mean(one), 2), len(one)) for one in found[name][title]]), flush=True
            )
    draw(found, Path(__file__).parent.parent / "docs" / "limits.png")


def draw(found, path):
    from matplotlib.figure import Figure

    figure = Figure((12, 5.6), layout="constrained")
    for axes, (name, agents) in zip(figure.subplots(2, 4, sharex=True).flat, found.items(), strict=True):
        for (title, points), colour in zip(agents.items(), ("#999999", "#E69F00", "#0072B2"), strict=True):
            means = np.array([np.mean(one) for one in points])
            errors = np.array([np.std(one, ddof=1) / np.sqrt(len(one)) if len(one) > 1 else 0 for one in points])
            axes.plot(LIMITS, means, "--" if title == "random" else "o-", color=colour, label=title, markersize=4)
            axes.fill_between(LIMITS, means - errors, means + errors, color=colour, alpha=0.2, linewidth=0)
        axes.set_xscale("log")
        axes.set_title(name, fontsize="medium")
    figure.supxlabel("max_calls")
    figure.supylabel("return")
    figure.legend(*axes.get_legend_handles_labels(), loc="outside upper center", ncols=3, frameon=False)
    figure.savefig(path, dpi=90)


class Waiting(gym.Wrapper):
    def step(self, action):
        time.sleep(0.01)
        return self.env.step(action)


def cluster():
    from distributed import Client, LocalCluster

    table("A step of 10 ms", [["env", "planner", "2 Dask workers ÷ 1", "2 processes ÷ 1"]])
    local = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with LocalCluster(**local) as machines, Client(machines) as client:
        for env_id, planner in [
            ("Pendulum-v1", "cem"),
            ("FrozenLake-v1", "rollout"),
            ("Taxi-v4", "graph"),
            ("CartPole-v1", "beam"),
        ]:
            seconds = []
            for workers in (None, client, 2):
                with OLTA(
                    env := Waiting(gym.make(env_id)), planner=planner, max_calls=600, workers=workers, seed=0
                ) as agent:
                    agent.act(*env.reset(seed=0))
                    seconds.append(clocked(agent, env))
            print(
                f"| {env_id} | {planner} | {seconds[0] / seconds[1]:.2f} | {seconds[0] / seconds[2]:.2f} |", flush=True
            )


def clocked(agent, env):
    agent.reset(1)
    before = agent.stats.seconds
    agent.act(*env.reset(seed=1))
    return agent.stats.seconds - before


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for section in (limits, highway, curves, cluster):
        if section.__name__ in (sys.argv[1:] or [section.__name__]):
            section()
