"""The search over sequences of actions."""

import itertools
import math

import numpy as np

from olta_gym.planners.cem.controls import Control, Judge, Scores
from olta_gym.planners.cem.descent import Descent
from olta_gym.planners.cem.proposals import Local, Wide, learn, make_habit

_ROUNDS = 7  # into which a batched model's budget is split
_ROUNDS_TO_REFINE = 5  # at most, since workers wait for each other after each
_IDLE_ROUNDS = 2
_SKETCHED = 4
_WORTH_A_ROUND = 0.003  # of what the search has at stake


class SequenceSearch:
    """Each search starts wide, and keeps its best sequence.

    The share of the calls that go instead to that sequence alone, in quasi-Newton steps and small changes, follows
    what has paid. A batched model's time goes by its rounds and not by its calls, so there each round has both.
    """

    def __init__(self, judge: Judge, rng: np.random.Generator) -> None:
        self._judge, self._rng = judge, rng
        self._descent = Descent()
        self._wide, self._local = Wide(judge.stepper.simulation.rng), Local(judge.stepper.simulation.rng)
        self._stages = make_habit(2)
        #: How much better the last search's result was than a typical wide sample, and than the plan it began with.
        self.stake = self.gained = 0.0
        #: A few of each population of the last search.
        self.samples: list[np.ndarray] = []
        #: The share of its first samples that failed, and their mean steps.
        self.failing = self.lifetime = 0.0

    def improve(
        self, control: Control, rivals: list[Control], calls: int, usual_calls: int, seed: int | None
    ) -> Control:
        """`rivals` must have the control's gain and length. `seed` is None where it would not fix the noise."""
        account, runs = self._judge.stepper.account, calls // (len(control.offsets) * self._judge.repeats)
        self._control, self._is_unseeded, self._seed = control, seed is None, seed or 0
        self._best, self._value, self.gained = control.offsets, -np.inf, 0.0
        self._rivals, end = [rival.offsets for rival in rivals[: runs // 4 + 1]], account.calls + calls
        self.samples = []
        if runs < 2:
            return control
        self._limit = 1.0 if control.gain is None else math.inf
        if self._judge.stepper.world.batched:
            self._search_in_rounds(max(runs * min(usual_calls, calls) // calls // _ROUNDS, min(runs, 12)), end)
        else:
            self._search_in_stages(runs, end)
        self.stake += self.gained
        return control._replace(offsets=self._best)

    def _search_in_stages(self, runs: int, end: int) -> None:
        account = self._judge.stepper.account
        calls = end - account.calls
        self._descend(account.calls + round(calls / 2))
        before = self.gained, account.calls
        # On a rough model, what small changes gain does not outlast the next search. An unstable one needs them still.
        is_rough = self._descent.is_useless and self._control.gain is None and not self.failing
        self._sample_widely(runs if is_rough else max(round(runs * self._stages.chances[0]), min(runs, 8)), end)
        wide = self.gained - before[0], account.calls - before[1]
        self._descend(end - (end - account.calls) // 8)
        self._refine(end)
        local = self.gained - wide[0], account.calls - (end - calls) - wide[1]
        rates = np.array([gain / np.sqrt(max(spent, 1)) for gain, spent in (wide, local)])
        learn.call(self._stages, np.arange(2), rates)

    def _search_in_rounds(self, size: int, end: int) -> None:
        self._wide.begin(self._best, self._limit)
        idle = 0
        for number in itertools.count():
            if (count := min(size, self._room(end)) - 1 - len(self._rivals)) < 1:
                return
            gained, near = self.gained, count // 2
            samples = [self._local.propose(self._best, near, self._limit), self._wide.propose(count - near)]
            values, rewards, failures, steps = self._try(np.concatenate(samples))
            if not np.isfinite(values).all():
                return
            if not number:
                self._note_first(values[near:], failures[near:], steps[near:])
            combined = self._local.combine(np.maximum(values[:near] - self._before, 0.0))
            idle = idle + 1 if self.gained - gained <= _WORTH_A_ROUND * self.stake else 0
            if idle >= _IDLE_ROUNDS and not failures[values.argmax()]:
                return
            self._rivals = [*self._wide.refit(values[near:], rewards[near:]), *combined]
            self._wide.move_to(0)

    def _note_first(self, values: np.ndarray, failures: np.ndarray, steps: np.ndarray) -> None:
        count = len(values)
        self.stake = max(self._before - values.sum() / count, 0.0)
        self.failing, self.lifetime = np.count_nonzero(failures) / count, steps.sum() / count

    def _descend(self, end: int) -> None:
        """Noise that differs from run to run would drown the slope."""
        if not self._judge.is_box or self._is_unseeded or not self._room(end):
            return
        if self._value == -np.inf:
            self._try(np.zeros((0, *self._best.shape)))
        self._descent.run(
            self._best, self._value, lambda many: self._try(many).values, lambda: self._room(end), self._limit
        )

    def _room(self, end: int) -> int:
        """For how many more sequences."""
        judge = self._judge
        return 0 if judge.stepper.is_spent else (end - judge.stepper.account.calls) // (len(self._best) * judge.repeats)

    def _try(self, samples: np.ndarray) -> Scores:
        """Their scores. The best so far is simulated again beside them where its value may have been luck."""
        known = [self._best] if self._is_unseeded or self._value == -np.inf else []
        known, self._rivals = known + self._rivals, []
        if self._is_unseeded:
            self._seed = int(self._rng.integers(2**61))
        population = np.concatenate([known, samples]) if known else samples
        scores = self._judge.score(population, self._control.gain, self._seed)
        self.samples.append(samples[-_SKETCHED:])
        self._before = self._value = scores.values[0] if known and known[0] is self._best else self._value
        if scores.values.max() > self._value:
            self.gained += scores.values.max() - self._value
            self._best, self._value = population[scores.values.argmax()], scores.values.max()
        return Scores(*(part[len(known) :] for part in scores))

    def _sample_widely(self, runs: int, end: int) -> None:
        size = min(max(round(2.5 * np.sqrt(runs)), 8), runs)
        self._wide.begin(self._best, self._limit)
        for generation in range(max(runs // (size + 3), 1)):
            if (count := min(size, self._room(end) - 1 - len(self._rivals))) < 1:
                return
            values, rewards, failures, steps = self._try(self._wide.propose(count))
            if not np.isfinite(values).all():
                return
            if not generation:
                self._note_first(values, failures, steps)
            if self._room(end) < 4 or (values.max() == self._value == self._before and not failures[values.argmax()]):
                return  # all that do not fail are equal
            self._wide.move_to(int(self._try(self._wide.refit(values, rewards)).values.argmax()))

    def _refine(self, end: int) -> None:
        size, idle = max(round(np.sqrt(self._room(end))), self._room(end) // _ROUNDS_TO_REFINE, 6), 0
        combined: list[np.ndarray] = []
        while (count := min(size, self._room(end) - 1 - len(combined))) > 0 and (idle < 3 or self.gained):
            self._rivals = combined
            values = self._try(self._local.propose(self._best, count, self._limit)).values
            if not np.isfinite(values).all():
                return
            combined, idle = self._local.combine(np.maximum(values - self._before, 0.0)), idle + 1
