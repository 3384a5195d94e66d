"""With finitely many actions no guess is trusted unchecked, and every planner reads rewards and leaf values alike."""

import itertools
import math

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import spaces
from helpers import Game

from olta_gym import OLTA, Model, load_policy
from olta_gym.agents.agent import insides
from olta_gym.experiments.episodes import play
from olta_gym.planners.beam import beam
from olta_gym.planners.beam.selection import BestAround
from olta_gym.planners.catalog import PLANNERS
from olta_gym.planners.graph import scout
from olta_gym.planners.rollout.learner import Learner

pytestmark = pytest.mark.filterwarnings("ignore:within ", "ignore:plans on", "ignore:.* seemed to affect no step")
BOX_PLANNERS = {"holop", "icem", "mppi", "ilqg"}
UNBOUNDED = [name for name in PLANNERS if name != "olop"]  # which refuses all that lies outside its range of rewards


def pushes(planner):
    """Return the planner's kind of actions, and what turns one into a push from −1 to 1."""
    if planner in BOX_PLANNERS:
        return spaces.Box(-1, 1, (1,)), lambda action: float(action[0])
    return [-1.0, 0.0, 1.0], float


def chosen(agent):
    planner = insides(agent).planner
    return getattr(planner, "chosen", planner)


@pytest.mark.parametrize("planner", UNBOUNDED)
@pytest.mark.parametrize("ends", [False, True])
def test_a_leaf_value_counts_in_every_planner_unless_the_episode_has_ended(planner, ends):
    actions, push = pushes(planner)

    def step(place, action, rng):
        return place + push(action), -push(action), ends

    agent = OLTA(Model(step, actions), planner=planner, leaf_value=lambda x: 5.0 * x, horizon=1, seed=0)
    assert push(agent.act(0.0)) * (-1 if ends else 1) > 0.1


@pytest.mark.parametrize("planner", UNBOUNDED)
@pytest.mark.parametrize("penalty", [-math.inf, -1e300])
def test_every_planner_avoids_a_forbidden_step(planner, penalty):
    actions, push = pushes(planner)

    def step(place, action, rng):
        return place + 1, penalty if push(action) > 0.5 else push(action), False

    agent = OLTA(Model(step, actions), planner=planner, horizon=3, max_calls=600, seed=0)
    assert max(push(agent.act(place)) for place in range(4)) <= 0.5


@pytest.mark.parametrize("kind", ["env", "batched", pytest.param("compiled", marks=pytest.mark.slow)])
def test_every_kind_of_model_may_forbid_a_step(kind):
    class Fenced(Game):
        action_space = spaces.Discrete(3)

        def reward(self, action):
            return -math.inf if action == 2 else float(action)

    def batched(states, actions, rng):
        return states + 1, np.where(actions == 2, -np.inf, actions), np.zeros(len(states), bool)

    def single(state, action, rng):
        return state + 1, -np.inf if action == 2 else 1.0 * action, False

    if kind == "env":
        assert OLTA(env := Fenced(), max_calls=300, seed=0).act(env.reset(seed=0)[0]) == 1
    else:
        model = Model(batched, 3, batched=True) if kind == "batched" else Model(single, 3, compiled=True)
        assert OLTA(model, max_calls=300, seed=0).act(0.0) == 1


class Shop(gym.Env):
    """Six items are priced low or high, for 30 steps that it counts itself. At `sale`, high prices always sell."""

    action_space = spaces.Discrete(2)
    observation_space = spaces.Discrete(7)
    PRICES = (1.0, 3.0)
    CHANCES = (0.9, 0.1)

    def __init__(self, sale=()):
        self.sale = sale

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.stock, self.time = 6, 0
        return self.stock, {}

    def chance(self, time, action):
        return 1.0 if time in self.sale else self.CHANCES[action]

    def step(self, action):
        is_sold = self.np_random.random() < self.chance(self.time, action) and self.stock > 0
        self.stock, self.time = self.stock - is_sold, self.time + 1
        return int(self.stock), is_sold * self.PRICES[action], False, self.time == 30, {}

    def optimal_value(self):
        values = np.zeros(7)
        for time in reversed(range(30)):
            gains = [self.chance(time, action) * (self.PRICES[action] - np.diff(values)) for action in range(2)]
            values[1:] += np.max(gains, axis=0)
        return values[6]


