"""The comparisons that a policy learns from."""

from typing import NamedTuple

import numpy as np

_MAX_BYTES = 2**28
_MAX_GROUPS = 2**18
_KEPT = 0.8  # the oldest are from a policy that is long gone
_RECENCY = 1.5  # the power of a uniform number that gives an age


class Groups(NamedTuple):
    """For each of some states, a few candidate actions that were stepped once on the same noise."""

    seen: np.ndarray  # [group, column]
    steps_left: np.ndarray  # [group]
    actions: np.ndarray  # [group, candidate], or for a Box [group, candidate, axis] from -1 to 1
    is_tried: np.ndarray  # [group, candidate]
    rewards: np.ndarray
    has_ended: np.ndarray
    reached: np.ndarray  # [group, candidate, column]

    def only(self, rows: np.ndarray | slice) -> "Groups":
        return Groups(*(column[rows] for column in self))


class Memory:
    """When it is full, the oldest give way."""

    def __init__(self, first: Groups) -> None:
        self._groups = first.only(slice(0))
        self._most = max(min(_MAX_BYTES // sum(column[0].nbytes for column in first), _MAX_GROUPS), 1024)
        self._added = 0

    def __len__(self) -> int:
        return min(self._added, self._most)

    def add(self, groups: Groups) -> None:
        count, room = len(groups.seen), len(self._groups.seen)
        if room < min(self._added + count, self._most):
            size = min(2 * (self._added + count), self._most)
            self._groups = Groups(*(np.resize(column, (size, *column.shape[1:])) for column in self._groups))
        rows = np.arange(self._added, self._added + count) % self._most
        for column, new in zip(self._groups, groups, strict=True):
            column[rows] = new
        self._added += count

    def draw(self, count: int, rng: np.random.Generator) -> Groups:
        """The recent ones are likelier, as they are nearer to what the policy now meets."""
        ages = (_KEPT * len(self) * rng.random(count) ** _RECENCY).astype(np.int64)
        rows = (self._added - 1 - ages) % self._most
        return Groups(*(column.take(rows, axis=0) for column in self._groups))
