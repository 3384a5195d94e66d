"""Observations as rows of numbers."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np
from gymnasium import spaces

_MAX_ONE_HOT = 4096


def flatten(value: Any, space: spaces.Space | None = None, lenient: bool = False) -> np.ndarray:
    """All the numbers in a value, however nested. Text is left out, and with `lenient` any other object.

    Where the space calls a number `Discrete` it becomes one-hot: cells 3 and 4 of a lake are not neighbours.
    """
    if isinstance(space, spaces.Discrete) and space.n <= _MAX_ONE_HOT:
        return (np.arange(space.start, space.start + space.n) == value).astype(float)
    if isinstance(value, np.ndarray | np.generic | int | float) and np.asarray(value).dtype.kind in "biuf":
        return np.asarray(value, float).ravel()
    if value is None or isinstance(value, str | bytes):
        return np.empty(0)
    if dataclasses.is_dataclass(value):
        value = [getattr(value, field.name) for field in dataclasses.fields(value)]
    if isinstance(value, Mapping):
        inner = space.spaces if isinstance(space, spaces.Dict) else {}
        parts = [flatten(value[key], inner.get(key), lenient) for key in sorted(value, key=str)]
    elif isinstance(value, tuple | list | np.ndarray):
        subspaces = dict(enumerate(space.spaces)) if isinstance(space, spaces.Tuple) else {}
        parts = [flatten(item, subspaces.get(index), lenient) for index, item in enumerate(value)]
    elif lenient:
        parts = []
    else:
        raise TypeError(
            f"cannot turn a {type(value).__name__} into numbers for the criterion; give features=lambda obs: [...]"
        )
    return np.concatenate([np.empty(0), *parts])


def equal(first: Any, second: Any) -> bool:
    if isinstance(first, np.ndarray):
        return np.array_equal(first, second)
    try:
        return bool(first == second)
    except ValueError:  # arrays inside
        return np.array_equal(flatten(first, lenient=True), flatten(second, lenient=True))
