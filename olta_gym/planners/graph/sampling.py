"""Which pairs of a state and an action a solved graph should sample again."""

import numpy as np

from olta_gym.planners.graph.store import Graph
from olta_gym.planners.graph.values import Assessment

#: Spread over all pairs, and again over those of the plan, before the model is taken to have no noise.
REPEATS = 600
_LEAST_SAMPLES = 8  # of each pair under noise, and else of each pair of the plan
_LEAST_IN_ALL = 4000  # under noise, so that rare outcomes show
_MOST_SAMPLES = 2000  # for a pair on average, beyond which a doubt comes from actions that are about equal
_TOLERANCE = 0.003  # of what choosing well is worth
_EVEN_SHARE = 0.25  # of a round's samples, which go to all pairs alike


def pairs_to_sample(graph: Graph, nodes: np.ndarray, assessment: Assessment, calls: int, care: float) -> np.ndarray:
    """Return pairs of these nodes, each as often as it is to be sampled. They are none if the graph knows enough."""
    counts = graph.counts()[nodes]
    is_usable = (counts > 0) & graph.arrays.allowed[nodes]
    pairs = (nodes[:, None] * graph.choices + np.arange(graph.choices))[is_usable]
    if not len(pairs) or calls <= 0:
        return pairs[:0]
    counts = counts[is_usable]
    needs = assessment.needs[nodes][is_usable]
    if graph.is_noisy:
        more = _more_under_noise(counts, needs, assessment.doubt * care**2, calls)
    else:
        more = _more_to_find_noise(counts, needs > 0, graph.counts().sum() - np.count_nonzero(graph.counts()))
    # In turns, so that a limit on the calls or the time cuts all alike.
    turns = np.arange(more.sum()) - np.repeat(np.cumsum(more) - more, more)
    return np.repeat(pairs, more)[np.argsort(turns / np.repeat(more, more), kind="stable")][:calls]


def _more_to_find_noise(counts: np.ndarray, is_on_the_plan: np.ndarray, repeats: int) -> np.ndarray:
    least = np.where(is_on_the_plan, _LEAST_SAMPLES, 1)
    if repeats < REPEATS:
        for_the_plan = np.where(is_on_the_plan, REPEATS // max(is_on_the_plan.sum(), 1), 0)
        least = np.maximum(least, 1 + REPEATS // len(counts) + for_the_plan)
    return np.maximum(least - counts, 0)


def _more_under_noise(counts: np.ndarray, needs: np.ndarray, doubt: float, calls: int) -> np.ndarray:
    """Add half as many samples again, most where an error could change the policy, until the doubt is small."""
    total = int(counts.sum())
    room = min(calls, _MOST_SAMPLES * len(counts) - total)
    least = int(min(_LEAST_SAMPLES, max((total + room) / len(counts) / 2, 2)))
    if counts.min() < least:
        return np.maximum(least - counts, 0)
    if (doubt <= _TOLERANCE and total >= _LEAST_IN_ALL) or room < total / 20:
        return np.zeros_like(counts)
    added = min(max(total // 2, REPEATS), room)
    shares = needs / needs.sum() if needs.any() else np.full(len(counts), 1 / len(counts))
    shares = _EVEN_SHARE / len(counts) + (1 - _EVEN_SHARE) * shares
    lacking = np.maximum(shares * (total + added) - counts, 0)
    return np.diff(np.floor(np.cumsum(lacking) * (added / lacking.sum()) + 0.5), prepend=0).astype(np.int64)
