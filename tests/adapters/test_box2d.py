"""Box2D, with the real package. It has no build for Python 3.14."""

import gymnasium as gym
import numpy as np
import pytest
from helpers import Game, predictions

from olta_gym import OLTA, OLUCT
from olta_gym.agents.agent import insides

Box2D = pytest.importorskip("Box2D")
lunar_lander = pytest.importorskip("gymnasium.envs.box2d.lunar_lander")
LunarLander, heuristic = lunar_lander.LunarLander, lunar_lander.heuristic
pytestmark = pytest.mark.heavy


@pytest.mark.parametrize(
    ("env_id", "settings", "tolerance"),
    [
        ("LunarLander-v3", {}, 0.05),  # the engines' noise
        ("LunarLander-v3", {"continuous": True, "enable_wind": True}, 0.05),
        ("LunarLander-v3", {"render_mode": "rgb_array"}, 0.05),
        ("BipedalWalker-v3", {}, 0.02),
        ("BipedalWalkerHardcore-v3", {}, 0.02),
    ],
)
@pytest.mark.filterwarnings("ignore:budget counts the iterations")
def test_the_twin_predicts_and_leaves_no_trace(env_id, settings, tolerance):
    assert np.quantile(predictions(lambda: gym.make(env_id, **settings)), 0.9) <= tolerance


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
