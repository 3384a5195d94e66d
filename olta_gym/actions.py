"""Actions as users see them, and as planners do: an index, or a tuple of floats from a box."""

import copy
import itertools
import math
import numbers
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from gymnasium import spaces

from olta_gym.messages import checks
from olta_gym.spaces.finite import joint_mask, members, size_of
from olta_gym.spaces.mixed import box_of, member_at, numbers_of

MAX_ACTIONS = 4096


class ActionList:
    """Finitely many actions. `space` is given if they are all its members, in their order.

    Where they are dicts, `defaults` may have the entries that a user can leave out.
    """

    def __init__(
        self, items: Iterable[Any], space: spaces.Space | None = None, defaults: Mapping[str, Any] | None = None
    ) -> None:
        self.items, self.space, self._defaults = list(items), space, defaults
        self._is_nested = [isinstance(item, dict | tuple) and not _is_flat(item) for item in self.items]
        self._flat_dicts = {
            tuple(item.items()): index
            for index, item in enumerate(self.items)
            if isinstance(item, dict) and not self._is_nested[index]
        }
        self.count = len(self.items)
        self.everything = (1 << self.count) - 1  # the mask that allows them all
        self._integers = {item: index for index, item in enumerate(self.items) if type(item) is int}
        self.are_indices = list(self._integers) == list(range(self.count))
        if len(self._integers) == self.count:
            self.to_user = self.items.__getitem__  # type: ignore[method-assign,assignment]

    def to_user(self, index: int) -> Any:
        return (copy.deepcopy if self._is_nested[index] else copy.copy)(self.items[index])

    def from_user(self, action: Any, name: str = "action") -> int:
        if type(action) is int and action in self._integers:
            return self._integers[action]
        if isinstance(action, dict):
            action = {**(self._defaults or {}), **action}
            if _is_flat(action) and (pairs := tuple(action.items())) in self._flat_dicts:
                return self._flat_dicts[pairs]
        if len(self._integers) == self.count:
            value = action[()] if isinstance(action, np.ndarray) else action
            if isinstance(value, numbers.Integral | np.bool_) and int(value) in self._integers:
                return self._integers[int(value)]
        else:
            for index, item in enumerate(self.items):
                if _same(item, action):
                    return index
        raise ValueError(f"{name} must be one of {checks.brief(self.items)}, got {checks.brief(action)}")

    def first(self) -> Any:
        """Some action, for a step that will ignore it."""
        return self.to_user(0)

    def matches(self, index: int, action: Any, name: str = "action") -> bool:
        return self.from_user(action, name) == index

    def bits(self, mask: Any, by_parts: bool = False) -> int:
        """A mask of ones (allowed) and zeros as an integer, whose bit i stands for action i.

        It has a flag for each action, or for each value of each part. `by_parts` decides where it could be either.
        """
        flags = mask.tolist() if isinstance(mask, np.ndarray) else mask
        is_joint = isinstance(flags, list | tuple) and len(flags) == self.count and _is_flat(flags)
        if self.space is not None and not isinstance(self.space, spaces.Discrete) and (by_parts or not is_joint):
            flags = joint_mask(self.space, mask) or flags
        try:
            flags = np.asarray(flags)
        except ValueError:
            flags = np.empty(0)
        if flags.shape != (self.count,) or flags.dtype.kind not in "biuf" or not set(flags.tolist()) <= {0, 1}:
            raise ValueError(f"the action mask must be {self.count} zeros and ones, got {checks.brief(mask)}")
        bits = 0
        for allowed in reversed(flags.tolist()):
            bits += bits + (allowed != 0)
        return bits


def _is_flat(values: Iterable[Any]) -> bool:
    return all(map(np.isscalar, values.values() if isinstance(values, dict) else values))


