"""How far a plan looks ahead."""

from collections import deque

import numpy as np

from olta_gym.planners.cem.constants import HORIZON, LONGEST_HORIZON, MOST_AXES
from olta_gym.planners.cem.controls import Control, Evaluator
from olta_gym.planners.cem.sampling import rhythms

_RHYTHMS = 16  # for each axis
_MARGIN = 1.25
from olta_gym.planners.cem import constants as C
_SHARE_OF_A_PERIOD = getattr(C,"SHARE",0.75)


class Horizon:
    """Now and then slow rhythms are tried far ahead. One that earns more than the plans have shows the world's time
    scale, and the horizon then spans its period, and the time that it takes to pay."""

    def __init__(self, fixed: int | None) -> None:
        self.steps, self._is_fixed = fixed or HORIZON, fixed is not None
        self._played: deque[float] = deque(maxlen=HORIZON)
        self._wait = self._due = 0  # steps from one trial to the next, and until the next

    def note(self, reward: float) -> None:
        """Of a step that is played."""
        self._played.append(reward)
        self._due -= 1

    def is_due(self, longest: int) -> bool:
        return self._due <= 0 and not self._is_fixed and _MARGIN * self.steps < min(longest, LONGEST_HORIZON)

    def scout(self, evaluator: Evaluator, rate: float, longest: int, rng: np.random.Generator) -> Control | None:
        """The rhythm that has lengthened it, if any. `rate` is the plan's mean reward, which it may only promise."""
        self._due = self._wait = 2 * max(self._wait, HORIZON)
        steps = min(longest, LONGEST_HORIZON)
        count = _RHYTHMS * min(evaluator.axes, MOST_AXES // 2)
        periods = rng.permutation(np.geomspace(HORIZON / _MARGIN, _MARGIN * LONGEST_HORIZON, count))
        controls = rhythms(periods, steps, evaluator.axes, rng)
        if not (found := evaluator.run(controls, int(rng.integers(2**61)), False)):
            return None
        is_going = np.arange(steps) < found.runs.steps[:, None]
        leads = np.cumsum(np.where(is_going, found.runs.rewards, max(rate, 0.0)) - rate, axis=1)
        best = int(np.where(found.fails, -np.inf, leads[:, -1]).argmax())
        if found.fails[best] or leads[best, -1] <= 0:
            return None
        is_all_or_nothing = found.runs.ends[best] == 1 or not leads[best, :HORIZON].any()
        pays_by = np.flatnonzero(leads[best] > 0)[0] + 1 if is_all_or_nothing else 0
        wanted = max((3 if self._played else _SHARE_OF_A_PERIOD) * min(periods[best], found.runs.steps[best]), _MARGIN * pays_by)
        if wanted < 1.6 * self.steps:
            return None
        self.steps = min(round(wanted), LONGEST_HORIZON)
        return controls[best]
