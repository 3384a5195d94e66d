"""The planner `graph`, which runs value iteration on the transitions that it has sampled."""

import dataclasses
import math
from collections.abc import Sequence

import numpy as np

from olta_gym.compiled.kernel import clock as seconds_now
from olta_gym.model import Action, World
from olta_gym.planners.account import Account
from olta_gym.planners.contract import (
    NO_REWARD_IN_REACH,
    Anytime,
    Doubt,
    Remedy,
    Situation,
    Sketch,
    Traits,
    care_of,
    obstacle,
)
from olta_gym.planners.graph.clock import Clock
from olta_gym.planners.graph.exploring import MAX_BATCH, explore, unexplored
from olta_gym.planners.graph.nodes import GraphNode, sketch_of
from olta_gym.planners.graph.sampling import REPEATS, pairs_to_sample
from olta_gym.planners.graph.scout import Finding, Scout
from olta_gym.planners.graph.store import END, Graph
from olta_gym.planners.graph.values import Assessment, Solution, reach
from olta_gym.planners.model_watch import ModelWatch
from olta_gym.planners.settings import Settings, in_force
from olta_gym.planners.simulation import Simulation
from olta_gym.planners.stepping.runs import Steps, take
from olta_gym.planners.stepping.stepper import Stepper

BUDGET = 40_000
COMPILED_BUDGET = 4_000_000
_LOOK_FURTHER = 2.5  # times the default budget, under noise, and again while all rewards are equal
_FIRST_ROUND = 128  # calls
_FEWEST_FOR_A_CLOCK = 12  # steps
_WALKS = 2  # of the scout while the graph grows; as many follow when it has settled
_HUNT = 256  # samples of a step whose real outcome was not foreseen, in a world that seemed to have no noise
_SHALLOW = 20  # steps; a beam sees further
_SAMPLES_TO_TRUST = 25  # for each pair, without which a noisy graph is too large
_SAMPLES_TO_KEEP_UP = 5  # for each pair of one time, in a decision
_DECISIONS_TO_EXPLORE = 25  # under a limit, beyond which a graph is too large


