"""A local model of a plan, fitted to runs around it, and the better plans and the feedback that follow from it.

This is iLQG (Todorov and Li, 2005), with regression in place of derivatives.
"""

from typing import NamedTuple

import numpy as np

from olta_gym.planners.cem.constants import DAMPINGS, EFFORTS, HORIZON, LONGEST_HORIZON, MISFITS
from olta_gym.planners.cem.controls import Control
from olta_gym.planners.cem.riccati import Problem, Solver

_RIDGE, _CURVE_RIDGE = 1e-4, 0.03
_PARTS = 8  # of a plan, each with a curvature of its own if there are the runs for that


class Probes(NamedTuple):
    """Runs near a plan. `is_real` is false past a run's end."""

    features: np.ndarray  # [run, step, feature], with one more step than the others
    actions: np.ndarray
    rewards: np.ndarray
    is_real: np.ndarray

    def at(self, steps: np.ndarray) -> "Probes":
        """Consecutive steps, which may lie past their end."""
        length = self.rewards.shape[1]
        features, inside = self.features[:, np.minimum(np.append(steps, steps[-1] + 1), length)], steps % length
        return Probes(
            features, self.actions[:, inside], self.rewards[:, inside], self.is_real[:, inside] & (steps < length)
        )


class LocalModel:
    """`spread` is each feature's usual range. In the model's units the probes and their rewards vary by about one."""

    def __init__(self, probes: Probes, spread: np.ndarray, solver: Solver) -> None:
        self._solver, width, axes = solver, len(spread), probes.actions.shape[2]
        before, is_real, counts = probes.features[:, :-1], probes.is_real[..., None], probes.is_real.sum(axis=0)
        table = np.concatenate([before, probes.actions, probes.features[:, 1:] - before, probes.rewards[..., None]], 2)
        table, reached = np.where(is_real, table, 0.0), np.maximum.accumulate(np.arange(len(counts)) * (counts > 0))
        means = (table.sum(axis=0) / np.maximum(counts, 1)[:, None])[reached]
        self._features, self._actions = means[:, :width], means[:, width : width + axes]
        inputs, outputs = np.split((table - means) * is_real, [width + axes], axis=2)

        spread = np.where(spread > 0, spread, np.inf)
        self._feature_unit = spread * _typical(inputs[..., :width] / spread, counts)
        self._action_unit, self._reward_unit = (
            _typical(inputs[..., width:], counts),
            _typical(outputs[..., -1:], counts),
        )
        inputs = inputs / np.append(self._feature_unit, [self._action_unit] * axes)
        linear, self._curves = _fit(inputs, outputs / np.append(self._feature_unit, self._reward_unit), probes.is_real)
        self._moves, self._slopes = linear[:, :-1] + np.eye(width, width + axes), -linear[:, -1]

    def _problem(self, steps: np.ndarray, damping: float) -> Problem:
        moves, actions, curves = self._moves[steps], self._actions[steps], self._curves[steps]
        low, high = (-1 - actions) / self._action_unit, (1 - actions) / self._action_unit
        curves = curves + damping * np.eye(curves.shape[1])
        return Problem(moves, np.zeros(moves.shape[:2]), self._slopes[steps], curves, low, high)

    def improvements(self) -> list[Control]:
        """One for each damping."""
        found = []
        for damping in DAMPINGS:
            changes, gains, _ = self._solver(self._problem(np.arange(len(self._actions)), damping))
            actions, gains = self._actions + changes * self._action_unit, gains * self._action_unit / self._feature_unit
            found.append(Control.through(actions, self._features, gains))
        return found

    def feedback(self) -> tuple[np.ndarray, np.ndarray]:
        """Gains that hold runs to the plan, and losses: a state that is off by d loses about `d @ losses[step] @ d`.

        They are as if the last step went on for as long again, so that they do not let go near the end.
        """
        steps, unit = len(self._actions), self._feature_unit
        problem = self._problem(np.minimum(np.arange(2 * steps), steps - 1), DAMPINGS[-1])
        _, gains, costs = self._solver(problem.unbounded())
        losses = np.nan_to_num(costs[:steps] * self._reward_unit / 2 / np.outer(unit, unit))
        return gains[:steps] * self._action_unit / unit, losses


def regulators(probes: Probes, start: np.ndarray, solver: Solver, is_noisy: bool) -> list[Control]:
    """Feedbacks that bring the first state to rest, by one linear fit of the steps near it.

    They need no slope in the reward. Features that fit badly, such as the cosine of a small angle, are left out.
    Under noise, what is at rest wanders off, so others hold all features where they are.
    """
    before, actions = probes.features[:, :-1][probes.is_real], probes.actions[probes.is_real]
    changes, steps, found = np.diff(probes.features, axis=1)[probes.is_real], probes.rewards.shape[1], []
    unit = np.sqrt(np.square(before - start).mean(axis=0))
    unit[unit == 0] = np.inf
    inputs, changes = np.column_stack([(before - start) / unit, actions, np.ones(len(actions))]), changes / unit
    distances = np.square(inputs[:, : len(start)] + changes).mean(axis=1, keepdims=True)
    weights = (1 + distances / (np.median(distances) or 1.0)) ** -2
    inputs, changes = weights * inputs, weights * changes
    sizes = np.square(changes).sum(axis=0)
    whole_fit = np.linalg.lstsq(inputs, changes, _RIDGE)[0]
    misfits = np.square(changes - inputs @ whole_fit).sum(axis=0) / sizes
    if is_noisy:
        found += [_holder(whole_fit.T, start, unit, effort, solver).at(np.zeros(steps, int)) for effort in EFFORTS]
    for kept in dict.fromkeys(tuple(np.flatnonzero(misfits < most)) for most in MISFITS):
        columns = [*kept, *range(len(start), inputs.shape[1])]
        rates = np.linalg.lstsq(inputs[:, columns], changes[:, kept], _RIDGE)[0].T
        motion = rates * np.sqrt(np.square(weights).sum() / sizes[list(kept), None])
        moves, form = rates[:, :-1] + np.eye(len(kept), len(columns) - 1), motion.T @ motion
        for effort in EFFORTS if kept else ():
            curve = form[:-1, :-1] + np.diag(np.arange(len(columns) - 1) >= len(kept)) * effort
            offsets, some = solver.steady(moves, rates[:, -1], form[-1, :-1], curve, LONGEST_HORIZON)
            gains = np.zeros((1, actions.shape[1], len(start)))
            gains[0][:, kept] = some[0] / unit[list(kept)]
            found.append(Control.through(offsets, start[None], gains).at(np.zeros(steps, int)))
    return found


