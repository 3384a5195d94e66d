"""The statistics behind the criteria.

Each takes a cloud, which it may overwrite: a row of features for each sampled state and a last row for the
current one. `angle` is the column that holds an angle, or -1.
"""

import math

import numpy as np

from olta_gym.compiled.angles import cos_sin, wrap
from olta_gym.compiled.jit import inline, natural

NO_VARIANCE = 1e-12
NO_OFFSET = 1e-6


@inline
def unwrap(cloud: np.ndarray, angle: int) -> None:
    """Move each angle by whole turns to within π of the samples' circular mean."""
    if angle >= 0:
        x = y = 0.0
        for row in range(len(cloud) - 1):
            cosine, sine = cos_sin(wrap(cloud[row, angle]))
            x, y = x + cosine, y + sine
        centre = math.atan2(y, x)
        for row in range(len(cloud)):
            cloud[row, angle] = centre + wrap(cloud[row, angle] - centre)


@inline
def _centre(cloud: np.ndarray, column: int) -> float:
    """Take the samples' mean from a column, and return it."""
    total, origin = 0.0, cloud[0, column]
    for row in range(len(cloud) - 1):
        total += cloud[row, column] - origin
    mean = origin + total / (len(cloud) - 1)
    for row in range(len(cloud)):
        cloud[row, column] -= mean
    return mean


@inline
def _covariance(cloud: np.ndarray, first: int, second: int) -> float:
    """Of centred columns. Two running sums halve the wait for each addition."""
    count, one, other = len(cloud) - 1, natural(first), natural(second)
    even, odd = 0.0, cloud[-2, one] * cloud[-2, other] if count & 1 else 0.0
    for pair in range(count >> 1):
        even += cloud[2 * pair, one] * cloud[2 * pair, other]
        odd += cloud[2 * pair + 1, one] * cloud[2 * pair + 1, other]
    return (even + odd) / count


@inline
def equal_share(cloud: np.ndarray, angle: int) -> float:
    """The share of the samples that equal the current state."""
    equal = 0
    for row in range(len(cloud) - 1):
        same = True
        for column in range(cloud.shape[1]):
            offset = cloud[row, column] - cloud[-1, column]
            same &= abs(wrap(offset) if column == angle else offset) <= NO_OFFSET
        equal += same
    return equal / (len(cloud) - 1)


@inline
def dispersion(cloud: np.ndarray, angle: int) -> float:
    """The variance of one feature, or of several the mean of variance / |mean|, an angle's undivided."""
    unwrap(cloud, angle)
    total, columns = 0.0, cloud.shape[1]
    for column in range(columns):
        mean = _centre(cloud, column)
        own = _covariance(cloud, column, column)
        total += own if columns == 1 or column == angle else own / max(abs(mean), 1e-12)
    return total / columns


@inline
def mahalanobis(cloud: np.ndarray, angle: int) -> float:
    """The Mahalanobis distance of the current state.

    By Gram-Schmidt with pivoting: take the feature that varies most, count the offset along it, and remove
    from the others what it explains. What is left of the offset when nothing varies is infinitely far.
    """
    unwrap(cloud, angle)
    columns = cloud.shape[1]
    for column in range(columns):
        _centre(cloud, column)
    squared = 0.0
    for done in range(columns):
        pivot, most = done, 0.0
        for column in range(done, columns):
            own = _covariance(cloud, column, column)
            if own > most:
                pivot, most = column, own
        if most <= NO_VARIANCE:
            left = 0.0
            for column in range(done, columns):
                left += cloud[-1, column] ** 2
            return math.inf if left > NO_OFFSET**2 else math.sqrt(squared)
        squared += cloud[-1, pivot] ** 2 / most
        for row in range(len(cloud) if pivot != done else 0):
            cloud[row, done], cloud[row, pivot] = cloud[row, pivot], cloud[row, done]
        for column in range(done + 1, columns):
            slope = _covariance(cloud, done, column) / most
            for row in range(len(cloud)):
                cloud[row, column] -= slope * cloud[row, done]
    return math.sqrt(squared)


