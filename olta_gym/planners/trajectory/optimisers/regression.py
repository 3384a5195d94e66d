"""Linear and quadratic models of a function around given points, fitted to the samples that lie nearest."""

from typing import NamedTuple

import numpy as np

from olta_gym.planners.trajectory.memory import Samples

_WORK = 3e7  # multiplications for one fit, which bounds its time
_MOST_TERMS = 400  # of the global model
_MOST_LOCAL_TERMS = 50
_RIDGE = 1e-4
_EXACT = 1e-10  # of the variance, below which residuals need no correction
_CLEARLY_BETTER = 0.4  # of the global model's error, which a small neighbourhood must beat
_PROBES = 12  # samples that are held out to choose a neighbourhood
_FITS_FOR_A_CHOICE = 4


class Expansion(NamedTuple):
    """The Taylor coefficients of a function around each of some points."""

    values: np.ndarray  # [point, output]
    jacobians: np.ndarray  # [point, output, input]
    #: [point, input, input], of the first output. They are zero in a linear model.
    hessians: np.ndarray


class _Neighbourhood(NamedTuple):
    #: The samples, for each term of the model. If that is all there are, the global model stands alone.
    samples_for_a_term: int
    #: Whether samples from the same step of the episode come first, as they should where prices change with time.
    is_timed: bool = False


_NEIGHBOURHOODS = (
    _Neighbourhood(100),
    _Neighbourhood(12),
    _Neighbourhood(3),
    _Neighbourhood(8, is_timed=True),
    _Neighbourhood(2, is_timed=True),
)


class _Terms:
    """The terms of a polynomial: a constant, each input, and for a quadratic their products, if not too many."""

    def __init__(self, size: int, is_quadratic: bool, most: int) -> None:
        self._size = size
        self._left, self._right = np.triu_indices(size if is_quadratic else 0)
        if 1 + size + len(self._left) > most:
            squares = self._left == self._right
            self._left = self._left[squares]
            self._right = self._right[squares]
        self.count = 1 + size + len(self._left)

    def of(self, inputs: np.ndarray) -> np.ndarray:
        """Return the terms of each input, along the last axis."""
        constant = np.ones((*inputs.shape[:-1], 1))
        return np.concatenate([constant, inputs, inputs[..., self._left] * inputs[..., self._right]], axis=-1)

    def expand(self, weights: np.ndarray, at: np.ndarray) -> Expansion:
        """Return the expansions of polynomials, whose weights are [point, term, output], each at its point."""
        hessians = np.zeros((len(at), self._size, self._size))
        hessians[:, self._left, self._right] = weights[:, 1 + self._size :, 0]
        hessians = hessians + hessians.swapaxes(1, 2)
        jacobians = weights[:, 1 : 1 + self._size].swapaxes(1, 2) + (hessians @ at[..., None]).swapaxes(1, 2)
        return Expansion((self.of(at)[:, None] @ weights)[:, 0], jacobians, hessians)


