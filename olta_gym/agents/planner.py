"""The search loop that all built-in planners share. Each adds a rule for one iteration."""

import copy
import warnings
from typing import Any

import numpy as np

from olta_gym.agents.problem import OutOfTime, Problem
from olta_gym.agents.search import Search
from olta_gym.agents.tree import NODES, SAMPLES, Tree, make_tree, resized
from olta_gym.jit import inline, load, store
from olta_gym.kernel import Kernel

MAX_SAMPLES = 2**24  # about 1 GiB on the continuous PTSP
_CALLS_BETWEEN_SIGNALS = 2**20  # compiled code does not see Ctrl-C
DONE, NO_ROOM, NO_CALLS, SETTLED = range(4)


@inline
def _grow(
    rule: Any, problem: Problem, tree: Tree, by_visits: bool, anew: bool, state: Any, mask: int, count: int, limit: int
) -> tuple[int, int, int, int, int]:
    """Run up to `count` iterations within `limit` model calls.

    Returns why it stopped, the iterations and calls made, and the root's advice.
    """
    if anew:
        tree.restart_tree(problem.rng)
    choices = rule.branching(problem)
    mask = mask & problem.model.mask(state) or mask
    status = done = calls = 0
    while done < count:
        if rule.settled(problem, tree, mask):
            status = SETTLED
            break
        reach = rule.reach(problem, tree)  # the most samples that an iteration can store
        if calls + reach + problem.horizon > limit:
            status = NO_CALLS
            break
        room_for_nodes = tree.sizes[NODES] + reach * (choices + 1) <= len(tree.first)
        if not room_for_nodes or tree.sizes[SAMPLES] + reach > len(tree.owner):
            status = NO_ROOM
            break
        calls += rule.iterate(problem, tree, state, mask)
        done += 1
    action, tried = tree.advise(0, choices, by_visits)
    return status, done, calls, action, tried


@inline
def _advise_child(tree: Tree, choices: int, by_visits: bool, parent: int, action: int) -> tuple[int, int, int, int]:
    """A child, its visits and its advice."""
    node = int(tree.first[parent]) + action
    if node == action:
        return 0, 0, -1, 0
    best, tried = tree.advise(node, choices, by_visits)
    return node, int(tree.visits[node]), best, tried


@inline
def _gather(model: Any, tree: Tree, node: int, state: Any, out: np.ndarray) -> None:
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

    def __init__(self, tree: Tree, choices: int, by_visits: bool, model: Any) -> None:
        self.tree, self.choices, self.by_visits, self.model = tree, choices, by_visits, model
        compiled = not isinstance(tree.states, list)
        self.child = Kernel(_advise_child, tree, choices, by_visits, compiled=compiled)
        self.gather = Kernel(_gather, model, tree, compiled=compiled)
        self.return_variance = Kernel(_return_variance, tree, compiled=compiled)

    def copy(self, nodes: int, samples: int) -> "FlatTree":
        return FlatTree(resized(self.tree, nodes, samples), self.choices, self.by_visits, self.model)


class FlatNode:
    """A `Subtree` in a `FlatTree`. It is valid until the planner starts its next tree."""

    __slots__ = ("action", "flat", "index", "owner", "tried", "visits")

    def __init__(self, flat: FlatTree, index: int, visits: int, action: int, tried: int) -> None:
        self.flat, self.index, self.visits, self.tried = flat, index, visits, tried
        self.action = action if action >= 0 else None
        self.owner = index  # the node that holds the samples

    def child(self, action: int) -> "FlatNode | None":
        index, visits, best, tried = self.flat.child.call(self.index, action)
        return type(self)(self.flat, index, visits, best, tried) if visits else None

    def after(self, action: int, search: Search) -> "FlatNode | None":
        return self.child(action)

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
    def states(self) -> list[Any]:
        return [load(self.flat.tree.states, sample, None) for sample in self.samples()]

    @property
    def returns(self) -> np.ndarray:
        return np.array([self.flat.tree.returns[sample] for sample in self.samples()])

    def return_variance(self) -> float:
        return self.flat.return_variance.call(self.index, self.action)

    def cloud(self, search: Search) -> np.ndarray:
        if not search.plain_features:
            return search.features([*self.states, search.state])
        out = np.empty((self.visits + 1, search.plain_features))
        self.flat.gather.call(self.owner, search.state, out)
        return out

    def frozen(self) -> "FlatNode":
        twin, sizes = copy.copy(self), self.flat.tree.sizes
        twin.flat = self.flat.copy(sizes[NODES], sizes[SAMPLES])
        return twin


