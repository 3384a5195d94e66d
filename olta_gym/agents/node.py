"""What OLTA needs of a planner's tree, and a plain tree for users' planners."""

import statistics
from collections.abc import Mapping, Sequence
from typing import Any, Protocol

import numpy as np


class Subtree(Protocol):
    """A node that stands for a sequence of actions."""

    @property
    def action(self) -> Any:
        """The recommended next action, or None."""

    @property
    def tried(self) -> int:
        """Bit i is set if action i was tried here."""

    @property
    def children(self) -> Mapping[Any, "Subtree"]:
        """The tried actions' nodes."""

    @property
    def states(self) -> Sequence[Any]:
        """The states sampled here, oldest first."""

    @property
    def returns(self) -> Any:
        """For each, the return from the step into this node on."""

    def after(self, action: Any, search: Any) -> "Subtree | None":
        """What is left to reuse once `action` has led to `search.state`."""

    def return_variance(self) -> float:
        """Of the recommended action's returns."""

    def cloud(self, search: Any) -> np.ndarray:
        """A new array with a row of features for each sampled state, and a last one for `search.state`."""

    def frozen(self) -> "Subtree":
        """This node, safe from later searches."""


class Node:
    """A tree for a planner of your own to fill. Actions are indices from `search.legal`.

    The recommended action is the one whose child has the highest mean return.
    """

    def __init__(self) -> None:
        self.states: list[Any] = []
        self.returns: list[float] = []
        self._children: dict[int, Node] = {}

    def child(self, action: int) -> "Node":
        """The node that `action` leads to, made on first use."""
        if action not in self._children:
            self._children[int(action)] = type(self)()
        return self._children[action]

    def add(self, state: Any, value: float) -> None:
        """Store a state sampled here, and the return from the step into it on."""
        self.states.append(state)
        self.returns.append(value)

    @property
    def children(self) -> dict[int, "Node"]:
        return {action: child for action, child in self._children.items() if child.returns}

    @property
    def action(self) -> int | None:
        children = self.children
        return max(children, key=lambda action: statistics.fmean(children[action].returns), default=None)

    @property
    def tried(self) -> int:
        return sum(1 << action for action in self.children)

    def after(self, action: int, search: Any) -> "Node | None":
        return self.children.get(action)

    def return_variance(self) -> float:
        return float(np.var(self._children[self.action or 0].returns))

    def cloud(self, search: Any) -> np.ndarray:
        return search.features([*self.states, search.state])

    def frozen(self) -> "Node":
        return self