def mode_share(cloud: np.ndarray, angle: int) -> float:
    """The share of the samples in the mode where the current state lies; 0 if it lies in none.

    Samples are split along a feature for as long as they fall into two groups whose means are over five
    deviations apart (the halves of a Gaussian are 2.7 apart, those of a uniform 3.5). The state lies in its
    group if it is within four deviations of it in each feature.
    """
    unwrap(cloud, angle)
    mode, state = cloud[:-1], cloud[-1]
    while len(mode) >= 6:
        ordered = np.sort(mode - mode.mean(axis=0), axis=0)
        below = np.arange(1, len(mode))[:, None]
        above = len(mode) - below
        apart = np.square(np.cumsum(ordered, axis=0)[:-1] * len(mode) / (below * above))
        between = apart * below * above / len(mode)
        cuts, columns = between.argmax(axis=0), np.arange(mode.shape[1])
        within = (np.square(ordered).sum(axis=0) - between[cuts, columns]) / (len(mode) - 2)
        separation = apart[cuts, columns] / np.maximum(within, NO_VARIANCE)
        column = separation.argmax()
        if separation[column] <= 5**2:
            break
        edge = mode[:, column].mean() + ordered[cuts[column] : cuts[column] + 2, column].mean()
        mode = mode[(mode[:, column] > edge) == (state[column] > edge)]
    inside = np.all(abs(state - mode.mean(axis=0)) <= 4 * mode.std(axis=0) + NO_OFFSET)
    return len(mode) / (len(cloud) - 1) if inside else 0.0


def wasserstein(first: np.ndarray, second: np.ndarray, angle: int) -> float:
    """The 1-Wasserstein distance between two sets of rows: exact for one feature, else sliced.

    The slices are the axes and 32 fixed directions; the largest of their distances is a lower bound of the
    true one, and close to it when the sets differ mainly by a shift.
    """
    both = np.vstack([first, second, first[:1]])
    unwrap(both, angle)
    size = both.shape[1]
    if size > 1:
        slices = np.vstack([np.random.default_rng(0).normal(size=(32, size)), first.mean(0) - second.mean(0)])
        slices /= np.maximum(np.linalg.norm(slices, axis=1, keepdims=True), 1e-300)
        both = np.hstack([both, both @ slices.T])
    order = both[:-1].argsort(axis=0)
    mass = np.where(order < len(first), 1 / len(first), -1 / len(second))
    gaps = np.diff(np.take_along_axis(both[:-1], order, axis=0), axis=0)
    return float((abs(mass.cumsum(axis=0)[:-1]) * gaps).sum(axis=0).max())


@inline
def mark_near(cloud: np.ndarray, angle: int, radius: float, near: np.ndarray) -> None:
    """Mark the samples that equal the current state, or if none does, those within `radius` of it.

    Distance is the root mean square over the features that vary, each in units of its deviation. A feature
    that does not vary must match.
    """
    unwrap(cloud, angle)
    count, varying = len(cloud) - 1, 0
    for column in range(cloud.shape[1]):
        _centre(cloud, column)
        own = _covariance(cloud, column, column)
        varying += own > NO_VARIANCE
        for row in range(count):
            offset = abs(cloud[row, column] - cloud[-1, column])
            square = offset * offset / max(own, NO_VARIANCE) if offset > NO_OFFSET else 0.0
            cloud[row, column] = square + cloud[row, column - 1] if column else square
    reach = radius * radius * varying
    for row in range(count):
        if cloud[row, -1] == 0.0:
            reach = 0.0
    for row in range(count):
        near[row] = cloud[row, -1] <= reach


@inline
def expected_gain(lead: float) -> float:
    """E[max(Z − lead, 0)] for a standard normal Z, to within 3% for leads up to 2.5."""
    return 0.4 * math.exp(-lead * (1.22 + 0.355 * lead))
