"""The backward pass of iLQG, with bounds on the actions (Tassa, Mansard and Todorov, ICRA 2014)."""

from typing import NamedTuple

import numpy as np


class LinearQuadratic(NamedTuple):
    """A control problem in the deviations z = (features, action) from a nominal trajectory, with a row for each step.

    The next deviation of the features is `jacobians @ z + gaps`. The cost is `gradients @ z + z @ hessians @ z / 2`.
    """

    jacobians: np.ndarray  # [step, feature, feature + axis]
    gaps: np.ndarray  # [step, feature]
    gradients: np.ndarray  # [step, feature + axis]
    hessians: np.ndarray  # [step, feature + axis, feature + axis]
    #: The bounds on the deviation of the action, as [step, axis].
    lowest: np.ndarray
    highest: np.ndarray


class CostToGo(NamedTuple):
    """The gradient and the Hessian of all later costs, in the features."""

    gradient: np.ndarray
    hessian: np.ndarray


def backward_pass(problem: LinearQuadratic, after: CostToGo) -> tuple[np.ndarray, np.ndarray]:
    """Return the best change of each step's action, and its gains on the deviation of the features."""
    steps, width, size = problem.jacobians.shape
    changes = np.zeros((steps, size - width))
    gains = np.zeros((steps, size - width, width))
    gradient, hessian = after
    for step in reversed(range(steps)):
        jacobian = problem.jacobians[step]
        q = problem.gradients[step] + (gradient + hessian @ problem.gaps[step]) @ jacobian
        qq = problem.hessians[step] + jacobian.T @ hessian @ jacobian
        change, gain = _minimise(qq[width:], q[width:], problem.lowest[step], problem.highest[step])
        q = q + qq[:, width:] @ change
        qq = qq[:, :width] + qq[:, width:] @ gain
        gradient = q[:width] + q[width:] @ gain
        hessian = qq[:width] + gain.T @ qq[width:]
        hessian = (hessian + hessian.T) / 2
        changes[step] = change
        gains[step] = gain
    return changes, gains


def _minimise(qq: np.ndarray, q: np.ndarray, lowest: np.ndarray, highest: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Minimise over one step's action, given its rows of the Hessian. An axis that is at a bound gets no feedback."""
    axes = len(q)
    curvature = qq[:, -axes:]
    cross = qq[:, :-axes]
    inverse = 1 / curvature if axes == 1 else np.linalg.inv(curvature)
    unbounded = -(inverse @ q)
    change = np.minimum(np.maximum(unbounded, lowest), highest)
    is_free = change == unbounded
    if is_free.all():
        return change, -(inverse @ cross)
    gain = np.zeros_like(cross)
    if is_free.any():
        inverse = np.linalg.inv(curvature[is_free][:, is_free])
        change[is_free] -= inverse @ (q + curvature @ change)[is_free]
        gain[is_free] = -(inverse @ cross[is_free])
    return change.clip(lowest, highest), gain
