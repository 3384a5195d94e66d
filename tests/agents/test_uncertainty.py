"""Planning on what a controller knows: `resample`, `set_state`, `observations_only`, `pomcp` and `params`."""

import copy
import functools
import pickle
import traceback
import warnings

import gymnasium as gym
import numpy as np
import pandas
import pytest
from gymnasium import spaces
from helpers import make

from olta_gym import OLTA, Model, Recorder, load_recording, sweep
from olta_gym.adapters.twin import numbers
from olta_gym.agents.agent import insides
from olta_gym.agents.belief import kalman
from olta_gym.agents.belief.antithetic import Antithetic
from olta_gym.planners.averaging.planner import representatives

pytestmark = pytest.mark.filterwarnings("ignore:this decision has taken")
PUSH = spaces.Box(-1, 1, (1,), np.float64)
FORECAST = np.array([3.0, 1.0, 2.0, 5.0, 1.0, 4.0, 2.0, 6.0])
LISTEN = 2


class Shop(gym.Env):
    """Buy or sell one unit at a price that is not yet known. The best play on the forecast earns 11."""

    observation_space = spaces.Box(0, 8, (2,), np.float64)

    def __init__(self, action_space=None):
        self.action_space = action_space or spaces.Discrete(3, start=-1)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.prices = FORECAST + self.np_random.normal(0, 3, 8)
        self.hour = 0
        self.stock = 0.0
        return np.zeros(2), {}

    def step(self, action):
        bought = float(np.clip(np.ravel(action)[0], -self.stock, 1 - self.stock))
        paid = self.prices[self.hour] * bought
        self.hour += 1
        self.stock += bought
        return np.array([self.hour, self.stock]), -paid, self.hour == 8, False, {}


def redraw(twin, rng):
    twin.prices = FORECAST + rng.normal(0, 3, 8)


def redraw_in_place(twin, rng):
    twin.prices[twin.hour :] = (FORECAST + rng.normal(0, 3, 8))[twin.hour :]


class Tank(gym.Env):
    """Hold a level at 1. The pump's gain and the leak are drawn at each reset."""

    observation_space = spaces.Box(-np.inf, np.inf, (1,), np.float64)
    action_space = PUSH

    def __init__(self, noise=0.02):
        self.noise = noise

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.gain = self.np_random.uniform(0.9, 1.1)
        self.leak = self.np_random.normal(0, 0.02)
        self.level = 0.0
        return self.read(), {}

    def read(self):
        return np.array([self.level + self.np_random.normal(0, self.noise)])

    def step(self, action):
        self.level = 0.7 * self.level + 0.8 * self.gain * float(action[0]) - self.leak
        return self.read(), -((self.level - 1) ** 2), False, False, {}


def measure(twin, obs):
    twin.level = obs[0]


class Doors(gym.Env):
    observation_space = spaces.Discrete(3)
    action_space = spaces.Discrete(3)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.tiger = int(self.np_random.integers(2))
        return 2, {}

    def step(self, action):
        if action == LISTEN:
            return self.tiger if self.np_random.random() < 0.85 else 1 - self.tiger, -1.0, False, False, {}
        return 2, -100.0 if action == self.tiger else 10.0, True, False, {}


def stocks_of(env, agent, seed=0):
    obs = env.reset(seed=seed)[0]
    stocks = [0.0]
    for _ in range(8):
        obs = env.step(agent.act(obs))[0]
        stocks.append(obs[1])
    return np.array(stocks)


@pytest.mark.parametrize("resample", [redraw, redraw_in_place])
@pytest.mark.parametrize("space", [None, PUSH])
def test_it_trades_on_the_forecast_and_leaves_the_live_env_alone(space, resample):
    env = Shop(space)
    agent = OLTA(env, resample=resample, seed=0)
    assert -FORECAST @ np.diff(stocks_of(env, agent)) == pytest.approx(11, abs=0.2)
    assert np.array_equal(env.prices, FORECAST + np.random.default_rng(0).normal(0, 3, 8))
    assert agent.settings.planner == ("cem" if space else "beam") and agent.stats.free_decisions >= 4
    assert agent.belief["prices"][:, -1].mean() == pytest.approx(FORECAST[-1])


