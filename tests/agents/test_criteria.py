import math

import numpy as np
import pytest
from helpers import episodes, make, trace
from scipy import stats

from olta_gym import OLTA, Model
from olta_gym.agents import criteria
from olta_gym.compiled.kernel import Kernel
from olta_gym.planners import statistics
from olta_gym.planners.contract import Remedy


def unwrapped(samples, state, angle):
    rows = np.vstack([samples, state]).astype(float)
    if angle >= 0:
        centre = np.angle(np.exp(1j * rows[:-1, angle]).sum())
        rows[:, angle] = centre + np.angle(np.exp(1j * (rows[:, angle] - centre)))
    return rows[:-1], rows[-1]


def numpy_sdsd(samples, state, angle):
    samples, state = unwrapped(samples, state, angle)
    variances, axes = np.linalg.eigh(
        np.atleast_2d(np.cov(samples.T, bias=True)) if len(samples) > 1 else np.zeros((len(state),) * 2)
    )
    offsets, flat = (state - samples.mean(axis=0)) @ axes, variances <= 1e-12
    return math.inf if (abs(offsets[flat]) > 1e-6).any() else math.sqrt((offsets[~flat] ** 2 / variances[~flat]).sum())


def numpy_sdv(samples, state, angle):
    samples, _ = unwrapped(samples, state, angle)
    divisors = np.maximum(abs(samples.mean(axis=0)), 1e-12)
    if angle >= 0 or len(divisors) == 1:
        divisors[angle] = 1
    return (samples.var(axis=0) / divisors).mean()


def numpy_sdm(samples, state, angle):
    return np.isclose(*unwrapped(samples, state, angle), rtol=0, atol=1e-9).all(axis=1).mean()


def clouds():
    rng = np.random.default_rng(0)
    yield rng.normal(5, 1, (30, 1)), [6.0], -1
    yield np.array([[1.0, 2, 3, 1]]), [1.0, 2, 3, 1], 2
    yield np.array([[1.0, 2, 3, 1]]), [1.0, 2.1, 3, 1], 2
    yield np.tile([0.1, 0.7, -3, 0.3], (7, 1)), [0.1, 0.7, -3, 0.3], 2
    for count in (2, 3, 5, 50):
        samples = rng.normal([3, 2, math.pi, 0.1], 0.2, (count, 4)) @ (np.eye(4) + 0.01)
        samples[:, 2] = (samples[:, 2] + math.pi) % (2 * math.pi) - math.pi
        yield samples, samples[0], 2
        yield samples, [3, 2, -3.1, 0.1], 2
    on_a_line = np.array([[4.0, 3, 0, 1]] * 6 + [[3, 2, -math.pi / 2, 1]] * 2)
    yield on_a_line, on_a_line[-1], 2
    yield on_a_line, [3, 4, math.pi / 2, 1], 2


@pytest.mark.parametrize("compiled", [True, False])
@pytest.mark.parametrize(
    ("ours", "theirs"),
    [(statistics.mahalanobis, numpy_sdsd), (statistics.dispersion, numpy_sdv), (statistics.equal_share, numpy_sdm)],
)
def test_statistics_equal_numpys(ours, theirs, compiled):
    for samples, state, angle in clouds():
        value = Kernel(ours, compiled=compiled).call(np.vstack([samples, state]), angle)
        assert value == pytest.approx(theirs(samples, state, angle), rel=1e-6, abs=1e-12)


@pytest.mark.parametrize("criterion", ["sdsd", "sdv", "rdv"])
def test_an_agent_judges_the_samples_that_its_tree_shows(name, criterion):
    env = make(name, misstep=0.2)
    agent, judged = OLTA(env, criterion, seed=0), 0
    obs, _ = env.reset(seed=0)
    for _ in range(40):
        subtree = agent.tree and agent.tree.child(agent.last_decision.action)
        action, decision = agent.act(obs), agent.last_decision
        if decision.statistic is not None:
            samples = np.reshape(subtree.states, (len(subtree.states), -1))[:, :4]
            measure = {"sdsd": numpy_sdsd, "sdv": numpy_sdv}.get(
                criterion, lambda *_, tree=subtree: tree.child(tree.action).returns.var()
            )
            assert decision.statistic == pytest.approx(
                measure(samples, np.ravel(obs)[:4], 2 if "PTSP" in name else -1), abs=1e-9
            )
            assert decision.reused == (decision.statistic <= decision.threshold + 1e-9)
            assert (decision.model_calls == 0) == decision.reused and decision.reason.startswith(criterion)
            judged += 1
        obs, _, terminated, *_ = env.step(action)
        obs = env.reset()[0] if terminated else obs
    assert judged > 10


