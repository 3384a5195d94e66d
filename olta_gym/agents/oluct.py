"""Open-loop UCT."""

from typing import Any, NamedTuple

from olta_gym.agents.planner import TreePlanner
from olta_gym.agents.problem import Problem
from olta_gym.agents.recycling import doubt
from olta_gym.agents.tree import DEPTH, SAMPLES, Tree
from olta_gym.jit import compiled_methods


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
            action, node, visits = tree.select(node, choices, mask, weight, problem.rng)
            if end == start:
                if self.paired:
                    noise.restart(tree.shared_seed(visits))
                state = problem.start(state)
            state, reward, terminated = model.step(state, action, noise)
            tree.note(end, node, model.keep(state), reward)
            end += 1
            if terminated or visits == 0:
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
