"""Agreement with a separate, plain implementation of the same rules, and with closed forms."""

import itertools
import math

import numpy as np
import pytest
from helpers import episodes, make

from olta_gym import OLTA, OLUCT
from olta_gym.experiments import theory

# Measured with that implementation: env, agent, q, then steps and model calls, each with its standard error.
REFERENCE = [
    ("TrackDiscrete", "oluct", 0.1, 2.226, 0.004, 113.4, 0.5),
    ("TrackDiscrete", "oluct", 0.3, 2.935, 0.008, 172.2, 0.5),
    ("TrackDiscrete", "plain", 0.1, 2.463, 0.005, 73.8, 0.5),
    ("TrackDiscrete", "plain", 0.3, 3.589, 0.011, 114.6, 0.5),
    ("TrackDiscrete", "sdm", 0.1, 2.235, 0.004, 75.0, 0.5),
    ("TrackDiscrete", "sdm", 0.3, 2.998, 0.009, 157.4, 0.5),
    ("TrackDiscrete", "sdv", 0.1, 2.387, 0.005, 85.2, 0.5),
    ("TrackDiscrete", "sdv", 0.3, 2.994, 0.009, 165.7, 0.5),
    ("TrackDiscrete", "sdsd", 0.1, 2.245, 0.004, 72.2, 0.5),
    ("TrackDiscrete", "sdsd", 0.3, 3.255, 0.010, 129.1, 0.5),
    ("TrackDiscrete", "rdv", 0.1, 2.456, 0.005, 73.6, 0.5),
    ("TrackDiscrete", "rdv", 0.3, 3.583, 0.011, 114.6, 0.5),
    ("TrackContinuous", "oluct", 0.1, 32.227, 0.137, 67857.1, 330.0),
    ("TrackContinuous", "plain", 0.1, 41.768, 0.253, 17304.0, 119.1),
    ("TrackContinuous", "sdv", 0.1, 33.224, 0.154, 40868.8, 254.6),
    ("TrackContinuous", "sdsd", 0.1, 38.775, 0.221, 21976.9, 191.4),
    ("TrackContinuous", "rdv", 0.1, 35.151, 0.191, 53993.6, 300.8),
    ("PTSPDiscrete", "oluct", 0.1, 113.183, 0.951, 525765.8, 4472.7),
    ("PTSPDiscrete", "plain", 0.1, 128.186, 1.261, 164616.9, 1872.9),
    ("PTSPDiscrete", "sdm", 0.1, 122.507, 1.087, 196942.5, 1938.1),
    ("PTSPDiscrete", "sdv", 0.1, 122.446, 0.996, 196393.7, 1880.8),
    ("PTSPDiscrete", "sdsd", 0.1, 124.521, 1.078, 182504.4, 1848.7),
    ("PTSPDiscrete", "rdv", 0.1, 124.910, 1.439, 481638.1, 4182.7),
    ("PTSPContinuous", "oluct", 0.1, 257.827, 9.705, 4141617.8, 158977.4),
    ("PTSPContinuous", "plain", 0.1, 533.227, 21.139, 1282963.7, 53126.2),
    ("PTSPContinuous", "sdv", 0.1, 344.227, 14.563, 1600585.8, 69067.5),
]
EPISODES = {"TrackDiscrete": 3000, "TrackContinuous": 150, "PTSPDiscrete": 60, "PTSPContinuous": 12}


@pytest.mark.parametrize("row", REFERENCE, ids=lambda row: "-".join(map(str, row[:3])))
def test_steps_and_calls_agree_with_the_reference(row):
    name, criterion, misstep, *expected = row
    env = make(name, misstep=misstep)
    results = episodes(
        env, OLUCT(env, seed=0) if criterion == "oluct" else OLTA(env, criterion, seed=0), EPISODES[name]
    )
    for ours, (mean, error) in zip(results.T[[0, 2]], np.reshape(expected, (2, 2)), strict=True):
        assert abs(ours.mean() - mean) < 4 * math.hypot(error, ours.std(ddof=1) / math.sqrt(len(ours)))


@pytest.mark.parametrize("misstep", [0, 0.2, 0.4, 0.9])
def test_loss_on_the_discrete_track_is_near_the_optimum(misstep):
    env = make("TrackDiscrete", misstep=misstep)
    steps = episodes(env, OLUCT(env, budget=200, seed=0), 2000)[:, 0].mean()
    assert steps == pytest.approx(2 / max(1 - misstep, misstep), rel=0.06)


def enumerated_values(length, misstep, discount, start, steps):
    """For each first action, the best value of any sequence, by walking every one."""
    best = [0.0, 0.0]
    for sequence in itertools.product((0, 1), repeat=steps):
        where, value = {start: 1.0}, 0.0
        for time, action in enumerate(sequence):
            following = dict.fromkeys(range(length + 1), 0.0)
            for cell, chance in where.items():
                following[cell + 2 * action - 1] += chance * (1 - misstep)
                following[cell - 2 * action + 1] += chance * misstep
            value += discount**time * (following.pop(0) + following.pop(length))
            where = following
        best[sequence[0]] = max(best[sequence[0]], value)
    return np.array(best)


def test_action_values_approach_those_of_enumeration():
    exact, errors = enumerated_values(4, 0.2, 0.6, 1, 11), []
    for budget in (100, 300_000):
        agent = OLUCT(make("TrackDiscrete", misstep=0.2), budget=budget, discount=0.6, exploration=2, horizon=0, seed=0)
        agent.act(1)
        errors.append(abs(agent.tree.values - exact))
    assert errors[1][0] < 0.01 and errors[1][1] < 0.08 and errors[1].sum() < errors[0].sum() / 2


def test_the_bounds_by_hand():
    assert [theory.least_budget(1000, depth, 2) for depth in range(4)] == [1000, 14, 6, 4]
    assert theory.node_failure_bound(100, 4, 0.5) == pytest.approx(0.1)
    assert theory.failure_bound(1000, 2, 2, 0.27) == pytest.approx(6 ** -(0.27**2))
    assert theory.failure_bound(1000, 3, 0, 0.27) == 1


def test_measured_failures_fall_with_the_budget_and_rise_with_the_depth():
    exact = theory.open_loop_values(4, 0.2, 0.5, np.eye(5)[1])
    assert exact == pytest.approx(enumerated_values(4, 0.2, 0.5, 1, 11), abs=1e-3)
    small, large = theory.failure_rates([20, 2000], 200, 0)
    assert (large < small).all() and small[3] > small[0]
