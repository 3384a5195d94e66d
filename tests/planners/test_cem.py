from pathlib import Path
from types import SimpleNamespace

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import spaces
from helpers import is_compiled, make
from scipy import linalg

from olta_gym import OLTA, Model, ShapeMap
from olta_gym.experiments.episodes import play


def box(low, high):
    return spaces.Box(np.array(low, float), np.array(high, float), dtype=np.float64)


def run(agent, step, state, steps, seed=0):
    total, rng = 0.0, np.random.default_rng(seed)
    for _ in range(steps):
        state, reward, _ = step(state, agent.act(state), rng)
        total += reward
    return total, state


@pytest.mark.parametrize("growth", [1.0, 1.05])
def test_a_linear_system_with_quadratic_cost_is_within_five_percent_of_lqr(growth):
    a, b = np.array([[growth, 0.2], [0.0, growth]]), np.array([[0.0], [0.2]])

    def step(x, u, rng):
        return a @ x + b @ u, -float(x @ x + 0.5 * u @ u), False

    start = np.array([1.0, -0.3])
    best = start @ linalg.solve_discrete_are(a, b, np.eye(2), [[0.5]]) @ start
    agent = OLTA(Model(step, box([-5], [5])), seed=0)
    assert -run(agent, step, start, 50)[0] < 1.05 * best and agent.settings.planner == "cem"


@pytest.mark.parametrize(("scale", "offset"), [(1e-4, 50), (1e5, -3e5)])
def test_the_scale_and_offset_of_the_bounds_change_nothing(scale, offset):
    def results(scale, offset):
        def step(x, u, rng):
            return x + 0.1 * (u[0] - offset) / scale, -abs(x - 0.7), False

        model = Model(step, box([offset - scale], [offset + scale]))
        return np.transpose([run(OLTA(model, horizon=12, seed=seed), step, 0.0, 15) for seed in range(5)])

    totals, ends = results(scale, offset)
    at_full_speed = -sum(0.1 * steps for steps in range(8))
    assert totals.mean() == pytest.approx(at_full_speed, abs=0.05) and np.median(ends) == pytest.approx(0.7, abs=0.01)
    assert np.median(np.abs(totals - results(1, 0)[0])) < 1e-3  # rounding must not pass for curvature


@pytest.mark.parametrize(
    ("env_id", "least"),
    [("MountainCarContinuous-v0", 90), pytest.param("InvertedPendulum-v5", 300, marks=pytest.mark.heavy)],
)
def test_feedback_finds_a_far_goal_and_balances(env_id, least):
    env = gym.make(env_id, max_episode_steps=300)
    agent = OLTA(env, seed=0)
    assert play(env, agent, 0).total_reward >= least and agent.stats.free_decisions > 0.8 * agent.stats.decisions


@pytest.mark.parametrize("obeys_its_seed", [True, False])
@pytest.mark.slow
def test_a_lucky_sequence_is_not_kept(obeys_its_seed):
    own = np.random.default_rng(0)

    def step(x, u, rng):
        """The best action is -0.5. Larger ones are worse, but have more luck in them."""
        return x, -((u[0] + 0.5) ** 2) + 0.5 * (u[0] + 1) * (rng if obeys_its_seed else own).normal(), False

    chosen = [OLTA(Model(step, box([-1], [1])), horizon=2, seed=seed).act(0.0)[0] for seed in range(6)]
    assert np.mean(np.square(np.add(chosen, 0.5))) < 0.1


def test_a_policy_seeds_the_search_and_a_leaf_value_ends_it():
    def step(time, u, rng):
        return time + 1, float(abs(u[0] - np.sin(time)) < 1e-4) + 1e-3 * u[1], False

    model = Model(step, box([-1, -1], [1, 1]))
    agent = OLTA(model, planner="cem", rollout_policy=lambda time: [np.sin(time), 0], budget=300, horizon=6, seed=0)
    assert run(agent, step, 0, 12)[0] >= 12
    agent = OLTA(
        Model(lambda x, u, rng: (x + u[0], 0.0, False), box([-1], [1])),
        horizon=1,
        leaf_value=lambda x: -abs(x - 0.4),
        seed=0,
    )
    assert agent.act(0.0) == pytest.approx(0.4, abs=0.01)


