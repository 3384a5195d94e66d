"""An agent is a good neighbour to other threads, and gives back all that it borrows."""

import itertools
import random
import sys
import threading

import numpy as np
import pytest
from helpers import Game, trace
from scipy import stats

from olta_gym import OLUCT
from olta_gym.adapters.twin import borrowing
from olta_gym.system.interrupts import Guard

SMALL = {"budget": 4, "horizon": 1, "seed": 0}
PRICES = np.arange(5.0)
OTHER_PRICES = np.arange(5.0)


class Noisy(Game):
    def reward(self, action):
        return action + np.random.random() + PRICES[1]


class Quiet(Game):
    def reward(self, action):
        return action + self.np_random.random() + OTHER_PRICES[1]


def in_another_thread(work):
    results = []
    thread = threading.Thread(target=lambda: results.append(work()), daemon=True)
    thread.start()
    thread.join()  # the test's time-out ends a wait for a lock
    return results[0]


def test_generators_that_steps_do_not_use_are_not_rewound_under_another_thread():
    draws, done = [], threading.Event()
    threading.Thread(target=done.wait, daemon=True).start()

    def leaf(obs):
        draws.append(in_another_thread(lambda: (np.random.random(), random.random())))
        return 0.0

    np.random.seed(0), random.seed(0)
    trace(env := Quiet(), OLUCT(env, leaf_value=leaf, **SMALL), 5)
    done.set()
    numpys, pythons = np.random.RandomState(0), random.Random(0)
    assert len(draws) >= 20 and draws == [(numpys.random(), pythons.random()) for _ in draws]


@pytest.mark.parametrize("has_company", [False, True])
def test_a_generator_that_a_library_draws_from_is_found_and_borrowed(has_company):
    class Coin(Game):
        def reward(self, action):
            return float(action == (stats.norm.rvs() > 0))

    done = threading.Event()
    if has_company:
        threading.Thread(target=done.wait, daemon=True).start()
    agent, (obs, _) = OLUCT(env := Coin(), budget=2, horizon=0, seed=0), env.reset()
    agent.act(obs)
    np.random.seed(1)
    wins = sum(env.step(agent.act(obs))[1] for _ in range(60))
    done.set()
    assert wins < 45 and np.random.random() == (own := np.random.RandomState(1), own.normal(size=60))[0].random()


def test_an_agent_does_not_wait_for_one_that_has_borrowed_other_things():
    other, (obs, _) = OLUCT(quiet := Quiet(), **SMALL), quiet.reset(seed=0)
    actions = []

    def leaf(_):
        actions.append(in_another_thread(lambda: other.act(obs)))
        return 0.0

    OLUCT(env := Noisy(), leaf_value=leaf, **SMALL).act(env.reset()[0])
    assert len(actions) == 4


def test_two_claims_on_one_thing_take_turns():
    first, second, order = borrowing.Claim(), borrowing.Claim(), []
    first.take(["shared"])
    thread = threading.Thread(target=lambda: (second.take(["own", "shared"]), order.append("second"), second.drop()))
    thread.start()
    thread.join(0.05)
    order.append("first")
    first.drop()
    thread.join()
    assert order == ["first", "second"]


def test_an_interrupt_at_any_line_of_the_borrowing_leaves_nothing_borrowed():
    agent, (obs, _) = OLUCT(env := Noisy(), budget=2, horizon=0, seed=0), env.reset()
    agent.act(obs)
    files = (borrowing.__file__, "twin/twin.py", "agents/agent.py", "checks/replay.py")
    prices, stream = PRICES, np.random.get_state()[1:3]
    for line in itertools.count():
        lines = itertools.count()

        def interrupt(frame, event, _, line=line, lines=lines):
            if event == "line" and next(lines) == line:
                raise KeyboardInterrupt
            return interrupt if frame.f_code.co_filename.endswith(files) else None

        earlier = sys.gettrace()
        try:
            sys.settrace(interrupt)
            agent.act(obs)
            break
        except KeyboardInterrupt:
            pass
        finally:
            sys.settrace(earlier)
        assert not borrowing._claimed and PRICES is prices and np.random.get_state()[2] == stream[1], line
        assert np.array_equal(np.random.get_state()[1], stream[0]) and Guard.active is None
    assert line > 200
