"""The planner `cem` without each of its parts. `python benchmarks/run.py ablation` plays it.

Every variant plays the benchmark's development problems that `cem` takes. A part that is made for what those lack,
such as falling or a gait, also plays other tasks.
"""

import concurrent.futures
import functools
import tempfile
import warnings
from unittest import mock

import gymnasium as gym
import numpy as np
from small_envs import Ledge, Seating, Shaky, SpeedLimit

import olta_gym
from olta_gym.experiments.episodes import play
from olta_gym.planners.trajectory import cem, horizon, paired_test, schedule, search
from olta_gym.planners.trajectory.optimisers import regression

PROBLEMS = "Servo,Platoon,Building,Arm,PumpedStorage,Charging,Generators"
MAX_CALLS = 300
INSTANCES = range(300, 303)
WHOLE = "nothing"

#: For each: how to make it, its `max_calls`, and its episodes.
TASKS = {
    "noisy Pendulum": (lambda: Shaky(gym.make("Pendulum-v1", 80)), None, 2),
    "InvertedPendulum at 100 calls": (lambda: gym.make("InvertedPendulum-v5", 200), 100, 4),
    "InvertedDoublePendulum at 1,000 calls": (lambda: gym.make("InvertedDoublePendulum-v5", 100), 1000, 2),
    "MountainCarContinuous": (lambda: gym.make("MountainCarContinuous-v0", 500), None, 2),
    "HalfCheetah": (lambda: gym.make("HalfCheetah-v5", 100), None, 2),
    "Swimmer": (lambda: gym.make("Swimmer-v5", 120), None, 2),
    "Reacher at 100 calls": (lambda: gym.make("Reacher-v5"), 100, 12),
    "PumpedStorage with no limit": (lambda: gym.make("olta_gym/PumpedStorage-v0", instance=300), None, 4),
    "a noisy ledge": (lambda: gym.wrappers.TimeLimit(Ledge(), 30), None, 8),
    "a speed limit": (lambda: gym.wrappers.TimeLimit(SpeedLimit(), 40), None, 4),
    "PumpedStorage at 100 calls": (lambda: gym.make("olta_gym/PumpedStorage-v0", instance=300), 100, 6),
    "seating": (lambda: gym.wrappers.TimeLimit(Seating(), 4), None, 4),
}


def _without_optimiser(name):
    make = cem.CEMPlanner.make_optimisers
    return cem.CEMPlanner, "make_optimisers", lambda self: [one for one in make(self) if type(one).__name__ != name]


def _no_correction(samples, terms, neighbourhood, points, times):
    return 0.0, 0.0, 0.0


#: For each part: the attribute that is replaced to take it out, and the other tasks.
PARTS = {
    WHOLE: (None, list(TASKS)),
    "iLQG": (_without_optimiser("ILQG"), []),
    "the cross-entropy method": (_without_optimiser("CrossEntropy"), ["HalfCheetah", "Swimmer"]),
    "shifts": (_without_optimiser("Shifts"), ["PumpedStorage at 100 calls", "a speed limit"]),
    "holds": (_without_optimiser("Holds"), ["MountainCarContinuous", "PumpedStorage with no limit"]),
    "labels": (_without_optimiser("Labels"), ["seating"]),
    "the regulator": (
        _without_optimiser("Regulator"),
        ["InvertedPendulum at 100 calls", "InvertedDoublePendulum at 1,000 calls"],
    ),
    "local fits": ((regression, "_correct", _no_correction), ["Reacher at 100 calls", "PumpedStorage with no limit"]),
    "crossover": ((search, "cross_over", lambda *arguments: []), ["PumpedStorage with no limit"]),
    "stopping in time": ((search, "stopped_in_time", lambda *arguments: []), ["a speed limit"]),
    "a long horizon": ((horizon, "_LONG", 0), ["MountainCarContinuous", "PumpedStorage with no limit"]),
    "uneven shares": ((schedule, "_FASTEST_LEARNING", 0.0), ["HalfCheetah", "PumpedStorage with no limit"]),
    "the paired test": ((paired_test, "compare", lambda *arguments: None), ["noisy Pendulum", "a noisy ledge"]),
}


def _agent(part, env, seed, max_calls):
    """A process plays one episode at a time, so the replacement can stay until the next."""
    mock.patch.stopall()
    if replacement := PARTS[part][0]:
        mock.patch.object(*replacement).start()
    return olta_gym.OLTA(env, planner="cem", max_calls=max_calls, seed=seed)


def _episode(part, task, seed):
    warnings.simplefilter("ignore")
    make, max_calls, _ = TASKS[task]
    env = make()
    return play(env, _agent(part, env, seed, max_calls), seed).total_reward


def play_without(part):
    """Return the score on each problem, and the mean return on each of the part's other tasks."""
    with tempfile.TemporaryDirectory() as folder:
        agents = {"cem": functools.partial(_agent, part)}
        found = olta_gym.bench(agents, problems=PROBLEMS, max_calls=MAX_CALLS, instances=INSTANCES, out=folder)
    scores = {row.problem.removeprefix("olta_gym/").removesuffix("-v0"): row.score for row in found.rows}
    with concurrent.futures.ProcessPoolExecutor() as pool:
        episodes = {
            task: [pool.submit(_episode, part, task, INSTANCES.start + index) for index in range(TASKS[task][2])]
            for task in PARTS[part][1]
        }
        returns = {task: float(np.mean([one.result() for one in futures])) for task, futures in episodes.items()}
    return {"scores": scores, "returns": returns}