def test_a_model_that_is_somewhat_wrong_still_steers():
    def cart(mass):
        return lambda x, u, rng: (x + 0.1 * np.array([x[1], u[0] / mass]), -float(x[0] ** 2), False)

    agent = OLTA(Model(cart(1.25), box([-1], [1])), seed=0)
    assert abs(run(agent, cart(1.0), np.array([1.0, 0.0]), 50)[1][0]) < 0.03


@pytest.mark.parametrize("continuous", [True, False])
@pytest.mark.slow
def test_it_runs_compiled_on_our_envs(continuous):
    env = make(
        "PTSPContinuous", continuous_actions=continuous, map=ShapeMap((6, 6), (2, 2), [(3, 4)], waypoint_radius=0.3)
    )
    for seed in range(4):
        agent = OLTA(env, planner="cem", seed=seed)
        assert not play(env, agent, seed).truncated and is_compiled(agent)


def test_it_earns_what_no_regulator_can_in_an_unstable_world():
    """A pole must lean to a side that keeps changing. Upright it earns 1 a step, and random play drops it."""

    def step(states, pushes, rng):
        lean, time = 1.3 * states[:, 0] + 0.5 * pushes[:, 0], states[:, 1] + 1
        return np.stack([lean, time], axis=1), 1 + lean * np.sin(time / 3), abs(lean) > 1

    agent = OLTA(Model(step, spaces.Box(-1, 1, (1,)), batched=True), seed=0)
    states, rewards = np.zeros((1, 2)), []
    for _ in range(260):
        states, reward, fell = step(states, agent.act(states[0])[None], None)
        rewards.append(reward[0])
        assert not fell[0]
    assert np.mean(rewards) > 1.3


def test_a_march_backs_up_from_a_dead_end():
    """Far ahead, only a state that has long been giving up reward survives."""

    def step(states, pushes, rng):
        lean, time = 1.3 * states[:, 0] + 0.5 * pushes[:, 0], states[:, 1] + 1
        debt = 0.9 * states[:, 2] + 0.1 * lean
        fell = (abs(lean) > 1) | ((time == 150) & (debt > -0.1))
        return np.stack([lean, time, debt], axis=1), 1 + lean, fell

    agent = OLTA(Model(step, spaces.Box(-1, 1, (1,)), batched=True), seed=0)
    states, rewards = np.zeros((1, 3)), []
    for _ in range(180):
        states, reward, fell = step(states, agent.act(states[0])[None], None)
        rewards.append(reward[0])
        assert not fell[0]
    assert np.mean(rewards) > 1.2 and agent.settings.planner == "beam"
    assert agent.stats.free_decisions >= 180 - 18 - 5  # less the spot checks, and a few searches


def slide(state, push, rng):
    """For one state, or for a row each."""
    speed = state[..., 1] + 0.1 * push[..., 0]
    place = state[..., 0] + 0.1 * speed
    cost = place**2 + 0.1 * speed**2 + 0.01 * push[..., 0] ** 2
    return np.stack([place, speed], axis=-1), -cost, np.zeros(place.shape, bool)


@pytest.mark.parametrize("batched", [False, True])
@pytest.mark.parametrize("bound", [20, 2000])
def test_generous_bounds_cost_little_and_it_comes_to_rest(batched, bound):
    a, b = np.array([[1, 0.1], [0, 1]]), np.array([[0.01], [0.1]])
    weights, start = np.diag([1, 0.1]), np.array([1.0, 0.0])
    best = start @ (linalg.solve_discrete_are(a, b, weights, [[0.01]]) - weights) @ start
    agent = OLTA(Model(slide, box([-bound], [bound]), batched=batched), seed=0)
    total, state = run(agent, slide, start, 60)
    assert -total < 1.1 * best and abs(agent.act(state)[0]) < 0.05


