"""The solved problems are valid envs, and their regrets are right."""

import copy
import itertools
import json
import pickle
import shutil
import sys

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from helpers import DATA, ROOT, make, trace
from scipy import linalg, optimize

from olta_gym import OLTA, load_recording
from olta_gym.envs.solved.problem import Problem, naive_regret
from olta_gym.registration import SOLVED_PROBLEMS

EACH = pytest.mark.parametrize("family", SOLVED_PROBLEMS)
NOISY = {"Building", "Fishery", "RandomMDP", "Inventory", "Pricing", "HouseSale", "Boiler", "Training"}
NOISY |= {"NoisyServo", "Tiger", "Bandit", "Warehouse"}
QUADRATIC = ["Servo", "Platoon", "Building", "Arm", "NoisyServo"]


def played(env, policy, seed):
    """The return and the summed regret of an episode, in the problem's natural units."""
    env.reset(seed=seed)
    total, regret, terminated = 0.0, 0.0, False
    while not terminated:
        action = policy()
        assert env.regret(action) >= 0
        regret += env.regret(action) / env.reward_scale
        obs, reward, terminated, _, _ = env.step(action)
        assert obs in env.observation_space
        total += reward / env.reward_scale - env.reward_offset
    return total, regret


def optimum(env):
    """Of a problem with no noise."""
    return sum(played(env, env.action_space.sample, 0))


def best_input(env):
    """Regret is quadratic in the action, so differences give the place of its minimum exactly."""
    steps = 0.1 * np.eye(env.axes)
    slope = np.array([env.regret(step) - env.regret(-step) for step in steps]) / 0.2
    corners = [[env.regret(a + b) - env.regret(a) - env.regret(b) + env.regret(0 * a) for a in steps] for b in steps]
    return np.linalg.solve(np.array(corners) / 0.01, -slope)


def least_regret(env):
    if isinstance(env.action_space, gym.spaces.Discrete):
        return min(range(env.action_space.n), key=env.regret)
    if type(env).__name__ in QUADRATIC:
        return best_input(env)
    return min(np.linspace(-1, 1, 21)[:, None], key=env.regret)


@EACH
def test_gymnasiums_checker_passes_and_the_step_limit_is_the_problems_own(family):
    env = make(family, instance=1)
    check_env(env.unwrapped)
    assert env.spec.max_episode_steps == env.unwrapped.steps
    can_end_early = type(env.unwrapped).is_over is not Problem.is_over
    assert can_end_early == (env.unwrapped.reward_offset == 0)


@EACH
def test_the_return_plus_the_regret_has_the_same_mean_under_any_policy(family):
    env, rng = make(family, instance=1).unwrapped, np.random.default_rng(0)
    env.action_space.seed(0)
    constant = env.action_space.sample()
    policies = [env.action_space.sample, lambda: constant, lambda: env.naive_action(rng)]
    if family not in NOISY:
        sums = [sum(played(env, policy, 0)) for policy in policies]
        assert np.ptp(sums) < 1e-4 * naive_regret(type(env), 1) / env.reward_scale
        return
    policies.append(lambda: least_regret(env))
    counts = {"HouseSale": 160, "Boiler": 160, "Training": 160, "NoisyServo": 400, "Tiger": 3000, "Bandit": 1600}
    count = counts.get(family, 40)  # in those, one event can decide the return
    sums = np.array([[sum(played(env, policy, seed)) for seed in range(count)] for policy in policies])
    errors = sums.std(axis=1, ddof=1) / np.sqrt(count)
    assert (abs(sums[:-1].mean(axis=1) - sums[-1].mean()) <= 4 * np.hypot(errors[:-1], errors[-1])).all()
    naive = naive_regret(type(env), 1) / env.reward_scale
    assert 4 * np.hypot(errors[-2], errors[-1]) < 0.3 * naive  # or the test could not see a wrong solution


@pytest.mark.parametrize("family", [name for name in SOLVED_PROBLEMS if name not in ("Generators", "Dispatch")])
def test_the_actions_of_least_regret_lose_nothing(family):
    env = make(family, instance=1).unwrapped
    tolerance = 0.03 if family in ("Charging", "Ferry", "Fishery", "PumpedStorage") else 1e-9  # 21 actions are tried
    regret = played(env, lambda: least_regret(env), 0)[1] * env.reward_scale
    assert regret < tolerance * naive_regret(type(env), 1)


