import contextlib
import ctypes
import pickle
import random
import threading
import types
import warnings

import gymnasium as gym
import minigrid  # noqa: F401
import numpy as np
import pytest
from gymnasium import spaces, wrappers
from helpers import Game, episodes, gym_make, make, trace

from olta_gym import OLTA, OLUCT, register_snapshot
from olta_gym.adapters.features import flatten

pytestmark = pytest.mark.filterwarnings("ignore:plans on")
DETERMINISTIC = ["CartPole-v1", "Acrobot-v1", "MountainCar-v0", "CliffWalking-v1", "Taxi-v4", "Pendulum-v1"]
DETERMINISTIC += ["MountainCarContinuous-v0", "MiniGrid-DoorKey-5x5-v0"]
DETERMINISTIC += [pytest.param(env_id, marks=pytest.mark.heavy) for env_id in ("Hopper-v5", "Ant-v5")]
RANDOM = ["FrozenLake-v1", "Blackjack-v1", "MiniGrid-Dynamic-Obstacles-5x5-v0"]
MODULE_GENERATOR = np.random.default_rng(0)


@pytest.mark.parametrize("env_id", DETERMINISTIC + RANDOM)
@pytest.mark.filterwarnings("ignore:budget counts the iterations")
def test_planning_leaves_the_trajectory_as_it_was_and_predicts_it(env_id):
    env, twin = gym_make(env_id), gym_make(env_id)
    agent = OLTA(env, budget=12, horizon=4, max_reuse=0, seed=0)
    obs, info = env.reset(seed=0)
    twin.reset(seed=0)
    for _ in range(25):
        action = agent.act(obs, info)
        expected = agent.tree.child(action).states
        obs, reward, terminated, truncated, info = env.step(action)
        theirs = twin.step(action)
        assert np.array_equal(flatten(obs), flatten(theirs[0])) and reward == theirs[1]
        if env_id in DETERMINISTIC:
            assert any(np.array_equal(flatten(obs), flatten(state)) for state in expected)
        if terminated or truncated:
            obs, info = env.reset()
            twin.reset()


def test_defaults_solve_the_plain_frozen_lake():
    env = gym.make("FrozenLake-v1", is_slippery=False)
    assert episodes(env, OLTA(env, seed=0), 4)[:, 1].tolist() == [1] * 4


def test_defaults_balance_the_cart_pole():
    env = gym.make("CartPole-v1", max_episode_steps=120)
    assert episodes(env, OLTA(env, seed=0), 1)[0, 1] == 120


def closure_coin(env):
    generator = np.random.default_rng(1)
    return lambda: generator.random()


COINS = {
    "np_random": lambda env: lambda: env.np_random.random(),
    "bound method": lambda env: np.random.default_rng(1).random,
    "closure": closure_coin,
    "legacy": lambda env: np.random.RandomState(1).rand,
    "standard library": lambda env: random.Random(1).random,
    "global numpy": lambda env: lambda: np.random.random(),
    "global random": lambda env: lambda: random.random(),
    "module": lambda env: lambda: MODULE_GENERATOR.random(),
    "space": lambda env: (lambda space: lambda: space.sample())(spaces.Discrete(2, seed=1)),
    "inner env": lambda env: (lambda inner: lambda: inner.step(0)[4]["applied_action"])(coin_track()),
}


def coin_track():
    env = make("TrackDiscrete", misstep=0.5, length=1000, disable_env_checker=True)
    env.reset(seed=1)
    return env


class Coin(Game):
    def __init__(self, where):
        self.parts = {"deep": [COINS[where](self)]}

    def reward(self, action):
        return float(action == (self.parts["deep"][0]() < 0.5))


@pytest.mark.parametrize("where", COINS)
def test_a_fair_coin_cannot_be_foreseen_and_is_not_disturbed(where):
    def rewards(choose):
        np.random.seed(1), random.seed(1)
        MODULE_GENERATOR.bit_generator.state = np.random.PCG64(1).state
        env = Coin(where)
        obs, _ = env.reset(seed=0)
        act = choose(env)
        return [(action := act(obs), env.step(action)[1]) for _ in range(120)]

    planned = rewards(lambda env: OLUCT(env, budget=2, horizon=0, seed=0).act)
    assert 38 < sum(reward for _, reward in planned) < 82
    actions = iter(action for action, _ in planned)
    assert rewards(lambda env: lambda obs: next(actions)) == planned


