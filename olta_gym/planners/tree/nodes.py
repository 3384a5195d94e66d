"""The nodes of a flat tree, as plans."""

import copy
from typing import Any

import numpy as np

from olta_gym.compiled.jit import inline, load, store
from olta_gym.compiled.kernel import Kernel
from olta_gym.model import Dynamics, State
from olta_gym.planners.simulation import Simulation
from olta_gym.planners.tree.flat import NODES, SAMPLES, Tree, resized


@inline
def _advise_child(tree: Tree, choices: int, by_visits: bool, parent: int, action: int) -> tuple[int, int, int, int]:
    """A child, its visits and its advice."""
    node = int(tree.first[parent]) + action
    if node == action:
        return 0, 0, -1, 0
    best, tried = tree.advise(node, choices, by_visits)
    return node, int(tree.visits[node]), best, tried


@inline
def _gather(model: Dynamics, tree: Tree, node: int, state: State, out: np.ndarray) -> None:
    sample = tree.last[node]
    for row in range(len(out) - 2, -1, -1):
        store(out, row, model.features(load(tree.states, sample, state)))
        sample = tree.previous[sample]
    store(out, len(out) - 1, model.features(state))


@inline
def _return_variance(tree: Tree, parent: int, action: int) -> float:
    node = tree.first[parent] + action
    squares, sample = 0.0, tree.last[node]
    while sample >= 0:
        squares += (tree.returns[sample] - tree.mean[node]) ** 2
        sample = tree.previous[sample]
    return squares / tree.visits[node]


class FlatTree:
    """A `Tree` with the kernels that read it."""

    def __init__(self, tree: Tree, choices: int, by_visits: bool, model: Dynamics) -> None:
        self.tree, self.choices, self.by_visits, self.model = tree, choices, by_visits, model
        compiled = not isinstance(tree.states, list)
        self.child = Kernel(_advise_child, tree, choices, by_visits, compiled=compiled)
        self.gather = Kernel(_gather, model, tree, compiled=compiled)
        self.return_variance = Kernel(_return_variance, tree, compiled=compiled)

    def copy(self, nodes: int, samples: int) -> "FlatTree":
        return FlatTree(resized(self.tree, nodes, samples), self.choices, self.by_visits, self.model)


class FlatNode:
    """A `Plan` in a `FlatTree`. It is valid until the planner starts its next tree."""

    __slots__ = ("action", "flat", "index", "owner", "tried", "visits")

    def __init__(self, flat: FlatTree, index: int, visits: int, action: int, tried: int) -> None:
        self.flat, self.index, self.visits, self.tried = flat, index, visits, tried
        self.action = action if action >= 0 else None
        self.owner = index  # the node that holds the samples

    def child(self, action: int) -> "FlatNode | None":
        index, visits, best, tried = self.flat.child.call(self.index, action)
        return type(self)(self.flat, index, visits, best, tried) if visits else None

    @property
    def children(self) -> dict[int, Any]:
        return {action: self.child(action) for action in range(self.flat.choices) if self.tried >> action & 1}

    def samples(self) -> list[int]:
        tree = self.flat.tree
        samples = [int(tree.last[self.owner])]
        while samples[-1] >= 0:
            samples.append(int(tree.previous[samples[-1]]))
        return samples[-2::-1]

    @property
    def states(self) -> list[State]:
        return [load(self.flat.tree.states, sample, None) for sample in self.samples()]

    @property
    def returns(self) -> np.ndarray:
        return np.array([self.flat.tree.returns[sample] for sample in self.samples()])

    def return_variance(self) -> float:
        return self.flat.return_variance.call(self.index, self.action)

    def cloud(self, simulation: Simulation, state: State) -> np.ndarray:
        if not simulation.plain_features:
            return simulation.features([*self.states, state])
        out = np.empty((self.visits + 1, simulation.plain_features))
        self.flat.gather.call(self.owner, state, out)
        return out

    def frozen(self) -> "FlatNode":
        twin, sizes = copy.copy(self), self.flat.tree.sizes
        twin.flat = self.flat.copy(sizes[NODES], sizes[SAMPLES])
        return twin
