"""A twin is checked against the env, sees its step limit, and shares what it only reads."""

import warnings

import gymnasium as gym
import minigrid.envs
import numpy as np
import pytest
from gymnasium import spaces, wrappers
from helpers import Game, episodes, make, trace

from olta_gym import OLTA, OLUCT, Model, register_snapshot
from olta_gym.agents.agent import insides

SOURCES = {
    "np_random": lambda env: env.np_random.normal(),
    "own": lambda env: env.own.normal(),
    "legacy": lambda env: env.legacy.normal(),
    "global": lambda env: np.random.normal(),
    "space": lambda env: env.action_space.sample(),
}


class Drifting(Game):
    def __init__(self, source="np_random"):
        self.source, self.own, self.legacy = source, np.random.default_rng(1), np.random.RandomState(1)
        self.action_space = spaces.Discrete(2, seed=0)

    def step(self, action):
        self.x = self.x + action + 0.1 * SOURCES[self.source](self)
        return self.x, float(action), bool(self.x[0] > 3.5), False, {}


@pytest.mark.parametrize("source", SOURCES)
@pytest.mark.parametrize("limited", [False, True])
def test_a_true_twin_raises_no_alarm_though_the_loop_draws_too(source, limited):
    env = wrappers.TimeLimit(Drifting(source), 9) if limited else Drifting(source)
    agent = OLUCT(env, budget=4, horizon=3, seed=0)
    obs, _ = env.reset(seed=0)
    for _ in range(25):
        action = agent.act(obs)
        np.random.random(), env.action_space.sample()
        obs, _, terminated, truncated, _ = env.step(action)
        if terminated or truncated:
            obs, _ = env.reset()
    assert agent.stats.decisions == 25


@pytest.mark.parametrize("source", SOURCES)
def test_an_untold_action_is_noticed_once_and_costs_no_model_call(source):
    env = wrappers.TimeLimit(Drifting(source), 99)
    agent = OLUCT(env, budget=2, horizon=0, seed=0)
    obs, _ = env.reset(seed=0)
    with pytest.warns(UserWarning, match=r"obs\[0\] is .* and not .*last_action") as caught:
        for _ in range(6):
            obs = env.step(1 - agent.act(obs))[0]
    assert len(caught) == 1 and agent.stats.model_calls == 12


def test_a_twin_that_agrees_with_itself_and_not_with_the_env_is_noticed():
    class Rounded(Drifting):
        pass

    register_snapshot(Rounded, save=lambda env: env.x.round(), restore=lambda env, x: setattr(env, "x", x))
    with pytest.warns(UserWarning, match="twin of Rounded does not do what the env did"):
        trace(env := Rounded(), OLUCT(env, budget=2, horizon=0, seed=0), 3)


def test_asking_twice_or_resetting_early_raises_no_alarm():
    agent = OLUCT(env := Drifting(), budget=2, horizon=0, seed=0)
    for seed in range(3):
        obs, _ = env.reset(seed=seed)
        assert agent.act(obs) == agent.act(obs) == 1


class Market(Game):
    def __init__(self, writes_at=None):
        self.prices, self.ledger, self.writes_at = np.arange(400_000.0), np.zeros(50_000), writes_at
        self.window = self.prices[10:]

    def reward(self, action):
        if self.x[0] == self.writes_at:
            np.add.at(self.ledger, 0, 5)
        return action * (self.window[int(self.x[0])] + self.ledger[0])


@pytest.mark.parametrize("writes_at", [None, 1, 12])
@pytest.mark.parametrize("limit", [None, 90])
def test_a_large_array_is_shared_until_a_step_writes_to_it(writes_at, limit):
    env = Market(writes_at)
    agent = OLUCT(env, budget=6, horizon=14, discount=1, rollout_policy=lambda obs: 1, max_calls=limit, seed=0)
    agent.act(env.reset()[0])
    bonus = 0 if writes_at is None else 5 * (16 - writes_at)
    assert agent.tree.child(1).returns[0] == sum(range(11, 26)) + bonus and not env.ledger.any()
    assert insides(agent).link.twin.size(insides(agent).state.saved) < 4000 + 800_000 * bool(writes_at)
    env.prices *= -1
    assert agent.act(env.x) == 0


@pytest.mark.parametrize(
    "make_env", [lambda: gym.make("BabyAI-GoToLocal-v0"), type("Mine", (minigrid.envs.EmptyEnv,), {})]
)
def test_seeing_the_whole_grid_is_said_of_all_its_kin(make_env):
    with pytest.warns(UserWarning, match="whole grid"):
        OLTA(make_env(), seed=0)


