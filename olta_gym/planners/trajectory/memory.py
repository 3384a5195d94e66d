"""The model calls that have been made, for models to be fitted to."""

from typing import NamedTuple

import numpy as np

_CAPACITY = 4096  # rows; a fit takes time in proportion to them
_LARGEST = 1e30  # past which a rollout has diverged, and its squares could overflow


class Samples(NamedTuple):
    """Each field has a row for each sample."""

    inputs: np.ndarray
    outputs: np.ndarray
    #: The step of the episode at which it was taken.
    times: np.ndarray
    #: Samples for which this is equal have met the same noise.
    noise_ids: np.ndarray


class Memory:
    """It keeps the latest few thousand samples of a function."""

    def __init__(self) -> None:
        self._parts: list[Samples] = []
        self._rows = 0

    def add(self, samples: Samples) -> None:
        """Keep those samples whose numbers are all of a usable size."""
        is_usable = (abs(samples.inputs) < _LARGEST).all(axis=1) & (abs(samples.outputs) < _LARGEST).all(axis=1)
        if not is_usable.all():
            samples = Samples(*(column[is_usable] for column in samples))
        if self._parts and self._parts[0].inputs.shape[1] != samples.inputs.shape[1]:
            self.clear()
        self._parts.append(samples)
        self._rows += len(samples.times)
        if self._rows > 2 * _CAPACITY:
            self.samples()

    def samples(self) -> Samples | None:
        """Return all that it holds, oldest first, or None if that is nothing."""
        if not self._rows:
            return None
        joined = Samples(*(np.concatenate(column)[-_CAPACITY:] for column in zip(*self._parts, strict=True)))
        self._parts = [joined]
        self._rows = len(joined.times)
        return joined

    def clear(self) -> None:
        """Drop all samples, as the function that they came from has changed."""
        self._parts = []
        self._rows = 0


class Experience:
    """What the simulations have shown of a model. It lasts over episodes, until the model changes."""

    def __init__(self) -> None:
        #: From the features and the action to the change in the features, followed by the reward.
        self.steps = Memory()
        #: From the features to the user's leaf value.
        self.leaves = Memory()

    def clear(self) -> None:
        """Drop all that it holds."""
        self.steps.clear()
        self.leaves.clear()