def test_the_dealers_hidden_card_changes_no_decision():
    values = []
    for card in (2, 10):
        env = gym.make("Blackjack-v1")
        obs, _ = env.reset(seed=0)
        env.unwrapped.dealer[1] = card
        agent = OLUCT(env, budget=100, seed=0)
        agent.act(obs)
        values.append(agent.tree.values.tolist())
    assert values[0] == values[1]


def test_seeing_the_whole_grid_is_said():
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        OLTA(gym.make("MiniGrid-Empty-5x5-v0"), seed=0)
    assert any("whole grid" in str(warning.message) for warning in caught)


class Rules:
    def __init__(self):
        self.bonus = 1

    def __reduce__(self):
        return Rules, ()


class PicklesBadly(Game):
    def __init__(self):
        self.rules, self.lock = Rules(), threading.Lock()
        self.rules.bonus = -1

    def reward(self, action):
        with self.lock:
            return self.rules.bonus * float(action)


def test_a_lock_and_a_class_that_pickles_badly_are_copied_all_the_same():
    assert OLUCT(env := PicklesBadly(), budget=9, horizon=0, seed=0).act(env.reset()[0]) == 0


class Locked(Game):
    """It holds what cannot be copied."""

    def __init__(self):
        self.parts = {"pointer": ctypes.pointer(ctypes.c_double())}


class Native(Locked):
    def reward(self, action):
        self.parts["pointer"][0] += 1
        return self.parts["pointer"][0]


class Streaming(Game):
    def __init__(self):
        self.feed = types.SimpleNamespace(prices=(price for price in range(999)))

    def reward(self, action):
        return next(self.feed.prices)


@pytest.mark.parametrize(
    ("kind", "cause"),
    [
        (Native, r"parts\['pointer'\].* cannot be copied.*misses some state"),
        (Streaming, "'feed.prices' cannot be copied"),
    ],
)
def test_an_env_that_cannot_be_copied_is_refused_with_the_lines_to_write(kind, cause):
    env = kind()
    with pytest.raises(ValueError, match=rf"(?s){cause}.*register_snapshot\(\s+{kind.__name__},"):
        OLUCT(env, seed=0).act(env.reset()[0])
    assert env.step(0)[1] == (kind is Native)


def test_a_registered_snapshot_is_used_and_checked():
    class Good(Locked):
        pass

    class Forgetful(Game):
        pass

    register_snapshot(Good, save=lambda env: env.x.copy(), restore=lambda env, x: setattr(env, "x", x.copy()))
    register_snapshot(Forgetful, save=lambda env: None, restore=lambda env, saved: None)
    env = Good()
    agent = OLUCT(env, budget=10, horizon=2, seed=0)
    assert trace(env, agent, 3) == [(1, [1]), (1, [2]), (1, [3])] and set(agent.tree.child(1).states.flat) == {3}
    with pytest.raises(ValueError, match="its snapshot misses some state"):
        OLUCT(env := Forgetful(), seed=0).act(env.reset()[0])


def test_an_ezpickle_env_keeps_its_state_and_later_settings():
    class Ez(Game, gym.utils.EzPickle):
        def __init__(self):
            gym.utils.EzPickle.__init__(self)
            self.sign = 1

        def reward(self, action):
            return self.sign * float(action)

    env = Ez()
    agent = OLTA(env, budget=10, horizon=1, max_reuse=0, seed=0)
    assert trace(env, agent, 4)[-1] == (1, [4])
    env.sign = -1
    assert agent.act(env.x) == 0 and set(agent.tree.child(0).states.flat) == {5}


def test_a_changed_setting_of_a_built_in_env_is_followed():
    env = gym.make("CartPole-v1")
    agent = OLUCT(env, budget=4, horizon=0, seed=0)
    obs = env.step(agent.act(env.reset(seed=0)[0]))[0]
    env.unwrapped.force_mag = 1.0
    action = agent.act(obs)
    assert np.array_equal(agent.tree.child(action).states[0], env.step(action)[0])


