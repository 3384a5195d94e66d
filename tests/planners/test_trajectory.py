"""The loop of the trajectory planners, and what it promises whichever optimisers it has."""

import tracemalloc

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import spaces
from scipy import linalg, optimize

from olta_gym import OLTA, Model
from olta_gym.agents.agent import insides
from olta_gym.planners.stepping.shared_noise import SharedNoise, leaders_of
from olta_gym.planners.trajectory import paired_test
from olta_gym.planners.trajectory.plans import Plan

PUSH = spaces.Box(-1, 1, (1,), np.float64)
ALL = ["cem", "icem", "mppi", "ilqg"]
A, B = np.array([[1.0, 0.2], [0.0, 1.0]]), np.array([[0.0], [0.4]])
START = np.array([1.0, 0.0])
COST = linalg.solve_discrete_are(A, B, np.eye(2), [[1.0]])
GAIN = -np.linalg.solve(1 + B.T @ COST @ B, B.T @ COST @ A)


def cart(x, u, rng):
    """For one state, or for a row each."""
    cost = np.square(x).sum(axis=-1) + np.square(u).sum(axis=-1)
    return x @ A.T + u @ B.T, -cost, np.zeros(cost.shape, bool)


def total_of(act, step, state, steps):
    total = 0.0
    rng = np.random.default_rng(0)
    for _ in range(steps):
        state, reward, ended = step(state, act(state), rng)
        total += reward
        if ended:
            break
    return total


def simulator_of(model, state):
    agent = OLTA(model, planner="cem", max_calls=10**6, budget=10, seed=0)
    agent.act(state)
    return insides(agent).planner.simulator


@pytest.mark.parametrize("planner", ALL)
@pytest.mark.parametrize("criterion", ["auto", "periodic:1", "sdsd", "plain"])
def test_each_planner_steers_under_any_criterion(planner, criterion):
    agent = OLTA(Model(cart, PUSH, batched=True), criterion, planner=planner, horizon=15, budget=6000, seed=0)
    assert -total_of(agent.act, cart, START, 25) < 1.35 * START @ COST @ START  # doing nothing costs 3 times as much
    assert (agent.stats.free_decisions > 12) == (criterion != "periodic:1")


@pytest.mark.parametrize("planner", ALL)
def test_each_keeps_any_limit_and_counts_its_calls(planner):
    calls = []

    def step(x, u, rng):
        calls.append(1)
        return cart(x + 0.01 * rng.normal(size=2), u, rng)

    for limit in (1, 2, 5, 11, 60, 400):
        agent = OLTA(Model(step, PUSH), planner=planner, max_calls=limit, seed=0)
        for _ in range(5):
            calls.clear()
            assert agent.act(START) in PUSH and agent.last_decision.model_calls == len(calls) <= limit


@pytest.mark.parametrize("planner", ALL)
def test_a_leaf_value_ends_every_rollout(planner):
    model = Model(cart, PUSH)
    settings = {"temperature": 0.01, "exploration": 1.0} if planner == "mppi" else {}
    agent = OLTA(model, planner=planner, horizon=1, leaf_value=lambda x: -x @ COST @ x, budget=500, seed=0, **settings)
    assert agent.act(START) == pytest.approx(GAIN @ START, abs=0.05)


def test_bad_settings_are_named():
    model = Model(cart, PUSH)
    for kind, settings, message in [
        (TypeError, {"planner": "cem", "temperature": 1}, "temperature is a setting of mppi"),
        (ValueError, {"planner": "mppi", "temperature": 0}, "temperature"),
        (ValueError, {"planner": "icem", "exploration": 0}, "must be above 0"),
    ]:
        with pytest.raises(kind, match=message):
            OLTA(model, **settings)
    with pytest.raises(ValueError, match="needs a Box"):
        OLTA(Model(cart, 3), planner="mppi")
    with pytest.raises(ValueError, match="at most 64 action axes"):
        OLTA(Model(cart, spaces.Box(-1, 1, (65,))), planner="ilqg")


