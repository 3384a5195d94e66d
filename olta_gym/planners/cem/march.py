"""A beam over random actions, for a world with no noise in which most sequences soon fail.

It goes on from the states that have survived, so it finds a gait where whole sequences and a feedback only stand.
"""

import numpy as np

from olta_gym.actions import ActionBox
from olta_gym.model import Rows
from olta_gym.planners.beam.passes import Beam, Line
from olta_gym.planners.beam.selection import BestAround
from olta_gym.planners.contract import Situation
from olta_gym.planners.stepping.stepper import Stepper

BRANCHES = 6
_SPREAD = 0.75  # in half-widths of the box


class March(Beam):
    wants_to_last = True

    def __init__(self, stepper: Stepper, now: Situation, discount: float, width: int) -> None:
        super().__init__(stepper, now, discount, is_noisy=False)
        self._width, self._rng = width, np.random.default_rng(stepper.simulation.rng.bits())

    def _branch(self, states: Rows, is_root: bool) -> tuple[np.ndarray, np.ndarray]:
        box, count = self._stepper.world.actions, BRANCHES * self._width
        assert isinstance(box, ActionBox)
        shares = (1 + np.clip(_SPREAD * self._rng.standard_normal((count, len(box.low))), -1, 1)) / 2
        return np.arange(count) % len(states), box.low * (1 - shares) + box.high * shares

    def find(self, hold: int, depth: int, leaning: float) -> Line:
        return self.run(BestAround(self._stepper, self._width, leaning), hold, depth)
