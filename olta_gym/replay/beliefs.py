"""What an agent believed of the hidden numbers of an env, beside what they were, in the form that a recording keeps."""

from typing import NamedTuple

import gymnasium as gym
import numpy as np

from olta_gym.adapters.twin import numbers
from olta_gym.agents.belief.source import StateSource
from olta_gym.messages import checks

_MOST_FIELDS = 6
_MOST_NUMBERS = 256  # of each
_QUANTILES = (0.05, 0.95)


class Estimate(NamedTuple):
    """One attribute at one step. Nine particles or scenarios in ten lie between `low` and `high`."""

    name: str
    low: np.ndarray
    high: np.ndarray
    #: It is NaN where the env that was played has no such attribute.
    truth: np.ndarray


def estimates_of(source: StateSource, env: gym.Env) -> list[list[object]]:
    """Return them as JSON. The env must be in the state that the belief is of."""
    belief = source.belief()
    if belief is None or not (belief.dtype.names or belief.dtype.kind in "biuf"):
        return []
    fields = {name: belief[name] for name in belief.dtype.names} if belief.dtype.names else {"state": belief}
    places = {numbers.name_of(place): place for place in source.places()}
    rows: list[list[object]] = []
    for name, values in list(fields.items())[:_MOST_FIELDS]:
        table = values.reshape(len(values), -1).astype(float)
        truth = numbers.read([env.unwrapped], places[name]) if name in places else None
        if truth is None or len(truth) != table.shape[1]:
            truth = np.full(table.shape[1], np.nan)
        columns = np.vstack([np.quantile(table, _QUANTILES, axis=0), truth])[:, :_MOST_NUMBERS]
        rows.append([name, *([float(f"{number:.5g}") for number in row] for row in columns)])
    return rows


def read_estimate(name: object, *rows: list[float]) -> Estimate:
    """Check one that a recording holds."""
    low, high, truth = np.array(rows, float).reshape(3, checks.whole("numbers", len(rows[0]), 1, _MOST_NUMBERS))
    return Estimate(str(name), low, high, truth)
