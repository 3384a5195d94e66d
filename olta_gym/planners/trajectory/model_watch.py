"""Noticing that a model has changed, so that the calls made before are void."""

import numpy as np

from olta_gym.model import Rows
from olta_gym.planners.stepping.stepper import Stepper
from olta_gym.planners.trajectory.simulator import Simulator

#: A decision that may make fewer calls needs them all for its search.
FEWEST_CALLS_FOR_A_CHECK = 10


class ModelWatch:
    """An env tells when its rules change. A function cannot, so one of its steps is simulated again on one seed."""

    def __init__(self, stepper: Stepper, rng: np.random.Generator) -> None:
        self._stepper = stepper
        self._rng = rng
        self._version = stepper.world.edition()
        self._step: tuple[Rows, np.ndarray] | None = None
        self._outcome: np.ndarray | None = None

    def remember(self, simulator: Simulator) -> None:
        """Choose the step to watch, unless that has been done."""
        if self._outcome is None and self._stepper.world.may_change_unseen and self._has_room():
            coding = simulator.coding
            start = simulator.roots[:1]
            point = self._rng.uniform(-1, 1, (1, 1, coding.axes))
            if not coding.is_box:
                point[0, 0, ~self._stepper.allowed(start)[0]] = -np.inf
            self._step = start, coding.decode(point)
            self._outcome = self._simulate()

    def has_changed(self) -> bool:
        """Tell whether the model is another than when this was last asked. It takes at most one model call."""
        version = self._version
        self._version = self._stepper.world.edition()
        if self._outcome is not None and self._has_room():
            outcome = self._simulate()
            if outcome is not None and not _are_alike(outcome, self._outcome):
                self._outcome = None
                return True
        return version != self._version

    def _has_room(self) -> bool:
        return self._stepper.calls_for_a_decision >= FEWEST_CALLS_FOR_A_CHECK

    def _simulate(self) -> np.ndarray | None:
        assert self._step is not None
        start, action = self._step
        runs = self._stepper.run(start, np.zeros(1, int), action, seeds=0)
        return np.append(self._stepper.features(runs.states), runs.rewards) if len(runs.steps) else None


def _are_alike(one: np.ndarray, other: np.ndarray) -> bool:
    return one.shape == other.shape and np.allclose(one, other, rtol=1e-6, atol=0)
