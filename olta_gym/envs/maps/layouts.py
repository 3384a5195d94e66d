"""Maps for the PTSP: a grid of cells, or shapes in the plane. A map is checked when it is made."""

import functools
import math
import numbers
import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from olta_gym.envs.maps.lattice import UNREACHED, Lattice, grid_lattice, shape_lattice
from olta_gym.envs.maps.walls import Walls, grid_walls, shape_walls
from olta_gym.envs.maps.waypoints import MAX_WAYPOINTS
from olta_gym.messages import checks
from olta_gym.system import files

MAX_SIDE = 4096
MAX_SHAPES = 5000
CELL_SIZE = 0.025
WAYPOINT_RADIUS = 0.1
TOML_VERSION = 1


class MapError(ValueError):
    """A fault in a map. `part` is the argument at fault and `cell` its place on a grid, for naming a line."""

    def __init__(self, message: str, part: str = "", cell: tuple[int, int] | None = None) -> None:
        super().__init__(message)
        self.part, self.cell = part, cell


class _Map:
    name: str

    def text(self) -> str:
        """The map as the text of a file."""
        raise NotImplementedError

    def save(self, path: str | os.PathLike[str]) -> None:
        files.write_text(Path(path), self.text(), "map")

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Map) and self.identity() == other.identity()

    def __hash__(self) -> int:
        return hash(self.identity())

    def identity(self) -> Any:
        return self.text()

    def __deepcopy__(self, memo: dict[int, Any]) -> "_Map":
        return self

    def __str__(self) -> str:
        return self.text().rstrip()

    def __repr__(self) -> str:
        return f"<{type(self).__name__} {self.name}>"


class GridMap(_Map):
    """This is a map of square cells, which are counted from the bottom left.

    `walls[i, j]` is true for a blocked cell. `start` is a cell (i, j), and `waypoints` is a list of them.
    """

    waypoint_radius = WAYPOINT_RADIUS
    heading = 0.0

    def __init__(self, walls: Any, start: Any, waypoints: Any, *, name: str = "grid") -> None:
        shape = np.shape(walls)
        if len(shape) != 2 or not 1 <= min(shape) <= max(shape) <= MAX_SIDE:
            raise MapError(f"walls must be a 2-D array with sides from 1 to {MAX_SIDE:,}, got shape {shape}")
        self.name = name
        self.walls = np.array(walls, bool, order="C")
        self.walls.flags.writeable = False
        self.start = self._cell("start", _start(start))
        self.waypoints = tuple(self._cell("waypoints", point) for point in _waypoints(waypoints))
        sources = np.zeros(shape, bool)
        sources[self.start] = True
        reach = self.lattice().distances(sources)
        for number, cell in enumerate(self.waypoints):
            if cell in (self.start, *self.waypoints[:number]):
                raise MapError(f"the waypoint {cell} shares its cell with the start or another one", "waypoints", cell)
            if reach[cell] == UNREACHED:
                raise MapError(f"the waypoint {cell} is sealed off from the start {self.start}", "waypoints", cell)
        self._farthest = int(max(reach[cell] for cell in self.waypoints))

    def _cell(self, part: str, point: list[float]) -> tuple[int, int]:
        what = "start" if part == "start" else "waypoint"
        (width, height), (i, j) = self.walls.shape, map(int, point)
        if [i, j] != point or not (0 <= i < width and 0 <= j < height):
            place = f"({point[0]:g}, {point[1]:g})"
            raise MapError(f"the {what} {place} is not a cell of the {width} × {height} grid", part)
        if self.walls[i, j]:
            raise MapError(f"the {what} ({i}, {j}) is in a wall", part, (i, j))
        return i, j

    def lattice(self, cell_size: float = 1.0) -> Lattice:
        return grid_lattice(self.walls, cell_size)

    def in_plane(self, cell_size: float) -> tuple[Walls, tuple[float, ...], np.ndarray]:
        """The walls, the start and the waypoints for the continuous PTSP."""
        points = (np.array([self.start, *self.waypoints]) + 0.5) * cell_size
        return grid_walls(self.walls, cell_size), tuple(points[0].tolist()), points[1:].copy()

    def step_limit(self, cells_per_step: float) -> int:
        """Room for several tours: 12 × √waypoints × the way to the farthest one, in whole thousands."""
        steps = 12 * math.sqrt(len(self.waypoints)) * self._farthest / cells_per_step
        return 1000 * max(math.ceil(steps / 1000), 1)

    def text(self) -> str:
        marks = np.where(self.walls, ord("@"), ord(".")).astype(np.uint8)
        marks[self.start] = ord("S")
        marks[tuple(zip(*self.waypoints, strict=True))] = ord("C")
        rows = "\n".join(row.tobytes().decode() for row in marks.T[::-1])
        return f"type octile\nheight {marks.shape[1]}\nwidth {marks.shape[0]}\nmap\n{rows}\n"

    def identity(self) -> Any:
        return self.text(), self.waypoints