def _holder(rates: np.ndarray, start: np.ndarray, unit: np.ndarray, effort: float, solver: Solver) -> Control:
    """`rates` give the features' change from (features, action, 1). Actions cost by what they do to the features."""
    width = len(start)
    pushes, drift = rates[:, width:-1], rates[:, -1]
    balance = np.linalg.lstsq(pushes, -drift, _RIDGE)[0].clip(-1.0, 1.0)
    curve = np.diag(np.append(np.ones(width), effort * np.square(pushes).sum(axis=0) + _RIDGE))
    moves = rates[:, :-1] + np.eye(width, len(curve))
    offsets, gains = solver.steady(moves, drift + pushes @ balance, np.zeros(len(curve)), curve, HORIZON)
    return Control.through(balance + offsets, start[None], gains / unit)


def _typical(deviations: np.ndarray, counts: np.ndarray) -> float:
    """Their size, at the median step."""
    sizes = np.square(deviations).sum(axis=(0, 2)) / np.maximum(counts * deviations.shape[2], 1)
    sizes = np.sort(sizes[sizes > 0])
    return float(np.sqrt(sizes[len(sizes) // 2])) if len(sizes) else 1.0


def _fit(inputs: np.ndarray, outputs: np.ndarray, is_real: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """[step, output, input]: the slopes; and [step, input, input]: the curvature of the cost.

    The last output is the reward. A step borrows from its neighbours as far as it has too few runs of its own.
    """
    runs, steps, size = inputs.shape
    weights = is_real / (1 + np.square(inputs).mean(axis=2))  # the fit must hold near the plan
    weighted = (inputs * weights[..., None]).transpose(1, 2, 0)
    nearness = np.exp(-np.minimum(abs(np.arange(steps) - np.arange(steps)[:, None]) * 2 * runs / size, 500))
    nearness *= is_real.sum(axis=0) > 1
    nearness /= np.maximum(nearness @ weights.sum(axis=0), 1e-300)[:, None]

    def pooled(columns: np.ndarray) -> np.ndarray:
        return np.tensordot(nearness, weighted @ columns.swapaxes(0, 1), 1)

    inverse = np.linalg.inv(pooled(inputs) + _RIDGE * np.eye(size))
    linear = inverse @ pooled(outputs)
    first, second = np.triu_indices(size)
    products = inputs[..., first] * inputs[..., second]
    products -= products.sum(axis=0) / np.maximum(is_real.sum(axis=0), 1)[:, None]
    # The curvature is fitted to what the slopes leave of the rewards and of the products alike (Frisch and Waugh).
    leaks = inverse @ pooled(products)
    products = (products - (inputs.swapaxes(0, 1) @ leaks).swapaxes(0, 1)) * weights[..., None]
    rest = (outputs[..., -1] - np.einsum("rsi,si->rs", inputs, linear[..., -1])) * weights
    parts = int(np.clip(is_real.sum() // (4 * len(first)), 1, min(steps, _PARTS)))
    part_of = np.arange(steps) * parts // steps
    table = np.dstack([products, rest])
    terms = _regress([table[:, part_of == at].reshape(-1, len(first) + 1) for at in range(parts)])
    linear[..., -1] -= np.einsum("sip,sp->si", leaks, terms[part_of])
    curves = np.zeros((parts, size, size))
    curves[:, first, second] = -terms
    heights, directions = np.linalg.eigh(curves + curves.swapaxes(1, 2))
    curves = directions * np.maximum(heights, 0.0)[:, None] @ directions.swapaxes(1, 2)
    return linear.swapaxes(1, 2), curves[part_of]


def _regress(tables: list[np.ndarray]) -> np.ndarray:
    """[table, term]: each one's last column on its others, with a ridge as large as the share left unexplained."""
    moments = np.array([table.T @ table / len(table) for table in tables])
    form, sums, total = moments[:, :-1, :-1], moments[:, :-1, -1:], moments[:, -1:, -1:]
    misfit = np.ones_like(total)
    for _ in range(4):
        terms = np.linalg.solve(form + (_CURVE_RIDGE * misfit + 1e-9) * np.eye(form.shape[1]), sums)
        misfit = abs(total + terms.swapaxes(1, 2) @ (form @ terms - 2 * sums)) / np.where(total > 0, total, 1.0)
    return terms[..., 0]
