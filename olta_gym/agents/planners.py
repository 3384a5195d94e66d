"""Finding and setting up the planner that an agent asks for."""

import importlib
from collections.abc import Mapping
from typing import Any

from olta_gym import checks
from olta_gym.agents.node import Node
from olta_gym.agents.search import Search

NAMES = ("oluct", "olop", "holop", "uct")


def find_planner(source: Any, continuous: bool) -> Any:
    """A built-in planner's class, or the user's planner behind the same front."""
    if source is None:
        source = "holop" if continuous else "oluct"
    source = getattr(source, "_planner_name", source)  # an agent's class stands for its planner
    if callable(source):
        checks.takes("planner", source, "search", "state")
        planner, name = _UsersPlanner(source), "a planner of your own"
    else:
        name = checks.choice("planner", source, NAMES)
        planner = getattr(importlib.import_module(f"olta_gym.agents.{name}"), f"{name.upper()}Planner")
    if continuous and not planner.continuous:
        raise ValueError(
            f"{name} needs finitely many actions, and the action space is a Box; list them with actions=[...], "
            "or use holop"
        )
    if planner.continuous and not continuous:
        raise ValueError(f"{name} needs a Box of actions, and these are finitely many; use oluct, olop or uct")
    return planner


class _UsersPlanner:
    continuous = False
    options: Mapping[str, Any] = {}
    defaults = usual = options
    unused: frozenset[str] = frozenset()

    def __init__(self, function: Any) -> None:
        self._function = function
        self.provides = frozenset(getattr(function, "provides", ["states", "returns"]))

    def __call__(self, search: Search) -> "_UsersPlanner":
        search.world.allow_restarts()
        self._search = search
        return self

    def plan(self) -> Node:
        root = self._function(self._search, self._search.state)
        if not isinstance(root, Node):
            raise TypeError(f"a planner must return an olta_gym.Node, got {checks.brief(root)}")
        if root.action is not None and root.action not in self._search.legal(self._search.state):
            raise ValueError(f"a planner must recommend one of search.legal(state), got {checks.brief(root.action)}")
        return root
