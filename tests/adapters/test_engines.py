"""MuJoCo and Atari, with the real packages, and engines that we do not know."""

import ctypes
import itertools
import threading

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import wrappers
from helpers import Game, predictions, trace

from olta_gym import OLTA, OLUCT, register_snapshot

ale_py = pytest.importorskip("ale_py")
mujoco = pytest.importorskip("mujoco")
InvertedPendulumEnv = pytest.importorskip("gymnasium.envs.mujoco.inverted_pendulum_v5").InvertedPendulumEnv
MujocoRenderer = pytest.importorskip("gymnasium.envs.mujoco.mujoco_rendering").MujocoRenderer
pytestmark = pytest.mark.heavy
gym.register_envs(ale_py)
STEADY = {"repeat_action_probability": 0.0}


@pytest.mark.parametrize(
    ("env_id", "settings"),
    [
        ("ALE/Breakout-v5", STEADY),
        ("ALE/Freeway-v5", {**STEADY, "obs_type": "ram", "mode": 3}),
    ],
)
def test_the_twin_predicts_and_leaves_no_trace(env_id, settings):
    assert not predictions(lambda: gym.make(env_id, **settings)).any()


def test_atari_under_the_usual_wrappers():
    def make():
        env = wrappers.AtariPreprocessing(gym.make("ALE/Pong-v5", frameskip=1, **STEADY))
        return wrappers.FrameStackObservation(env, 2)

    assert not predictions(make, steps=10).any()


def test_sticky_actions_are_simulated_and_not_foreseen():
    def make():
        return gym.make("ALE/Freeway-v5", obs_type="ram", frameskip=1, repeat_action_probability=0.5)

    env, hits, stuck = make(), [], []
    agent = OLUCT(env, actions=[0, 1], budget=2, horizon=0, seed=0)
    obs, _ = env.reset(seed=0)
    action = None
    for step in range(480):
        agent.act(obs, last_action=action)
        action = step // 6 % 2
        predicted, height = agent.tree.child(action).states[0][14], obs[14]
        obs, *_ = env.step(action)
        if step % 12 == 6:  # it starts to walk, unless standing still sticks
            hits.append(predicted == obs[14])
            stuck.append(predicted == height)
    assert 0.25 < np.mean(stuck) < 0.75 and 0.25 < np.mean(hits) < 0.75


def test_a_sticky_action_is_the_last_one_played():
    env = gym.make("ALE/Freeway-v5", obs_type="ram", frameskip=1, repeat_action_probability=0.5)
    agent = OLUCT(env, actions=[0, 1], budget=60, horizon=0, seed=0)
    obs, _ = env.reset(seed=0)
    for step in range(20):
        agent.act(obs, last_action=1 if step else None)
        obs, *_ = env.step(1)
    agent.act(obs, last_action=1)
    assert set(agent.tree.child(1).states[:, 14]) == {obs[14] + 1}
    assert set(agent.tree.child(0).states[:, 14]) == {obs[14], obs[14] + 1}


class Viewing(InvertedPendulumEnv):
    """Its observation comes through views that it keeps, and its reset and step both change the model."""

    def __init__(self):
        self.parts = {}
        super().__init__()
        self.parts.update(angle=self.data.qpos[1:], cart=self.data.joint(0), gear=self.model.actuator_gear[:, 0])
        self.speeds, self.options = self.data.qvel, self.model.opt

    def reset_model(self):
        self.model.body_mass[2] = self.np_random.uniform(1, 9)
        self.options.gravity[2] = -self.np_random.uniform(5, 15)
        return super().reset_model()

    def step(self, action):
        self.parts["gear"] *= 0.97
        return super().step(action)

    def _get_obs(self):
        return np.concatenate([self.parts["cart"].qpos, self.parts["angle"], self.speeds])


class Peeking(gym.ObservationWrapper):
    def __init__(self, env):
        super().__init__(env)
        self.positions = env.unwrapped.data.qpos

    def observation(self, obs):
        return np.concatenate([self.positions, obs[2:]])


@pytest.mark.parametrize("old_mujoco", [False, True])
@pytest.mark.parametrize("make", [Viewing, lambda: Peeking(gym.make("InvertedPendulum-v5"))])
def test_what_points_into_mujoco_points_into_the_twins(make, old_mujoco, monkeypatch):
    if old_mujoco:
        monkeypatch.delattr(mujoco, "mj_copyData")
    assert not predictions(make, steps=12, actions=[-3, 3], leaf_value=lambda obs: 0.0).any()


def test_a_snapshot_of_a_mujoco_env_need_not_hold_what_reset_set():
    class Registered(Viewing):
        pass

    def restore(env, saved):
        env.parts["gear"][:] = saved[2]
        env.set_state(*saved[:2])

    register_snapshot(
        Registered, save=lambda env: (env.data.qpos.copy(), env.data.qvel.copy(), +env.parts["gear"]), restore=restore
    )
    assert predictions(Registered, steps=12, actions=[-3, 3]).max() < 1e-9


