"""When a search has gone on for long enough."""

import math

import numpy as np

from olta_gym.model import TERMINATED
from olta_gym.planners.rewards_seen import RewardsSeen
from olta_gym.planners.trajectory.plans import Rollout

_NOTABLE = 0.002  # of the spread of a plan's rewards
_SURVIVAL = 0.1  # of the usual reward, which counts as spread where an episode can be lost
_AT_REST = 0.02  # of a notable gain; a plan that loses more may still chatter
_ROUNDING = 1e-9  # of a plan's rewards


class Scale:
    """What counts as a notable gain in an episode. It follows the differences between rewards, and not their size."""

    def __init__(self, seen: RewardsSeen) -> None:
        self._seen = seen
        self._largest_spread = 0.0

    def note(self, nominal: Rollout) -> None:
        """Take in the rollout of a finished plan. Without such a floor, a plan at rest would be refined for ever."""
        self._largest_spread = max(self._largest_spread, _spread_of(nominal))

    def notable(self, nominal: Rollout) -> float:
        """Return the least gain on this rollout that is worth searching for. It is above zero."""
        spread = self._largest_spread or _spread_of(nominal)
        usual = self._seen.usual or 0.0
        if self._seen.early_ends:
            spread = max(spread, _SURVIVAL * usual * len(nominal.rewards))
        return _NOTABLE * spread + _ROUNDING * abs(usual) * len(nominal.rewards) + math.ulp(0.0)

    def is_perfect(self, rollouts: list[Rollout]) -> bool:
        """Tell whether a plan earns about the best reward ever seen at every step, so that little is to be gained."""
        seen = self._seen
        has_found_nothing = seen.are_all_equal and not seen.early_ends
        may_pay_to_end = seen.early_ends and seen.most <= 0
        if (
            has_found_nothing
            or may_pay_to_end
            or not rollouts
            or any(rollout.end == TERMINATED for rollout in rollouts)
        ):
            return False
        shortfall = sum(seen.most * rollout.steps - rollout.rewards.sum() for rollout in rollouts) / len(rollouts)
        return bool(shortfall <= self.notable(rollouts[0]) * (1 if seen.early_ends else _AT_REST))


def _spread_of(rollout: Rollout) -> float:
    """Return how far its rewards lie from their median, summed over the steps."""
    rewards = np.sort(rollout.rewards[: rollout.steps])
    return float(abs(rewards - rewards[len(rewards) // 2]).sum()) if np.isfinite(rewards[0]) else 0.0


class Progress:
    """One search's account. It is over when a decision has spent the allowance, or when the search has converged.

    So a search that a limit spreads over many decisions goes on for as long as it pays.
    """

    def __init__(self, allowance: float, patience: float, fewest_turns: int) -> None:
        self.allowance = max(allowance, 1.0)
        #: The calls of the decision under way.
        self.calls = 0
        self.gain = 0.0
        self._patience = max(patience, 1.0)
        self._fewest_turns = fewest_turns
        self._patience_used = 0.0
        self._gain_by_then = 0.0

    def note(self, gain: float, calls: int, notable: float, ends_a_turn: bool) -> None:
        """Take in what a round has gained, and the calls that it took."""
        self.calls += calls
        self.gain += gain
        if ends_a_turn:
            self._patience_used += min(calls / self._patience, 1 / self._fewest_turns)
        if self.gain - self._gain_by_then > notable:
            self._gain_by_then = self.gain
            self._patience_used = 0.0

    @property
    def has_converged(self) -> bool:
        """Whether as many calls as its patience, in at least a few turns, have gained nothing notable."""
        return self._patience_used >= 1
