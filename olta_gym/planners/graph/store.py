"""Every sampled transition, with equal states merged."""

import copy
from collections import Counter
from collections.abc import Hashable
from typing import NamedTuple

import numpy as np

from olta_gym.compiled.jit import inline, load
from olta_gym.compiled.kernel import Kernel
from olta_gym.model import TERMINATED, TRUNCATED, Rows, State
from olta_gym.planners.stepping.runs import take
from olta_gym.planners.stepping.stepper import Stepper

END = 0  # the node where every episode ends
MAX_PAIRS = 2**22
MAX_EDGES = 2**23
MAX_STATE_BYTES = 2**30


class Arrays(NamedTuple):
    """A pair is `node * actions + action`. Its edges, one for each outcome, form a list."""

    allowed: np.ndarray  # [node, action]
    beyond: np.ndarray  # [node]: its value while it has no sample
    samples: np.ndarray  # [pair]
    mean: np.ndarray  # [pair]: of the reward
    squares: np.ndarray  # [pair]: of the rewards' distances from their edge's mean
    head: np.ndarray  # [pair]: its first edge, or 0
    target: np.ndarray  # [edge]
    weight: np.ndarray  # [edge]: its samples
    reward: np.ndarray  # [edge]: their mean
    following: np.ndarray  # [edge]: the next of its pair, or 0


@inline
def _add_samples(
    graph: Arrays, edges: int, pairs: np.ndarray, targets: np.ndarray, rewards: np.ndarray
) -> tuple[int, bool]:
    """Returns the edges now in use, and whether any sample differed from an earlier one of its pair."""
    differed = False
    for sample in range(len(pairs)):
        pair, reward = pairs[sample], rewards[sample]
        edge = graph.head[pair]
        while edge and graph.target[edge] != targets[sample]:
            edge = graph.following[edge]
        if not edge:
            differed |= graph.samples[pair] > 0
            edge, edges = edges, edges + 1
            graph.target[edge], graph.reward[edge], graph.weight[edge] = targets[sample], reward, 0
            graph.following[edge], graph.head[pair] = graph.head[pair], edge
        offset = reward - graph.reward[edge]
        differed |= offset != 0.0
        graph.weight[edge] += 1
        graph.reward[edge] += offset / graph.weight[edge]
        graph.squares[pair] += offset * (reward - graph.reward[edge])
        graph.samples[pair] += 1
        graph.mean[pair] += (reward - graph.mean[pair]) / graph.samples[pair]
    return edges, differed


def _grown(array: np.ndarray, size: int) -> np.ndarray:
    if size <= len(array):
        return array
    larger = np.zeros((max(size, 2 * len(array)), *array.shape[1:]), array.dtype)
    larger[: len(array)] = array
    return larger


_add = Kernel(_add_samples)


