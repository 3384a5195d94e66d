"""Finding the threshold of a criterion that saves the most calls at a stated cost."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from olta_gym.experiments import estimates
from olta_gym.experiments.estimates import Estimate
from olta_gym.experiments.study import Cell, check_cells, make_cells, reference_cell
from olta_gym.experiments.workers import run_episodes
from olta_gym.messages import checks

_WIDE = [float(f"{digit}e{power}") for power in range(-4, 2) for digit in (1, 2, 5)]
#: From cautious to thrifty.
CANDIDATES: dict[str, list[float]] = {
    "auto": [0, 0.25, 0.5, 0.75, 1],
    "sdm": [1, 0.9, 0.8, 0.7, 0.6, 0.5, 0.4, 0.2, 0],
    "sdv": [0, *_WIDE],
    "sdsd": [0, 0.25, 0.5, 0.75, 1, 1.5, 2, 3, 5, 10, 100],
    "rdv": [0, 1e-6, 1e-5, *_WIDE],
    "periodic": [1, 2, 3, 4, 6, 10],
    "wasserstein": [0, *_WIDE[6:]],
}


class Trial(NamedTuple):
    """Both are ratios to the reference's, on the same seeds."""

    threshold: float
    loss: Estimate
    calls: Estimate


class Tuning(NamedTuple):
    """`check` is the chosen threshold again on fresh seeds, or None if none kept within the tolerance.

    The `reference` is the same planner, searching anew at every step.
    """

    reference: str
    trials: list[Trial]
    check: Trial | None


def tune(
    env: str,
    criterion: str,
    tolerance: float,
    episodes: int,
    seed: int,
    env_settings: Mapping[str, Any],
    agent_settings: Mapping[str, Any],
    advance: Callable[[int], None],
) -> Tuning:
    """On other people's envs, a return that is 5% of its size below the reference's counts as a loss of 1.05."""
    thresholds = CANDIDATES[checks.choice("criterion with a threshold", criterion, CANDIDATES)]
    tolerance, episodes = checks.probability("tolerance", tolerance), checks.whole("episodes", episodes, 2)
    names = [f"olta-{criterion}:{threshold:g}" for threshold in thresholds]
    cells = make_cells(env, names, episodes, env_settings, agent_settings)
    if len(cells) != len(names):
        raise ValueError("tuning takes one env, and one value for each setting")
    cells.insert(0, reference_cell(cells[0]))
    check_cells(cells)

    def measure(cell: Cell, first: int) -> np.ndarray:
        outcome = run_episodes(cell, checks.whole("seed", seed), list(range(first, first + episodes)))
        for number, cause in outcome.failures:
            raise RuntimeError(f"{cell}, seed {cell.seed(seed, number)}: {cause}")
        advance(1)
        return np.array(outcome.rows)[:, 1:4].T

    def compare(index: int, first: int, reference: np.ndarray) -> Trial:
        steps, returns, calls = measure(cells[index + 1], first)
        if cells[0].on_our_env:
            loss = estimates.ratio(steps, reference[0])
        else:
            shortfall = estimates.mean((reference[1] - returns) / (abs(reference[1].mean()) or 1))
            loss = Estimate(1 + shortfall.value, shortfall.margin)
        return Trial(thresholds[index], loss, estimates.ratio(calls, reference[2]))

    reference = measure(cells[0], 0)
    trials = [compare(index, 0, reference) for index in range(len(thresholds))]
    within = [index for index, trial in enumerate(trials) if trial.loss.value <= 1 + tolerance]
    if not within:
        return Tuning(cells[0].agent, trials, None)
    best = min(within, key=lambda index: trials[index].calls.value)
    return Tuning(cells[0].agent, trials, compare(best, episodes, measure(cells[0], episodes)))