@pytest.mark.parametrize("family", QUADRATIC)
def test_optimal_play_stays_within_the_bounds_of_the_actions(family):
    for instance in range(60):
        env = make(family, instance=instance).unwrapped
        env.reset(seed=instance)
        for _ in range(env.steps if family == "Building" and instance < 10 else 3):  # without noise it only shrinks
            action = best_input(env)
            assert abs(action).max() < 1
            env.step(action)


@pytest.mark.parametrize("family", ["Servo", "Platoon", "Arm"])
def test_the_quadratic_optimum_is_scipys(family):
    env = make(family, instance=2).unwrapped
    a, b = env.state_matrix, env.input_matrix
    cost = linalg.solve_discrete_are(a, b, np.eye(len(a)), np.eye(env.axes))
    assert -optimum(env) == pytest.approx(env.start @ cost @ env.start, rel=0.01)  # scipy's horizon has no end


def test_the_noisy_servos_filter_settles_on_scipys_gain():
    env = type("LongServo", (type(make("NoisyServo").unwrapped),), {"steps": 400})()
    sensors, noise = np.eye(2, 4), env.READINGS**2 * np.eye(2)
    covariance = linalg.solve_discrete_are(env.state_matrix.T, sensors.T, np.diag(env.PUSHES**2), noise)
    gain = covariance @ sensors.T @ np.linalg.inv(sensors @ covariance @ sensors.T + noise)
    assert env.kalman_gains[-1] == pytest.approx(gain, abs=1e-6)


def test_the_storages_optimum_is_a_linear_programs():
    env = make("PumpedStorage", instance=1).unwrapped
    so_far = np.tril(np.ones((env.steps, env.steps)))
    level = np.hstack([so_far, -so_far])
    costs = np.append(env.prices / env.efficiency, -env.prices)
    program = optimize.linprog(costs, np.vstack([level, -level]), np.repeat([1, 0], env.steps), bounds=(0, 1 / 8))
    assert optimum(env) == pytest.approx(-program.fun)


def test_the_knapsacks_optimum_is_an_integer_programs():
    env = make("Knapsack", instance=1).unwrapped
    fits = optimize.LinearConstraint(np.transpose(env.sizes), ub=env.start)
    program = optimize.milp(-np.array(env.values), constraints=fits, integrality=1, bounds=(0, 1))
    assert optimum(env) == pytest.approx(-program.fun)


def test_the_house_is_sold_as_the_textbooks_threshold_rule_says():
    env = make("HouseSale", instance=1).unwrapped
    offers, waiting = np.array(env.offers), -env.upkeep
    for _ in range(env.steps - 1):
        waiting = -env.upkeep + np.maximum(offers, waiting) @ env.probabilities
    env.reset(seed=0)
    assert env.regret(env.meanings.index(env.ACCEPT)) / env.reward_scale == pytest.approx(waiting - offers[0])


@pytest.mark.parametrize("family", ["Generators", "Dispatch"])
def test_among_thousands_of_actions_the_least_regret_is_zero(family):
    env = make(family, instance=1).unwrapped
    env.reset(seed=0)
    env.step(env.naive_action(np.random.default_rng(0)))
    regrets = [env.regret(action) for action in itertools.product(range(env.labels), repeat=env.parts)]
    assert len(regrets) > 4096 and min(regrets) == pytest.approx(0, abs=1e-9 * max(regrets))


@EACH
def test_an_instance_never_changes(family):
    """Stored results are compared with new ones. A family that must change needs a new version in its id."""
    stored = json.loads((DATA / "naive-regrets.json").read_text())
    assert naive_regret(type(make(family).unwrapped), 1) == pytest.approx(stored[family], rel=1e-6)


def test_instances_draw_their_units_and_the_order_of_their_actions():
    envs = [make("Pricing", instance=instance).unwrapped for instance in range(30)]
    scales, offsets = np.transpose([(env.reward_scale, env.reward_offset) for env in envs])
    assert scales.max() > 1000 * scales.min() and offsets.min() < 0 < offsets.max()
    assert len({tuple(env.reset()[0]) for env in envs}) == 30 and len({tuple(env.meanings) for env in envs}) > 25


