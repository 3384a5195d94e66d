"""What users see of an agent: its totals, its last decision and its tree."""

import dataclasses
import functools
from typing import Any

import numpy as np

from olta_gym.messages import checks
from olta_gym.model import State, World
from olta_gym.planners.contract import Plan


@dataclasses.dataclass(frozen=True)
class Stats:
    """These are an agent's totals since it was made.

    `replans` counts the searches that started from nothing, and `free_decisions` the decisions that made no model call.
    `seconds` is the time spent in `act`, without the time for compiling.
    """

    decisions: int = 0
    replans: int = 0
    model_calls: int = 0
    seconds: float = 0.0
    free_decisions: int = 0


@dataclasses.dataclass(frozen=True)
class Decision:
    """This describes one decision of an agent.

    `plan` lists the recommended actions from now on, starting with `action`. `reason` is a sentence for people to read.
    `reused` says whether the last plan was kept, and `topped_up` whether it was also searched further. `statistic` and
    `threshold` are what the criterion compared, or None if it compared nothing.
    """

    action: Any
    reused: bool
    reason: str
    plan: list[Any]
    model_calls: int
    statistic: float | None = None
    threshold: float | None = None
    topped_up: bool = False


def best_plan(node: Plan | None, world: World) -> list[Any]:
    plan = []
    while node is not None and node.action is not None:
        plan.append(world.actions.to_user(node.action))
        node = node.children.get(node.action)
    return plan


class TreeView:
    """A node of an agent's tree. Later decisions do not change it.

    `values` and `visits` have an entry for each of `actions`: the mean return (NaN if untried) and the number
    of samples. `states` are the observations sampled at this node, and `returns` theirs. `depth` counts the
    actions since the search. With continuous actions, `actions` holds the recommended one alone.
    """

    def __init__(self, node: Plan, world: World, depth: int, start: State) -> None:
        self.depth = depth
        self._node, self._world, self._start = node, world, start

    @functools.cached_property
    def _children(self) -> dict[Any, Plan | None]:
        children = self._node.children
        return {key: children.get(key) for key in range(self._world.actions.count) or children}

    @property
    def actions(self) -> list[Any]:
        """The actions for which `values` and `visits` have entries."""
        return [self._world.actions.to_user(key) for key in self._children]

    @property
    def action(self) -> Any:
        """The recommended action, or None."""
        return None if self._node.action is None else self._world.actions.to_user(self._node.action)

    @property
    def plan(self) -> list[Any]:
        """The recommended actions from this node on."""
        return best_plan(self._node, self._world)

    @property
    def values(self) -> np.ndarray:
        """The mean return of each action, which is NaN for one that was never tried."""
        samples = [child.returns if child else () for child in self._children.values()]
        return np.array([np.mean(returns) if len(returns) else np.nan for returns in samples])

    @property
    def visits(self) -> np.ndarray:
        """The number of simulations of each action."""
        return np.array([len(child.returns) if child else 0 for child in self._children.values()])

    @property
    def states(self) -> Any:
        """The observations that were sampled at this node: an array if they stack into one, and else a list."""
        observations = [self._world.observe(state) for state in self._node.states or [self._start]]
        try:
            stacked = np.array(observations)
        except ValueError:
            return observations
        return stacked if stacked.dtype.kind in "biuf" else observations

    @property
    def returns(self) -> np.ndarray:
        """The return of each simulation through this node."""
        return np.array(self._node.returns, float)

    def child(self, action: Any) -> "TreeView | None":
        """Return the node that an action leads to, or None if the action was never tried."""
        for key, child in self._children.items():
            if child and self._world.actions.matches(key, action):
                return TreeView(child, self._world, self.depth + 1, None)
        return None

    def __repr__(self) -> str:
        rows = zip(self.actions, self.values, self.visits, strict=True)
        lines = [
            f"  action {checks.brief(action)}: value {value:.4g}, {visits} visits" for action, value, visits in rows
        ]
        return "\n".join([f"tree at depth {self.depth}, plan {checks.brief(self.plan)}", *lines[:20]])
