"""Iterative LQG (Todorov and Li, ACC 2005), on models that are fitted to the calls made so far."""

import numpy as np

from olta_gym.planners.blas import one_thread
from olta_gym.planners.trajectory.memory import Experience, Samples
from olta_gym.planners.trajectory.optimisers.regression import LocalRegression
from olta_gym.planners.trajectory.optimisers.riccati import CostToGo, LinearQuadratic, backward_pass
from olta_gym.planners.trajectory.plans import Incumbent, Proposal, Rollout

#: With more action axes than this, a fit would take too long.
MOST_AXES = 64
_FIRST_DAMPING = 0.01
_LEAST_DAMPING = 1e-4
_MOST_DAMPING = 10.0
_WIDEST_PERTURBATION = 0.3
_NARROWEST_PERTURBATION = 1e-6
_BACKTRACKING = 0.3
_FREE_ACTION_COST = 0.1  # of the rewards' deviation, as the unit of the damping where actions cost nothing
_AMPLE = 8  # rollouts for a round, from which each fit comes with new perturbations


class ILQG:
    """It fits linear dynamics and a quadratic reward along the nominal trajectory, and solves that problem.

    It also proposes the plan with small perturbations, whose calls show the fit how the model responds.
    """

    def __init__(self, experience: Experience, rng: np.random.Generator) -> None:
        self._experience = experience
        self._rng = rng
        self._dynamics = LocalRegression(is_quadratic=False)
        self._rewards = LocalRegression(is_quadratic=True)
        self._leaves = LocalRegression(is_quadratic=True)
        self._damping = _FIRST_DAMPING
        self._perturbation = _WIDEST_PERTURBATION
        self._needs_samples = True
        self._step_sizes: list[float] = []

    def propose(self, incumbent: Incumbent, fewest: int, most: int) -> Proposal:
        nominal = incumbent.nominal
        samples = self._experience.steps.samples() if most and not self._needs_samples else None
        gains = incumbent.gains
        plans = []
        self._step_sizes = []
        if samples and (solution := self._solve(samples, incumbent)):
            change, gains = solution
            shares = _BACKTRACKING ** np.arange(min(1 + most // 4, 2 + fewest // 16))
            plans = [nominal.tracking(gains, share * change) for share in shares]
            self._step_sizes = list(shares * np.sqrt(np.square(change).mean()))
        if not plans or most >= _AMPLE:
            size = nominal.features.shape[1] + nominal.actions.shape[1]
            count = min(max(1 + size // 4, fewest, 5 * size // nominal.steps), max(most // 2, 1))
            noise = self._perturbation * self._rng.standard_normal((count, *nominal.actions.shape))
            plans += [nominal.tracking(gains, change) for change in noise]
        return Proposal(plans[:most], keeps_turn=self._needs_samples)

    def learn(self, rollouts: list[Rollout], advantages: np.ndarray) -> None:
        self._needs_samples = False
        if not self._step_sizes:
            return
        advantages = advantages[: len(self._step_sizes)]
        best = int(advantages.argmax())
        if advantages[best] > 0:
            self._damping *= 0.25 if best == 0 else 2.0
        else:
            self._damping *= 4
            self._needs_samples = len(rollouts) == len(advantages)
        self._damping = max(self._damping, _LEAST_DAMPING)
        width = np.sqrt(self._perturbation * self._step_sizes[best])  # the model must hold as far as a step goes
        self._perturbation = min(max(width, _NARROWEST_PERTURBATION), _WIDEST_PERTURBATION)
        if self._damping >= _MOST_DAMPING:  # it is stuck, and a smoother model may show a way on
            self._damping = _FIRST_DAMPING
            self._perturbation = _WIDEST_PERTURBATION

    def _solve(self, samples: Samples, incumbent: Incumbent) -> tuple[np.ndarray, np.ndarray] | None:
        """Return the change of the nominal actions and the gains, or None if the numbers get out of hand."""
        nominal = incumbent.nominal
        horizon = len(nominal.actions)
        steps = min(nominal.steps, horizon)
        if not incumbent.is_noisy:  # no two samples share any noise
            samples = samples._replace(noise_ids=np.arange(len(samples.times)))
        try:
            with np.errstate(all="ignore"), one_thread():
                problem = self._linearise(samples, nominal, incumbent.time, steps)
                changes, gains = backward_pass(problem, self._terminal_cost(incumbent))
        except np.linalg.LinAlgError:
            return None
        if not (np.isfinite(changes).all() and (abs(gains) < 1e12).all()):
            return None
        rows = np.minimum(np.arange(horizon), steps - 1)
        # Toward the horizon the gains fade, since little is left to lose. They must hold if the episode goes on.
        last_gain = 3 * (steps - 1) // 4 if incumbent.goes_on else steps
        return changes[rows], gains[np.minimum(rows, last_gain)]

    def _linearise(self, samples: Samples, nominal: Rollout, time: int, steps: int) -> LinearQuadratic:
        features = nominal.features[: steps + 1]
        actions = nominal.actions[:steps]
        width = features.shape[1]
        points = np.column_stack([features[:-1], actions])
        times = time + np.arange(steps)
        dynamics = self._dynamics.fit(samples._replace(outputs=samples.outputs[:, :width]), points, times)
        rewards = self._rewards.fit(samples._replace(outputs=samples.outputs[:, width:]), points, times)
        gradients = -rewards.jacobians[:, 0]
        hessians = _convex(-rewards.hessians)
        action_curvatures = np.einsum("sii->si", hessians)[:, width:]
        unit = action_curvatures.mean() + abs(gradients[:, width:]).mean()
        unit = max(unit, _FREE_ACTION_COST * _deviation(samples.outputs[:, width]))
        action_curvatures += self._damping * unit + 1e-100
        jacobians = dynamics.jacobians + np.eye(width, points.shape[1])
        gaps = dynamics.values - np.diff(features, axis=0)
        return LinearQuadratic(jacobians, gaps, gradients, hessians, -1 - actions, 1 - actions)

    def _terminal_cost(self, incumbent: Incumbent) -> CostToGo:
        features = incumbent.nominal.features
        samples = self._experience.leaves.samples()
        if not (samples and incumbent.goes_on):
            return CostToGo(np.zeros(features.shape[1]), np.zeros((features.shape[1], features.shape[1])))
        leaf = self._leaves.fit(samples, features[-1:], np.array([incumbent.time + len(features) - 1]))
        return CostToGo(-leaf.jacobians[0, 0], _convex(-leaf.hessians)[0])


def _deviation(values: np.ndarray) -> float:
    """Return the median distance of some of the values from their median."""
    some = values[:: 1 + len(values) // 64]
    return float(np.median(abs(some - np.median(some))))


def _convex(hessians: np.ndarray) -> np.ndarray:
    """Return the nearest matrices that have no negative curvature, whatever the units of the inputs."""
    scale = np.sqrt(abs(np.einsum("sii->si", hessians)).mean(axis=0)) + 1e-100
    units = np.outer(scale, scale)
    values, vectors = np.linalg.eigh(hessians / units)
    return (vectors * values.clip(0)[:, None]) @ vectors.swapaxes(1, 2) * units
