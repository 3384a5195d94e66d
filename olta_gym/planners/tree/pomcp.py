"""POMCP, the tree search that branches on observations."""

import dataclasses
import math
from typing import Any, NamedTuple

from olta_gym.compiled.jit import compiled_methods, inline
from olta_gym.model import Action, State, World
from olta_gym.planners.account import Account
from olta_gym.planners.contract import Doubt, Plan, Remedy, Situation, Traits, Unsuitable, care_of, obstacle
from olta_gym.planners.settings import Settings, in_force
from olta_gym.planners.simulation import Problem, Simulation
from olta_gym.planners.tree.flat import DEPTH, SAMPLES, Tree
from olta_gym.planners.tree.loop import TreePlanner, tree_defaults
from olta_gym.planners.tree.nodes import FlatNode

BUDGET = 8000
_CALLS_FOR_THE_BUDGET = 60_000  # at most, unless the model is compiled or the user gives a limit
COMPILED_BUDGET = 20_000
_ENOUGH = 0.25  # of the budget, with which a subtree is played as it is
_MOST_GARBAGE = 4  # times the samples of a whole search, which a reused tree may hold


@inline
def _history_after(tree: Tree, arm: int, code: float) -> int:
    """Return the node of an observation under an arm. It is made on first use."""
    node = int(tree.first[arm])
    while node and tree.bound[node] != code:
        node = int(tree.extra[node])
    if not node:
        node = tree.add_nodes(1)
        tree.bound[node] = code
        tree.extra[node] = tree.first[arm]
        tree.first[arm] = node
    return node


@inline
def _visit(tree: Tree, node: int, value: float) -> float:
    """Give a history a new value. Return the sample that changes the mean of the arm above by just as much."""
    visits = tree.visits[node]
    total = visits * tree.mean[node] if visits else 0.0
    tree.visits[node] = visits + 1
    tree.mean[node] = value
    return (visits + 1) * value - total


@inline
def _back_up(tree: Tree, choices: int, end: int, value: float, discount: float) -> None:
    start = tree.sizes[SAMPLES]
    plain_return = value
    for sample in range(end - 1, start - 1, -1):
        arm = tree.owner[sample]
        plain_return = tree.returns[sample] + discount * plain_return
        value = tree.returns[sample] + discount * value
        tree.returns[sample] = value
        tree.previous[sample] = tree.last[arm]
        tree.last[arm] = sample
        tree.count_visit(arm, value)
        history = int(tree.bound[arm])
        best = tree.first[history] + tree.advise(history, choices, True)[0]
        value = _visit(tree, history, tree.mean[best])
    tree.sizes[SAMPLES] = end
    tree.sizes[DEPTH] = max(tree.sizes[DEPTH], end - start)
    tree.see_return(plain_return)


@compiled_methods
class HistorySearch(NamedTuple):
    """A node for a history has a block of arms, which own the samples, and each arm a linked list of histories.

    An arm's `first` heads its list, and its `bound` is the history above it. A history's `extra` is the next in the
    list, and its `bound` the code of its observation.
    """

    exploration: float
    normalize: bool
    paired: bool

    def branching(self, problem: Problem) -> int:
        return problem.model.choices()

    def settled(self, problem: Problem, tree: Tree, mask: int) -> bool:
        return False

    def reach(self, problem: Problem, tree: Tree) -> int:
        return tree.sizes[DEPTH] + 1

    def iterate(self, problem: Problem, tree: Tree, state: State, mask: int) -> int:
        model: Any = problem.model
        choices = model.choices()
        weight = 2.0 * self.exploration * (tree.return_range() if self.normalize else 1.0)
        history = 0
        start = tree.sizes[SAMPLES]
        end = start
        while True:
            action, arm, visits = tree.select(history, choices, mask, weight, problem.rng)
            if end == start:
                if self.paired:
                    problem.noise.restart(tree.shared_seed(visits))
                state = problem.start(state)
            tree.bound[arm] = history
            state, reward, terminated = model.step(state, action, problem.noise)
            tree.note(end, arm, model.keep(state), reward)
            end += 1
            if terminated:
                _back_up(tree, choices, end, 0.0, problem.discount)
                return end - start
            history = _history_after(tree, arm, model.observation_code(state, problem.noise))
            if tree.visits[history] == 0:
                break
            mask = model.mask(state)
        # As in the paper, all simulations end at one depth, so that their returns can be compared.
        value, calls = problem.roll_out(state, max(problem.horizon - (end - start), 0))
        _back_up(tree, choices, end, _visit(tree, history, value), problem.discount)
        return end - start + calls


