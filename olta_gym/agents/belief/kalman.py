"""The ensemble Kalman filter (Evensen, 1994), for particles that each draw their own observation."""

from typing import NamedTuple

import numpy as np

_ROUNDING = 1e-6  # of a number in single precision
_PARTICLES_FOR_A_DIRECTION = 8  # of the observation; a fit to more directions would be a fit to chance
_PARTICLES_FOR_A_GROUP = 5  # on average
_LARGEST_INNOVATION = 5.0  # deviations, beyond which a linear fit says little
_MEMORY = 0.8  # of the mean innovation, which then has a deviation of a third
_LEAST_INFLATION = 0.01
_GROWTH = 2.0


class Update(NamedTuple):
    """The particles after an observation."""

    #: For each, the index of the one that it comes from.
    parents: np.ndarray
    numbers: np.ndarray
    #: For each number of the observation, how many deviations it lay from the predicted mean.
    innovation: np.ndarray


def assimilate(
    numbers: np.ndarray, labels: np.ndarray, predicted: np.ndarray, real: np.ndarray, rng: np.random.Generator
) -> Update:
    """Move the particles' `numbers` toward a real observation. All tables have a row for each particle.

    `labels` cannot be moved. Particles with equal ones form a group, and groups are drawn by their likelihood.
    """
    count = len(predicted)
    groups = np.unique(labels, axis=0, return_inverse=True)[1].ravel() if labels.size else np.zeros(count, int)
    if (groups.max() + 1) * _PARTICLES_FOR_A_GROUP > count:
        groups = np.zeros(count, int)
    anomalies = predicted - _group_means(predicted, groups)
    floor = _ROUNDING * (abs(real) + abs(predicted).mean(axis=0)) + 1e-300
    whitening = _whitening(anomalies, floor)
    gain = (anomalies @ whitening).T @ (numbers - _group_means(numbers, groups)) / count
    mean_innovations = (real - predicted + anomalies) @ whitening
    usable = mean_innovations.clip(-_LARGEST_INNOVATION, _LARGEST_INNOVATION)
    moved = numbers + (usable - anomalies @ whitening) @ gain
    distances = np.square(mean_innovations).sum(axis=1)
    parents = systematic_sample(np.exp((distances.min() - distances) / 2), count, rng)
    innovation = (real - predicted.mean(axis=0)) / np.maximum(predicted.std(axis=0), floor)
    return Update(parents, moved[parents], innovation)


def _group_means(table: np.ndarray, groups: np.ndarray) -> np.ndarray:
    sums = np.zeros((groups.max() + 1, table.shape[1]))
    np.add.at(sums, groups, table)
    return (sums / np.bincount(groups)[:, None])[groups]


def _whitening(anomalies: np.ndarray, floor: np.ndarray) -> np.ndarray:
    """Return the matrix that turns anomalies into a few uncorrelated numbers of deviation one."""
    deviations = anomalies.std(axis=0)
    scale = np.where(deviations > floor, deviations, np.inf)
    _, sizes, directions = np.linalg.svd(anomalies / scale / np.sqrt(len(anomalies)), full_matrices=False)
    kept = min(np.count_nonzero(sizes > 1e-3), max(len(anomalies) // _PARTICLES_FOR_A_DIRECTION, 1))
    return directions[:kept].T / sizes[:kept] / scale[:, None]


def systematic_sample(weights: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """Return indices in proportion to their weights, with the least possible scatter."""
    mass = np.cumsum(weights)
    chosen = np.searchsorted(mass, (np.arange(count) + rng.random()) * mass[-1] / count)
    return np.minimum(chosen, len(weights) - 1)


class Inflation:
    """How much of the first belief's spread to add after an update.

    It grows while the observations keep falling to one side of the predictions, as they do when the particles have
    settled on wrong values, or the plant differs from the simulator. Otherwise it dies away.
    """

    def __init__(self) -> None:
        self.share = 0.0
        #: The observations in a row that lay far outside the predictions, though the share could grow no more.
        self.failures = 0
        self._bias: np.ndarray = np.zeros(0)

    def note(self, innovation: np.ndarray) -> None:
        """Take in the innovation of an update."""
        is_far = abs(innovation).max(initial=0.0) > _LARGEST_INNOVATION
        self.failures = self.failures + 1 if is_far and self.share == 1 else 0
        if self._bias.shape != innovation.shape:
            self._bias = np.zeros(innovation.shape)
        self._bias = _MEMORY * self._bias + (1 - _MEMORY) * innovation.clip(-_LARGEST_INNOVATION, _LARGEST_INNOVATION)
        if is_far or abs(self._bias).max(initial=0.0) > 1:
            self.share = min(max(_GROWTH * self.share, _LEAST_INFLATION), 1.0)
        else:
            self.share = self.share / _GROWTH if self.share > _LEAST_INFLATION else 0.0
