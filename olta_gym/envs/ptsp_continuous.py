"""The Physical Travelling Salesman Problem in the plane."""

import functools
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from olta_gym.actions import ActionBox, ActionList
from olta_gym.compiled.angles import cos_sin, wrap
from olta_gym.compiled.jit import compiled_methods, inline
from olta_gym.compiled.kernel import Kernel
from olta_gym.envs.base import PAPER_EXPLORATION, EnvWorld, Outline, WorldEnv, setting
from olta_gym.envs.maps import waypoints
from olta_gym.envs.maps.formats import as_map
from olta_gym.envs.maps.layouts import CELL_SIZE, GridMap
from olta_gym.envs.maps.route import ROUTE_SETTINGS, continuous_route
from olta_gym.envs.maps.walls import Walls
from olta_gym.envs.misstep import as_threshold, misstep_rate, slipped
from olta_gym.envs.sensor import GaussianSensor
from olta_gym.messages import checks
from olta_gym.model import Leaf, NamedLeaf

State = tuple[float, float, float, float, float, float]  # x, y, θ, v, the waypoints left
TURN = math.radians(20)
START_SPEED, MAX_SPEED = 0.1, 0.2
_LAYOUT = "[x, y, θ, v, visited…]"


class Course(NamedTuple):
    """All that a step depends on, once the turn is known."""

    walls: Walls
    targets: np.ndarray  # [waypoint]: x, y
    radius: float
    near_target: np.ndarray  # for each cell of the walls' raster: does a waypoint's disc reach it?
    noise: float


@inline
def _drive(course: Course, state: State, turn: float, rng: Any) -> tuple[State, float, bool, bool]:
    x, y, heading, speed, low, high = state
    heading += turn
    cosine, sine = cos_sin(heading)
    dx, dy = speed * cosine, speed * sine
    crashed = course.walls.blocks(x, y, dx, dy)
    reward = 0.0
    if crashed:
        heading += math.pi
        reward = -1.0
    else:
        x, y = x + dx, y + dy
    dx, dy = course.noise * rng.standard_normal(), course.noise * rng.standard_normal()
    if not course.walls.blocks(x, y, dx, dy):
        x, y = x + dx, y + dy
    heading = wrap(heading + course.noise * rng.standard_normal())
    speed = min(max(speed + course.noise * rng.standard_normal(), 0.0), MAX_SPEED)
    if course.near_target[course.walls.cell_of(x, y)]:
        for waypoint in range(len(course.targets)):
            dx, dy = x - course.targets[waypoint, 0], y - course.targets[waypoint, 1]
            if dx * dx + dy * dy <= course.radius * course.radius and waypoints.is_left(low, high, waypoint):
                low, high = waypoints.without(low, high, waypoint)
                reward += 1.0
    return (x, y, heading, speed, low, high), reward, low + high == 0.0, crashed


def _vehicle(steering: Any) -> Any:
    """Add what both ways of steering share; a NamedTuple cannot have a base class."""

    def step(self: Any, state: State, action: Any, rng: Any) -> tuple[State, float, bool]:
        return self.move(state, self.slip(action, rng), rng)[:3]

    def keep(self: Any, state: State) -> State:
        return state

    def features(self: Any, state: State) -> tuple[float, ...]:
        return state[:4]

    def observation(self: Any, state: State, out: np.ndarray) -> np.ndarray:
        out[0], out[1], out[2], out[3] = state[:4]
        waypoints.write_visited(state[4], state[5], out)
        return out

    for method in (step, keep, features, observation):
        setattr(steering, method.__name__, method)
    return compiled_methods(steering)


@_vehicle
class ThreeTurns(NamedTuple):
    course: Course
    slip_below: int

    def choices(self) -> int:
        return 3

    def mask(self, state: State) -> int:
        return 0b111

    def slip(self, action: int, rng: Any) -> int:
        return slipped(action, 3, self.slip_below, rng)

    def move(self, state: State, action: int, rng: Any) -> tuple[State, float, bool, bool]:
        return _drive(self.course, state, (1 - action) * TURN, rng)

    def rollout_action(self, state: State, rng: Any) -> int:
        return 1


