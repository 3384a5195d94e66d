"""Model predictive path integral control (Williams et al., ICRA 2017)."""

import numpy as np

from olta_gym.planners.trajectory.plans import Incumbent, Plan, Proposal, Rollout

SPREAD = 0.5
TEMPERATURE = 1.0


class MPPI:
    """It adds white noise to the plan, and plays the mean of the samples, weighted by the exponent of their returns.

    `temperature` is the paper's λ, in units of the return.
    """

    def __init__(
        self, samples: int, rng: np.random.Generator, spread: float = SPREAD, temperature: float = TEMPERATURE
    ) -> None:
        self._samples = samples
        self._rng = rng
        self._spread = spread
        self._temperature = temperature
        self._mean = np.zeros((0, 0))

    def propose(self, incumbent: Incumbent, fewest: int, most: int) -> Proposal:
        self._mean = incumbent.nominal.actions
        noise = self._spread * self._rng.standard_normal((min(self._samples, most), *self._mean.shape))
        return Proposal([Plan(actions) for actions in self._mean + noise])

    def learn(self, rollouts: list[Rollout], advantages: np.ndarray) -> Plan:
        noise = np.array([rollout.actions for rollout in rollouts]) - self._mean
        values = np.array([rollout.value for rollout in rollouts])
        # The second term corrects for sampling around the plan and not around zero.
        logits = values / self._temperature - (self._mean * noise).sum(axis=(1, 2)) / self._spread**2
        weights = np.exp(logits - logits.max())
        return Plan(self._mean + np.tensordot(weights / weights.sum(), noise, axes=1))
