"""Random generators in mirrored pairs, so that a few scenarios have the right mean."""

import numpy as np
from numpy.typing import ArrayLike

_Size = int | tuple[int, ...] | None


class Antithetic(np.random.Generator):
    """The generator of one scenario. Scenarios 2n and 2n + 1 draw opposite normal and uniform numbers.

    Each alone has the usual distribution. Their other draws are independent.
    """

    def __init__(self, seed: int, index: int) -> None:
        super().__init__(np.random.PCG64([seed, index, 1]))
        self._shared = np.random.default_rng([seed, index // 2, 2])
        self._sign = -1.0 if index % 2 else 1.0

    def standard_normal(self, size: _Size = None, *arguments, **keywords) -> np.ndarray:  # type: ignore[override,no-untyped-def]
        drawn = self._shared.standard_normal(size, *arguments, **keywords)
        drawn *= self._sign
        return drawn

    def random(self, size: _Size = None, *arguments, **keywords) -> np.ndarray:  # type: ignore[override,no-untyped-def]
        drawn = self._shared.random(size, *arguments, **keywords)
        if self._sign < 0:
            drawn *= -1
            drawn %= 1  # so that it stays below 1
        return drawn

    def normal(self, loc: ArrayLike = 0.0, scale: ArrayLike = 1.0, size: _Size = None) -> np.ndarray:  # type: ignore[override]
        drawn = self._shared.normal(loc, scale, size)  # type: ignore[arg-type]
        return drawn if self._sign > 0 else 2 * np.asarray(loc) - drawn

    def lognormal(self, mean: ArrayLike = 0.0, sigma: ArrayLike = 1.0, size: _Size = None) -> np.ndarray:  # type: ignore[override]
        return np.exp(self.normal(mean, sigma, size))

    def uniform(self, low: ArrayLike = 0.0, high: ArrayLike = 1.0, size: _Size = None) -> np.ndarray:  # type: ignore[override]
        drawn = self._shared.uniform(low, high, size)  # type: ignore[arg-type]
        return drawn if self._sign > 0 else np.asarray(low) + np.asarray(high) - drawn
