"""Play tables of the manual, keep their figures in results.jsonl with the commit, and write them into docs/.

python benchmarks/run.py bench                # the full `olta bench`
python benchmarks/run.py ablation             # cem without each of its parts; finite-ablation for the others
python benchmarks/run.py limits reuse         # tables of rows.py
python benchmarks/run.py gymnasium/Pendulum   # the rows whose names hold that text
python benchmarks/run.py                      # play nothing, and only write the docs
"""

import dataclasses
import shutil
import subprocess
import sys
import warnings

import ablation
import numpy as np
import report
from rows import TABLES

import olta_gym
from olta_gym.experiments import estimates
from olta_gym.experiments.episodes import Episode, play
from olta_gym.messages import checks


def present_commit():
    def git(*words):
        return subprocess.run(["git", *words], cwd=report.ROOT, capture_output=True, text=True, check=True).stdout

    if git("status", "--porcelain", "olta_gym"):
        sys.exit("commit the changes to olta_gym first, so that the figures can name their commit")
    return git("rev-parse", "--short", "HEAD").strip()


def play_row(table, row):
    """Return a row's figures."""
    settings = {}
    if row.limit_from:
        names, factor = row.limit_from
        settings["max_calls"] = factor * round(report.find(table, names)["calls_per_step"])
    episodes, planners = [], set()
    for seed in range(TABLES[table].first_seed, TABLES[table].first_seed + row.episodes):
        if not (episodes and TABLES[table].keeps_agent):
            env = row.env()
            agent = row.agent(env, seed=seed, **settings)
        agent.reset()
        np.random.seed(seed)  # some packages draw from NumPy's global generator
        episodes.append(play(env, agent, seed))
        planners.add(agent.settings.planner)
    each = Episode(*np.array(episodes, float).T)
    returns = (each.total_reward - row.scale[0]) / (row.scale[1] - row.scale[0])
    found = {
        "planner": ", ".join(sorted(planners)),
        "episodes": row.episodes,
        "return": estimates.mean(returns),
        "steps": estimates.mean(each.steps),
        "calls": each.model_calls.mean(),
        "calls_per_step": each.model_calls.sum() / each.steps.sum(),
        "free_rate": each.free_decisions.sum() / each.steps.sum(),
    }
    if TABLES[table].keeps_agent:
        found["first_return"] = returns[0]
        found["first_calls"] = each.model_calls[0]
        found["later_free_rate"] = each.free_decisions[1:].sum() / each.steps[1:].sum()
    return found


def play_bench(commit):
    scores = olta_gym.bench()
    for table, results in [("bench rows", scores.rows), ("bench summaries", scores.summaries)]:
        report.save(table, [{"commit": commit, **dataclasses.asdict(one)} for one in results], replaces_all=True)
    shutil.copy(scores.out / "figures/scores.png", report.ROOT / "docs/images/bench.png")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for table, _, part in (argument.partition("/") for argument in sys.argv[1:]):
        commit = present_commit()
        if checks.choice("table", table, ["bench", *ablation.STUDIES, *TABLES]) == "bench":
            play_bench(commit)
            continue
        if table in ablation.STUDIES:
            for name in (name for name in [ablation.WHOLE, *ablation.STUDIES[table].parts] if part in name):
                record = {"names": [name], "commit": commit, **ablation.play_without(table, name)}
                report.save(table, [record])
                print(record, flush=True)
            continue
        chosen = [row for row in TABLES[table].rows if part in " ".join(row.names)]
        if not chosen:
            sys.exit(f"no row of {table} has {part!r} in its names")
        for row in chosen:
            record = {"names": list(row.names), "commit": commit, **play_row(table, row)}
            report.save(table, [record])
            print(table, *row.names, record["return"], f"{record['calls']:,.0f} calls", sep=" | ", flush=True)
    for page, text in report.pages().items():
        page.write_text(text)
