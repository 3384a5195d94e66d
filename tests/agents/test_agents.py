import dataclasses
import inspect
import json
import math
import pickle
import pydoc

import gymnasium as gym
import numba
import numpy as np
import pytest
from helpers import is_compiled, make, python, trace

from olta_gym import OLTA, OLUCT, Model
from olta_gym.planners.settings import Settings
from olta_gym.registration import PAPERS_ENVS


def decisions():
    runs = []
    cases = [(make(name), criterion, None) for name in PAPERS_ENVS for criterion in ("sdsd", "auto")]
    cases += [(make("TrackContinuous", length=12), "auto", planner) for planner in ("olop", "uct")]
    cases += [(make("TrackContinuous", observation_noise=2), "auto", None)]
    for env, criterion, planner in cases:
        agent = OLTA(env, criterion, planner=planner, budget=30, horizon=10, seed=5)
        runs.append([trace(env, agent, 12), agent.stats.model_calls, agent.tree.values.tolist()])
    return json.dumps(runs)


@pytest.mark.parametrize("disabled", ["0", "1"])
@pytest.mark.slow
def test_one_seed_gives_one_result_in_another_process_compiled_or_not(disabled):
    ours = decisions()
    assert (
        python("-c", "from agents.test_agents import *; print(decisions())", NUMBA_DISABLE_JIT=disabled).strip() == ours
    )


@pytest.mark.slow
def test_a_python_hook_and_a_compiled_one_give_the_built_in_policys_decisions():
    def straight(obs):
        return 1

    env = make("PTSPContinuous")
    agents = [
        OLTA(env, budget=20, horizon=8, rollout_policy=hook, seed=1) for hook in (None, straight, numba.njit(straight))
    ]
    assert trace(env, agents[0], 10) == trace(env, agents[1], 10) == trace(env, agents[2], 10)
    assert [is_compiled(agent) for agent in agents] == [True, False, True]


def test_a_python_hook_may_use_numpys_methods():
    agent = OLUCT(
        make("TrackDiscrete", misstep=0), rollout_policy=lambda obs, rng: rng.choice([rng.integers(0, 2)]), seed=0
    )
    assert agent.act(3) == 1


def test_a_leaf_value_stands_in_for_the_rollout():
    agent = OLUCT(
        make("TrackContinuous", misstep=0, noise=0), budget=2, leaf_value=lambda obs: np.array([-obs[0]]), seed=0
    )
    assert agent.act([30]) == 0 and agent.stats.model_calls == 2
    assert agent.tree.values == pytest.approx([-0.9 * 29, -0.9 * 31])


class Counting:
    """A walk on a line."""

    def __init__(self):
        self.calls = 0

    def __call__(self, x, action, rng):
        self.calls += 1
        x += (2 * action - 1) * (1 if rng.random() > 0.2 else -1)
        return x, float(x >= 6), abs(x) >= 6


@pytest.mark.parametrize("planner", ["oluct", "olop", "uct"])
@pytest.mark.parametrize("criterion", ["plain", "sdm", "sdv", "sdsd", "rdv", "auto"])
def test_model_calls_equal_what_the_model_sees(criterion, planner):
    model, world, rng = Counting(), Counting(), np.random.default_rng(0)
    more = {"reward_range": (0, 1)} if planner == "olop" else {}
    agent, x = OLTA(model, criterion, actions=2, planner=planner, budget=80, horizon=10, seed=0, **more), 0
    for _ in range(12):
        before = model.calls
        action = agent.act(x)
        assert agent.last_decision.model_calls == model.calls - before
        assert (agent.last_decision.reused and not agent.last_decision.topped_up) == (model.calls == before)
        x = world(x, action, rng)[0] % 6
    assert agent.stats.model_calls == model.calls and agent.stats.decisions == 12


def test_equal_seeds_give_the_agent_no_foresight():
    env, agree = make("TrackDiscrete", misstep=0.5, length=10), 0
    agent = OLUCT(env, budget=1, horizon=0, seed=0)
    for seed in range(400):
        obs, _ = env.reset(seed=seed)
        agent.reset(seed)
        action = agent.act(obs)
        agree += agent.tree.child(action).states[0] == env.step(action)[0]
    assert 160 < agree < 240


def test_planning_leaves_the_envs_noise_alone(name):
    env, twin = make(name), make(name)
    played = trace(env, OLTA(env, budget=10, seed=0), 2)
    twin.reset(seed=0)
    assert [np.asarray(twin.step(action)[0]).tolist() for action, _ in played] == [obs for _, obs in played]


