"""How many steps a plan looks ahead."""

import math

from olta_gym.planners.settings import Settings

SHORT = 40
_LONG = 240
_LONG_IF_ASTRAY = 80  # the later steps of a longer plan would be made for states that will not come
_MOST_VARIABLES = 480  # steps × axes, of a long plan that the optimisers can still handle
_FEWEST_ROLLOUTS = 3  # for a decision, with a long horizon or a given one


class Horizon:
    """It reaches the episode's end where the calls allow. Otherwise it is short, or long for as long as that pays."""

    def __init__(self, settings: Settings, axes: int) -> None:
        self._given = settings.horizon
        self._longest = min(_MOST_VARIABLES // axes, _LONG)
        # Over fewer steps, a plan could beat the user's policy just by neglecting the future.
        self._shortest = SHORT if settings.rollout_policy is not None and settings.leaf_value is None else 1
        self._calls = math.inf
        self._time = 0
        self._steps_left: int | None = None
        self.is_long = False
        #: Whether real states leave the predicted ones, through noise or an error in the model.
        self.goes_astray = False
        #: The step of the episode at which simulations have shown it to end, whatever is played.
        self.end_time: int | None = None

    def update(self, calls: float, time: int, steps_left: int | None) -> None:
        """Take in the calls that the limits allow for a decision, and where the episode stands."""
        self._calls = calls
        self._time = time
        self._steps_left = steps_left

    @property
    def short(self) -> int:
        """The short horizon. Few calls are shared between the length of the rollouts and their number."""
        if self._given:
            steps = max(min(self._given, self._calls / _FEWEST_ROLLOUTS), min(self._given, self._shortest))
        else:
            steps = max(min(SHORT, 2.5 * math.sqrt(self._calls), self._calls / 2), self._shortest)
        return int(min(steps, self._steps_left or math.inf))

    @property
    def long(self) -> int:
        """The longest horizon that is in reach."""
        if self._given:
            return self.short
        longest = min(self._longest, _LONG_IF_ASTRAY) if self.goes_astray else self._longest
        return max(int(min(longest, self._calls / _FEWEST_ROLLOUTS)), self.short)

    @property
    def to_the_end(self) -> int | None:
        """The horizon that takes in the episode's end, if that is in reach."""
        if self._steps_left is not None and self._steps_left <= self.long:
            return self._steps_left
        if self.end_time is not None and 0 < self.end_time - self._time <= self.long:
            return max(self.end_time - self._time, self.short)
        return None

    @property
    def wanted(self) -> int:
        """The horizon that the plan is to grow to."""
        return self.to_the_end or (self.long if self.is_long else self.short)
