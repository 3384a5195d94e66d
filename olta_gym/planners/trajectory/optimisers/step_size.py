"""The size of a random change to a plan."""

import numpy as np

_LARGEST = 2.0  # half-widths of the box, which reach from one bound to the other
_SMALLEST_WIDE = 0.1
_SMALLEST = 1e-6


class StepSize:
    """Half of its draws are wide, to find another valley. The others lie around the size that has last paid."""

    def __init__(self, rng: np.random.Generator) -> None:
        self._rng = rng
        self._usual = _SMALLEST_WIDE

    def draw(self) -> float:
        """Return a size, in half-widths of the box."""
        if self._rng.random() < 0.5:
            return _SMALLEST_WIDE * (_LARGEST / _SMALLEST_WIDE) ** self._rng.random()
        return min(max(self._usual * self._rng.lognormal(0, 1.5), _SMALLEST), _LARGEST)

    def note_a_gain(self, size: float) -> None:
        """Move the usual size halfway to one that has paid."""
        self._usual = float(np.sqrt(self._usual * size))