@pytest.mark.parametrize(
    ("make_env", "settings", "hidden"),
    [
        (Shop, {"resample": redraw}, {"prices": -FORECAST}),
        (Shop, {"resample": redraw_in_place, "planner": "oluct", "budget": 50}, {"prices": -FORECAST}),
        (functools.partial(Shop, PUSH), {"resample": redraw, "max_calls": 200}, {"prices": -FORECAST}),
        (Tank, {"set_state": measure, "max_calls": 100}, {"gain": -5.0, "level": 9.0}),
        (Tank, {"observations_only": True, "max_calls": 100}, {"gain": -5.0, "level": 9.0}),
        (Doors, {"observations_only": True, "max_calls": 300}, {"tiger": 7}),
    ],
)
@pytest.mark.parametrize("changed_at", [0, 2])
def test_it_cannot_cheat(make_env, settings, hidden, changed_at):
    """Two agents get the same observations, while the env of one holds something else."""
    honest, forged = make_env(), make_env()
    agents = [OLTA(env, seed=1, **settings) for env in (honest, forged)]
    obs = honest.reset(seed=3)[0]
    forged.reset(seed=3)
    for step in range(5):
        if step == changed_at:
            vars(forged).update(copy.deepcopy(hidden))
        action, other = (agent.act(obs) for agent in agents)
        assert np.array_equal(action, other)
        assert agents[0].last_decision.model_calls == agents[1].last_decision.model_calls
        obs, _, has_ended, *_ = honest.step(action)
        if has_ended:
            break
        if isinstance(forged, Shop):
            forged.step(action)


def test_no_later_action_is_chosen_from_what_only_a_scenario_shows():
    class Bet(gym.Env):
        """Take 1 now, or go on to guess a coin for +3 or -3. One who saw the coin in a scenario would go on."""

        observation_space = spaces.Box(0, 2, (1,), np.float64)
        action_space = spaces.Discrete(2)

        def reset(self, *, seed=None, options=None):
            super().reset(seed=seed)
            self.coin = self.np_random.normal()
            self.round = 0
            return np.zeros(1), {}

        def step(self, action):
            self.round += 1
            if self.round == 1:
                return np.ones(1), float(action == 0), action == 0, False, {}
            return np.ones(1), 3.0 if action == (self.coin > 0) else -3.0, True, False, {}

    def toss(twin, rng):
        twin.coin = rng.normal()

    for planner in ("beam", "cem", "oluct", "uct", "pomcp"):
        env = Bet()
        settings = {"budget": 400} if planner == "pomcp" else {}
        assert OLTA(env, planner=planner, resample=toss, seed=0, **settings).act(env.reset(seed=0)[0]) == 0
    for planner in ("graph", "rollout"):
        with pytest.raises(ValueError, match=f"{planner} needs to see the state"):
            OLTA(Bet(), planner=planner, resample=toss)


def test_a_new_forecast_that_resample_reads_is_acted_on_at_once():
    forecast = FORECAST.copy()

    def resample(twin, rng):
        twin.prices = forecast + rng.normal(0, 3, 8)

    env = Shop()
    agent = OLTA(env, resample=resample, seed=0)
    obs = env.step(agent.act(env.reset(seed=0)[0]))[0]
    forecast[1] = 9.0  # the old plan buys now
    assert agent.act(obs) != 1 and agent.last_decision.model_calls


def test_a_forecast_that_is_issued_by_the_hour_is_acted_on_at_once():
    def resample(twin, rng):
        twin.prices = np.where((np.arange(8) == 1) & (twin.hour > 0), 9.0, FORECAST) + rng.normal(0, 3, 8)

    env = Shop(PUSH)
    agent = OLTA(env, resample=resample, seed=0)
    obs = env.step(agent.act(env.reset(seed=0)[0]))[0]
    assert agent.last_decision.plan[1] > 0.9 and env.step(agent.act(obs))[0][1] < 0.1


@pytest.mark.parametrize("name", ["resample", "set_state"])
def test_a_misspelt_attribute_gets_a_warning(name):
    def hook(twin, given):
        twin.levle = given.random() if name == "resample" else 0.0

    env = Tank()
    with pytest.warns(UserWarning, match=f"{name} sets 'levle'"):
        OLTA(env, max_calls=50, seed=0, **{name: hook}).act(env.reset(seed=0)[0])


def on_a_belief(criterion):
    """Return a tank, an agent that has made its first decision, the `cem` inside it, and the next observation."""
    env = Tank()
    agent = OLTA(env, criterion, planner="cem", observations_only=True, particles=50, horizon=8, seed=0)
    obs = env.step(agent.act(env.reset(seed=0)[0]))[0]
    return env, agent, insides(agent).planner._planner, obs