@pytest.mark.parametrize("sale", [(), range(22, 30)])
def test_a_graph_leaves_out_a_clock_only_if_the_time_makes_no_difference(sale):
    agent = OLTA(env := Shop(sale), planner="graph", discount=1, budget=20_000, seed=0)
    agent.act(env.reset(seed=0)[0])
    assert agent.tree.values.max() == pytest.approx(env.optimal_value(), rel=0.06)
    assert (chosen(agent)._graph.nodes <= 8) == (not sale)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(("max_calls", "planner"), [(30, "rollout"), (200, "graph")])
def test_where_the_time_matters_a_graph_stays_if_it_can_keep_up(max_calls, planner, seed):
    def step(state, action, rng):
        side, time = state
        return (int(rng.integers(4)), time + 1), math.sin(time) * (action == side), time == 20

    agent = OLTA(Model(step, 4), max_calls=max_calls, seed=seed)
    for time in range(10):
        agent.act((time % 4, time))
    assert agent.settings.planner == planner


def test_where_the_time_matters_the_states_of_one_time_share_their_noise():
    def step(state, action, rng):
        _, time = state
        return (action, time + 1), time % 3 + rng.normal(), False

    agent = OLTA(Model(step, 2), planner="graph", budget=2000, seed=0)
    agent.act((0, 0))
    graph = chosen(agent)._graph
    late = [graph.place([state]) for state in [(0, 9000), (1, 9000), (1, 9003)]]
    pairs = 2 * np.array(late)
    graph.sample(pairs)
    rewards = graph.arrays.mean[pairs]
    assert rewards[0] == rewards[1] != rewards[2]


@pytest.mark.parametrize(
    "form", [tuple, np.array, lambda pair: dict(zip("ab", pair, strict=True))], ids=["tuple", "array", "dict"]
)
def test_a_clock_is_found_in_a_models_state_of_any_form(form):
    def step(state, action, rng):
        side, time = state.values() if isinstance(state, dict) else state
        return form([float(rng.integers(3)), time + 0.1]), float(action == side), False

    agent = OLTA(Model(step, 3), max_calls=200, seed=0)
    assert agent.act(form([2.0, 0.0])) == 2 and chosen(agent)._graph.nodes == 4


def tour(offset=0.0, scale=1.0):
    """Eight towns, visited from the first. Returns the model, and the length of a tour."""
    towns = np.random.default_rng(3).random((9, 2))
    distances = np.linalg.norm(towns[:, None] - towns, axis=2)

    def step(visited, town, rng):
        is_last = len(visited) == 8
        length = distances[visited[-1], town] + is_last * distances[town, 0]
        return (*visited, town), scale * (offset - length), is_last

    model = Model(step, 9, mask=lambda visited: [town not in visited for town in range(9)])
    return model, lambda order: distances[[0, *order], [*order, 0]].sum()


@pytest.mark.parametrize(("offset", "scale"), [(0, 1), (1000, 1), (-1000, 1), (0, 1e-6)])
def test_a_beam_finds_the_shortest_tour_whatever_the_offset_and_the_scale(offset, scale):
    model, length = tour(offset, scale)
    agent = OLTA(model, discount=1, seed=0)
    agent.act((0,))
    assert length(agent.last_decision.plan) == pytest.approx(min(map(length, itertools.permutations(range(1, 9)))))


def test_states_with_equal_hashes_are_not_merged():
    def step(state, action, rng):
        place, time = state
        if time == 0:
            return (-1 - action, 1), 0.0, False  # hash(-1) == hash(-2)
        return (place, time + 1), 5.0 * (place == -2 and time == 3), time == 3

    assert OLTA(Model(step, 2), planner="beam", seed=0).act((0, 0)) == 1


def test_a_beam_that_must_drop_states_for_memory_still_plans_well(monkeypatch):
    def step(place, action, rng):
        return 0.99 * place + action - 1, -abs(place - 5), False

    monkeypatch.setattr(beam, "MAX_STATE_BYTES", 0)
    agent = OLTA(Model(step, 3), planner="beam", horizon=100, budget=6000, seed=0)
    agent.act(0.0)
    places = list(itertools.accumulate(agent.last_decision.plan, lambda x, a: step(x, a, None)[0], initial=0.0))
    assert len(places) == 101 and np.abs(np.array(places[8:-1]) - 5).max() < 1