@pytest.mark.parametrize("limit", [1, 10, 45, 100, 1000])
@pytest.mark.parametrize("noise", [0, 0.05])
def test_it_is_no_worse_than_the_users_controller(limit, noise):
    def step(x, u, rng):
        return cart(x + noise * rng.normal(size=2), u, rng)

    def policy(x):
        return (GAIN @ x).clip(-1, 1)

    agent = OLTA(Model(step, PUSH), rollout_policy=policy, max_calls=limit, seed=0)
    assert total_of(agent.act, step, START, 30) > 1.05 * total_of(policy, step, START, 30)


def test_it_improves_on_a_poor_controller():
    agent = OLTA(Model(cart, PUSH), rollout_policy=lambda x: [0.0], max_calls=300, seed=0)
    assert -total_of(agent.act, cart, START, 30) < 1.1 * START @ COST @ START


def test_calls_serve_later_episodes_until_the_model_changes():
    strength = [1.0]

    def step(x, u, rng):
        return cart(x, strength[0] * u, rng)

    agent = OLTA(Model(step, PUSH), max_calls=60, seed=0)
    experience = insides(agent).planner.chosen.experience

    def known_after_a_new_start():
        agent.reset()
        agent.act(START)
        return len(experience.steps.samples().times)

    total_of(agent.act, step, START, 10)
    assert known_after_a_new_start() > 300
    strength[0] = -1.0
    assert known_after_a_new_start() <= 60


@pytest.mark.parametrize("has_limit", [False, True])
@pytest.mark.slow
def test_a_deadline_past_the_short_horizon_is_met_in_the_cheap_hours(has_limit, recwarn):
    prices = 1 + np.arange(90) / 60

    def step(state, push, rng):
        time, charge = state
        bought = min(0.025 * (push[0] + 1), 1 - charge)
        is_due = time == 89
        return (time + 1, charge + bought), -bought * prices[time] - 9 * (1 - charge - bought) * is_due, is_due

    class Env(gym.Env):
        action_space, observation_space = PUSH, spaces.Box(0, 90, (2,), np.float64)

        def reset(self, *, seed=None, options=None):
            self.state = (0, 0.0)
            return np.array(self.state), {}

        def step(self, action):
            self.state, reward, _ = step(self.state, action, None)
            return np.array(self.state), reward, False, False, {}

    if has_limit:
        env = gym.wrappers.TimeLimit(Env(), 90)
        agent = OLTA(env, seed=0)
        total = total_of(agent.act, lambda obs, action, rng: env.step(action)[:3], env.reset()[0], 90)
    else:
        total = total_of(OLTA(Model(step, PUSH), seed=0).act, step, (0, 0.0), 90)
    assert -total < 1.05 * prices[:20].mean() and not recwarn


@pytest.mark.slow
def test_the_horizon_grows_for_a_far_reward_and_shrinks_again():
    def step(x, u, rng):
        x = min(x + 0.02 * u[0], 1.5)
        return x, float(x > 1.2) - 0.01 * (u[0] - 0.1) ** 2, False

    agent = OLTA(Model(step, PUSH, compiled=True), seed=0)
    x = 0.0
    lengths = []
    for _ in range(600):
        x = step(x, agent.act(x), None)[0]
        lengths.append(len(agent.last_decision.plan))
    assert x > 1.2 and max(lengths) > 100 and min(lengths[300:]) <= 40  # a long plan is extended well before that


def test_an_assignment_is_searched_as_choices():
    costs = np.random.default_rng(0).random((6, 6))

    def step(time, jobs, rng):
        return time + 1, -costs[np.arange(6), jobs].sum() - 2 * (6 - len(set(jobs))), True

    jobs = OLTA(Model(step, spaces.MultiDiscrete([6] * 6)), planner="cem", budget=3000, seed=0).act(0)
    least = costs[optimize.linear_sum_assignment(costs)].sum()
    usual = costs.mean() * 6  # of a random assignment
    assert len(set(jobs)) == 6 and costs[np.arange(6), jobs].sum() - least < 0.2 * (usual - least)