def test_wrappers_of_rewards_actions_and_termination_hold():
    class EndsOnOne(gym.Wrapper):
        def step(self, action):
            obs, reward, _, truncated, info = self.env.step(action)
            return obs, reward + 2, action == 1, truncated, info

    live = Game()
    for env in (
        wrappers.TransformReward(Game(), lambda reward: -reward),
        wrappers.TransformReward(live, lambda reward: reward * (live.x[0] < 1) - reward / 2),  # reads the twin
        wrappers.TransformAction(Game(), lambda action: 1 - action, None),
        EndsOnOne(Game()),
    ):
        assert OLUCT(env, budget=60, horizon=2, seed=0).act(env.reset()[0]) == 0
    env = wrappers.TransformReward(make("TrackDiscrete", misstep=0), lambda reward: -reward)
    assert OLUCT(env, seed=0).act(env.reset(options={"state": 1})[0]) == 1


@pytest.mark.heavy
def test_counters_files_and_windows_are_left_alone(tmp_path):
    class Logs(gym.Wrapper):
        def step(self, action):
            self.file.write("step\n")
            return self.env.step(action)

    inner = Logs(wrappers.NormalizeReward(gym.make("CartPole-v1", render_mode="rgb_array")))
    env = wrappers.RecordEpisodeStatistics(wrappers.RecordVideo(inner, str(tmp_path / "video")))
    with (tmp_path / "log").open("w") as inner.file, env:
        trace(env, OLUCT(env, budget=10, horizon=5, seed=0), 4)
        assert env.episode_lengths == env.get_wrapper_attr("_elapsed_steps") == 4
        assert inner.env.return_rms.count == pytest.approx(4, abs=0.01) and len(env.env.recorded_frames) == 5
    assert (tmp_path / "log").read_text() == "step\n" * 4


@pytest.mark.parametrize("subclass", [False, True])
def test_simulated_steps_are_not_drawn(subclass, monkeypatch):
    kind, drawn = type(gym.make("CartPole-v1").unwrapped), []
    render = kind.render
    monkeypatch.setattr(kind, "render", lambda env: (drawn.append(1), render(env))[1])
    with contextlib.closing((type("Mine", (kind,), {}) if subclass else kind)(render_mode="human")) as env:
        trace(env, OLUCT(env, budget=5, horizon=3, seed=0), 2)
    assert len(drawn) == 3


@pytest.mark.parametrize("env_id", ["olta_gym/PTSPContinuous-v0", "olta_gym/TrackContinuous-v0", "CartPole-v1"])
@pytest.mark.parametrize("wrap", [wrappers.NormalizeObservation, lambda env: wrappers.FrameStackObservation(env, 3)])
def test_observation_wrappers_change_no_decision(env_id, wrap):
    plain, wrapped = gym.make(env_id), wrap(gym.make(env_id))
    one, other = (
        [action for action, _ in trace(env, OLTA(env, budget=20, horizon=8, seed=0), 15)] for env in (plain, wrapped)
    )
    assert one == other


def test_a_users_function_sees_the_wrapped_observations():
    env, shapes = wrappers.FrameStackObservation(make("TrackContinuous"), 3), set()
    OLUCT(env, budget=4, horizon=2, rollout_policy=lambda obs: shapes.add(obs.shape) or 1, seed=0).act(env.reset()[0])
    assert shapes == {(3, 1)}


@pytest.mark.parametrize(
    ("space", "listed", "best"),
    [
        (spaces.Discrete(3, start=-5), None, -3),
        (spaces.MultiDiscrete([2, 3], start=[1, -1]), None, [2, 1]),
        (spaces.MultiBinary(3), None, [1, 1, 1]),
        (spaces.Box(-2, 2, (1,)), [-1, 0.3, [0.1]], [pytest.approx(0.3)]),
    ],
)
def test_action_spaces(space, listed, best):
    env = type("Sums", (Game,), {"action_space": space, "reward": lambda env, action: float(np.sum(action))})()
    action = OLUCT(env, actions=listed, budget=100, horizon=0, discount=0, seed=0).act(env.reset()[0])
    assert action in space and np.asarray(action).tolist() == best


