"""The ship on the default map, or on the maps named as arguments: ticks, cost, and what missteps do."""

import resource
import sys
import warnings
from pathlib import Path

import numpy as np
from timing import draw, make, table

from olta_gym import OLTA
from olta_gym.experiments.episodes import play

SEEDS = range(3000, 3002)


def calm(path):
    env = make("PTSPCompetition", map=path)
    play(env, OLTA(env, budget=10**6, seed=0), 0)  # compiles
    episodes, draws = [], []
    for _ in range(3):
        before = np.median([draw() for _ in range(200)])
        episodes.append(play(env, OLTA(env, seed=0), 0))
        unit = (before + np.median([draw() for _ in range(200)])) / 2
        draws.append(episodes[-1].seconds / episodes[-1].model_calls / unit)
    return episodes[0], float(np.median(draws))


def shaky(path, criterion, least):
    env = make("PTSPCompetition", map=path, misstep=0.05)
    episodes = [play(env, OLTA(env, criterion, seed=seed), seed) for seed in SEEDS]
    steps, _, calls, _, _, cut, free = np.mean(episodes, axis=0)
    return f"{steps / least - 1:+.0%} at {calls / 1e6:.0f}M, {free / steps:.0%} free" + (
        f", {cut:.0%} cut" if cut else ""
    )


if __name__ == "__main__":
    warnings.filterwarnings("ignore", "this decision has taken")
    criteria = ["auto", "periodic:10", "periodic:20"]
    table("Ticks, and at misstep=0.05 how many more", [["map", "ticks", "model calls", "draws for a call", *criteria]])
    for path in sys.argv[1:] or [None]:
        episode, draws = calm(path)
        ticks = f"{episode.steps:,}" + ", cut" * episode.truncated
        cells = [Path(path or "default").stem, ticks, f"{episode.model_calls:,}", f"{draws:.1f}"]
        print("|", " | ".join([*cells, *(shaky(path, one, episode.steps) for one in criteria)]), "|", flush=True)
    print(f"\npeak memory: {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024:.0f} MB")
