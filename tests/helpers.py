import os
import subprocess
import sys
from pathlib import Path

import gymnasium as gym
import numpy as np

from olta_gym.experiments.episodes import play

ROOT = Path(__file__).parent.parent
DATA = Path(__file__).parent / "data"


def make(name, **settings):
    return gym.make(f"olta_gym/{name}-v0", **settings)


def trace(env, agent, steps, seed=0):
    """The actions and observations of so many steps, across episodes."""
    obs, info = env.reset(seed=seed)
    seen = []
    for _ in range(steps):
        action = agent.act(obs, info)
        obs, _, terminated, truncated, info = env.step(action)
        seen.append((np.asarray(action).tolist(), np.asarray(obs).tolist()))
        if terminated or truncated:
            obs, info = env.reset()
    return seen


def episodes(env, agent, count):
    """Rows of steps, return, model calls, replans, seconds and truncated."""
    rows = []
    for seed in range(count):
        agent.reset(seed)
        rows.append(play(env, agent, seed))
    return np.array(rows, float)


def python(*args, cwd=None, **variables):
    """What a fresh interpreter prints."""
    env = {**os.environ, "PYTHONPATH": str(Path(__file__).parent), **variables}
    done = subprocess.run([sys.executable, *map(str, args)], capture_output=True, text=True, env=env, cwd=cwd)
    assert done.returncode == 0, done.stderr[-3000:]
    return done.stdout