def test_reasons_read_well():
    for verdict, reason in [
        (
            (Remedy.REPLAN, "the gap", 2.3456, 1.0, False, "sdsd"),
            "sdsd: planned anew, because the gap is 2.3, above the limit of 1.",
        ),
        ((Remedy.REPLAN, "the gap", 1.0004, 1.0), "Planned anew, because the gap is 1.0004, above the limit of 1."),
        (
            (Remedy.NONE, "the share", 0.9, 0.8, True, "sdm"),
            "sdm: kept the plan, because the share is 0.9, at least the 0.8 needed.",
        ),
    ]:
        assert criteria.Verdict(*verdict).reason() == reason


def test_modes_of_continuous_samples():
    rng = np.random.default_rng(1)
    samples = np.vstack([rng.normal([5, 3.1], [0.1, 0.1], (80, 2)), rng.normal([3, 3.1], [0.1, 0.1], (20, 2))])
    samples[:, 1] = (samples[:, 1] + math.pi) % (2 * math.pi) - math.pi
    shares = [
        statistics.mode_share(np.vstack([samples, state]), 1) for state in ([5.1, -3.1], [3, 3], [4, 3.1], [5, 1])
    ]
    assert shares == [0.8, 0.2, 0, 0]
    assert np.mean([statistics.mode_share(rng.normal(size=(41, 3)), -1) == 1 for _ in range(200)]) > 0.97


def test_sdm_replans_after_a_misstep_on_the_continuous_track():
    env = make("TrackContinuous", length=500)
    agent, slipped, reused = OLTA(env, "sdm:0.6", max_reuse=1, budget=300, seed=0), [], []
    obs, _ = env.reset(seed=0)
    for _ in range(200):
        action = agent.act(obs)
        reused.append(agent.last_decision.reused if agent.last_decision.reason.startswith("sdm") else None)
        obs, *_, info = env.step(action)
        slipped.append(info["applied_action"] != action)
    judged = [(was, now) for was, now in zip(slipped, reused[1:], strict=False) if now is not None]
    assert not any(now for was, now in judged if was) and np.mean([now for was, now in judged if not was]) > 0.9


def test_wasserstein_equals_scipys_in_one_dimension_and_the_shift_above():
    rng = np.random.default_rng(2)
    first, second = rng.normal(size=(50, 1)), rng.exponential(size=(17, 1))
    assert statistics.wasserstein(first, second, -1) == pytest.approx(
        stats.wasserstein_distance(first[:, 0], second[:, 0])
    )
    cloud = rng.normal(size=(40, 3))
    assert statistics.wasserstein(cloud, cloud + np.array([3, 0, 4]), -1) == pytest.approx(5)
    assert statistics.wasserstein(np.array([[3.1]]), np.array([[-3.1]]), 0) == pytest.approx(2 * math.pi - 6.2)


def test_both_must_keep_and_names_objects_and_functions_mix():
    def replans(criterion):
        env = make("PTSPDiscrete")
        agent = OLTA(env, criterion, seed=0)
        return trace(env, agent, 40), agent.stats.replans

    assert (
        replans("sdsd:0.5 & plain")
        == replans(criteria.SDSD(0.5))
        == replans((lambda tree, obs: True) & criteria.SDSD(0.5))
    )
    assert replans(criteria.Plain() & (lambda tree, obs: False))[1] == 40
    assert replans("periodic:2") == replans(lambda tree, obs: tree.depth < 2)


def test_periodic_and_max_reuse_bound_the_open_loop():
    env = make("TrackContinuous", misstep=0)
    for agent in (OLTA(env, "periodic:3", seed=0), OLTA(env, "plain", max_reuse=2, seed=0)):
        steps, _, _, replans, *_ = episodes(env, agent, 1)[0]
        assert replans == math.ceil(steps / 3)


@pytest.mark.parametrize(
    ("criterion", "message"),
    [
        ("sdds", "did you mean 'sdsd'.*the choices are auto, plain, sdm"),
        ("sdsd:x", "takes a number"),
        ("sdsd:-1", "threshold of sdsd"),
        ("sdm:80", r"threshold of sdm must be a number in \[0, 1\]"),
        ("periodic:1.5", "whole number"),
        ("auto:2", r"thrift.* \[0, 1\]"),
        (3, "criterion must be a function"),
        (lambda tree: True, r"function of \(tree, obs\)"),
    ],
)
def test_bad_criteria(criterion, message):
    with pytest.raises((ValueError, TypeError), match=message):
        OLTA(make("TrackDiscrete"), criterion, seed=0)


def test_a_criterion_that_forgets_to_return_is_caught():
    agent = OLTA(
        Model(lambda state, action, rng: (state + 1, 0.0, False), 2), lambda tree, obs: None, budget=20, seed=0
    )
    agent.act(0)
    with pytest.raises(TypeError, match="must return True"):
        agent.act(1)