def test_ties_are_broken_at_random():
    agent = OLUCT(Model(lambda state, action, rng: (state, 0.0, True), 3), budget=6, seed=0)
    assert np.bincount([agent.act(0) for _ in range(900)]).min() > 240


def test_the_tree_is_dropped_when_it_no_longer_fits_the_env():
    env = make("TrackContinuous", misstep=0)
    agent = OLTA(env, "plain", seed=0)

    def reused_after(disturb):
        obs, _ = env.reset(seed=0)
        agent.act(disturb(env.step(agent.act(obs))[0]))
        return agent.last_decision.reused

    assert reused_after(lambda obs: obs)
    assert not reused_after(lambda obs: env.reset()[0])
    assert not reused_after(lambda obs: env.step(1)[0])
    assert not reused_after(lambda obs: (agent.reset(), obs)[1])
    assert not reused_after(lambda obs: (agent.act(obs), obs)[1])


def test_last_action_follows_the_branch_that_was_played():
    env = make("TrackContinuous", misstep=0, noise=0)
    agent = OLTA(env, "sdsd", seed=0)
    other = 1 - agent.act(env.reset()[0])
    obs = env.step(other)[0]
    agent.act(obs, last_action=other)
    assert agent.last_decision.reused and (agent.tree.states == obs).all()


def test_a_masked_recommendation_forces_a_replan():
    agent = OLTA(
        Model(lambda state, action, rng: (state + 1, float(action), False), 2), "plain", budget=50, horizon=2, seed=0
    )
    assert agent.act(0) == 1
    assert agent.act(1, {"action_mask": [1, 0]}) == 0 and "masked" in agent.last_decision.reason


def test_a_tree_is_unchanged_by_later_decisions():
    env = make("PTSPDiscrete")
    agent = OLUCT(env, seed=0)
    agent.act(env.reset(seed=0)[0])
    tree, plan, values = agent.tree, agent.last_decision.plan, agent.tree.values
    trace(env, agent, 3)
    assert tree.plan == plan and np.array_equal(tree.values, values, equal_nan=True)
    assert tree.visits.sum() == 200 and tree.visits[3] == 0 and len(tree.child(0).states) == tree.visits[0]


def test_a_pickled_agent_goes_on_as_the_original(name):
    env = make(name)
    agent = OLTA(env, seed=0)
    obs = env.step(agent.act(env.reset(seed=0)[0]))[0]
    twin = pickle.loads(pickle.dumps(agent))
    for _ in range(1 if name == "TrackDiscrete" else 15):
        action = agent.act(obs)
        assert twin.act(obs) == action and twin.last_decision == agent.last_decision
        obs = env.step(action)[0]


@pytest.mark.parametrize("limit", [1, 7, 100, 1234])
@pytest.mark.filterwarnings("ignore:within max_calls=1 ")
def test_max_calls_is_never_passed(name, limit):
    env = make(name)
    agent = OLTA(env, budget=10_000, max_calls=limit, seed=0)
    for _ in range(3):
        assert agent.act(env.reset()[0]) in env.action_space and 0 < agent.last_decision.model_calls <= limit


def test_a_time_limit_stops_even_a_rollout(clock):

    def slow(state, action, rng):
        clock.seconds += 0.001
        return state, 0.0, False

    for horizon in (3, 1000):
        agent = OLUCT(slow, actions=2, horizon=horizon, time_limit=0.0505, seed=0)
        assert agent.act(0) in (0, 1) and agent.stats.model_calls == 51


def test_a_time_limit_holds_on_the_compiled_path():
    agent = OLUCT(make("TrackContinuous"), budget=1_000_000, time_limit=1e-9, seed=0)
    assert agent.act([30]) in (0, 1) and 0 < agent.stats.model_calls < 100