def test_the_model_that_ilqg_fits_holds_no_calls_on_an_earlier_belief():
    env, agent, cem, obs = on_a_belief("periodic:1")
    for _ in range(4):
        obs = env.step(agent.act(obs))[0]
    samples = cem.experience.steps.samples()
    design = np.column_stack([samples.inputs, np.ones(len(samples.inputs))])
    weights = np.linalg.lstsq(design, samples.outputs[:, 0], rcond=None)[0]
    assert abs(design @ weights - samples.outputs[:, 0]).max() < 1e-6  # as one belief's mean level moves linearly


def test_a_feedback_from_an_earlier_belief_may_not_throw_the_action_to_a_bound():
    _, agent, cem, obs = on_a_belief("auto")
    cem.trust.radius = cem.next_search_time = np.inf  # as after many searches that gained little
    cem.search.plan = cem.search.nominal.tracking(np.full((cem.search.horizon, 1, 1), 1e4))
    action = agent.act(obs)
    assert "fitted on an earlier belief" in agent.last_decision.reason and abs(action[0]) < 0.9


class Tariff(Shop):
    """It earns the action times the hour's entry in a long table, which no reset changes."""

    def __init__(self):
        super().__init__()
        self.table = np.ones(9000)

    def step(self, action):
        self.hour += 1
        return np.array([self.hour, 0.0]), action * self.table[self.hour], False, False, {}


@pytest.mark.parametrize("settings", [{"observations_only": True}, {"set_state": lambda twin, obs: None}])
def test_a_later_change_to_a_large_array_of_the_env_is_not_seen(settings):
    env = Tariff()
    agent = OLTA(env, max_calls=150, horizon=2, seed=0, **settings)
    obs = env.reset(seed=0)[0]
    agent.act(obs)
    env.table[:] = -1
    assert [agent.act(np.array([hour, 0.0])) for hour in (1, 2, 3)] == [1, 1, 1]


def test_a_late_write_into_a_large_array_loses_nothing_that_is_not_measured():
    hours = []

    def set_state(twin, obs):
        hours.append(twin.hour)
        if twin.hour == 3:
            twin.table[:] = -1

    agent = OLTA(Tariff(), set_state=set_state, max_calls=50, horizon=2, seed=0)
    assert [agent.act(np.array([hour, 0.0])) for hour in range(6)] == [1, 1, 1, -1, -1, -1] and hours[-1] == 5


def test_set_state_keeps_to_the_mask_in_the_plants_info():
    class Store(Tank):
        action_space = spaces.Discrete(2)

        def reset(self, *, seed=None, options=None):
            return super().reset(seed=seed)[0], {"action_mask": np.array([0, 1], np.int8)}

        def step(self, action):
            assert action or self.level > 0
            self.level = max(self.level + (1 if action else -1) - (self.np_random.random() < 0.3), 0)
            return np.array([self.level]), 1.0 - action, False, False, {"action_mask": np.array([self.level > 0, 1])}

    plant = Store(noise=0.0)
    agent = OLTA(Store(noise=0.0), set_state=measure, planner="rollout", max_calls=300, seed=0)
    obs, info = plant.reset(seed=0)
    rewards = []
    for _ in range(8):
        obs, reward, _, _, info = plant.step(agent.act(obs, info))
        rewards.append(reward)
    assert sum(rewards) >= 2


def test_a_secret_that_outlasts_resets_is_not_copied_from_the_env():
    class Lock(Doors):
        code = None

        def reset(self, *, seed=None, options=None):
            super().reset(seed=seed)
            self.code = int(self.np_random.integers(3)) if self.code is None else self.code
            return 2, {}

        def step(self, action):
            return 2, float(action == self.code), True, False, {}

    env = Lock()
    agent = OLTA(env, observations_only=True, budget=5, seed=0)
    agent.act(env.reset(seed=0)[0])
    assert set(agent.belief["code"]) == {0, 1, 2}


def test_an_action_that_ends_every_particles_episode_starts_a_new_one():
    agent = OLTA(Doors(), observations_only=True, budget=5, seed=0)
    agent.act(2)
    agent.act(1, last_action=LISTEN)
    agent.act(2, last_action=0)
    assert agent.belief["tiger"].mean() == pytest.approx(0.5, abs=0.1)


