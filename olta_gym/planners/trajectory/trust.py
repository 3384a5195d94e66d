"""The test for reuse: how far the real state may be from the nominal one before the plan is searched again."""

import math

import numpy as np

FIRST_RADIUS = 0.1
_ROUNDING = 1e-4
_WORTHWHILE = 3  # notable gains, with which a search has paid


class TrustRegion:
    """Distances count in strides: the most that a feature has usually changed in a step of any plan of the episode.

    The radius follows the evidence. It grows past a distance at which a search gained nothing, and shrinks where a
    search still gained within it. So noise that the feedback copes with, or a small error in the model, is soon free.
    """

    def __init__(self, radius: float) -> None:
        self.radius = radius
        #: Of the real state. It is infinite if nothing was predicted.
        self.distance = math.inf
        self._strides = np.zeros(0)

    @property
    def is_as_predicted(self) -> bool:
        """Whether the real state is the nominal one, but for rounding."""
        return self.distance <= _ROUNDING

    def note_strides(self, strides: np.ndarray) -> None:
        """Take in how much each feature usually changes in a step of a new plan."""
        if strides.shape == self._strides.shape:
            self._strides = np.maximum(self._strides, strides)
        elif len(strides):
            self._strides = strides

    def measure(self, real: np.ndarray, nominal: np.ndarray) -> None:
        """Find the distance between the features of the real state and of the nominal one."""
        self.distance = math.inf
        if real.shape == nominal.shape == self._strides.shape:
            self.distance = float((abs(real - nominal) / self._strides).max())

    def learn(self, distance: float, gain: float, notable: float) -> None:
        """Take in what a search has gained, which began at this distance."""
        if not _ROUNDING < distance < math.inf:
            return
        if gain <= _WORTHWHILE * notable:
            self.radius = max(self.radius, 2 * distance)
        elif distance > self.radius:
            self.radius *= 1.2  # a search may gain at any distance, so the radius must not be left behind for good
        else:
            self.radius *= 0.9
