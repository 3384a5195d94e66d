import copy
import math
import pickle
import warnings

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from helpers import make
from scipy import stats

from olta_gym import GridMap, ShapeMap, generate_map
from olta_gym.envs.drawing import paint as drawing
from olta_gym.envs.optimum import least_expected_steps

OPEN = ShapeMap([20, 20], [10, 10], [[1, 1]])


def step_from(env, state, action):
    env.reset(options={"state": state})
    return env.step(action)


@pytest.mark.parametrize(
    ("name", "settings"),
    [
        *((name, {}) for name in ["TrackDiscrete", "TrackContinuous", "PTSPDiscrete", "PTSPContinuous"]),
        ("TrackContinuous", {"observation_noise": 8}),
        ("PTSPContinuous", {"observation_noise": 0.1, "continuous_actions": True}),
    ],
)
def test_check_env_passes_with_no_warning(name, settings):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        check_env(make(name, **settings).unwrapped)


def test_step_limits(name):
    assert make(name).spec.max_episode_steps == (10_000 if name == "TrackContinuous" else 1000)


def test_a_large_grid_gets_a_longer_limit_unless_the_user_chose_one():
    corridor = GridMap(np.zeros((400, 1)), (0, 0), [(399, 0)])
    for settings, limit in [({}, 5000), ({"max_episode_steps": 1000}, 1000)]:
        env = make("PTSPDiscrete", map=corridor, misstep=0, **settings)
        env.reset()
        assert [env.step(2)[3] for _ in range(limit)].index(True) == limit - 1
        assert env.spec.max_episode_steps == limit


def test_track_rules():
    env = make("TrackContinuous", misstep=0, noise=0)
    assert env.reset()[0].tolist() == [25]
    assert step_from(env, [7.25], 0)[:3] == ([6.25], 0, False)
    assert step_from(env, [49.5], 1)[:3] == ([50], 1, True)
    assert step_from(make("TrackDiscrete", misstep=0), 1, 0)[:4] == (0, 1, True, False)


def test_discrete_ptsp_rules():
    env = make("PTSPDiscrete", misstep=0)
    obs, info = env.reset()
    assert obs.tolist() == [3, 3, 0, 1] + [0] * 6
    assert info["action_mask"].tolist() == [1, 1, 1, 0] and info["action_mask"].dtype == np.int8
    obs, reward, *_ = env.step(3)
    assert obs[:4].tolist() == [3, 3, math.pi / 2, 1] and reward == 0
    obs, reward, *_ = step_from(env, [3, 10, 0, 1] + [0] * 6, 2)
    assert obs[:3].tolist() == [2, 10, -math.pi] and reward == 1 and obs[4:].sum() == 1
    env.step(0)
    assert env.step(2)[1] == 0
    assert step_from(env, [3, 10, 0, 1, *(1 - obs[4:])], 2)[1:3] == (1, True)


def test_continuous_ptsp_rules():
    env = make("PTSPContinuous", misstep=0, noise=0)
    turn = math.radians(20)
    obs = step_from(env, [1.1, 1.1, 0, 0.1, 0, 0, 0], 0)[0]
    assert obs[:4] == pytest.approx([1.1 + 0.1 * math.cos(turn), 1.1 + 0.1 * math.sin(turn), turn, 0.1], abs=1e-13)
    obs, reward, *_, info = step_from(env, [4.9, 2, 0, 0.1, 0, 0, 0], 1)
    assert obs[:3].tolist() == [4.9, 2, -math.pi] and reward == -1 and info["crashed"]
    assert step_from(env, [3.85, 1, 0, 0.1, 1, 1, 0], 1)[1:3] == (1, True)
    assert step_from(env, [3.85, 1, 0, 0.1, 0, 0, 1], 1)[1:3] == (0, False)


@pytest.mark.parametrize("includes", [False, True])
def test_missteps_have_the_stated_distribution(name, includes):
    env = make(name, misstep=0.3, misstep_includes_intended=includes).unwrapped
    env.reset(seed=1)
    start, count = env.simulator.state, env.action_space.n
    applied = []
    for _ in range(6000):
        env.simulator.state = start
        applied.append(env.step(1)[4]["applied_action"])
    chances = np.full(count, 0.3 / (count if includes else count - 1))
    chances[1] += 1 - chances.sum()
    assert stats.chisquare(np.bincount(applied), 6000 * chances).pvalue > 1e-4


