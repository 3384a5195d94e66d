"""Closed-loop UCT, the baseline that branches on what happens as well as on what it does."""

import math
from typing import Any, NamedTuple

import numpy as np
from numba.extending import overload

from olta_gym import checks
from olta_gym.adapters.features import equal, flatten
from olta_gym.agents.planner import FlatNode, TreePlanner
from olta_gym.agents.problem import Problem
from olta_gym.agents.search import Search
from olta_gym.agents.tree import DEPTH, SAMPLES, Tree
from olta_gym.jit import INLINED, compiled_methods, inline, load

_TINY = 1e-300


def _distance(model: Any, first: Any, second: Any) -> float:
    """Zero for equal states alone."""
    if isinstance(model, tuple):  # one that can be compiled
        return _numbers_apart(model, first, second)
    one, other = model.visible(first), model.visible(second)
    if equal(one, other):
        return 0.0
    one, other = flatten(one, lenient=True), flatten(other, lenient=True)
    return _TINY + (float(np.square(one - other).sum()) if one.shape == other.shape else 1e300)


@inline
def _numbers_apart(model: Any, first: Any, second: Any) -> float:
    if first == second:
        return 0.0
    one, other, total = model.features(first), model.features(second), _TINY
    for index in range(len(one)):
        total += (one[index] - other[index]) ** 2
    return total


@overload(_distance, jit_options=INLINED, strict=False)
def _distance_compiled(model: Any, first: Any, second: Any) -> Any:
    return lambda model, first, second: _numbers_apart(model, first, second)


@inline
def _outcome_of(model: Any, tree: Tree, arm: int, sample: int, state: Any, may_widen: bool) -> int:
    """The arm's outcome with this state. If there is none, a new one, or else the nearest."""
    outcome, nearest, least = tree.first[arm], 0, math.inf
    while outcome and least > 0.0:
        distance = _distance(model, load(tree.states, tree.last[outcome], state), state)
        if distance < least or not nearest:
            nearest, least = outcome, distance
        outcome = int(tree.extra[outcome])
    if nearest and (least == 0.0 or not may_widen):
        return nearest
    outcome = tree.add_nodes(1)
    tree.extra[outcome], tree.first[arm], tree.last[outcome] = tree.first[arm], outcome, sample
    tree.extra[arm] += 1
    return outcome


@compiled_methods
class ClosedLoop(NamedTuple):
    """State nodes have a block of arms, which own the samples, and each arm a linked list of state nodes.

    An arm's `first` heads its list, and `extra` is the list's length. A state node's `extra` is the next in the
    list, and `last` the sample with its state.
    """

    exploration: float
    normalize: bool
    breadth: float
    growth: float

    def branching(self, problem: Problem) -> int:
        return problem.model.choices()

    def settled(self, problem: Problem, tree: Tree, mask: int) -> bool:
        return False

    def reach(self, problem: Problem, tree: Tree) -> int:
        return tree.sizes[DEPTH] + 1

    def iterate(self, problem: Problem, tree: Tree, state: Any, mask: int) -> int:
        model, choices = problem.model, problem.model.choices()
        weight = 2.0 * self.exploration * (tree.return_range() if self.normalize else 1.0)
        node = 0
        start = end = tree.sizes[SAMPLES]
        state = problem.start(state)
        while True:
            action, arm, _ = tree.select(node, choices, mask, weight, problem.rng)
            if node:
                tree.visits[node] += 1
            if tree.first[arm] == 0:
                tree.extra[arm] = 0.0
            visits = tree.visits[arm] + 1.0
            width = self.breadth * (math.sqrt(visits) if self.growth == 0.5 else visits**self.growth)
            state, reward, terminated = model.step(state, action, problem.noise)
            kept = model.keep(state)
            node = _outcome_of(model, tree, arm, end, kept, tree.extra[arm] < width)
            tree.note(end, arm, kept, reward)
            end += 1
            if terminated or tree.visits[node] == 0:
                break
            mask = model.mask(state)
        tree.visits[node] += 1
        value, calls = (0.0, 0) if terminated else problem.evaluate(state)
        tree.back_up(end, value, problem.discount)
        return end - start + calls


class StateNode(FlatNode):
    """A state node, showing the samples of the arm that led to it."""

    __slots__ = ()

    def child(self, action: int, search: Search | None = None) -> "StateNode | None":
        """Under an arm, the outcome nearest to the search's state, or with no search the likeliest."""
        tree = self.flat.tree
        arm = int(tree.first[self.index]) + action
        if arm == action or not tree.visits[arm]:
            return None
        outcomes = [int(tree.first[arm])]
        while tree.extra[outcomes[-1]]:
            outcomes.append(int(tree.extra[outcomes[-1]]))
        outcomes = [outcome for outcome in outcomes if tree.last[outcome] < tree.sizes[SAMPLES]]
        if search is None:
            outcome = max(outcomes, key=lambda outcome: tree.visits[outcome])
        else:
            rows = search.features([*(load(tree.states, tree.last[one], None) for one in outcomes), search.state])
            distances = np.square((rows[:-1] - rows[-1]) / np.maximum(rows.std(axis=0), 1e-12)).sum(axis=1)
            outcome = outcomes[distances.argmin()]
            if search.world.discrete and distances.min() > 0:
                return None
        advice = tree.advise(outcome, self.flat.choices, False)
        node = StateNode(self.flat, outcome, int(tree.visits[arm]), *advice)
        node.owner = arm
        return node

    def after(self, action: int, search: Search) -> "StateNode | None":
        return self.child(action, search)


class UCTPlanner(TreePlanner):
    """UCT (Kocsis and Szepesvári, 2006), with progressive widening of the outcomes (Couëtoux et al., 2011).

    With `widening=(k, α)`, an action tried n times gets a node for a new outcome while it has fewer than k·n^α.
    Where states are known to be finitely many there is no such limit.

    Departures: every visit samples the model, and an outcome that gets no node goes on through the nearest one's.
    Replaying old outcomes instead would value a noisy step by its first few samples. Like OLUCT, it adds one node
    an iteration, values it by a rollout, and recommends the highest mean. OLTA reuses the outcome nearest to the
    real state. On a belief it plans as if it could see the state from the next step on.
    """

    node_type = StateNode
    options = {"widening": None}
    unused = frozenset({"paired"})

    def make_rule(self, widening: Any) -> Any:
        search = self.search
        breadth, growth = (math.inf if search.world.discrete else 1.0), 0.5
        if widening is not None:
            breadth, growth = checks.vector("widening", widening, 2, "(k, α)")
            breadth, growth = checks.positive("the k of widening", breadth), checks.probability("its α", growth)
        return ClosedLoop(search.exploration, search.normalize, breadth, growth)
