import itertools

import numpy as np
import pytest
from helpers import episodes, make, trace
from scipy import sparse, stats
from scipy.sparse import csgraph

from olta_gym import OLTA, OLUCT, generate_map
from olta_gym.agents.agent import insides
from olta_gym.envs.maps import route
from olta_gym.envs.optimum import least_expected_steps
from olta_gym.planners import statistics


@pytest.mark.parametrize(("name", "count"), [("TrackDiscrete", 3000), ("TrackContinuous", 150), ("PTSPDiscrete", 60)])
def test_auto_keeps_the_loss_at_under_half_the_calls(name, count):
    env = make(name)
    (loss, _, calls, *_), (their_loss, _, their_calls, *_) = (
        episodes(env, kind(env), count).mean(axis=0) for kind in (OLTA, OLUCT)
    )
    assert loss < 1.1 * their_loss and calls < 0.45 * their_calls


def leaves(tree, prefix=()):
    """Every sample in a tree, as its actions and its return."""
    for action in tree.actions:
        if child := tree.child(action):
            yield from (((*prefix, action), value) for value in child.returns)
            yield from leaves(child, (*prefix, action))


def test_the_recycled_tree_is_the_branch_that_really_came():
    env = make("TrackDiscrete", misstep=0, length=30)
    agent = OLTA(env, "auto:1", budget=400, horizon=30, seed=0)
    advised = agent.act(env.reset(options={"state": 14})[0])
    other = agent.tree.child(1 - advised)
    insides(agent).planner.improve = lambda plan, now: plan  # no top-up
    agent.act(env.step(1 - advised)[0])  # as after a misstep: the agent is not told
    assert sorted(leaves(agent.tree)) == sorted(leaves(other)) != []


def test_the_expected_gain_is_the_normal_loss_function():
    for lead in np.linspace(0, 2.5, 11):
        assert statistics.expected_gain(lead) == pytest.approx(
            stats.norm.pdf(lead) - lead * stats.norm.sf(lead), rel=0.03
        )


def test_the_dial_runs_from_cautious_to_thrifty():
    env = make("TrackContinuous")
    calls = [episodes(env, OLTA(env, f"auto:{thrift}", seed=0), 10)[:, 2].mean() for thrift in (0, 0.5, 1)]
    assert calls[0] > 1.3 * calls[1] > 1.3**2 * calls[2]


def test_the_users_settings_win_and_a_conjunction_keeps_the_preset():
    env = make("PTSPDiscrete")
    assert OLTA(env, exploration=3, seed=0).settings.exploration == 3
    assert trace(env, OLTA(env, seed=0), 5) != trace(env, OLTA(env, "plain", seed=0), 5)
    for criterion in ("auto & periodic:1", "periodic:1 & auto"):
        assert trace(env, OLTA(env, criterion, seed=0), 20) == trace(env, OLTA(env, max_reuse=0, seed=0), 20)


def test_the_route_is_the_shortest_tour():
    layout = generate_map(seed=3, size=12, waypoints=5)
    cells = np.argwhere(~layout.walls)
    steps = csgraph.shortest_path(sparse.csr_matrix(abs(cells[:, None] - cells).sum(axis=2) == 1))
    start, *targets = (cells.tolist().index(list(cell)) for cell in (layout.start, *layout.waypoints))
    shortest = min(steps[(start, *order[:-1]), order].sum() for order in itertools.permutations(targets))
    env = make("PTSPDiscrete", map=layout, misstep=0)
    world = env.unwrapped.world
    assert route.discrete_route(layout).estimate(None, world.start, None) == -shortest
    assert episodes(env, OLTA(env, leaf_value="route", seed=0), 1)[0, 0] <= shortest + 2


def test_the_heuristic_order_is_near_the_exact_one():
    rng, excess = np.random.default_rng(0), []
    for _ in range(20):
        points = rng.random((13, 2))
        table = np.linalg.norm(points[:, None] - points, axis=2)
        order = route.good_order(table[0, 1:], table[1:, 1:]) + 1
        assert sorted(order) == list(range(1, 13))
        excess.append(table[[0, *order[:-1]], order].sum() / (table[0, 1:] + route.held_karp(table[1:, 1:])[-1]).min())
    assert min(excess) > 1 - 1e-9 and np.mean(excess) < 1.02


def test_with_the_route_the_loss_is_near_the_optimum():
    env = make("PTSPDiscrete", misstep=0.2)
    assert episodes(env, OLTA(env, leaf_value="route", seed=0), 100)[:, 0].mean() < 1.1 * least_expected_steps(env)


@pytest.mark.parametrize("name", ["PTSPDiscrete", "PTSPContinuous"])
@pytest.mark.parametrize("waypoints", [6, 20])
@pytest.mark.slow
def test_with_the_route_mazes_are_finished(name, waypoints):
    env = make(name, map=generate_map("maze", seed=1, waypoints=waypoints))
    assert not episodes(env, OLTA(env, leaf_value="route", seed=0), 2)[:, 5].any()
