"""The criterion `auto` beside OLUCT and simple baselines, on the paper's envs.

Name sections as arguments to run only those. Results go to out/quality, and a second run resumes.
The study seed is not the one that `auto` was developed on.
"""

import functools
import math
import sys
from pathlib import Path

import numpy as np
from timing import table

from olta_gym import OLTA, OLUCT, generate_map, sweep
from olta_gym.experiments import figures
from olta_gym.experiments.store import Store
from olta_gym.experiments.summary import frontier, summarise

OUT, SEED = Path("out/quality"), 2026
EPISODES = {"TrackDiscrete": 20_000, "TrackContinuous": 1000, "PTSPDiscrete": 1000, "PTSPContinuous": 300}
BUDGETS = {"TrackDiscrete": 20, "TrackContinuous": 100, "PTSPDiscrete": 200, "PTSPContinuous": 300}
SCALED = {"normalize": True, "exploration": 0.4}


def study(folder, env, agents, episodes, **settings):
    """The groups of results so far in a folder."""
    sweep(env, agents, episodes=episodes, out=OUT / folder, seed=SEED, report=False, **settings)
    with Store(OUT / folder) as store:
        return summarise(store)


def pick(group, agent, misstep=None):
    return next(one for one in group.results if one.agent.split(" (")[0] == agent and misstep in (None, one.misstep))


def brief(result):
    return f"{result.score_ratio} at {result.calls_ratio.value:.0%}"


def auto():
    missteps, rows, shares = [0, 0.1, 0.2, 0.3], [], []
    for env, count in EPISODES.items():
        (group,) = study(env, env, "oluct,olta", count, misstep=missteps)
        rows.append([env, f"{count:,}", *(brief(pick(group, "olta", q)) for q in missteps)])
        shares += [pick(group, "olta", q).calls_ratio.value for q in (0, 0.1, 0.3)]
    table("auto's loss and calls, against OLUCT's", [["env", "episodes", *(f"q = {q}" for q in missteps)], *rows])
    print(f"\ngeometric mean of the calls at q = 0, 0.1 and 0.3: {math.exp(np.log(shares).mean()):.0%}")


def ablation():
    names = ["olta", "no reuse", "no pairing", "better search, 1/3 budget", "olta:0", "olta:1"]
    rows = [["env", *names, "best baseline within 1.1 × its calls"]]
    with figures.drawing(OUT / "auto", (10, 3.1)) as figure:
        for axes, (env, count) in zip(figure.subplots(1, 4), EPISODES.items(), strict=True):
            agents = {name: name for name in ("oluct", "olta", "olta:0", "olta:1")}
            agents["no reuse"] = functools.partial(OLTA, max_reuse=0)
            agents["no pairing"] = functools.partial(OLTA, paired=False)
            agents[names[3]] = functools.partial(OLUCT, budget=BUDGETS[env] // 3, paired=True, **SCALED)
            for share, period in [(1, 3), (2, 1), (2, 2), (2, 4), (3, 1), (5, 1)]:
                for kind, more in [("paper", {}), ("scaled", SCALED)]:
                    settings = {"criterion": f"periodic:{period}", "budget": BUDGETS[env] // share, **more}
                    agents[f"olta-periodic:{period} 1/{share} {kind}"] = functools.partial(OLTA, **settings)
            (group,) = study(env, env, agents, min(count, 10_000), misstep=0.1)
            baselines = [one for one in group.results if one.misstep == 0.1 and one.is_baseline]
            affordable = [one for one in baselines if one.calls.value <= 1.1 * pick(group, "olta", 0.1).calls.value]
            rival = min(affordable, key=lambda one: one.score.value)
            rows.append([env, *(brief(pick(group, name, 0.1)) for name in names), brief(rival)])
            draw_frontier(axes, env, baselines, [pick(group, name, 0.1) for name in ("olta:1", "olta", "olta:0")])
        figure.axes[0].set_ylabel("steps ÷ OLUCT's")
        figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=3, frameon=False)
    table("What the parts of auto give, at q = 0.1", rows)


def draw_frontier(axes, env, baselines, dial):
    def points(results):
        return np.array([(100 * one.calls_ratio.value, *one.score_ratio) for one in results]).T

    axes.plot(*points(baselines)[:2], "o", color="#999999", mfc="white", ms=4, label="smaller budgets, periodic, both")
    axes.plot(*points(frontier(baselines, True))[:2], color="#999999", label="their frontier")
    axes.errorbar(*points(dial), color=figures.COLOURS[0], marker="s", ms=4, label="auto at thrift 1, 0.5 and 0")
    axes.axhline(1, color="black", lw=0.8, ls=":")
    axes.set(title=env, xlabel="model calls, % of OLUCT's", xlim=(0, 105))
    axes.set_ylim(top=min(axes.get_ylim()[1], 1.8))


def maps():
    rows = [["generated maps, q = 0.1", "seed 11", "seed 12", "seed 13"]]
    for env, kind, count in [("PTSPDiscrete", "grid", 300), ("PTSPContinuous", "shapes", 80)]:
        layouts = [generate_map(kind, seed=seed) for seed in (11, 12, 13)]
        groups = study(kind, env, "oluct,olta", count, env_settings={"map": layouts})
        rows.append([env, *(brief(pick(group, "olta")) for group in groups)])
    table("auto against OLUCT on other maps", rows)


if __name__ == "__main__":
    OUT.mkdir(parents=True, exist_ok=True)
    for section in (auto, ablation, maps):
        if section.__name__ in (sys.argv[1:] or [section.__name__]):
            section()