@pytest.mark.parametrize("rate", [20, 100])
@pytest.mark.slow
def test_a_pendulum_swings_up_at_any_rate(rate):
    def step(state, torque, rng):
        speed = state[1] + (15 * np.sin(state[0]) + 3 * torque[0]) / rate
        angle = state[0] + speed / rate
        return (angle, speed), -(((angle + np.pi) % (2 * np.pi) - np.pi) ** 2) - 0.1 * speed**2, False

    agent = OLTA(Model(step, box([-2], [2]), compiled=True), seed=0)
    assert np.cos(run(agent, step, (np.pi, 0.0), 10 * rate)[1][0]) > 0.98


@pytest.mark.parametrize("kind", ["plain", "batched", "compiled"])
def test_a_forbidden_step_is_never_played(kind):
    def step(place, push, rng):
        place = place + 0.1 * push[0]
        return place, -np.inf if place > 0.5 else place, False

    def step_all(places, pushes, rng):
        places = places + 0.1 * pushes[:, 0]
        return places, np.where(places > 0.5, -np.inf, places), np.zeros(len(places), bool)

    model = Model(step_all if kind == "batched" else step, box([-1], [1]), **{kind: True} if kind != "plain" else {})
    total, place = run(OLTA(model, seed=0), step, 0.0, 20)
    assert total > 6 and place <= 0.5


def test_an_overflow_is_a_bad_run_and_it_says_when_all_are():
    def step(x, u, rng):
        x = x + 0.1 * (x**3 + float(u[0]))  # Python's floats raise
        return x, -(x**2), False

    ends = np.abs([run(OLTA(Model(step, box([-2], [2])), seed=seed), step, 0.5, 20)[1] for seed in range(5)])
    assert np.median(ends) < 0.05 and ends.max() < 0.2  # which is one step at full force
    with pytest.warns(UserWarning, match="every simulated run has overflowed"):
        OLTA(Model(step, box([-2], [2])), seed=0).act(3.0)
    for reward in (np.nan, -np.inf):
        with pytest.warns(UserWarning, match="a reward of NaN or -inf"):
            model = Model(lambda x, u, rng, reward=reward: (x, reward, False), box([-2], [2]))
            assert OLTA(model, seed=0).act(3.0) in model.actions


def test_a_mask_on_a_box_is_refused():
    with pytest.raises(ValueError, match="mask needs finitely many actions.*-inf"):
        Model(slide, box([-1], [1]), mask=lambda state: [True])


@pytest.mark.parametrize(("end", "is_told"), [(lambda place: place > 2.1, True), (lambda place: place < 0.1, False)])
def test_it_says_when_ending_pays_only_by_stopping_the_costs(end, is_told, recwarn):
    def step(state, push, rng):
        state, reward, _ = slide(state, push, rng)
        return state, reward, end(state[0])

    OLTA(Model(step, box([-1], [1])), seed=0).act(np.array([2.0, 0.0]))
    assert [Path(one.filename).name for one in recwarn if "costs" in str(one.message)] == ["test_cem.py"] * is_told


def test_a_small_error_in_the_model_costs_no_search():
    agent = OLTA(Model(lambda state, push, rng: slide(state, 1.02 * push, rng), box([-1], [1])), seed=0)
    assert abs(run(agent, slide, np.array([2.0, 0.0]), 90)[1][0]) < 0.1 and agent.stats.free_decisions > 0.7 * 90


@pytest.mark.parametrize("limit", [30, 100])
@pytest.mark.heavy
def test_a_pole_stays_up_on_few_calls(limit):
    env = gym.make("InvertedPendulum-v5", max_episode_steps=200)
    returns = [play(env, OLTA(env, max_calls=limit, seed=seed), seed).total_reward for seed in range(5)]
    assert np.median(returns) == 200


