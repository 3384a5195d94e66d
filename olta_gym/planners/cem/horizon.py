"""How far a plan looks ahead."""

import numpy as np

from olta_gym.model import TERMINATED
from olta_gym.planners.cem.constants import HORIZON, LONGEST_HORIZON, MOST_AXES, REMATCHES, RHYTHMS, WIDE_SHARE
from olta_gym.planners.cem.controls import Control, Evaluator, Outcomes
from olta_gym.planners.cem.sampling import rhythms

_QUICKEST_GAIT = 0.8 * HORIZON  # a period; the usual horizon would have found a quicker one


class Horizon:
    """Now and then slow rhythms are tried far ahead. If one earns more than the plan, the plan is short-sighted.

    At an episode's start the horizon then spans most of that rhythm's period, or reaches its first prize. Later, when
    short plans have been played and have led nowhere, it becomes the longest. Under noise the rhythm must win again,
    and as a long plan goes astray there, the horizon at most doubles.
    """

    def __init__(self, fixed: int | None) -> None:
        self.steps, self._is_fixed = fixed or HORIZON, fixed is not None
        self._best_rate = -np.inf  # the mean reward of any rhythm so far
        self._played = self._due = 0  # steps

    def note_a_step(self) -> None:
        self._played += 1

    def is_due(self, reach: int) -> bool:
        return self._played >= self._due and not self._is_fixed and 1.5 * self.steps < min(reach, LONGEST_HORIZON)

    def rivals(self, axes: int, runs: float, rng: np.random.Generator) -> list[Control]:
        """For a search of so many runs at the longest horizon, where small changes do not restart a stalled gait."""
        if self._is_fixed or self.steps < LONGEST_HORIZON:
            return []
        periods = np.geomspace(_QUICKEST_GAIT, self.steps / 2, int(WIDE_SHARE * runs))
        return rhythms(periods, self.steps, axes, rng)

    def scout(
        self, evaluator: Evaluator, rate: float, reach: int, is_noisy: bool, rng: np.random.Generator
    ) -> Control | None:
        """The best rhythm, if the horizon has grown. `rate` is the mean reward that the plan leads to."""
        self._due, steps = 2 * self._played + 2 * HORIZON, min(reach, LONGEST_HORIZON)
        count = RHYTHMS * min(evaluator.axes, MOST_AXES // 2)
        periods = rng.permutation(np.geomspace(HORIZON / 2, 1.25 * LONGEST_HORIZON, count))
        controls = rhythms(periods, steps, evaluator.axes, rng)
        found = evaluator.run(controls, int(rng.integers(2**61)), False)
        if found is None or found.fails.all():
            return None
        leads = _leads(found, rate)
        best = int(np.where(found.fails, -np.inf, leads[:, -1]).argmax())
        if is_noisy and leads[best, -1] > 0:
            again = evaluator.run([controls[best]] * REMATCHES, None, False)
            if again is None or again.fails.any() or np.median(_leads(again, rate)[:, -1]) <= 0:
                return None
        self._best_rate = max(-np.inf if is_noisy else self._best_rate, rate + leads[best, -1] / steps)
        is_prize = found.runs.ends[best] == TERMINATED or not leads[best, :HORIZON].any()
        to_the_prize = (leads[best] > 0).argmax() + 1 if is_prize else 0
        wanted = max(0.75 * min(periods[best], found.runs.steps[best]), 1.25 * to_the_prize)
        wanted = LONGEST_HORIZON if self._played else min(round(wanted), LONGEST_HORIZON)
        if self._best_rate <= rate or wanted < 1.5 * self.steps:
            return None
        self.steps = min(wanted, 2 * self.steps) if is_noisy else wanted
        return controls[best]


def _leads(found: Outcomes, rate: float) -> np.ndarray:
    """[run, step]: what it has earned by then, beyond that reward at each step."""
    is_going = np.arange(found.runs.rewards.shape[1]) < found.runs.steps[:, None]
    return np.cumsum(np.where(is_going, found.runs.rewards, max(rate, 0.0)) - rate, axis=1)