@pytest.mark.parametrize("by_method", [False, True])
def test_masks_hold_in_the_tree_and_in_rollouts(by_method):
    class Masked(Game):
        action_space = spaces.Discrete(3)

        def allowed(self):
            return np.arange(3) != self.x % 3

        def reset(self, **arguments):
            return super().reset(**arguments)[0], {} if by_method else {"action_mask": self.allowed()}

        def step(self, action):
            assert self.allowed()[action]
            return *super().step(action)[:4], {} if by_method else {"action_mask": self.allowed()}

    if by_method:
        Masked.action_masks = Masked.allowed
    env = Masked()
    assert [action for action, _ in trace(env, OLTA(env, "sdsd", budget=60, horizon=3, discount=0.3, seed=0), 3)] == [
        2,
        2,
        1,
    ]


def test_dict_and_image_observations_and_the_users_features():
    env = gym.make("MiniGrid-Empty-5x5-v0")
    for features in (None, lambda obs: obs["direction"]):
        agent = OLTA(env, "sdsd", features=features, budget=100, horizon=1, seed=0)
        trace(env, agent, 2)
        assert agent.last_decision.reason.endswith("is 0, within the limit of 1.")


def test_a_reset_under_a_time_limit_is_noticed():
    env = wrappers.TimeLimit(Game(), 2)
    agent = OLTA(env, "plain", budget=60, horizon=0, seed=0)
    trace(env, agent, 6)
    assert agent.stats.replans == 3


def test_bad_input():
    with pytest.raises(ValueError, match=r"actions=\[...\], or use holop"):
        OLUCT(gym.make("Pendulum-v1"), seed=0)
    with pytest.raises(ValueError, match="must lie in the action space"):
        OLUCT(gym.make("Pendulum-v1"), actions=[0, 9], seed=0)
    for env in (gym.make("CartPole-v1"), gym.make("CartPole-v1").unwrapped):
        with pytest.raises(ValueError, match="never reset"):
            OLUCT(env, seed=0).act(np.zeros(4))
    env.reset(seed=0)
    with pytest.raises(ValueError, match="make it on the one that you step"):
        OLUCT(env, seed=0).act(np.ones(4))


def test_views_of_an_array_stay_views():
    class Viewing(Game):
        def reset(self, **arguments):
            self.body = np.zeros((2, 2))
            self.part = self.body[1, ::-1]
            return super().reset(**arguments)

        def reward(self, action):
            self.part += action
            return self.body[1, 0]

    agent = OLUCT(env := Viewing(), budget=2, horizon=0, seed=0)
    agent.act(env.reset()[0])
    assert agent.tree.values.tolist() == [0, 1]


def test_what_a_reset_draws_is_followed_though_no_snapshot_holds_it():
    class Goal(Locked):
        def reset(self, *, seed):
            self.goal = np.array([seed])
            return super().reset()

        def reward(self, action):
            return float(action == self.goal[0])

    register_snapshot(Goal, save=lambda env: env.x.copy(), restore=lambda env, x: setattr(env, "x", x.copy()))
    agent = OLUCT(env := Goal(), budget=2, horizon=0, seed=0)
    assert [agent.act(env.reset(seed=seed)[0]) for seed in (0, 1, 0)] == [0, 1, 0]


def test_observations_from_another_env_are_noticed():
    agent = OLUCT(env := Game(), budget=2, seed=0)
    agent.act(env.reset(seed=0)[0])
    with pytest.warns(UserWarning, match="make it on the one you step"):
        agent.act(np.ones(1))
    agent = OLUCT(env := wrappers.NormalizeObservation(make("TrackContinuous")), seed=0)
    agent.act(env.reset()[0])
    with pytest.raises(ValueError, match="make it on the one you step"):
        agent.act(np.ones(1))


def test_a_mask_that_the_agent_is_not_given_is_asked_for():
    class Masked(Game):
        def step(self, action):
            assert self.x == 1 or action == 0
            return *super().step(action)[:4], {"action_mask": [1, int(self.x[0] == 1)]}

    env = Masked()
    env.reset()[0][:] = 1
    with pytest.warns(UserWarning, match=r"act\(obs, info\)"):
        OLUCT(env, budget=4, horizon=3, rollout_policy=lambda obs: 1, seed=0).act(env.x)


def test_the_route_and_pickling_work_under_a_simulated_wrapper():
    env = wrappers.TransformReward(make("PTSPDiscrete", misstep=0), abs)
    agent = OLTA(env, leaf_value="route", budget=20, seed=0)
    trace(env, agent, 2)
    assert episodes(*pickle.loads(pickle.dumps((env, agent))), 1)[0, 0] <= 55
