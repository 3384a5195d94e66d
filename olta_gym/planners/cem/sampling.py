"""Random changes of a plan. Their kinds, time scales and sizes follow what has lately paid."""

from collections.abc import Iterable

import numpy as np

from olta_gym.planners.cem.constants import MEMORY, NOTABLE
from olta_gym.planners.cem.controls import Control

#: Knots are added to the actions, with the feedback or without; or they scale the actions, or shift them in time.
_STEERED, _ADDED, _SCALED, _SHIFTED = range(4)
_KINDS = [1, 3, 0.5, 0.5]
#: With the chances of each, before anything has paid. The least sizes serve where the bounds are generous.
_SIZES = {1.5: 3, 0.7: 3, 0.3: 2, 0.1: 1, 0.03: 0.5, 0.006: 0.3, 0.001: 0.2, 0.0001: 0.1}
_KNOTS = {0.5: 1, 2: 2, 4: 3, 8: 2, 16: 1, 32: 0.5}
from olta_gym.planners.cem import constants as C
_KINDS = getattr(C,"KINDS",_KINDS)


class Bandit:
    """Draws among a few options, by their prior chances and by what each has lately gained for a draw."""

    def __init__(self, chances: Iterable[float]) -> None:
        self._prior = np.array(list(chances), float)
        self._gains, self._costs = np.zeros_like(self._prior), np.zeros_like(self._prior)

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        usual = self._gains.sum() / (self._costs.sum() + 1)
        rates = (self._gains + 4 * usual) / (self._costs + 4)
        edges = (self._prior * (rates + usual / 4 + NOTABLE / getattr(C,"FLOOR",10))).cumsum()
        return edges.searchsorted(rng.random(count) * edges[-1])

    def learn(self, drawn: np.ndarray, gains: np.ndarray) -> None:
        fading, options = 0.5 ** (len(drawn) / MEMORY), len(self._gains)
        self._gains = fading * self._gains + np.bincount(drawn, gains, options)
        self._costs = fading * self._costs + np.bincount(drawn, None, options)


class Sampler:
    def __init__(self, rng: np.random.Generator) -> None:
        self._rng = rng
        self._bandits = [Bandit(chances) for chances in (_KINDS, _SIZES.values(), _KNOTS.values(), getattr(C,"WIN",[2, 1]))]

    def propose(self, control: Control, actions: np.ndarray, count: int) -> list[Control]:
        """`actions` are those that the control plays. Each change is tried with both signs."""
        if count < 1:
            return []
        pairs, (steps, axes) = (count + 1) // 2, actions.shape
        self._drawn = [bandit.draw(pairs, self._rng).repeat(2)[:count] for bandit in self._bandits]
        _, sizes, knots, is_partial = (drawn[::2] for drawn in self._drawn)
        changes = curves(np.maximum(steps / np.take(list(_KNOTS), knots), 1), steps, axes, self._rng)
        changes *= np.take(list(_SIZES), sizes)[:, None, None]
        changes[is_partial == 1] *= self._windows(int(is_partial.sum()), steps)[..., None]
        changes = np.stack([changes, -changes], axis=1).reshape(-1, steps, axes)[:count]
        kinds = self._drawn[0]
        changes[kinds == _SCALED] *= actions
        times = np.arange(steps)[:, None] + changes[kinds == _SHIFTED, :, :1] * steps / 8
        changes[kinds == _SHIFTED] = _between(actions[None], times[..., 0].clip(0, steps - 1)) - actions
        self._base, self._changes = actions, (actions + changes).clip(-1.0, 1.0) - actions
        return [
            Control(control.offsets + change, control.gains) if kind == _STEERED else Control(actions + change)
            for kind, change in zip(kinds.tolist(), self._changes, strict=True)
        ]

    def learn(self, gains: np.ndarray, actions: np.ndarray) -> list[Control]:
        """From what the last proposals gained and played. Changes that have each gained are worth trying together."""
        for bandit, drawn in zip(self._bandits, self._drawn, strict=True):
            bandit.learn(drawn[: len(gains)], np.maximum(gains, 0.0))
        if np.count_nonzero(gains > 0) < 2:
            return []
        weights = np.maximum(gains, 0.0) / gains.max()
        together = np.tensordot(np.sqrt(weights), actions - self._base, 1)
        return [Control(self._base + share * together) for share in (1.0, 0.5)]

    def _windows(self, count: int, steps: int) -> np.ndarray:
        """[window, step]: one for a third of the plan, and zero elsewhere."""
        return abs(np.arange(steps) - self._rng.uniform(0, steps, (count, 1))) <= steps / 6 + 0.5


def curves(spacings: np.ndarray, steps: int, axes: int, rng: np.random.Generator) -> np.ndarray:
    """[curve, step, axis]: straight lines between random knots, which are so many steps apart."""
    times = np.arange(steps) / spacings[:, None] + rng.random((len(spacings), 1)) * (spacings[:, None] > 1)
    return _between(rng.standard_normal((len(spacings), int(times.max(initial=0)) + 2, axes)), times)


def rhythms(periods: np.ndarray, steps: int, axes: int, rng: np.random.Generator) -> list[Control]:
    """For each period, a clipped sine on each axis."""
    phases = rng.uniform(0, 2 * np.pi, (len(periods), 1, axes))
    waves = np.sin(2 * np.pi * np.arange(steps)[:, None] / periods[:, None, None] + phases)
    return [Control(wave) for wave in (waves * rng.uniform(0.7, 2.0, phases.shape)).clip(-1.0, 1.0)]


def _between(knots: np.ndarray, times: np.ndarray) -> np.ndarray:
    """[curve, step, axis] from [curve or 1, knot, axis], at [curve, step] times that count knots."""
    changes, before = np.arange(len(times))[:, None] % max(len(knots), 1), times.astype(int)
    after, share = np.minimum(before + 1, knots.shape[1] - 1), (times - before)[..., None]
    return (1 - share) * knots[changes, before] + share * knots[changes, after]


def repeated(actions: np.ndarray, steps: int) -> Control:
    """Extended to so many steps by the period with which the actions come nearest to repeating themselves."""
    known = len(actions)
    lags = np.arange(max(known // 8, 1), max(3 * known // 4, 1) + 1)
    lag = lags[np.argmin([np.square(actions[lag:] - actions[:-lag]).mean() if lag < known else 0.0 for lag in lags])]
    times = np.arange(steps)
    return Control(actions[np.where(times < known, times, known - lag + (times - known) % lag)])
