"""The planners by name. Each is imported when it is first asked for."""

import functools
import importlib
from collections.abc import Callable
from typing import NamedTuple

from olta_gym.messages import checks
from olta_gym.model import World
from olta_gym.planners.account import Account
from olta_gym.planners.contract import Planner, Traits, Unsuitable
from olta_gym.planners.settings import Settings
from olta_gym.planners.simulation import Simulation
from olta_gym.planners.users import PlanningFunction, UsersPlanner

#: The module under `planners`, and the class.
PLANNERS = {
    "oluct": ("tree.oluct", "OLUCTPlanner"),
    "olop": ("tree.olop", "OLOPPlanner"),
    "holop": ("tree.holop", "HOLOPPlanner"),
    "uct": ("tree.uct", "UCTPlanner"),
    "pomcp": ("tree.pomcp", "POMCPPlanner"),
    "graph": ("graph.planner", "GraphPlanner"),
    "beam": ("beam.planner", "BeamPlanner"),
    "cem": ("trajectory.cem", "CEMPlanner"),
    "icem": ("trajectory.published", "ICEMPlanner"),
    "mppi": ("trajectory.published", "MPPIPlanner"),
    "ilqg": ("trajectory.published", "ILQGPlanner"),
    "rollout": ("rollout.planner", "RolloutPlanner"),
}


class Entry(NamedTuple):
    name: str
    traits: Traits
    adjust: Callable[[Settings, World], Settings]
    make: Callable[[Settings, Simulation, Account], Planner]


def find_planner(source: str | PlanningFunction, world: World, is_chosen: bool = False) -> Entry:
    """A built-in planner or the user's function, if it can plan over the world's actions.

    A beam takes a `Box` only if the choice has found that it suits, and can take over again.
    """
    if callable(source):
        checks.takes("planner", source, "search", "state")
        provides = frozenset(getattr(source, "provides", UsersPlanner.traits.provides))
        traits, name = UsersPlanner.traits._replace(provides=provides), getattr(source, "__name__", "your planner")
        entry = Entry(name, traits, UsersPlanner.adjust, functools.partial(UsersPlanner, source))
    else:
        module, class_name = PLANNERS[checks.choice("planner", source, PLANNERS)]
        kind = getattr(importlib.import_module(f"olta_gym.planners.{module}"), class_name)
        entry = Entry(source, kind.traits, kind.adjust, kind.make)
    if not world.actions.count and not (entry.traits.takes_box or is_chosen):
        raise Unsuitable(
            f"{entry.name} needs finitely many actions, and the action space is a Box; list them with actions=[...], "
            "or use holop or cem"
        )
    if world.actions.count and not entry.traits.takes_finite_actions:
        raise Unsuitable(f"{entry.name} needs a Box of actions, and these are finitely many; use oluct, olop or uct")
    return entry