class LocalRegression:
    """It fits one model to all samples, and corrects that around each point by a fit to the nearest residuals.

    Held-out samples choose how many count as near. On a linear plant the correction shrinks to nothing, so all samples
    count, and their noise averages out.
    """

    def __init__(self, is_quadratic: bool) -> None:
        self._is_quadratic = is_quadratic
        self._neighbourhood = _NEIGHBOURHOODS[0]
        self._fits = 0

    def fit(self, samples: Samples, points: np.ndarray, times: np.ndarray) -> Expansion:
        """Return the expansion around each point, which belongs to that step of the episode."""
        middle = np.median(points, axis=0)
        scale = _typical_size(samples.inputs[:: 1 + len(samples.inputs) // 256] - middle)
        inputs = (samples.inputs - middle) / scale
        points = (points - middle) / scale
        size = inputs.shape[1]
        terms = _Terms(size, self._is_quadratic, min(len(inputs) // 2, _MOST_TERMS))
        rows = max(int(_WORK / terms.count**2), 4 * terms.count)
        samples = Samples(inputs[-rows:], *(column[-rows:] for column in samples[1:]))
        design = terms.of(samples.inputs)
        trust = 1 / (1 + np.square(samples.inputs).mean(axis=1) / 9)  # a rollout that diverged must not count for much
        weights = _ridge((design * trust[:, None])[None], (samples.outputs * trust[:, None])[None], _RIDGE / 100)
        residuals = samples._replace(outputs=samples.outputs - design @ weights[0])
        found = terms.expand(np.broadcast_to(weights, (len(points), *weights.shape[1:])), points)
        local_terms = _Terms(size, self._is_quadratic, _MOST_LOCAL_TERMS)
        is_exact = (residuals.outputs.var(axis=0) <= _EXACT * samples.outputs.var(axis=0)).all()
        if not is_exact and self._fits % _FITS_FOR_A_CHOICE == 0:
            self._neighbourhood = _best_neighbourhood(residuals, local_terms, points, times)
        self._fits += 1
        if not is_exact and self._neighbourhood.samples_for_a_term * local_terms.count < len(design):
            correction = _correct(residuals, local_terms, self._neighbourhood, points, times)
            found = Expansion(*map(np.add, found, correction))
        return Expansion(found.values, found.jacobians / scale, found.hessians / np.outer(scale, scale))


def _typical_size(offsets: np.ndarray) -> np.ndarray:
    """Return a size for each column that a few wild rows do not change. It is infinite for a constant column."""
    sizes = abs(offsets)
    usual = np.sort(sizes, axis=0)[3 * len(sizes) // 4]
    usual = np.where(usual > 1e-6 * sizes.mean(axis=0), usual, sizes.mean(axis=0))
    return np.where(usual > 1e-12, usual, np.inf)


def _ridge(design: np.ndarray, outputs: np.ndarray, ridge: float) -> np.ndarray:
    """Solve a stack of least-squares problems. The first term is a constant, and is hardly penalised."""
    gram = design.swapaxes(1, 2) @ design
    diagonal = np.einsum("pii->pi", gram)
    diagonal[:, 1:] *= 1 + ridge
    diagonal += 1e-12 * diagonal[:, :1] + 1e-100
    return np.linalg.solve(gram, design.swapaxes(1, 2) @ outputs)


def _distances(samples: Samples, points: np.ndarray, times: np.ndarray, is_timed: bool) -> np.ndarray:
    """Return what ranks the samples by their distance from each point, as [point, sample]."""
    distances = np.square(samples.inputs).sum(axis=1) - 2 * points @ samples.inputs.T
    if is_timed:
        distances += 100.0 * points.shape[1] * abs(samples.times - times[:, None])
    return distances


def _fit_nearest(samples: Samples, terms: _Terms, count: int, points: np.ndarray, distances: np.ndarray) -> np.ndarray:
    """Return the weights of a polynomial in the offset from each point, fitted to so many nearest samples.

    They are shrunk by the share of the fit that noise alone would explain (James and Stein, 1961).
    """
    nearest = np.argpartition(distances, count - 1, axis=1)[:, :count]
    design = terms.of(samples.inputs[nearest] - points[:, None])
    outputs = samples.outputs[nearest]
    weights = _ridge(design, outputs, _RIDGE)
    fitted = design @ weights
    draws = 1 + np.count_nonzero(np.diff(np.sort(samples.noise_ids[nearest], axis=1)), axis=1)
    noise = np.square(outputs - fitted).sum(axis=1) * terms.count / np.maximum(draws - terms.count, 1e-9)[:, None]
    shares = 1 - 2 * noise / (np.square(fitted).sum(axis=1) + 1e-100)
    return weights * shares.clip(0)[:, None]


def _correct(
    samples: Samples, terms: _Terms, neighbourhood: _Neighbourhood, points: np.ndarray, times: np.ndarray
) -> Expansion:
    """Fit around as many of the points as the work allows, and give the others the nearest of those fits."""
    count = neighbourhood.samples_for_a_term * terms.count
    fits = int(np.clip(min(_WORK / (count * terms.count**2), 8 * len(samples.inputs) / count), 1, len(points)))
    anchors = np.linspace(len(points) - 1, 0, fits).round().astype(int)
    distances = _distances(samples, points[anchors], times[anchors], neighbourhood.is_timed)
    weights = _fit_nearest(samples, terms, count, points[anchors], distances)
    nearest = abs(np.arange(len(points))[:, None] - anchors).argmin(axis=1)
    return terms.expand(weights[nearest], points - points[anchors[nearest]])


def _best_neighbourhood(samples: Samples, terms: _Terms, points: np.ndarray, times: np.ndarray) -> _Neighbourhood:
    """Return the one that best predicts some samples near the points, without those that met the same noise."""
    anchors = np.linspace(0, len(points) - 1, _PROBES).round().astype(int)
    rank = min(terms.count // 2, len(samples.inputs) - 1)  # the very nearest is the point itself
    held_out = np.argpartition(_distances(samples, points[anchors], times[anchors], True), rank, axis=1)[:, rank]
    probes = Samples(*(column[held_out] for column in samples))
    has_same_noise = samples.noise_ids == probes.noise_ids[:, None]
    rankings = {
        is_timed: np.where(has_same_noise, np.inf, _distances(samples, probes.inputs, probes.times, is_timed))
        for is_timed in (False, True)
    }
    variance = np.square(probes.outputs).mean(axis=0) + 1e-100
    best = _NEIGHBOURHOODS[0]
    least_error = _CLEARLY_BETTER
    for neighbourhood in _NEIGHBOURHOODS[1:]:
        count = neighbourhood.samples_for_a_term * terms.count
        if count * terms.count**2 > _WORK / _PROBES or count >= len(samples.inputs):
            continue
        distances = rankings[neighbourhood.is_timed]
        predicted = _fit_nearest(samples, terms, count, probes.inputs, distances)[:, 0]
        error = np.mean(np.square(probes.outputs - predicted) / variance)
        if error < least_error:
            best = neighbourhood
            least_error = error
    return best