def test_numbers_in_a_pandas_series_are_estimated_and_drawn_from():
    class Gauge(Tank):
        def reset(self, *, seed=None, options=None):
            gym.Env.reset(self, seed=seed)
            self.loads = pandas.Series(self.np_random.normal(size=2), ["day", "night"])
            return np.array([self.loads["night"]]), {}

        def step(self, action):
            return np.array([self.loads["night"]]), 0.0, False, False, {}

    agent = OLTA(Gauge(), observations_only=True, max_calls=90, seed=0)
    agent.act(np.array([0.7]))
    assert agent.belief["loads"][:, 1] == pytest.approx(0.7)
    assert type(Antithetic(0, 1).normal(pandas.Series([1.0, 2.0]))) is np.ndarray


def test_a_models_belief_outlasts_an_observation_that_no_particle_drew():
    def step(state, action, rng):
        return (state[0], state[1] + 1), 0.0, False

    model = Model(step, 2, observe=lambda state, rng: int(state[0][0]), prior=lambda rng: (rng.integers(2, size=2), 0))
    agent = OLTA(model, budget=3, horizon=0, seed=0)
    agent.act(1)
    with pytest.warns(UserWarning, match="no particle drew this observation"):
        agent.act(7)
    assert {(wells[0], time) for wells, time in agent.belief} == {(1, 1)}


class Goal:
    place = 50.0

    def __call__(self):
        return self.place


def test_params_are_compared_by_all_that_they_hold():
    goal = Goal()
    model = Model(lambda state, action, rng, params: chase(state, action, rng, [params[0]()]), [-1.0, 1.0])
    agent = OLTA(model, planner="beam", horizon=20, seed=0)
    assert [agent.act(place, params=[goal, float("nan")]) for place in (0.0, 1.0)] == [1, 1]
    assert not agent.last_decision.model_calls
    goal.place = -50.0
    assert agent.act(2.0, params=[goal, float("nan")]) == -1


def test_resample_may_redraw_a_parameter_of_one_of_gymnasiums_envs():
    def weigh(twin, rng):
        twin.m = rng.uniform(0.5, 1.5)

    env = gym.make("Pendulum-v1")
    agent = OLTA(env, resample=weigh, max_calls=800, seed=0)
    agent.act(env.reset(seed=0)[0])
    node = agent.tree
    for action in agent.last_decision.plan:
        node = node.child(action)
    speeds = node.states[:, 2]
    assert env.unwrapped.m == 1 and agent.belief["m"].mean() == pytest.approx(1) and np.ptp(speeds) > 0


def test_a_resample_that_draws_nothing_gets_a_warning():
    env = Shop()
    with pytest.warns(UserWarning, match="resample made the same scenario"):
        OLTA(env, resample=lambda twin, rng: rng.normal(), seed=0).act(env.reset(seed=0)[0])


def test_the_warning_of_foresight_names_the_remedies():
    env = Shop()
    with pytest.warns(UserWarning, match="see prices.*resample=.*observations_only=True"):
        OLTA(env, max_calls=50, seed=0).act(env.reset(seed=0)[0])


def levels_of(agent, steps=40):
    """The plant's pump is a fifth weaker than any that a reset draws, and it leaks more."""
    plant = Tank(noise=0.002)
    obs = plant.reset(seed=5)[0]
    plant.gain = 0.8
    plant.leak = 0.1
    levels = []
    for _ in range(steps):
        obs = plant.step(agent.act(obs))[0]
        levels.append(plant.level)
    return np.array(levels)


@pytest.mark.slow
def test_from_observations_alone_it_settles_with_no_offset_on_a_plant_that_is_off():
    agent = OLTA(Tank(noise=0.002), observations_only=True, particles=100, horizon=5, seed=0)
    assert abs(levels_of(agent)[-10:].mean() - 1) < 0.005


def test_set_state_gets_the_copy_after_its_step_and_so_can_remove_an_offset():
    def estimate_the_leak(twin, obs):
        twin.leak += 0.5 * (twin.level - obs[0])
        twin.level = obs[0]

    simulator = Tank(noise=0.0)
    simulator.reset(seed=0)
    before = dict(vars(simulator))
    plain, estimating = (OLTA(simulator, set_state=hook, horizon=5, seed=0) for hook in (measure, estimate_the_leak))
    assert abs(levels_of(plain)[-10:].mean() - 1) > 0.1
    assert abs(levels_of(estimating)[-10:].mean() - 1) < 0.005
    assert vars(simulator) == before and plain.belief is None


