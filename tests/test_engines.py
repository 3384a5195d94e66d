"""MuJoCo, Box2D and Atari, with the real packages, and engines that we do not know."""

import ctypes
import itertools
import threading

import ale_py
import Box2D
import gymnasium as gym
import mujoco
import numpy as np
import pytest
from gymnasium import wrappers
from gymnasium.envs.box2d.lunar_lander import LunarLander, heuristic
from gymnasium.envs.mujoco.inverted_pendulum_v5 import InvertedPendulumEnv
from gymnasium.envs.mujoco.mujoco_rendering import MujocoRenderer
from helpers import Game, trace

from olta_gym import OLTA, OLUCT, register_snapshot
from olta_gym.agents.agent import insides

pytestmark = pytest.mark.filterwarnings("error::UserWarning:olta_gym", "error:the agent's twin")
gym.register_envs(ale_py)
STEADY = {"repeat_action_probability": 0.0}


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


@pytest.mark.parametrize(
    ("env_id", "settings", "tolerance"),
    [
        ("LunarLander-v3", {}, 0.05),  # the engines' noise
        ("LunarLander-v3", {"continuous": True, "enable_wind": True}, 0.05),
        ("LunarLander-v3", {"render_mode": "rgb_array"}, 0.05),
        ("BipedalWalker-v3", {}, 0.02),
        ("BipedalWalkerHardcore-v3", {}, 0.02),
        ("ALE/Breakout-v5", STEADY, 0),
        ("ALE/Freeway-v5", {**STEADY, "obs_type": "ram", "mode": 3}, 0),
    ],
)
def test_the_twin_predicts_and_leaves_no_trace(env_id, settings, tolerance):
    assert np.quantile(predictions(lambda: gym.make(env_id, **settings)), 0.9 if tolerance else 1) <= tolerance


class MyLander(LunarLander):
    pass


@pytest.mark.parametrize("kind", [LunarLander, MyLander])
def test_with_its_engines_off_the_lander_is_predicted_through_its_touchdown(kind):
    env, errors, touched = kind(), [], 0
    agent = OLUCT(env, budget=4, horizon=0, seed=0)
    for seed in (1, 2):  # the second has other terrain
        obs, _ = env.reset(seed=seed)
        action, terminated = None, False
        while not terminated:
            agent.act(obs, last_action=action)
            action = heuristic(env, obs)
            obs, _, terminated, *_ = env.step(action)
            if action == 0 and not terminated:
                errors.append(abs(agent.tree.child(0).states[0] - obs).max())
                touched += obs[6:].any()
    assert touched > 20 and np.median(errors) < 1e-4 and np.quantile(errors, 0.97) < 0.1  # in contact, see the docs


def test_a_simulated_lander_comes_to_rest():
    env = gym.make("LunarLander-v3")
    obs, _ = env.reset(seed=1)
    while not (obs[6] and obs[7]):
        obs, *_ = env.step(heuristic(env, obs))
    agent = OLUCT(env, budget=4, horizon=200, discount=1, rollout_policy=lambda obs: 0, seed=0)
    agent.act(obs)
    assert agent.tree.values[0] > 90


def test_a_lander_that_is_restored_at_every_step_comes_to_rest_when_the_real_one_does():
    env = gym.make("LunarLander-v3")
    obs, _ = env.reset(seed=1)
    while not (obs[6] and obs[7]):
        obs, *_ = env.step(heuristic(env, obs))
    agent = OLTA(env, planner="rollout", budget=50, seed=0)
    agent.act(obs)
    link, planner, *_ = insides(agent)
    states, simulated, real = planner.stepper.rows(link.read(obs, None, None)[0]), [], []
    while 100 not in simulated and len(simulated) < 200:
        runs = planner.stepper.run(states * 2, np.arange(2), np.zeros((2, 1), int))
        states, simulated = runs.states[:1], [*simulated, runs.rewards[0, 0]]
    link.leave()
    while 100 not in real:
        real.append(env.step(0)[1])
    assert abs(len(simulated) - len(real)) <= 10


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


class Ghostly(Box2D.b2ContactFilter):
    def ShouldCollide(self, first, second):
        return False


class Ball(Game):
    """It falls through the floor, and each action changes its damping."""

    def reset(self, **arguments):
        self.world = Box2D.b2World(gravity=(0, -10), contactFilter=Ghostly())
        self.world.CreateStaticBody(position=(0, -0.5)).CreatePolygonFixture(box=(5, 0.1))
        self.ball = self.world.CreateDynamicBody()
        self.ball.CreateCircleFixture(radius=0.1, density=1)
        return np.zeros(1), {}

    def step(self, action):
        self.ball.linearDamping += 0.1 + action
        self.world.Step(0.1, 6, 2)
        return np.array([self.ball.position.y]), 0.0, False, False, {}


def test_box2ds_twin_has_the_contact_filter_and_undoes_changed_settings():
    assert predictions(Ball, steps=10).max() < 1e-6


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
