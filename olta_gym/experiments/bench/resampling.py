"""Intervals and tests that need no assumption about how scores are distributed."""

from collections.abc import Callable, Sequence
from typing import TypeAlias

import numpy as np

Interval: TypeAlias = tuple[float, float]
#: It takes an array of scores for each problem, and reduces their last axes.
Statistic: TypeAlias = Callable[[Sequence[np.ndarray]], np.ndarray]
#: The chance that a comparison of two equal agents calls any of its differences real.
FALSE_ALARM_RATE = 0.02
_RESAMPLES = 4000


def interquartile_mean(strata: Sequence[np.ndarray]) -> np.ndarray:
    """Return the mean of all scores without the lowest and the highest quarter."""
    ordered = np.sort(np.concatenate(strata, axis=-1), axis=-1)
    count = ordered.shape[-1]
    return ordered[..., count // 4 : count - count // 4].mean(axis=-1)


def mean_of_means(strata: Sequence[np.ndarray]) -> np.ndarray:
    """Return the mean over the problems of each one's mean score."""
    return np.mean([scores.mean(axis=-1) for scores in strata], axis=0)


def worst_mean(strata: Sequence[np.ndarray]) -> np.ndarray:
    """Return the mean score of the problem where that is lowest."""
    return np.min([scores.mean(axis=-1) for scores in strata], axis=0)


def bootstrap_interval(statistic: Statistic, strata: Sequence[np.ndarray]) -> Interval | None:
    """Return the 95% interval from resampling each problem's scores by themselves (Agarwal et al., 2021).

    It draws one score fewer than there are, which makes up for the bootstrap's too small variance on few of them
    (McCarthy and Snowden, 1985). There is no interval if a problem has only one score.
    """
    if min(map(len, strata)) < 2:
        return None
    rng = np.random.default_rng(0)
    values = statistic([rng.choice(scores, (_RESAMPLES, len(scores) - 1)) for scores in strata])
    low, high = np.quantile(values, [0.025, 0.975]).tolist()
    return low, high


def beyond_noise(differences: np.ndarray, subsets: Sequence[np.ndarray]) -> list[int]:
    """For each subset of paired differences, return 1 if it is above zero beyond noise, −1 if below, and else 0.

    Each subset gets Wilcoxon's signed-rank statistic. Between equal agents each difference is as likely to have the
    other sign, so the threshold comes from flipping the signs at random. It is that of the largest statistic of all
    subsets (Westfall and Young, 1993), so that looking at many of them raises no more false alarms.
    """
    flips = np.random.default_rng(0).choice(np.array([-1, 1], np.int8), (_RESAMPLES, len(differences)))
    largest_by_chance = np.zeros(_RESAMPLES)
    observed = []
    for subset in subsets:
        moved = subset[differences[subset] != 0]
        ranks = 1.0 + abs(differences[moved]).argsort(kind="stable").argsort()
        weights = ranks / np.linalg.norm(ranks)
        observed.append(np.sign(differences[moved]) @ weights)
        largest_by_chance = np.maximum(largest_by_chance, abs(flips[:, moved] @ weights))
    threshold = np.quantile(largest_by_chance, 1 - FALSE_ALARM_RATE) + 1e-9  # a tie is not beyond it
    return [int(np.sign(statistic)) if abs(statistic) > threshold else 0 for statistic in observed]
