"""Plans with other last steps. The usual way to extend a plan, which repeats its last step, is `Plan.shifted`."""

import numpy as np

from olta_gym.planners.trajectory.plans import Plan, Rollout


def other_tails(plan: Plan, nominal: Rollout, new_steps: int, is_noisy: bool) -> list[Plan]:
    """Return the plan with other last steps: idle ones, and ones that repeat a cycle, as a gait does."""
    known = len(plan.offsets) - new_steps
    rows = _cycle(nominal, known)
    if is_noisy:  # only the plan's own feedback can hold it on course
        return [Plan(plan.offsets[rows], None if plan.gains is None else plan.gains[rows])]
    idle = nominal.actions.copy()
    idle[known:] = 0
    return [Plan(idle), Plan(nominal.actions[rows])]


def _cycle(nominal: Rollout, known: int) -> np.ndarray:
    """Return for each step the one to copy, so that a late stretch between two like states is repeated."""
    features = nominal.features[: known + 1]
    features = (features - features.mean(axis=0)) / (features.std(axis=0) + 1e-12)
    squares = np.square(features).sum(axis=1)
    distances = squares + squares[:, None] - 2 * features @ features.T
    starts, stops = np.indices(distances.shape)
    distances[(stops - starts < known / 8) | (stops < known / 2)] = np.inf
    start, stop = np.unravel_index(distances.argmin(), distances.shape)
    steps = np.arange(len(nominal.actions))
    return np.where(steps < stop, steps, start + (steps - start) % (stop - start))