@_vehicle
class AnyTurn(NamedTuple):
    course: Course
    slip_below: int

    def mask(self, state: State) -> int:
        return 1

    def slip(self, action: tuple[float], rng: Any) -> tuple[float]:
        return (rng.uniform(-TURN, TURN),) if rng.bits() < self.slip_below else action

    def move(self, state: State, action: tuple[float], rng: Any) -> tuple[State, float, bool, bool]:
        return _drive(self.course, state, action[0], rng)

    def rollout_action(self, state: State, rng: Any) -> tuple[float]:
        return (0.0,)


@inline
def _in_wall(walls: Walls, x: float, y: float) -> bool:
    return walls.blocks(x, y, 0.0, 0.0)


class ContinuousPTSPWorld(EnvWorld):
    action_names = ("turn left", "straight", "turn right")
    feature_count = 4
    angle = 2
    noisy = 4
    rolls = True
    defaults = {"budget": 300, "horizon": 50, "discount": 0.99, **PAPER_EXPLORATION}
    usual_calls = 16_000
    thresholds = {"wasserstein": 0.15, "sdv": 0.02, "sdsd": 1.0, "rdv": 0.1}

    def __init__(self, layout: Any, **settings: Any) -> None:
        any_turn = checks.flag("continuous_actions", settings["continuous_actions"])
        rate = misstep_rate(settings["misstep"], settings["misstep_includes_intended"], 0 if any_turn else 3)
        noise = checks.number("noise", settings["noise"], 0, 1e6)
        self.observation_noise = checks.number("observation_noise", settings["observation_noise"], 0)
        self.map = layout
        self.settings = {**settings, "map": layout}
        if isinstance(layout, GridMap):
            self.cell_size = CELL_SIZE if settings["cell_size"] is None else settings["cell_size"]
            self.cell_size = checks.number("cell_size", self.cell_size, 1e-4, 1e4)
            self.step_limit = layout.step_limit(cells_per_step=START_SPEED / self.cell_size)
        elif settings["cell_size"] is not None:
            raise ValueError(f"cell_size scales a grid, but {layout.name} is a map of shapes")
        else:
            self.cell_size = 1.0
        self.walls, start, self.targets = layout.in_plane(self.cell_size)
        course = Course(self.walls, self.targets, layout.waypoint_radius, self._near_targets(), noise)
        self.dynamics = (AnyTurn if any_turn else ThreeTurns)(course, as_threshold(rate))
        self.actions = ActionBox(self._turns()) if any_turn else ActionList(range(3))
        self.reward_range = (-1.0, float(waypoints.most_at_once(self.targets, layout.waypoint_radius)))
        self.observation_size = 4 + len(self.targets)
        self.start = (*start, wrap(layout.heading), START_SPEED, *self.exact_part([0] * self.observation_size)[1])
        self._in_wall = Kernel(_in_wall, self.walls)
        self._low, self._high = [0.0, 0.0, -math.pi, 0.0], [self.walls.width, self.walls.height, math.pi, MAX_SPEED]
        if self.observation_noise:
            self.sensor = GaussianSensor(self, self._low, self._high)

    def spaces(self) -> tuple[gym.Space, gym.Space]:
        observations = self.box(self._low + [0.0] * len(self.targets), self._high + [1.0] * len(self.targets))
        return observations, gym.spaces.Discrete(3) if self.actions.count else self._turns()

    def parse(self, obs: Any, name: str = "obs") -> State:
        x, y, heading, speed, *visited = checks.vector(name, obs, self.observation_size, _LAYOUT)
        if not self._holds(x, y):
            x, y = self._undo_rounding(x, y, name)
        if not 0 <= speed <= MAX_SPEED + 1e-7:
            raise ValueError(f"{name} must have v in [0, {MAX_SPEED}], got {speed:g}")
        low, high = waypoints.pack(visited, name)
        return x, y, wrap(heading), min(speed, MAX_SPEED), float(low), float(high)

    def exact_part(self, obs: Any) -> tuple[list[float], tuple[float, ...]]:
        values = checks.vector("obs", obs, self.observation_size, _LAYOUT)
        return values[:4], tuple(map(float, waypoints.pack(values[4:])))

    def is_free(self, points: np.ndarray) -> np.ndarray:
        return np.array([self._holds(x, y) for x, y in points[:, :2].tolist()])

    def outline(self) -> Outline:
        return Outline((self.walls.width, self.walls.height), 0.0, self.targets, self.map.waypoint_radius)

    def key_action(self, arrow: str) -> Any:
        turn = {"left": 1, "right": -1}.get(arrow, 0)
        return 1 - turn if self.actions.count else np.array([turn * TURN])

    def leaf_values(self) -> Mapping[str, NamedLeaf]:
        return {"route": NamedLeaf(lambda: self._route, ROUTE_SETTINGS)}

    @functools.cached_property
    def _route(self) -> Leaf:
        points = np.vstack([self.start[:2], self.targets])
        return continuous_route(self.map.lattice(self.cell_size), self.walls, points, START_SPEED)

    def _holds(self, x: float, y: float) -> bool:
        return 0 <= x <= self._high[0] and 0 <= y <= self._high[1] and not self._in_wall.call(x, y)

    def _undo_rounding(self, x: float, y: float, name: str) -> tuple[float, float]:
        """Conversion to float32 can move a point just into a wall."""
        for x_factor in (1 - 2e-7, 1 + 2e-7):
            for y_factor in (1 - 2e-7, 1 + 2e-7):
                if self._holds(x * x_factor, y * y_factor):
                    return x * x_factor, y * y_factor
        raise ValueError(
            f"{name} is off the map or in a wall: (x, y) must be a free point of "
            f"[0, {self.walls.width:g}] × [0, {self.walls.height:g}], got ({x:g}, {y:g})"
        )

    def _near_targets(self) -> np.ndarray:
        near = np.zeros(self.walls.cells.shape, bool)
        reach = self.map.waypoint_radius * self.walls.scale + 1
        for i, j in self.targets * self.walls.scale + 1:
            near[max(int(i - reach), 0) : int(i + reach) + 1, max(int(j - reach), 0) : int(j + reach) + 1] = True
        return near

    @staticmethod
    def _turns() -> gym.spaces.Box:
        return gym.spaces.Box(-TURN, TURN, (1,), np.float64)


