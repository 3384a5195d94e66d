"""The default planners without each of their parts. `python benchmarks/run.py ablation finite-ablation` plays it.

Every variant plays those of the benchmark's development problems that have its kind of actions. A part that is made
for what those lack, such as falling or a gait, also plays other tasks.
"""

import concurrent.futures
import functools
import tempfile
import warnings
from typing import NamedTuple
from unittest import mock

import gymnasium as gym
import numpy as np
import other_envs
from small_envs import Dam, Ledge, LotSizing, Machine, Queue, Seating, Shaky, SpeedLimit, lost_sales

import olta_gym
from olta_gym.experiments.episodes import play
from olta_gym.planners.beam import search as beam_search
from olta_gym.planners.beam import selection
from olta_gym.planners.graph import planner as graph
from olta_gym.planners.graph import store
from olta_gym.planners.rollout import comparison, tournament
from olta_gym.planners.rollout import planner as rollout
from olta_gym.planners.trajectory import cem, horizon, paired_test, schedule, search
from olta_gym.planners.trajectory.optimisers import regression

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
    "CartPole at 30 calls": (lambda: gym.make("CartPole-v1", 200), 30, 8),
    "MountainCar": (lambda: gym.make("MountainCar-v0"), None, 8),
    "lost sales": (lost_sales, None, 4),
    "lost sales at 1,000 calls": (lost_sales, 1000, 4),
    "bin packing": (lambda: other_envs.make("bin-packing"), None, 3),
    "bin packing at 5,000 calls": (lambda: other_envs.make("bin-packing"), 5000, 4),
    "lot sizing at 300 calls": (LotSizing, 300, 8),
    "a dam at 1,000 calls": (Dam, 1000, 8),
    "lost sales at 30 calls": (lost_sales, 30, 16),
    "a queue at 30 calls": (Queue, 30, 16),
    "a machine at 300 calls": (Machine, 300, 16),
    "seating": (lambda: gym.wrappers.TimeLimit(Seating(), 4), None, 4),
}


def _without_optimiser(name):
    make = cem.CEMPlanner.make_optimisers
    return cem.CEMPlanner, "make_optimisers", lambda self: [one for one in make(self) if type(one).__name__ != name]


def _no_correction(samples, terms, neighbourhood, points, times):
    return 0.0, 0.0, 0.0


#: For each part: the attribute that is replaced to take it out, and the other tasks.
CEM_PARTS = {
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


FINITE_PARTS = {
    "leaving out the clock": ((store.Graph, "find_a_clock", lambda self: None), []),
    "the check of the clock": ((graph, "_WALKS", 0), ["lot sizing at 300 calls", "a dam at 1,000 calls"]),
    "a graph under a limit": (
        (graph.GraphPlanner, "_cannot_keep_up", lambda self: self.stepper.calls_for_a_decision < self._budget),
        ["a dam at 1,000 calls", "a machine at 300 calls"],
    ),
    "one noise for each time": (
        (store.Graph, "_noise_groups", lambda self, nodes: nodes),
        ["a dam at 1,000 calls", "a machine at 300 calls"],
    ),
    "local search": (
        (beam_search.Search, "_begin_edits", beam_search.Search._begin_a_pass),
        ["lot sizing at 300 calls"],
    ),
    "the beam's constant actions": ((beam_search, "_MOST_CONSTANTS", 0), []),
    "unlike states": (
        (selection.Varied, "_choose", lambda self, states, values, is_new, width: np.arange(width)),
        ["CartPole at 30 calls", "MountainCar"],
    ),
    "the tournament's constant actions": ((rollout, "_MOST_CONSTANTS", 0), []),
    "the first round's leader": (
        (rollout.RolloutPlanner, "_follow_the_first_round", lambda *arguments: None),
        ["lost sales at 30 calls", "a queue at 30 calls"],
    ),
    "rollouts to the end": ((tournament.Tournament, "first_steps_mislead", False), []),
    "the evidence to overrule": (
        (comparison.TrackRecord, "_threshold", lambda *arguments: 0.0),
        ["lost sales", "lost sales at 1,000 calls"],
    ),
    "training before an episode is given up": (
        (rollout.RolloutPlanner, "_would_give_up_too_soon", lambda *arguments: False),
        ["bin packing"],
    ),
    "less blame for random play": ((comparison, "_BLAME", 1.0), ["bin packing at 5,000 calls"]),
}


class Study(NamedTuple):
    """A planner, or None for the default choice, with the problems that it plays and the parts that it loses."""

    planner: str | None
    problems: str
    max_calls: int
    parts: dict

    def tasks_without(self, part):
        """Return the other tasks of a variant. The whole planner plays them all."""
        if part != WHOLE:
            return self.parts[part][1]
        return list(dict.fromkeys(task for _, tasks in self.parts.values() for task in tasks))


STUDIES = {
    "ablation": Study("cem", "Servo,Platoon,Building,Arm,PumpedStorage,Charging,Generators", 300, CEM_PARTS),
    "finite-ablation": Study(None, "Courier,Jobs,Maze,RandomMDP,Pricing,HouseSale,Boiler,Training", 300, FINITE_PARTS),
}


def _agent(study, part, env, seed, max_calls):
    """A process plays one episode at a time, so the replacement can stay until the next."""
    mock.patch.stopall()
    if part != WHOLE:
        mock.patch.object(*STUDIES[study].parts[part][0]).start()
    return olta_gym.OLTA(env, planner=STUDIES[study].planner, max_calls=max_calls, seed=seed)


def _episode(study, part, task, seed):
    warnings.simplefilter("ignore")
    make, max_calls, _ = TASKS[task]
    env = make()
    np.random.seed(seed)  # some packages draw from NumPy's global generator
    return play(env, _agent(study, part, env, seed, max_calls), seed).total_reward


def play_without(study, part):
    """Return the score on each problem, and the mean return on each of the part's other tasks."""
    _, problems, max_calls, _ = STUDIES[study]
    with tempfile.TemporaryDirectory() as folder:
        agents = {"olta": functools.partial(_agent, study, part)}
        found = olta_gym.bench(agents, problems=problems, max_calls=max_calls, instances=INSTANCES, out=folder)
    scores = {row.problem.removeprefix("olta_gym/").removesuffix("-v0"): row.score for row in found.rows}
    with concurrent.futures.ProcessPoolExecutor() as pool:
        episodes = {
            task: [pool.submit(_episode, study, part, task, INSTANCES.start + index) for index in range(TASKS[task][2])]
            for task in STUDIES[study].tasks_without(part)
        }
        returns = {task: float(np.mean([one.result() for one in futures])) for task, futures in episodes.items()}
    return {"scores": scores, "returns": returns}