class Orchard(Game):
    """Each step may pick a fruit now, or grow three that are paid at the end."""

    def __init__(self, noise):
        self.noise = noise

    def reset(self, **arguments):
        self.grown = 0.0
        return super().reset(**arguments)

    def reward(self, picks):
        self.grown += (1 - picks) * (3 + self.noise * self.np_random.normal()) + 1e-3 * self.grown**0.5
        return picks + (self.x[0] == 40) * self.grown


@pytest.mark.parametrize(("planner", "noise"), [("beam", 0.0), ("rollout", 0.5), (None, 0.5)])
def test_it_soon_plays_a_constant_action_whose_reward_comes_last(planner, noise):
    env = gym.wrappers.TimeLimit(Orchard(noise), 40)
    assert play(env, OLTA(env, planner=planner, max_calls=100, seed=0), 0).total_reward > 0.8 * 120


@pytest.mark.parametrize("seed", range(3))
def test_it_is_not_greedy_while_the_first_tournament_takes_most_calls(seed):
    def step(coming, order, rng):
        return (*coming[1:], order), coming[0] * rng.uniform(2, 4) - order, False

    agent = OLTA(Model(step, 5), planner="rollout", max_calls=30, seed=seed)
    coming = (0, 0)
    orders = []
    for _ in range(12):
        orders.append(agent.act(coming))
        coming = (coming[1], orders[-1])
    assert orders[2:] == [4] * 10


def test_a_search_that_takes_over_from_the_rounds_leader_can_try_each_action(recwarn):
    for seed in range(12):
        env = gym.make("olta_gym/Pricing-v0", instance=seed)
        play(env, OLTA(env, planner="rollout", max_calls=30, seed=seed), seed)
    assert not [warning for warning in recwarn if "tried only" in str(warning.message)]


@pytest.mark.parametrize(("planner", "noise"), [(None, 0.0), (None, 0.1), ("beam", 0.0)])
@pytest.mark.parametrize("limit", [5, 60, 1000, None])
def test_it_is_no_worse_than_the_users_policy(planner, noise, limit):
    code = np.random.default_rng(0).integers(4, size=13)

    class Lock(gym.Env):
        action_space, observation_space = spaces.Discrete(4), spaces.Box(-99, 99, (2,), float)

        def reset(self, *, seed=None, options=None):
            super().reset(seed=seed)
            self.opened, self.time = 0, 0
            return np.zeros(2), {}

        def step(self, action):
            is_right = action == code[self.opened]
            self.opened, self.time = self.opened + is_right, self.time + 1
            reward = 100.0 * (self.opened == 12) + (not is_right) + noise * self.np_random.normal()
            return np.array([self.opened, self.time], float), reward, False, False, {}

    env = gym.wrappers.TimeLimit(Lock(), 12)
    agent = OLTA(env, planner=planner, rollout_policy=lambda obs: code[int(obs[0])], max_calls=limit, seed=0)
    assert play(env, agent, 0).total_reward > 95


def guess(state, action, rng):
    """It pays for naming the half in which a number lies."""
    return rng.random(), float(action == (state > 0.5)), False


def test_a_poor_network_is_never_played(monkeypatch):
    monkeypatch.setattr(Learner, "_fit", lambda self, groups: setattr(self, "updates", self.updates + 1))
    agent, states = OLTA(Model(guess, 2), planner="rollout", budget=2000, seed=0), np.random.default_rng(0).random(30)
    is_right = [agent.act(state) == (state > 0.5) for state in states]
    assert agent.policy is not None and np.mean(is_right) > 0.9 and not agent.stats.free_decisions


def test_a_loaded_policy_is_not_learned_again(tmp_path):
    states = np.random.default_rng(0).random(30)
    first = OLTA(Model(guess, 2), planner="rollout", budget=7000, seed=0)
    for state in states[:3]:
        first.act(state)
    first.policy.save(tmp_path / "policy")
    second = OLTA(Model(guess, 2), planner="rollout", rollout_policy=load_policy(tmp_path / "policy"), seed=0)
    assert np.mean([second.act(state) == (state > 0.5) for state in states]) > 0.9
    assert second.stats.model_calls < 15_000 and second.stats.free_decisions >= 20


@pytest.mark.parametrize("seed", range(3))
def test_a_rare_crash_ends_the_belief_in_a_world_without_noise(seed):
    def step(place, is_fast, rng):
        has_crashed = bool(is_fast and rng.random() < 0.02)
        return 0.9 * place + 1 + is_fast, -200.0 if has_crashed else 1.0 + is_fast, has_crashed

    agent = OLTA(Model(step, 2), max_calls=3000, seed=seed)
    assert np.mean([agent.act(place) for place in np.arange(20.0)][10:]) <= 0.2 and agent.settings.planner != "beam"


