import math

import gymnasium as gym
import numpy as np
import pytest
from helpers import make, trace
from scipy import stats

from olta_gym import OLTA, OLUCT, Model


def linear(x, action, rng):
    return 0.9 * x + action + rng.normal(0.0, 0.5), -abs(x), False


def gaussian(obs, x):
    return math.exp(-0.5 * (obs - x) ** 2)


@pytest.mark.parametrize("compiled", [False, True])
def test_the_belief_matches_a_kalman_filter(compiled):
    model = Model(linear, [-1.0, 1.0], likelihood=gaussian, prior=lambda rng: rng.normal(0, 2), compiled=compiled)
    agent, rng = OLUCT(model, particles=6000, budget=4, horizon=1, seed=0), np.random.default_rng(0)
    x, mean, variance = 1.0, 0.0, 4.0
    for _ in range(8):
        obs = x + rng.normal()
        gain = variance / (variance + 1)
        mean, variance = mean + gain * (obs - mean), (1 - gain) * variance
        action = agent.act(obs)
        assert agent.belief.mean() == pytest.approx(mean, abs=0.07) and agent.belief.var() == pytest.approx(
            variance, rel=0.12
        )
        x, mean, variance = linear(x, action, rng)[0], 0.9 * mean + action, 0.81 * variance + 0.25


@pytest.mark.parametrize("obs", [20.0, 2.0, -30.0])
def test_the_first_belief_is_a_flat_prior_weighted_by_the_observation(obs):
    agent = OLUCT(make("TrackContinuous", observation_noise=8), particles=3000, seed=0)
    agent.act([obs])
    assert stats.kstest(agent.belief[:, 0], stats.truncnorm(-obs / 8, (50 - obs) / 8, obs, 8).cdf).pvalue > 1e-3


@pytest.mark.slow
def test_the_first_belief_keeps_out_of_the_walls():
    agent = OLUCT(make("PTSPContinuous", observation_noise=0.3), budget=5, seed=0)
    agent.act([3.8, 3.8, 4.0, -0.5, 0, 1, 0])
    assert np.hypot(*(agent.belief[:, :2] - 3.8).T).min() > 0.6 and (agent.belief[:, 4:] == [0, 1, 0]).all()


def test_a_users_prior_counts():
    agent = OLUCT(make("TrackContinuous", observation_noise=8), prior=[[10.0], [14.0]], seed=0)
    agent.act([20.0])
    assert np.mean(agent.belief == 14) == pytest.approx(1 / (1 + math.exp(-0.5)), abs=0.05)


@pytest.mark.parametrize("criterion", ["auto", "wasserstein", "sdsd", "sdm", "sdv", "rdv"])
def test_the_true_state_changes_no_decision(criterion):
    runs = []
    for start in (10.0, 40.0):
        env = make("TrackContinuous", observation_noise=4)
        agent = OLTA(env, criterion, seed=0)
        env.reset(seed=0, options={"state": [start]})
        for obs in (30, 27, 35, 31, 36, 33):
            env.step(agent.act([obs]))
            runs.append(agent.last_decision)
    assert runs[:6] == runs[6:] and any(decision.statistic is not None for decision in runs)


def test_the_belief_recovers_when_its_particles_die_out():
    env = make("TrackContinuous", observation_noise=0.5)
    agent = OLTA(env, seed=0)
    trace(env, agent, 3)
    agent.act([5.0])
    assert agent.belief.mean() == pytest.approx(5, abs=0.2)


def test_the_belief_beats_the_raw_observation_on_the_ptsp():
    env = make("PTSPContinuous", observation_noise=0.15)
    agent, (obs, _), errors = OLTA(env, budget=30, seed=0), env.reset(seed=0), []
    for _ in range(60):
        action, truth = agent.act(obs), env.unwrapped.simulator.state[:2]
        errors.append([np.hypot(*(guess - truth)) for guess in (agent.belief[:, :2].mean(axis=0), obs[:2])])
        obs = env.step(action)[0]
    assert np.median(errors, axis=0)[0] < 0.75 * np.median(errors, axis=0)[1]


def test_bad_input():
    env = make("TrackContinuous", observation_noise=1)
    with pytest.raises(ValueError, match="particles must be a whole number from 1"):
        OLTA(env, particles=0, seed=0)
    with pytest.raises(ValueError, match="max_calls must be above"):
        OLTA(env, max_calls=100, particles=100, seed=0)
    with pytest.raises(ValueError, match="may not read the state"):
        OLTA(gym.wrappers.NormalizeObservation(env), seed=0)
    with pytest.raises(ValueError, match="needs prior="):
        OLTA(Model(linear, 2, likelihood=gaussian), seed=0)
    with pytest.raises(ValueError, match="further off the map"):
        OLTA(env, seed=0).act([1e6])


def test_calls_are_counted_also_when_time_runs_out(clock):
    calls = []

    def counted(x, action, rng):
        calls.append(x)
        clock.seconds += 0.0001
        return linear(x, action, rng)

    agent = OLUCT(
        Model(counted, 2, likelihood=gaussian), prior=[0.0], particles=10, horizon=10**6, time_limit=0.002, seed=0
    )
    agent.act(0.0), agent.act(0.1)
    assert agent.stats.model_calls == len(calls) >= 10
