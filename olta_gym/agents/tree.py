"""A search tree in flat arrays. Moving to a subtree is changing an index."""

import math
from typing import Any, NamedTuple

import numpy as np

from olta_gym.jit import compiled_methods, make_rows, natural, store

NODES, SAMPLES, DEPTH, SALT = range(4)
SQUARES = 2
_NODE_FIELDS: dict[str, Any] = {"first": np.int32, "last": np.int32, "visits": np.int64}
_NODE_FIELDS |= dict.fromkeys(["mean", "spread", "bound", "extra"], float)
_SAMPLE_FIELDS = {"owner": np.int32, "previous": np.int32, "returns": float}


@compiled_methods
class Tree(NamedTuple):
    """Node 0 is the root. A sample is one simulated transition into a node.

    Interpreted, the arrays are lists, which Python indexes faster.
    """

    first: Any  # [node]: its children lie side by side from here, one for each action; 0 if it has none
    last: Any  # [node]: its newest sample, or -1
    visits: Any
    mean: Any  # infinite for an untried node, which therefore wins every selection
    spread: Any  # 1 / sqrt(visits)
    bound: Any  # this and `extra` mean what the planner likes, and start with any value
    extra: Any
    owner: Any  # [sample]: its node
    previous: Any  # [sample]: the one before it in its node, or -1
    returns: Any  # [sample]: its reward, and after the backup its return
    states: Any  # [sample]
    sizes: Any  # NODES and SAMPLES in use, the longest path's DEPTH, and the SALT that breaks ties
    extremes: Any  # the lowest and the highest return from the root, and the sum of their SQUARES

    def restart_tree(self, rng: Any) -> None:
        self.sizes[NODES] = self.sizes[SAMPLES] = self.sizes[DEPTH] = 0
        self.sizes[SALT] = rng.bits()
        self.extremes[0], self.extremes[1], self.extremes[SQUARES] = math.inf, -math.inf, 0.0
        self.add_nodes(1)

    def add_nodes(self, count: int) -> int:
        start = self.sizes[NODES]
        self.sizes[NODES] = start + count
        for offset in range(count):
            node = natural(start + offset)
            self.first[node], self.last[node], self.visits[node] = 0, -1, 0
            self.mean[node], self.spread[node] = math.inf, 0.0
        return start

    def children_of(self, node: int, choices: int) -> int:
        """Where a node's children start. They are made on first use."""
        first = self.first[natural(node)]
        if first == 0:
            first = self.first[natural(node)] = self.add_nodes(choices)
        return first

    def note(self, sample: int, node: int, state: Any, reward: float) -> None:
        """Write down a transition. It counts only once it is backed up, so an iteration can be abandoned."""
        self.owner[natural(sample)] = node
        self.returns[natural(sample)] = reward
        store(self.states, sample, state)

    def count_visit(self, node: int, value: float) -> None:
        at = natural(node)
        visits = self.visits[at] = self.visits[at] + 1
        share = 1.0 / visits
        self.mean[at] = value if visits == 1 else self.mean[at] + (value - self.mean[at]) * share
        self.spread[at] = math.sqrt(share)

    def back_up(self, end: int, value: float, discount: float) -> None:
        """Back up G = r + γ·G, from `value` beyond the leaf, through the samples noted up to `end`."""
        owner, returns, previous, last = self.owner, self.returns, self.previous, self.last
        start = self.sizes[SAMPLES]
        for sample in range(end - 1, start - 1, -1):
            at = natural(sample)
            node = owner[at]
            value = returns[at] = returns[at] + discount * value
            previous[at] = last[natural(node)]
            last[natural(node)] = sample
            self.count_visit(node, value)
        self.count_visit(0, value)
        self.sizes[SAMPLES] = end
        if end - start > self.sizes[DEPTH]:
            self.sizes[DEPTH] = end - start
        self.see_return(value)

    def see_return(self, value: float) -> None:
        self.extremes[SQUARES] += value * value
        if value < self.extremes[0]:
            self.extremes[0] = value
        if value > self.extremes[1]:
            self.extremes[1] = value

    def shared_seed(self, number: int) -> int:
        """The seed of this tree's simulations of that number."""
        return (self.sizes[SALT] >> 1) + number * 0x9E3779B97

    def return_range(self) -> float:
        """The range of the returns seen from the root. While they are all equal, any scale will do."""
        width = self.extremes[1] - self.extremes[0]
        return width if width > 0.0 else (abs(self.extremes[0]) if width == 0.0 and self.extremes[0] else 1.0)

    def advise(self, node: int, choices: int, by_visits: bool) -> tuple[int, int]:
        """The recommended action, -1 if none was tried, and the mask of those that were.

        It has the highest mean; `by_visits`, of those with half the most visits or more. Ties are broken by the
        salt, so that looking at a tree draws no random number.
        """
        first = int(self.first[node])
        best, ties, tried, enough, highest = -1, 0, 0, 0, -math.inf
        for action in range(choices if first and by_visits else 0):
            enough = max(enough, (self.visits[first + action] + 1) // 2)
        luck = (int(self.sizes[SALT]) ^ node * 0x9E3779B1) % 2147483647
        for action in range(choices if first else 0):
            visits, mean = self.visits[first + action], self.mean[first + action]
            tried |= (1 if visits else 0) << action
            if visits == 0 or visits < enough or mean < highest:
                continue
            ties = ties + 1 if mean == highest else 1
            luck = luck * 48271 % 2147483647
            if luck % ties == 0:
                best, highest = action, mean
        return best, tried


def column(size: int, kind: Any, compiled: bool) -> Any:
    return np.zeros(size, kind) if compiled else np.zeros(size, kind).tolist()


def make_tree(nodes: int, samples: int, like: Any, compiled: bool) -> Tree:
    """An empty tree for states of the form of `like`."""
    return Tree(
        **{name: column(nodes, kind, compiled) for name, kind in _NODE_FIELDS.items()},
        **{name: column(samples, kind, compiled) for name, kind in _SAMPLE_FIELDS.items()},
        states=make_rows(samples, like, compiled),
        sizes=column(4, np.int64, compiled),
        extremes=column(3, float, compiled),
    )


def resized(tree: Tree, nodes: int, samples: int) -> Tree:
    """A copy with room for this many nodes and samples."""

    def copied(name: str, size: int, used: int) -> Any:
        old = getattr(tree, name)
        if isinstance(old, list):
            return old[:used] + [0] * (size - used)
        new = np.empty((size, *old.shape[1:]), old.dtype)
        new[:used] = old[:used]
        return new

    return Tree(
        **{name: copied(name, nodes, tree.sizes[NODES]) for name in _NODE_FIELDS},
        **{name: copied(name, samples, tree.sizes[SAMPLES]) for name in [*_SAMPLE_FIELDS, "states"]},
        sizes=tree.sizes.copy(),
        extremes=tree.extremes.copy(),
    )
