"""A linear-quadratic regulator that brings the system to rest near its present state."""

import numpy as np

from olta_gym.planners.trajectory.memory import Experience
from olta_gym.planners.trajectory.optimisers.riccati import CostToGo, LinearQuadratic, backward_pass
from olta_gym.planners.trajectory.plans import Incumbent, Plan, Proposal, Rollout

_STEPS = 40  # of the backward pass, after which its gains have settled
_DISTANCE_COST = 0.03  # of being as far from the present state as a usual step goes, where such a step costs 1
_ACTION_COSTS = (0.1, 10.0)  # of a usual action, likewise
_PERTURBATIONS = (0.01, 0.3)
_MOST_MISFIT = 0.1  # the share of a feature's changes that a linear model may leave unexplained
_ROUNDS_IN_A_TURN = 4
_FIRST_STEPS = 6
_KEPT = 8  # rollouts


class Regulator:
    """Where staying alive is all that pays, the reward has no slope to follow. But what is at rest cannot fall.

    It gets one try every few steps, for what is about to topple or nearly at rest, and more only while the
    incumbent ends the episode early. It then fits to its own rollouts, since wide samples say little of rest.
    """

    def __init__(self, experience: Experience, rng: np.random.Generator) -> None:
        self._experience = experience
        self._rng = rng
        self._rollouts: list[Rollout] = []
        self._rounds = 0
        self._next_try = 0

    def propose(self, incumbent: Incumbent, fewest: int, most: int) -> Proposal:
        nominal = incumbent.nominal
        if not incumbent.ends_early:
            return Proposal(self._one_try(incumbent) if most and fewest == 1 else [])
        self._rounds += 1
        plans = []
        if self._rollouts:
            inputs = np.vstack([np.hstack([one.features[:-1], one.actions])[: one.steps - 1] for one in self._rollouts])
            changes = np.vstack([np.diff(one.features[: one.steps], axis=0) for one in self._rollouts])
            plans = self._regulate(nominal, inputs, changes)
        offsets, gains, _ = plans[0] if plans else Plan(np.zeros_like(nominal.actions))
        for _ in range(max(fewest, 2) - len(plans)):
            plans.append(Plan(offsets + self._draw(_PERTURBATIONS) * self._rng.standard_normal(offsets.shape), gains))
        return Proposal(plans, keeps_turn=self._rounds % _ROUNDS_IN_A_TURN > 0)

    def learn(self, rollouts: list[Rollout], advantages: np.ndarray) -> None:
        self._rollouts = (rollouts + self._rollouts)[:_KEPT]

    def _draw(self, bounds: tuple[float, float]) -> float:
        return float(np.exp(self._rng.uniform(*np.log(bounds))))

    def _one_try(self, incumbent: Incumbent) -> list[Plan]:
        """Fit to the first steps of the others' rollouts, once they have tried various actions."""
        samples = None if incumbent.time < self._next_try else self._experience.steps.samples()
        if not samples:
            return []
        is_near = abs(samples.times - incumbent.time) < _FIRST_STEPS
        inputs = samples.inputs[is_near]
        if len(inputs) < 2 * inputs.shape[1] or not inputs[:, -1].std():
            return []
        self._next_try = incumbent.time + _FIRST_STEPS
        return self._regulate(incumbent.nominal, inputs, samples.outputs[is_near, :-1])

    def _regulate(self, nominal: Rollout, inputs: np.ndarray, changes: np.ndarray) -> list[Plan]:
        """Return the plan with a constant feedback, or no plan if the samples give none."""
        if len(inputs) < 2:
            return []
        horizon = len(nominal.actions)
        here = nominal.features[0]
        features = inputs[:, : len(here)]
        actions = inputs[:, len(here) :]
        try:
            with np.errstate(all="ignore"):
                is_linear = _fit(np.column_stack([features - here, actions]), changes)[2] < _MOST_MISFIT
                inputs = np.column_stack([(features - here)[:, is_linear], actions])
                jacobian, drift, _ = _fit(inputs, changes[:, is_linear])
                weights = 1 / np.square(changes[:, is_linear]).mean(axis=0)
                action_cost = self._draw(_ACTION_COSTS) / np.square(actions).mean()
                action, linear_gain = _steady_law(jacobian, drift, weights, action_cost)
        except np.linalg.LinAlgError:
            return []
        if not (np.isfinite(action).all() and (abs(linear_gain) < 1e12).all()):
            return []
        gain = np.zeros((len(action), len(here)))
        gain[:, is_linear] = linear_gain
        return [Plan(np.tile(action - gain @ here, (horizon, 1)), np.tile(gain, (horizon, 1, 1)))]


def _fit(inputs: np.ndarray, changes: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the Jacobian and the constant of a linear model, and the share of each feature that it misses.

    Samples near zero count more, where the model is to hold.
    """
    scale = inputs.std(axis=0) + 1e-12
    design = np.column_stack([np.ones(len(inputs)), inputs / scale])
    trust = 1 / (0.1 + np.square(design[:, 1:]).mean(axis=1, keepdims=True))
    if not np.isfinite(design).all():
        raise np.linalg.LinAlgError
    weights = np.linalg.lstsq(design * trust, changes * trust, rcond=1e-4)[0]
    misfit = np.square((changes - design @ weights) * trust).sum(axis=0) / np.square(changes * trust).sum(axis=0)
    return weights[1:].T / scale, weights[0], misfit


def _steady_law(
    jacobian: np.ndarray, drift: np.ndarray, weights: np.ndarray, action_cost: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return the action and the gains that minimise the weighted squares of the changes, `jacobian @ z + drift`."""
    width, size = jacobian.shape
    axes = size - width
    hessian = jacobian.T @ (weights[:, None] * jacobian)
    hessian += np.diag(np.append(_DISTANCE_COST * weights, np.full(axes, action_cost)))
    unbounded = np.full(axes, np.inf)
    step = jacobian + np.eye(width, size), drift, (weights * drift) @ jacobian, hessian, -unbounded, unbounded
    problem = LinearQuadratic(*(np.broadcast_to(part, (_STEPS, *part.shape)) for part in step))
    actions, gains = backward_pass(problem, CostToGo(np.zeros(width), np.zeros((width, width))))
    return actions[0], gains[0]
