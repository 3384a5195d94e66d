"""A search tree in flat arrays. Moving to a subtree is changing an index."""

import math
from typing import Any, NamedTuple

import numpy as np

from olta_gym.compiled import jit
from olta_gym.compiled.jit import compiled_methods, inline, make_rows, natural, store
from olta_gym.compiled.kernel import Kernel
from olta_gym.compiled.rng import random_bit
from olta_gym.model import State

NODES, SAMPLES, DEPTH, SALT = range(4)
SQUARES = 2
_ROOT_OF_LOG = np.sqrt(np.log(np.maximum(np.arange(1024), 1)))
_NODE_FIELDS: dict[str, Any] = {"first": np.int32, "last": np.int32, "visits": np.int64}
_NODE_FIELDS |= dict.fromkeys(["mean", "spread", "bound", "extra"], float)
_SAMPLE_FIELDS = {"owner": np.int32, "previous": np.int32, "returns": float}


@compiled_methods
class Tree(NamedTuple):
    """Node 0 is the root. A sample is one simulated transition into a node."""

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

    def select(self, node: int, choices: int, mask: int, weight: float, rng: Any) -> tuple[int, int, int]:
        """An untried action if the mask allows one, else the highest upper bound, with ties broken at random.

        Returns the action, its child and the child's visits.
        """
        first, visits = self.children_of(node, choices), self.visits[natural(node)]
        weight *= float(_ROOT_OF_LOG[natural(visits)]) if visits < 1024 else math.sqrt(math.log(visits))
        best, highest = 0, -math.inf  # the best actions, as bits
        for action in range(choices):
            child = natural(first + action)
            bound = self.mean[child] + weight * self.spread[child] if mask >> action & 1 else -math.inf
            best = (best if bound <= highest else 0) | (bound >= highest) << action
            if bound > highest:
                highest = bound
        action = random_bit(best, rng)
        return action, first + action, self.visits[natural(first + action)]

    def note(self, sample: int, node: int, state: State, reward: float) -> None:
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


@inline
def _select(tree: Tree, rng: Any, node: int, choices: int, mask: int, weight: float) -> tuple[int, int, int]:
    return tree.select(node, choices, mask, weight, rng)


@inline
def _back_up(tree: Tree, end: int, value: float, discount: float) -> None:
    tree.back_up(end, value, discount)


class PythonTree(Tree):
    """The tree of a search that runs interpreted.

    Its states are a list of any objects, and its arrays memoryviews, which Python indexes faster. Its two
    costly methods still run compiled, so that a cheap model's time goes into the model.
    """

    def __new__(cls, arrays: Tree, rng: Any) -> "PythonTree":
        return super().__new__(cls, *(part if isinstance(part, list) else part.data for part in arrays))

    def __init__(self, arrays: Tree, rng: Any) -> None:
        self.arguments = arrays, rng
        numbers = arrays._replace(states=arrays.returns)  # neither method reads a state
        self._select, self._back_up = Kernel(_select, numbers, rng), Kernel(_back_up, numbers)

    def __reduce__(self) -> tuple[Any, ...]:
        return PythonTree, self.arguments

    def select(self, node: int, choices: int, mask: int, weight: float, rng: Any) -> tuple[int, int, int]:
        if choices > 63 or not jit.ENABLED:  # a mask must fit a machine word
            return super().select(node, choices, mask, weight, rng)
        return self._select.call(node, choices, mask, weight)

    def note(self, sample: int, node: int, state: State, reward: float) -> None:
        self.owner[sample], self.returns[sample], self.states[sample] = node, reward, state

    def back_up(self, end: int, value: float, discount: float) -> None:
        self._back_up.call(end, float(value), discount)


def make_tree(nodes: int, samples: int, like: State, rng: Any, compiled: bool) -> Tree:
    """An empty tree for states of the form of `like`. `rng` is the one that `select` will be given."""
    tree = Tree(
        **{name: np.zeros(nodes, kind) for name, kind in _NODE_FIELDS.items()},
        **{name: np.zeros(samples, kind) for name, kind in _SAMPLE_FIELDS.items()},
        states=make_rows(samples, like, compiled),
        sizes=np.zeros(4, np.int64),
        extremes=np.zeros(3),
    )
    return tree if compiled else PythonTree(tree, rng)


def resized(tree: Tree, nodes: int, samples: int) -> Tree:
    """A copy with room for this many nodes and samples."""
    if isinstance(tree, PythonTree):
        return PythonTree(resized(tree.arguments[0], nodes, samples), tree.arguments[1])

    def copied(name: str, size: int, used: int) -> Any:
        old = getattr(tree, name)
        if isinstance(old, list):
            return old[:used] + [None] * (size - used)
        new = np.empty((size, *old.shape[1:]), old.dtype)
        new[:used] = old[:used]
        return new

    return Tree(
        **{name: copied(name, nodes, tree.sizes[NODES]) for name in _NODE_FIELDS},
        **{name: copied(name, samples, tree.sizes[SAMPLES]) for name in [*_SAMPLE_FIELDS, "states"]},
        sizes=tree.sizes.copy(),
        extremes=tree.extremes.copy(),
    )