class ShapeMap(_Map):
    """This is a map of `size` (width, height) whose walls are rectangles and circles.

    A rectangle is (centre x, centre y, width, height) and a circle (x, y, radius). The vehicle starts at the point
    `start`, facing `heading`, in radians from the x axis.
    """

    def __init__(
        self,
        size: Any,
        start: Any,
        waypoints: Any,
        *,
        rectangles: Any = (),
        circles: Any = (),
        waypoint_radius: float = WAYPOINT_RADIUS,
        heading: float = 0.0,
        name: str = "shapes",
    ) -> None:
        self.name = name
        self.size = tuple(_rows("size", [size], "[width, height]", 1, positive_from=0)[0])
        if not 0.01 <= min(self.size) <= max(self.size) <= 10_000:
            raise MapError(f"size must have sides from 0.01 to 10,000, got {checks.brief(size)}", "size")
        self.start: Any = tuple(_start(start))
        self.waypoints = tuple(map(tuple, _waypoints(waypoints)))
        self.rectangles = tuple(map(tuple, _rows("rectangles", rectangles, "[x, y, width, height]", MAX_SHAPES)))
        self.circles = tuple(map(tuple, _rows("circles", circles, "[x, y, radius]", MAX_SHAPES)))
        self.waypoint_radius = _blame("waypoint_radius", checks.number, waypoint_radius, 1e-6, 10_000)
        self.heading = _blame("heading", checks.number, heading, -2 * math.pi, 2 * math.pi)
        self._walls = shape_walls(
            self.size[0], self.size[1], np.reshape(self.rectangles, (-1, 4)), np.reshape(self.circles, (-1, 3))
        )
        for part, what, points in [("start", "start", [self.start]), ("waypoints", "waypoint", self.waypoints)]:
            for x, y in points:
                if not (0 <= x <= self.size[0] and 0 <= y <= self.size[1]):
                    raise MapError(f"the {what} ({x:g}, {y:g}) is off the map", part)
                if self._walls.blocks(x, y, 0.0, 0.0):
                    raise MapError(f"the {what} ({x:g}, {y:g}) is in a wall", part)
        self._check_reachable()

    def _check_reachable(self) -> None:
        """Search a lattice of 512 points a side, so a gap narrower than its spacing may count as closed."""
        reached = self.lattice().distances(self._in_sight(*self.start)) < UNREACHED
        for x, y in self.waypoints:
            if not reached[self._in_sight(x, y)].any():
                raise MapError(f"the waypoint ({x:g}, {y:g}) is sealed off from the start", "waypoints")

    def _in_sight(self, x: float, y: float) -> np.ndarray:
        """The lattice points next to (x, y) that no wall parts from it."""
        moves, spacing = self.lattice().moves, self.lattice().spacing
        seen: Any = np.zeros(moves.shape, bool)
        for i in range(max(int(x / spacing) - 1, 0), min(int(x / spacing) + 2, seen.shape[0])):
            for j in range(max(int(y / spacing) - 1, 0), min(int(y / spacing) + 2, seen.shape[1])):
                seen[i, j] = not self._walls.blocks(x, y, (i + 0.5) * spacing - x, (j + 0.5) * spacing - y)
        return seen

    def lattice(self, cell_size: float = 1.0) -> Lattice:
        return self._lattice

    @functools.cached_property
    def _lattice(self) -> Lattice:
        return shape_lattice(self._walls)

    def in_plane(self, cell_size: float) -> tuple[Walls, tuple[float, ...], np.ndarray]:
        return self._walls, self.start, np.array(self.waypoints)

    def text(self) -> str:
        lines = [f"version = {TOML_VERSION}", f"size = {list(self.size)}", f"start = {list(self.start)}"]
        lines += [f"heading = {self.heading}", f"waypoint_radius = {self.waypoint_radius}"]
        for key in ("waypoints", "rectangles", "circles"):
            lines += [f"{key} = [", *(f"    {list(row)}," for row in getattr(self, key)), "]"]
        return "\n".join(lines) + "\n"


def _blame(part: str, check: Any, *args: Any) -> Any:
    try:
        return check(part, *args)
    except (TypeError, ValueError) as error:
        raise MapError(str(error), part) from None


def _rows(part: str, rows: Any, layout: str, limit: int, positive_from: int = 2) -> list[list[float]]:
    if isinstance(rows, str | dict) or not isinstance(rows, Iterable):
        raise MapError(f"{part} must be a list of {layout}, got {checks.brief(rows)}", part)
    rows = list(rows)
    if len(rows) > limit:
        raise MapError(f"a map has at most {limit:,} {part}, got {len(rows):,}", part)
    checked = [_blame(part, checks.vector, row, layout.count(",") + 1, layout) for row in rows]
    for row in checked:
        if min(row[positive_from:], default=1) <= 0 or max(map(abs, row)) > 1e9:
            raise MapError(f"{part} must be {layout} with sizes above 0 and no number past 1e9, got {row}", part)
    return checked


def _start(start: Any) -> list[float]:
    if start is None:
        raise MapError("the map has no start; add one, or give start=")
    return _rows("start", [start], "[x, y]", 1)[0]


def _waypoints(waypoints: Any) -> list[list[float]]:
    if isinstance(waypoints, list | tuple | np.ndarray) and len(waypoints) and isinstance(waypoints[0], numbers.Real):
        waypoints = [waypoints]
    points = _rows("waypoints", () if waypoints is None else waypoints, "[x, y]", MAX_WAYPOINTS)
    if not points:
        raise MapError("the map has no waypoint; add one, or give waypoints=", "waypoints")
    return points
