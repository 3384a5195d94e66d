"""Observations of any scale as a network's inputs."""

import contextlib
import dataclasses
import functools

import numpy as np

from olta_gym.adapters.features import flatten, folded
from olta_gym.compiled.jit import inline, natural
from olta_gym.compiled.kernel import Kernel

MAX_COLUMNS = 1024
_STEPS_FOR_A_COLUMN, _MAX_STEPS = 16, 256
_WAVES, _COLUMNS_FOR_A_WAVE = 64, 3
_CYCLES = 0.9  # of a wave over a column's range, typically
_FAR = 10.0  # in units of a column's scale
#: The steps before its end at which an episode's end comes into view. An input that rose all along the episode would
#: let the value diverge, as each state's would be fitted to one that is further out than any that is fitted.
NEAR_THE_END = 25
_TIME_SCALES = np.array([4.0, NEAR_THE_END])


def as_numbers(obs: object) -> np.ndarray:
    """As `flatten`, with a short cut for a dict of many numbers."""
    if type(obs) is dict:
        with contextlib.suppress(TypeError, ValueError):
            if (row := np.array([obs[key] for key in sorted(obs)])).dtype.kind in "biuf":
                return row.ravel()
    return flatten(obs, lenient=True)


def as_table(rows: np.ndarray) -> np.ndarray:
    """[observation, column]: finite, and not too wide."""
    return folded(np.nan_to_num(rows, posinf=1e30, neginf=-1e30).clip(-1e30, 1e30), MAX_COLUMNS).astype(np.float32)


@inline
def _write_inputs(
    table: np.ndarray,
    steps_left: np.ndarray,
    units: tuple[np.ndarray, np.ndarray],
    phases: np.ndarray,
    steps: tuple[np.ndarray, np.ndarray],
    out: np.ndarray,
) -> None:
    (mean, scale), (columns, thresholds), times, waves = units, steps, len(_TIME_SCALES), phases.shape[1]
    for row in range(len(table)):
        for at in range(times):
            out[row, at] = 2 * max(1 - steps_left[row] / _TIME_SCALES[at], 0.0) if steps_left[row] >= 0 else 0.0
        for at in range(len(mean)):
            out[row, natural(times + at)] = min(max((table[row, at] - mean[at]) / scale[at], -_FAR), _FAR)
        for at in range(waves):  # two parabolas, which are nearly a sine and far quicker
            offset = phases[row, at] - np.floor(phases[row, at]) - np.float32(0.5)
            height = offset * (np.float32(8) - np.float32(16) * abs(offset))
            out[row, natural(times + len(mean) + at)] = height if abs(offset) < 1 else np.float32(0)  # or an overflow
        for at in range(len(columns)):
            out[row, natural(times + len(mean) + waves + at)] = table[row, natural(columns[at])] >= thresholds[at]


_encode = Kernel(_write_inputs)


@dataclasses.dataclass(frozen=True)
class Encoding:
    """The inputs are the nearness of the episode's end, each column in its own scale, waves, and steps.

    A wave runs over a few continuous columns, and lets a small network tell near places apart (Tancik et al., 2020).

    A step says whether a column of whole numbers has reached a threshold. That makes it easy to learn what holds for
    a few values alone, such as for an empty store.
    """

    low: np.ndarray
    high: np.ndarray
    mean: np.ndarray
    scale: np.ndarray
    #: [column]: the range that its frequencies suit. [column, wave]: in cycles for a unit of the column.
    spans: np.ndarray
    frequencies: np.ndarray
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
        is_whole = (table == table.round()).all(axis=0)
        scale = np.where(
            high > low,
            np.maximum(table.std(axis=0, dtype=float), np.minimum((high - low) / 4, np.where(is_whole, 1, np.inf))),
            np.maximum(abs(mean), 1),
        )
        counts = np.where(is_whole & (high - low > 1), high - low, 0)
        for rank in range(1, _STEPS_FOR_A_COLUMN + 1):
            steps |= dict.fromkeys(
                (column, float(low[column]) + rank) for column in np.flatnonzero(counts >= rank).tolist()
            )
        columns, thresholds = np.array(list(steps)[:_MAX_STEPS], np.float32).reshape(-1, 2).T
        spans = np.where(is_whole, 0, high - low)
        waves = earlier.frequencies.shape[1] if earlier else _WAVES * bool(spans.any())
        if earlier:  # what was learned of a wave is lost with its frequency, so that changes seldom
            spans = np.where(spans > 1.5 * earlier.spans, spans, earlier.spans)
        mean, scale, spans = (part.astype(np.float32) for part in (mean, scale, spans))
        return cls(
            low, high, mean, scale, spans, _frequencies(spans, waves), columns.astype(np.int64), thresholds.copy()
        )

    @property
    def size(self) -> int:
        return len(_TIME_SCALES) + len(self.mean) + self.frequencies.shape[1] + len(self.thresholds)

    @functools.cached_property
    def _shifts(self) -> np.ndarray:
        return np.linspace(0, 1, self.frequencies.shape[1], dtype=np.float32)

    def __call__(self, table: np.ndarray, steps_left: np.ndarray) -> np.ndarray:
        """Where the steps left are below zero, the episode has no limit."""
        inputs, units = np.empty((len(table), self.size), np.float32), (self.mean, self.scale)
        with np.errstate(all="ignore"):
            phases = table @ self.frequencies + self._shifts
        steps = self.step_columns, self.thresholds
        _encode.call(np.ascontiguousarray(table), steps_left, units, phases, steps, inputs)
        return inputs

    def strangeness(self, row: np.ndarray) -> float:
        """How far it lies outside all that was seen, in units of a column's scale."""
        return float((np.maximum(self.low - row, row - self.high) / self.scale).max(initial=0.0))


def _frequencies(spans: np.ndarray, waves: int) -> np.ndarray:
    rng, shape = np.random.default_rng(0), (len(spans), waves)
    is_used = (spans > 1e-30)[:, None]
    is_used = is_used & (np.where(is_used, rng.random(shape), 1).argsort(axis=0).argsort(axis=0) < _COLUMNS_FOR_A_WAVE)
    return np.divide(_CYCLES * rng.normal(size=shape), spans[:, None], out=np.zeros(shape, np.float32), where=is_used)
