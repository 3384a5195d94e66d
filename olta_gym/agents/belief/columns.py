"""The numbers in which copies of an env differ, as the columns of a table."""

from typing import NamedTuple, TypeAlias

import numpy as np

from olta_gym.adapters.twin.numbers import Numbers, Place
from olta_gym.agents.belief.source import differing

#: A place, and the index of one of its numbers.
Column: TypeAlias = tuple[Place, int]
_COPIES_FOR_A_VALUE = 10  # on average, from which a first belief's values are taken to be a few fixed ones
_JITTER = 0.2  # of the deviation


def columns_of(rows: list[Numbers]) -> dict[Column, np.ndarray]:
    """Return each number that differs among the copies, with its value in each."""
    found = {}
    for place, table in differing(rows).items():
        for index in np.flatnonzero((table != table[0]).any(axis=0)).tolist():
            found[place, index] = table[:, index]
    return found


def as_table(columns: list[np.ndarray], count: int) -> np.ndarray:
    """Return the columns side by side, with `count` rows even if there are none."""
    return np.array(columns).reshape(len(columns), count).T


class Prior(NamedTuple):
    """What the first belief has shown of the numbers that a reset draws."""

    #: The values of each continuous one, in all copies.
    values: dict[Column, np.ndarray]
    #: The others, which are whole or take only a few values.
    labels: set[Column]

    @staticmethod
    def of(rows: list[Numbers]) -> "Prior":
        """Sort the numbers of some copies that have just been reset."""
        prior = Prior({}, set())
        for column, values in columns_of(rows).items():
            if prior.is_label(column, values) or len(np.unique(values)) * _COPIES_FOR_A_VALUE <= len(values):
                prior.labels.add(column)
            else:
                prior.values[column] = values
        return prior

    def is_label(self, column: Column, values: np.ndarray) -> bool:
        """Tell whether a number with these values must not be moved."""
        return column in self.labels or (column not in self.values and bool((values == values.round()).all()))

    def spread(self, count: int, rng: np.random.Generator) -> dict[Column, np.ndarray]:
        """Return the offsets of some of the first copies from their mean."""
        size = len(next(iter(self.values.values()), ()))
        picks = rng.integers(max(size, 1), size=count)
        return {column: values[picks] - values[picks].mean() for column, values in self.values.items()}

    def jittered(self, parameters: dict[Column, np.ndarray], rng: np.random.Generator) -> dict[Column, np.ndarray]:
        """Part equal particles, and keep the mean and the covariance (Liu and West, 2001).

        A particle that would leave the range of the first belief stays as it is.
        """
        table = np.column_stack(list(parameters.values()))
        offsets = table - table.mean(axis=0)
        moved = table.mean(axis=0) + np.sqrt(1 - _JITTER**2) * offsets + _JITTER * rng.permutation(offsets)
        first = np.column_stack([self.values[column] for column in parameters])
        is_inside = ((moved >= first.min(axis=0)) & (moved <= first.max(axis=0))).all(axis=1, keepdims=True)
        return dict(zip(parameters, np.where(is_inside, moved, table).T, strict=True))
