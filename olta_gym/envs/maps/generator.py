"""Seeded random maps, so that a result need not rest on one map."""

import math

import numpy as np

from olta_gym.envs.maps.lattice import UNREACHED, grid_lattice
from olta_gym.envs.maps.layouts import MAX_SIDE, GridMap, MapError, ShapeMap
from olta_gym.envs.maps.walls import shape_walls
from olta_gym.envs.maps.waypoints import MAX_WAYPOINTS
from olta_gym.messages import checks

KINDS = ("grid", "maze", "shapes")
_ATTEMPTS = 20


def generate_map(
    kind: str = "grid", *, seed: int = 0, size: int | None = None, waypoints: int | None = None, density: float = 0.2
) -> GridMap | ShapeMap:
    """Return a random map whose waypoints can all be reached.

    A "grid" has `size` cells a side, 21 by default, with blocks over about the share `density` of it, and 6 waypoints.
    "shapes" is a plane whose side is `size`, 5 by default, with rectangles, circles and 3 waypoints. A "maze" is a grid
    of 256 cells a side by default, with up to 8 × 8 rooms and 6 waypoints. It is wide enough for the continuous PTSP,
    and takes no density.
    """
    shapes = checks.choice("kind of map", kind, KINDS) == "shapes"
    usual = {"grid": 21, "maze": 256, "shapes": 5}[kind]
    size = checks.whole("size", usual if size is None else size, 2 if shapes else 4, 50 if shapes else MAX_SIDE)
    count = checks.whole("waypoints", (3 if shapes else 6) if waypoints is None else waypoints, 1, MAX_WAYPOINTS)
    density = checks.number("density", density, 0, 0.6)
    rng, name = np.random.default_rng(checks.whole("seed", seed)), f"{kind}-{seed}"
    for _ in range(_ATTEMPTS):
        try:
            if shapes:
                return _shapes(rng, size, count, density, name)
            return _populate(rng, _maze(rng, size) if kind == "maze" else _blocks(rng, size, density), count, name)
        except MapError:
            continue
    raise ValueError(f"found no room for {count} waypoints at size {size}; raise the size, or lower the density")


def _blocks(rng: np.random.Generator, size: int, density: float) -> np.ndarray:
    walls, covered = np.zeros((size, size), bool), 0
    while covered < density * walls.size:
        (i, j), (wide, high) = rng.integers(size, size=2), rng.integers(1, size // 4 + 2, size=2)
        block = walls[i : i + wide, j : j + high]
        covered += int((~block).sum())
        block[:] = True
    return walls


def _maze(rng: np.random.Generator, size: int) -> np.ndarray:
    """A spanning tree of rooms by a depth-first walk, with a few more doors."""
    rooms = min(8, (size - 1) // 2)
    thick = max(size // 100, 1)
    edges = np.linspace(0, size - thick, rooms + 1).astype(int)
    walls = np.ones((size, size), bool)

    def join(first: tuple[int, int], second: tuple[int, int]) -> None:
        (i, j), (k, m) = sorted([first, second])
        walls[edges[i] + thick : edges[k + 1], edges[j] + thick : edges[m + 1]] = False

    path, seen = [(0, 0)], {(0, 0)}
    join(path[0], path[0])
    while path:
        i, j = path[-1]
        beside = [
            (k, m) for k, m in [(i + 1, j), (i - 1, j), (i, j + 1), (i, j - 1)] if 0 <= min(k, m) <= max(k, m) < rooms
        ]
        if new := [room for room in beside if room not in seen]:
            path.append(new[rng.integers(len(new))])
            seen.add(path[-1])
            join((i, j), path[-1])
        elif path.pop() and beside and rng.random() < 0.2:
            join((i, j), beside[rng.integers(len(beside))])
    return walls


def _populate(rng: np.random.Generator, walls: np.ndarray, count: int, name: str) -> GridMap:
    roomy = ~walls
    for _ in range(min(len(walls) // 64, 6)):  # on a fine grid, keep the points off the walls
        padded = np.pad(roomy, 1)
        roomy = roomy & padded[2:, 1:-1] & padded[:-2, 1:-1] & padded[1:-1, 2:] & padded[1:-1, :-2]
    start = np.zeros(walls.shape, bool)
    start.flat[rng.choice(np.flatnonzero(roomy))] = True
    reached = np.flatnonzero((grid_lattice(walls, 1.0).distances(start) < UNREACHED) & roomy & ~start)
    if len(reached) < max(count, roomy.sum() // 2):
        raise MapError("the start is in a pocket")
    cells = np.column_stack(np.unravel_index(rng.choice(reached, count, replace=False), walls.shape)).tolist()
    in_reading_order = sorted(cells, key=lambda cell: (-cell[1], cell[0]))  # as the saved file will give them
    return GridMap(walls, np.argwhere(start)[0], in_reading_order, name=name)


def _shapes(rng: np.random.Generator, size: int, count: int, density: float, name: str) -> ShapeMap:
    obstacles = math.ceil(density * size**2 / 0.8 / 2)
    rectangles = np.hstack([rng.uniform(0, size, (obstacles, 2)), rng.uniform(0.4, 1.4, (obstacles, 2))]).round(2)
    circles = np.hstack([rng.uniform(0, size, (obstacles, 2)), rng.uniform(0.3, 0.7, (obstacles, 1))]).round(2)
    walls = shape_walls(size, size, rectangles, circles)
    points = rng.uniform(0, size, (50 * count + 50, 2)).round(2).tolist()
    points = [point for point in points if walls.clearance[walls.cell_of(*point)] >= 0.15 * walls.scale]
    if len(points) <= count:
        raise MapError("there is too little room")
    return ShapeMap((size, size), points[0], points[1 : count + 1], rectangles=rectangles, circles=circles, name=name)