@pytest.mark.parametrize("planner", ["graph", "beam", "rollout"])
def test_it_says_when_no_reward_is_in_reach(planner):
    def step(place, action, rng):
        return 1.001 * place + action, float(place > 1e6), False

    with pytest.warns(UserWarning, match="the episode's end is out of the search's reach"):
        OLTA(Model(step, 2), planner=planner, budget=1000, seed=0).act(0.0)


def total_of(agent, step, state, before_a_step=lambda time: None):
    total, rng = 0.0, np.random.default_rng(0)
    for time in itertools.count():
        before_a_step(time)
        state, reward, has_ended = step(state, agent.act(state), rng)
        total += reward
        if has_ended:
            return total


@pytest.mark.parametrize("planner", ["beam", None])
def test_a_model_that_changes_during_a_search_is_noticed_and_not_taken_for_noise(planner):
    paid = [0]

    def step(state, action, rng):
        return ((3 * state[0] + action + 1) % 1_000_003, state[1] + 1), float(action == paid[0]), state[1] == 59

    agent = OLTA(Model(step, 3), planner=planner, max_calls=300, seed=0)
    assert total_of(agent, step, (0, 0), lambda time: paid.__setitem__(0, min(time, 1))) >= 57
    assert agent.settings.planner == "beam"


def test_the_clock_is_checked_past_an_early_end():
    def step(state, action, rng):
        is_selling, time = state
        if is_selling:
            return (0, time + 1), 5.0 if time >= 10 else 1.0, True
        return (action, time + 1), -0.01 * rng.random(), time == 29

    assert total_of(OLTA(Model(step, 2), seed=0), step, (0, 0)) > 4.8


def test_the_clock_is_checked_again_when_the_real_steps_pass_the_walks(monkeypatch):
    def step(state, action, rng):
        return (int(rng.integers(3)), state[1] + 1), float(action == (state[1] >= 30)), state[1] == 49

    monkeypatch.setattr(scout, "_LONGEST", 20)
    assert total_of(OLTA(Model(step, 2), planner="graph", budget=3000, seed=0), step, (0, 0)) == 50


def test_a_pass_drops_the_paths_that_the_real_steps_have_left():
    def step(state, action, rng):
        return ((31 * state[0] + 17 * action + 5) % 1_000_003, state[1] + 1), -1.0, state[1] == 79

    for seed in range(100, 110):
        agent = OLTA(Model(step, 2), planner="beam", max_calls=24, horizon=20, seed=seed)
        total_of(agent, step, (0, 0))
        assert chosen(agent).surprise is None


def test_a_beam_that_has_died_out_can_retreat_though_its_memory_is_full(monkeypatch):
    def step(state, action, rng):
        return (2 * state[0] + action, state[1] + 1), 1.0, state[1] == 6

    monkeypatch.setattr(beam, "MAX_STATE_BYTES", 0)
    stepper = chosen(OLTA(Model(step, 2), planner="beam", seed=0)).stepper
    search = beam.Beam(stepper, [(1, 0)], None, 1.0, beam.AllowedActions(stepper, None), BestAround(stepper))
    while not search.has_died_out:
        search.extend(width=8, deepest=99)  # its seventh layer, in which all end, fills the memory
    search.retreat(2)
    assert (search.depth, len(search.values)) == (5, 8)


@pytest.mark.parametrize("max_calls", [30, 100])
def test_an_outcome_that_is_not_yet_explored_is_no_reason_to_stop(max_calls):
    """The first offer is the lowest of twenty, and waiting costs next to nothing."""

    def step(offer, action, rng):
        return (offer, 10.0 + offer, True) if action else (int(rng.integers(20)), -0.01, False)

    assert not any(OLTA(Model(step, 2), planner="graph", max_calls=max_calls, seed=seed).act(0) for seed in range(20))


def test_leaving_out_the_clock_leaves_calls_to_try_each_action():
    def step(state, action, rng):
        stock = min(max(state[0] + action - 2, 0), 8)
        return (stock, state[1] + 1), np.sin(state[1]) * (state[0] - stock), state[1] == 47

    for max_calls in range(12, 48):
        agent = OLTA(Model(step, 5), max_calls=max_calls, seed=max_calls)
        agent.act((0, 0))
        assert agent.tree.visits.any()
