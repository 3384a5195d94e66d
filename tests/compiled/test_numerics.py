import math

import numpy as np
import pytest
from scipy import optimize, special, stats

from olta_gym.compiled.angles import cos_sin, wrap
from olta_gym.compiled.jit import inline
from olta_gym.compiled.kernel import Kernel
from olta_gym.compiled.rng import make_random, random_bit
from olta_gym.experiments import estimates
from olta_gym.planners.tree.olop import kl_upper_bound


@inline
def fill(rng, normals, uniforms, picks, bits):
    for index in range(len(normals)):
        normals[index] = rng.standard_normal()
    for index in range(len(uniforms)):
        uniforms[index] = rng.random()
        picks[index] = random_bit(bits, rng)


def draws(normals, uniforms, compiled=True, bits=0b1011_0110_0001):
    arrays = np.empty(normals), np.empty(uniforms), np.empty(uniforms, np.int64)
    Kernel(fill, make_random(12345), compiled=compiled).call(*arrays, bits)
    return arrays


def test_the_generator_gives_one_stream_compiled_or_not():
    assert all(map(np.array_equal, draws(20_000, 2000), draws(20_000, 2000, compiled=False)))


def test_normals_are_normal_out_into_the_tails():
    normals = draws(20_000_000, 0)[0]
    edges = np.array([-np.inf, -4.8, *np.linspace(-4.4, 4.4, 177), 4.8, np.inf])
    counts = np.histogram(normals, edges)[0]
    expected = len(normals) * np.diff(stats.norm.cdf(edges))
    assert stats.chisquare(counts, expected).pvalue > 1e-4
    tail = abs(normals[abs(normals) > 3.7])
    assert stats.kstest(stats.norm.sf(tail) / stats.norm.sf(3.7), "uniform").pvalue > 1e-4
    for values in (normals, normals**2 - 1):
        assert all(abs(values[lag:] @ values[:-lag]) < 4.5 * values.var() * math.sqrt(len(values)) for lag in (1, 2, 5))


def test_uniforms_and_picks_are_uniform():
    _, uniforms, picks = draws(0, 1_000_000)
    assert stats.chisquare(np.histogram2d(uniforms[::2], uniforms[1::2], 32, [[0, 1]] * 2)[0].ravel()).pvalue > 1e-4
    chosen, counts = np.unique(picks, return_counts=True)
    assert chosen.tolist() == [0, 5, 6, 8, 9, 11] and stats.chisquare(counts).pvalue > 1e-4


def test_angles():
    for angle in [*np.linspace(-4 * math.pi, 4 * math.pi, 5001), math.pi, np.nextafter(-math.pi, -4)]:
        assert cos_sin(angle) == pytest.approx((math.cos(angle), math.sin(angle)), abs=1e-14)
        assert -math.pi <= wrap(angle) < math.pi and math.sin((wrap(angle) - angle) / 2) == pytest.approx(0, abs=1e-14)


@pytest.mark.parametrize("mean", [0, 0.01, 0.5, 0.9])
@pytest.mark.parametrize("level", [1e-4, 0.05, 1])
def test_the_kl_bound_is_the_root_that_scipy_finds(mean, level):
    root = optimize.brentq(lambda q: special.rel_entr([mean, 1 - mean], [q, 1 - q]).sum() - level, mean, 1 - 1e-15)
    assert kl_upper_bound(mean, level) == pytest.approx(root, abs=1e-6)


@pytest.mark.parametrize("count", [2, 3, 4, 10, 500])
def test_intervals_are_students(count):
    values = np.random.default_rng(count).exponential(size=count)
    low, high = stats.ttest_1samp(values, 0).confidence_interval()
    assert estimates.mean(values) == pytest.approx((values.mean(), (high - low) / 2), rel=0.002)


def test_paired_ratios_cover_the_truth_95_times_in_100():
    rng = np.random.default_rng(0)
    shared = rng.exponential(size=(2000, 200))
    ratios = [
        estimates.ratio(1.2 * (row + rng.exponential(size=200)), row + rng.exponential(size=200)) for row in shared
    ]
    assert 0.93 < np.mean([abs(ratio.value - 1.2) < ratio.margin for ratio in ratios]) < 0.97