class ActionBox:
    """A bounded box of continuous actions. With `clipped`, the env takes any point for the nearest one in it.

    It also stands for a space that is too large to list, or that has continuous parts beside others.
    """

    count = 0
    everything = 1

    def __init__(self, space: spaces.Space, clipped: bool = False) -> None:
        self.space, self._clipped = space, clipped
        self.low, self.high, self.is_whole = box_of(space)
        #: Whether a point is the user's action as it is.
        self.is_plain = isinstance(space, spaces.Box) and not self.is_whole.any()
        self.bounds = tuple(zip(self.low.tolist(), self.high.tolist(), strict=True))

    def rounded(self, points: np.ndarray | tuple[float, ...]) -> np.ndarray:
        return np.where(self.is_whole, np.rint(points), points)

    def to_user(self, point: tuple[float, ...]) -> Any:
        if self.is_plain:
            return np.array(point, self.space.dtype).reshape(self.space.shape or ())
        return member_at(self.space, self.rounded(point).tolist())

    def from_user(self, action: Any, name: str = "action") -> tuple[float, ...]:
        numbers = np.ravel(action) if self.is_plain else numbers_of(self.space, action)
        point = checks.vector(name, numbers, len(self.low), f"a point of {self.space}")
        slack = 1e-6 * (self.high - self.low) * ~self.is_whole  # float32 rounding
        if not self._clipped and (np.any(point < self.low - slack) or np.any(point > self.high + slack)):
            raise ValueError(f"{name} must lie in {self.space}, got {checks.brief(action)}")
        return tuple(np.clip(point, self.low, self.high).tolist())

    def first(self) -> Any:
        return self.to_user(tuple(self.low))

    def matches(self, point: tuple[float, ...], action: Any, name: str = "action") -> bool:
        return self.are_alike(point, self.from_user(action, name))

    def are_alike(self, point: tuple[float, ...], other: tuple[float, ...]) -> bool:
        return _same(self.rounded(point), self.rounded(other))


def make_actions(source: Any, within: spaces.Space | None = None) -> ActionList | ActionBox:
    """From a Gymnasium space, a count, or a list whose items must lie in the space `within`."""
    if isinstance(source, spaces.Space):
        is_unordered = isinstance(source, spaces.Discrete | spaces.Text | spaces.OneOf)
        is_listed = is_unordered or size_of(source) <= MAX_ACTIONS
        return enumerate_space(source) if is_listed else ActionBox(source)
    if isinstance(source, numbers.Integral):
        source = range(checks.whole("actions", source, 1, MAX_ACTIONS))
    if isinstance(source, str) or not isinstance(source, Iterable):
        raise TypeError(f"actions must be a list, a count or a Gymnasium space, got {checks.brief(source)}")
    items = list(itertools.islice(source, MAX_ACTIONS + 1))
    if not 1 <= len(items) <= MAX_ACTIONS:
        raise ValueError(f"actions must list from 1 to {MAX_ACTIONS:,} actions, got {checks.brief(source)}")
    items = [int(item) if isinstance(item, np.integer) else item for item in items]
    return ActionList(items if within is None else [_member(item, within) for item in items])


def enumerate_space(space: spaces.Space) -> ActionList:
    size = size_of(space)
    if size == math.inf:
        raise TypeError(f"cannot plan over the action space {space}; list the actions to try with actions=[...]")
    if size > MAX_ACTIONS:
        raise ValueError(
            f"the action space {space} has more than {MAX_ACTIONS:,} actions; list the ones to try with actions=[...]"
        )
    return ActionList(members(space), space)


def _member(item: Any, space: spaces.Space) -> Any:
    member = item
    if isinstance(space, spaces.Box | spaces.MultiDiscrete | spaces.MultiBinary):
        try:
            member = np.array(item, space.dtype).reshape(space.shape)
        except (TypeError, ValueError):
            member = None
    if member is None or not space.contains(member) or not _same(member, item):
        raise ValueError(f"actions must lie in the action space {space}, got {checks.brief(item)}")
    return member


def _same(item: Any, action: Any) -> bool:
    """Equal but for the kind of container, and for rounding to float32."""
    if isinstance(item, Mapping) or isinstance(action, Mapping):
        alike = isinstance(item, Mapping) and isinstance(action, Mapping) and item.keys() == action.keys()
        return alike and all(_same(item[key], action[key]) for key in item)
    if isinstance(item, tuple | list) and not _is_flat(item):
        alike = isinstance(action, tuple | list | np.ndarray) and len(item) == len(action)
        return alike and all(map(_same, item, action))
    try:
        return np.size(item) == np.size(action) and np.allclose(np.ravel(item), np.ravel(action), 1e-6, 0)
    except (TypeError, ValueError):
        return bool(np.all(item == action))
