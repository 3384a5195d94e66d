"""The beam, the choice, and what graph, beam, cem and rollout all honour."""

import itertools
import pickle

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import spaces, wrappers
from helpers import Game, Ladder, is_compiled, make, trace

from olta_gym import OLTA, Model, Recorder, load_recording
from olta_gym.experiments.episodes import play
from olta_gym.planners import account
from olta_gym.planners.account import PATIENCE

pytestmark = pytest.mark.filterwarnings("ignore:within ")
PLANNING = ["graph", "beam", "cem"]  # whose plan is more than one action
NEW = [*PLANNING, "rollout"]


class Walk:
    """On a line towards 5, counting its calls. With `exact`, states recur."""

    def __init__(self, noise=0.0, exact=True, scale=1.0):
        self.calls, self.noise, self.exact, self.scale = 0, noise, exact, scale

    def __call__(self, x, action, rng):
        self.calls += 1
        x = (x if self.exact else 0.99 * x) + (action - 1) * (-1 if rng.random() < self.noise else 1)
        return min(max(x, -9), 9), -self.scale * abs(x - 5), False


def walk(agent, world, steps):
    x, rng, path = 0.0, np.random.default_rng(0), []
    for _ in range(steps):
        path.append(x := world(x, agent.act(x), rng)[0])
    return path


@pytest.mark.parametrize(
    ("model", "planner"),
    [(Walk(), "graph"), (Walk(0.2), "graph"), (Walk(exact=False), "beam"), (Walk(0.3, False), "rollout")],
)
def test_the_choice_follows_the_calls_which_count(model, planner):
    is_right = []
    for seed in range(10):
        agent, model.calls = OLTA(model, actions=3, max_calls=3000, seed=seed), 0
        assert agent.settings.planner == "chosen at the first act" and agent.settings.budget is None
        is_right.append(agent.act(0.0) == 2)
        assert agent.settings.planner == planner and agent.stats.model_calls == model.calls
    # One action adds little to the return of a noisy rollout.
    assert np.mean(is_right) >= (0.65 if planner == "rollout" else 1)


def test_a_body_under_noise_is_left_to_trajectory_optimisation():
    def step(state, action, rng):
        place, speed = state
        speed += 0.02 * (action - 1) + 0.01 * rng.normal()
        place += 0.1 * speed
        return (place, speed), -((place - 50) ** 2) - speed**2, False

    agent = OLTA(Model(step, 3), max_calls=1000, seed=0)
    agent.act((0.0, 0.0))
    assert agent.settings.planner == "cem"


@pytest.mark.parametrize(
    "given",
    [
        {"budget": 9},
        {"exploration": 1},
        {"normalize": True},
        {"paired": True},
        {"criterion": "sdsd"},
    ],
)
def test_a_setting_of_the_tree_search_keeps_it(given):
    assert OLTA(Walk(), actions=3, **given).settings.planner == "oluct"
    if "budget" in given:
        with pytest.warns(UserWarning, match="holop.*max_calls"):
            assert OLTA(gym.make("Pendulum-v1"), **given).settings.planner == "holop"
    elif "paired" not in given:
        assert OLTA(gym.make("Pendulum-v1"), **given).settings.planner == "holop"
    assert OLTA(wrappers.TransformReward(make("PTSPDiscrete"), abs), seed=0).settings.planner == "oluct"


@pytest.mark.parametrize("planner", [*NEW, None])
@pytest.mark.parametrize("limit", [1, 2, 7, 40, 300])
def test_max_calls_holds_and_calls_are_counted(planner, limit):
    model, ends = Walk(0.1, exact=planner == "graph"), []
    for seed in range(8):
        agent = OLTA(model, actions=3, planner=planner, max_calls=limit, seed=seed)
        x, rng = 0.0, np.random.default_rng(seed)
        for _ in range(8):
            before, action = model.calls, agent.act(x)
            assert agent.last_decision.model_calls == model.calls - before <= limit
            assert agent.last_decision.plan[0] == action
            x = Walk(0.1)(x, action, rng)[0]
        ends.append(x)
    assert np.mean(ends) > 2 or limit < 300


