"""Linear-quadratic regulators for a linear fit of sampled steps. They are first guesses for a feedback."""

import numpy as np

_EFFORTS = (1.0, 30.0)  # what a full action costs, where a feature's usual change costs 1
_LEFT_OUT = (0, 1, 2, 4, 8)  # of the features that fit worst, such as the cosine of a small angle
_ITERATIONS = 150
_DISCOUNT = 0.995  # what cannot be steered must not count without end


def regulators(before: np.ndarray, actions: np.ndarray, after: np.ndarray) -> list[np.ndarray]:
    """Each is [axis, feature], with a last column for the offset. It holds the features as near to zero as it can."""
    if len(before) < 2 * (before.shape[1] + actions.shape[1] + 1):
        return []
    distances = np.square(after).mean(axis=1, keepdims=True)
    weights = (1 + distances / (np.median(distances) or 1.0)) ** -3  # the fit must hold near the real state
    explained = _fit(before, actions, after, weights)[1]
    ranked, found = np.argsort(-explained)[: np.count_nonzero(explained > 0)].tolist(), []
    for columns in [ranked[: len(ranked) - count] for count in _LEFT_OUT if 2 * count < len(ranked)]:
        rules = _fit(before[:, columns], actions, after[:, columns], weights)[0]
        for effort in _EFFORTS:
            gain = np.zeros((actions.shape[1], before.shape[1] + 1))
            with np.errstate(all="ignore"):
                gain[:, [*columns, -1]] = _riccati(rules[:, : len(columns) + 1], rules[:, len(columns) + 1 :], effort)
            if np.isfinite(gain).all():
                found.append(gain)
    return found


def _fit(
    before: np.ndarray, actions: np.ndarray, after: np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The matrix from (features, 1, action) to the next (features, 1), and the share of each change it explains."""
    inputs = weights * np.column_stack([before, np.ones(len(before)), actions])
    changes = weights * (after - before)
    slopes = np.linalg.lstsq(inputs, changes, rcond=1e-6)[0]
    total, missed = np.square(changes).sum(axis=0), np.square(changes - inputs @ slopes).sum(axis=0)
    rules = np.eye(before.shape[1] + 1, inputs.shape[1])
    rules[:-1] += slopes.T
    return rules, np.divide(total - missed, total, out=np.zeros(len(total)), where=total > 0)


def _riccati(drift: np.ndarray, push: np.ndarray, effort: float) -> np.ndarray:
    """The gain, or NaN if the cost overflows."""
    cost = step_cost = np.diag([1.0] * (len(drift) - 1) + [0.0])
    for _ in range(_ITERATIONS):
        ahead = _DISCOUNT * push.T @ cost
        try:
            gain = -np.linalg.solve(effort * np.eye(push.shape[1]) + ahead @ push, ahead @ drift)
        except np.linalg.LinAlgError:
            return np.full(push.T.shape, np.nan)
        closed = drift + push @ gain
        cost = step_cost + effort * gain.T @ gain + _DISCOUNT * closed.T @ cost @ closed
    return gain