class Graph:
    def __init__(self, stepper: Stepper, first: Rows) -> None:
        self._stepper, self.choices = stepper, stepper.world.actions.count
        self.states: Rows = first.copy()  # row 0 stands for END, and is never stepped from
        self.nodes = self.edges = 1
        self.max_nodes = min(MAX_PAIRS // self.choices, MAX_STATE_BYTES // stepper.world.weigh(load(first, 0, None)))
        #: Whether two samples of one pair have ever differed.
        self.is_noisy = False
        #: For each pair that has ended an episode, the first state in which it did.
        self.endings: dict[int, State] = {}
        #: [node]: how many earlier nodes look the same; its reward on the way in; whether it came only by truncation.
        self.rank, self.entry, self.blocked = np.zeros(1, np.int64), np.zeros(1), np.zeros(1, bool)
        whole = (np.zeros(1, np.int64) for _ in range(5))
        self.arrays = Arrays(
            allowed=np.zeros((1, self.choices), bool),
            **dict(zip(("samples", "head", "target", "weight", "following"), whole, strict=True)),
            **{name: np.zeros(1) for name in ("beyond", "mean", "squares", "reward")},
        )
        self._index: dict[Hashable, int] = {}
        self._looks: Counter[Hashable] = Counter()

    @property
    def room(self) -> int:
        """How many more samples it can take, whatever they show."""
        return min(self.max_nodes - self.nodes, MAX_EDGES - self.edges)

    def copy(self) -> "Graph":
        """To be read, and not added to."""
        twin = copy.copy(self)
        twin.states, twin.arrays = self.states.copy(), Arrays(*(array.copy() for array in self.arrays))
        return twin

    def counts(self) -> np.ndarray:
        """[node, action]"""
        return self.arrays.samples[: self.nodes * self.choices].reshape(self.nodes, self.choices)

    def state(self, node: int) -> State:
        return load(self.states, node, None)

    def outcomes(self, pair: int) -> list[int]:
        """Its edges."""
        edges = [int(self.arrays.head[pair])]
        while edges[-1]:
            edges.append(int(self.arrays.following[edges[-1]]))
        return edges[:-1]

    def find(self, key: Hashable) -> int | None:
        return self._index.get(key)

    def place(self, state: Rows) -> int:
        """The node of one real state, which is added if it is new."""
        return int(self._nodes_of(state, np.zeros(1, np.int8), np.zeros(1))[0])

    def sample(self, pairs: np.ndarray) -> np.ndarray:
        """One model call for each pair, as far as the account allows. Returns the nodes that they led to."""
        origins, actions = np.divmod(pairs, self.choices)
        runs = self._stepper.run(self.states, origins, actions[:, None])
        pairs, rewards = pairs[: len(runs.ends)], runs.rewards[:, 0].copy()
        targets = self._nodes_of(runs.states, runs.ends, rewards)
        for sample in np.flatnonzero(targets == END).tolist():
            if (pair := int(pairs[sample])) not in self.endings:
                self.endings[pair] = load(runs.states, sample, None)
        self._resize(("target", "weight", "reward", "following"), self.edges + len(pairs))
        self.edges, differed = _add.call(self.arrays, self.edges, np.ascontiguousarray(pairs), targets, rewards)
        self.is_noisy |= bool(differed)
        return targets

    def _nodes_of(self, states: Rows, ends: np.ndarray, rewards: np.ndarray) -> np.ndarray:
        going_on, index = np.flatnonzero(ends != TERMINATED), self._index
        nodes, known = np.zeros(len(ends), np.int64), self.nodes
        keys = self._stepper.keys(take(states, going_on))
        nodes[going_on] = [index.setdefault(key, len(index) + 1) for key in keys]
        self.nodes = len(index) + 1
        if self.nodes > known:
            self._make_room()
            self.blocked[known : self.nodes] = True
        # A node takes its state from the first sample that can be stepped from, and until then from any.
        wanted = np.flatnonzero(self.blocked[nodes])
        if len(wanted):
            wanted = wanted[np.argsort(ends[wanted], kind="stable")]
            wanted = wanted[np.unique(nodes[wanted], return_index=True)[1]]
            self._describe(nodes[wanted], take(states, wanted), ends[wanted] == TRUNCATED, rewards[wanted])
        return nodes

    def _describe(self, nodes: np.ndarray, states: Rows, truncated: np.ndarray, rewards: np.ndarray) -> None:
        if isinstance(self.states, list):
            for node, state in zip(nodes.tolist(), states, strict=True):
                self.states[node] = state
        else:
            self.states[nodes] = states
        self.blocked[nodes], self.entry[nodes] = truncated, rewards
        self.arrays.allowed[nodes] = self._stepper.allowed(states) & ~truncated[:, None]
        self.arrays.beyond[nodes] = self._stepper.values(states)
        for node, look in zip(nodes.tolist(), self._stepper.world.looks(states), strict=False):
            self.rank[node] = self._looks[look]
            self._looks[look] += 1

    def _make_room(self) -> None:
        if isinstance(self.states, list):
            self.states += [None] * (self.nodes - len(self.states))
        else:
            self.states = _grown(self.states, self.nodes)
        if self.nodes > len(self.rank):
            self.rank, self.entry, self.blocked = (
                _grown(one, self.nodes) for one in (self.rank, self.entry, self.blocked)
            )
            self._resize(("allowed", "beyond"), len(self.rank))
            self._resize(("samples", "mean", "squares", "head"), len(self.rank) * self.choices)

    def _resize(self, names: tuple[str, ...], size: int) -> None:
        if size > len(getattr(self.arrays, names[0])):
            self.arrays = self.arrays._replace(**{name: _grown(getattr(self.arrays, name), size) for name in names})