class TreePlanner:
    """Grows a flat tree by a rule, within the search's budget, calls and time.

    A rule is a NamedTuple with `branching`, `settled`, `reach` and `iterate`; see `oluct.OpenLoopUCT`.
    """

    provides = frozenset({"states", "returns"})
    continuous = False
    by_visits = False
    node_type: Any = FlatNode
    #: The keywords that only this planner takes, with their defaults.
    options: dict[str, Any] = {}
    #: Search settings that it has no use for; that it prefers to the world's; and to the general defaults.
    unused: frozenset[str] = frozenset()
    defaults: dict[str, Any] = {}
    usual: dict[str, Any] = {}
    call_budget = 2**62

    def __init__(self, search: Search, **options: Any) -> None:
        self.search = search
        self.iterations = search.budget
        self.problem = search.problem
        self.rule = self.make_rule(**{**self.options, **options})
        self.flat: Any = None

    def make_rule(self, *args: Any, **options: Any) -> Any:
        raise NotImplementedError

    def plan(self, head_start: int = 0) -> Any:
        """Search from the search's state, and return the root. With a head start, build on that many iterations."""
        search, anew, count = self.search, not head_start, self.iterations - head_start
        if self.flat is None:
            self._start(search.state)
        chunk, done, action, tried = 1 if search.paced else self._chunk, 0, -1, 0
        limit = min(search.call_limit, search.calls + self.call_budget)
        while True:
            started = search.begin_chunk() if search.paced else 0.0
            try:
                status, ran, calls, action, tried = self._grow.call(
                    anew, search.state, search.mask, min(chunk, count - done), limit - search.calls
                )
            except OutOfTime:
                search.count_timed_calls()
                action, tried = self.flat.tree.advise(0, self.flat.choices, self.by_visits)
                break
            search.calls += calls
            done += ran
            anew = False
            if done == count or status >= NO_CALLS or (status == NO_ROOM and not self._make_room()):
                break
            if search.paced and not (chunk := search.next_chunk(chunk, started)):
                break
        return self.node_type(self.flat, 0, 0, action, tried)

    def _start(self, state: Any) -> None:
        choices, count = self.rule.branching(self.problem), min(self.iterations, 1000) + 16
        tree = make_tree(count * (choices + 1), count * 8, state, self.search.rng, self.search.compiled)
        self._chunk = max(_CALLS_BETWEEN_SIGNALS // (self.search.horizon + 50), 1)
        self._bind(FlatTree(tree, choices, self.by_visits, self.search.world.dynamics))

    def _make_room(self) -> bool:
        tree = self.flat.tree
        nodes, samples = len(tree.first), len(tree.owner)
        if tree.sizes[SAMPLES] + self.rule.reach(self.problem, tree) <= samples:
            nodes *= 2
        else:
            samples *= 2
        if max(nodes // 2, samples) > MAX_SAMPLES * 1.5:
            warnings.warn(f"a search stopped early: its tree is full at {tree.sizes[SAMPLES]:,} states", stacklevel=2)
            return False
        self._bind(self.flat.copy(nodes, samples))
        return True

    def _bind(self, flat: FlatTree) -> None:
        self.flat = flat
        self._grow = Kernel(_grow, self.rule, self.problem, flat.tree, self.by_visits, compiled=self.search.compiled)
