import os
import subprocess
import sys
import time
from pathlib import Path

import gymnasium as gym
import numpy as np
import psutil
from gymnasium import spaces

from olta_gym import OLTA
from olta_gym.adapters.features import flatten
from olta_gym.agents.agent import insides
from olta_gym.experiments.episodes import play

ROOT = Path(__file__).parent.parent
DATA = Path(__file__).parent / "data"


class Game(gym.Env):
    """Counts up; the reward is the action."""

    observation_space, action_space = spaces.Box(-1e6, 1e6, (1,), np.float64), spaces.Discrete(2)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.x = np.zeros(1)
        return self.x, {}

    def step(self, action):
        self.x += 1  # in place, and the observation is the same array
        return self.x, self.reward(action), False, False, {}

    def reward(self, action):
        return float(action)


class Ladder(Game):
    """The action that is masked changes at each step, and episodes end by chance with no step limit."""

    action_space = gym.spaces.Discrete(3)

    def reset(self, **arguments):
        return super().reset(**arguments)[0].copy(), self.info()

    def info(self):
        return {"action_mask": (np.arange(3) != (2 - self.x) % 3).astype(np.int8)}

    def step(self, action):
        assert self.info()["action_mask"][action]
        self.x = self.x + 1
        return self.x, action + self.np_random.normal(), self.np_random.random() < 0.25, False, self.info()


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
    """Rows of steps, return, model calls, replans, seconds, truncated and free decisions."""
    rows = []
    for seed in range(count):
        agent.reset(seed)
        rows.append(play(env, agent, seed))
    return np.array(rows, float)


def is_compiled(agent):
    return insides(agent).planner.simulation.compiled


def logging_agent(env):
    """An agent, and a list that fills with all that its hooks see."""
    log = []

    def leaf(obs):
        log.append(flatten(obs).tolist())
        return 0.0

    return OLTA(env, lambda tree, obs: leaf(obs) == 0, leaf_value=leaf, budget=16, seed=0), log


def single_run(maker, decisions):
    """What such an agent sees on a single env, with its calls and replans."""
    agent, log = logging_agent(env := maker())
    obs, info = env.reset(seed=0)
    for _ in range(decisions):
        obs, _, terminated, truncated, info = env.step(agent.act(obs, info))
        if terminated or truncated:
            obs, info = env.reset()
            agent.reset()
    return log, agent.stats.model_calls, agent.stats.replans


def python(*args, cwd=None, **variables):
    """What a fresh interpreter prints."""
    env = {**os.environ, "PYTHONPATH": str(Path(__file__).parent), **variables}
    done = subprocess.run([sys.executable, *map(str, args)], capture_output=True, text=True, env=env, cwd=cwd)
    assert done.returncode == 0, done.stderr[-3000:]
    return done.stdout


def wait_until(condition):
    """The test's time-out ends a wait that would last for ever."""
    while not condition():
        time.sleep(0.01)


def is_alive(process):
    try:
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


def gym_make(env_id, **settings):
    """Gymnasium before 1.3 has earlier versions of some ids."""
    return gym.make(env_id if env_id in gym.registry else env_id.rpartition("-")[0], **settings)


def predictions(make, steps=30, **settings):
    """For each step, how far the nearest simulated observation was. A second env shows that planning left no trace."""
    env, untouched = make(), make()
    agent = OLTA(env, max_reuse=0, seed=0, **{"budget": 8, "horizon": 1, **settings})
    obs, _ = env.reset(seed=3)
    untouched.reset(seed=3)
    errors = []
    for _ in range(steps):
        action = agent.act(obs)
        expected = np.array(agent.tree.child(action).states, float)
        obs, reward, terminated, *_ = env.step(action)
        theirs = untouched.step(action)
        assert np.array_equal(obs, theirs[0]) and reward == theirs[1]
        errors.append(abs(expected - obs).reshape(len(expected), -1).max(axis=1).min())
        if terminated:
            obs, _ = env.reset(seed=4)
            untouched.reset(seed=4)
    return np.array(errors)
