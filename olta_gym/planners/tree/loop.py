"""The search loop that the tree planners share. Each adds a rule for one iteration."""

from typing import Any, Protocol

from olta_gym.compiled.jit import inline
from olta_gym.compiled.kernel import Kernel, clock
from olta_gym.messages.blame import warn
from olta_gym.model import Action, State
from olta_gym.planners.account import UNLIMITED, Account
from olta_gym.planners.contract import Plan, Planner, Situation
from olta_gym.planners.settings import Settings, in_force
from olta_gym.planners.simulation import Problem, Simulation
from olta_gym.planners.timing import OutOfTime, Timed, TimedProblem
from olta_gym.planners.tree.flat import NODES, SAMPLES, Tree, make_tree
from olta_gym.planners.tree.nodes import FlatNode, FlatTree

#: For a world that brings no settings of its own.
TREE_DEFAULTS: dict[str, Any] = {"budget": 1000, "horizon": 50, "discount": 0.98, "exploration": 1.4}
TREE_DEFAULTS |= {"normalize": True, "paired": False, "rollout_policy": None, "leaf_value": None}
DEFAULT_MAX_CALLS = 4000
MAX_SAMPLES = 2**24  # about 1 GiB on the continuous PTSP
_CALLS_BETWEEN_SIGNALS = 2**20  # compiled code does not see Ctrl-C
_SECONDS_BETWEEN_SIGNALS = 0.2
DONE, NO_ROOM, NO_CALLS, SETTLED = range(4)


def tree_defaults(without: tuple[str, ...] = (), **own: Any) -> dict[str, Any]:
    return {name: value for name, value in (TREE_DEFAULTS | own).items() if name not in without}


class Rule(Protocol):
    """A NamedTuple with `jit.compiled_methods`, such as `oluct.OpenLoopUCT`."""

    def branching(self, problem: Problem) -> int:
        """The children of a node."""

    def settled(self, problem: Problem, tree: Tree, mask: int) -> bool:
        """Whether the search may stop early."""

    def reach(self, problem: Problem, tree: Tree) -> int:
        """The most samples that the next iteration can store."""

    def iterate(self, problem: Problem, tree: Tree, state: State, mask: int) -> int:
        """One simulation and its backup. Returns its model calls."""


@inline
def _grow(
    rule: Rule,
    problem: Problem,
    tree: Tree,
    by_visits: bool,
    anew: bool,
    state: State,
    mask: int,
    count: int,
    limit: int,
) -> tuple[int, int, int, int, int]:
    """Run up to `count` iterations within `limit` model calls.

    Returns why it stopped, the iterations and calls made, and the root's advice.
    """
    if anew:
        tree.restart_tree(problem.rng)
    choices = rule.branching(problem)
    status = done = calls = 0
    while done < count:
        if rule.settled(problem, tree, mask):
            status = SETTLED
            break
        reach = rule.reach(problem, tree)
        if calls + reach + problem.horizon > limit:
            status = NO_CALLS
            break
        room_for_nodes = tree.sizes[NODES] + reach * (choices + 1) <= len(tree.first)
        if not room_for_nodes or tree.sizes[SAMPLES] + reach > len(tree.owner):
            status = NO_ROOM
            break
        calls += rule.iterate(problem, tree, state, mask)
        done += 1
    action, tried = tree.advise(0, choices, by_visits)
    return status, done, calls, action, tried


