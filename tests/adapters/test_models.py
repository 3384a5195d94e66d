import dataclasses
import math

import gymnasium as gym
import numba
import numpy as np
import pytest
from helpers import is_compiled

from olta_gym import OLTA, OLUCT, Model


def cart(state, push, rng):
    speed = state[1] + 0.1 * push + rng.normal(0.0, 0.01)
    return (state[0] + speed, speed), -abs(state[0]), abs(state[0]) > 9


def drive(agent, state=(3.0, 0.0), steps=30):
    rng = np.random.default_rng(0)
    for _ in range(steps):
        state = cart(state, agent.act(state), rng)[0]
    return state


@pytest.mark.parametrize("compiled", [False, True])
def test_a_model_is_controlled(compiled):
    agent = OLTA(Model(cart, [-1.0, 0.0, 1.0], compiled=compiled), budget=200, horizon=8, seed=0)
    assert abs(drive(agent)[0]) < 0.6 and is_compiled(agent) == compiled


def test_a_compiled_model_may_use_arrays_integers_and_a_mask():
    def step(state, action, rng):
        return np.array([state[0] + action, 0]), action + float(state[1] > 0), False

    agent = OLUCT(
        Model(step, 3, mask=lambda state: (True, True, state[0] < 2), compiled=True), budget=60, horizon=3, seed=0
    )
    assert agent.act([0, 0]) in (1, 2) and agent.tree.child(2).visits[2] == 0
    assert agent.act(np.array([5, 0])) == 1
    with pytest.raises(ValueError, match=r"shape \(2,\)"):
        agent.act([1, 2, 3])


def test_a_compiled_model_with_a_bad_reward_or_index_raises():
    table = np.array([0.0, math.nan])
    agent = OLUCT(Model(lambda x, action, rng: (x, table[int(x)], True), 2, compiled=True), seed=0)
    with pytest.raises(ValueError, match="finite"):
        agent.act(1)
    with pytest.raises(IndexError):
        agent.act(2)
    assert agent.act(0) in (0, 1)


@pytest.mark.parametrize("compiled", [False, True])
def test_the_wrong_number_of_values(compiled):
    with pytest.raises(ValueError, match=r"must return \(next_state, reward, terminated\)"):
        OLUCT(Model(lambda x, action, rng: (x, 0.0), 2, compiled=compiled), seed=0).act(0.0)


def test_a_model_may_change_its_state_in_place():
    @dataclasses.dataclass
    class Bag:
        items: list

    def step(bag, action, rng):
        bag.items[0] += 1
        return bag, 0.0, False

    bag, agent = Bag([0]), OLTA(step, "sdsd", actions=["left", "right"], budget=20, horizon=3, seed=0)
    action = agent.act(bag)
    assert bag == Bag([0]) and all(state == Bag([1]) for state in agent.tree.child(action).states)
    assert agent.act(Bag([1])) in ("left", "right") and agent.last_decision.reused


def test_masks_hold_in_the_tree_and_in_rollouts():
    def step(state, action, rng):
        assert action != state % 3
        return state + 1, rng.random(), False

    agent = OLUCT(Model(step, 3, mask=lambda state: np.arange(3) != state % 3), budget=100, horizon=9, seed=0)
    assert agent.act(0) != 0 and agent.stats.model_calls > 900


def test_an_exception_reaches_the_user_and_the_next_decision_is_sound():
    fuse = [-1]

    def step(state, action, rng):
        fuse[0] -= 1
        if fuse[0] == 0:
            raise KeyError("mine")
        return state + 1, float(action), False

    agent = OLTA(step, "sdsd", actions=2, budget=30, horizon=2, seed=0)
    agent.act(0)
    fuse[0] = 25
    with pytest.raises(KeyError, match="mine"):
        agent.act(7)
    assert agent.act(8) == 1 and not agent.last_decision.reused and agent.tree.visits.sum() == 30


@pytest.mark.parametrize("agent_class", [OLUCT, OLTA])
def test_scaling_the_rewards_changes_no_decision(agent_class):
    def scaled(state, push, rng):
        state, reward, terminated = cart(state, push, rng)
        return state, 1024 * reward, terminated

    plain, large = (agent_class(step, actions=[-1, 0, 1], budget=60, horizon=5, seed=0) for step in (cart, scaled))
    assert drive(plain) == drive(large) and plain.stats.model_calls == large.stats.model_calls


@pytest.mark.parametrize(
    ("make_and_act", "message"),
    [
        (
            lambda: OLUCT(lambda s, a, rng: (s, math.nan, False), actions=2, seed=0).act(0),
            "reward must be a finite number",
        ),
        (lambda: OLUCT(cart, seed=0), "needs actions="),
        (lambda: OLUCT("CartPole-v1", seed=0), r"write gym.make\('CartPole-v1'\)"),
        (lambda: Model(lambda s, a: s, 2), r"function of \(state, action, rng\)"),
        (lambda: Model(cart, []), "from 1 to 4,096"),
        (lambda: Model(cart, gym.spaces.Discrete(4097)), "more than 4,096 actions"),
        (lambda: OLUCT(cart, actions=2, seed=0).act((0, 0), {"action_mask": [0, 0]}), "allows no action"),
        (lambda: OLUCT(cart, actions=2, seed=0).act((0, 0), {"action_mask": [1, 1, 1]}), "must be 2 zeros and ones"),
        (lambda: OLUCT(type("Env", (), {"__module__": "gym.core"})(), seed=0), "old gym package"),
    ],
)
def test_bad_input(make_and_act, message):
    with pytest.raises((ValueError, TypeError), match=message):
        make_and_act()


class Box:
    def __init__(self, side):
        self.side = side


@pytest.mark.parametrize("criterion", ["auto", "sdsd"])
@pytest.mark.parametrize(
    "form", ["LR".__getitem__, Box, lambda side: frozenset("ab"[: side + 1]), [-math.inf, math.inf].__getitem__]
)
def test_states_of_any_form_are_told_apart(criterion, form):
    states = [form(0), form(1)]

    def step(state, action, rng):
        same = getattr(state, "side", state) == getattr(states[action], "side", states[action])
        return states[rng.integers(2)], float(same), False

    agent = OLTA(
        step, "sdsd:0.5" if criterion == "sdsd" else criterion, actions=2, budget=60, horizon=0, discount=0.3, seed=0
    )
    sides = np.random.default_rng(0).integers(2, size=30).tolist()
    assert [agent.act(states[side]) for side in sides] == sides


def test_float_of_a_bool_compiles_in_a_model_and_other_peoples_code_is_left_alone():
    def step(x, action, rng):
        return (x[0] + np.ones(1, dtype=float)[0], x[0] > 0), float(action == 1), False

    assert OLUCT(Model(step, 2, compiled=True), budget=20, horizon=1, seed=0).act((0.0, 0.0)) == 1
    with pytest.raises(numba.TypingError):
        numba.njit(lambda x: float(x > 0))(1)