@pytest.mark.parametrize("batched", [False, True])
def test_under_noise_it_stays_near_lqg_and_acts_for_free_on_most_steps(batched):
    a, b = np.array([[1.0, 0.2], [0.0, 1.0]]), np.array([[0.0], [0.2]])

    def step(x, u, rng):
        cost = np.square(x).sum(axis=-1) + 0.5 * np.square(u).sum(axis=-1)
        return x @ a.T + u @ b.T + 0.05 * rng.standard_normal(x.shape), -cost, np.zeros(cost.shape, bool)

    cost = linalg.solve_discrete_are(a, b, np.eye(2), [[0.5]])
    gain = -np.linalg.solve(0.5 + b.T @ cost @ b, b.T @ cost @ a)
    optimal, start = SimpleNamespace(act=lambda x: gain @ x), np.array([1.0, -0.3])
    agents = [OLTA(Model(step, box([-2], [2]), batched=batched), seed=seed) for seed in range(3)]
    ours = sum(run(agent, step, start, 80, seed)[0] for seed, agent in enumerate(agents))
    assert ours > 1.6 * sum(run(optimal, step, start, 80, seed)[0] for seed in range(3))
    assert sum(agent.stats.free_decisions for agent in agents) > 3 * 80 / 2


@pytest.mark.slow
def test_under_noise_it_keeps_a_margin_from_a_cliff_that_pays_to_be_near():
    def step(x, u, rng):
        x = x + 0.1 * u[0] + 0.03 * rng.normal()
        return x, -100.0 if x > 1 else min(x, 1) - 1, x > 1

    falls = 0
    for seed in range(12):
        agent, rng, places = OLTA(Model(step, box([-1], [1])), seed=seed), np.random.default_rng(seed), [0.0]
        while len(places) <= 50 and places[-1] <= 1:
            places.append(step(places[-1], agent.act(places[-1]), rng)[0])
        falls += places[-1] > 1
        assert np.mean(places[-30:]) > 0.5
    assert falls <= 1  # the noise has no bound, so even the best policy falls now and then


@pytest.mark.slow
def test_under_noise_it_holds_levels_in_a_band_where_no_reward_has_a_slope():
    """Rain fills three tanks, of which two drain into the third. The valves could empty them in one step."""

    def step(levels, valves, rng):
        released = np.minimum(levels, valves)
        levels = (levels + abs(rng.normal(0, 2, 3)) - released + [0, 0, released[:2].sum()]).clip(0, 100)
        return levels, -np.maximum(abs(levels - 50) - 30, 0).sum(), False

    model = Model(step, box([0] * 3, [100] * 3))
    returns = [run(OLTA(model, seed=seed), step, np.full(3, 50.0), 40, seed)[0] for seed in range(3)]
    assert np.median(returns) == 0


@pytest.mark.slow
def test_a_route_leads_it_through_the_papers_map():
    env = make("PTSPContinuous")
    for seed in range(4):
        assert not play(env, OLTA(env, planner="cem", leaf_value="route", seed=seed), seed).truncated


def test_a_goal_one_step_away_is_taken_and_is_no_failure_to_search_against():
    def step(x, u, rng):
        return x + 1, 100.0 if u[0] > -0.99 else -1.0, u[0] > -0.99

    for seed in range(3):
        agent = OLTA(Model(step, box([-1], [1])), seed=seed)
        assert agent.act(0.0)[0] > -0.99 and agent.stats.model_calls < 12 * agent.settings.budget


@pytest.mark.slow
def test_a_pendulum_that_is_up_is_left_in_peace():
    for seed in range(6):
        env = gym.make("Pendulum-v1")
        agent, obs, torques = OLTA(env, seed=seed), env.reset(seed=seed)[0], []
        for _ in range(160):
            torques.append(agent.act(obs))
            obs = env.step(torques[-1])[0]
        assert abs(np.diff(torques[-40:], axis=0)).mean() < 0.1


def test_on_few_calls_it_catches_a_pendulum_that_is_about_to_topple():
    """No episode ends there, and a fall costs as much later as now, so only a feedback shows any gain."""
    for seed, start in enumerate([(0.1, 0.7), (-0.2, -0.4), (0.3, 0.0), (0.0, -0.9)]):
        env = gym.make("Pendulum-v1", max_episode_steps=40)
        env.reset(seed=seed)
        env.unwrapped.state = np.array(start)
        agent, obs = OLTA(env, max_calls=300, seed=seed), np.array([np.cos(start[0]), np.sin(start[0]), start[1]])
        for _ in range(40):
            obs = env.step(agent.act(obs))[0]
            assert obs[0] > 0.9
