"""The bounds of Lecarpentier et al. (2018), section 4, and the failure rates that they bound.

ρ is the constant of Lemma 1, which the paper leaves open, and δ the least gap in value between a node's best
action and another.
"""

import math
from pathlib import Path

import gymnasium as gym
import numpy as np

from olta_gym.agents.named import OLUCT
from olta_gym.experiments import figures
from olta_gym.messages import checks

__all__ = ["failure_bound", "least_budget", "node_failure_bound"]

RHO, DELTA = 2.0, 0.27  # for the figure; δ is the paper's
DEPTHS = 4
_LENGTH, _START, _MISSTEP, _DISCOUNT = 10, 4, 0.1, 0.9


def least_budget(budget: int, depth: int, rho: float) -> int:
    """Return the fewest iterations that a subtree at `depth` gets, by the paper's Lemma 1.

    That is f applied `depth` times to `budget`, where f(t) = ⌈ρ ln t⌉.
    """
    budget, rho = checks.whole("budget", budget, 1), checks.number("rho", rho, 0, 1e6)
    for _ in range(checks.whole("depth", depth, 0, 1000)):
        budget = math.ceil(rho * math.log(budget)) if budget else 0
    return budget


def node_failure_bound(budget: int, rho: float, delta: float) -> float:
    """Bound the chance that a node with `budget` iterations recommends a suboptimal action (Lemma 2)."""
    exponent = checks.number("rho", rho, 0, 1e6) / 2 * checks.number("delta", delta, 0, 1e6) ** 2
    return max(checks.whole("budget", budget), 1) ** -exponent


def failure_bound(budget: int, depth: int, rho: float, delta: float) -> float:
    """Bound the chance of a suboptimal action at `depth`, given the budget of the whole search (Theorem 1)."""
    return node_failure_bound(least_budget(budget, depth, rho), rho, delta)


def open_loop_values(length: int, misstep: float, discount: float, where: np.ndarray, steps: int = 14) -> np.ndarray:
    """Return the value of the best sequence of actions after each first action on a discrete track.

    The sequences are enumerated. `where` is the distribution of the cell. Beyond `steps`, a sequence repeats its last
    action.
    """
    moves = np.zeros((2, length + 1, length + 1))
    for cell in range(1, length):
        moves[:, cell, cell - 1], moves[:, cell, cell + 1] = (1 - misstep, misstep), (misstep, 1 - misstep)
    rewards = moves[:, :, 0] + moves[:, :, -1]
    values = np.array([np.linalg.solve(np.eye(length + 1) - discount * moves[a], rewards[a]) for a in (0, 1)])
    for _ in range(steps - 1):
        values = np.vstack([rewards[action] + discount * values @ moves[action].T for action in (0, 1)])
    return (values @ where).reshape(2, -1).max(axis=1)


def failure_rates(budgets: list[int], trials: int, seed: int) -> np.ndarray:
    """Measure how often OLUCT's plan has a suboptimal action on a short track, for each budget and depth.

    The result has a row for each budget. A node's optimal action is the best for the states that the plan's earlier
    actions lead to. A plan that is too short to reach a depth counts as a failure there.
    """
    env = gym.make("olta_gym/TrackDiscrete-v0", length=_LENGTH, misstep=_MISSTEP)
    optimal: dict[tuple[int, ...], np.ndarray] = {}
    failures = np.zeros((len(budgets), DEPTHS))
    for row, budget in enumerate(budgets):
        agent = OLUCT(env, budget=budget, discount=_DISCOUNT, seed=seed + row)
        for _ in range(trials):
            agent.act(_START)
            plan = tuple(agent.last_decision.plan)
            for depth in range(DEPTHS):
                if depth < len(plan) and plan[:depth] not in optimal:
                    values = open_loop_values(_LENGTH, _MISSTEP, _DISCOUNT, _reached(plan[:depth]))
                    optimal[plan[:depth]] = values >= values.max() - 1e-9
                failures[row, depth] += depth >= len(plan) or not optimal[plan[:depth]][plan[depth]]
    return failures / trials


def _reached(actions: tuple[int, ...]) -> np.ndarray:
    where = np.eye(_LENGTH + 1)[_START]
    for action in actions:
        where[[0, -1]], right = 0, 1 - _MISSTEP if action else _MISSTEP
        where = right * np.roll(where, 1) + (1 - right) * np.roll(where, -1)
    return where


def draw_bounds(stem: Path, rho: float = RHO, delta: float = DELTA, trials: int = 1000, seed: int = 0) -> np.ndarray:
    """Plot the theorem's bound beside the measured rates, and return those rates."""
    budgets = [10, 20, 50, 100, 200, 500, 1000, 2000, 5000]
    smooth = np.unique(np.geomspace(10, 5000, 300).astype(int))
    bounds = [[failure_bound(int(budget), depth, rho, delta) for budget in smooth] for depth in range(DEPTHS)]
    rates = failure_rates(budgets, checks.whole("trials", trials, 1), checks.whole("seed", seed))
    with figures.drawing(stem, (10, 3.8)) as figure:
        left, right = figure.subplots(1, 2, sharey=True)
        for depth, (rate, colour) in enumerate(zip(rates.T, figures.COLOURS, strict=False)):
            left.plot(smooth, bounds[depth], color=colour, ls=["-", "--", "-.", ":"][depth], label=f"depth {depth}")
            margin = 1.96 * np.sqrt(rate * (1 - rate) / trials)
            right.errorbar(budgets, rate, margin, color=colour, marker="os^v"[depth], ms=4, label=f"depth {depth}")
        left.set(
            title=f"the theorem's bound, ρ = {rho:g}, δ = {delta:g}",
            ylabel="chance of a suboptimal action",
            ylim=(0, 1.03),
        )
        right.set(title=f"measured: a track of length {_LENGTH}, from cell {_START}, q = {_MISSTEP}")
        for axes in (left, right):
            axes.set_xlabel("budget of the search")
            axes.legend(frameon=False)
            figures.log_scale(axes, "x")
    return rates
