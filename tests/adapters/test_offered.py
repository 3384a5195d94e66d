"""What an env offers by itself: `get_state` and `set_state`, or its own `__deepcopy__`."""

import copy
import ctypes

import gymnasium as gym
import numpy as np
import pytest
from helpers import Game, trace

from olta_gym import OLTA, OLUCT
from olta_gym.agents.agent import insides


class Walk(Game):
    """Three steps to the right pay 9, and each costs fuel."""

    def reset(self, **arguments):
        self.place, self.fuel = [0], 5
        return super().reset(**arguments)[0] * 0, {}

    def step(self, action):
        self.place[0] += action
        self.fuel -= action
        return (
            np.array(self.place, float),
            9.0 * (self.place[0] == 3 and self.fuel == 2) - action,
            self.place[0] == 3,
            False,
            {},
        )


class Offering(Walk):
    def get_state(self):
        return self.place, self.fuel  # not a copy

    def set_state(self, state):
        self.place, self.fuel = state


class Forgetful(Walk):
    def get_state(self):
        return self.place

    def set_state(self, state):
        self.place = state


class Cell:
    """It holds a pointer, which nothing can pickle."""

    def __init__(self, value):
        self.pointer = ctypes.pointer(ctypes.c_int(value))


class Cloning(Walk):
    def reset(self, **arguments):
        self.cell = Cell(0)
        return super().reset(**arguments)

    def step(self, action):
        self.place = [self.cell.pointer[0]]
        self.cell.pointer[0] += action
        return super().step(action)

    def __deepcopy__(self, memo):
        twin = copy.copy(self)
        twin.cell = Cell(self.cell.pointer[0])
        return twin


@pytest.mark.parametrize(
    ("kind", "method"),
    [
        (Offering, "its get_state and set_state"),
        (Forgetful, "its attributes"),
        (Cloning, "its attributes, with its own __deepcopy__"),
    ],
)
def test_the_first_way_that_passes_the_checks_is_taken(kind, method):
    env = gym.wrappers.TimeLimit(kind(), 3)
    agent = OLTA(env, seed=0)
    assert trace(env, agent, 3) == [(1, [1.0]), (1, [2.0]), (1, [3.0])]
    assert insides(agent).link.twin.method == method


@pytest.mark.parametrize("form", ["generator", "its state", "a new one"])
def test_a_state_that_holds_the_noise_does_not_foresee_it(form):
    class Coin(Game):
        def reward(self, action):
            return float(action == self.np_random.integers(2))

        def get_state(self):
            return self.x, self.np_random if form == "generator" else self.np_random.bit_generator.state

        def set_state(self, state):
            self.x = state[0]
            if form == "generator":
                self.np_random = state[1]
            else:
                self.np_random = np.random.default_rng() if form == "a new one" else self.np_random
                self.np_random.bit_generator.state = state[1]

    env, wins = Coin(), 0
    agent, (obs, _) = OLUCT(env, budget=4, horizon=0, seed=0), env.reset(seed=0)
    for _ in range(100):
        obs, reward, *_ = env.step(agent.act(obs))
        wins += reward
    assert wins < 70
