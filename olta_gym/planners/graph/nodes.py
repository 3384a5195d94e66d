"""A node of a solved graph, as a plan."""

import functools
import math

import numpy as np

from olta_gym.model import State
from olta_gym.planners.contract import Sketch
from olta_gym.planners.graph.store import END
from olta_gym.planners.graph.values import Solution
from olta_gym.planners.simulation import Simulation

_SHOWN_STEPS = 200  # a policy may go round for ever
_MAX_CLOUD = 256
_SKETCHED = 80  # states


class GraphNode:
    """`pair` led here, or is -1. `steps` are those that the plan has left, or -1.

    A child is the likeliest outcome of its action, and shows the samples of them all.
    """

    def __init__(self, solution: Solution, node: int, pair: int, steps: int, shown: int = _SHOWN_STEPS) -> None:
        self.solution, self.node, self.pair, self._steps, self._shown = solution, node, pair, steps, shown
        self.action: int | None = None
        self.tried = 0
        self.worth: list[float] = []
        if node != END and steps and shown and node < len(solution.depth) and solution.depth[node] >= 0:
            self.worth = solution.action_values(node, steps).tolist()
            self.tried = sum(1 << action for action, value in enumerate(self.worth) if value > -math.inf)
            self.action = self.worth.index(max(self.worth)) if self.tried else None

    @functools.cached_property
    def children(self) -> dict[int, "GraphNode"]:
        graph, children = self.solution.graph, {}
        for action in range(len(self.worth)):
            if self.tried >> action & 1:
                pair = self.node * graph.choices + action
                likeliest = int(graph.arrays.target[max(graph.outcomes(pair), key=graph.arrays.weight.__getitem__)])
                children[action] = GraphNode(self.solution, likeliest, pair, max(self._steps - 1, -1), self._shown - 1)
        return children

    def way(self) -> list[int]:
        """The pairs of its likeliest way, until that ends or comes round."""
        pairs: dict[int, None] = {}
        plan = self
        while plan.action is not None and (plan := plan.children[plan.action]).pair not in pairs:
            pairs[plan.pair] = None
        return list(pairs)

    def _edges(self) -> np.ndarray:
        """One for each sample."""
        edges = self.solution.graph.outcomes(self.pair) if self.pair >= 0 else []
        return np.repeat(np.array(edges, int), self.solution.graph.arrays.weight[edges])

    @property
    def states(self) -> list[State]:
        graph = self.solution.graph
        targets = graph.arrays.target[self._edges()].tolist()
        return [graph.endings[self.pair] if node == END else graph.state(node) for node in targets]

    @property
    def returns(self) -> np.ndarray:
        arrays, edges, solution = self.solution.graph.arrays, self._edges(), self.solution
        values = solution.values_after_one_of(self._steps + 1 if self._steps >= 0 else -1)
        return arrays.reward[edges] + solution.discount * values[arrays.target[edges]]

    def return_variance(self) -> float:
        return float(np.var(self.children[self.action or 0].returns))

    def cloud(self, simulation: Simulation, state: State) -> np.ndarray:
        states = self.states or [state]
        return simulation.features([*states[:: len(states) // _MAX_CLOUD + 1], state])

    def frozen(self) -> "GraphNode":
        twin = GraphNode(self.solution.frozen(), self.node, self.pair, self._steps, self._shown)
        twin.action = self.action
        return twin


def sketch_of(solution: Solution) -> Sketch:
    """The nearest states by their distance and their value, with a line for each step that the policy may take."""
    graph, values = solution.graph, solution.values_after_one_of(solution.steps)

    def point(node: int) -> tuple[float, float]:
        return solution.depth[node], values[node]

    lines = []
    for node in solution.order[:: len(solution.order) // _SKETCHED + 1].tolist():
        if (action := GraphNode(solution, node, -1, solution.steps).action) is not None:
            targets = graph.arrays.target[graph.outcomes(node * graph.choices + action)[:4]].tolist()
            lines += [np.array([point(node), point(node if one == END else one)]) for one in targets]
    plan, way = GraphNode(solution, solution.root, -1, solution.steps), {solution.root: None}
    while plan.action is not None and (plan := plan.children[plan.action]).node not in (END, *way):
        way[plan.node] = None
    title = f"graph: {len(solution.order):,} states, {graph.counts().sum():,} samples"
    return Sketch(title, "fewest steps away", "value of the state", [*lines, np.array([point(node) for node in way])])
