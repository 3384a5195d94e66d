"""Observations as rows of numbers."""

import dataclasses
import enum
import numbers
import zlib
from collections.abc import Mapping, Sequence, Set
from typing import Any

import numpy as np
from gymnasium import spaces

_MAX_ONE_HOT = 4096
_MAX_DEPTH = 6


def flatten(value: Any, space: spaces.Space | None = None, lenient: bool = False, depth: int = 0) -> np.ndarray:
    """All that is in a value, however nested, as numbers. With `lenient`, what has no such form is left out.

    Text becomes its checksum. Where the space calls a number `Discrete` it becomes one-hot: cells 3 and 4 of a
    lake are not neighbours.
    """
    if isinstance(space, spaces.Discrete) and space.n <= _MAX_ONE_HOT:
        return (np.arange(space.start, space.start + space.n) == value).astype(float)
    if isinstance(value, np.ndarray | np.generic) and value.dtype.kind in "biuf":
        return np.asarray(value, float).ravel()
    if isinstance(value, int | float) and not abs(value) > 1e300:
        return np.array([value], float)
    if isinstance(value, str | bytes | enum.Enum | numbers.Number | None):
        return np.array([zlib.crc32(repr(value).encode())], float)
    if isinstance(value, Set):
        value = sorted(value, key=repr)
    elif dataclasses.is_dataclass(value):
        value = [getattr(value, field.name) for field in dataclasses.fields(value)]
    elif hasattr(value, "__array__"):  # a tensor, or an array of objects
        value = np.ravel(value).tolist()
    elif hasattr(value, "__dict__") and not isinstance(value, Mapping | Sequence):
        value = vars(value)
    inner = getattr(space, "spaces", {})
    inner = inner if isinstance(inner, dict) else dict(enumerate(inner))
    if depth < _MAX_DEPTH and isinstance(value, Mapping | Sequence):
        keys = sorted(value, key=str) if isinstance(value, Mapping) else range(len(value))
        return np.concatenate([[], *(flatten(value[key], inner.get(key), lenient, depth + 1) for key in keys)])
    if lenient:
        return np.empty(0)
    raise TypeError(
        f"cannot turn a {type(value).__name__} into numbers for the criterion; give features=lambda obs: [...]"
    )


def equal(first: Any, second: Any) -> bool:
    if isinstance(first, np.ndarray):
        return np.array_equal(first, second)
    try:
        return bool(first == second)
    except ValueError:  # arrays inside
        return np.array_equal(flatten(first, lenient=True), flatten(second, lenient=True))
