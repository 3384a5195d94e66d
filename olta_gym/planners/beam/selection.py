"""Which states of one depth a beam keeps."""

import math
from collections.abc import Callable, Hashable
from typing import Protocol

import numpy as np

from olta_gym.compiled.jit import inline
from olta_gym.compiled.kernel import Kernel
from olta_gym.model import Rows
from olta_gym.planners.stepping.runs import take
from olta_gym.planners.stepping.stepper import Stepper

_MAX_FEATURES = 64


class Selection(Protocol):
    def __call__(self, states: Rows, values: np.ndarray, step: int) -> np.ndarray:
        """The places of those to keep."""


@inline
def _spread_out(
    points: np.ndarray, merits: np.ndarray, novelty: np.ndarray, nearest: np.ndarray, chosen: np.ndarray
) -> None:
    """Choose points one by one: a quarter by merit, and the others by their distance from those chosen, times merit.

    `nearest` starts as the way to break ties for the first.
    """
    for place in range(len(chosen)):
        best, highest = 0, -math.inf
        for point in range(len(points)):
            if nearest[point] >= 0.0:
                worth = (nearest[point] + 1e-9) * novelty[point] * merits[point]
                if 4 * place < len(chosen):
                    worth = merits[point] * (novelty[point] if place else 1.0) + 1e-9 * min(nearest[point], 1e3)
                if worth > highest:
                    best, highest = point, worth
        chosen[place], nearest[best] = best, -1.0
        for point in range(len(points)):
            if nearest[point] >= 0.0:
                distance = 0.0
                for column in range(points.shape[1]):
                    distance += (points[point, column] - points[best, column]) ** 2
                nearest[point] = min(nearest[point], distance) if place else distance


_spread = Kernel(_spread_out)


class Varied:
    """The states that have earned most, and those that are least like the others.

    One that has been met before at no worse a return gives way to new ones, as in IW (Lipovetzky and Geffner).
    """

    def __init__(self, stepper: Stepper, width: int) -> None:
        self._stepper, self._width = stepper, width
        self._met: dict[Hashable, float] = {}

    def __call__(self, states: Rows, values: np.ndarray, step: int) -> np.ndarray:
        width, met = self._width, self._met
        order, keys = np.argsort(-values, kind="stable"), self._stepper.keys(states)
        firsts: dict[Hashable, int] = {}
        for index in order.tolist():
            firsts.setdefault(keys[index], index)
        distinct = np.fromiter(firsts.values(), np.int64, len(firsts))
        if len(distinct) > width:
            is_new = np.array([met.get(key, -math.inf) for key in firsts]) < values[distinct]
            chosen, merits = np.empty(width, np.int64), values[distinct] - values.max()
            points = _standardised(self._stepper.features(take(states, distinct)))
            centrality = 1.0 / (1.0 + np.square(points).sum(axis=1))
            merits = np.exp(merits / (-np.median(merits) or -merits.min() or 1.0))
            _spread.call(points, merits, np.where(is_new, 1.0, 1e-12), centrality, chosen)
            distinct = distinct[chosen]
        for index in distinct.tolist():
            met[keys[index]] = max(met.get(keys[index], -math.inf), values[index])
        return distinct


def _standardised(features: np.ndarray) -> np.ndarray:
    """Each feature that varies, in units of its deviation. Many are folded into few, which about keeps distances."""
    offsets = features - features.mean(axis=0)
    deviations = np.sqrt(np.square(offsets).mean(axis=0))
    varies = deviations > 1e-12 * np.abs(features[0])
    points = offsets[:, varies] / deviations[varies]
    if points.shape[1] > _MAX_FEATURES:
        signs = np.random.default_rng(0).choice([-1.0, 1.0], points.shape[1])
        points = np.add.reduceat(points * signs, np.linspace(0, len(signs), _MAX_FEATURES, False, dtype=int), axis=1)
    return np.ascontiguousarray(points)


class Nearest:
    """Those that are nearest to a path of features, each measured in its `scale`."""

    def __init__(self, stepper: Stepper, width: int, path: np.ndarray, scale: np.ndarray) -> None:
        self._stepper, self._width, self._path, self._scale = stepper, width, path, scale

    def __call__(self, states: Rows, values: np.ndarray, step: int) -> np.ndarray:
        features = self._stepper.features(states) if len(values) else np.zeros((0, 0))
        if features.shape[1] != len(self._scale):
            return np.arange(min(self._width, len(values)))
        offsets = (features - self._path[min(step, len(self._path)) - 1]) / self._scale
        return np.argsort(np.square(offsets).sum(axis=1), kind="stable")[: self._width]


@inline
def _best_of_each(cells: np.ndarray, values: np.ndarray, table: np.ndarray) -> None:
    """`table` is a hash table, of -1 at first, whose size is a power of two."""
    for row in range(len(cells)):
        place = (cells[row] ^ cells[row] >> 23 ^ cells[row] >> 41) % 1_000_003 & len(table) - 1
        while table[place] >= 0 and cells[table[place]] != cells[row]:
            place = place + 1 & len(table) - 1
        if table[place] < 0 or values[row] > values[table[place]]:
            table[place] = row


_thin = Kernel(_best_of_each)


class OneForEachCell:
    """The best, with no two from one of a guide's cells. Its time grows only in proportion to the width."""

    def __init__(self, cells: Callable[[Rows], np.ndarray], width: int) -> None:
        self._cells, self._width = cells, width

    def __call__(self, states: Rows, values: np.ndarray, step: int) -> np.ndarray:
        table = np.full(2 << len(values).bit_length(), -1)
        _thin.call(self._cells(states), values, table)
        best = table[table >= 0]
        return best if len(best) <= self._width else best[np.argpartition(-values[best], self._width)[: self._width]]


@inline
def _distances_to_better(points: np.ndarray, out: np.ndarray) -> None:
    """Squared, from each point to the nearest earlier one."""
    for point in range(len(points)):
        out[point] = math.inf
        for other in range(point):
            distance = 0.0
            for column in range(points.shape[1]):
                distance += (points[point, column] - points[other, column]) ** 2
            out[point] = min(out[point], distance)


_isolate = Kernel(_distances_to_better)


class BestAround:
    """The states that are furthest from any better one, with a `leaning` to those that have earned most.

    A state that is ahead but doomed crowds out only its own kind, so some that can go on are always kept.
    """

    def __init__(self, stepper: Stepper, width: int, leaning: float) -> None:
        self._stepper, self._width, self._leaning = stepper, width, leaning

    def __call__(self, states: Rows, values: np.ndarray, step: int) -> np.ndarray:
        order = np.argsort(-values, kind="stable")
        if len(order) <= self._width:
            return order
        distances, behind = np.empty(len(order)), values[order[0]] - values[order]
        _isolate.call(_standardised(self._stepper.features(take(states, order))), distances)
        worth = distances * np.exp(-self._leaning * behind / (np.median(behind) or behind.max() or 1.0))
        return order[np.argsort(-worth, kind="stable")[: self._width]]
