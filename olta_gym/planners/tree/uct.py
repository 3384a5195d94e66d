"""Closed-loop UCT, the baseline that branches on what happens as well as on what it does."""

import dataclasses
import math
from typing import Any, NamedTuple

import numpy as np

from olta_gym.adapters.features import equal, flatten
from olta_gym.compiled.jit import compiled_methods, inline, load
from olta_gym.messages import checks
from olta_gym.model import Action, Dynamics, State, World
from olta_gym.planners.account import Account
from olta_gym.planners.contract import Plan, Situation, Traits
from olta_gym.planners.settings import Settings, in_force
from olta_gym.planners.simulation import Problem, Simulation
from olta_gym.planners.tree.flat import DEPTH, SAMPLES, Tree
from olta_gym.planners.tree.loop import TreePlanner, tree_defaults
from olta_gym.planners.tree.nodes import FlatNode


@compiled_methods
class _ByFeatures(NamedTuple):
    """Measures how far apart two states are, which is zero for equal ones alone."""

    least: float = 1e-300

    def apart(self, model: Any, first: State, second: State) -> float:
        if first == second:
            return 0.0
        one, other, total = model.features(first), model.features(second), self.least
        for index in range(len(one)):
            total += (one[index] - other[index]) ** 2
        return total


class _ByLooks(_ByFeatures):
    """The same for states of any form."""

    def apart(self, model: Any, first: State, second: State) -> float:
        one, other = model.visible(first), model.visible(second)
        if equal(one, other):
            return 0.0
        one, other = flatten(one, lenient=True), flatten(other, lenient=True)
        return self.least + (float(np.square(one - other).sum()) if one.shape == other.shape else 1e300)


@inline
def _outcome_of(
    ruler: _ByFeatures, model: Dynamics, tree: Tree, arm: int, sample: int, state: State, may_widen: bool
) -> int:
    """The arm's outcome with this state. If there is none, a new one, or else the nearest."""
    outcome, nearest, least = tree.first[arm], 0, math.inf
    while outcome and least > 0.0:
        distance = ruler.apart(model, load(tree.states, tree.last[outcome], state), state)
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
    ruler: _ByFeatures

    def branching(self, problem: Problem) -> int:
        return problem.model.choices()

    def settled(self, problem: Problem, tree: Tree, mask: int) -> bool:
        return False

    def reach(self, problem: Problem, tree: Tree) -> int:
        return tree.sizes[DEPTH] + 1

    def iterate(self, problem: Problem, tree: Tree, state: State, mask: int) -> int:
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
            node = _outcome_of(self.ruler, model, tree, arm, end, kept, tree.extra[arm] < width)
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

    def child(self, action: int, simulation: Simulation | None = None, state: State = None) -> "StateNode | None":
        """Under an arm, the outcome nearest to a state, or if none is given the likeliest."""
        tree = self.flat.tree
        arm = int(tree.first[self.index]) + action
        if arm == action or not tree.visits[arm]:
            return None
        outcomes = [int(tree.first[arm])]
        while tree.extra[outcomes[-1]]:
            outcomes.append(int(tree.extra[outcomes[-1]]))
        outcomes = [outcome for outcome in outcomes if tree.last[outcome] < tree.sizes[SAMPLES]]
        if simulation is None:
            outcome = max(outcomes, key=lambda outcome: tree.visits[outcome])
        else:
            rows = simulation.features([*(load(tree.states, tree.last[one], None) for one in outcomes), state])
            distances = np.square((rows[:-1] - rows[-1]) / np.maximum(rows.std(axis=0), 1e-12)).sum(axis=1)
            outcome = outcomes[distances.argmin()]
            if simulation.world.discrete and distances.min() > 0:
                return None
        advice = tree.advise(outcome, self.flat.choices, False)
        node = StateNode(self.flat, outcome, int(tree.visits[arm]), *advice)
        node.owner = arm
        return node


class UCTPlanner(TreePlanner):
    """UCT (Kocsis and Szepesvári, 2006), with progressive widening of the outcomes (Couëtoux et al., 2011).

    With `widening=(k, α)`, an action tried n times gets a node for a new outcome while it has fewer than k·n^α.
    Where states are known to be finitely many there is no such limit.

    Departures: every visit samples the model, and an outcome that gets no node goes on through the nearest one's.
    Replaying old outcomes instead would value a noisy step by its first few samples. Like OLUCT, it adds one node
    an iteration, values it by a rollout, and recommends the highest mean. OLTA reuses the outcome nearest to the
    real state. On a belief it plans as if it could see the state from the next step on.
    """

    traits = Traits(tree_defaults(("paired",), widening=None), is_tree_search=True)

    @classmethod
    def adjust(cls, settings: Settings, world: World) -> Settings:
        if settings.widening is None:
            return dataclasses.replace(settings, widening=(math.inf if world.discrete else 1.0, 0.5))
        breadth, growth = checks.vector("widening", settings.widening, 2, "(k, α)")
        widening = checks.positive("the k of widening", breadth), checks.probability("its α", growth)
        return dataclasses.replace(settings, widening=widening)

    def __init__(self, settings: Settings, simulation: Simulation, account: Account) -> None:
        ruler = _ByFeatures() if simulation.world.compilable else _ByLooks()
        rule = ClosedLoop(
            in_force(settings.exploration), in_force(settings.normalize), *in_force(settings.widening), ruler
        )
        budget, horizon = in_force(settings.budget), in_force(settings.horizon)
        super().__init__(settings, simulation, account, rule, iterations=budget, rollout_steps=horizon)

    def root(self, action: int, tried: int) -> Plan:
        return StateNode(self.flat, 0, 0, action, tried)

    def carry(self, plan: Any, played: Action, now: Situation) -> Plan | None:
        return plan.child(played, self.simulation, now.state)
