"""Which waypoints are left, as the last two numbers of a PTSP state.

Each number holds 50 bits, which a float keeps exactly. Bit k is set while waypoint k is still to be visited.
"""

from typing import Any

import numpy as np

from olta_gym.compiled.jit import inline
from olta_gym.messages import checks

_WORD = 50
MAX_WAYPOINTS = 2 * _WORD


@inline
def is_left(low: Any, high: Any, waypoint: int) -> bool:
    if waypoint < _WORD:
        return int(low) >> waypoint & 1 == 1
    return int(high) >> (waypoint - _WORD) & 1 == 1


@inline
def without(low: Any, high: Any, waypoint: int) -> tuple[Any, Any]:
    if waypoint < _WORD:
        return low - (1 << waypoint), high
    return low, high - (1 << (waypoint - _WORD))


@inline
def write_visited(low: Any, high: Any, out: np.ndarray, first: int = 4) -> None:
    """Fill in an observation's `visited…`, which starts at `first`."""
    for waypoint in range(len(out) - first):
        out[first + waypoint] = 0.0 if is_left(low, high, waypoint) else 1.0


def pack(visited: list[float], name: str = "obs") -> tuple[int, int]:
    """The two numbers for an observation's `visited…`."""
    left = 0
    for flag in reversed(visited):
        if flag == 0:
            left += left + 1
        elif flag == 1:
            left += left
        else:
            raise ValueError(f"{name} must mark each waypoint with 0 or 1, got {checks.brief(visited)}")
    return left & (1 << _WORD) - 1, left >> _WORD


def most_at_once(targets: np.ndarray, radius: float) -> int:
    """A bound on the waypoints that one step can visit."""
    apart = np.linalg.norm(targets[:, None] - targets, axis=2)
    return int((apart <= 2 * radius).sum(axis=1).max())