@pytest.mark.parametrize("planner", [*NEW, None])
def test_time_limit_holds(planner, clock):
    inner = Walk(exact=planner == "graph")

    def slow(x, action, rng):
        clock.seconds += 0.001
        return inner(x, action, rng)

    agent, x = OLTA(slow, actions=3, planner=planner, time_limit=0.4, seed=0), 0.0
    for _ in range(8):
        before = clock.seconds
        x = inner(x, agent.act(x), np.random.default_rng(0))[0]
        assert clock.seconds - before < 0.4021
    assert x > 3


def test_a_slow_simulator_does_not_hang_in_silence(clock, monkeypatch):
    monkeypatch.setattr(account, "PATIENCE", PATIENCE)

    class Enough(Exception):
        pass

    def slow(x, action, rng):
        clock.seconds += 1
        if clock.seconds > 10:
            raise Enough
        return x + action, 0.0, False

    with pytest.warns(UserWarning, match="give time_limit or max_calls"), pytest.raises(Enough):
        OLTA(slow, actions=2, seed=0).act(0)


@pytest.mark.parametrize("planner", NEW)
def test_ctrl_c_leaves_the_agent_usable(planner):
    model = Walk()

    def interrupted(x, action, rng):
        if model.calls == 30:
            model.calls += 1
            raise KeyboardInterrupt
        return model(x, action, rng)

    agent = OLTA(
        interrupted, actions=3, planner=planner, budget=7000 if planner == "rollout" else 2000, horizon=6, seed=0
    )
    with pytest.raises(KeyboardInterrupt):
        agent.act(0.0)
    assert walk(agent, model, 6)[-2:] == [5, 5]


@pytest.mark.parametrize("planner", NEW)
@pytest.mark.parametrize("noise", [0, 0.2])
def test_scaling_the_rewards_changes_no_decision(planner, noise):
    def played(scale):
        model = Walk(noise, planner == "graph", scale)
        return walk(OLTA(model, actions=3, planner=planner, budget=1500, seed=0), model, 12), model.calls

    assert played(1) == played(1024)


@pytest.mark.parametrize("planner", PLANNING)
@pytest.mark.parametrize(
    "criterion", ["plain", "sdm", "sdv", "sdsd", "rdv", "wasserstein", "periodic:3", "auto & sdsd"]
)
def test_the_named_criteria_work(planner, criterion):
    model = Walk()
    agent = OLTA(model, criterion, actions=3, planner=planner, budget=4000, horizon=8, seed=0)
    assert walk(agent, model, 7)[-3:] == [5, 5, 5] and agent.stats.free_decisions >= 2
    assert agent.last_decision.plan[0] == agent.tree.action == 1 and agent.tree.child(1).states[0] == 5


@pytest.mark.parametrize("planner", [*NEW, None])
def test_masks_hold_on_an_env_in_a_vector_and_in_a_recording(planner, tmp_path):
    envs = gym.vector.SyncVectorEnv([Ladder] * 2)  # it asserts that each action is allowed
    agent, (obs, info) = OLTA(envs, planner=planner, max_calls=500, seed=0), envs.reset(seed=0)
    for _ in range(6):
        obs, *_, info = envs.step(agent.act(obs, info))
    agent = OLTA(env := Ladder(), planner=planner, max_calls=500, seed=0)
    with Recorder(env, agent, tmp_path / "a.olta") as recorded:
        played = trace(recorded, agent, 6)
    steps = [step for episode in load_recording(tmp_path / "a.olta").episodes for step in episode.steps]
    assert [step.plan[0] for step in steps] == [action for action, _ in played]


class Invest(Game):
    def reset(self, **arguments):
        self.capital = 1.0
        return super().reset(**arguments)

    def reward(self, harvest):
        self.capital *= 1 if harvest else 1.3
        return harvest * self.capital * np.ones(9)[int(self.x[0]) - 1]


@pytest.mark.parametrize("planner", [*PLANNING, None])
@pytest.mark.filterwarnings("ignore:plans on Invest see a hidden state")
def test_they_plan_to_the_step_limit_and_by_the_discount(planner):
    env = wrappers.TimeLimit(Invest(), 9)
    assert play(env, OLTA(env, planner=planner, seed=0), 0).total_reward == pytest.approx(4 * 1.3**5)
    assert play(env, OLTA(env, planner=planner, discount=0.2, seed=0), 0).total_reward == 9


