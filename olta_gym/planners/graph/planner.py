"""The graph planner."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from olta_gym.compiled.kernel import clock
from olta_gym.model import Action, World
from olta_gym.planners.account import Account
from olta_gym.planners.contract import Anytime, Doubt, Remedy, Situation, Sketch, Traits, care_of, obstacle
from olta_gym.planners.graph.checking import Checker
from olta_gym.planners.graph.nodes import GraphNode, sketch_of
from olta_gym.planners.graph.store import END, Graph
from olta_gym.planners.graph.values import Assessment, Solution, reach
from olta_gym.planners.settings import Settings, in_force
from olta_gym.planners.simulation import Simulation
from olta_gym.planners.stepping.runs import Steps
from olta_gym.planners.stepping.stepper import Stepper

BUDGET = 40_000
COMPILED_BUDGET = 4_000_000
_TOLERANCE = 0.01
_SAMPLES_FOR_A_PAIR = 150  # on average, beyond which a doubt that is left comes from actions that are about equal
_LEAST_IN_NOISE = 8  # samples of each pair, before a small doubt is believed
_REPEATS = 600  # spread over all pairs, and again over those of the plan, before the model is taken to have no noise
_LEAST_ON_THE_PLAN = 8
_LOOK_FURTHER = 2.4  # times the default budget, while all rewards are equal
_MAX_BATCH = 2**16
_SHALLOW = 20  # steps; a beam sees further
_FIRST_ROUND = 128  # calls
_SAMPLES_TO_TRUST = 25  # for each pair, without which a noisy graph is too large
_HANDED_OVER = 4096  # steps; more would take the next planner long to read
_DECISIONS_TO_EXPLORE = 25  # under a limit, beyond which a graph is too large


class GraphPlanner(Anytime):
    """Merges equal states, and plays the best policy for the frequencies that it has sampled.

    A search first gives every action of every state within reach one sample: the nearest first, and states that look
    new before those that look like others. While no two samples have differed, it repeats some to find out whether
    they would. With noise it doubles its samples in rounds, and gives most to the actions whose errors could change
    the policy where the agent is likely to be. This follows GBOP (Leurent and Maillard, 2020) in keeping values on a
    graph, with standard errors in place of its bounds.
    """

    traits = Traits({"budget": None, "horizon": None, "discount": 0.999, "leaf_value": None})

    @classmethod
    def adjust(cls, settings: Settings, world: World) -> Settings:
        if settings.budget is not None:
            return settings
        is_compiled = world.compilable and not callable(settings.leaf_value)
        usual = COMPILED_BUDGET if is_compiled else BUDGET
        return dataclasses.replace(settings, budget=round(usual * care_of(settings.thrift)))

    def __init__(self, settings: Settings, simulation: Simulation, account: Account) -> None:
        super().__init__(settings, simulation, account)
        self.stepper = Stepper(settings, simulation, account)
        self._budget, self._discount = in_force(settings.budget), in_force(settings.discount)
        if simulation.world.pays_for_haste:
            self._discount = min(self._discount, self.traits.defaults["discount"])
        self._care = care_of(settings.thrift)
        # Beyond this depth a reward counts for less than a thousandth.
        self._deepest = math.ceil(math.log(1e-3) / math.log(min(max(self._discount, 1e-3), 0.9999)))
        self.forget()

    def forget(self) -> None:
        self._graph: Any = None
        self._solution: Any = None
        self._edition: object = None
        self._listened_at = 0  # edges
        self._checker = Checker(self.stepper)
        self._surprise: int | None = None  # the pair of a real step that no sample foresaw
        self._is_settled = False
        self._start = self.account.calls  # of the search
        self._safe_steps = math.inf

    def start(self, now: Situation) -> None:
        surprise, self._surprise = self._surprise, None
        if self.settings.criterion is None:  # it is to plan anew at each step
            self.forget()
            surprise = None
        node = self._locate(now)
        if self._solution and not self._is_true(node, surprise, now):
            self._graph = None
            node = self._locate(now)
        self._begin(node, -1, now, is_current=surprise is None)

    def adopt(self, known: Sequence[Steps], now: Situation) -> None:
        self._locate(now)
        for steps in known:
            self._graph.adopt(steps)

    def samples(self) -> Sequence[Steps]:
        graph, world = self._graph, self.simulation.world
        is_of_use = graph and graph.is_noisy and self._edition == world.edition() and not world.pays_for_haste
        return [graph.first_steps(_HANDED_OVER)] if is_of_use else ()

    def _is_true(self, node: int, surprise: int | None, now: Situation) -> bool:
        """Of a graph that was kept."""
        if surprise is not None and not self._checker.explains(self._graph, surprise, node):
            return False
        if not self.simulation.world.may_change_unseen:
            return True
        return self._checker.spot_check(self._graph, GraphNode(self._solution, node, -1, self._steps(now)))

    def still_holds(self, plan: GraphNode, now: Situation) -> bool:
        if not (holds := self._checker.spot_check(self._graph, plan)):
            self.forget()
        return holds

    def carry(self, plan: GraphNode, played: Action, now: Situation) -> GraphNode | None:
        graph = self._graph
        if self.simulation.world.edition() != self._edition:
            return None
        pair = plan.node * graph.choices + played
        foreseen = [node for node in graph.arrays.target[graph.outcomes(pair)].tolist() if node != END]
        node = graph.find(self.stepper.keys(self.stepper.rows(now.state))[0])
        if node not in foreseen:
            self._surprise = pair if graph.arrays.samples[pair] else None
            return None
        self._safe_steps -= 1
        if not self._covers(now):
            self._solve(node, now)
            if self.settings.horizon and len(self._untried(self._solution.order, self._solution.depth, now)):
                self._safe_steps = -1
        return self._node(node, pair, now)

    def doubt(self, plan: GraphNode, now: Situation) -> Doubt:
        if obstacle(plan, now):
            return Doubt(Remedy.IMPROVE, "an action is untried in this state")
        if not self._is_settled:
            return Doubt(Remedy.IMPROVE, "the last search was cut short")
        if self._safe_steps < 0:
            return Doubt(Remedy.IMPROVE, "the plan nears unexplored states")
        return Doubt(Remedy.NONE, "earlier searches have covered this state")

    def resume(self, plan: GraphNode, now: Situation) -> None:
        if self._graph.left[plan.node] <= 1 or self._graph.room < self._graph.choices:
            self.start(now)
        else:
            self._begin(plan.node, plan.pair, now, is_current=False)

    def sketch(self) -> Sketch | None:
        return sketch_of(self._solution) if self._solution else None

    def misfit(self) -> str | None:
        """Where the states are too many to be explored, a search that generalises or reaches further does better."""
        graph, solution = self._graph, self._solution
        if graph is None or (solution and self._is_settled and self._safe_steps == math.inf):
            return None
        affordable = min(self._budget, _DECISIONS_TO_EXPLORE * self.stepper.calls_for_a_decision)
        if graph.is_noisy:
            return "rollout" if _SAMPLES_TO_TRUST * graph.pairs > max(affordable, self._budget / 3) else None
        if self.settings.horizon or solution is None or solution.depth.max() >= _SHALLOW:
            return None
        is_stuck = (self._is_settled and self._safe_steps <= _SHALLOW) or (
            graph.pairs > affordable and not solution.is_flat
        )
        return "beam" if is_stuck else None

    def _locate(self, now: Situation) -> int:
        rows, edition = self.stepper.rows(now.state), self.simulation.world.edition()
        graph = self._graph
        if graph is not None and graph.room < graph.choices:  # a full graph is kept for as long as it knows the way
            node = graph.find(self.stepper.keys(rows)[0])
            graph = graph if node and graph.counts()[node].any() else None
        if graph is None or edition != self._edition:
            self._graph, self._edition, self._solution = Graph(self.stepper, rows), edition, None
            self._listened_at = 0
            self._checker = Checker(self.stepper)
        return self._graph.place(rows)

    def _steps(self, now: Situation) -> int:
        """Of the plan; -1 where nothing limits them."""
        return min((steps for steps in (now.steps_left, self.settings.horizon or -1) if steps > 0), default=-1)

    def _covers(self, now: Situation) -> bool:
        """Whether the solution holds for a node that its policy has led to."""
        if self.settings.horizon:
            return False
        solution = self._solution
        return solution.counts_steps or now.steps_left < 0 or 2 * now.steps_left > solution.steps

    def _solve(self, node: int, now: Situation) -> None:
        started, steps = clock(), self._steps(now)
        to_the_end, has_leaf = steps == now.steps_left, self.stepper.has_leaf
        self._solution = Solution(self._graph, node, self._discount, steps, to_the_end, has_leaf, self.account)
        self.stepper.reserve = min(2 * (clock() - started), (self.settings.time_limit or 0) / 2)

    def _node(self, node: int, pair: int, now: Situation) -> GraphNode:
        plan = GraphNode(self._solution, node, pair, self._steps(now))
        allowed = [
            (value, action) for action, value in enumerate(plan.worth) if (now.allowed & plan.tried) >> action & 1
        ]
        best = max(allowed, default=(0.0, 0))[0]
        ties = [action for value, action in allowed if value >= best - 1e-12 * abs(best)]
        if len(ties) > 1 and not self._is_settled:
            ahead = self._solution.unexplored_behind()
            ties = [action for action in ties if ahead[action] == ahead[ties].max()]
        plan.action = ties[self.simulation.rng.integers(len(ties))] if len(ties) > 1 else ties[0] if ties else None
        return plan

    def _begin(self, root: int, pair: int, now: Situation, is_current: bool) -> None:
        """With `is_current`, the graph has not changed since it was last solved."""
        graph, solution, flags = self._graph, self._solution, self.stepper.flags(now.allowed)
        same_task = solution and (solution.root, solution.steps) == (root, self._steps(now))
        is_complete = self._is_settled and self._safe_steps == math.inf
        self._root, self._pair = root, pair
        if not (is_current and same_task and is_complete and np.array_equal(graph.arrays.allowed[root], flags)):
            graph.arrays.allowed[root] = flags
            self._start = self.account.calls if self._is_settled or self._solution is None else self._start
            self._is_settled, self._solution = False, None

    def advance(self, now: Situation) -> bool:
        if self._is_settled:
            return False
        graph, account, root, start = self._graph, self.account, self._root, self._start
        self._solution = None
        if not graph.is_noisy and graph.edges > max(_REPEATS, 1.5 * self._listened_at):
            self._listen_for_noise()
        with account.at_most(max(graph.edges // 2, _FIRST_ROUND)):  # so that a misfit is seen early
            is_open, is_cut = self._explore(root, now, start), self.stepper.is_spent
        if (is_open and is_cut) or (not is_open and self._renew_late_states(root, now, start)):
            return True
        assessment = self._assess(now)
        pairs = self._wanted(assessment, is_open, start + self._budget - account.calls)[: graph.room]
        self._is_settled = not len(pairs)
        if is_open and self._solution.is_flat and not self.stepper.has_leaf and graph.room >= graph.choices:
            self._safe_steps = 0
        for first in range(0, 0 if self.stepper.is_spent else len(pairs), _MAX_BATCH):
            self._solution = None
            graph.sample(pairs[first : first + _MAX_BATCH])
        return not self._is_settled

    def _listen_for_noise(self) -> None:
        """A large graph must not be explored in full before that is known."""
        tried, rng = np.flatnonzero(self._graph.counts()), self.simulation.rng
        self._listened_at = self._graph.edges
        self._graph.sample(tried[[rng.integers(len(tried)) for _ in range(min(_FIRST_ROUND // 2, self._graph.room))]])

    def _assess(self, now: Situation) -> Assessment:
        self._solve(self._root, now)
        assessment = self._solution.assess()
        self._safe_steps = assessment.edge_at // 2 if assessment.edge_at >= 0 else math.inf
        return assessment

    def best(self, now: Situation) -> GraphNode:
        if self._solution is None:
            self._assess(now)
        return self._node(self._root, self._pair, now)

    def _untried(self, nodes: np.ndarray, depth: np.ndarray, now: Situation) -> np.ndarray:
        """Those of the nodes that have an untried action, and that the plan could reach."""
        graph, steps = self._graph, self._steps(now)
        nodes = nodes[depth[nodes] < (steps if steps > 0 else self._deepest)]
        return nodes[(graph.arrays.allowed[nodes] & (graph.counts()[nodes] == 0)).any(axis=1)]

    def _explore(self, root: int, now: Situation, start: int) -> bool:
        """Give each untried action one sample. Returns whether some are left."""
        graph, account = self._graph, self.account
        order, depth = reach(graph, root)
        waiting = self._untried(order, depth, now)
        while len(waiting):
            room = min(start + self._exploring_budget() - account.calls, graph.room, _MAX_BATCH)
            if room <= 0 or self.stepper.is_spent:
                return True
            ranks = graph.rank[waiting] * (waiting != root)
            is_next = ranks <= 2 * ranks.min()
            nodes, actions = np.nonzero(
                graph.arrays.allowed[waiting[is_next]] & (graph.counts()[waiting[is_next]] == 0)
            )
            nodes, known = waiting[is_next][nodes], graph.nodes
            targets = graph.sample((nodes * graph.choices + actions)[:room])
            old = targets[targets < known]
            if len(targets) < len(nodes) or (depth[old] < 0).any():  # it has come to a part that was sampled before
                order, depth = reach(graph, root)
                waiting = self._untried(order, depth, now)
                continue
            if len(depth) < graph.nodes:
                depth = np.append(depth, np.full(max(graph.nodes, 2 * len(depth)) - len(depth), -1))
            depth[targets[targets >= known]] = depth[nodes[targets >= known]] + 1
            waiting = np.append(waiting[~is_next], self._untried(np.arange(known, graph.nodes), depth, now))
        return False

    def _renew_late_states(self, root: int, now: Situation, start: int) -> bool:
        """Some nodes have only been reached at the end of an episode. If there is a shorter way, simulate that."""
        graph = self._graph
        if graph.left[: graph.nodes].min() > 1 or self.stepper.is_spent:
            return False
        order, depth = reach(graph, root)
        if not (graph.left[order] < np.minimum(now.steps_left - depth[order], 2)).any():
            return False
        room = min(start + self._budget - self.account.calls, graph.room)
        return room > 0 and len(graph.sample(graph.shortcuts()[:room])) > 0

    def _exploring_budget(self) -> int:
        """With noise, most of the budget must go to sampling again."""
        graph = self._graph
        if graph.is_noisy:
            return self._budget // 5 + graph.choices
        rewards = graph.arrays.reward[1 : graph.edges]
        is_flat = graph.edges > self._budget // 2 and len(rewards) > 0 and rewards.min() == rewards.max()
        if is_flat and "budget" not in self.settings.given and not self.stepper.has_leaf:
            return round(_LOOK_FURTHER * self._budget)
        return self._budget - min(self._budget // 10, _REPEATS)

    def _wanted(self, assessment: Assessment, is_open: bool, calls_left: int) -> np.ndarray:
        """The pairs to sample next, each as often as it is listed."""
        graph, order = self._graph, self._solution.order
        counts, needs = graph.counts()[order], assessment.needs[order]
        usable = (counts > 0) & graph.arrays.allowed[order]
        pairs, counts, needs = (
            (order[:, None] * graph.choices + np.arange(graph.choices))[usable],
            counts[usable],
            needs[usable],
        )
        if not len(pairs) or calls_left <= 0:
            return pairs[:0]
        if graph.is_noisy:
            more = self._more_in_noise(assessment.doubt, counts, needs, is_open, calls_left)
        else:
            on_plan, repeats = needs > 0, graph.counts().sum() - np.count_nonzero(graph.counts())
            least = np.where(on_plan, _LEAST_ON_THE_PLAN, 1)
            if repeats < _REPEATS:
                least = np.maximum(least, 1 + _REPEATS // len(pairs) + on_plan * (_REPEATS // max(on_plan.sum(), 1)))
            more = np.maximum(least - counts, 0)
        # In turns, so that a limit on the calls or the time cuts all alike.
        turns = np.arange(more.sum()) - np.repeat(np.cumsum(more) - more, more)
        return np.repeat(pairs, more)[np.argsort(turns / np.repeat(more, more), kind="stable")][:calls_left]

    def _more_in_noise(
        self, doubt: float, counts: np.ndarray, needs: np.ndarray, is_open: bool, calls_left: int
    ) -> np.ndarray:
        total, most = int(counts.sum()), max(_SAMPLES_FOR_A_PAIR * len(counts), 4000) * self._care
        room = calls_left if is_open else min(most, self._budget) - total
        room = min(room, most - total, calls_left)
        least = int(min(_LEAST_IN_NOISE, max((total + room) / len(counts) / 2, 2)))
        if counts.min() < least:
            return np.maximum(least - counts, 0)
        if (doubt <= _TOLERANCE / self._care**2 and total >= 2 * _REPEATS) or room < total / 20:
            return np.zeros_like(counts)
        added = min(max(total // 2, _REPEATS), room)
        shares = 0.25 / len(counts) + 0.75 * (needs / needs.sum() if needs.any() else 1 / len(counts))
        lacking = np.maximum(shares * (total + added) - counts, 0)
        return np.diff(np.floor(np.cumsum(lacking) * (added / lacking.sum()) + 0.5), prepend=0).astype(np.int64)