def test_a_detached_agent_counts_the_steps_to_the_limit_and_sees_a_reset():
    env = gym.wrappers.TimeLimit(Tank(), 4)
    agent = OLTA(env, observations_only=True, max_calls=200, seed=0)
    for _ in range(2):
        obs = env.reset()[0]
        for left in (4, 3, 2, 1):
            obs = env.step(agent.act(obs))[0]
            assert len(agent.last_decision.plan) == left and agent.last_decision.model_calls <= 200


def test_the_belief_about_a_door_follows_bayes_rule():
    agent = OLTA(Doors(), observations_only=True, particles=2000, budget=5, seed=0)
    agent.act(2)
    for lead, heard in [(1, 1), (2, 1), (1, 0)]:
        agent.act(heard, last_action=LISTEN)
        assert agent.belief["tiger"].mean() == pytest.approx(1 / (1 + (0.15 / 0.85) ** lead), abs=0.04)
        assert agent.last_decision.model_calls > 2000


def test_the_belief_about_a_coin_stays_a_beta_distribution():
    class Coin(Doors):
        def reset(self, *, seed=None, options=None):
            super().reset(seed=seed)
            self.bias = self.np_random.random()
            return 2, {}

        def step(self, action):
            return int(self.np_random.random() < self.bias), 0.0, False, False, {}

    agent = OLTA(Coin(), observations_only=True, budget=3, horizon=0, seed=0)
    for obs in [2, *[1, 1, 1, 0] * 10]:
        agent.act(obs)
    bias = agent.belief["bias"]
    assert bias.mean() == pytest.approx(31 / 42, abs=0.04) and bias.std() == pytest.approx(0.067, rel=0.3)


def test_a_discrete_cause_of_continuous_readings_is_found_and_never_blurred():
    class Valve(Tank):
        def reset(self, *, seed=None, options=None):
            super().reset(seed=seed)
            self.gain = float(self.np_random.choice([-0.5, 1.5]))
            return self.read(), {}

    plant = Valve(noise=0.1)
    agent = OLTA(Valve(noise=0.1), observations_only=True, max_calls=400, seed=0)
    agent.act(plant.reset(seed=0)[0])
    assert set(agent.belief["gain"]) == {-0.5, 1.5}
    agent.act(plant.step([1.0])[0], last_action=[1.0])
    assert set(agent.belief["gain"]) == {plant.gain}


class Safe(Doors):
    """It shows the digits of its code, one at each step."""

    observation_space = spaces.Discrete(4)

    def __init__(self, digits):
        self.digits = digits

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.code = self.np_random.integers(4, size=self.digits).tolist()
        self.shown = 0
        return self.code[0], {}

    def step(self, action):
        self.shown = (self.shown + 1) % self.digits
        return self.code[self.shown], 0.0, False, False, {}


def watch(env, agent, steps):
    obs = env.reset(seed=0)[0]
    for _ in range(steps):
        obs = env.step(agent.act(obs))[0]


def test_particles_that_have_collapsed_recover():
    for seed in range(4):  # 20 particles hold a given code of three digits less than a third of the time
        env = Safe(3)
        agent = OLTA(env, observations_only=True, particles=20, budget=3, horizon=0, seed=seed)
        watch(env, agent, 6)
        assert (agent.belief["code"] == env.code).all()


def test_if_they_cannot_it_says_so_once():
    env = Safe(30)
    with pytest.warns(UserWarning, match="no copy of the env explains.*resample=") as caught:
        watch(env, OLTA(env, observations_only=True, particles=20, budget=3, horizon=0, seed=0), 15)
    assert len(caught) == 1


def test_a_plant_that_no_reset_can_explain_gets_that_warning_too():
    agent = OLTA(Tank(), observations_only=True, max_calls=60, seed=0)
    with pytest.warns(UserWarning, match="no copy of the env explains"):
        for step in range(15):
            agent.act(np.array([1e3 * (-1) ** step]))


@pytest.mark.heavy
def test_exact_observations_fix_the_state_of_a_mujoco_env():
    env = gym.make("InvertedPendulum-v5")
    agent = OLTA(env, observations_only=True, max_calls=300, seed=0)
    obs = env.reset(seed=1)[0]
    for _ in range(12):
        action = agent.act(obs)
        assert agent.belief["data.qpos"] == pytest.approx(np.tile(obs[:2], (100, 1)), abs=1e-6)
        obs = env.step(action)[0]