@pytest.mark.parametrize("planner", NEW)
@pytest.mark.slow
def test_they_pickle_and_run_compiled(planner):
    env = make("TrackDiscrete", length=12)
    agent = OLTA(env, planner=planner, budget=3000, seed=0)
    obs = env.step(agent.act(env.reset(seed=0)[0]))[0]
    assert pickle.loads(pickle.dumps(agent)).act(obs) == agent.act(obs) and is_compiled(agent)


@pytest.mark.parametrize("planner", NEW)
def test_the_command_runs_one_anew_at_each_step(planner, olta):
    status, out, _ = olta("run", "TrackDiscrete", "--agent", f"{planner}:300", "--episodes", 2, "--json")
    assert status == 0 and '"free_rate": 0.0' in out


def test_a_wide_beam_finds_the_best_sequence():
    rewards = np.random.default_rng(0).normal(size=3**6)

    def step(code, action, rng):
        code = 3 * code + action
        return code, rewards[code - 3**6] if code >= 3**6 else 0.0, code >= 3**6

    agent = OLTA(Model(step, 3), planner="beam", seed=0)
    agent.act(1)
    assert tuple(agent.last_decision.plan) == list(itertools.product(range(3), repeat=6))[rewards.argmax()]


@pytest.mark.parametrize(("env_id", "least"), [("CartPole-v1", 500), ("MountainCar-v0", -112)])
def test_classic_control_is_solved_with_one_search_or_two(env_id, least):
    agent = OLTA(env := gym.make(env_id), seed=0)
    assert play(env, agent, 0).total_reward >= least and agent.settings.planner == "beam"
    assert agent.stats.decisions - agent.stats.free_decisions <= 2


def test_a_plan_that_has_drifted_is_checked_or_repaired_for_less_than_a_search():
    env = gym.make("MountainCar-v0")
    agent, (obs, _), costs, terminated = OLTA(env, seed=0), env.reset(seed=0), [], False
    while not terminated:
        obs, _, terminated, *_ = env.step(agent.act(obs))
        costs.append(agent.last_decision.model_calls)
        if len(costs) == 20:
            obs = env.unwrapped.state = np.add(env.unwrapped.state, [0.003, 0.0])
    assert not any(costs[1:20]) and 0 < sum(costs[20:]) < costs[0] / 10 and len(costs) < 112


def test_holding_actions_finds_what_lies_far_in_a_flat_world():
    def step(state, action, rng):
        x, wobble = state
        return (x + action - 0.9, (7 * wobble + action + 0.1) % 1.3), float(x > 6), x > 6

    agent = OLTA(Model(step, 2), seed=0)
    agent.act((0.0, 0.0))
    assert agent.tree.values[agent.tree.action] > 0.5


def test_noise_that_shows_only_later_makes_it_change_course():
    def step(x, action, rng):
        x = 0.999 * x + (action - 0.3) * 0.1
        return x + (rng.normal(0, 0.5) if len(planners) > 9 else 0.0), -abs(x - 4), False

    agent, x, rng = OLTA(Model(step, 2), max_calls=2000, seed=0), 0.0, np.random.default_rng(0)
    planners = []
    for _ in range(20):
        x = step(x, agent.act(x), rng)[0]
        planners.append(agent.settings.planner)
    assert planners[0] == "beam" and planners[-1] in ("cem", "rollout")


def test_bad_input():
    for attempt, message in [
        (lambda: OLTA(gym.make("Pendulum-v1"), planner="beam", seed=0), "finitely many actions"),
        (lambda: OLTA(Walk(), actions=3, planner="graph", exploration=1, seed=0), "no use for exploration"),
        (lambda: OLTA(make("TrackContinuous", observation_noise=1), planner="graph", seed=0), "needs to see the state"),
        (lambda: OLTA(Walk(), actions=64, planner="cem", seed=0), "at most 63"),
        (lambda: OLTA(Walk(), actions=spaces.Box(0, 1, (9,)), horizon=10**5, seed=0), "shorter horizon"),
    ]:
        with pytest.raises(ValueError, match=message):
            attempt()