def test_mujocos_renderer_draws_the_twin(monkeypatch):
    def draw(renderer, mode):
        return np.full((2, 2, 3), 128 + 500 * renderer.data.qpos[0], np.uint8)

    monkeypatch.setattr(MujocoRenderer, "render", draw)

    def make():
        return wrappers.AddRenderObservation(gym.make("InvertedPendulum-v5", render_mode="rgb_array"))

    assert not predictions(make, steps=5, actions=[-3, 3], leaf_value=lambda obs: 0.0).any()


class Pointer(Game):
    """Only a mocap body moves. Two steps to the right pay 9."""

    def __init__(self):
        self.model = mujoco.MjModel.from_xml_string('<mujoco><worldbody><body mocap="true"/></worldbody></mujoco>')
        self.data = mujoco.MjData(self.model)

    def step(self, action):
        place = self.data.mocap_pos[0]
        place[1] = max(place[1] + 2 * action - 1, -2)
        return place[1:2].copy(), 9.0 * (place[1] == 2) - action, bool(place[1] == 2), False, {}


def test_all_of_mujocos_inputs_tell_states_apart():
    env = wrappers.TimeLimit(Pointer(), 6)
    assert [action for action, _ in trace(env, OLTA(env, planner="graph", seed=0), 2)] == [1, 1]


class Servo(Game):
    XML = """<mujoco><extension><plugin plugin="mujoco.pid"><instance name="p"><config key="kp" value="9"/></instance>
    </plugin></extension><worldbody><body><joint name="j" type="slide"/><geom size="0.1"/></body></worldbody>
    <actuator><plugin joint="j" plugin="mujoco.pid" instance="p"/></actuator></mujoco>"""

    def __init__(self):
        self.model = mujoco.MjModel.from_xml_string(self.XML)
        self.data = mujoco.MjData(self.model)

    def step(self, action):
        self.data.ctrl[:] = action
        mujoco.mj_step(self.model, self.data, nstep=9)
        return self.data.qpos.copy(), -abs(self.data.qvel[0]), False, False, {}


def test_a_plugins_address_does_not_reach_a_worker():
    def played(workers):
        with OLTA(env := Servo(), planner="beam", budget=200, horizon=5, workers=workers, seed=0) as agent:
            return trace(env, agent, 3)

    assert played(2) == played(None)


SERVER, HANDLES = {}, itertools.count()


class Client:
    """Its position lives on a server, and its goal in itself."""

    def __init__(self):
        self.lock, self.handle, self.gains = threading.Lock(), next(HANDLES), np.ones(2)


class Remote(Game):
    def __init__(self):
        self.client = Client()
        self.gain = self.client.gains[1:]

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        SERVER[self.client.handle], self.client.goal = 0.0, self.np_random.random()
        self.client.gains[:] = self.np_random.random()
        return np.zeros(1), {}

    def step(self, action):
        SERVER[self.client.handle] += self.gain[0] * action
        return np.array([SERVER[self.client.handle] - self.client.goal]), float(action), False, False, {}


def test_an_unknown_engine_gets_what_reset_put_there_and_keeps_its_own_handle():
    register_snapshot(
        Remote, save=lambda env: SERVER[env.client.handle], restore=lambda env, x: SERVER.update({env.client.handle: x})
    )
    assert not predictions(Remote, steps=5).any()


class Registers(ctypes.Structure):
    _fields_ = [("spare", ctypes.c_double), ("x", ctypes.c_double * 1)]


class Native(Game):
    def reset(self, **arguments):
        self.registers = Registers()
        self.x = np.ctypeslib.as_array(self.registers.x)
        return self.x.copy(), {}

    def step(self, action):
        self.registers.x[0] += 1 + action
        return self.x.copy(), 0.0, False, False, {}


def test_a_view_of_a_buffer_stays_one():
    assert not predictions(Native, steps=3).any()


class Integrator:
    """Like CasADi's, it holds native memory, and its pickle grows with each copy."""

    def __init__(self):
        self.name, self.calls = "tank", 0

    def __del__(self):
        pass

    def __getstate__(self):
        return self.name + "'", self.calls

    def __setstate__(self, state):
        self.name, self.calls = state

    def __call__(self, x, action, wears):
        self.calls += wears
        return 0.9 * x + action + self.calls


class Integrated(Game):
    def __init__(self, wears):
        self.integrate, self.wears = Integrator(), wears

    def step(self, action):
        self.x = self.integrate(self.x, action, self.wears)
        return self.x, -abs(self.x[0] - 4.2), False, False, {}


def test_an_object_whose_copies_all_pickle_differently_does_not_end_reuse():
    env = Integrated(wears=False)
    agent, obs = OLTA(env, planner="beam", horizon=30, budget=500, seed=0), env.reset(seed=0)[0]
    for _ in range(6):
        obs = env.step(agent.act(obs))[0]
    assert agent.stats.free_decisions == 5


def test_such_an_object_is_still_restored_if_steps_change_it():
    assert not predictions(lambda: Integrated(wears=True), steps=4).any()
