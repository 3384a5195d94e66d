"""Angle arithmetic for compiled and interpreted code."""

import math

import numpy as np

from olta_gym.compiled.jit import inline

_TURN = 2 * math.pi
_SECTORS = 256
_SINE = np.sin(np.arange(_SECTORS) * _TURN / _SECTORS)
_COSINE = np.cos(np.arange(_SECTORS) * _TURN / _SECTORS)


@inline
def wrap(angle: float) -> float:
    """The same direction in [−π, π)."""
    if -math.pi <= angle < math.pi:
        return angle
    angle -= _TURN * np.floor(angle / _TURN + 0.5)
    return float(angle) if -math.pi <= angle < math.pi else -math.pi  # rounding can land just outside


@inline
def cos_sin(angle: float) -> tuple[float, float]:
    """Cosine and sine from a table and a short series: within 1e-14 for angles within ±4π."""
    sector = int(angle * (_SECTORS / _TURN) + (2 * _SECTORS + 0.5)) - 2 * _SECTORS
    rest = angle - sector * (_TURN / _SECTORS)
    square = rest * rest
    sine = rest + rest * square * (square * (1 / 120) - 1 / 6)
    cosine = 1.0 + square * (square * (1 / 24) - 0.5)
    base_cosine, base_sine = _COSINE[sector & (_SECTORS - 1)], _SINE[sector & (_SECTORS - 1)]
    return float(base_cosine * cosine - base_sine * sine), float(base_sine * cosine + base_cosine * sine)
