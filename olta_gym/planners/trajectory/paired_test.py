"""Whether a candidate that has won on one sample of the noise wins on fresh ones too."""

import math
from typing import NamedTuple

import numpy as np

from olta_gym.planners.trajectory.plans import Plan, Rollout
from olta_gym.planners.trajectory.simulator import Simulator

_FEWEST_FOR_A_WIN = 4  # pairs of rollouts, unless the limits allow no more
_MOST_PAIRS = 8
_CHEAP = 10  # steps of a rollout, up to which twice as many pairs cost little
_CLEAR = 3.0  # standard errors, for a win before the last pair; after it one is enough
_HUGE = 1e100


class Result(NamedTuple):
    """The rollouts of both plans, the latest first, and what they show."""

    incumbents: list[Rollout]
    candidates: list[Rollout]
    #: The seed of the first of each.
    first_seed: int
    #: The mean of what the candidate earned more.
    advantage: float
    candidate_wins: bool


def compare(simulator: Simulator, incumbent: Plan, candidate: Plan) -> Result | None:
    """Play both plans on the same fresh scenarios, more of them until the result is clear.

    Return None if the limits leave no room for one pair.
    """
    may_fail = simulator.rewards_seen.early_ends > 0  # a rare fall does not show in the spread of a few pairs
    most = 2 * _MOST_PAIRS if may_fail or len(incumbent.offsets) <= _CHEAP else _MOST_PAIRS
    result = None
    incumbents: list[Rollout] = []
    candidates: list[Rollout] = []
    while (room := simulator.room(len(incumbent.offsets)) // 2) > 0:
        wanted = max(len(candidates), 2, simulator.stepper.best_batch_size // 4)
        seeds = simulator.draw_seeds(min(wanted, room))
        old, new = simulator.run_pairs(incumbent, candidate, seeds)
        if not new:
            break
        incumbents = old[: len(new)] + incumbents
        candidates = new + candidates
        pairs = zip(incumbents, candidates, strict=True)
        differences = np.clip([theirs.value - ours.value for ours, theirs in pairs], -_HUGE, _HUGE)
        advantage = float(differences.mean())
        error = differences.std() / math.sqrt(max(len(differences) - 1, 1))
        is_last = len(differences) >= most
        result = Result(incumbents, candidates, seeds[0], advantage, advantage > (error if is_last else 0))
        is_clear = not may_fail and len(differences) >= _FEWEST_FOR_A_WIN and advantage > _CLEAR * error
        if is_last or is_clear or advantage <= 0:
            break
    return result
