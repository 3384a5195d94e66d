"""Simulating in other processes."""

import contextlib
import ctypes
import os
import pickle
import random
import signal
import subprocess
import sys
import time

import gymnasium as gym
import minigrid  # noqa: F401
import numpy as np
import psutil
import pytest
from helpers import Game, Ladder, gym_make, is_alive, make, wait_until

from olta_gym import OLTA, Model, register_snapshot, sweep
from olta_gym.adapters.transfer import Courier
from olta_gym.adapters.twin.world import Moment
from olta_gym.agents.agent import insides
from olta_gym.system import processes
from olta_gym.system.processes import Pool

pytestmark = pytest.mark.filterwarnings("ignore:within ", "ignore:plans on")


def workers_of(process=None):
    children = (process or psutil.Process()).children(recursive=True)
    return {
        one for one in children if one.status() != "zombie" and "olta_gym.system.processes" in " ".join(one.cmdline())
    }


@pytest.fixture(scope="module")
def pool():
    yield (pool := Pool(2))
    pool.close()


@pytest.fixture
def shared(pool, monkeypatch):
    """Starting processes takes most of a test's time."""
    monkeypatch.setattr(processes, "make_pool", lambda count: pool if count > 1 else None)


def thoughts(agent):
    decision = agent.last_decision
    return np.array(decision.plan).tolist(), decision.model_calls, agent.tree.values.tobytes()


class Unruly(Game):
    """Its noise comes from everywhere, it reads a table, and its rules change while it is played."""

    def __init__(self):
        self.table, self.own = np.arange(10_000.0), random.Random(0)

    def reset(self, **arguments):
        self.bonus, self.latest = 0.0, lambda: self.x[0]
        return super().reset(**arguments)

    def reward(self, action):
        noise = self.own.random() + np.random.random() + random.random() + self.np_random.random()
        return self.table[int(self.latest())] * (action - 0.5) * self.bonus + noise


class Ring(Game):
    """Its states recur, and hold its spaces."""

    def __init__(self):
        self.action_space = gym.spaces.Discrete(4)
        self.observation_space = gym.spaces.Box(0, 9, (1,), np.float64)

    def step(self, action):
        self.x = (self.x + action) % 9
        return self.x, float(self.x[0] == 7), False, False, {}


class Native(Game):
    """It holds what cannot be copied."""

    def __init__(self):
        self.engine = ctypes.pointer(ctypes.c_double())

    def reward(self, action):
        self.engine[0] += action - 0.3
        return -abs(self.engine[0] - 1)


register_snapshot(
    Native,
    save=lambda env: (env.x.copy(), env.engine[0]),
    restore=lambda env, saved: (setattr(env, "x", saved[0].copy()), env.engine.__setitem__(0, saved[1])),
)
HAS_DISCRETIZE = pytest.mark.skipif(not hasattr(gym.wrappers, "DiscretizeAction"), reason="Gymnasium is too old")
CASES = [
    *((lambda name=name: gym_make(name), None) for name in ["FrozenLake-v1", "Taxi-v4", "CartPole-v1"]),
    (lambda: gym.make("MiniGrid-Empty-5x5-v0"), None),
    (lambda: gym.wrappers.FrameStackObservation(gym.make("Pendulum-v1"), 2), None),
    pytest.param(lambda: gym.make("Hopper-v5"), None, marks=pytest.mark.heavy),
    pytest.param(
        lambda: gym.wrappers.DiscretizeAction(gym.make("InvertedPendulum-v5"), 3),
        "beam",
        marks=[pytest.mark.heavy, HAS_DISCRETIZE],
    ),
    pytest.param(lambda: gym.make("ale_py:ALE/Pong-v5", obs_type="ram", frameskip=1), "beam", marks=pytest.mark.heavy),
    pytest.param(lambda: make("PTSPDiscrete"), "graph", marks=pytest.mark.slow),
    (Ladder, "cem"),
    *((Unruly, planner) for planner in ("graph", "beam", "cem")),
    *((Ring, planner) for planner in ("graph", "beam")),
    (Native, "beam"),
]


