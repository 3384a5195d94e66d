"""What the twin reads from a function's bytecode, on each version of Python."""

import random

import numpy as np
import pytest
from helpers import Game

from olta_gym import OLUCT
from olta_gym.adapters.twin.code.bytecode import calls_in, words_of
from olta_gym.agents.agent import insides


def compiled(body):
    scope = {}
    exec(f"def step(self, action, other):\n    {body}", scope)
    return scope["step"].__code__


@pytest.mark.parametrize(
    ("body", "passed", "keywords", "stored_in", "is_dropped"),
    [
        ("lib.go(self.server)", {"server"}, set(), None, True),
        ("lib.go(action, other, client=self.sim.server)", {"server"}, {"client"}, None, True),
        ("self.server = lib.go()", set(), set(), "server", False),
        ("self.sim.server = lib.go(mode=lib.DIRECT)", {"DIRECT"}, {"mode"}, "server", False),
        ("return lib.go(self.n + 1, 2 * self.m, len(self.k), self.server)", {"server"}, set(), None, False),
        ("x = other + lib.go(1 if action else 2, self.server)", {"server"}, set(), None, False),
        ("lib.go(*other, client=3)", set(), {"client"}, None, True),
        ("return [lib.go(one, self.server) for one in other]", {"server"}, set(), None, False),
        ("try:\n        pass\n    finally:\n        lib.go(self.server)", {"server"}, set(), None, True),
    ],
)
def test_a_call_is_described(body, passed, keywords, stored_in, is_dropped):
    call = next(call for call in calls_in(compiled(body)) if call.callee == ("lib", "go"))
    assert call[2:] == (passed, keywords, stored_in, is_dropped)


def test_the_names_and_the_assignments_of_inner_functions_count():
    words = words_of(
        compiled("def inner():\n        global n\n        n = self.x = np.random.normal()\n    y = 'text'")
    )
    assert (words.stored, words.stored_globals) == ({"n", "x"}, {"n"})
    assert ("np", "random", "normal") in words.dotted_names and "text" in words.texts


@pytest.mark.parametrize(
    ("draw", "borrowed"),
    [
        (lambda env: env.np_random.random() + np.random.default_rng(0).random(), set()),
        (lambda env: np.random.random(), {"numpy.random"}),
        (lambda env: random.choice([1, 2]), {"random"}),
    ],
)
def test_a_draw_from_a_global_generator_is_found_though_no_trial_step_makes_it(draw, borrowed):
    class Rare(Game):
        def reward(self, action):
            return draw(self) if self.x[0] == 1000 else 0.0

    agent = OLUCT(env := Rare(), budget=2, horizon=0, seed=0)
    agent.act(env.reset()[0])
    assert insides(agent).link.twin.usage.generators == borrowed
