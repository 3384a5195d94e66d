"""Every sampled transition, with equal states merged."""

import copy
from collections import Counter
from collections.abc import Hashable
from typing import NamedTuple

import numpy as np

from olta_gym.compiled.jit import inline, load
from olta_gym.compiled.kernel import Kernel
from olta_gym.model import TERMINATED, Rows, State
from olta_gym.planners.graph.clock import Clock
from olta_gym.planners.stepping.runs import Steps, take
from olta_gym.planners.stepping.stepper import Stepper

END = 0  # the node where every episode ends
MAX_PAIRS = 2**22
MAX_EDGES = 2**23
MAX_STATE_BYTES = 2**30
_APART = 2**31 - 1  # the seeds of two nodes that do not share their noise
_STEPS_FOR_A_CLOCK = 64
_ENDLESS = 2**62  # steps left


class Arrays(NamedTuple):
    """A pair is `node * actions + action`. Its edges, one for each outcome, form a list."""

    allowed: np.ndarray  # [node, action]
    has_value: np.ndarray  # [node]: whether it has a leaf value or no untried action, as of the last solution
    beyond: np.ndarray  # [node]: its value while it has no sample
    samples: np.ndarray  # [pair]
    mean: np.ndarray  # [pair]: of the reward
    squares: np.ndarray  # [pair]: of the rewards' distances from their edge's mean
    head: np.ndarray  # [pair]: its first edge, or 0
    target: np.ndarray  # [edge]
    weight: np.ndarray  # [edge]: its samples
    reward: np.ndarray  # [edge]: their mean
    following: np.ndarray  # [edge]: the next of its pair, or 0
    source: np.ndarray  # [edge]: its pair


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
            graph.following[edge], graph.head[pair], graph.source[edge] = graph.head[pair], edge, pair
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
    def __init__(self, stepper: Stepper, first: Rows, clock: Clock | None, kept_clock: Clock | None) -> None:
        self._stepper = stepper
        self.choices = stepper.world.actions.count
        #: If there is one, states that differ only in their time share a node.
        self.clock = clock
        self._kept_clock = kept_clock  # which is not left out, since the time has been seen to matter
        self._first_seed = stepper.simulation.rng.bits() // 2
        self.states: Rows = first.copy()  # row 0 stands for END, and is never stepped from
        self.nodes = self.edges = 1
        self.max_nodes = min(MAX_PAIRS // self.choices, MAX_STATE_BYTES // stepper.world.weigh(load(first, 0, None)))
        #: Whether two samples of one pair have ever differed.
        self.is_noisy = False
        #: Up to a few different rewards of the steps that end the episode, and of the others.
        self.final_rewards: set[float] = set()
        self.rewards_on_the_way: set[float] = set()
        #: For each pair that has ended an episode, the first state in which it did.
        self.endings: dict[int, State] = {}
        #: [node]: how many earlier nodes look the same; its reward on the way in; the steps that its state has left.
        self.rank, self.entry, self.left = np.zeros(1, np.int64), np.zeros(1), np.full(1, _ENDLESS)
        whole = (np.zeros(1, np.int64) for _ in range(6))
        self.arrays = Arrays(
            allowed=np.zeros((1, self.choices), bool),
            has_value=np.zeros(1, bool),
            **dict(zip(("samples", "head", "target", "weight", "following", "source"), whole, strict=True)),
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

    def keys(self, states: Rows) -> list[Hashable]:
        """Return for each state the key of its node."""
        return (self.clock or self._stepper).keys(states)

    def find(self, key: Hashable) -> int | None:
        return self._index.get(key)

    def place(self, state: Rows) -> int:
        """The node of one real state, which is added if it is new."""
        nodes, renewed = self._nodes_of(state, np.zeros(1, np.int8), np.zeros(1))
        self._forget_samples(renewed)
        return int(nodes[0])

    def sample(self, pairs: np.ndarray) -> np.ndarray:
        """One model call for each pair, as far as the account allows. Returns the nodes that they led to.

        The n-th samples of all actions of a node meet the same noise, so that their differences are more precise.
        """
        origins, actions = np.divmod(pairs, self.choices)
        order = np.argsort(pairs, kind="stable")
        numbers = self.arrays.samples[pairs]
        numbers[order] += np.arange(len(pairs)) - np.searchsorted(pairs[order], pairs[order])
        seeds = self._first_seed + self._noise_groups(origins) * _APART + numbers
        runs = self._stepper.run(self.states, origins, actions[:, None], seeds)
        return self._note(pairs[: len(runs.ends)], runs.rewards[:, 0].copy(), runs.ends, runs.states)

    def _noise_groups(self, nodes: np.ndarray) -> np.ndarray:
        """Return numbers that are equal for nodes which share their noise: those of one time, if the time matters."""
        if self._kept_clock is None:
            return nodes
        distinct, places = np.unique(nodes, return_inverse=True)
        return self._kept_clock.times(take(self.states, distinct))[places] % _APART

    def adopt(self, steps: Steps) -> None:
        if self.clock:  # the last step of an episode is not like the others
            steps = steps.only(np.flatnonzero(self.clock.steps_left(steps.starts) > 1))
        count = len(steps.ends)
        if 0 < 2 * count <= self.room:
            origins, _ = self._nodes_of(steps.starts, np.zeros(count, np.int8), np.zeros(count))
            self._note(origins * self.choices + steps.actions, steps.rewards.copy(), steps.ends, steps.reached)

    def find_a_clock(self) -> Clock | None:
        """Return the clock that its latest steps show, if its states have one."""
        edges = np.flatnonzero(self.arrays.target[: self.edges] != END)[-_STEPS_FOR_A_CLOCK:]
        starts = take(self.states, self.arrays.source[edges] // self.choices)
        return Clock.find(self._stepper, starts, take(self.states, self.arrays.target[edges])) if len(edges) else None

    @property
    def pairs(self) -> int:
        """Of a state and an allowed action, tried or not."""
        return int(np.count_nonzero(self.arrays.allowed[: self.nodes]))

    def _note(self, pairs: np.ndarray, rewards: np.ndarray, ends: np.ndarray, states: Rows) -> np.ndarray:
        if self._stepper.world.pays_for_haste:  # the discount stands in for the haste
            rewards[rewards > 0] = 1.0
        targets, renewed = self._nodes_of(states, ends, rewards)
        is_final = (targets == END) | (self.left[targets] == 0)
        for known, new in ((self.final_rewards, rewards[is_final]), (self.rewards_on_the_way, rewards[~is_final])):
            if len(known) < 2 and len(new):
                known.update((new.min(), new.max()))
        for sample in np.flatnonzero(targets == END).tolist():
            if (pair := int(pairs[sample])) not in self.endings:
                self.endings[pair] = load(states, sample, None)
        self._resize(("target", "weight", "reward", "following", "source"), self.edges + len(pairs))
        self.edges, differed = _add.call(self.arrays, self.edges, np.ascontiguousarray(pairs), targets, rewards)
        self.is_noisy |= bool(differed)
        self._forget_samples(renewed)
        return targets

    def _nodes_of(self, states: Rows, ends: np.ndarray, rewards: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """And those nodes whose state was at the last step of its episode, and has given way to an earlier one.

        A node stands for states that differ in the steps left, and keeps the one with the most. So a truncation at the
        step limit leads to a node, where any other ends the episode.
        """
        world, index, known = self._stepper.world, self._index, self.nodes
        if self.clock:
            keys, times = self.clock.split(states)
            left: np.ndarray | None = self.clock.steps_left(states, times)
        else:
            left = world.steps_left(states)
        is_at_limit = False if left is None else left == 0
        going_on = np.flatnonzero((ends == 0) | (is_at_limit & (ends != TERMINATED)))
        nodes = np.zeros(len(ends), np.int64)
        keys = take(keys, going_on) if self.clock else self.keys(take(states, going_on))
        nodes[going_on] = [index.setdefault(key, len(index) + 1) for key in keys]
        self.nodes = len(index) + 1
        if self.nodes == known and left is None:
            return nodes, nodes[:0]
        self._make_room()
        self.left[known : self.nodes] = -1
        left = np.full(len(ends), _ENDLESS) if left is None else np.where(left < 0, _ENDLESS, left)
        better = np.flatnonzero(left > self.left[nodes])
        better = better[np.argsort(-left[better], kind="stable")]
        better = better[np.unique(nodes[better], return_index=True)[1]]
        renewed = nodes[better][self.left[nodes[better]] == 1]
        if len(better):
            self._describe(nodes[better], take(states, better), left[better], rewards[better])
        return nodes, renewed

    def _describe(self, nodes: np.ndarray, states: Rows, left: np.ndarray, rewards: np.ndarray) -> None:
        if isinstance(self.states, list):
            for node, state in zip(nodes.tolist(), states, strict=True):
                self.states[node] = state
        else:
            self.states[nodes] = states
        is_new = self.left[nodes] < 0
        self.left[nodes], self.entry[nodes[is_new]] = left, rewards[is_new]
        self.arrays.allowed[nodes] = self._stepper.allowed(states) & (left > 0)[:, None]
        self.arrays.beyond[nodes] = self._stepper.values(states)
        looks = [] if self.clock else self._stepper.world.looks(take(states, np.flatnonzero(is_new)))
        for node, look in zip(nodes[is_new].tolist(), looks, strict=False):
            self.rank[node] = self._looks[look]
            self._looks[look] += 1

    def _forget_samples(self, nodes: np.ndarray) -> None:
        """Those of a last step may have ended the episode only because it was the last."""
        arrays = self.arrays
        for pair in (nodes[:, None] * self.choices + np.arange(self.choices)).ravel().tolist() if len(nodes) else ():
            arrays.weight[self.outcomes(pair)] = 0
            arrays.samples[pair] = arrays.mean[pair] = arrays.squares[pair] = arrays.head[pair] = 0

    def shortcuts(self) -> np.ndarray:
        """The pairs that can lead to a node with more steps left than its state has."""
        source, target, weight = (
            one[1 : self.edges] for one in (self.arrays.source, self.arrays.target, self.arrays.weight)
        )
        return np.unique(source[(weight > 0) & (self.left[target] < self.left[source // self.choices] - 1)])

    def _make_room(self) -> None:
        if isinstance(self.states, list):
            self.states += [None] * (self.nodes - len(self.states))
        else:
            self.states = _grown(self.states, self.nodes)
        if self.nodes > len(self.rank):
            self.rank, self.entry, self.left = (_grown(one, self.nodes) for one in (self.rank, self.entry, self.left))
            self._resize(("allowed", "has_value", "beyond"), len(self.rank))
            self._resize(("samples", "mean", "squares", "head"), len(self.rank) * self.choices)

    def _resize(self, names: tuple[str, ...], size: int) -> None:
        if size > len(getattr(self.arrays, names[0])):
            self.arrays = self.arrays._replace(**{name: _grown(getattr(self.arrays, name), size) for name in names})