@pytest.mark.heavy
def test_an_env_whose_copy_cannot_be_reset_is_refused():
    pytest.importorskip("Box2D")
    env = gym.make("LunarLander-v3")
    with pytest.raises(ValueError, match="cannot be reset"):
        OLTA(env, observations_only=True).act(env.reset(seed=0)[0])


def test_the_ensemble_update_agrees_with_the_kalman_filter():
    rng = np.random.default_rng(0)
    covariance = np.array([[2.0, 0.8], [0.8, 1.0]])
    states = rng.multivariate_normal([1.0, -1.0], covariance, 20_000)
    readings = states[:, :1] + rng.normal(0, 0.5, (20_000, 1))
    update = kalman.assimilate(states, np.zeros((20_000, 0)), readings, np.array([3.0]), rng)
    gain = covariance[0] / (2.0 + 0.25)
    assert update.numbers.mean(axis=0) == pytest.approx([1.0, -1.0] + gain * 2.0, abs=0.03)
    assert np.cov(update.numbers.T) == pytest.approx(covariance - np.outer(gain, covariance[0]), abs=0.03)


def test_mirrored_generators_cancel_in_pairs_and_keep_their_distributions():
    draws = np.array(
        [
            [rng.normal(2, 3), rng.uniform(1, 5), rng.standard_normal(), np.log(rng.lognormal(1)), rng.random()]
            for rng in (Antithetic(7, index) for index in range(2000))
        ]
    )
    assert (draws[0::2] + draws[1::2]) / 2 == pytest.approx(np.tile([2, 3, 0, 1, 0.5], (1000, 1)))
    assert draws.std(axis=0) == pytest.approx([3, 4 / 12**0.5, 1, 1, 1 / 12**0.5], rel=0.07)


def test_a_few_representatives_have_the_mean_and_the_spread_of_all():
    features = np.random.default_rng(0).normal([5, -2], [3, 0.01], (300, 2))
    chosen = features[representatives(features, 8)]
    assert (abs(chosen.mean(axis=0) - features.mean(axis=0)) < 0.1 * features.std(axis=0)).all()
    assert chosen.std(axis=0) == pytest.approx(features.std(axis=0), rel=0.4)


def test_numbers_are_written_back_in_the_form_that_they_had():
    env = Tank()
    env.parts = {"pair": (1, 2.5), "rows": [np.ones((2, 2), np.float32)], "name": "a", "deep": ((0.5,), "b")}
    found = numbers.read_all([env], (), ())
    for place, row in found.items():
        numbers.write([env], place, np.where(row == row.round(), row, 2 * row))
    assert {numbers.name_of(place) for place in found} == {"noise", "parts.pair", "parts.rows.0", "parts.deep.0"}
    assert repr([env.noise, env.parts["pair"], env.parts["deep"]]) == "[0.04, (1, 5.0), ((1.0,), 'b')]"
    assert env.parts["rows"][0].dtype == np.float32


def drill(state, action, rng):
    """One of two wells is dry. Drill one, buy a sure test for 1, or leave."""
    if action == 2:
        return (state[0], state[0]), -1.0, False
    return (state[0], 2.0), 0.0 if action == 3 else -100.0 if action == state[0] else 10.0, True


def report(state, rng):
    return state[1]


def first_state(rng):
    return float(rng.integers(2)), 2.0


WELLS = Model(drill, 4, observe=report, prior=first_state)
COMPILED_WELLS = Model(drill, 4, observe=report, prior=first_state, compiled=True)


@pytest.mark.parametrize("model", [WELLS, pytest.param(COMPILED_WELLS, marks=pytest.mark.slow)])
@pytest.mark.parametrize("criterion", ["auto", "plain", "sdsd:100", "periodic:2"])
@pytest.mark.parametrize("dry", [0, 1])
def test_pomcp_pays_for_a_test_and_keeps_the_subtree_of_its_result(model, criterion, dry):
    agent = OLTA(model, criterion, budget=1000, discount=1, seed=dry)
    assert agent.act(2) == 2 and agent.settings.planner == "pomcp"
    assert agent.tree.values[2:] == pytest.approx([9, 0])
    assert agent.act(dry) == 1 - dry
    assert agent.last_decision.reused and agent.last_decision.model_calls == agent.settings.particles


