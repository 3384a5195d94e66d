"""Candidates that are put together from the good parts of rollouts which have lost as a whole."""

import numpy as np

from olta_gym.planners.trajectory.plans import Plan, Rollout

_ROUNDING = 1e-6  # as a share of a feature's range, or of the rewards'


def cross_over(nominal: Rollout, rollouts: list[Rollout]) -> list[Plan]:
    """Return the nominal plan with every detour that pays, or no plan if none does.

    A detour is a part of another rollout that leaves the nominal trajectory and comes back to it, as those of
    a store do whenever it is empty or full.
    """
    steps = nominal.steps
    features = np.array([rollout.features[: steps + 1] for rollout in rollouts])
    rewards = np.array([rollout.rewards[:steps] for rollout in rollouts])
    tolerance = _ROUNDING * np.ptp(nominal.features, axis=0)
    meets = (abs(features - nominal.features[: steps + 1]) <= tolerance).all(axis=2)
    meets &= np.arange(steps + 1) <= np.array([rollout.steps - bool(rollout.end) for rollout in rollouts])[:, None]
    if not (meets[:, 1:].any() and np.isfinite(nominal.rewards).all()):
        return []
    leads = np.pad(np.nan_to_num(rewards - nominal.rewards[:steps], neginf=0.0).cumsum(axis=1), [(0, 0), (1, 0)])
    runs, times = np.nonzero(meets)
    gains = np.diff(leads[runs, times])
    pays = (np.diff(runs) == 0) & (gains > _ROUNDING * np.ptp(nominal.rewards))
    if not pays.any():
        return []
    detours = zip(gains[pays], runs[1:][pays], times[:-1][pays], times[1:][pays], strict=True)
    actions = nominal.actions.copy()
    is_replaced = np.zeros(steps, bool)
    for _, run, start, stop in sorted(detours, reverse=True):
        if not is_replaced[start:stop].any():
            actions[start:stop] = rollouts[run].actions[start:stop]
            is_replaced[start:stop] = True
    return [Plan(actions)]


def stopped_in_time(nominal: Rollout, rollouts: list[Rollout]) -> list[Plan]:
    """Return the rollout that led most until it ended early, with idle steps from there on; or none.

    The best plan often runs along a constraint, and whole steps toward it go too far.
    """
    best_lead = 0.0
    plans = []
    for rollout in rollouts:
        stop = rollout.steps - 1
        if rollout.steps >= nominal.steps:
            continue
        lead = (rollout.rewards[:stop] - nominal.rewards[:stop]).sum()
        if lead > best_lead:
            best_lead = lead
            actions = rollout.actions.copy()
            actions[stop:] = 0
            plans = [Plan(actions)]
    return plans
