"""Open-loop UCT."""

import math
from typing import Any, NamedTuple

import numpy as np

from olta_gym.agents.planner import TreePlanner
from olta_gym.agents.problem import Problem
from olta_gym.agents.recycling import doubt
from olta_gym.agents.tree import DEPTH, SAMPLES, Tree
from olta_gym.jit import compiled_methods, inline, natural
from olta_gym.rng import random_bit

_ROOT_OF_LOG = np.sqrt(np.log(np.maximum(np.arange(1024), 1)))


@inline
def select(tree: Tree, node: int, choices: int, mask: int, weight: float, rng: Any) -> int:
    """An untried action if the mask allows one, else the highest upper bound. Ties are broken at random."""
    first, visits = tree.children_of(node, choices), tree.visits[natural(node)]
    weight *= float(_ROOT_OF_LOG[natural(visits)]) if visits < 1024 else math.sqrt(math.log(visits))
    mean, spread = tree.mean, tree.spread
    best, highest = 0, -math.inf  # the best actions, as bits
    for action in range(choices):
        child = natural(first + action)
        bound = mean[child] + weight * spread[child] if mask >> action & 1 else -math.inf
        best = (best if bound <= highest else 0) | (bound >= highest) << action
        if bound > highest:
            highest = bound
    return random_bit(best, rng)


@compiled_methods
class OpenLoopUCT(NamedTuple):
    exploration: float
    normalize: bool
    paired: bool  # the n-th simulations of the root's actions meet the same noise
    least: int  # after this many iterations, stop once the doubt is within the tolerance
    tolerance: float

    def branching(self, problem: Problem) -> int:
        return problem.model.choices()

    def settled(self, problem: Problem, tree: Tree, mask: int) -> bool:
        return tree.visits[0] >= self.least and doubt(tree, problem.model.choices(), mask) <= self.tolerance

    def reach(self, problem: Problem, tree: Tree) -> int:
        return tree.sizes[DEPTH] + 1

    def iterate(self, problem: Problem, tree: Tree, state: Any, mask: int) -> int:
        model, noise = problem.model, problem.noise
        choices = model.choices()
        weight = 2.0 * self.exploration * (tree.return_range() if self.normalize else 1.0)
        node = 0
        start = end = tree.sizes[SAMPLES]
        while True:
            action = select(tree, node, choices, mask, weight, problem.rng)
            node = tree.first[natural(node)] + action
            if end == start:
                if self.paired:
                    noise.restart(tree.shared_seed(tree.visits[natural(node)]))
                state = problem.start(state)
            state, reward, terminated = model.step(state, action, noise)
            tree.note(end, node, model.keep(state), reward)
            end += 1
            if terminated or tree.visits[natural(node)] == 0:
                break
            mask = model.mask(state)
        value, calls = (0.0, 0) if terminated else problem.evaluate(state)
        tree.back_up(end, value, problem.discount)
        return end - start + calls


class OLUCTPlanner(TreePlanner):
    def make_rule(self) -> Any:
        return OpenLoopUCT(self.search.exploration, self.search.normalize, self.search.paired, 2**62, 0.0)

    def stop_when_settled(self, least: int, most: int, tolerance: float) -> None:
        self.rule, self.iterations = self.rule._replace(least=least, tolerance=tolerance), most
