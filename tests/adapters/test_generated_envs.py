"""On envs that keep their state in many ways, the twin is exact, the live env is untouched, and play is optimal.

`GENERATED_ENVS=5000` runs it long.
"""

import os
import random

import pytest
from generated_envs import BOOKKEEPING, generate

from olta_gym import OLTA, Node

COUNT = int(os.environ.get("GENERATED_ENVS", "30"))
pytestmark = pytest.mark.filterwarnings("ignore:within", "ignore:plans on .* see a hidden", "ignore:.*bookkeeping=")


def all_of(env):
    bare = env.unwrapped
    books = bare.total, bare.best, bare.stamp, bare.calls, list(bare.history), list(bare.visits), bare.log.tolist()
    return bare.get(), books, repr(bare.pay)


def simulating(rng, log):
    """A planner that only notes random runs of the twin."""

    def planner(search, state):
        log.clear()  # a decision starts again if it finds a write to what was fixed
        for _ in range(3):
            place, run, ended = state, [], False
            while not ended:
                place, reward, ended = search.step(place, action := rng.choice(search.legal(place)))
                run.append((action, reward, ended))
            log.append(run)
        (root := Node()).child(0).add(state, 0.0)
        return root

    return planner


@pytest.mark.parametrize("seed", range(COUNT))
def test_the_twin_is_exact_and_harmless_and_play_is_optimal(seed, tmp_path):
    rules, env, source = generate(seed, tmp_path)
    print(source)
    rng, runs, cells = random.Random(seed), [], len(rules.moves)
    settings = {"seed": seed, "bookkeeping": BOOKKEEPING if seed % 2 else None}
    agent, simulator = OLTA(env, **settings), OLTA(env, "periodic:1", planner=simulating(rng, runs), **settings)
    for _ in range(3):
        start = {"cell": rng.randrange(cells), "fuel": rng.randrange(2), "goal": rng.randrange(cells)}
        obs, _ = env.reset(options=start | {"clock": rules.length * (rules.clock == "counts down")})
        agent.reset(), simulator.reset()
        state, ended, action = (*start.values(), 0, 0), False, None
        while not ended:
            before = all_of(env)
            simulator.act(obs, last_action=action)
            action = agent.act(obs)
            assert all_of(env) == before
            while runs:
                place = state
                for played, *outcome in runs.pop():
                    place, *expected = rules.step(place, played)
                    assert outcome == expected
            worth = rules.best(state)
            assert worth[action] == max(worth), agent.settings.planner
            obs, reward, terminated, truncated, _ = env.step(action)
            state, expected, ended = rules.step(state, action)
            assert (obs, reward, terminated or truncated) == (state[0], expected, ended)
            change = rng.choice(["goal", "fuel", "pay", *[None] * 7])
            if change == "pay":
                cell, move, pay = rng.randrange(cells), rng.randrange(2), rng.randint(-6, 6)
                env.unwrapped.pay[cell][move] = rules.pay[cell][move] = pay
            elif change:
                env.unwrapped.put({change: (value := rng.randrange(cells))})
                state = (state[0], value, *state[2:]) if change == "fuel" else (*state[:2], value, *state[3:])
