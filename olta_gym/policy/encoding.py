"""Observations of any scale as a network's inputs."""

import contextlib
import dataclasses

import numpy as np

from olta_gym.adapters.features import flatten, folded

_MAX_COLUMNS = 1024
_STEPS_FOR_A_COLUMN, _MAX_STEPS = 16, 256
_FAR = 6.0  # in units of a column's scale
_TIME_SCALES = np.array([3.0, 30.0])  # steps


def as_numbers(obs: object) -> np.ndarray:
    """As `flatten`, with a short cut for a dict of many numbers."""
    if type(obs) is dict:
        with contextlib.suppress(TypeError, ValueError):
            if (row := np.array([obs[key] for key in sorted(obs)])).dtype.kind in "biuf":
                return row.ravel()
    return flatten(obs, lenient=True)


def as_table(rows: np.ndarray) -> np.ndarray:
    """[observation, column]: finite, and not too wide."""
    return folded(np.nan_to_num(rows, posinf=1e30, neginf=-1e30).clip(-1e30, 1e30), _MAX_COLUMNS).astype(np.float32)


@dataclasses.dataclass(frozen=True)
class Encoding:
    """The inputs are the nearness of the episode's end, each column in its own scale, and steps.

    A step says whether a column of whole numbers has reached a threshold. That makes it easy to learn what holds for
    a few values alone, such as for an empty store.
    """

    low: np.ndarray
    high: np.ndarray
    mean: np.ndarray
    scale: np.ndarray
    step_columns: np.ndarray
    thresholds: np.ndarray

    @classmethod
    def of(cls, table: np.ndarray, earlier: "Encoding | None" = None) -> "Encoding":
        """For these observations. The inputs of an `earlier` one keep their places."""
        low, high, mean = table.min(axis=0), table.max(axis=0), table.mean(axis=0, dtype=float)
        steps = dict.fromkeys(
            zip(earlier.step_columns.tolist(), earlier.thresholds.tolist(), strict=True) if earlier else ()
        )
        if earlier:
            low, high = np.minimum(low, earlier.low), np.maximum(high, earlier.high)
        scale = np.where(
            high > low, np.maximum(table.std(axis=0, dtype=float), (high - low) / 4), np.maximum(abs(mean), 1)
        )
        counts = np.where((table == table.round()).all(axis=0) & (high - low > 1), high - low, 0)
        for rank in range(1, _STEPS_FOR_A_COLUMN + 1):
            steps |= dict.fromkeys(
                (column, float(low[column]) + rank) for column in np.flatnonzero(counts >= rank).tolist()
            )
        columns, thresholds = np.array(list(steps)[:_MAX_STEPS], np.float32).reshape(-1, 2).T
        return cls(low, high, mean.astype(np.float32), scale.astype(np.float32), columns.astype(np.int64), thresholds)

    @property
    def size(self) -> int:
        return len(_TIME_SCALES) + len(self.mean) + len(self.thresholds)

    def __call__(self, table: np.ndarray, steps_left: np.ndarray) -> np.ndarray:
        """Where the steps left are below zero, the episode has no limit."""
        inputs, first = np.empty((len(table), self.size), np.float32), len(_TIME_SCALES)
        inputs[:, :first] = np.exp(-steps_left.clip(0)[:, None] / _TIME_SCALES) * (2 * (steps_left >= 0))[:, None]
        np.clip((table - self.mean) / self.scale, -_FAR, _FAR, out=inputs[:, first : first + len(self.mean)])
        inputs[:, first + len(self.mean) :] = table[:, self.step_columns] >= self.thresholds
        return inputs

    def strangeness(self, row: np.ndarray) -> float:
        """How far it lies outside all that was seen, in units of a column's scale."""
        return float((np.maximum(self.low - row, row - self.high) / self.scale).max(initial=0.0))
