"""A Dask cluster as an agent's workers."""

import os
import pickle

import gymnasium as gym
import pytest
from helpers import trace

from olta_gym import OLTA, Model

distributed = pytest.importorskip("distributed")
pytestmark = pytest.mark.heavy


@pytest.fixture(scope="module")
def client():
    local = {"n_workers": 2, "threads_per_worker": 2, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with (
        distributed.LocalCluster(**local, silence_logs=50) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        yield client


@pytest.mark.parametrize(("env_id", "planner"), [("Pendulum-v1", "cem"), ("FrozenLake-v1", "rollout")])
def test_the_decisions_are_those_of_one_process(client, env_id, planner):
    def played(workers):
        with OLTA(env := gym.make(env_id), planner=planner, max_calls=400, workers=workers, seed=0) as agent:
            return trace(env, agent, 3), agent.stats.model_calls, pickle.loads(pickle.dumps(agent)).settings.planner

    assert played(client) == played(None)


def test_a_worker_that_is_killed_in_mid_search_changes_nothing(client, tmp_path):
    parent, fuse = os.getpid(), tmp_path / "fuse"

    def step(state, action, rng):
        if os.getpid() != parent and state[1] == 3:
            try:
                fuse.touch(exist_ok=False)
                os.kill(os.getpid(), 9)
            except FileExistsError:
                pass
        return (0.9 * state[0] + action - 1 + 0.01 * rng.normal(), state[1] + 1), -abs(state[0] - 2), False

    def plan(workers):
        agent = OLTA(Model(step, 3), planner="beam", budget=150, horizon=6, workers=workers, seed=0)
        agent.act((0.0, 0))
        return agent.last_decision.plan, agent.stats.model_calls

    assert plan(client) == plan(None) and fuse.exists()


def test_workers_that_are_threads_of_this_process_are_refused():
    threads = distributed.Client(processes=False, n_workers=1, dashboard_address="127.0.0.1:0", set_as_default=False)
    with threads, pytest.raises(ValueError, match="processes=True"):
        OLTA(gym.make("CartPole-v1"), workers=threads, seed=0)
