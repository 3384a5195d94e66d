"""Under a small limit a search goes on from one decision to the next, and with none it stops when it has enough."""

import gymnasium as gym
import numpy as np
import pytest
from helpers import gym_make

from olta_gym import OLTA, Model
from olta_gym.agents import warm_up
from olta_gym.compiled import kernel
from olta_gym.experiments.episodes import play
from olta_gym.planners.rollout import learner


@pytest.mark.parametrize(
    ("env_id", "steps", "limit", "least"),
    [("CartPole-v1", 120, 30, 120), ("Taxi-v4", 200, 30, -20), ("Acrobot-v1", 250, 100, -200)],
)
def test_few_calls_play_well(env_id, steps, limit, least):
    env = gym_make(env_id, max_episode_steps=steps)
    assert play(env, OLTA(env, max_calls=limit, seed=0), 0).total_reward >= least


@pytest.mark.parametrize("limit", [4, 25])
def test_under_a_limit_a_pass_goes_on_and_simulates_no_step_twice(limit):
    def step(code, action, rng):
        tried.append(code := (3 * code + action) % 1_000_000_007)
        return code, float(code % 7), False

    agent, code, tried = OLTA(Model(step, 3), planner="beam", max_calls=limit, seed=0), 1, []
    for _ in range(7):  # fewer than call for a spot check
        code = 3 * code + agent.act(code)
    assert len(set(tried)) == len(tried) == 7 * (limit - limit % 3)  # a state gets all its actions, or none


def test_a_search_ends_when_wider_passes_gain_nothing():
    def step(state, action, rng):
        x, clock = state
        return (0.9 * x + action, clock + 1), float(action == 2), clock == 29

    agent = OLTA(Model(step, 5), seed=0)
    assert agent.act((0.0, 0)) == 2 and agent.last_decision.plan == [2] * 30 and agent.stats.model_calls < 15_000


@pytest.mark.parametrize(("cost", "fall"), [(0.0, 0.0), (-1.0, -5.0)])
def test_an_early_end_does_not_hide_a_far_prize(cost, fall):
    def step(x, action, rng):
        x = 1.001 * x + 1 - action / 3
        return x, fall if action == 2 else 99.0 if x > 25 else cost, action == 2 or x > 25

    agent = OLTA(Model(step, 3), seed=0)
    agent.act(0.0)
    assert agent.tree.values[agent.tree.action] > 50


@pytest.mark.parametrize("limit", [60, 300])
def test_where_most_actions_are_fatal_it_does_not_give_up(limit):
    def step(state, action, rng):
        is_fatal = action != state[0]
        return (int(rng.integers(6)), *rng.integers(9, size=3).tolist()), -100.0 * is_fatal, is_fatal

    agent, state, rng = OLTA(Model(step, 6), max_calls=limit, seed=0), (0, 0, 0, 0), np.random.default_rng(0)
    for _ in range(12):
        state, _, has_ended = step(state, agent.act(state), rng)
        assert not has_ended


def test_a_limit_that_is_too_small_is_named_once_with_one_that_would_do():
    env = gym.make("FrozenLake-v1")
    with pytest.warns(UserWarning, match="it takes 4 calls") as caught:
        play(env, OLTA(env, max_calls=3, seed=0), 0)
    assert len(caught) == 1


@pytest.mark.parametrize(("actions", "needed"), [(gym.spaces.Box(-1, 1), "steer"), (2, "_adam")])
def test_an_agent_with_a_time_limit_loads_beforehand_what_later_decisions_need(actions, needed, monkeypatch):
    loaded, compile_ = set(), kernel._compile

    def noting(function, *types):
        loaded.add(getattr(function, "__name__", None))
        return compile_(function, *types)

    monkeypatch.setattr(kernel, "_compile", noting)
    monkeypatch.setattr(learner, "_update", kernel.Kernel(learner._adam))  # an earlier test may have loaded it
    warm_up.load_compiled_code.cache_clear()
    OLTA(Model(lambda state, action, rng: (state, 0.0, False), actions), time_limit=0.01)
    assert needed in loaded
