"""Observations and states of any form: as rows of numbers, as keys, and beside each other."""

import copy
import dataclasses
import enum
import numbers
import zlib
from collections.abc import Hashable, Mapping, Sequence, Set
from typing import Any

import numpy as np
from gymnasium import spaces

from olta_gym.adapters.jax.keys import is_key
from olta_gym.messages import checks

MOST_NAMES = 256
_MAX_ONE_HOT = 4096
_MAX_DEPTH = 6
_MAX_KEY_DEPTH = 12
_ATOMS = {int, float, bool, str, bytes, type(None), np.int64, np.float64, np.float32}
_UNCHANGING = {int, float, bool, str, bytes, type(None), np.float64, np.float32, np.int64, np.bool_}
_NUMBERS = {int, float, bool, np.int64, np.float64}
_HUGE = 1e300  # a number beyond it counts as text


def private_copy(state: Any) -> Any:
    """A copy that a function may change, or the value itself where it cannot."""
    kind = type(state)
    if kind in _UNCHANGING or (isinstance(state, tuple) and _UNCHANGING.issuperset(map(type, state))):
        return state
    if kind is dict and _UNCHANGING.issuperset(map(type, state.values())):
        return state.copy()
    return state.copy() if kind is np.ndarray and state.dtype != object else copy.deepcopy(state)


def flatten(value: Any, space: spaces.Space | None = None, lenient: bool = False, depth: int = 0) -> np.ndarray:
    """All that is in a value, however nested, as numbers. With `lenient`, what has no such form is left out.

    Text becomes its checksum. Where the space calls a number `Discrete` it becomes one-hot: cells 3 and 4 of a
    lake are not neighbours.
    """
    if isinstance(space, spaces.Discrete) and space.n <= _MAX_ONE_HOT:
        return (np.arange(space.start, space.start + space.n) == value).astype(float)
    if isinstance(space, spaces.OneOf):
        return _flatten_choice(value, space, lenient, depth)
    if isinstance(value, np.ndarray | np.generic) and value.dtype.kind in "biuf":
        return np.asarray(value, float).ravel()
    if space is None and _is_a_row_of_numbers(value):  # as a model's state often is
        return np.array(value, float)
    if isinstance(value, int | float) and not abs(value) > _HUGE:
        return np.array([value], float)
    if isinstance(value, str | bytes | enum.Enum | numbers.Number | None):
        return np.array([zlib.crc32(repr(value).encode())], float)
    if is_key(value):  # it is noise, and no part of a state
        return np.empty(0)
    if isinstance(value, Set):
        value = sorted(value, key=repr)
    elif dataclasses.is_dataclass(value):
        value = [getattr(value, field.name) for field in dataclasses.fields(value)]
    elif hasattr(value, "__array__"):  # a tensor, or an array of objects
        value = np.ravel(value).tolist()
    elif hasattr(value, "__dict__") and not isinstance(value, Mapping | Sequence):
        value = vars(value)
    inner = _inner_spaces(space)
    if depth < _MAX_DEPTH and isinstance(value, Mapping | Sequence):
        keys = sorted(value, key=str) if isinstance(value, Mapping) else range(len(value))
        return np.concatenate([[], *(flatten(value[key], inner.get(key), lenient, depth + 1) for key in keys)])
    if lenient:
        return np.empty(0)
    raise TypeError(
        f"cannot turn a {type(value).__name__} into numbers for the criterion; give features=lambda obs: [...]"
    )


def _is_a_row_of_numbers(value: object) -> bool:
    if not isinstance(value, tuple | list) or not _NUMBERS.issuperset(map(type, value)):
        return False
    return all(-_HUGE <= number <= _HUGE for number in value)


def names_of(value: object, name: str, depth: int = 0) -> list[str]:
    """One for each number of `flatten(value, lenient=True)`. A `Dict`'s keys take the place of `name`."""
    if isinstance(value, Mapping) and depth < _MAX_DEPTH:
        parts = [(value[key], f"{name}.{key}" if depth else str(key)) for key in sorted(value, key=str)]
    elif isinstance(value, tuple) and depth < _MAX_DEPTH:
        parts = [(item, f"{name}[{at}]") for at, item in enumerate(value)]
    else:
        count = len(flatten(value, lenient=True, depth=depth))
        return [name] if count == 1 else [f"{name}[{at}]" for at in range(min(count, MOST_NAMES))]
    return [one for item, label in parts for one in names_of(item, label, depth + 1)][:MOST_NAMES]


