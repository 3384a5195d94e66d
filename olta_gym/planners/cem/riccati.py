"""The best feedback for linear dynamics and a quadratic cost, with bounds on the action."""

from typing import NamedTuple

import numpy as np

from olta_gym.compiled.jit import inline, outline
from olta_gym.compiled.kernel import Kernel

_SWEEPS = 12  # of coordinate descent, which minds the bounds


class Problem(NamedTuple):
    """Each field has a row for each step. With z = (features, action), the next features are `moves @ z + drift`, and
    the cost is `slopes @ z + z @ curves @ z / 2`. The action lies between `low` and `high`."""

    moves: np.ndarray
    drift: np.ndarray
    slopes: np.ndarray
    curves: np.ndarray
    low: np.ndarray
    high: np.ndarray

    def unbounded(self) -> "Problem":
        return self._replace(low=np.full_like(self.low, -np.inf), high=np.full_like(self.high, np.inf))


class Solver:
    def __init__(self) -> None:
        self._kernel = Kernel(_backward_pass)

    def __call__(self, problem: Problem) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For each step: the action at zero features, its gains on them, and the curvature of the cost to come."""
        (steps, width, size), axes = problem.moves.shape, problem.low.shape[1]
        laws, costs = np.zeros((steps, axes, width + 1)), np.zeros((steps + 1, width + 1, width + 1))
        self._kernel.call(Problem(*map(np.ascontiguousarray, problem)), laws, costs, np.zeros((2, size + 1, size + 1)))
        laws = np.where(abs(laws) < 1e12, laws, 0.0)
        return laws[..., -1], laws[..., :-1], costs[:, :-1, :-1]

    def steady(
        self, moves: np.ndarray, drift: np.ndarray, slopes: np.ndarray, curves: np.ndarray, steps: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """The action and the gains of the first of so many equal steps, with no bounds. Each keeps its step axis."""
        bound = np.full(moves.shape[1] - len(moves), np.inf)
        parts = moves, drift, slopes, curves, -bound, bound
        actions, gains, _ = self(Problem(*(np.repeat(part[None], steps, axis=0) for part in parts)))
        return actions[:1], gains[:1]


@inline
def _backward_pass(problem: Problem, laws: np.ndarray, costs: np.ndarray, scratch: np.ndarray) -> None:
    """Fill in each step's law, which gives the action from (features, 1), and its cost to come."""
    steps, width, size = problem.moves.shape
    total, link = scratch[0], scratch[1]
    for step in range(steps - 1, -1, -1):
        for row in range(size + 1):  # the cost of this step and the later ones, as a form in (features, action, 1)
            for column in range(size + 1):
                is_plain = row < size and column < size
                edge = problem.slopes[step, min(row, column)] if row != column and not is_plain else 0.0
                total[row, column] = problem.curves[step, row, column] if is_plain else edge
                if row < width:
                    link[row, column] = problem.moves[step, row, column] if column < size else problem.drift[step, row]
                else:
                    link[row, column] = 1.0 if row == width and column == size else 0.0
        _add_form(costs[step + 1], link, total)
        _minimise(total, problem.low[step], problem.high[step], laws[step])
        for row in range(size + 1):
            for column in range(width + 1):
                is_same = row == column < width or (row == size and column == width)
                link[row, column] = laws[step, row - width, column] if width <= row < size else 1.0 if is_same else 0.0
        _add_form(total, link, costs[step])


@outline
def _add_form(form: np.ndarray, link: np.ndarray, out: np.ndarray) -> None:
    """out += link.T @ form @ link, on as much of `link` as the other two span."""
    for inner in range(len(form)):
        for row in range(len(out)):
            weight = 0.0
            for other in range(len(form)):
                weight += link[other, row] * form[other, inner]
            for column in range(len(out)):
                out[row, column] += weight * link[inner, column]


@outline
def _minimise(total: np.ndarray, low: np.ndarray, high: np.ndarray, law: np.ndarray) -> None:
    """An axis that is at its bound gets no feedback."""
    axes, width = law.shape[0], law.shape[1] - 1
    for _ in range(_SWEEPS if axes > 1 else 1):
        for axis in range(axes):
            row = total[width + axis]
            for column in range(width + 1):
                slope = row[column if column < width else width + axes]
                for other in range(axes):
                    slope += row[width + other] * law[other, column]
                law[axis, column] -= slope / row[width + axis]
            if not low[axis] <= law[axis, width] <= high[axis]:
                for column in range(width):
                    law[axis, column] = 0.0
                law[axis, width] = min(max(law[axis, width], low[axis]), high[axis])