def test_pomcp_searches_on_from_a_subtree_with_few_simulations():
    def step(state, action, rng):
        return (state[0] + 1, int(rng.integers(8))), float(action), state[0] == 2

    agent = OLTA(Model(step, 2, observe=report, prior=lambda rng: (0, 0)), budget=400, seed=0)
    assert [agent.act(0), agent.act(3)] == [1, 1] and agent.last_decision.topped_up
    assert agent.tree.visits.sum() == 399 and agent.tree.values == pytest.approx([0.98, 1.98], abs=0.1)


def test_with_a_likelihood_alone_it_warns_that_information_has_no_value():
    model = Model(drill, 4, likelihood=lambda obs, state: obs == state[1], prior=first_state)
    with pytest.warns(UserWarning, match="cannot value information"):
        assert OLTA(model, seed=0).settings.planner == "oluct"
    with pytest.raises(ValueError, match="pomcp needs observations"):
        OLTA(model, planner="pomcp")
    with pytest.raises(ValueError, match="uct needs to see the state"):
        OLTA(WELLS, planner="uct")


@pytest.mark.parametrize("sensor", ["likelihood", "observe"])
def test_a_belief_works_with_a_box(sensor):
    """The best action brings the posterior mean to 1. That mean is 0.8 of the reading."""
    sensors = {
        "likelihood": lambda obs, state: np.exp(-0.5 * ((obs - state) / 0.5) ** 2),
        "observe": lambda state, rng: state + rng.normal(0, 0.5),
    }

    def step(state, action, rng):
        return state, -((state + action[0] - 1) ** 2), True

    agent = OLTA(Model(step, PUSH, prior=lambda rng: rng.normal(), **{sensor: sensors[sensor]}), seed=0)
    assert agent.act(1.0)[0] == pytest.approx(0.2, abs=0.1) and agent.settings.planner == "cem"


def chase(state, action, rng, goal):
    place = state + action
    return place, -abs(place - goal[0]), False


def chase_all(states, actions, rng, goal):
    places = states + actions
    return places, -abs(places - goal[0]), np.zeros(len(places), bool)


@pytest.mark.parametrize(
    ("planner", "kind"),
    [
        *((planner, "plain") for planner in (None, "graph", "beam", "cem", "oluct")),
        ("beam", "batched"),
        pytest.param("beam", "compiled", marks=pytest.mark.slow),
    ],
)
def test_a_change_of_params_is_acted_on_at_once_and_no_change_costs_no_call(planner, kind):
    model = Model(chase_all if kind == "batched" else chase, [-1.0, 1.0], **{kind: True} if kind != "plain" else {})
    agent = OLTA(model, "plain" if planner == "oluct" else "auto", planner=planner, horizon=20, seed=0)
    goal = np.array([50.0])
    assert [agent.act(0.0, params=goal), agent.act(1.0, params=goal.copy())] == [1, 1]
    assert planner in (None, "graph") or not agent.last_decision.model_calls
    goal[0] = -50.0
    assert [agent.act(2.0, params=goal), agent.act(1.0)] == [-1, -1]


@pytest.mark.parametrize(
    ("make_agent", "params", "words"),
    [
        (lambda: OLTA(Model(chase, 2)), None, "takes a fourth argument"),
        (lambda: OLTA(Model(drill, 4)), 3.0, r"function of \(state, action, rng, params\)"),
        (lambda: OLTA(Model(chase, 2, compiled=True)), {"goal": 1}, "flat array"),
        (lambda: OLTA(Tank()), 3.0, "params is for a Model"),
    ],
)
def test_params_that_do_not_fit_are_refused(make_agent, params, words):
    with pytest.raises(TypeError, match=words):
        make_agent().act(0.0, params=params)


@pytest.mark.parametrize(
    ("env", "settings", "words"),
    [
        (WELLS, {"observations_only": True}, "is for a Gymnasium env"),
        (Tank(), {"observations_only": True, "set_state": measure}, "give one of them"),
        (Tank(), {"observations_only": "yes"}, "observations_only must be"),
        (Tank(), {"resample": lambda twin: None}, r"function of \(twin, rng\)"),
        (Tank(), {"set_state": 3}, r"function of \(twin, obs\)"),
        (Tank(), {"observations_only": True, "particles": 50, "max_calls": 50}, "above the 50 calls"),
        (Tank(), {"set_state": measure, "particles": 50}, "particles need a hidden state"),
    ],
)
def test_settings_that_do_not_fit_are_refused(env, settings, words):
    with pytest.raises((ValueError, TypeError), match=words):
        OLTA(env, **settings)


