"""Any bounded space as a box of floats: whole numbers are rounded, and parts are joined."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from gymnasium import spaces

_ALMOST_HALF = 0.499  # so that each whole number has an equal share of its axis


def leaves(space: spaces.Space) -> list[spaces.Space]:
    if isinstance(space, spaces.Dict | spaces.Tuple):
        parts = space.spaces.values() if isinstance(space, spaces.Dict) else space.spaces
        return [leaf for part in parts for leaf in leaves(part)]
    return [space]


def limits_of(leaf: spaces.Space) -> tuple[np.ndarray, np.ndarray]:
    if isinstance(leaf, spaces.Discrete):
        return np.array([leaf.start]), np.array([leaf.start + leaf.n - 1])
    if isinstance(leaf, spaces.MultiDiscrete):
        return leaf.start, leaf.start + leaf.nvec - 1
    if isinstance(leaf, spaces.MultiBinary):
        return np.zeros(leaf.shape), np.ones(leaf.shape)
    if not isinstance(leaf, spaces.Box):
        raise TypeError(f"cannot plan over the action space {leaf}; list the actions to try with actions=[...]")
    if not leaf.is_bounded():
        raise ValueError(
            f"the action space {leaf} must be a bounded Box; bound it, or list the actions to try with actions=[...]"
        )
    return leaf.low, leaf.high


def box_of(space: spaces.Space) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each axis its lowest and its highest value, and whether it stands for whole numbers."""
    limits = [np.array(limits_of(leaf), float).reshape(2, -1) for leaf in leaves(space)]
    low, high = np.hstack(limits)
    kinds = [np.dtype(leaf.dtype).kind for leaf in leaves(space)]
    is_whole = np.repeat([kind != "f" for kind in kinds], [one.shape[1] for one in limits])
    return low - _ALMOST_HALF * is_whole, high + _ALMOST_HALF * is_whole, is_whole


def member_at(space: spaces.Space, values: list[float]) -> Any:
    """It takes what it needs from the front of `values`, in which whole numbers are rounded already."""
    if isinstance(space, spaces.Dict):
        return {name: member_at(part, values) for name, part in space.spaces.items()}
    if isinstance(space, spaces.Tuple):
        return tuple(member_at(part, values) for part in space.spaces)
    if isinstance(space, spaces.Discrete):
        return int(values.pop(0))
    size = math.prod(space.shape or ())
    return np.array([values.pop(0) for _ in range(size)], space.dtype).reshape(space.shape or ())


def numbers_of(space: spaces.Space, member: Any) -> list[Any]:
    """The other way. It is for the caller to check them."""
    if isinstance(space, spaces.Dict) and isinstance(member, Mapping) and member.keys() == space.spaces.keys():
        return [number for name, part in space.spaces.items() for number in numbers_of(part, member[name])]
    if isinstance(space, spaces.Tuple) and isinstance(member, tuple | list) and len(member) == len(space):
        return [number for pair in zip(space.spaces, member, strict=True) for number in numbers_of(*pair)]
    return [] if isinstance(space, spaces.Dict | spaces.Tuple) else np.ravel(member).tolist()
