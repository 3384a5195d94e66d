"""The Physical Travelling Salesman Problem on a grid."""

import functools
import math
from collections.abc import Hashable, Mapping
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from olta_gym.actions import ActionList
from olta_gym.compiled.jit import compiled_methods, natural
from olta_gym.envs.base import PAPER_EXPLORATION, EnvWorld, Outline, WorldEnv, setting
from olta_gym.envs.maps import waypoints
from olta_gym.envs.maps.formats import as_map
from olta_gym.envs.maps.layouts import GridMap
from olta_gym.envs.maps.route import ROUTE_SETTINGS, discrete_route
from olta_gym.envs.misstep import as_threshold, misstep_rate, slipped
from olta_gym.messages import checks
from olta_gym.model import Leaf, NamedLeaf, Rows

State = tuple[int, int, int, int]  # cell (i * height + j), last action applied, the waypoints left
_HEADINGS = (0.0, -math.pi / 2, -math.pi, math.pi / 2)
_MASKS = np.array([[bits >> action & 1 for action in range(4)] for bits in range(16)], np.int8)


@compiled_methods
class GridDynamics(NamedTuple):
    height: int
    slip_below: int
    cells: np.ndarray  # four bits for the free moves, and above them the cell's waypoint plus one
    strides: np.ndarray  # [free moves * 4 + action]: what the move adds to the cell's number

    def choices(self) -> int:
        return 4

    def mask(self, state: State) -> int:
        return int(self.cells[natural(state[0])]) & 15

    def slip(self, action: int, rng: Any) -> int:
        return slipped(action, 4, self.slip_below, rng)

    def move(self, state: State, action: int, rng: Any) -> tuple[State, float, bool, bool]:
        cell, _, low, high = state
        stride = int(self.strides[natural(self.mask(state) * 4 + action)])
        cell += stride
        waypoint = (int(self.cells[natural(cell)]) >> 4) - 1
        if waypoint >= 0 and waypoints.is_left(low, high, waypoint):
            low, high = waypoints.without(low, high, waypoint)
            return (cell, action, low, high), 1.0, low + high == 0, stride == 0
        return (cell, action, low, high), 0.0, False, stride == 0

    def step(self, state: State, action: int, rng: Any) -> tuple[State, float, bool]:
        return self.move(state, self.slip(action, rng), rng)[:3]

    def keep(self, state: State) -> State:
        return state

    def rollout_action(self, state: State, rng: Any) -> int:
        return state[1]

    def features(self, state: State) -> tuple[float, float, float, float]:
        return float(state[0] // self.height), float(state[0] % self.height), _HEADINGS[state[1]], 1.0

    def observation(self, state: State, out: np.ndarray) -> np.ndarray:
        out[0], out[1], out[2], out[3] = self.features(state)
        waypoints.write_visited(state[2], state[3], out)
        return out


class DiscretePTSPWorld(EnvWorld):
    actions = ActionList(range(4))
    action_names = ("right", "down", "left", "up")
    feature_count = 4
    angle = 2
    discrete = True
    defaults = {"budget": 200, "horizon": 20, "discount": 0.99, **PAPER_EXPLORATION}
    usual_calls = 4650
    thresholds = {"sdm": 0.7, "sdv": 0.2, "sdsd": 1.5, "rdv": 0.1}

    def __init__(self, grid: Any, **settings: Any) -> None:
        rate = misstep_rate(settings["misstep"], settings["misstep_includes_intended"], 4)
        if not isinstance(grid, GridMap):
            raise ValueError(f"{grid.name}: PTSPDiscrete needs a grid, and this map is made of shapes")
        self.map = grid
        self.settings = {**settings, "map": grid}
        self._width, self._height = grid.walls.shape
        cells = grid.lattice().moves.astype(np.uint16)
        for number, cell in enumerate(grid.waypoints, 1):
            cells[cell] |= number << 4
        strides = (_MASKS * np.array([self._height, -1, -self._height, 1])).ravel()
        self.dynamics = GridDynamics(self._height, as_threshold(rate), cells.ravel(), strides)
        self.observation_size = 4 + len(grid.waypoints)
        self.start = self.parse([*grid.start, 0, 1] + [0] * len(grid.waypoints))
        self.step_limit = grid.step_limit(cells_per_step=1)

    def spaces(self) -> tuple[gym.Space, gym.Space]:
        count = len(self.map.waypoints)
        high = [max(self._width - 1, 1), max(self._height - 1, 1), math.pi, 1.0] + [1.0] * count
        return self.box([0.0, 0.0, -math.pi, 0.0] + [0.0] * count, high), gym.spaces.Discrete(4)

    def info(self, state: State) -> dict[str, Any]:
        return {"action_mask": _MASKS.take(self.dynamics.cells[state[0]] & 15, axis=0)}

    def parse(self, obs: Any, name: str = "obs") -> State:
        x, y, heading, speed, *visited = checks.vector(name, obs, self.observation_size, "[x, y, θ, v, visited…]")
        i, j, quarters = int(x), int(y), heading / (math.pi / 2)
        if not (0 <= i == x < self._width and 0 <= j == y < self._height):
            raise ValueError(
                f"{name} is off the map: x and y must be whole numbers up to {self._width - 1} and "
                f"{self._height - 1}, got ({x:g}, {y:g})"
            )
        if not self.dynamics.cells.item(i * self._height + j) & 15:
            raise ValueError(f"{name} must be a free cell with a way out, got ({i}, {j})")
        if speed != 1 or abs(quarters - round(quarters)) > 0.01:
            raise ValueError(f"{name} must have v = 1 and θ a multiple of π/2, got v = {speed:g}, θ = {heading:g}")
        return (i * self._height + j, -round(quarters) & 3, *waypoints.pack(visited, name))

    def keys(self, states: Rows) -> list[Hashable]:
        """The heading changes nothing that follows."""
        return super().keys(np.array(states, np.int64).reshape(-1, 4)[:, [0, 2, 3]])

    def outline(self) -> Outline:
        return Outline(self.map.walls.shape, 0.5, np.array(self.map.waypoints), 0.38)

    def key_action(self, arrow: str) -> int:
        return self.action_names.index(arrow)

    def leaf_values(self) -> Mapping[str, NamedLeaf]:
        return {"route": NamedLeaf(lambda: self._route, ROUTE_SETTINGS)}

    @functools.cached_property
    def _route(self) -> Leaf:
        return discrete_route(self.map)


class PTSPDiscrete(WorldEnv):
    """Visit every waypoint of a grid, one cell a step.

    Actions: 0 right, 1 down, 2 left, 3 up; a blocked move stays in place. Observation:
    `[x, y, θ, v, visited…]`, where θ is the direction of the last move and v is 1. Reward: 1 for each
    waypoint's first visit. `info["action_mask"]` marks the free moves. With probability `misstep` another
    action is applied; with `misstep_includes_intended`, any action.

    `map` is a grid file or a `GridMap`, by default the paper's. `start` and `waypoints` are cells (i, j),
    counted from the bottom left, and replace the map's own.
    """

    metadata = {**WorldEnv.metadata, "render_fps": 15}
    map = setting("map")

    def __init__(
        self,
        *,
        misstep: float = 0.1,
        map: Any = None,
        start: Any = None,
        waypoints: Any = None,
        misstep_includes_intended: bool = False,
        render_mode: str | None = None,
    ) -> None:
        grid = as_map(map, "paper_discrete.map", start, waypoints)
        world = DiscretePTSPWorld(grid, misstep=misstep, misstep_includes_intended=misstep_includes_intended)
        super().__init__(world, render_mode)