def test_a_search_in_pieces_equals_one_in_a_piece():
    env = make("TrackContinuous")
    assert trace(env, OLUCT(env, budget=3000, seed=0), 3) == trace(
        env, OLUCT(env, budget=3000, time_limit=1e6, seed=0), 3
    )


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"budget": 0}, "budget must be a whole number from 1 to 1,000,000, got 0"),
        ({"budget": 2.5}, "got 2.5"),
        ({"budget": 10**12}, "from 1 to 1,000,000"),
        ({"discount": 1.5}, r"discount must be a number in \[0, 1\], got 1.5"),
        ({"horizon": -1}, "horizon must be"),
        ({"exploration": math.nan}, "exploration must be"),
        ({"seed": -1}, "seed must be"),
        ({"time_limit": 0}, "time_limit must be"),
        ({"budgte": 3}, "did you mean 'budget'"),
        ({"leaf_value": "route"}, "unknown leaf_value"),
        ({"rollout_policy": 3}, "rollout_policy must be a function"),
        ({"particles": 10}, "need a hidden state"),
    ],
)
def test_bad_settings(settings, message):
    with pytest.raises((ValueError, TypeError), match=message):
        OLTA(make("TrackDiscrete"), **settings)


def test_bad_observations_change_nothing(name):
    env = make(name)
    agent, twin = OLTA(env, seed=0), OLTA(env, seed=0)
    pair = env.reset(seed=0)
    twin.act(pair[0])
    obs = env.step(agent.act(pair[0]))[0]
    for bad, message in [
        (pair, "obs, info"),
        (obs * math.nan, "nan"),
        (obs + 1000, "obs"),
        (np.zeros(3), "obs"),
        ("x", "obs"),
    ]:
        with pytest.raises((ValueError, TypeError), match=message):
            agent.act(bad)
    assert agent.act(obs) == twin.act(obs) and agent.last_decision == twin.last_decision


def test_lists_float32_and_numpy_integers_are_ordinary(name):
    env = make(name)
    agent = OLTA(env, budget=np.int64(10), seed=np.int32(1))
    for _, obs in trace(env, agent, 30):
        assert agent.act(obs) in env.action_space
        assert agent.act(np.int32(obs) if name == "TrackDiscrete" else np.float32(obs)) in env.action_space


def test_an_observation_in_a_wall_is_refused():
    for name, obs in [("PTSPDiscrete", [3, 4, 0, 1] + [0] * 6), ("PTSPContinuous", [2.5, 2.5, 0, 0.1, 0, 0, 0])]:
        with pytest.raises(ValueError, match="free"):
            OLUCT(make(name), seed=0).act(obs)


@pytest.mark.parametrize("compiled", [False, True])
def test_a_hook_cannot_send_the_search_out_of_bounds(compiled):
    policy = numba.njit(lambda obs: 9) if compiled else lambda obs: 9
    with pytest.raises(ValueError, match="rollout_policy"):
        OLUCT(make("TrackDiscrete", length=20), rollout_policy=policy, seed=0).act(10)


@pytest.mark.parametrize("kind", [OLTA, OLUCT])
def test_help_shows_every_keyword_with_its_type_and_meaning(kind):
    text, parameters = pydoc.plain(pydoc.render_doc(kind)), inspect.signature(kind).parameters
    assert "budget: int | None = None" in text and "**" not in str(inspect.signature(kind))
    assert all(f"\n    {name}: " in inspect.getdoc(kind) for name in parameters.keys() - {"env"})
    assert parameters.keys() - {"env", "threads"} <= {field.name for field in dataclasses.fields(Settings)}


def test_settings_show_what_is_in_force_and_are_fixed():
    agent = OLTA(make("PTSPDiscrete"), "sdsd", horizon=7, seed=0)
    settings = agent.settings
    assert (settings.planner, settings.budget, settings.horizon, settings.max_calls) == ("oluct", 200, 7, None)
    assert repr(agent) == "OLTA(planner='oluct', criterion='sdsd:1.5', horizon=7, seed=0)"
    assert OLTA(make("PTSPDiscrete"), planner="olop", seed=0).settings.exploration is None
    for target in (agent, settings, OLTA(gym.make_vec("olta_gym/TrackDiscrete-v0", 2), seed=0)):
        with pytest.raises(AttributeError, match="budget"):
            target.budget = 5


def test_free_decisions_are_those_with_no_model_call(olta):
    env, costs = make("TrackContinuous"), []
    agent, (obs, _) = OLTA(env, seed=0), env.reset(seed=0)
    for _ in range(22):
        obs = env.step(agent.act(obs))[0]
        costs.append(agent.last_decision.model_calls)
    assert 0 < agent.stats.free_decisions == costs.count(0) < 22 - agent.stats.replans
    figures = json.loads(olta("run", "TrackContinuous", "--agent", "olta-periodic:2", "--json")[1])
    assert figures["free_rate"] == pytest.approx(1 - figures["replan_rate"])
