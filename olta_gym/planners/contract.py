"""What an agent asks of a planner: to plan, to carry a plan over a step, to say its doubt, and to improve it."""

import dataclasses
import enum
import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np

from olta_gym.compiled.kernel import Kernel
from olta_gym.messages.blame import warn
from olta_gym.model import Action, State, World
from olta_gym.planners import statistics
from olta_gym.planners.account import Account
from olta_gym.planners.settings import Settings, in_force
from olta_gym.planners.simulation import Simulation
from olta_gym.planners.stepping.runs import Steps
from olta_gym.planners.stepping.stepper import Stepper
from olta_gym.policy.policy import Policy

AGE = "the plan's age in steps"
NO_REWARD_IN_REACH = (
    "every simulated step has earned the same, and the episode's end is out of the search's reach, so the actions are "
    "arbitrary. If a reward comes later, give a larger budget or horizon, or a leaf_value that shows the way"
)


class Unsuitable(ValueError):
    """A planner cannot search this kind of actions, or cannot plan honestly on what the agent knows."""


@dataclasses.dataclass(slots=True)
class Situation:
    """What a decision is about. Only the agent changes it."""

    state: State
    allowed: int  # the actions, as bits
    steps_left: int  # before a step limit that the planner may see ends the episode; -1 where there is none
    depth: int  # the steps since the planner last started anew


class Plan(Protocol):
    """A planner's advice for one step, and through `children` for the later ones. Users see it as `agent.tree`."""

    @property
    def action(self) -> Action | None:
        """The recommended one, if there is any."""

    @property
    def tried(self) -> int:
        """Bit i is set if action i was weighed here. With a `Box` of actions it is 1."""

    @property
    def children(self) -> Mapping[Action, "Plan"]:
        """Where the actions lead."""

    @property
    def states(self) -> Sequence[State]:
        """The states that were predicted for this step, oldest first."""

    @property
    def returns(self) -> Sequence[float] | np.ndarray:
        """For each, the return from the step into it on."""

    def return_variance(self) -> float:
        """Of the recommended action's returns."""

    def cloud(self, simulation: Simulation, state: State) -> np.ndarray:
        """A new array with a row of features for each of `states`, and a last one for `state`."""

    def frozen(self) -> "Plan":
        """The same, safe from later searches."""


class Remedy(enum.Enum):
    NONE = "play it as it is"
    IMPROVE = "search on from it"
    REPLAN = "drop it"


class Doubt(NamedTuple):
    """`subject` says what is measured. If nothing is, or with `is_worded`, it is the whole of the reason."""

    remedy: Remedy
    subject: str
    size: float | None = None
    limit: float | None = None
    is_worded: bool = False


class Sketch(NamedTuple):
    """Lines of points, the chosen one last. A point is (x, y), and may go on with a second feature of a state."""

    title: str
    x_label: str
    y_label: str
    lines: list[np.ndarray]
    #: Where the search checked a policy's action: whether that held.
    holds: bool | None = None


class Traits(NamedTuple):
    """What must be known of a planner before it is made."""

    #: Its settings beyond those that all planners take, with their defaults. One that is None is its own to find.
    defaults: Mapping[str, Any]
    #: Those of them that hold even where the world or the criterion has its own.
    insists_on: frozenset[str] = frozenset()
    takes_finite_actions: bool = True
    takes_box: bool = False
    #: What its plans hold, for the criteria.
    provides: frozenset[str] = frozenset({"states", "returns"})
    #: Whether `budget` counts iterations and `horizon` the steps of a rollout, as in the paper.
    is_tree_search: bool = False
    #: Whether a plan is one sequence of actions, which may therefore be searched on the average of scenarios.
    plans_sequences: bool = False


