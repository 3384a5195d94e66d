"""Which states of one depth a beam goes on from."""

import math
from collections.abc import Callable, Hashable

import numpy as np

from olta_gym.adapters.features import folded
from olta_gym.compiled.jit import inline
from olta_gym.compiled.kernel import Kernel
from olta_gym.model import Rows
from olta_gym.planners.rewards_seen import RewardsSeen
from olta_gym.planners.stepping.runs import take
from olta_gym.planners.stepping.stepper import Stepper

_MAX_FEATURES = 64
_BY_VALUE = 4  # one state in so many is chosen for its value alone
_TINY = 1e-9
_EMPTY = -1  # a place in a hash table


@inline
def _choose_far_apart(
    points: np.ndarray,
    merits: np.ndarray,
    ties: np.ndarray,
    nearest: np.ndarray,
    is_open: np.ndarray,
    chosen: np.ndarray,
) -> None:
    """Choose points one by one: some by merit, and the others by merit times their distance from those chosen."""
    for place in range(len(chosen)):
        best = 0
        highest = -math.inf
        for point in range(len(points)):
            bonus = nearest[point] + _TINY if place % _BY_VALUE else 1.0 + _TINY * ties[point]
            if is_open[point] and merits[point] * bonus > highest:
                best = point
                highest = merits[point] * bonus
        chosen[place] = best
        is_open[best] = False
        for point in range(len(points)):
            distance = 0.0
            for column in range(points.shape[1]):
                distance += (points[point, column] - points[best, column]) ** 2
            nearest[point] = min(nearest[point], distance)


_far_apart = Kernel(_choose_far_apart)


class Varied:
    """It selects the states that have earned most, and those that are least like the others. Equal states are merged.

    A state that was selected before at no lower a value gives way to new ones, as in IW (Lipovetzky and Geffner).
    Among equal values the most novel state comes first; but the most central where each step pays, as it may fall.
    """

    def __init__(self, stepper: Stepper, rewards_seen: RewardsSeen) -> None:
        self._stepper = stepper
        self._rewards_seen = rewards_seen
        self._selected: dict[Hashable, float] = {}
        self._count = 0  # of the states that it has been offered, with the sums of their features and of the squares
        self._sums = np.zeros(0)
        self._squares = np.zeros(0)

    def begin_a_pass(self) -> None:
        """Forget which states were selected. What makes a state novel is kept."""
        self._selected = {}

    def __call__(self, states: Rows, values: np.ndarray, width: int) -> np.ndarray:
        keys = self._stepper.keys(states)
        firsts: dict[Hashable, int] = {}
        for row in np.argsort(-values, kind="stable").tolist():
            firsts.setdefault(keys[row], row)
        rows = np.fromiter(firsts.values(), np.int64, len(firsts))
        if len(rows) > width:
            is_new = np.array([self._selected.get(hash(key), -math.inf) for key in firsts]) < values[rows]
            rows = rows[self._choose(take(states, rows), values[rows], is_new, width)]
        for row in rows.tolist():  # a hash takes less memory, and a collision only costs a state its priority
            self._selected[hash(keys[row])] = values[row]
        return rows

    def _choose(self, states: Rows, values: np.ndarray, is_new: np.ndarray, width: int) -> np.ndarray:
        """The values are in descending order."""
        shortfalls = values[0] - values
        is_new[0] |= shortfalls[1] > 0  # the one best may well be to stay where it is
        unit = shortfalls[len(values) // 2] or shortfalls[-1] or 1.0
        merits = np.exp(-np.minimum(shortfalls / unit, 100.0)) * np.where(is_new, 1.0, _TINY)
        features = folded(self._stepper.features(states), _MAX_FEATURES)
        points = _standardised(features)
        ties = 1 / (1 + np.square(points).sum(axis=1)) if self._rewards_seen.most > 0 else self._novelty(features)
        chosen = np.empty(width, np.int64)
        nearest = np.full(len(values), math.inf)
        _far_apart.call(points, merits, ties, nearest, np.ones(len(values), bool), chosen)
        return chosen

    def _novelty(self, features: np.ndarray) -> np.ndarray:
        """Return, from 0 to 1, how far each lies from the mean of all states so far."""
        if features.shape[1] != len(self._sums):
            self._count = 0
            self._sums = np.zeros(features.shape[1])
            self._squares = np.zeros(features.shape[1])
        self._count += 1
        self._sums += features.mean(axis=0)
        self._squares += np.square(features).mean(axis=0)
        mean = self._sums / self._count
        squares = self._squares / self._count
        variances = np.maximum(squares - mean**2, 0) + 1e-12 * squares + 1e-300
        return 1 - 1 / (1 + np.square(features - mean) @ (1 / variances))


def _standardised(features: np.ndarray) -> np.ndarray:
    """Return each feature that varies, in units of its deviation."""
    offsets = features - features.mean(axis=0)
    deviations = np.sqrt(np.square(offsets).mean(axis=0))
    varies = deviations > 1e-12 * np.abs(features[0])
    return np.ascontiguousarray(offsets[:, varies] / deviations[varies])


@inline
def _find_best_of_each(cells: np.ndarray, values: np.ndarray, table: np.ndarray) -> None:
    """Fill an empty hash table, whose size is a power of two, with the best row of each cell."""
    last = len(table) - 1
    for row in range(len(cells)):
        place = (cells[row] ^ cells[row] >> 23 ^ cells[row] >> 41) % 1_000_003 & last
        while table[place] != _EMPTY and cells[table[place]] != cells[row]:
            place = (place + 1) & last
        if table[place] == _EMPTY or values[row] > values[table[place]]:
            table[place] = row


_best_of_each = Kernel(_find_best_of_each)


class OneForEachCell:
    """It selects the best states, with no two from one of a guide's cells, in a time proportional to the width."""

    def __init__(self, cells: Callable[[Rows], np.ndarray]) -> None:
        self._cells = cells

    def __call__(self, states: Rows, values: np.ndarray, width: int) -> np.ndarray:
        table = np.full(2 << len(values).bit_length(), _EMPTY)
        _best_of_each.call(self._cells(states), values, table)
        best = table[table != _EMPTY]
        return best if len(best) <= width else best[np.argpartition(-values[best], width)[:width]]


@inline
def _measure_distances_to_earlier(points: np.ndarray, out: np.ndarray) -> None:
    """Write the squared distance from each point to the nearest earlier one."""
    for point in range(len(points)):
        out[point] = math.inf
        for other in range(point):
            distance = 0.0
            for column in range(points.shape[1]):
                distance += (points[point, column] - points[other, column]) ** 2
            out[point] = min(out[point], distance)


_distances_to_earlier = Kernel(_measure_distances_to_earlier)


class BestAround:
    """It selects the states that are furthest from any better one, with a `leaning` to those that have earned most.

    A state that is ahead but in a dead end crowds out only its own kind, so some that can go on are always kept.
    """

    def __init__(self, stepper: Stepper) -> None:
        self._stepper = stepper
        self.leaning = 0.0

    def __call__(self, states: Rows, values: np.ndarray, width: int) -> np.ndarray:
        order = np.argsort(-values, kind="stable")
        if len(order) <= width:
            return order
        distances = np.empty(len(order))
        features = folded(self._stepper.features(take(states, order)), _MAX_FEATURES)
        _distances_to_earlier.call(_standardised(features), distances)
        shortfalls = values[order[0]] - values[order]
        unit = np.median(shortfalls) or shortfalls.max() or 1.0
        return order[np.argsort(-distances * np.exp(-self.leaning * shortfalls / unit), kind="stable")[:width]]
