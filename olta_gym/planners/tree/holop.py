"""Hierarchical open-loop optimistic planning, for continuous actions."""

import math
from typing import Any, NamedTuple

import numpy as np

from olta_gym.actions import ActionBox
from olta_gym.compiled.jit import compiled_methods, inline, load
from olta_gym.model import Action, State
from olta_gym.planners.account import Account
from olta_gym.planners.contract import Plan, Situation, Traits
from olta_gym.planners.settings import Settings, in_force
from olta_gym.planners.simulation import Problem, Simulation
from olta_gym.planners.tree.flat import NODES, SAMPLES, Tree
from olta_gym.planners.tree.loop import TreePlanner, tree_defaults

_MAX_NUMBERS = 2**25
_STEPS_BEFORE_POLICY = 6
_SHRINK = 0.9  # HOO's ρ: a split narrows only one of many coordinates


@inline
def _update_bound(tree: Tree, cell: int, depth: int, weight: float, log_count: float) -> None:
    """B = min(U, the children's highest B). An unvisited child's is infinite."""
    own = tree.mean[cell] + weight * (math.sqrt(2 * log_count) * tree.spread[cell] + _SHRINK**depth)
    left = tree.first[cell]
    if left and tree.visits[left] and tree.visits[left + 1]:
        own = min(own, max(tree.bound[left], tree.bound[left + 1]))
    tree.bound[cell] = own


@compiled_methods
class Hierarchical(NamedTuple):
    """Nodes are HOO's cells. A cell's `extra` is the coordinate that it splits, its `last` the rollout that
    made it. Rollout n owns the samples and the rows of `actions` from n·length on.
    """

    exploration: float
    normalize: bool
    length: int
    like: Any  # an action
    limits: np.ndarray  # [low or high, coordinate] of the whole box of sequences
    box: np.ndarray  # the same of the cell under way
    split_odds: np.ndarray  # [coordinate], cumulative
    actions: np.ndarray  # [rollout * length + step, dimension]
    steps: np.ndarray  # [rollout]: how many it took before it ended
    path: np.ndarray  # [depth]: the cells under way
    depths: np.ndarray  # [cell]

    def branching(self, problem: Problem) -> int:
        return 2

    def settled(self, problem: Problem, tree: Tree, mask: int) -> bool:
        return False

    def reach(self, problem: Problem, tree: Tree) -> int:
        return self.length

    def iterate(self, problem: Problem, tree: Tree, state: State, mask: int) -> int:
        depth = self.descend(tree, problem.rng)
        rollout, start, size = tree.visits[0], tree.sizes[SAMPLES], len(self.like)
        model, box = problem.model, self.box
        state = problem.start(state)
        value, weight, steps, terminated = 0.0, 1.0, 0, False
        while steps < self.length and not terminated:
            for dimension in range(size):
                at = steps * size + dimension
                self.actions[start + steps, dimension] = problem.noise.uniform(box[0, at], box[1, at])
            state, reward, terminated = model.step(state, load(self.actions, start + steps, self.like), problem.noise)
            tree.note(start + steps, 0, model.keep(state), reward)
            value, weight, steps = value + weight * reward, weight * problem.discount, steps + 1
        rest, calls = (0.0, 0) if terminated else problem.evaluate(state)
        value += weight * rest
        self.steps[rollout], tree.last[self.path[depth]] = steps, rollout
        tree.sizes[SAMPLES] = start + self.length
        tree.see_return(value)
        weight = self.exploration * (tree.return_range() if self.normalize else 1.0)
        log_count = math.log(2 * rollout + 2)
        for level in range(depth, -1, -1):
            tree.count_visit(self.path[level], value)
            _update_bound(tree, self.path[level], level, weight, log_count)
        if rollout & (rollout + 1) == 0:  # the count has doubled: bring all the bounds up to date
            for cell in range(tree.sizes[NODES] - 1, -1, -1):
                if tree.visits[cell]:
                    _update_bound(tree, cell, self.depths[cell], weight, log_count)
        return steps + calls

    def descend(self, tree: Tree, rng: Any) -> int:
        """Follow the highest B-values to a new cell, narrowing `box` to it. Returns its depth."""
        for at in range(self.box.shape[1]):
            self.box[0, at], self.box[1, at] = self.limits[0, at], self.limits[1, at]
        cell = depth = 0
        while tree.visits[cell]:
            if not tree.first[cell]:
                luck, at = rng.random(), 0
                while self.split_odds[at] < luck:
                    at += 1
                tree.extra[cell] = at
            left, at = tree.children_of(cell, 2), int(tree.extra[cell])
            lower = tree.bound[left] if tree.visits[left] else math.inf
            upper = tree.bound[left + 1] if tree.visits[left + 1] else math.inf
            side = rng.bits() & 1 if lower == upper else int(upper > lower)
            self.box[1 - side, at] = (self.box[0, at] + self.box[1, at]) / 2
            cell, depth = left + side, depth + 1
            self.path[depth], self.depths[cell] = cell, depth
        return depth