class PTSPContinuous(WorldEnv):
    """Steer a vehicle, whose speed drifts, through every waypoint.

    Actions: 0 turn +20°, 1 straight, 2 turn −20°; with `continuous_actions`, `[turn]` in radians between
    those. Observation: `[x, y, θ, v, visited…]`. Reward: 1 for each waypoint's first visit, and −1 for a
    crash, which leaves the vehicle in place and facing back. Each step adds Gaussian `noise` to x, y, θ and
    v; `observation_noise` is added only to what is observed of them. With probability `misstep` another
    action is applied; with `misstep_includes_intended`, any action.

    `map` is a file, a `ShapeMap` or a `GridMap`, by default the paper's. `start` and `waypoints` replace the
    map's own; on a grid they are cells (i, j), each a square of side `cell_size` (0.025 by default).
    """

    map, noise, observation_noise = setting("map"), setting("noise"), setting("observation_noise")

    def __init__(
        self,
        *,
        misstep: float = 0.1,
        noise: float = 0.02,
        map: Any = None,
        start: Any = None,
        waypoints: Any = None,
        cell_size: float | None = None,
        continuous_actions: bool = False,
        observation_noise: float = 0.0,
        misstep_includes_intended: bool = False,
        render_mode: str | None = None,
    ) -> None:
        world = ContinuousPTSPWorld(
            as_map(map, "paper_continuous.toml", start, waypoints),
            misstep=misstep,
            noise=noise,
            cell_size=cell_size,
            continuous_actions=continuous_actions,
            observation_noise=observation_noise,
            misstep_includes_intended=misstep_includes_intended,
        )
        super().__init__(world, render_mode)
