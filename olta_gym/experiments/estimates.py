"""Means and ratios with their 95% intervals."""

import math
import statistics
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np


class Estimate(NamedTuple):
    value: float
    margin: float  # half the 95% interval; NaN from one episode

    def __str__(self) -> str:
        if not math.isfinite(self.margin) or self.margin < 1e-6 * abs(self.value) or not self.margin:
            return f"{self.value:,.0f}" if abs(self.value) >= 1000 else f"{self.value:.4g}"
        decimals = min(max(1 - math.floor(math.log10(self.margin)), 0), 9)
        return f"{self.value:,.{decimals}f} ± {self.margin:,.{decimals}f}"


def t_quantile(degrees: int) -> float:
    """The 97.5% point of Student's t: exact for 1 and 2 degrees, then by Fisher's expansion to within 0.2%."""
    if degrees <= 2:
        return [math.nan, math.tan(0.475 * math.pi), 0.95 * math.sqrt(2 / (1 - 0.95**2))][max(degrees, 0)]
    z = statistics.NormalDist().inv_cdf(0.975)
    terms = [z, (z**3 + z) / 4, (5 * z**5 + 16 * z**3 + 3 * z) / 96, (3 * z**7 + 19 * z**5 + 17 * z**3 - 15 * z) / 384]
    terms.append((79 * z**9 + 776 * z**7 + 1482 * z**5 - 1920 * z**3 - 945 * z) / 92160)
    return sum(term / degrees**power for power, term in enumerate(terms))


def mean_from_moments(count: int, mean: float, mean_square: float) -> Estimate:
    variance = max(mean_square - mean * mean, 0.0) / max(count - 1, 1)
    return Estimate(mean, t_quantile(count - 1) * math.sqrt(variance))


def ratio_from_moments(count: int, x: float, y: float, xx: float, yy: float, xy: float) -> Estimate:
    """mean(x) / mean(y) over paired episodes, by the delta method. The arguments are means of products."""
    if not y:
        return Estimate(math.nan, math.nan)
    ratio = x / y
    return Estimate(ratio, mean_from_moments(count, 0.0, xx - 2 * ratio * xy + ratio**2 * yy).margin / abs(y))


def mean(values: Sequence[float] | np.ndarray) -> Estimate:
    centre = float(np.mean(values))
    return Estimate(centre, mean_from_moments(len(values), 0.0, float(np.var(values))).margin)


def ratio(first: Sequence[float] | np.ndarray, second: Sequence[float] | np.ndarray) -> Estimate:
    x, y = np.asarray(first, float), np.asarray(second, float)
    return ratio_from_moments(len(x), *(float(np.mean(product)) for product in (x, y, x * x, y * y, x * y)))