class TreePlanner(Planner):
    """Grows a flat tree by a rule, within the budget, the calls and the time."""

    def __init__(
        self,
        settings: Settings,
        simulation: Simulation,
        account: Account,
        rule: Rule,
        *,
        iterations: int,
        rollout_steps: int,
        calls: int = UNLIMITED,
        by_visits: bool = False,
    ) -> None:
        super().__init__(settings, simulation, account)
        self._rule, self._iterations, self._calls, self._by_visits = rule, iterations, calls, by_visits
        self._problem = simulation.problem(rollout_steps, in_force(settings.discount))
        self._timed = Timed(self._problem.model) if settings.time_limit and not simulation.compiled else None
        if self._timed:
            self._problem = TimedProblem(*self._problem)._replace(model=self._timed)
        self._paced = settings.time_limit is not None or not simulation.world.quick
        self._chunk = max(_CALLS_BETWEEN_SIGNALS // (in_force(settings.horizon) + 50), 1)
        self.flat: Any = None
        self.watches_the_account = bool(settings.max_calls or settings.time_limit)
        simulation.world.prepare(restarts=False, counts_down=True)

    def plan(self, now: Situation) -> Plan:
        action, tried = self.search(now, 0)
        return self.root(action, tried)

    def root(self, action: int, tried: int) -> Plan:
        return FlatNode(self.flat, 0, 0, action, tried)

    def carry(self, plan: FlatNode, played: Action, now: Situation) -> Plan | None:
        return plan.child(played)

    def search(self, now: Situation, head_start: int) -> tuple[int, int]:
        """Grow a new tree, or build on one of `head_start` iterations. Returns the root's advice."""
        account, timed, anew, count = self.account, self._timed, not head_start, self._iterations - head_start
        if self.flat is None:
            self._start(now.state)
        if timed:
            timed.start(account.deadline, now.allowed.bit_count())
        chunk, done = 1 if self._paced else self._chunk, 0
        limit = account.call_limit if self._calls == UNLIMITED else min(account.call_limit, account.calls + self._calls)
        while True:
            started, steps_before = clock() if self._paced else 0.0, timed.steps if timed else 0
            try:
                status, ran, calls, action, tried = self._grow.call(
                    anew, now.state, now.allowed, min(chunk, count - done), limit - account.calls
                )
            except OutOfTime:  # an iteration was abandoned
                account.calls += in_force(timed).steps - steps_before
                return self.flat.tree.advise(0, self.flat.choices, self._by_visits)
            account.calls += calls
            done += ran
            anew = False
            if done == count or status >= NO_CALLS or (status == NO_ROOM and not self._make_room()):
                return action, tried
            account.tell_of_a_wait()
            if self._paced and not (chunk := self._next_chunk(chunk, started)):
                return action, tried

    def _next_chunk(self, chunk: int, started: float) -> int:
        """How many iterations to run before looking at the clock again; 0 when time is up."""
        now = clock()
        left = self.account.deadline - now
        affordable = chunk * min(left, _SECONDS_BETWEEN_SIGNALS) / max(now - started, 1e-7)
        if affordable < 1 and left < _SECONDS_BETWEEN_SIGNALS and (self.simulation.compiled or left <= 0):
            return 0
        return max(int(min(affordable / 2, chunk * 8)), 1)

    def _start(self, state: State) -> None:
        simulation, choices = self.simulation, self._rule.branching(self._problem)
        count = min(self._iterations, 1000) + 16
        tree = make_tree(count * (choices + 1), count * 8, state, simulation.rng, simulation.compiled)
        self._bind(FlatTree(tree, choices, self._by_visits, simulation.world.dynamics))

    def _make_room(self) -> bool:
        tree = self.flat.tree
        nodes, samples = len(tree.first), len(tree.owner)
        if tree.sizes[SAMPLES] + self._rule.reach(self._problem, tree) <= samples:
            nodes *= 2
        else:
            samples *= 2
        if max(nodes // 2, samples) > MAX_SAMPLES * 1.5:
            warn(f"a search stopped early: its tree is full at {tree.sizes[SAMPLES]:,} states")
            return False
        self._bind(self.flat.copy(nodes, samples))
        return True

    def _bind(self, flat: FlatTree) -> None:
        self.flat, compiled = flat, self.simulation.compiled
        self._grow = Kernel(_grow, self._rule, self._problem, flat.tree, self._by_visits, compiled=compiled)
