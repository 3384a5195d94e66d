"""The Physical Travelling Salesman Problem as the competition had it: a ship with thrust and inertia."""

import copy
import functools
import math
from collections.abc import Collection, Mapping
from typing import Any

import gymnasium as gym
import numpy as np

from olta_gym.actions import ActionList
from olta_gym.envs import ship
from olta_gym.envs.base import PAPER_EXPLORATION, EnvWorld, Outline, WorldEnv, setting
from olta_gym.envs.flight import FlightGuide
from olta_gym.envs.maps import waypoints
from olta_gym.envs.maps.formats import as_map
from olta_gym.envs.maps.layouts import GridMap, ShapeMap
from olta_gym.envs.maps.route import ROUTE_SETTINGS
from olta_gym.envs.misstep import as_threshold, misstep_rate
from olta_gym.messages import checks
from olta_gym.model import NamedLeaf

_PATIENCE = {30: 700, 40: 550, 50: 400}  # ticks for a waypoint, by their number
_USUAL_PATIENCE = 1000
_MARGIN = 2.0  # cells by which plans cut into a waypoint's disc, where there are missteps
_LAYOUT = "[x, y, θ, vx, vy, visited…]"


class CompetitionWorld(EnvWorld):
    action_names = ("coast", "left", "right", "thrust", "thrust, left", "thrust, right")
    feature_count = 5
    angle = 2
    rolls = True
    steps_a_second = 50
    defaults = {"budget": 300, "horizon": 50, "discount": 0.99, **PAPER_EXPLORATION}
    usual_calls = 16_000
    leaf_for_beam = "route"

    def __init__(self, layout: GridMap | ShapeMap, **settings: Any) -> None:
        if not isinstance(layout, GridMap):
            raise ValueError(f"the competition's ship needs a grid, but {layout.name} is a map of shapes")
        rate = misstep_rate(settings["misstep"], settings["misstep_includes_intended"], 6)
        self.map, self.settings = layout, {**settings, "map": layout}
        self.targets, count = np.array(layout.waypoints, float), len(layout.waypoints)
        self.dynamics = ship.Ship(
            ship.make_zones(layout.walls, self.targets), self.targets, ship.REACH, as_threshold(rate)
        )
        self.actions = ActionList(range(6))
        self.patience = _PATIENCE.get(count, _USUAL_PATIENCE)
        self.step_limit = count * int(self.patience)
        self.reward_range = (0.0, float(waypoints.most_at_once(self.targets, ship.REACH)))
        self.observation_size = 5 + count
        self.start = self.parse([*layout.start, math.pi / 2, 0, 0] + [0] * count)

    def spaces(self) -> tuple[gym.Space, gym.Space]:
        (width, height), count = self.map.walls.shape, len(self.targets)
        low = [-0.5, -0.5, -math.pi, -ship.MAX_SPEED, -ship.MAX_SPEED] + [0.0] * count
        high = [width - 0.5, height - 0.5, math.pi, ship.MAX_SPEED, ship.MAX_SPEED] + [1.0] * count
        return self.box(low, high), gym.spaces.Discrete(6)

    def parse(self, obs: Any, name: str = "obs") -> ship.State:
        x, y, angle, vx, vy, *visited = checks.vector(name, obs, self.observation_size, _LAYOUT)
        width, height = self.map.walls.shape
        if not (-0.5 <= x <= width - 0.5 and -0.5 <= y <= height - 0.5):
            raise ValueError(
                f"{name} is off the map: (x, y) must lie on the {width} × {height} grid, got ({x:g}, {y:g})"
            )
        if math.hypot(vx, vy) > ship.MAX_SPEED:
            raise ValueError(f"{name} must have a speed of at most {ship.MAX_SPEED}, got {math.hypot(vx, vy):g}")
        if abs(angle) > 1e6 or abs(angle / ship.TURN - round(angle / ship.TURN)) > 1e-3:
            raise ValueError(f"{name} must have a θ that is a multiple of π/60, got {angle:g}")
        low, high = waypoints.pack(visited, name)
        return x, y, float(round(angle / ship.TURN) % ship.HEADINGS), vx, vy, float(low), float(high)

    def outline(self) -> Outline:
        return Outline(self.map.walls.shape, 0.5, self.targets, ship.REACH)

    def key_action(self, arrow: str) -> int:
        return self.held_action([arrow])

    def held_action(self, arrows: Collection[str]) -> int:
        turn = 1 if "left" in arrows else 2 if "right" in arrows else 0
        return turn + (3 if "up" in arrows else 0)

    def leaf_values(self) -> Mapping[str, NamedLeaf]:
        return {"route": NamedLeaf(lambda: self._guide.usual_route, ROUTE_SETTINGS, lambda: self._guide)}

    @functools.cached_property
    def _guide(self) -> FlightGuide:
        searched = self
        if self.dynamics.slip_below:
            searched = copy.copy(self)
            searched.dynamics = self.dynamics._replace(slip_below=0, reach=ship.REACH - _MARGIN)
        return FlightGuide(searched, self.map, self.start)


class PTSPCompetition(WorldEnv):
    """Fly a ship through every waypoint in as few ticks as you can, by the rules of the PTSP competition.

    Actions: 0 coast, 1 left, 2 right, 3 thrust, 4 thrust and left, 5 thrust and right. Observation:
    `[x, y, θ, vx, vy, visited…]`, in cells and ticks, with y pointing up. Reward: 1 for each waypoint's first visit.
    The episode is truncated after 1,000 ticks with none (700, 550 and 400 on maps of 30, 40 and 50 waypoints). With
    probability `misstep` another action is applied; with `misstep_includes_intended`, any action.

    `map` is a grid file or a `GridMap`, and `start` and `waypoints` replace its own. The ship is 9 cells wide.
    """

    map = setting("map")

    def __init__(
        self,
        *,
        misstep: float = 0.0,
        map: Any = None,
        start: Any = None,
        waypoints: Any = None,
        misstep_includes_intended: bool = False,
        render_mode: str | None = None,
    ) -> None:
        layout = as_map(map, "harbour.map", start, waypoints)
        world = CompetitionWorld(layout, misstep=misstep, misstep_includes_intended=misstep_includes_intended)
        super().__init__(world, render_mode)