@pytest.mark.parametrize(
    ("name", "settings", "expected", "sigma"),
    [
        ("TrackContinuous", {}, [26], 0.1),
        ("PTSPContinuous", {"map": OPEN}, [10.1, 10, 0, 0.1], 0.02),
        ("TrackContinuous", {"noise": 0, "observation_noise": 30}, [26], 30),
        ("PTSPContinuous", {"map": OPEN, "noise": 0, "observation_noise": 2}, [10.1, 10, 0, 0.1], 2),
    ],
)
def test_noise_is_independent_and_gaussian(name, settings, expected, sigma):
    env = make(name, misstep=0, **settings)
    env.reset(seed=2)
    rows = np.array([(env.reset(), env.step(1)[0])[1] for _ in range(4000)])
    errors = (rows[:, : len(expected)] - expected) / sigma
    assert all(stats.kstest(column, "norm").pvalue > 1e-4 for column in errors.T)
    assert np.allclose(np.cov(errors.T), np.eye(len(expected)), atol=0.1)
    assert not rows[:, 4:].any() and all(row in env.observation_space for row in rows[:200])


def in_wall(layout, points, cell_size):
    x, y = points.T
    if isinstance(layout, GridMap):
        return layout.walls[(x / cell_size).astype(int), (y / cell_size).astype(int)]
    hits = [(abs(x - a) < wide / 2) & (abs(y - b) < high / 2) for a, b, wide, high in layout.rectangles]
    return np.any(hits + [np.hypot(x - a, y - b) < radius for a, b, radius in layout.circles], axis=0)


@pytest.mark.parametrize("kind", [None, "maze"])
def test_the_vehicle_is_never_in_a_wall(kind):
    envs = gym.make_vec("olta_gym/PTSPContinuous-v0", 100, map=kind and generate_map(kind))
    envs.reset(seed=0)
    envs.action_space.seed(0)
    points = np.vstack([envs.step(envs.action_space.sample())[0][:, :2] for _ in range(1000)])
    assert points.min() >= 0 and not in_wall(envs.world.map, points, 0.025).any()


@pytest.mark.parametrize("kind", [None, "shapes", "grid"])
def test_a_move_crashes_exactly_when_its_segment_meets_a_wall(kind):
    settings = {"map": kind and generate_map(kind), "cell_size": 0.1 if kind == "grid" else None}
    env = make("PTSPContinuous", misstep=0, noise=0, **settings).unwrapped
    layout, side, rng = env.map, env.observation_space.high[0], np.random.default_rng(0)
    starts = rng.uniform(0.21, side - 0.21, (10_000, 2))
    grazes = crashes = 0
    for start in starts[~in_wall(layout, starts, 0.1)]:
        heading, speed = rng.uniform(-math.pi, math.pi), rng.uniform(0, 0.2)
        env.simulator.state = [*start, heading, speed] + [0] * len(layout.waypoints)
        crashed = env.step(1)[4]["crashed"]
        segment = start + np.linspace(0, speed, 400)[:, None] * [math.cos(heading), math.sin(heading)]
        seen = in_wall(layout, segment, 0.1).any()
        assert crashed or not seen
        crashes, grazes = crashes + crashed, grazes + (crashed and not seen)
    assert crashes > 200 and grazes <= crashes / 100  # 400 points can miss the very tip of a corner


def test_noise_never_carries_the_vehicle_through_a_thin_wall():
    layout = ShapeMap([2, 1], [0.5, 0.5], [[0.1, 0.9]], rectangles=[[1, 0.5, 1e-4, 2]], waypoint_radius=1e-6)
    envs = gym.make_vec("olta_gym/PTSPContinuous-v0", 100, map=layout, noise=0.2)
    envs.reset(seed=0)
    assert 0.99 < max(envs.step(np.ones(100, int))[0][:, 0].max() for _ in range(1000)) < 1


def test_walls_that_touch_at_a_corner_cannot_be_slipped_through():
    layout = GridMap(np.eye(8)[::-1], (0, 0), [(1, 0)])
    env = make("PTSPContinuous", map=layout, cell_size=0.5, misstep=0, noise=0)
    assert step_from(env, [1.95, 1.95, math.pi / 4, 0.2, 0], 1)[1] == -1


def test_a_hundred_waypoints_are_told_apart():
    layout = GridMap(np.zeros((101, 1)), (0, 0), [(i, 0) for i in range(1, 101)])
    for name, action, settings in [("PTSPDiscrete", 0, {}), ("PTSPContinuous", 1, {"noise": 0, "cell_size": 0.3})]:
        env = make(name, map=layout, misstep=0, **settings)
        env.reset()
        total, terminated = 0, False
        while not terminated:
            obs, reward, terminated, *_ = env.step(action)
            total += reward
            assert obs[4:].tolist() == [1] * int(total) + [0] * (100 - int(total))
        assert total == 100


