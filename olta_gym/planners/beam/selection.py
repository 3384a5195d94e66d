"""Which states of one depth a beam keeps."""

import math
from collections.abc import Callable
from typing import Protocol

import numpy as np

from olta_gym.adapters.features import folded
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
    points: np.ndarray, merits: np.ndarray, ties: np.ndarray, nearest: np.ndarray, chosen: np.ndarray, is_wary: bool
) -> None:
    """Choose points one by one: a quarter by merit, and the others by their distance from those chosen, times merit."""
    for place in range(len(chosen)):
        best, highest = 0, -math.inf
        for point in range(len(points)):
            if nearest[point] >= 0.0:
                tie = min(nearest[point], 1e3) if place and is_wary else ties[point]
                worth = merits[point] * (nearest[point] + 1e-9 if place % 4 else 1.0 + 1e-9 * tie)
                if worth > highest:
                    best, highest = point, worth
        chosen[place], nearest[best] = best, -1.0
        for point in range(len(points)):
            if nearest[point] >= 0.0:
                distance = 0.0
                for column in range(points.shape[1]):
                    distance += (points[point, column] - points[best, column]) ** 2
                nearest[point] = min(nearest[point], distance)


_spread = Kernel(_spread_out)


class Varied:
    """The states that have earned most, and those that are least like the others.

    One that has been met before at no worse a return gives way to new ones, as in IW (Lipovetzky and Geffner).
    """

    def __init__(self) -> None:
        #: By key, the greatest value with which a state has been chosen.
        self.met: dict[int, float] = {}
        self._sums = np.zeros((3, 0))  # of all that were chosen: their count, their features, and the squares

    def remoteness(self, features: np.ndarray) -> np.ndarray:
        """From 0 to 1: how far each lies from all that were ever chosen."""
        if features.shape[1] != self._sums.shape[1]:
            return np.zeros(len(features))
        mean, squares = self._sums[1:] / self._sums[0]
        distances = np.square(features - mean) @ (1 / (np.maximum(squares - mean**2, 0) + 1e-12 * squares + 1e-300))
        return 1 - 1 / (1 + distances)

    def __call__(
        self, features: np.ndarray, keys: list[int], values: np.ndarray, width: int, is_wary: bool
    ) -> np.ndarray:
        """Among equal returns the remotest comes first; but if it `is_wary`, the most central."""
        met, firsts = self.met, dict[int, int]()
        for row in np.argsort(-values, kind="stable").tolist():
            firsts.setdefault(keys[row], row)
        rows = np.fromiter(firsts.values(), np.int64, len(firsts))
        if len(rows) > width:
            is_new = np.array([met.get(key, -math.inf) for key in firsts]) < values[rows]
            chosen, merits = np.empty(width, np.int64), values[rows] - values[rows[0]]
            if merits[1] < 0:  # the one best may well be to stay where it is
                is_new[0] = True
            merits = np.exp(merits / (-merits[len(rows) // 2] or -merits[-1] or 1.0)) * np.where(is_new, 1.0, 1e-12)
            points = _standardised(features[rows])
            ties = 1 / (1 + np.square(points).sum(axis=1)) if is_wary else self.remoteness(features[rows])
            _spread.call(points, merits, ties, np.full(len(rows), math.inf), chosen, is_wary)
            rows = rows[chosen]
        for row in rows.tolist():
            met[keys[row]] = max(met.get(keys[row], -math.inf), values[row])
        if features.shape[1] != self._sums.shape[1]:
            self._sums = np.zeros((3, features.shape[1]))
        self._sums += (features[rows] ** np.arange(3)[:, None, None]).sum(axis=1)
        return rows


def _standardised(features: np.ndarray) -> np.ndarray:
    """Each feature that varies, in units of its deviation."""
    offsets = features - features.mean(axis=0)
    deviations = np.sqrt(np.square(offsets).mean(axis=0))
    varies = deviations > 1e-12 * np.abs(features[0])
    return np.ascontiguousarray(folded(offsets[:, varies] / deviations[varies], _MAX_FEATURES))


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
