"""A planner of the user's own: a function `(search, state)` that fills a tree of `Node`s."""

import statistics
from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from olta_gym.messages import checks
from olta_gym.model import State
from olta_gym.planners.account import Account
from olta_gym.planners.contract import Planner, Situation, Traits
from olta_gym.planners.settings import Settings, in_force
from olta_gym.planners.simulation import Simulation
from olta_gym.planners.tree.loop import TREE_DEFAULTS


class Node:
    """A planner of your own fills a tree of these nodes, and returns its root.

    Actions are the indices that `search.legal` gives. The agent plays the action whose child has the highest mean
    return.
    """

    def __init__(self) -> None:
        self.states: list[State] = []
        self.returns: list[float] = []
        self._children: dict[int, Node] = {}

    def child(self, action: int) -> "Node":
        """Return the node that an action leads to, and make it if it is new."""
        if action not in self._children:
            self._children[int(action)] = type(self)()
        return self._children[action]

    def add(self, state: State, value: float) -> None:
        """Store a state that was sampled at this node, with the return from the step into the node onward."""
        self.states.append(state)
        self.returns.append(value)

    @property
    def children(self) -> dict[int, "Node"]:
        return {action: child for action, child in self._children.items() if child.returns}

    @property
    def action(self) -> int | None:
        children = self.children
        return max(children, key=lambda action: statistics.fmean(children[action].returns), default=None)

    @property
    def tried(self) -> int:
        return sum(1 << action for action in self.children)

    def return_variance(self) -> float:
        return float(np.var(self._children[self.action or 0].returns))

    def cloud(self, simulation: Simulation, state: State) -> np.ndarray:
        return simulation.features([*self.states, state])

    def frozen(self) -> "Node":
        return self


class Search:
    """A planner of your own simulates through this object. It should pass states on, and not look into them.

    It may read the settings `budget`, `horizon`, `discount` and `exploration`, and draw from `rng`, which has
    `random()` and `integers(n)`.
    """

    def __init__(self, settings: Settings, simulation: Simulation, account: Account, now: Situation) -> None:
        self.budget, self.horizon = in_force(settings.budget), in_force(settings.horizon)
        self.discount, self.exploration = in_force(settings.discount), in_force(settings.exploration)
        self.rng = simulation.rng
        self._problem = simulation.problem(self.horizon, self.discount)
        self._account, self._now = account, now

    @property
    def exhausted(self) -> bool:
        """Whether the time is up, or `max_calls` has no room for another step and rollout."""
        return self._account.is_late or self._account.calls_left <= self.horizon

    def start(self) -> State:
        """Return the current state, or a sample of the belief if the state is hidden."""
        return self._problem.start(self._now.state)

    def legal(self, state: State) -> list[int]:
        """Return the indices of the actions that are allowed in a state."""
        model = self._problem.model
        mask = self._now.allowed if state is self._now.state else model.mask(state)
        return [action for action in range(model.choices()) if mask >> action & 1]

    def step(self, state: State, action: int) -> tuple[State, float, bool]:
        """Make one model call, and return the next state, the reward, and whether the episode ends."""
        model = self._problem.model
        action = checks.whole("a planner's action", action, 0, model.choices() - 1)
        self._account.calls += 1
        self._account.tell_of_a_wait()
        state, reward, terminated = model.step(state, action, self._problem.noise)
        return model.keep(state), reward, bool(terminated)

    def evaluate(self, state: State) -> float:
        """Play a rollout of `horizon` steps, and give its return, including any leaf value at its end."""
        value, calls = self._problem.evaluate(state)
        self._account.calls += calls
        self._account.tell_of_a_wait()
        return value


PlanningFunction: TypeAlias = Callable[[Search, State], Node]


class UsersPlanner(Planner):
    traits = Traits(TREE_DEFAULTS, is_tree_search=True)

    def __init__(
        self, function: PlanningFunction, settings: Settings, simulation: Simulation, account: Account
    ) -> None:
        super().__init__(settings, simulation, account)
        self._function = function
        simulation.world.prepare(restarts=True, counts_down=True)

    def plan(self, now: Situation) -> Node:
        search = Search(self.settings, self.simulation, self.account, now)
        root = self._function(search, now.state)
        if not isinstance(root, Node):
            raise TypeError(f"a planner must return an olta_gym.Node, got {checks.brief(root)}")
        if root.action is not None and root.action not in search.legal(now.state):
            raise ValueError(f"a planner must recommend one of search.legal(state), got {checks.brief(root.action)}")
        return root
