"""The members of a finite Gymnasium space, and the masks that envs give over them."""

import itertools
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from gymnasium import spaces

from olta_gym.spaces.mixed import box_of

_MANY = 2**64  # counting stops here
_FREE = 2  # in Gymnasium's mask of a MultiBinary


def _ranges(space: spaces.Space) -> list[range] | None:
    """For a space of arrays of integers, the values that each can take."""
    if isinstance(space, spaces.MultiDiscrete):
        starts, sizes = space.start.ravel().tolist(), space.nvec.ravel().tolist()
        return [range(start, start + size) for start, size in zip(starts, sizes, strict=True)]
    if isinstance(space, spaces.MultiBinary):
        return [range(2)] * math.prod(space.shape)
    if isinstance(space, spaces.Box) and space.dtype.kind in "biu" and space.is_bounded():
        lows, highs = space.low.ravel().tolist(), space.high.ravel().tolist()
        return [range(low, high + 1) for low, high in zip(lows, highs, strict=True)]
    return None


def _parts(space: spaces.Tuple | spaces.Dict | spaces.OneOf) -> list[spaces.Space]:
    return list(space.spaces.values() if isinstance(space, spaces.Dict) else space.spaces)


def size_of(space: spaces.Space) -> float:
    """How many members it has; infinite for a space that is not finite."""
    if isinstance(space, spaces.Discrete):
        return int(space.n)
    if isinstance(space, spaces.OneOf):
        return sum(map(size_of, _parts(space)))
    if isinstance(space, spaces.Text):
        lengths = range(space.min_length, min(space.max_length, space.min_length + 5000) + 1)
        return sum(min(len(space.character_set) ** min(length, 64), _MANY) for length in lengths)
    if isinstance(space, spaces.Tuple | spaces.Dict):
        sizes = list(map(size_of, _parts(space)))
    elif (ranges := _ranges(space)) is not None:
        sizes = [values.stop - values.start for values in ranges]
    else:
        return math.inf
    total: float = 1
    for size in sizes:
        total = math.inf if math.inf in (size, total) else min(total * size, _MANY)
    return total


def members(space: spaces.Space) -> list[Any]:
    if isinstance(space, spaces.Discrete):
        return list(range(int(space.start), int(space.start + space.n)))
    if isinstance(space, spaces.OneOf):
        return [(index, member) for index, part in enumerate(_parts(space)) for member in members(part)]
    if isinstance(space, spaces.Text):
        letters, lengths = sorted(space.character_set), range(space.min_length, space.max_length + 1)
        return ["".join(word) for length in lengths for word in itertools.product(letters, repeat=length)]
    if isinstance(space, spaces.Tuple | spaces.Dict):
        rows = list(itertools.product(*map(members, _parts(space))))
        return [dict(zip(space.spaces, row, strict=True)) for row in rows] if isinstance(space, spaces.Dict) else rows
    return [np.array(row, space.dtype).reshape(space.shape or ()) for row in itertools.product(*_ranges(space) or [])]


def _group_sizes(space: spaces.Space) -> list[int]:
    """How many values each independent part has."""
    if isinstance(space, spaces.Tuple | spaces.Dict):
        return [size for part in _parts(space) for size in _group_sizes(part)]
    ranges = _ranges(space)
    return [int(size_of(space))] if ranges is None else [len(values) for values in ranges]


def _flat_flags(space: spaces.Space, mask: Any) -> list[Any]:
    """A mask in any of the forms that go by parts, as sb3-contrib's: each part's flags, one after the other."""
    if mask is None:
        return [1] * sum(_group_sizes(space))
    if isinstance(space, spaces.Dict) and isinstance(mask, Mapping) and mask.keys() == space.spaces.keys():
        return [flag for key, part in space.spaces.items() for flag in _flat_flags(part, mask[key])]
    is_nested = isinstance(mask, tuple | list) and not any(map(np.isscalar, mask))
    if isinstance(space, spaces.Tuple | spaces.OneOf) and is_nested and len(mask) == len(space):
        return [flag for part, one in zip(_parts(space), mask, strict=True) for flag in _flat_flags(part, one)]
    flags = _unnest(mask)
    if isinstance(space, spaces.MultiBinary) and len(flags) == math.prod(space.shape):
        return [int(flag in (value, _FREE)) for flag in flags for value in (0, 1)]
    return flags


def _unnest(mask: Any) -> list[Any]:
    if isinstance(mask, tuple | list) or (isinstance(mask, np.ndarray) and mask.dtype.hasobject):
        return [flag for part in mask for flag in _unnest(part)]
    return np.ravel(mask).tolist()


def joint_mask(space: spaces.Space, mask: Any) -> list[Any] | None:
    """From a mask for each part, a flag for each member; None if the mask is not of that form."""
    sizes, flags = _group_sizes(space), _flat_flags(space, mask)
    if len(flags) != sum(sizes):
        return None
    ends = list(itertools.accumulate(sizes))
    groups = [flags[end - size : end] for size, end in zip(sizes, ends, strict=True)]
    return [math.prod(row) for row in itertools.product(*groups)] if set(flags) <= {0, 1} else None


def nearest_allowed(space: spaces.Space, masks: list[Any], point: tuple[float, ...]) -> tuple[float, ...]:
    """For masks by parts, and a point of the space's box."""
    sizes, rows = _group_sizes(space), [_flat_flags(space, mask) for mask in masks]
    if any(len(row) != sum(sizes) for row in rows):
        raise ValueError(f"the action mask must be {sum(sizes)} zeros and ones, one for each value of each part")
    groups, nearest = np.split(np.all(rows, axis=0), np.cumsum(sizes)[:-1]), []
    for value, flags, low in zip(point, groups, np.rint(box_of(space)[0]), strict=True):
        allowed = low + np.flatnonzero(flags)
        nearest.append(allowed[abs(allowed - value).argmin()] if len(allowed) else value)
    return tuple(nearest)