@EACH
def test_no_copy_of_an_env_holds_its_solution(family):
    env = make(family, instance=1).unwrapped
    env.reset(seed=0)
    action = env.naive_action(np.random.default_rng(0))
    before = pickle.dumps(env)
    env.regret(action)
    assert pickle.dumps(env) == before and copy.deepcopy(env).regret(action) == env.regret(action)


@pytest.mark.filterwarnings("ignore:within ")
@pytest.mark.parametrize("family", ["Arm", "Charging", "Generators", "Courier", "Maze", "Boiler"])
def test_the_agent_plays_them_as_it_plays_a_users_copy_and_solves_none(family, tmp_path, monkeypatch):
    shutil.copytree(ROOT / "olta_gym/envs/solved", tmp_path / "theirs", ignore=shutil.ignore_patterns("__pycache__"))
    for path in (tmp_path / "theirs").iterdir():
        path.write_text(path.read_text().replace("olta_gym.envs.solved", "theirs"))
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr("olta_gym.envs.solved.problem._solution", None)
    module, steps = SOLVED_PROBLEMS[family]
    theirs = gym.make(gym.envs.registration.EnvSpec("Theirs-v0", f"theirs.{module}:{family}", max_episode_steps=steps))
    for name in [name for name in sys.modules if name.partition(".")[0] == "theirs"]:
        monkeypatch.setitem(sys.modules, name, sys.modules.pop(name))  # so that it is gone after the test
    plays = []
    for env in (make(family), theirs):
        agent = OLTA(env, max_calls=300, seed=0)
        plays.append([trace(env, agent, 4), agent.stats.model_calls, agent.settings.planner])
    assert plays[0] == plays[1]


def test_a_masked_action_counts_as_an_open_one():
    env = make("Courier").unwrapped
    env.reset(seed=0)
    info = env.step(3)[4]
    assert not info["action_mask"][3] and info["action_mask"].tolist() == env.action_masks().tolist()
    assert env.regret(3) in [env.regret(action) for action in np.flatnonzero(env.action_masks())]
    assert env.step(3)[4]["action_mask"].sum() == 11


@pytest.mark.parametrize(
    ("family", "action"),
    [
        *(("Pricing", action) for action in (6, -1, 0.5, None, [1])),
        *(("Servo", action) for action in ([np.nan], [0, 0], "left")),
        *(("Dispatch", action) for action in ([0, 0, 0, 0, 6], [0, 0, 0, 0, -1], [0.5] * 5)),
    ],
)
def test_a_bad_action_is_refused_by_name(family, action):
    env = make(family).unwrapped
    env.reset(seed=0)
    for method in (env.step, env.regret):
        with pytest.raises((TypeError, ValueError), match="action must"):
            method(action)
    assert env.time == 0


def test_other_bad_input():
    for instance in (-1, 0.5, "first"):
        with pytest.raises((TypeError, ValueError), match="instance must be a whole number"):
            make("Servo", instance=instance)
    env = make("HouseSale").unwrapped
    with pytest.raises(gym.error.ResetNeeded):
        env.regret(0)
    env.reset(seed=0)
    assert env.step(env.meanings.index(env.ACCEPT))[2]
    with pytest.raises(gym.error.ResetNeeded):
        env.step(0)


@pytest.mark.parametrize(
    "family", [pytest.param(name, marks=[] if name == "Courier" else [pytest.mark.slow]) for name in SOLVED_PROBLEMS]
)
@pytest.mark.filterwarnings("ignore:the best plan ends")
@pytest.mark.filterwarnings("ignore:plans on (NoisyServo|Tiger|Bandit|Warehouse) see")
def test_the_command_records_it_and_the_replay_draws_it(family, olta, tmp_path):
    run = f"run {family} -e instance=3 -a max_calls=30 --episodes 1 --record {tmp_path / 'a.olta'}"
    assert olta(*run.split())[0] == olta("replay", tmp_path / "a.olta", "--export", tmp_path / "a.png")[0] == 0
    episode = load_recording(tmp_path / "a.olta").episodes[0]
    assert episode.steps[0].state == pytest.approx(make(family, instance=3).reset(seed=episode.seed)[0], abs=1e-3)