@pytest.mark.parametrize("name", ["resample", "set_state"])
def test_a_hook_that_raises_shows_its_line_and_leaves_all_usable(name):
    failures = iter([False, True])

    def hook(twin, given):
        twin.gain = given.uniform(0.9, 1.1) if name == "resample" else 1.0
        if twin.level and next(failures, False):
            raise KeyError("no data")

    env = Tank()
    agent = OLTA(env, max_calls=100, seed=0, **{name: hook})
    obs = env.reset(seed=0)[0]
    gain = env.gain
    with pytest.raises(KeyError) as caught:
        for _ in range(5):
            obs = env.step(agent.act(obs))[0]
    assert traceback.extract_tb(caught.tb)[-1].name == "hook"
    assert agent.act(obs) in PUSH and env.gain == gain


ALL_THREE = [
    (Shop, {"resample": redraw}),
    (Tank, {"set_state": measure}),
    (Tank, {"observations_only": True, "particles": 30}),
]


def actions_of(env, agent, steps=4):
    obs = env.reset(seed=0)[0]
    actions = []
    for _ in range(steps):
        actions.append(agent.act(obs))
        obs = env.step(actions[-1])[0]
    return np.array(actions)


@pytest.mark.parametrize(("make_env", "settings"), ALL_THREE)
def test_a_seed_repeats_an_episode_and_a_pickled_agent_plays_on(make_env, settings):
    env = make_env()
    agent = OLTA(env, max_calls=150, seed=4, **settings)
    first = actions_of(env, agent)
    agent.reset(seed=4)
    assert np.array_equal(first, actions_of(env, agent))
    env, agent = pickle.loads(pickle.dumps((env, agent)))
    assert agent.act(env.step(first[-1])[0], last_action=first[-1]) in env.action_space


@pytest.mark.slow
@pytest.mark.parametrize(("make_env", "settings"), ALL_THREE)
def test_workers_change_no_decision(make_env, settings):
    found = []
    for workers in (None, 2):
        env = make_env()
        with OLTA(env, max_calls=1000, workers=workers, seed=0, **settings) as agent:
            found.append(actions_of(env, agent))
    assert np.array_equal(*found)


@pytest.mark.slow
@pytest.mark.parametrize(("make_env", "settings"), ALL_THREE)
def test_a_sweep_takes_the_settings(make_env, settings, tmp_path):
    def limited():
        return gym.wrappers.TimeLimit(make_env(), 8)

    with warnings.catch_warnings():
        warnings.filterwarnings("error", "plans on")
        sweep(limited, ["olta"], episodes=2, agent_settings={"max_calls": 100, **settings}, out=tmp_path, jobs=1)
    assert len((tmp_path / "episodes.csv").read_text().splitlines()) == 3


@pytest.mark.parametrize(("make_env", "settings", "name"), [(*ALL_THREE[0], "prices"), (*ALL_THREE[2], "gain")])
def test_a_recording_holds_the_belief_beside_the_truth(make_env, settings, name, tmp_path):
    env = make_env()
    agent = OLTA(env, max_calls=150, seed=0, **settings)
    with Recorder(env, agent, tmp_path / "run.olta") as recorded:
        actions_of(recorded, agent)
    recording = load_recording(tmp_path / "run.olta")
    estimate = next(one for one in recording.episodes[0].steps[-1].estimates if one.name == name)
    assert estimate.truth == pytest.approx(getattr(env, name), rel=1e-4)
    assert estimate.low == pytest.approx(np.quantile(agent.belief[name], 0.05, axis=0), rel=1e-4)
    recording.export(tmp_path / "run.png")


def test_the_papers_envs_keep_their_planner():
    env = make("TrackContinuous", observation_noise=1)
    assert OLTA(env).settings.planner == OLTA(env, observations_only=True).settings.planner == "oluct"


def test_the_simulations_of_pomcp_all_end_at_its_horizon():
    steps = []

    def step(time, action, rng):
        steps.append(time + 1)
        return time + 1, 0.0, False

    model = Model(step, 2, observe=lambda time, rng: 0, prior=lambda rng: 0)
    agent = OLTA(model, planner="pomcp", budget=30, horizon=12, particles=1, seed=0)
    agent.act(0)
    assert max(steps) == 12 and steps.count(12) == 30