class GraphPlanner(Anytime):
    """It merges equal states, and plays the best policy for the frequencies that it has sampled.

    A search first gives every action of every state within reach one sample: the nearest first, and states that look
    new before those that look like others. While no two samples have differed, it repeats some to find out whether
    they would. With noise it adds samples in rounds, and gives most to the actions whose errors could change the
    policy where the agent is likely to be. This follows GBOP (Leurent and Maillard, 2020) in keeping values on a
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
        self._budget = in_force(settings.budget)
        self._discount = in_force(settings.discount)
        if simulation.world.pays_for_haste:
            self._discount = min(self._discount, self.traits.defaults["discount"])
        self._care = care_of(settings.thrift)
        # Beyond this depth a reward counts for less than a thousandth.
        self._effective_horizon = math.ceil(math.log(1e-3) / math.log(min(max(self._discount, 1e-3), 0.9999)))
        self.forget()

    def forget(self) -> None:
        self._has_graph = False
        self._solution: Solution | None = None
        self._model_version: object = None
        self._model_watch = ModelWatch(self.stepper)
        self._surprise: int | None = None  # the pair of a real step that no sample foresaw
        self._is_settled = False
        self._first_call = self.account.calls  # of the search
        self._safe_steps = math.inf
        self._forget_the_clock()

    def _forget_the_clock(self) -> None:
        self._adopted: Sequence[Steps] = ()
        self._has_looked_for_a_clock = False
        self._clock: Clock | None = None
        self._scout = Scout(self.stepper)
        self._time_matters = False

    def _new_graph(self, now: Situation, clock: Clock | None) -> None:
        kept_clock = self._clock if self._time_matters else None
        self._graph = Graph(self.stepper, self.stepper.rows(now.state), clock, kept_clock)
        self._root = END  # until a search begins, since the old root may lie outside this graph
        self._has_graph = True
        self._solution = None
        self._policy = np.zeros(0, int)
        self._listened_at = 0  # edges
        self._model_watch.clear()

    def _locate(self, now: Situation) -> int:
        """Return the node of the real state, in a new graph if the old one is of no use."""
        rows = self.stepper.rows(now.state)
        version = self.simulation.world.edition()
        if not self._has_graph or version != self._model_version:
            self._model_version = version
            self._forget_the_clock()
            self._new_graph(now, None)
        graph = self._graph
        if graph.room < graph.choices:  # a full graph is kept for as long as it knows the way
            node = graph.find(graph.keys(rows)[0])
            if not (node and graph.counts()[node].any()):
                self._new_graph(now, graph.clock)
        return self._graph.place(rows)

    def adopt(self, known: Sequence[Steps], now: Situation) -> None:
        self._locate(now)
        self._adopted = known
        for steps in known:
            self._graph.adopt(steps)

    def start(self, now: Situation) -> None:
        if self.settings.criterion is None:  # it is to plan anew at each step
            self.forget()
        surprise = self._surprise
        self._surprise = None
        may_have_changed = surprise is not None or self.simulation.world.may_change_unseen
        if may_have_changed and self.simulation.world.edition() == self._model_version:
            self._has_graph &= not self._model_watch.has_changed()
        old_graph = self._graph if self._has_graph else None
        node = self._locate(now)
        graph = self._graph
        if surprise is not None and graph is old_graph and not graph.is_noisy:  # it may be a rare outcome
            graph.sample(np.full(max(int(min(_HUNT, self.stepper.calls_left / 2, graph.room)), 0), surprise))
        self._begin(node, -1, now, is_current=surprise is None)

    def still_holds(self, plan: GraphNode, now: Situation) -> bool:
        if self._model_watch.has_changed():
            self.forget()
        return self._has_graph

    def _watch(self, plan: GraphNode) -> None:
        """Record the plan's next step, its best paid and its last, since a changed model shows there soonest."""
        graph = self._graph
        if way := plan.way():
            pairs = np.unique([way[0], way[-1], max(way, key=graph.arrays.mean.__getitem__)])
            self._model_watch.record(take(graph.states, pairs // graph.choices), pairs % graph.choices)

    def carry(self, plan: GraphNode, played: Action, now: Situation) -> GraphNode | None:
        graph = self._graph
        if self.simulation.world.edition() != self._model_version:
            return None
        pair = plan.node * graph.choices + played
        node = graph.find(graph.keys(self.stepper.rows(now.state))[0])
        if node is None or node not in graph.arrays.target[graph.outcomes(pair)].tolist():
            self._surprise = pair if graph.arrays.samples[pair] else None
            return None
        self._safe_steps -= 1
        solution = plan.solution
        if not self._covers(solution, now):
            solution = self._solve(node, now)
            if self.settings.horizon and len(unexplored(graph, solution.order, solution.depth, self._deepest(now))):
                self._safe_steps = -1
        return self._node(solution, node, pair, now)

    def doubt(self, plan: GraphNode, now: Situation) -> Doubt:
        if obstacle(plan, now):
            return Doubt(Remedy.IMPROVE, "an action is untried in this state")
        if not self._is_settled:
            return Doubt(Remedy.IMPROVE, "the last search was cut short")
        if self._safe_steps < 0:
            return Doubt(Remedy.IMPROVE, "the plan nears unexplored states")
        if self._is_past_the_walks(now):
            return Doubt(Remedy.IMPROVE, "no search has checked that the time makes no difference from here on")
        return Doubt(Remedy.NONE, "earlier searches have covered this state")

    def _is_past_the_walks(self, now: Situation) -> bool:
        clock = self._graph.clock
        return clock is not None and clock.times(self.stepper.rows(now.state))[0] >= self._scout.furthest

    def resume(self, plan: GraphNode, now: Situation) -> None:
        if self._graph.left[plan.node] <= 1 or self._graph.room < self._graph.choices:
            self.start(now)
        else:
            self._begin(plan.node, plan.pair, now, is_current=False)

    def sketch(self) -> Sketch | None:
        return sketch_of(self._solution) if self._solution else None

    def misfit(self) -> str | None:
        """Where the states are too many to be explored, a search that generalises or reaches further does better."""
        solution = self._solution
        if not self._has_graph or (solution and self._is_settled and self._safe_steps == math.inf):
            return None
        graph = self._graph
        affordable = min(self._most_calls(), _DECISIONS_TO_EXPLORE * self.stepper.calls_for_a_decision)
        if graph.is_noisy and self._time_matters:
            return "rollout" if 2 * graph.pairs > affordable or self._cannot_keep_up() else None
        if graph.is_noisy:
            is_too_large = _SAMPLES_TO_TRUST * graph.pairs > self._most_calls() or 2 * graph.pairs > affordable
            return "rollout" if is_too_large and self._has_looked_for_a_clock else None
        if self._time_matters:
            return "beam"
        if self.settings.horizon or solution is None or solution.depth.max() >= _SHALLOW:
            return None
        is_stuck = self._is_settled and self._safe_steps <= _SHALLOW
        return "beam" if is_stuck or (graph.pairs > affordable and not solution.is_flat) else None

    def _cannot_keep_up(self) -> bool:
        """Where the time matters, each real step uses up the states of one time, and a decision must replace them."""
        calls = self.stepper.calls_for_a_decision
        if calls >= self._budget:
            return False
        order, depth = reach(self._graph, self._root)
        most_states_of_one_time = np.bincount(depth[order]).max()
        return _SAMPLES_TO_KEEP_UP * most_states_of_one_time * self._graph.choices > calls

    def _steps_left(self, now: Situation) -> int:
        """Return the steps until the episode ends by a limit or by its own clock, or -1 if neither is known."""
        clock = self._graph.clock
        if clock is None or clock.end is None:
            return now.steps_left
        return max(int(clock.steps_left(self.stepper.rows(now.state))[0]), 1)

    def _steps(self, now: Situation) -> int:
        """Return the steps of the plan, or -1 where nothing limits them."""
        return min((steps for steps in (self._steps_left(now), self.settings.horizon or -1) if steps > 0), default=-1)

    def _covers(self, solution: Solution, now: Situation) -> bool:
        """Tell whether a solution holds for a node that its policy has led to."""
        if self.settings.horizon:
            return False
        steps_left = self._steps_left(now)
        return solution.counts_steps or steps_left < 0 or 2 * steps_left > solution.steps

    def _solve(self, node: int, now: Situation) -> Solution:
        started = seconds_now()
        steps = self._steps(now)
        to_the_end = steps == self._steps_left(now)
        has_leaf = self.stepper.has_leaf
        self._solution = Solution(self._graph, node, self._discount, steps, to_the_end, has_leaf, self.account)
        self.stepper.reserve = min(2 * (seconds_now() - started), (self.settings.time_limit or 0) / 2)
        return self._solution

    def _node(self, solution: Solution, node: int, pair: int, now: Situation) -> GraphNode:
        """Among equal actions, an unfinished search heads for what it has yet to explore."""
        plan = GraphNode(solution, node, pair, self._steps(now))
        values = {action: value for action, value in enumerate(plan.worth) if (now.allowed & plan.tried) >> action & 1}
        best = max(values.values(), default=0.0)
        ties = [action for action, value in values.items() if value >= best - 1e-12 * abs(best)]
        if len(ties) > 1 and not self._is_settled:
            ahead = solution.unexplored_behind()
            ties = [action for action in ties if ahead[action] == ahead[ties].max()]
        plan.action = ties[0] if ties else None
        if len(ties) > 1:
            plan.action = ties[self.simulation.rng.integers(len(ties))]
        return plan

    def _begin(self, root: int, pair: int, now: Situation, is_current: bool) -> None:
        """Begin a search, unless the last answers it. With `is_current`, the graph is as it was last solved."""
        graph = self._graph
        solution = self._solution
        flags = self.stepper.flags(now.allowed)
        is_same_task = solution and (solution.root, solution.steps) == (root, self._steps(now))
        is_complete = self._is_settled and self._safe_steps == math.inf
        self._root = root
        self._pair = pair
        if not graph.counts()[root].any() or self._is_past_the_walks(now):  # no walk has led through here
            self._scout.walks = min(self._scout.walks, 2 * _WALKS - 1)
        if is_current and is_same_task and is_complete and np.array_equal(graph.arrays.allowed[root], flags):
            return
        graph.arrays.allowed[root] = flags
        if self._is_settled or solution is None:
            self._first_call = self.account.calls
        self._is_settled = False
        self._solution = None

    def advance(self, now: Situation) -> bool:
        if self._is_settled:
            return False
        self._solution = None
        account = self.account
        spare_calls = account.calls_left - self._graph.choices  # a new graph must still try each action
        if self._should_leave_out_the_clock(now) and (spare_calls > 0 or not account.spent):
            with account.at_most(max(spare_calls, 0)):
                self._listen_for_noise()  # from here on, a difference could come of the time
            self._start_again(now, self._clock)
        graph = self._graph
        if graph.clock and self._scout.walks < _WALKS and 3 * self._scout.calls < graph.counts().sum():
            return self._scout_a_step(now)
        if not graph.is_noisy and graph.edges > max(_FIRST_ROUND, 1.5 * self._listened_at):
            self._listen_for_noise()
        with account.at_most(max(graph.edges // 2, _FIRST_ROUND // 4)):  # so that a misfit is seen early
            is_open = self._explore(now)
            is_cut = self.stepper.is_spent
        if (is_open and is_cut) or (not is_open and self._renew_late_states(now)):
            return True
        solution, assessment = self._assess(now)
        calls = self._first_call + self._most_calls() - account.calls
        if not is_open and graph.is_noisy:  # a graph that is whole is not sampled anew for each state
            calls = min(calls, self._most_calls() - graph.counts().sum())
        pairs = pairs_to_sample(graph, solution.order, assessment, min(calls, graph.room), self._care)
        if not len(pairs):
            return self._settle(solution, is_open, now)
        samples = graph.counts().sum()
        is_young = samples < 2 * self.stepper.calls_left  # then it may find new states, which need calls too
        with account.at_most(max(int(min(samples, self.stepper.calls_left / 2 if is_young else math.inf)), 4)):
            for first in range(0, len(pairs), MAX_BATCH):
                if not self.stepper.is_spent:
                    self._solution = None
                    graph.sample(pairs[first : first + MAX_BATCH])
        return True

    def _settle(self, solution: Solution, is_open: bool, now: Situation) -> bool:
        """End the search, once the scout has walked by the final policy. Return whether it goes on."""
        graph = self._graph
        while graph.clock and self._scout.walks < 2 * _WALKS and graph.room > 0:
            self._solution = None
            if not self._scout_a_step(now):
                return False
            if self._graph is not graph:
                return True
        if self._solution is None:
            return True
        self._is_settled = True
        if is_open and solution.is_flat and not self.stepper.has_leaf and graph.room >= graph.choices:
            self._safe_steps = 0
            if graph.edges > _FIRST_ROUND:
                self.warn_once(NO_REWARD_IN_REACH)
        if self._model_watch.is_empty or self.simulation.world.may_change_unseen:
            self._watch(GraphNode(solution, self._root, -1, self._steps(now)))
        return False

    def _should_leave_out_the_clock(self, now: Situation) -> bool:
        """That is a guess, so it is made only where the states with their times would take too many calls."""
        graph = self._graph
        if not self._has_looked_for_a_clock and graph.edges > _FEWEST_FOR_A_CLOCK:
            self._has_looked_for_a_clock = True
            self._clock = graph.find_a_clock()
        if self._clock is None or graph.clock or self._time_matters:
            return False
        depth = reach(graph, self._root)[1].max() + 1
        expected_pairs = graph.pairs * max(now.steps_left / depth, 2)
        return graph.is_noisy or expected_pairs > min(self._budget, self.stepper.calls_for_a_decision)

    def _start_again(self, now: Situation, clock: Clock | None) -> None:
        """Go on with a new graph, which knows of any noise."""
        is_noisy = self._graph.is_noisy
        self._new_graph(now, clock)
        self._graph.is_noisy = is_noisy
        for steps in self._adopted if clock and is_noisy else ():  # steps at other times could pass for noise
            self._graph.adopt(steps)
        self._adopted = ()
        self._begin(self._graph.place(self.stepper.rows(now.state)), -1, now, is_current=False)

    def _scout_a_step(self, now: Situation) -> bool:
        """Return False if the limits allow none."""
        graph = self._graph
        finding = self._scout.step(graph, self.stepper.rows(now.state), self._policy)
        if finding is Finding.TIME_MATTERS:
            self._time_matters = True
            self._start_again(now, None)
        elif finding is Finding.THE_END:
            self._start_again(now, graph.clock)
        return finding is not Finding.NO_CALLS

    def _listen_for_noise(self) -> None:
        """A large graph must not be explored in full before that is known."""
        graph = self._graph
        tried = np.flatnonzero(graph.counts())
        self._listened_at = graph.edges
        count = 0 if graph.is_noisy else min(max(graph.edges // 8, _FEWEST_FOR_A_CLOCK), _FIRST_ROUND // 2, graph.room)
        graph.sample(tried[[self.simulation.rng.integers(len(tried)) for _ in range(count)]])

    def _assess(self, now: Situation) -> tuple[Solution, Assessment]:
        solution = self._solve(self._root, now)
        assessment = solution.assess()
        self._safe_steps = assessment.edge_at // 2 if assessment.edge_at >= 0 else math.inf
        self._policy = assessment.policy
        return solution, assessment

    def best(self, now: Situation) -> GraphNode:
        return self._node(self._solution or self._assess(now)[0], self._root, self._pair, now)

    def _most_calls(self) -> int:
        """Return the calls of a search. The default grows under noise, and while all rewards are equal."""
        graph = self._graph
        if "budget" in self.settings.given:
            return self._budget
        calls = float(self._budget)
        if graph.is_noisy and self._budget < COMPILED_BUDGET / 4:
            calls *= _LOOK_FURTHER
        rewards = graph.rewards_on_the_way if graph.is_noisy else graph.rewards_on_the_way | graph.final_rewards
        if len(rewards) < 2 and not self.stepper.has_leaf:  # no other planner would have a slope to follow
            calls *= _LOOK_FURTHER
        return round(calls)

    def _deepest(self, now: Situation) -> int:
        """Return the depth beyond which no state matters to the plan."""
        steps = self._steps(now)
        return steps if steps > 0 else self._effective_horizon

    def _explore(self, now: Situation) -> bool:
        """Give each untried action one sample, and tell whether some are left. Calls are kept for sampling again."""
        graph = self._graph
        most = self._most_calls()
        most = most // 2 + graph.choices if graph.is_noisy else most - min(most // 10, REPEATS)
        return explore(graph, self.stepper, self._root, self._deepest(now), self._first_call + most)

    def _renew_late_states(self, now: Situation) -> bool:
        """Some nodes have only been reached at the end of an episode. If there is a shorter way, simulate that."""
        graph = self._graph
        if graph.left[: graph.nodes].min() > 1 or self.stepper.is_spent:
            return False
        order, depth = reach(graph, self._root)
        if not (graph.left[order] < np.minimum(self._steps_left(now) - depth[order], 2)).any():
            return False
        room = min(self._first_call + self._budget - self.account.calls, graph.room)
        return room > 0 and len(graph.sample(graph.shortcuts()[:room])) > 0
