"""Quasi-Newton steps on a sequence, which finish what sampling has begun where the model is smooth."""

from collections.abc import Callable

import numpy as np

_KNOTS = 8
_NUDGE = 1e-4  # in half-widths of the box; float32 actions still show it
_STRIDES = np.array([4.0, 1.0, 0.4, 0.1, 0.02])
_FIRST_STRIDE = 0.1
_ROUNDING = 1e-3  # a slope that changes by less than this share shows no curvature


def _basis(steps: int) -> np.ndarray:
    """[knot, step]: hat functions, closer together at the start, where the plan will be played."""
    knots = np.unique(np.round((steps - 1) * np.linspace(0, 1, _KNOTS) ** 1.6))
    return np.array([np.interp(np.arange(steps), knots, row) for row in np.eye(len(knots))])


class Descent:
    """BFGS with finite differences. Its curvature carries over, as one search's problem is much like the last."""

    def __init__(self) -> None:
        self._inverse: np.ndarray | None = None
        self._wait = self._pause = 0  # searches to sit out, after some in which it got nowhere

    @property
    def is_useless(self) -> bool:
        """Whether it got nowhere the last time that it was tried."""
        return self._pause > 0

    def run(
        self,
        start: np.ndarray,
        value: float,
        score: Callable[[np.ndarray], np.ndarray],
        room: Callable[[], int],
        limit: float,
    ) -> None:
        """Give `score` better and better sequences within ±`limit`, while `room` says that more can be simulated."""
        axes, basis = start.shape[1], _basis(len(start))
        directions = np.einsum("ks,ab->kasb", basis, np.eye(axes)).reshape(-1, *start.shape)
        if self._wait or room() < 2 * (len(directions) + len(_STRIDES)):
            self._wait = max(self._wait - 1, 0)
            return
        inverse = self._inverse if self._inverse is not None and len(self._inverse) == len(directions) else None
        point, last, successes = start, None, 0
        while room() >= len(directions) + len(_STRIDES):
            # A bound may block the other way.
            inward = np.where(np.tensordot(directions, point, 2) > 0, -_NUDGE, _NUDGE)
            slope = (score(np.clip(point + inward[:, None, None] * directions, -limit, limit)) - value) / inward
            if not (np.isfinite(slope).all() and slope.any()):
                break
            if last is not None and np.linalg.norm(last[1] - slope) > _ROUNDING * np.linalg.norm(slope):
                inverse = _updated(inverse, last[0], last[1] - slope)
            step = slope * (_FIRST_STRIDE / np.abs(slope).max()) if inverse is None else inverse @ slope
            trials = np.clip(point + _STRIDES[:, None, None] * np.tensordot(step, directions, 1), -limit, limit)
            values = score(trials)
            if values.max() > value:
                best = values.argmax()
                is_smooth = values[best] - value > 0.02 * _STRIDES[best] * (step @ slope)
                point, value, last = trials[best], values[best], (_STRIDES[best] * step, slope)
                successes += is_smooth
                if is_smooth:
                    continue
            if inverse is None or not successes:
                inverse = None
                break
            inverse = last = None
        self._inverse = inverse
        self._wait = self._pause = 0 if successes else min(2 * self._pause + 1, 15)


def _updated(inverse: np.ndarray | None, step: np.ndarray, change: np.ndarray) -> np.ndarray | None:
    """`change` is how much the slope fell over the step."""
    curvature = step @ change
    if curvature <= 1e-6 * np.linalg.norm(step) * np.linalg.norm(change):
        return inverse
    if inverse is None:
        inverse = np.eye(len(step)) * curvature / (change @ change)
    projection = np.eye(len(step)) - np.outer(step, change) / curvature
    return projection @ inverse @ projection.T + np.outer(step, step) / curvature