def test_a_clone_has_the_state_and_its_own_noise():
    env, twin = make("TrackContinuous"), make("TrackContinuous")
    env.reset(seed=0), twin.reset(seed=0)
    simulator = env.unwrapped.simulator
    assert simulator.clone().state == simulator.state
    ahead = [simulator.clone(seed).step(1)[0] for seed in (0, 0, 1)]
    real = env.step(1)[0]
    assert ahead[0] == ahead[1] != ahead[2] and real != ahead[0] and real == twin.step(1)[0]


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda env: pickle.loads(pickle.dumps(env))])
def test_copies_keep_the_state_also_after_rendering(name, duplicate):
    env = make(name, render_mode="rgb_array")
    env.reset(seed=3)
    env.step(0)
    frame = env.render()
    twin = duplicate(env)
    assert np.array_equal(twin.render(), frame)
    assert all(np.array_equal(env.step(1)[0], twin.step(1)[0]) for _ in range(10))


def test_the_picture_shows_walls_waypoints_agent_and_trail():
    env = make("PTSPDiscrete", misstep=0, render_mode="rgb_array")
    env.reset(options={"state": [5, 10, 0, 1] + [0] * 6})

    def colour(frame, i, j, across=0.5):
        return tuple(frame[round(602 - (j + 0.5) * 596 / 21), round(6 + (i + across) * 596 / 21)])

    frame = env.render()
    assert (colour(frame, 3, 4), colour(frame, 2, 10), colour(frame, 5, 10)) == (
        drawing.WALL,
        drawing.GREEN,
        drawing.INK,
    )
    for action in (2, 2, 2, 1, 1):
        env.step(action)
    frame = env.render()
    assert colour(frame, 2, 10, 0.3) != drawing.GREEN and colour(frame, 2, 8) == drawing.INK
    assert colour(frame, 4, 10)[2] - int(colour(frame, 4, 10)[0]) > 80  # blue


@pytest.mark.heavy
def test_record_video_works(tmp_path):
    with gym.wrappers.RecordVideo(make("TrackContinuous", render_mode="rgb_array"), str(tmp_path / "videos")) as env:
        env.reset(seed=0)
        for _ in range(5):
            env.step(1)
    assert next(tmp_path.glob("videos/*.mp4")).stat().st_size > 1000


@pytest.mark.parametrize(("misstep", "steps"), [(0, 51), (0.1, 60.486), (0.3, 93.070), (0.5, 182.481)])
def test_the_optimum_agrees_with_a_separate_solver_and_a_closed_form(misstep, steps):
    assert least_expected_steps(make("PTSPDiscrete", misstep=misstep)) == pytest.approx(steps, abs=0.001)
    assert least_expected_steps(make("TrackDiscrete", misstep=misstep)) == pytest.approx(2 / (1 - misstep))


@pytest.mark.parametrize(
    ("name", "settings", "message"),
    [
        ("TrackDiscrete", {"misstep": 10}, r"misstep must be a number in \[0, 1\], got 10; for 10%, write 0.1"),
        ("PTSPDiscrete", {"misstep": "0.1"}, "misstep must be a number"),
        ("TrackContinuous", {"noise": math.nan}, "noise must be .* got nan"),
        ("PTSPContinuous", {"noise": -1}, "noise must be .* got -1"),
        ("TrackContinuous", {"observation_noise": -1}, "observation_noise must be .* >= 0"),
        ("TrackDiscrete", {"length": 2.5}, "length must be a whole number"),
        ("PTSPContinuous", {"cell_size": 0.1}, "cell_size scales a grid"),
        ("PTSPDiscrete", {"map": OPEN}, "needs a grid"),
        ("PTSPDiscrete", {"map": 3}, "map must be a path"),
    ],
)
def test_bad_settings(name, settings, message):
    with pytest.raises((ValueError, TypeError), match=message):
        make(name, **settings)


def test_bad_actions_and_states_leave_the_env_as_it_was(name):
    env, twin = make(name), make(name)
    env.reset(seed=0), twin.reset(seed=0)
    for action in (7, -1, 0.5, "left", None, [0, 1]):
        with pytest.raises(ValueError, match="action must be one of"):
            env.unwrapped.step(action)
    for options in ({"state": [1e9]}, {"stat": 1}, {"state": "x"}):
        with pytest.raises((ValueError, TypeError), match="state"):
            env.reset(options=options)
    with pytest.raises(AttributeError, match="misstep is fixed"):
        env.unwrapped.misstep = 0.5
    assert np.array_equal(env.step(np.int32(1))[0], twin.step(np.array(1))[0])
