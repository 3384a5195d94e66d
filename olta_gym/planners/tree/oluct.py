"""Open-loop UCT."""

import dataclasses
from typing import NamedTuple

from olta_gym.compiled.jit import compiled_methods
from olta_gym.model import Action, State, World
from olta_gym.planners.account import UNLIMITED, Account
from olta_gym.planners.contract import Doubt, Plan, Remedy, Situation, Traits, care_of
from olta_gym.planners.settings import Settings, in_force
from olta_gym.planners.simulation import Problem, Simulation
from olta_gym.planners.tree.flat import DEPTH, SAMPLES, Tree
from olta_gym.planners.tree.loop import TREE_DEFAULTS, TreePlanner
from olta_gym.planners.tree.nodes import FlatNode
from olta_gym.planners.tree.recycling import Recycler, doubt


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

    def iterate(self, problem: Problem, tree: Tree, state: State, mask: int) -> int:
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
    """Under `auto` it stops once its doubt is small, and keeps the simulations that passed near the real state."""

    traits = Traits(TREE_DEFAULTS, is_tree_search=True)

    @classmethod
    def adjust(cls, settings: Settings, world: World) -> Settings:
        if settings.thrift is None or settings.max_calls is None or "max_calls" in settings.given:
            return settings
        return dataclasses.replace(settings, max_calls=round(settings.max_calls * care_of(settings.thrift) / 2))

    def __init__(self, settings: Settings, simulation: Simulation, account: Account) -> None:
        most, least, tolerance = in_force(settings.budget), UNLIMITED, 0.0
        if settings.thrift is not None:
            budget, care, fewest = most, care_of(settings.thrift), 2 * simulation.world.actions.count
            most = min(max(round(0.75 * care * budget), fewest), budget)
            least = min(max(round(0.25 * care * budget), fewest), most)
            tolerance = 0.022 / care**2
        search = in_force(settings.exploration), in_force(settings.normalize), in_force(settings.paired)
        rule = OpenLoopUCT(*search, least, tolerance)
        super().__init__(settings, simulation, account, rule, iterations=most, rollout_steps=in_force(settings.horizon))
        self._least, self._most, self._tolerance = least, most, tolerance
        self._recycler = Recycler(simulation, most) if settings.thrift is not None else None

    def carry(self, plan: FlatNode, played: Action, now: Situation) -> Plan | None:
        subtree = plan.child(played)
        if subtree is None and self._recycler:  # other branches may still have come near
            return FlatNode(self.flat, 0, 0, -1, 0)
        return subtree

    def doubt(self, plan: FlatNode, now: Situation) -> Doubt:
        """The plan becomes the root of the simulations that still count, which is what the doubt is about."""
        size = in_force(self._recycler).recycle(plan, now)
        if not plan.visits:
            return Doubt(Remedy.REPLAN, "no simulation came near this state")
        if plan.visits >= self._most:
            remedy, reason = Remedy.NONE, "a whole search's worth of earlier simulations fit this state"
        elif plan.visits < self._least:
            remedy, reason = Remedy.IMPROVE, "too few earlier simulations fit this state"
        elif size <= self._tolerance:
            remedy, reason = Remedy.NONE, "the earlier simulations that fit this state show one action to be best"
        else:
            remedy, reason = (
                Remedy.IMPROVE,
                "the earlier simulations that fit this state leave the best action in doubt",
            )
        return Doubt(remedy, reason, size, self._tolerance, is_worded=True)

    def improve(self, plan: FlatNode, now: Situation) -> Plan:
        return self.root(*self.search(now, head_start=plan.visits))