def folded(features: np.ndarray, most: int) -> np.ndarray:
    """Many features as a few sums with random signs, which about keeps distances."""
    if features.shape[1] <= most:
        return features
    signs = np.random.default_rng(0).choice([-1.0, 1.0], features.shape[1])
    return np.add.reduceat(features * signs, np.arange(most) * features.shape[1] // most, axis=1)


def _inner_spaces(space: spaces.Space | None) -> Mapping[Any, spaces.Space]:
    if isinstance(space, spaces.Tuple):
        return dict(enumerate(space.spaces))
    return space.spaces if isinstance(space, spaces.Dict) else {}


def _flatten_choice(value: tuple[int, Any], space: spaces.OneOf, lenient: bool, depth: int) -> np.ndarray:
    index, chosen = value
    return np.append(np.arange(len(space.spaces)) == index, flatten(chosen, space.spaces[index], lenient, depth + 1))


def as_key(value: Any, depth: int = 0) -> Hashable:
    """A value for a dict's key, which is equal only for values with equal contents."""
    kind = type(value)
    if kind in _ATOMS:
        return value
    if isinstance(value, np.ndarray) and not value.dtype.hasobject:
        return value.shape, value.dtype.char, value.tobytes()
    if depth > _MAX_KEY_DEPTH:
        return id(value)
    if isinstance(value, Mapping):
        return frozenset([(key, as_key(item, depth + 1)) for key, item in value.items()])
    if isinstance(value, Set):
        return frozenset(value)
    if isinstance(value, Sequence | np.ndarray) and not isinstance(value, str | bytes):
        return tuple([as_key(item, depth + 1) for item in value])
    if hasattr(kind, "__array__") and not isinstance(value, np.generic):  # a tensor or a table
        return as_key(np.asarray(value), depth + 1), as_key(_labels_of(value), depth + 1)
    if isinstance(value, enum.Enum) or (callable(value) and _is_hashable(value)):
        return value
    if kind.__eq__ is not object.__eq__ and _is_hashable(value) and not dataclasses.is_dataclass(value):
        return value
    state = object.__getstate__(value)
    if state is None:
        return kind.__name__ if dataclasses.is_dataclass(value) else id(value)
    return kind.__name__, as_key(state, depth + 1)


def code_of(obs: object) -> float:
    """Return a number that tells an observation from others, whatever the types of its numbers."""
    return float(zlib.crc32((flatten(obs, lenient=True) + 0.0).tobytes()))  # adding turns -0.0 into 0.0


def _is_hashable(value: object) -> bool:
    """A class may have a hash that fails, as a frozen dataclass's does if it holds an array."""
    try:
        hash(value)
    except TypeError:
        return False
    return True


def _labels_of(table: object) -> list[list[object]]:
    """Return the names of the rows and the columns of a pandas table, and nothing for other arrays."""
    return [list(axis) for axis in getattr(table, "axes", ())]


def equal(first: Any, second: Any) -> bool:
    if _is_a_row_of_numbers(first) and _is_a_row_of_numbers(second):
        return tuple(first) == tuple(second)
    return describe_difference(first, second, 0.0) is None


def describe_difference(real: Any, other: Any, tolerance: float, path: str = "obs") -> str | None:
    """The first place where two values differ by more than `tolerance` × (1 + their size), in words; else None."""
    if type(real) in _ATOMS and type(other) in _ATOMS and real == other:
        return None
    if isinstance(real, Mapping) and isinstance(other, Mapping) and real.keys() == other.keys():
        parts = [(f"{path}[{key!r}]", real[key], other[key]) for key in real]
    elif _is_numeric(real) and _is_numeric(other):
        return _describe_numbers(np.asarray(real), np.asarray(other), tolerance, path)
    elif _is_list(real) and _is_list(other) and len(real) == len(other):
        parts = [(f"{path}[{index}]", *pair) for index, pair in enumerate(zip(real, other, strict=True))]
    elif as_key(real) == as_key(other):
        return None
    else:
        return f"{path} is {checks.brief(real)} and not {checks.brief(other)}"
    differences = (describe_difference(one, two, tolerance, place) for place, one, two in parts)
    return next(filter(None, differences), None)


def _is_numeric(value: Any) -> bool:
    if isinstance(value, int | float):
        return -(2**63) <= value < 2**63 or isinstance(value, float)
    return hasattr(value, "__array__") and np.asarray(value).dtype.kind in "biuf"


def _is_list(value: Any) -> bool:
    if isinstance(value, np.ndarray):
        return value.ndim > 0
    return isinstance(value, Sequence) and not isinstance(value, str | bytes)


def _describe_numbers(real: np.ndarray, other: np.ndarray, tolerance: float, path: str) -> str | None:
    if real.size != other.size:
        return f"{path} has shape {real.shape} and not {other.shape}"
    other = other.reshape(real.shape)
    differs = real != other
    if not differs.any():
        return None
    if real.dtype.kind == "f" or other.dtype.kind == "f":
        differs = ~np.isclose(real, other, tolerance, tolerance, equal_nan=True)
        if not differs.any():
            return None
    index = np.unravel_index(differs.argmax(), real.shape)
    place = f"[{', '.join(map(str, index))}]" if index else ""
    return f"{path}{place} is {float(real[index]):.6g} and not {float(other[index]):.6g}"
