"""The search over sequences of actions."""

import numpy as np

from olta_gym.planners.cem.controls import Control, Judge, Scores
from olta_gym.planners.cem.descent import Descent

_WIDE = 0.6  # the first deviation of a search, in half-widths of the box
_SIZES = np.array([0.5, 0.2, 0.08, 0.03, 0.01, 0.003])  # of a change to the best sequence
_MEMORIES = np.array([0.2, 0.7, 0.95])  # the correlation of neighbouring steps
_EVERYWHERE, _WINDOW, _TAIL = range(3)
_ELITES = 0.15
_FORESIGHTS = (0.85, 1.0)  # discounts by which a step's action is credited with later rewards
_FLOOR = 0.2  # of the draws are even among the options
_FORGETTING = 0.1


class Habit:
    """Draws among options, in proportion to what each has lately brought for one use."""

    def __init__(self, count: int) -> None:
        self._gains, self._uses = np.zeros(count), np.zeros(count)

    def chances(self) -> np.ndarray:
        rates, even = self._gains / np.maximum(self._uses, 1.0), np.full(len(self._uses), 1 / len(self._uses))
        return _FLOOR * even + (1 - _FLOOR) * (rates / rates.sum() if rates.any() else even)

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        return np.searchsorted(np.cumsum(self.chances())[:-1], rng.random(count))

    def learn(self, options: np.ndarray, gains: np.ndarray) -> None:
        self._gains += np.bincount(options, gains, len(self._gains)) - _FORGETTING * self._gains
        self._uses += np.bincount(options, None, len(self._uses)) - _FORGETTING * self._uses


