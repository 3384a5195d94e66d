"""A generator for a batched model, with which the rows that have one seed meet the same noise."""

import functools
from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

_Size = int | tuple[int, ...] | None
_OTHER_DRAWS = (
    *("random", "standard_normal", "standard_exponential", "standard_cauchy", "standard_t", "integers", "choice"),
    *("poisson", "binomial", "geometric", "gamma", "beta", "lognormal", "laplace", "logistic", "gumbel", "triangular"),
    *("multivariate_normal", "multinomial", "dirichlet", "weibull", "negative_binomial"),
)
#: Their array arguments describe one draw. Those of the others give each element its own distribution.
_TAKE_ARRAYS = {"choice", "multivariate_normal"}


class SharedNoise(np.random.Generator):
    """Where a draw has a row for each row of the batch, each gets the numbers of its leader: the first with its seed.

    A draw whose distribution differs between the rows is shared only if it is normal, uniform or exponential.
    Any other keeps its own numbers for each row, which is still the right distribution.
    """

    def __init__(self, bit_generator: np.random.BitGenerator) -> None:
        super().__init__(bit_generator)
        #: For each row of the batch, the index of its leader.
        self.leaders = np.zeros(0, int)
        self._shapes_not_by_row: set[tuple[int, ...]] = set()
        self._plain = np.random.Generator(bit_generator)

    def __reduce__(self) -> tuple[type["SharedNoise"], tuple[np.random.BitGenerator], None]:
        return SharedNoise, (self.bit_generator,), None

    def _shared(self, drawn: np.ndarray) -> np.ndarray:
        shape = np.shape(drawn)
        rows = len(self.leaders)
        if shape[:1] != (rows,):
            self._shapes_not_by_row.add(shape)  # so that a batch of just that size is not mistaken later
        if shape in self._shapes_not_by_row or shape.count(rows) > 1:
            return drawn
        return drawn[self.leaders]

    def _standard(self, draw: Callable[[_Size], np.ndarray], size: _Size, *parameters: ArrayLike) -> np.ndarray:
        shape = np.broadcast_shapes(*map(np.shape, parameters)) if size is None else size
        return self._shared(draw(None if shape == () else shape))

    def normal(self, loc: ArrayLike = 0.0, scale: ArrayLike = 1.0, size: _Size = None) -> np.ndarray:  # type: ignore[override]
        return loc + np.multiply(scale, self._standard(self._plain.standard_normal, size, loc, scale))

    def uniform(self, low: ArrayLike = 0.0, high: ArrayLike = 1.0, size: _Size = None) -> np.ndarray:  # type: ignore[override]
        return low + np.subtract(high, low) * self._standard(self._plain.random, size, low, high)

    def exponential(self, scale: ArrayLike = 1.0, size: _Size = None) -> np.ndarray:  # type: ignore[override]
        return np.multiply(scale, self._standard(self._plain.standard_exponential, size, scale))

    def _draw(self, name: str, /, *arguments: ArrayLike, **keywords: ArrayLike) -> np.ndarray:
        drawn = getattr(self._plain, name)(*arguments, **keywords)
        if name == "choice" and (keywords.get("replace") is False or len(arguments) > 2):
            return drawn
        values = [*arguments, *keywords.values()]
        has_arrays = any(value != np.shape(drawn) if type(value) is tuple else np.ndim(value) for value in values)
        return drawn if has_arrays and name not in _TAKE_ARRAYS else self._shared(drawn)


for _name in _OTHER_DRAWS:
    setattr(SharedNoise, _name, functools.partialmethod(SharedNoise._draw, _name))


def leaders_of(seeds: np.ndarray) -> np.ndarray:
    """Return for each seed the index of the first that equals it."""
    _, firsts, groups = np.unique(seeds, return_index=True, return_inverse=True)
    return firsts[groups]
