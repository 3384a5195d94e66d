"""Planning harms nothing that the live env holds or writes to, and says when it would see too much."""

import gc
import logging
import os

import gymnasium as gym
import pytest
from helpers import Game, trace

from olta_gym import OLTA, register_snapshot

pytestmark = pytest.mark.filterwarnings("ignore:within")
SMALL = {"planner": "beam", "budget": 40, "horizon": 3, "seed": 0}


class Tool:
    def __init__(self, closed):
        self.close = closed.append

    def __del__(self):
        self.close("closed")


def test_no_copy_runs_a_finalizer():
    closed = []
    env = Game()
    env.tool = Tool(closed)
    trace(env, OLTA(env, **SMALL), 3)
    gc.collect()
    assert not closed


class Piped(Game):
    def __init__(self):
        self.reader, self.writer = os.pipe()
        os.set_blocking(self.reader, False)

    def reward(self, action):
        os.write(self.writer, b"x")
        return float(action)

    def close(self):
        os.close(self.reader), os.close(self.writer)


def test_a_handle_is_refused_before_any_step_and_a_second_env_serves_a_snapshot():
    class Registered(Piped):
        pass

    register_snapshot(Registered, save=lambda env: env.x.copy(), restore=lambda env, x: setattr(env, "x", x.copy()))
    refused, served = Piped(), Registered()
    with pytest.raises(ValueError, match="'writer' is a handle"):
        OLTA(refused, **SMALL).act(refused.reset()[0])
    assert OLTA(served, **SMALL).act(served.reset()[0]) == 1
    for env in (refused, served):
        with pytest.raises(BlockingIOError):
            os.read(env.reader, 1)
        env.close()


def test_only_real_steps_are_logged(caplog):
    class Talking(Game):
        def reward(self, action):
            logging.getLogger("plant").warning("at %s", self.x[0])
            return float(action)

    trace(env := Talking(), OLTA(env, **SMALL), 2)
    assert caplog.messages == ["at 1.0", "at 2.0"]


class Diary(gym.Wrapper):
    def step(self, action):
        with open(self.path, "a") as file:
            print(action, file=file)
        return self.env.step(action)


def test_a_wrapper_that_writes_a_file_is_named_once(tmp_path):
    env = Diary(Game())
    env.path = tmp_path / "diary"
    with pytest.warns(UserWarning, match="wrapper Diary .* make the agent on the env inside") as caught:
        trace(env, OLTA(env, **SMALL), 3)
    assert len(caught) == 1


class Honest(Game):
    def reset(self, **arguments):
        obs, info = super().reset(**arguments)
        self.prices = self.np_random.normal(size=50)
        self.x[0] = self.np_random.integers(9)
        return obs, info

    def reward(self, action):
        return action * self.np_random.normal()


class Market(Honest):
    def reward(self, action):
        return action * self.prices[int(self.x[0])]


def test_what_reset_draws_is_named_only_if_it_is_unseen_and_matters():
    with pytest.warns(UserWarning, match="see prices, which reset draws") as caught:
        trace(env := Market(), OLTA(env, **SMALL), 3)
    trace(env := Honest(), OLTA(env, **SMALL), 3)
    assert len(caught) == 1


class Plant(Game):
    """Only its fourth step writes into the large table."""

    def __init__(self):
        self.parts = [{"gain": float(number)} for number in range(3000)]

    def reward(self, action):
        if self.x[0] == 4 and action:
            part = self.parts[7]
            part.update(gain=-part["gain"])
        return float(self.x[0] == 5) * -self.parts[7]["gain"] - 0.1 * action


def test_a_late_write_into_a_fixed_object_is_planned_with_and_never_reaches_the_live_one():
    env = gym.wrappers.TimeLimit(Plant(), 5)
    actions = [action for action, _ in trace(env, OLTA(env, seed=0), 5)]
    assert actions == [0, 0, 0, 1, 0] and env.unwrapped.parts[7]["gain"] == -7