class SequenceSearch:
    """iCEM (Pinneri et al., 2020): noise that is correlated in time, a wide start to each search, and the best kept.

    iCEM has constants for each task. Here the smoothness is drawn from odds that follow what has paid. So is the
    share of the calls that go instead to the best sequence alone: to quasi-Newton steps, and to small changes,
    whose size is drawn in the same way. As in PI² (Theodorou et al., 2010), each step's elites may be chosen by the
    rewards from that step on.
    """

    def __init__(self, judge: Judge, rng: np.random.Generator) -> None:
        self._judge, self._rng = judge, rng
        self._descent = Descent()
        self._smoothness, self._stages = Habit(len(_MEMORIES)), Habit(2)
        self._changes = Habit(len(_SIZES)), Habit(len(_MEMORIES)), Habit(3)
        #: How much better the last search's result was than a typical wide sample, and than the plan it began with.
        self.stake = self.gained = 0.0
        #: The share of its first samples that failed.
        self.failing = 0.0

    def improve(self, control: Control, rivals: list[Control], calls: int, is_noisy: bool) -> Control:
        """`rivals` must have the control's gain and length."""
        account, runs = self._judge.stepper.account, calls // (len(control.offsets) * self._judge.repeats)
        self._control, self._is_noisy, self._seed = control, is_noisy, int(self._rng.integers(2**61))
        self._best, self._value, self.gained = control.offsets, -np.inf, 0.0
        self._rivals, end = [rival.offsets for rival in rivals[: runs // 4 + 1]], account.calls + calls
        if runs < 2:
            return control
        self._descend(account.calls + round(calls / 2))
        before = self.gained, account.calls
        self._sample_widely(max(round(runs * self._stages.chances()[0]), min(runs, 8)), end)
        wide = self.gained - before[0], account.calls - before[1]
        self._descend(end - (end - account.calls) // 8)
        self._refine(end)
        local = self.gained - wide[0], account.calls - (end - calls) - wide[1]
        rates = np.array([gain / np.sqrt(max(spent, 1)) for gain, spent in (wide, local)])
        self._stages.learn(np.arange(2), rates / (rates.max() or 1.0))
        self.stake += self.gained
        return control._replace(offsets=self._best)

    def _descend(self, end: int) -> None:
        """Noise would show it only the slope of one sample."""
        if not self._judge.is_box or self._is_noisy or not self._room(end):
            return
        if self._value == -np.inf:
            self._try(np.zeros((0, *self._best.shape)))
        limit = 1.0 if self._control.gain is None else np.inf
        self._descent.run(self._best, self._value, lambda many: self._try(many).values, lambda: self._room(end), limit)

    def _room(self, end: int) -> int:
        """For how many more sequences."""
        judge = self._judge
        return 0 if judge.stepper.is_spent else (end - judge.stepper.account.calls) // (len(self._best) * judge.repeats)

    def _try(self, samples: np.ndarray) -> Scores:
        """Their scores. The best so far is simulated again beside them where its value may have been luck."""
        known = [self._best] if self._is_noisy or self._value == -np.inf else []
        known, self._rivals = known + self._rivals, []
        if self._is_noisy:
            self._seed = int(self._rng.integers(2**61))
        population = np.concatenate([known, samples]) if known else samples
        scores = self._judge.score(population, self._control.gain, self._seed)
        self._before = self._value = scores.values[0] if known and known[0] is self._best else self._value
        if scores.values.max() > self._value:
            self.gained += scores.values.max() - self._value
            self._best, self._value = population[scores.values.argmax()], scores.values.max()
        return Scores(*(part[len(known) :] for part in scores))

    def _noise(self, memories: np.ndarray) -> np.ndarray:
        noise, memory = self._rng.standard_normal((len(memories), *self._best.shape)), _MEMORIES[memories, None]
        noise[:, 1:] *= np.sqrt(1 - memory**2)[:, None]
        for step in range(1, noise.shape[1]):
            noise[:, step] += memory * noise[:, step - 1]
        return noise

    def _within_bounds(self, samples: np.ndarray) -> np.ndarray:
        return np.clip(samples, -1.0, 1.0) if self._control.gain is None else samples

    def _sample_widely(self, runs: int, end: int) -> None:
        size = min(max(round(2.5 * np.sqrt(runs)), 8), runs)
        mean, spread, generations = self._best, np.full(self._best.shape, _WIDE), max(runs // (size + 3), 1)
        for generation in range(generations):
            if (count := min(size, self._room(end) - 1 - len(self._rivals))) < 1:
                return
            memories = self._smoothness.draw(count, self._rng)
            samples = self._within_bounds(mean + spread * self._noise(memories))
            values, rewards, failures, _ = self._try(samples)
            if not np.isfinite(values).all():
                return
            if not generation:
                self.stake, self.failing = max(self._before - values.mean(), 0.0), failures.mean()
            if self._room(end) < 4 or (values.max() == self._value == self._before and not failures[values.argmax()]):
                return  # all that do not fail are equal
            elites = np.argsort(-values, kind="stable")[: max(round(_ELITES * count), 2)]
            self._smoothness.learn(memories, np.isin(np.arange(count), elites).astype(float))
            means, spreads = _refitted(samples, values, rewards, len(elites))
            chosen = self._try(means).values.argmax()
            mean, spread = means[chosen], 0.6 * spread + 0.4 * spreads[chosen]

    def _refine(self, end: int) -> None:
        size, idle, steps = max(round(np.sqrt(self._room(end))), 6), 0, len(self._best)
        combined: list[np.ndarray] = []
        while (count := min(size, self._room(end) - 1 - len(combined))) > 0 and (idle < 3 or self.gained):
            sizes, memories, spans = (habit.draw(count, self._rng) for habit in self._changes)
            times, widths = np.arange(steps), np.ceil(steps * self._rng.uniform(0.1, 0.5, (count, 1)))
            starts = self._rng.random((count, 1)) * (steps + widths) - widths
            span = spans[:, None]
            covered = (span == _EVERYWHERE) | ((times >= starts) & ((span == _TAIL) | (times <= starts + widths)))
            origin, self._rivals = self._best, combined
            changes = self._noise(memories) * covered[:, :, None] * _SIZES[sizes, None, None]
            samples = self._within_bounds(origin + changes)
            gains = np.maximum(self._try(samples).values - self._before, 0.0)
            if not np.isfinite(gains).all():
                return
            for habit, options in zip(self._changes, (sizes, memories, spans), strict=True):
                habit.learn(options, gains / (gains.max() or 1.0))
            # Small gains often add up, so all the changes that helped are tried at once.
            together = self._within_bounds(origin + 0.7 * (samples[gains > 0] - origin).sum(axis=0))
            combined, idle = [together] if np.count_nonzero(gains) > 1 else [], idle + 1


def _refitted(
    samples: np.ndarray, values: np.ndarray, rewards: np.ndarray, elites: int
) -> tuple[np.ndarray, np.ndarray]:
    """The means and deviations of the elites: chosen once by their values, and for each step by what follows it."""
    steps = samples.shape[1]
    ahead = np.arange(steps)[:, None] - np.arange(steps)  # [reward, action]
    rewards = rewards.copy()
    rewards[:, -1] += values - rewards.sum(axis=1)  # what comes after the last step
    credits = [np.repeat(values[:, None], steps, axis=1)]
    credits += [rewards @ np.where(ahead >= 0, foresight ** np.maximum(ahead, 0), 0.0) for foresight in _FORESIGHTS]
    chosen = np.array([samples[np.argsort(-one, axis=0, kind="stable")[:elites], np.arange(steps)] for one in credits])
    weights = np.log(chosen.shape[1] + 0.5) - np.log(np.arange(1, chosen.shape[1] + 1))
    return np.average(chosen, axis=1, weights=weights), chosen.std(axis=1)