class Planner:
    """It owns its data. Every model call that it makes goes on the account, within the account's limits."""

    traits: Traits
    #: If not, the agent spares itself the opening of an account for each decision.
    watches_the_account = True

    def __init__(self, settings: Settings, simulation: Simulation, account: Account) -> None:
        self.settings, self.simulation, self.account = settings, simulation, account
        self._distance = Kernel(statistics.mahalanobis)
        self._warnings: set[str] = set()

    @classmethod
    def adjust(cls, settings: Settings, world: World) -> Settings:
        """The last word on the settings: check those that are this planner's own, and derive what follows."""
        return settings

    @classmethod
    def make(cls, settings: Settings, simulation: Simulation, account: Account) -> "Planner":
        return cls(settings, simulation, account)

    def plan(self, now: Situation) -> Plan:
        """Search anew."""
        raise NotImplementedError

    def carry(self, plan: Any, played: Action, now: Situation) -> Plan | None:
        """What is left of the last plan, now that `played` has led here. It makes no model call."""
        return plan.children.get(played)

    def doubt(self, plan: Any, now: Situation) -> Doubt:
        """What a carried plan needs, for `auto`. It makes no model call.

        Unless a planner knows better, a plan holds for a few steps while the real state is typical of its own.
        """
        if objection := obstacle(plan, now):
            return Doubt(Remedy.REPLAN, objection)
        thrift = in_force(self.settings.thrift)
        if now.depth > (steps := round(4 * thrift)):
            return Doubt(Remedy.REPLAN, AGE, now.depth, steps)
        cloud = plan.cloud(self.simulation, now.state)
        distance, typical = self._distance.call(cloud, self.simulation.angle), math.sqrt(cloud.shape[1]) + thrift
        return Doubt(
            Remedy.NONE if distance <= typical else Remedy.REPLAN,
            "the real state's distance from the predicted ones",
            distance,
            typical,
        )

    def improve(self, plan: Any, now: Situation) -> Plan:
        """Search on from a carried plan, whose doubt has asked for that."""
        return self.plan(now)

    def still_holds(self, plan: Any, now: Situation) -> bool:
        """Whether a few model calls give what a carried plan assumes. It is asked now and then, of a `Model` alone."""
        return True

    def played(self, plan: Any) -> None:
        """A decision has been made from this plan."""

    def start_episode(self) -> None:
        """The next state does not follow from the last plan."""

    def forget(self) -> None:
        """Drop all that earlier searches have taught."""

    def sketch(self) -> Sketch | None:
        """A picture of the last search, for the replay. It is asked only where `simulation.is_watched`."""
        return None

    @property
    def policy(self) -> Policy | None:
        """What it has learned, for the user to keep."""
        return None

    def warn_once(self, text: str) -> None:
        """Warn, unless this planner has said the same before."""
        if text not in self._warnings:
            self._warnings.add(text)
            warn(text)

    def misfit(self) -> str | None:
        """The name of a planner that would suit the world better, if searching has shown that."""
        return None


class Anytime(Planner):
    """A planner whose search can stop after any step, name its best plan, and go on at the next decision.

    It knows of no limit: the loop here stops it. Its `doubt` asks for `IMPROVE` while the search is unfinished.
    """

    stepper: Stepper

    def start(self, now: Situation) -> None:
        """Begin a search from the real state."""
        raise NotImplementedError

    def resume(self, plan: Any, now: Situation) -> None:
        """Move the search to the real state, where `plan` was carried to."""
        raise NotImplementedError

    def advance(self, now: Situation) -> bool:
        """Search a little further. Returns False once this decision needs no more calls."""
        raise NotImplementedError

    def best(self, now: Situation) -> Plan:
        """What it would play if it had to stop now."""
        raise NotImplementedError

    def adopt(self, known: Sequence[Steps], now: Situation) -> None:
        """Take over the steps that another planner has simulated."""

    def plan(self, now: Situation) -> Plan:
        self.start(now)
        return self._search_on(now)

    def improve(self, plan: Any, now: Situation) -> Plan:
        self.resume(plan, now)
        return self._search_on(now)

    def _search_on(self, now: Situation) -> Plan:
        while not self.stepper.is_spent and self.advance(now):
            pass
        return self.best(now)


def care_of(thrift: float | None) -> float:
    """From 2 for the most cautious `auto` to 1/2 for the thriftiest, and 1 without it."""
    return 1.0 if thrift is None else 2 ** (1 - 2 * thrift)


def obstacle(plan: Plan, now: Situation) -> str | None:
    """Why a plan cannot be played whatever the criterion, by the paper's rule; None if it can."""
    if plan.action is None or now.allowed & ~plan.tried:
        return "the old plan has not weighed every action that is allowed here"
    if now.allowed != plan.tried and not now.allowed >> plan.action & 1:
        return "the old plan's action is masked"
    return None
