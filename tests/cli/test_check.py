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
        self.takings, self.mood, self.demand = 0.0, 0, self.np_random.random(99)
        return obs, info

    def step(self, action):
        self.x = (self.x + action + self.np_random.integers(2)) % 4
        reward = (
            self.demand[int(self.x[0])]
            + self.catalogue[1]["price"]
            + self.mood
            + (1 / 0 if self.trouble == "bug" else 0)
        )
        self.takings += reward
        self.mood = int(self.np_random.integers(2))
        for feed in self.parts.values():
            next(feed)
        return np.array(self.x), reward, False, False, {}


@pytest.fixture
def check(olta, monkeypatch):
    spec = gym.envs.registration.EnvSpec("Shop-v0", Shop, max_episode_steps=9, disable_env_checker=True)
    monkeypatch.setitem(gym.registry, spec.id, spec)
    return lambda *flags: olta("check", spec.id, *flags)


def test_it_tells_how_an_env_is_planned_on(check):
    status, out, _ = check("--json")
    found = json.loads(out)
    assert status == 0 and found["can_plan"] and found["copied_by"] == "its attributes" and found["is_noisy"]
    assert (found["state"], found["bookkeeping"], found["fixed"]) == (["mood", "takings", "x"], [], ["catalogue"])
    assert (found["may_be_bookkeeping"], found["hidden"]) == (["takings"], ["mood"])
    assert (found["foreseen"], found["data_series"]) == (["demand"], ["catalogue", "demand"])
    assert "resample=" in found["problems"][0]["remedy"]
    assert all(
        line in check()[1] for line in ["may be declared  takings", "hidden state     mood", "catalogue, demand"]
    )


@pytest.mark.parametrize("form", ["takings", "[takings]", "['takings']"])
def test_it_takes_what_the_user_declares(check, form):
    found = json.loads(check("-a", f"bookkeeping={form}", "--json")[1])
    assert (found["state"], found["bookkeeping"], found["may_be_bookkeeping"]) == (["mood", "x"], ["takings"], [])
    assert found["planner"] == "graph"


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
