"""The command `olta check`."""

import json

import gymnasium as gym
import numpy as np
import pytest
from helpers import Game


class Shop(Game):
    def __init__(self, trouble=None):
        self.trouble, self.catalogue = trouble, [{"price": number} for number in range(999)]
        self.parts = {"feed": (number for number in range(9))} if trouble == "generator" else {}

    def reset(self, **arguments):
        obs, info = super().reset(**arguments)
        self.takings, self.demand = 0.0, self.np_random.random(99)
        return obs, info

    def step(self, action):
        self.x = (self.x + action + self.np_random.integers(2)) % 4
        reward = self.demand[int(self.x[0])] + self.catalogue[1]["price"] + (1 / 0 if self.trouble == "bug" else 0)
        self.takings += reward
        return np.array(self.x), reward, False, False, {}


@pytest.fixture
def check(olta, monkeypatch):
    spec = gym.envs.registration.EnvSpec("Shop-v0", Shop, max_episode_steps=9, disable_env_checker=True)
    monkeypatch.setitem(gym.registry, spec.id, spec)
    return lambda *flags: olta("check", spec.id, *flags)


def test_it_tells_how_an_env_is_planned_on(check):
    status, out, _ = check("--json")
    found = json.loads(out)
    assert status == 0 and found["can_plan"] and (found["planner"], found["copied_by"]) == ("graph", "its attributes")
    assert (found["state"], found["bookkeeping"], found["foreseen"]) == (["x"], ["takings"], ["demand"])
    assert found["is_noisy"] and "catalogue" in found["fixed"] and "draw it in step" in found["problems"][0]["remedy"]
    assert "bookkeeping      takings" in check()[1]


@pytest.mark.parametrize(("trouble", "cause"), [("generator", "parts['feed']"), ("bug", "ZeroDivisionError")])
def test_an_env_that_cannot_be_planned_on_gets_its_cause_and_a_remedy(check, trouble, cause):
    status, out, _ = check("-e", f"trouble={trouble}", "--json")
    found = json.loads(out)
    assert (
        status == 1
        and not found["can_plan"]
        and cause in found["problems"][0]["problem"]
        and found["problems"][0]["remedy"]
    )


@pytest.mark.parametrize(
    ("env_id", "planner", "is_noisy"), [("TrackDiscrete", "oluct", True), ("Pendulum-v1", "cem", False)]
)
def test_known_envs(olta, env_id, planner, is_noisy):
    found = json.loads(olta("check", env_id, "--json")[1])
    assert (found["planner"], found["is_noisy"], found["problems"]) == (planner, is_noisy, [])