class HistoryNode(FlatNode):
    """A history, showing the samples of the arm that led to it."""

    __slots__ = ()

    def child(self, action: int, code: float | None = None) -> "HistoryNode | None":
        """Return the history after an action and the observation with a code, or else after the likeliest one."""
        tree = self.flat.tree
        arm = int(tree.first[self.index]) + action
        if not (self.tried >> action & 1 and tree.visits[arm]):
            return None
        histories = [int(tree.first[arm])]
        while histories[-1]:
            histories.append(int(tree.extra[histories[-1]]))
        histories = [one for one in histories[:-1] if code is None or tree.bound[one] == code]
        if code is not None and not histories:
            return None
        node = HistoryNode(self.flat, arm, int(tree.visits[arm]), -1, 0)  # where every sample has ended the episode
        if histories:
            index = max(histories, key=lambda one: tree.visits[one])
            node = HistoryNode(self.flat, index, node.visits, *tree.advise(index, self.flat.choices, True))
        node.owner = arm
        return node


class POMCPPlanner(TreePlanner):
    """POMCP (Silver and Veness, 2010): UCT on histories of actions and observations, each simulation from a particle.

    Departures: a history is worth what its best well-tried action is worth, and not the mean of all that was tried
    there, in which a costly blunder that exploration keeps trying would hide the value of a test. The particles come
    from the agent's filter, and not from the tree.
    """

    traits = Traits(
        tree_defaults(budget=None, max_calls=None, exploration=0.7, paired=True),
        insists_on=frozenset({"max_calls", "exploration"}),
        is_tree_search=True,
    )

    @classmethod
    def adjust(cls, settings: Settings, world: World) -> Settings:
        if not world.draws_observations:
            raise Unsuitable("pomcp needs observations to branch on: a Gymnasium env's, or those of Model(observe=)")
        if settings.budget is not None:
            return settings
        if world.compilable:
            return dataclasses.replace(settings, budget=COMPILED_BUDGET)
        return dataclasses.replace(settings, budget=BUDGET, max_calls=settings.max_calls or _CALLS_FOR_THE_BUDGET)

    def __init__(self, settings: Settings, simulation: Simulation, account: Account) -> None:
        rule = HistorySearch(in_force(settings.exploration), in_force(settings.normalize), in_force(settings.paired))
        budget = in_force(settings.budget)
        horizon = in_force(settings.horizon)
        super().__init__(settings, simulation, account, rule, iterations=budget, rollout_steps=horizon, by_visits=True)
        self._simulations = 0  # at the root, after the last search
        self._samples_of_a_search = 0

    def plan(self, now: Situation) -> Plan:
        plan = super().plan(now)
        self._samples_of_a_search = int(self.flat.tree.sizes[SAMPLES])
        return plan

    def root(self, action: int, tried: int) -> Plan:
        self._simulations = int(self.flat.tree.visits[0])
        return HistoryNode(self.flat, 0, 0, action, tried)

    def carry(self, plan: HistoryNode, played: Action, now: Situation) -> Plan | None:  # type: ignore[override]
        return plan.child(played, self.simulation.world.code_of(self.simulation.observation))

    def doubt(self, plan: HistoryNode, now: Situation) -> Doubt:
        tree = self.flat.tree
        simulations = int(tree.visits[plan.index])
        enough = math.ceil(_ENOUGH * care_of(self.settings.thrift) * self._simulations)
        if simulations >= enough and not obstacle(plan, now):
            return Doubt(Remedy.NONE, "enough simulations have made this observation", simulations, enough, True)
        if plan.tried & ~now.allowed or tree.sizes[SAMPLES] > _MOST_GARBAGE * self._samples_of_a_search:
            return Doubt(Remedy.REPLAN, "too little of the old tree is still of use")
        return Doubt(Remedy.IMPROVE, "too few simulations have made this observation", simulations, enough, True)

    def improve(self, plan: HistoryNode, now: Situation) -> Plan:
        """Make the history the root, and search on until that has the budget's simulations."""
        tree = self.flat.tree
        tree.first[0] = tree.first[plan.index]
        tree.visits[0] = tree.visits[plan.index]
        tree.mean[0] = tree.mean[plan.index]
        return self.root(*self.search(now, head_start=min(int(tree.visits[0]), self._iterations - 1)))