@pytest.mark.parametrize("window", [range(0, 1), range(2, 5), range(7, 10)])
def test_a_window_gives_the_whole_rollout_for_fewer_calls(window):
    def step(state, push, rng):
        time, level = state
        new = min(max(level + push[0], 0.0), 1.0)
        return (time + 1, new), np.sin(time) * (level - new), False

    simulator = simulator_of(Model(step, PUSH), (0, 0.0))
    account = simulator.stepper.account
    rng = np.random.default_rng(0)
    actions = rng.choice([-1, 0.3, 1], (10, 1))
    (nominal,) = simulator.run([Plan(actions)], [0], keeps_checkpoints=True)
    is_inside = np.isin(np.arange(10), window)[:, None]
    plans = [Plan(np.where(is_inside, rng.uniform(-1, 1, (10, 1)), actions)) for _ in range(8)]
    whole = simulator.run(plans, [0] * 8, keeps_checkpoints=False)
    calls = account.calls
    pieced = simulator.run_window(plans, window, nominal, 0, keeps_checkpoints=False)
    assert account.calls - calls < 80 and any(one.is_spliced for one in pieced) == (window.stop < 10)
    for one, other in zip(whole, pieced, strict=True):
        assert one.value == pytest.approx(other.value) and one.states == other.states


@pytest.mark.filterwarnings("ignore:plans on .* see a hidden state")
def test_a_splice_on_features_that_hide_a_state_is_refuted():
    """Each push wears the machine, which no feature shows, and the wear is paid for at the end."""

    def step(state, push, rng):
        time, wear = state
        wear += push[0] ** 2
        return (time + 1, wear), push[0] - wear * (time == 9), time == 9

    agent = OLTA(Model(step, PUSH), features=lambda state: [state[0]], seed=0)
    assert total_of(agent.act, step, (0, 0.0), 10) > 0.9 * 2.5  # the best push is 0.5


@pytest.mark.parametrize("batched", [False, True])
def test_candidates_meet_the_same_noise(batched):
    def step(x, u, rng):
        noise = rng.normal(0, 1, np.shape(x)) + rng.random(np.shape(x)) + rng.poisson(3, np.shape(x))
        return x + noise, np.sum(x, axis=-1) + u[..., 0], np.zeros(np.shape(x)[:-1], bool)

    simulator = simulator_of(Model(step, PUSH, batched=batched), np.zeros(2))
    plans = [Plan(np.full((4, 1), push)) for push in (0.0, 0.5, 0.0, 0.0)]
    first, second, third, other = simulator.run(plans, [7, 7, 7, 8], keeps_checkpoints=False)
    assert second.rewards == pytest.approx(first.rewards + 0.5) and third.value == first.value != other.value


def test_shared_noise_keeps_each_distribution():
    rng = SharedNoise(np.random.PCG64(0))
    rng.leaders = leaders_of(np.arange(4000) // 2)
    rates = np.tile([1.0, 9.0], 2000)
    normal = rng.normal(rates, rates).reshape(-1, 2)
    assert normal[:, 1] == pytest.approx(9 * normal[:, 0]) and normal[:, 0].std() == pytest.approx(1, abs=0.06)
    assert rng.poisson(rates).reshape(-1, 2).mean(axis=0) == pytest.approx([1, 9], rel=0.08)
    assert np.ndim(rng.normal()) == 0 and len(set(rng.normal(size=3))) == 3
    rng.leaders = np.zeros(3, int)
    assert len(set(rng.normal(size=3))) == 3  # that was no row for each state before, and is none now


def test_a_comparison_takes_many_roots():
    simulator = simulator_of(Model(lambda x, u, rng: (x, -((x - u[0]) ** 2), False), PUSH), 0.0)
    simulator.move_to([-0.2, 0.8], 0, 1)
    middle, near_the_first = (Plan(np.array([[push]])) for push in (0.3, -0.2))
    result = paired_test.compare(simulator, near_the_first, middle)
    assert result.candidate_wins and result.advantage == pytest.approx(0.25)
    assert not paired_test.compare(simulator, middle, near_the_first).candidate_wins


@pytest.mark.parametrize(("axes", "features"), [(200, 2), (2, 1000), (60, 1000)])
@pytest.mark.slow
def test_memory_grows_gently_with_axes_and_features(axes, features):
    def step(x, u, rng):
        x = 0.9 * x + 0.1 * u.mean()
        return x, -abs(x[0] - 0.5), False

    agent = OLTA(Model(step, spaces.Box(-1, 1, (axes,))), max_calls=1000, seed=0)
    agent.act(np.zeros(features))  # compiles
    tracemalloc.start()
    total = total_of(agent.act, step, np.zeros(features), 12)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 100 * 2**20 and total > -0.5 * 12