@pytest.mark.parametrize("edge", np.linspace(1, 4, 7))
def test_the_spare_gaussian_of_a_random_state_gets_no_env_refused(edge):
    class Short(Drifting):
        def step(self, action):
            return *super().step(action)[:2], bool(self.x[0] > edge), False, {}

    assert OLUCT(env := Short("legacy"), budget=9, horizon=0, discount=0, seed=0).act(env.reset()[0]) == 1


class Day(Game):
    """Investing doubles what later harvests give. There are prices for 12 steps alone."""

    def reset(self, **arguments):
        self.capital = 1.0
        return super().reset(**arguments)

    def reward(self, harvest):
        self.capital *= 1 if harvest else 1.5
        return harvest * self.capital * np.ones(12)[int(self.x[0]) - 1]


class Skip(gym.Wrapper):
    def step(self, action):
        total = 0.0
        for _ in range(5):
            obs, reward, terminated, truncated, info = self.env.step(action)
            total += reward
            if terminated or truncated:
                break
        return obs, total, terminated, truncated, info


@pytest.mark.parametrize("planner", ["oluct", "uct", "olop"])
@pytest.mark.parametrize(
    ("wrap", "best"),
    [
        (lambda env: wrappers.TimeLimit(env, 4), 4.5),
        (lambda env: wrappers.TimeLimit(wrappers.TimeLimit(env, 4), 9), 4.5),
        (lambda env: Skip(wrappers.TimeLimit(env, 12)), 2 * 1.5**10),
    ],
)
@pytest.mark.filterwarnings("ignore:plans on Day see a hidden state")
def test_simulations_end_with_the_episode(wrap, best, planner):
    env = wrap(Day())
    more = {"reward_range": (0, best + 1), "horizon": 4} if planner == "olop" else {}
    agent = OLTA(env, "periodic:1", planner=planner, budget=600, discount=1, seed=0, **more)
    assert episodes(env, agent, 2)[:, 1] == pytest.approx(best)


def test_the_step_limit_can_be_hidden_and_on_our_envs_shown():
    def calls(env, **settings):
        agent = OLUCT(env, budget=1, horizon=9, **settings)
        agent.act(env.reset()[0])
        return agent.stats.model_calls

    theirs, ours = wrappers.TimeLimit(Game(), 3), make("TrackContinuous", max_episode_steps=3)
    assert [calls(theirs), calls(theirs, see_step_limit=False)] == [3, 10]
    assert [calls(ours), calls(wrappers.TransformReward(ours, abs)), calls(ours, see_step_limit=True)] == [10, 10, 3]


@pytest.mark.filterwarnings("ignore:plans on Day see a hidden state")
def test_an_env_that_is_about_to_reset_is_not_simulated():
    env = wrappers.Autoreset(wrappers.TimeLimit(Day(), 12))
    agent, (obs, _) = OLUCT(env, budget=4, seed=0), env.reset()
    for _ in range(14):
        obs = env.step(agent.act(obs))[0]
    assert obs == [1] and agent.stats.decisions == 13


def test_frame_skip_does_not_stop_reuse():
    def replans(env):
        trace(env, agent := OLTA(env, "plain", budget=200, horizon=1, seed=0), 8)
        return agent.stats.replans

    assert replans(Skip(wrappers.TimeLimit(Game(), 999))) == replans(Skip(Game())) < 4


@pytest.fixture
def slow(clock):
    """A model whose step takes a millisecond on a clock of its own."""

    def step(state, action, rng):
        clock.seconds += 0.001
        return state, float(action), False

    return step


@pytest.mark.parametrize("limit", [{"time_limit": 0.06}, {"max_calls": 60}])
def test_a_small_budget_shortens_the_rollouts(slow, limit):
    agent = OLUCT(Model(slow, 12), discount=0.01, seed=0, **limit)
    assert [agent.act(0) for _ in range(3)] == [11] * 3 and agent.tree.visits.all()


@pytest.mark.parametrize("limit", [{"time_limit": 0.004}, {"max_calls": 4}])
def test_playing_half_blind_is_said_once(slow, limit):
    agent = OLUCT(Model(slow, 12), seed=0, **limit)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        agent.act(0), agent.act(0)
    assert len(caught) == 1 and "of the 12 actions" in str(caught[0].message)


def test_running_out_of_memory_is_one_line(olta, monkeypatch):
    monkeypatch.setattr("olta_gym.adapters.twin.twin.Twin.restore", lambda *_: np.empty(2**55))
    status, _, errors = olta("run", "CartPole-v1")
    assert status == 1 and len(errors) == 1 and "memory" in errors[0]
