"""Actions as users see them, and as planners do: an index, or a tuple of floats from a box."""

import copy
import itertools
import math
import numbers
from collections.abc import Iterable
from typing import Any

import numpy as np
from gymnasium import spaces

from olta_gym import checks

MAX_ACTIONS = 4096


class ActionList:
    """Finitely many actions."""

    def __init__(self, items: Iterable[Any], groups: tuple[int, ...] = (), whole: bool = False) -> None:
        self.items = list(items)
        self.count = len(self.items)
        self.everything = (1 << self.count) - 1  # the mask that allows them all
        self.whole = whole  # whether these are all the actions of a space, in its order
        self.groups = groups  # the sizes of a MultiDiscrete's parts
        self._integers = {item: index for index, item in enumerate(self.items) if type(item) is int}
        if len(self._integers) == self.count:
            self.to_user = self.items.__getitem__  # type: ignore[method-assign,assignment]

    def to_user(self, index: int) -> Any:
        return copy.copy(self.items[index])

    def from_user(self, action: Any, name: str = "action") -> int:
        if type(action) is int and action in self._integers:
            return self._integers[action]
        if len(self._integers) == self.count:
            value = action[()] if isinstance(action, np.ndarray) else action
            if isinstance(value, numbers.Integral) and int(value) in self._integers:
                return self._integers[int(value)]
        else:
            for index, item in enumerate(self.items):
                if _same(item, action):
                    return index
        raise ValueError(f"{name} must be one of {checks.brief(self.items)}, got {checks.brief(action)}")

    def matches(self, index: int, action: Any, name: str = "action") -> bool:
        return self.from_user(action, name) == index

    def bits(self, mask: Any) -> int:
        """A mask of ones (allowed) and zeros as an integer, whose bit i stands for action i."""
        if self.groups and (type(mask) is tuple or len(mask) == sum(self.groups) != self.count):
            flat = np.concatenate(mask) if type(mask) is tuple and np.ndim(mask[0]) else np.asarray(mask)
            if len(flat) == sum(self.groups):  # one mask for each part, as Gymnasium and SB3 give them
                parts = np.split(flat, np.cumsum(self.groups)[:-1])
                mask = [all(flags) for flags in itertools.product(*parts)]
        flags = np.asarray(mask)
        if flags.shape != (self.count,) or not set(flags.tolist()) <= {0, 1}:
            raise ValueError(f"the action mask must be {self.count} zeros and ones, got {checks.brief(mask)}")
        bits = 0
        for allowed in reversed(flags.tolist()):
            bits += bits + (allowed != 0)
        if not bits:
            raise ValueError(f"the action mask allows no action: {checks.brief(mask)}")
        return bits


class ActionBox:
    """A bounded box of continuous actions."""

    count = 0
    everything = 1

    def __init__(self, space: spaces.Box) -> None:
        if not space.is_bounded() or space.dtype.kind != "f":
            raise ValueError(
                f"the action space {space} must be a bounded Box of floats; "
                "bound it, or list the actions to try with actions=[...]"
            )
        self.space = space
        self.low, self.high = space.low.astype(float).ravel(), space.high.astype(float).ravel()
        self.bounds = tuple(zip(self.low.tolist(), self.high.tolist(), strict=True))

    def to_user(self, point: tuple[float, ...]) -> np.ndarray:
        return np.array(point, self.space.dtype).reshape(self.space.shape)

    def from_user(self, action: Any, name: str = "action") -> tuple[float, ...]:
        point = checks.vector(name, np.ravel(action), len(self.low), f"a point of {self.space}")
        slack = 1e-6 * (self.high - self.low)  # float32 rounding
        if np.any(point < self.low - slack) or np.any(point > self.high + slack):
            raise ValueError(f"{name} must lie in {self.space}, got {checks.brief(action)}")
        return tuple(np.clip(point, self.low, self.high).tolist())

    def matches(self, point: tuple[float, ...], action: Any, name: str = "action") -> bool:
        return _same(self.to_user(point), self.from_user(action, name))


def make_actions(source: Any, within: spaces.Space | None = None) -> ActionList | ActionBox:
    """From a Gymnasium space, a count, or a list whose items must lie in the space `within`."""
    if isinstance(source, spaces.Box):
        return ActionBox(source)
    if isinstance(source, spaces.Space):
        return _enumerate(source)
    if isinstance(source, numbers.Integral):
        source = range(checks.whole("actions", source, 1, MAX_ACTIONS))
    if isinstance(source, str) or not isinstance(source, Iterable):
        raise TypeError(f"actions must be a list, a count or a Gymnasium space, got {checks.brief(source)}")
    items = list(itertools.islice(source, MAX_ACTIONS + 1))
    if not 1 <= len(items) <= MAX_ACTIONS:
        raise ValueError(f"actions must list from 1 to {MAX_ACTIONS:,} actions, got {checks.brief(source)}")
    items = [int(item) if isinstance(item, np.integer) else item for item in items]
    return ActionList(items if within is None else [_member(item, within) for item in items])


def _enumerate(space: spaces.Space) -> ActionList:
    if isinstance(space, spaces.Discrete):
        sizes, starts = [int(space.n)], [int(space.start)]
    elif isinstance(space, spaces.MultiDiscrete):
        sizes, starts = space.nvec.ravel().tolist(), space.start.ravel().tolist()
    elif isinstance(space, spaces.MultiBinary):
        sizes, starts = [2] * math.prod(space.shape), [0] * math.prod(space.shape)
    else:
        raise TypeError(f"cannot plan over the action space {space}; list the actions to try with actions=[...]")
    if math.prod(sizes) > MAX_ACTIONS:
        raise ValueError(
            f"the action space {space} has more than {MAX_ACTIONS:,} actions; list the ones to try with actions=[...]"
        )
    ranges = [range(start, start + size) for start, size in zip(starts, sizes, strict=True)]
    if isinstance(space, spaces.Discrete):
        return ActionList(ranges[0], whole=True)
    items = (np.array(item, space.dtype).reshape(space.shape) for item in itertools.product(*ranges))
    return ActionList(items, tuple(sizes), whole=True)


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
    try:
        return np.size(item) == np.size(action) and np.allclose(np.ravel(item), np.ravel(action), 1e-6, 0)
    except (TypeError, ValueError):
        return bool(item == action)
