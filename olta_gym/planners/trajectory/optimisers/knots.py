"""Predictive sampling (Howell et al., 2022): smooth random changes to the whole plan."""

import numpy as np

from olta_gym.planners.trajectory.optimisers.step_size import StepSize
from olta_gym.planners.trajectory.plans import Incumbent, Proposal, Rollout

_MOST_KNOTS = 16
_PAIRS = 2


class Knots:
    """It adds a line through a few random knots to the plan, with both signs, and with or without its feedback."""

    def __init__(self, rng: np.random.Generator) -> None:
        self._rng = rng
        self._step_size = StepSize(rng)
        self._sizes: list[float] = []

    def propose(self, incumbent: Incumbent, fewest: int, most: int) -> Proposal:
        nominal = incumbent.nominal
        plans = []
        self._sizes = [self._step_size.draw() for _ in range(max(_PAIRS, fewest // 2))]
        for size in self._sizes:
            change = size * self._random_line(*nominal.actions.shape)
            gains = incumbent.gains if self._rng.random() < 0.5 else None
            plans += [nominal.tracking(gains, change), nominal.tracking(gains, -change)]
        return Proposal(plans[:most])

    def _random_line(self, steps: int, axes: int) -> np.ndarray:
        count = int((_MOST_KNOTS + 1) ** self._rng.random())
        knots = self._rng.standard_normal((count + 1, axes))
        places, shares = np.divmod(np.linspace(0, count - 1, steps), 1)
        below = places.astype(int)
        return knots[below] + shares[:, None] * (knots[below + 1] - knots[below])

    def learn(self, rollouts: list[Rollout], advantages: np.ndarray) -> None:
        if advantages.max() > 0:
            self._step_size.note_a_gain(self._sizes[advantages.argmax() // 2])
