"""The search over linear feedback, which balances what no bare sequence can and finds far goals."""

from typing import NamedTuple

import numpy as np

from olta_gym.planners.cem.controls import Control, Gain, Judge, Scores
from olta_gym.planners.cem.regulator import regulators
from olta_gym.planners.stepping.runs import ALL_STATES, NO_STATES, take

MAX_PARAMETERS = 256
_SURVEYS, _SURVEY_STEPS = 8, 40
SURVEY_CALLS = _SURVEYS * _SURVEY_STEPS
_FITS, _FIT_RUNS, _FIT_STEPS = 8, 32, 25
_SHAKE = 0.1  # of the actions, in half-widths of the box, while steps are sampled for a fit
CONFIRMATIONS = 5
_ELITES = 0.2
_ENOUGH, _STALL = 3, 8  # generations with no progress, after which a search stops, or if it still fails starts afresh
_PROGRESS = 0.02  # of the value


class Found(NamedTuple):
    control: Control
    fails: bool
    steps: int

    @property
    def reaches_a_goal(self) -> bool:
        return not self.fails and self.steps < len(self.control.offsets)


def survey(judge: Judge, rng: np.random.Generator) -> Gain | None:
    """A gain of zero, centred on the real state and scaled by how far random play moves each feature."""
    stepper, length = judge.stepper, judge.before_the_end(_SURVEY_STEPS)
    centre = stepper.features(judge.root)[0]
    if judge.axes * (len(centre) + 1) > MAX_PARAMETERS:
        return None
    offsets = 0.5 * (
        rng.standard_normal((_SURVEYS, 1, judge.axes)) + rng.standard_normal((_SURVEYS, length, judge.axes))
    )
    runs, _ = judge.simulate(offsets, None, rng.integers(2**61, size=_SURVEYS), ALL_STATES)
    seen = [stepper.features(runs.states[run * length : run * length + count]) for run, count in enumerate(runs.steps)]
    if not seen or any(rows.shape[1] != len(centre) for rows in seen):
        return None
    scale = np.sqrt(np.square(np.vstack(seen) - centre).mean(axis=0))
    return Gain(np.zeros((judge.axes, len(centre))), centre, np.where(scale > 1e-9 * np.abs(centre), scale, np.inf))


class GainSearch:
    """The cross-entropy method over a gain and a constant offset, which is the last column."""

    def __init__(self, judge: Judge, gain: Gain, rest: np.ndarray | None, rng: np.random.Generator) -> None:
        self._judge, self._gain, self._rng = judge, gain, rng
        self._best = np.column_stack([gain.matrix, np.zeros(judge.axes) if rest is None else rest])
        self._size = int(np.clip(6.5 * np.sqrt(self._best.size), 16, 64))
        self._usual = 2 / np.sqrt(self._best.shape[1])
        self._restart(self._best)

    def _restart(self, mean: np.ndarray) -> None:
        self._mean, self._spread = mean, np.full(mean.shape, self._usual)
        self._stalled, self._record = 0, -np.inf

    def _generation(self, steps: int) -> Found | None:
        """Its best; None if there was no room to simulate it."""
        rng = self._rng
        sizes = np.exp(rng.normal(0.0, 0.5, (self._size, 1, 1)))
        population = self._mean + self._spread * sizes * rng.standard_normal((self._size, *self._mean.shape))
        population[0] = self._best
        scores = self._score(population, steps)
        if not np.isfinite(scores.values[0]):
            return None
        ranked = np.argsort(-scores.values, kind="stable")
        elites, first = population[ranked[: round(_ELITES * self._size)]], ranked[0]
        self._spread = 0.6 * self._spread + 0.4 * np.sqrt(np.square(elites - self._mean).mean(axis=0))
        self._mean, self._best, value = elites.mean(axis=0), population[first], scores.values[first]
        if value > self._record + _PROGRESS * abs(value):
            self._stalled, self._record = 0, value
        else:
            self._stalled += 1
        rest = self._best[:, -1].copy()
        control = Control(np.tile(rest, (steps, 1)), self._gain._replace(matrix=self._best[:, :-1].copy()), rest)
        return Found(control, bool(scores.failures[first]), int(scores.steps[first]))

    def _steps_around_the_best(self, steps: int) -> list[np.ndarray]:
        """Features before, actions and features after, in the gain's units."""
        judge, gain = self._judge, self._gain._replace(matrix=self._best[:, :-1].copy())
        offsets = self._best[:, -1] + _SHAKE * self._rng.standard_normal((_FIT_RUNS, steps, judge.axes))
        runs, played = judge.simulate(offsets, gain, None, ALL_STATES)
        rows = np.flatnonzero(np.arange(steps) < runs.steps[:, None])
        after = judge.stepper.features(take(runs.states, rows))
        if not len(rows) or after.shape[1] != len(gain.centre):
            return []
        before = np.where(rows[:, None] % steps == 0, judge.stepper.features(judge.root), np.roll(after, 1, axis=0))
        before, after = ((features - gain.centre) / gain.scale for features in (before, after))
        return [before, judge.as_offsets(played[rows]), after]

    def regulate(self, steps: int) -> None:
        """Start from a regulator, if one outlasts the best so far. Each fit is of steps taken under the last."""
        for _ in range(_FITS):
            samples = self._steps_around_the_best(min(steps, _FIT_STEPS))
            if not samples or not np.isfinite(samples[2]).all():
                return
            population = np.array([self._best, *regulators(*samples)])
            scores = self._score(population, steps)
            if best := int(scores.values.argmax()):
                self._best = population[best]
                self._restart(self._best)
                self._spread = np.minimum(self._spread, 0.2 * np.abs(self._best) + 0.02 * self._usual)
            if not scores.failures[best]:
                return

    def _score(self, population: np.ndarray, steps: int) -> Scores:
        offsets = np.repeat(population[:, None, :, -1], steps, axis=1)
        return self._judge.score(offsets, self._gain, int(self._rng.integers(2**61)), population[:, :, :-1])

    def find(self, steps: int, calls: int) -> Found | None:
        """It stops once it has spent `calls` and makes no progress. While its best fails, only the account stops it."""
        account, found = self._judge.stepper.account, None
        end = account.calls + calls
        while not (found and not found.fails and account.calls >= end and self._stalled >= _ENOUGH):
            if (latest := self._generation(steps)) is None:
                break
            found = latest
            if found.fails and self._stalled >= _STALL:
                self._restart(self._best * self._rng.integers(2))
        return found


def confirmed(judge: Judge, found: Found) -> Found:
    """Under noise, a search's best may have been lucky. This is what it does in its second worst of a few runs."""
    control = found.control
    runs, _ = judge.simulate(control.offsets[None].repeat(CONFIRMATIONS, axis=0), control.gain, None, NO_STATES)
    if len(runs.steps) < 2:
        return found
    run = np.argsort(runs.rewards.sum(axis=1))[1]
    return Found(control, bool(judge.failures(runs)[run]), int(runs.steps[run]))
