"""Closed-loop UCT, the baseline that branches on what happens as well as on what it does."""

import math
from typing import Any, NamedTuple

import numpy as np
from numba.extending import overload

from olta_gym import checks
from olta_gym.agents.planner import FlatNode, TreePlanner
from olta_gym.agents.problem import Problem
from olta_gym.agents.search import Search
from olta_gym.agents.tree import DEPTH, SAMPLES, Tree
from olta_gym.jit import INLINED, compiled_methods, inline, load


def _same(model: Any, first: Any, second: Any) -> bool:
    return model.same(first, second) if hasattr(model, "same") else first == second


@overload(_same, jit_options=INLINED, strict=False)
def _same_compiled(model: Any, first: Any, second: Any) -> Any:
    return lambda model, first, second: first == second


@inline
def _outcome_of(model: Any, tree: Tree, arm: int, sample: int, state: Any, reward: float, terminated: bool) -> int:
    """The arm's outcome with this state, made if it is new."""
    outcome = tree.first[arm]
    while outcome and not _same(model, load(tree.states, tree.last[outcome], state), state):
        outcome = int(tree.extra[outcome])
    if not outcome:
        outcome = tree.add_nodes(1)
        tree.extra[outcome], tree.first[arm] = tree.first[arm], outcome
        tree.last[outcome], tree.bound[outcome], tree.mean[outcome] = sample, 0.0, 0.0
        tree.spread[outcome] = terminated
        tree.extra[arm] += 1
    tree.bound[outcome] += 1
    tree.bound[arm] += 1
    tree.mean[outcome] += (reward - tree.mean[outcome]) / tree.bound[outcome]
    return outcome


@inline
def _old_outcome(tree: Tree, arm: int, rng: Any) -> int:
    """One of the arm's outcomes, as often as the model gave it."""
    outcome = tree.first[arm]
    left = rng.integers(int(tree.bound[arm])) - tree.bound[outcome]
    while left >= 0:
        outcome = int(tree.extra[outcome])
        left -= tree.bound[outcome]
    return outcome


@compiled_methods
class ClosedLoop(NamedTuple):
    """State nodes have a block of arms, which own the samples, and each arm a linked list of state nodes.

    An arm's `first` heads its list, `extra` is the list's length and `bound` counts its draws from the model.
    A state node's `extra` is the next in the list, `bound` its own draws, `last` the sample with its state,
    `mean` the reward into it and `spread` whether it is terminal.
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
        node, end, calls = 0, tree.sizes[SAMPLES], 0
        state = problem.start(state)
        while True:
            action, arm, _ = tree.select(node, choices, mask, weight, problem.rng)
            if node:
                tree.visits[node] += 1
            if tree.first[arm] == 0:
                tree.extra[arm] = tree.bound[arm] = 0.0
            visits = tree.visits[arm] + 1.0
            if tree.extra[arm] < self.breadth * (math.sqrt(visits) if self.growth == 0.5 else visits**self.growth):
                state, reward, terminated = model.step(state, action, problem.noise)
                kept, calls = model.keep(state), calls + 1
                node = _outcome_of(model, tree, arm, end, kept, reward, terminated)
            else:
                node = _old_outcome(tree, arm, problem.rng)
                state = kept = load(tree.states, tree.last[node], state)
                reward, terminated = tree.mean[node], tree.spread[node] > 0
            tree.note(end, arm, kept, reward)
            end += 1
            if terminated or tree.visits[node] == 0:
                break
            mask = model.mask(state)
        tree.visits[node] += 1
        value, more = (0.0, 0) if terminated else problem.evaluate(state)
        tree.back_up(end, value, problem.discount)
        return calls + more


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

    With `widening=(k, α)`, an action tried n times draws a new outcome from the model while it has fewer than
    k·n^α, and else revisits an old one. Where states are known to be finitely many there is no such limit.

    Departures: like OLUCT, it adds one node an iteration, values it by a rollout, and recommends the highest
    mean. OLTA reuses the outcome nearest to the real state. On a belief it plans as if it could see the state
    from the next step on.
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
        if breadth < math.inf:
            search.world.allow_restarts()
        return ClosedLoop(search.exploration, search.normalize, breadth, growth)