class SequenceNode:
    """A `Plan`: the recommended sequence from some step on, with the rollouts that lie near it."""

    def __init__(self, plan: list[Any], runs: list[tuple[Any, Any]], discount: float, step: int = 0) -> None:
        self._plan, self._runs, self._discount, self._step = plan, runs, discount, step
        self.action = plan[step] if step < len(plan) else None
        self.tried = 0 if self.action is None else 1

    @property
    def children(self) -> dict[Any, "SequenceNode"]:
        following = SequenceNode(self._plan, self._runs, self._discount, self._step + 1)
        return {} if self.action is None else {self.action: following}

    @property
    def states(self) -> list[Any]:
        return [load(states, self._step - 1, None) for states, _ in self._runs if 0 < self._step <= len(states)]

    @property
    def returns(self) -> np.ndarray:
        tails = [rewards[self._step - 1 :] for _, rewards in self._runs if 0 < self._step <= len(rewards)]
        return np.array([np.polynomial.polynomial.polyval(self._discount, tail) for tail in tails])

    def return_variance(self) -> float:
        return float(np.var(self.children[self.action].returns))

    def cloud(self, simulation: Simulation, state: State) -> np.ndarray:
        return simulation.features([*self.states, state])

    def frozen(self) -> "SequenceNode":
        return self


class HOLOPPlanner(TreePlanner):
    """HOLOP (Weinstein and Littman, 2012): HOO (Bubeck et al., 2011) over sequences of `horizon` actions.

    Each of `budget` rollouts follows the highest B-values to a new cell and plays a uniform sequence from it.
    A cell is halved along step t's action with odds γ^t. The highest means lead to the recommended cell, and
    the sequence played there is the plan.

    Departures: the bonus is `exploration` × (sqrt(2 ln n / T) + 0.9^depth), by default in units of the range of
    returns seen. Where the env or the user has a rollout policy, it plays all but the first 6 steps. Bounds off the
    path are renewed only when n doubles. The subtree after k actions is the rest of the plan, with the states
    reached after k steps by the rollouts in the smallest cell around it that has at least 8.
    """

    traits = Traits(
        tree_defaults(("paired",), horizon=20, discount=0.97, exploration=0.1),
        insists_on=frozenset({"exploration", "normalize"}),
        takes_finite_actions=False,
        takes_box=True,
        is_tree_search=True,
    )

    def __init__(self, settings: Settings, simulation: Simulation, account: Account) -> None:
        space, horizon, budget = simulation.world.actions, in_force(settings.horizon), in_force(settings.budget)
        assert isinstance(space, ActionBox)
        length, size = horizon or 10, len(space.low)
        if "horizon" in simulation.world.defaults or settings.rollout_policy is not None:
            length = min(length, _STEPS_BEFORE_POLICY)
        length, count = min(length, settings.max_calls or length), min(budget, settings.max_calls or budget)
        if count * length * size > _MAX_NUMBERS:
            raise ValueError(f"holop's budget × horizon × action size must be at most {_MAX_NUMBERS:,}")
        limits = np.tile([space.low, space.high], length)
        odds = np.cumsum(np.repeat(in_force(settings.discount) ** np.arange(length), size))
        self._cells = Hierarchical(
            exploration=in_force(settings.exploration),
            normalize=in_force(settings.normalize),
            length=length,
            like=(0.0,) * size,
            limits=limits,
            box=limits.copy(),
            split_odds=odds / odds[-1],
            actions=np.empty((count * length, size)),
            steps=np.zeros(count, np.int64),
            path=np.zeros(count + 1, np.int64),
            depths=np.zeros(2 * count + 3, np.int64),
        )
        rollout_steps = max(horizon - length, 0)
        super().__init__(settings, simulation, account, self._cells, iterations=count, rollout_steps=rollout_steps)

    def root(self, action: int, tried: int) -> Plan:
        return _recommend(self.flat.tree, self._cells, in_force(self.settings.discount))

    def carry(self, plan: Any, played: Action, now: Situation) -> Plan | None:
        as_advised = plan.action and self.simulation.world.actions.matches(plan.action, np.array(played))
        return plan.children[plan.action] if as_advised else None


def _recommend(tree: Tree, rule: Hierarchical, discount: float) -> SequenceNode:
    def visited_halves(cell: int) -> list[int]:
        return [half for half in (tree.first[cell], tree.first[cell] + 1) if tree.first[cell] and tree.visits[half]]

    def span(cell: int) -> slice:
        start = int(tree.last[cell]) * rule.length
        return slice(start, start + int(rule.steps[tree.last[cell]]))

    if not tree.visits[0]:
        return SequenceNode([], [], 0.0)
    best, near = 0, [0]
    while halves := visited_halves(best):
        best = max(halves, key=lambda half: tree.mean[half])
        near = [best] if tree.visits[best] >= 8 else near
    for cell in near:
        near += visited_halves(cell)
    runs = [(tree.states[span(cell)].copy(), np.array(tree.returns[span(cell)])) for cell in near]
    return SequenceNode(list(map(tuple, rule.actions[span(best)].tolist())), runs, discount)