@pytest.mark.parametrize(("make_env", "planner"), CASES)
def test_the_decisions_do_not_depend_on_the_workers(make_env, planner, shared):
    def played(workers):
        random.seed(0), np.random.seed(0)
        agent = OLTA(env := make_env(), planner=planner, max_calls=400, workers=workers, seed=0)
        (obs, info), seen = env.reset(seed=0), []
        for step in range(3):
            obs, _, terminated, _, info = env.step(agent.act(obs, info))
            seen.append(thoughts(agent))
            env.unwrapped.bonus = (-1) ** step
            obs, info = env.reset() if terminated else (obs, info)
        return seen

    assert played(1) == played(2)


@pytest.mark.heavy
def test_box2d_is_the_same_but_for_its_restore(shared):
    pytest.importorskip("Box2D")
    values = []
    for workers in (1, 2):
        agent = OLTA(env := gym.make("LunarLander-v3"), planner="beam", max_calls=400, workers=workers, seed=0)
        agent.act(env.reset(seed=0)[0])
        values.append(np.nanmax(agent.tree.values))
    assert values[0] == pytest.approx(values[1], abs=0.01)


def drift(x, action, rng):
    return 0.9 * x + action - 1 + rng.normal(0, 0.1), -abs(x - 2), False


def test_a_plan_that_tracks_its_path_is_the_same_on_workers(shared):
    def step(x, u, rng):
        return x + 0.2 * u + rng.normal(0, 0.1, 2), -float(x @ x), False

    def played(workers):
        agent, rng = OLTA(Model(step, gym.spaces.Box(-1, 1, (2,))), workers=workers, seed=0), np.random.default_rng(0)
        x, seen, tracks = np.ones(2), [], []
        for _ in range(8):
            x = step(x, agent.act(x), rng)[0]
            seen.append(thoughts(agent))
            tracks.append(insides(agent).planner.chosen.search.plan.gains is not None)
        assert any(tracks)
        return seen

    assert played(1) == played(2)


def drift_all(x, actions, rng):
    return 0.9 * x + actions - 1, -abs(x - 2), np.zeros(len(x), bool)


@pytest.mark.parametrize("model", [Model(drift, 3), Model(drift_all, 3, batched=True), Model(drift, 3, compiled=True)])
@pytest.mark.slow
def test_models_too(model, shared):
    agents = [OLTA(model, planner="beam", max_calls=900, workers=workers, seed=0) for workers in (1, 2)]
    for x in (0.0, 5.0):
        assert agents[0].act(x) == agents[1].act(x) and thoughts(agents[0]) == thoughts(agents[1])


def test_a_noisy_batch_is_not_split(shared):
    def step(x, actions, rng):
        return drift_all(x + rng.normal(size=len(x)), actions, rng)

    alone, helped = (OLTA(Model(step, 3, batched=True), planner="cem", workers=count, seed=0) for count in (1, 2))
    with pytest.warns(UserWarning, match="workers are not used"):
        assert alone.act(0.0) == helped.act(0.0) and thoughts(alone) == thoughts(helped)


def test_their_life(tmp_path):
    others, trouble = workers_of(), {"kind": None}

    def step(x, action, rng):
        (tmp_path / str(os.getpid())).touch()
        if os.getpid() != parent and trouble["kind"] == "raise":
            raise KeyError("no such gear")
        if os.getpid() != parent and trouble["kind"] == "die":
            os._exit(7)
        if os.getpid() != parent and trouble["kind"] == "interrupt":
            with contextlib.suppress(FileExistsError), open(tmp_path / "sent", "x"):  # by one worker alone
                os.kill(parent, signal.SIGINT)
            time.sleep(3600)
        return drift(x, action, rng)

    parent = os.getpid()
    with OLTA(step, "periodic:1", actions=3, planner="beam", horizon=2, workers=2, seed=0) as agent:
        assert agent.act(0.0) == 2 and agent.settings.workers == 2
        first = workers_of() - others
        assert agent.act(0.0) == 2 and workers_of() - others == first and len(first) == 2
        assert {int(path.name) for path in tmp_path.iterdir()} == {parent, *(one.pid for one in first)}
        for trouble["kind"], error, message in [
            ("raise", KeyError, "(?s)no such gear.*worker process.*in step"),
            ("die", RuntimeError, "died with status 7"),
            ("interrupt", KeyboardInterrupt, None),
        ]:
            with pytest.raises(error, match=message):
                agent.act(0.0)
            assert workers_of() == others
        trouble["kind"] = None
        assert agent.act(5.0) == 0 and len(workers_of() - others) == 2
    assert workers_of() == others


