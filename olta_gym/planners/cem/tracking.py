"""A feedback that holds a noisy world to the path of a plan: LQR on the slopes along that path."""

import numpy as np

from olta_gym.planners.cem.controls import Control, Gain, Judge
from olta_gym.planners.stepping.runs import ALL_STATES, Runs, take

_NUDGE = 0.01  # in half-widths of the box
_WINDOW = 2.0  # steps on either side, over which slopes are pooled
_EFFORT = 0.1  # what a full action costs, where straying as far as random play does costs 1
_SETTLING = 20  # steps for which the path's end is taken to go on
_RIDGE = 0.01


def calls_to_track(judge: Judge, units: Gain, steps: int) -> int:
    return steps * max(8, (judge.axes + len(units.scale)) // 2 + 1)


def tracking(judge: Judge, plain: Control, units: Gain, seed: int, rng: np.random.Generator) -> Control | None:
    """`seed` is that of the noise on which the plan was made. None if its runs are too short to learn from."""
    stepper, length, scale = judge.stepper, len(plain.offsets), units.scale
    count = calls_to_track(judge, units, 1)
    offsets = plain.offsets + _NUDGE * rng.standard_normal((count, *plain.offsets.shape))
    offsets[0] = plain.offsets
    batches = offsets[:, None] if stepper.world.batched else [offsets]  # the rows of one batch differ in their noise
    parts = [judge.simulate(batch, None, seed, ALL_STATES) for batch in batches]
    runs, played = Runs.joined([part[0] for part in parts]), np.concatenate([part[1] for part in parts])
    if len(runs.steps) < count or (steps := int(runs.steps.min())) < 2:
        return None
    rows = (length * np.arange(count)[:, None] + np.arange(steps)).ravel()
    start, seen = stepper.features(judge.root), stepper.features(take(runs.states, rows))
    if not seen.shape[1] == start.shape[1] == len(scale) or not np.isfinite(seen).all():
        return None
    paths = np.concatenate([np.tile(start, (count, 1, 1)), seen.reshape(count, steps, -1)], axis=1)
    actions = judge.as_offsets(played[rows]).reshape(count, steps, -1)
    strays, nudges = (paths[1:] - paths[0]) / _NUDGE, (actions[1:] - actions[0]) / _NUDGE
    matrices = _gains(_slopes(strays / scale, nudges))
    offsets = actions[0] - np.einsum("saf,sf->sa", matrices, (paths[0, :-1] - start) / scale)
    return Control(offsets, Gain(matrices, start[0], scale)).fitted(length) if np.isfinite(offsets).all() else None


def _slopes(strays: np.ndarray, nudges: np.ndarray) -> np.ndarray:
    """[step, next feature, feature and then axis], from how each run strays from the path."""
    inputs, changes = np.concatenate([strays[:, :-1], nudges], axis=2), np.diff(strays, axis=1)
    weighted = inputs / (1 + np.square(inputs).sum(axis=2, keepdims=True))
    steps, size = inputs.shape[1:]
    pooling = np.exp(-np.abs(np.arange(steps) - np.arange(steps)[:, None]) / _WINDOW)
    squares, products = (np.tensordot(pooling, np.einsum("rsi,rsj->sij", weighted, y), 1) for y in (inputs, changes))
    features = strays.shape[2]
    floor = _RIDGE * np.trace(squares[:, :features, :features], axis1=1, axis2=2) + 1e-12
    squares += floor[:, None, None] * np.diag([1.0] * features + [1e-3] * (size - features))
    return np.eye(features, size) + np.linalg.solve(squares, products).swapaxes(1, 2)


def _gains(slopes: np.ndarray) -> np.ndarray:
    steps, features, size = slopes.shape
    gains, cost = np.empty((steps, size - features, features)), np.eye(features)
    for step in [steps - 1] * _SETTLING + list(range(steps - 1, -1, -1)):
        drift, push = slopes[step, :, :features], slopes[step, :, features:]
        gain = gains[step] = -np.linalg.solve(
            _EFFORT * np.eye(size - features) + push.T @ cost @ push, push.T @ cost @ drift
        )
        closed = drift + push @ gain
        cost = np.eye(features) + _EFFORT * gain.T @ gain + closed.T @ cost @ closed
    return gains