def test_a_second_ctrl_c_during_the_clean_up_leaves_the_agent_usable(monkeypatch):
    def interrupt(*args):
        raise KeyboardInterrupt

    others = workers_of()
    with OLTA(drift, "periodic:1", actions=3, planner="beam", horizon=2, workers=2, seed=0) as agent:
        assert agent.act(0.0) == 2
        first = workers_of() - others
        with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
            patch.setattr(processes.Worker, "call", interrupt)
            patch.setattr(processes.Worker, "kill", interrupt)
            agent.act(0.0)
        assert agent.act(5.0) == 0 and not first & workers_of()
    assert workers_of() == others


SCRIPT = """
import multiprocessing, sys, time
from olta_gym import OLTA
multiprocessing.set_start_method("spawn")
class Place:
    def __init__(self, x): self.x = x
def step(place, action, rng):
    return Place(place.x + action), float(action), False
agent = OLTA(step, actions=2, planner="beam", budget=300, workers=2)
assert agent.act(Place(0)) == 1 and type(agent.tree.child(1).states[0]) is Place
print("ready", flush=True)
time.sleep(3600)
"""


def test_a_script_needs_no_guard_and_its_workers_die_with_it():
    with subprocess.Popen([sys.executable, "-c", SCRIPT], stdout=subprocess.PIPE) as script:
        assert script.stdout.readline() == b"ready\n"
        workers = workers_of(psutil.Process(script.pid))
        script.kill()
    assert len(workers) == 2
    wait_until(lambda: not any(map(is_alive, workers)))


def test_workers_stop_at_the_time_limit(shared):
    def slow(x, action, rng):
        time.sleep(0.01)
        return x + action, float(action), False

    agent = OLTA(slow, "periodic:1", actions=2, planner="graph", time_limit=0.3, workers=2, seed=0)
    agent.act(0)
    assert agent.stats.model_calls <= 62  # each worker has time for 30 at most, and for none on a busy machine


@pytest.mark.slow
def test_a_vector_env_shares_one_pool_and_a_pickle_holds_no_process():
    others = workers_of()
    envs = gym.make_vec("FrozenLake-v1", 3, vectorization_mode="sync")
    obs, info = envs.reset(seed=0)
    with OLTA(envs, workers=2, seed=0) as agent:
        assert agent.act(obs, info).tolist() == OLTA(envs, seed=0).act(obs, info).tolist()
        assert len(workers_of() - others) == 2
        assert insides(pickle.loads(pickle.dumps(agent.agents[0]))).planner.simulation.pool.count == 2
    assert workers_of() == others


@pytest.mark.slow
def test_jobs_and_workers_share_the_cores(tmp_path):
    def agent(env, seed):
        made = OLTA(env, planner="graph", budget=100, workers=64, seed=seed)
        (tmp_path / f"{len(workers_of())}.count").touch()
        return made

    others = len(workers_of())
    sweep("TrackDiscrete", [agent], episodes=2, jobs=processes.usable_cores() + 1, out=tmp_path / "s", report=False)
    assert {int(path.stem) for path in tmp_path.glob("*.count")} == {0, others}


def test_bad_input():
    for workers in (0, -1, 1.5, True, "2", 257):
        with pytest.raises((TypeError, ValueError), match="workers must be a whole number from 1 to 256"):
            OLTA(drift, actions=3, workers=workers, seed=0)
    with pytest.warns(UserWarning, match="oluct cannot use workers"):
        OLTA(make("TrackDiscrete"), workers=2, seed=0)


@pytest.mark.parametrize("masks", [(3, 3), (3, 2**70)])
@pytest.mark.parametrize("saved", [None, [np.arange(2)]])
def test_a_twins_states_arrive_as_they_were_sent(masks, saved):
    sent = [Moment(np.float32([1, 2]), saved, masks[0], 5), None, Moment(np.float32([3, 4]), None, masks[1], -2)]
    courier = Courier([])
    arrived = courier.unwrap(courier.wrap(sent))
    assert len(arrived) == 3 and arrived[1] is None
    for one, other in zip(sent[::2], arrived[::2], strict=True):
        assert repr([one.obs, one.saved, one.mask, one.countdown]) == repr(
            [other.obs, other.saved, other.mask, other.countdown]
        )
