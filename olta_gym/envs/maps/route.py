"""`leaf_value="route"`: value a PTSP state by the length of the tour that is left, around the walls."""

import math
from typing import Any, NamedTuple

import numpy as np

from olta_gym.compiled.jit import compiled_methods, inline, natural
from olta_gym.envs.maps import waypoints
from olta_gym.envs.maps.lattice import UNREACHED, Lattice
from olta_gym.envs.maps.layouts import GridMap
from olta_gym.envs.maps.walls import Walls
from olta_gym.model import State

EXACT_WAYPOINTS = 14
MAX_FIELD_CELLS = 2**28  # 1 GiB
# A length of hundreds of steps must not be discounted, or depth in the tree would outweigh progress.
ROUTE_SETTINGS = {"discount": 1.0, "exploration": 2.0, "normalize": False}


class Tours(NamedTuple):
    """Lengths in steps. Up to EXACT_WAYPOINTS, `rest` is Held and Karp's table. Beyond, the order is fixed."""

    fields: np.ndarray  # [point, waypoint]
    between: np.ndarray  # [waypoint, waypoint]
    rest: np.ndarray  # [waypoints left as bits, waypoint]: from that one through the others
    order: np.ndarray


@inline
def _tour_left(tours: Tours, point: int, low: Any, high: Any) -> float:
    shortest = math.inf
    if len(tours.rest):
        for waypoint in range(len(tours.order)):
            through = tours.fields[natural(point), waypoint] + tours.rest[natural(int(low)), waypoint]
            shortest = min(shortest, float(through))
    else:
        shortest, before = 0.0, -1
        for waypoint in tours.order:
            if waypoints.is_left(low, high, waypoint):
                shortest += float(tours.fields[point, waypoint] if before < 0 else tours.between[before, waypoint])
                before = waypoint
    return min(shortest, 1e9) if low + high else 0.0


@compiled_methods
class GridRoute(NamedTuple):
    tours: Tours

    def estimate(self, model: Any, state: State, rng: Any) -> float:
        return -_tour_left(self.tours, state[0], state[2], state[3])


@compiled_methods
class PlaneRoute(NamedTuple):
    tours: Tours
    scale: float  # lattice points for each unit of length
    columns: int
    rows: int

    def estimate(self, model: Any, state: State, rng: Any) -> float:
        x, y, _, _, low, high = state
        i, j = min(int(x * self.scale), self.columns - 1), min(int(y * self.scale), self.rows - 1)
        return -_tour_left(self.tours, i * self.rows + j, low, high)


def discrete_route(grid: GridMap) -> GridRoute:
    return GridRoute(_tours(grid.lattice(), grid.start, list(grid.waypoints), None, 1.0))


def continuous_route(lattice: Lattice, walls: Walls, points: np.ndarray, speed: float) -> PlaneRoute:
    """`points` are the start and the waypoints, and `speed` is the usual length of a step."""
    columns, rows = lattice.moves.shape
    places = points / lattice.spacing
    start, *targets = map(tuple, np.minimum(places.astype(int), [columns - 1, rows - 1]).tolist())
    # The way keeps its distance from the walls, since a crash turns the vehicle round.
    under = [((np.arange(size) + 0.5) * lattice.spacing * walls.scale).astype(int) + 1 for size in (columns, rows)]
    room = walls.clearance[np.ix_(*under)] / walls.scale
    toll = 1 + 2 * np.maximum(1 - room / (1.5 * speed), 0)
    return PlaneRoute(
        _tours(lattice, start, targets, toll, lattice.spacing / speed), 1 / lattice.spacing, columns, rows
    )


def distance_fields(lattice: Lattice, targets: list[Any], toll: Any, straight: bool = False) -> np.ndarray:
    """[i, j, target], in spacings."""
    count, shape = len(targets), lattice.moves.shape
    if count * lattice.moves.size > MAX_FIELD_CELLS:
        raise ValueError(f"the route needs waypoints × cells to be at most {MAX_FIELD_CELLS:,}")
    fields = np.empty((*shape, count), np.float32)
    for waypoint, target in enumerate(targets):
        sources = np.zeros(shape, bool)
        sources[target] = True
        field = lattice.distances(sources, toll, straight)
        if toll is not None:  # a free point may lie in the square of a lattice point that is in a wall
            padded = np.pad(field, 1, constant_values=UNREACHED)
            beside = np.minimum.reduce([padded[i : i + shape[0], j : j + shape[1]] for i in range(3) for j in range(3)])
            field = np.where(field < UNREACHED, field, beside + 4)
        fields[:, :, waypoint] = field
    return fields


def _tours(lattice: Lattice, start: Any, targets: list[Any], toll: Any, steps_per_spacing: float) -> Tours:
    count, fields = len(targets), distance_fields(lattice, targets, toll)
    fields *= steps_per_spacing
    between = np.array([fields[target] for target in targets], float)
    if count <= EXACT_WAYPOINTS:
        rest, order = held_karp(between), np.arange(count)
    else:
        rest, order = np.empty((0, count)), good_order(fields[start].astype(float), between)
    return Tours(fields.reshape(-1, count), between, rest, order)


def held_karp(between: np.ndarray) -> np.ndarray:
    """[set as bits, first]: the shortest way from `first` through the rest of the set; infinite if not in it."""
    count = len(between)
    rest = np.full((1 << count, count), np.inf)
    sets = np.arange(1 << count)
    sizes = sum(sets >> member & 1 for member in range(count))
    rest[1 << np.arange(count), np.arange(count)] = 0
    for size in range(2, count + 1):
        for first in range(count):
            chosen = sets[(sizes == size) & (sets >> first & 1 == 1)]
            rest[chosen, first] = (rest[chosen ^ 1 << first] + between[first]).min(axis=1)
    return rest


def good_order(from_start: np.ndarray, between: np.ndarray, tries: int = 8) -> np.ndarray:
    """The best of several nearest-neighbour tours, each improved by reversing stretches (2-opt)."""
    count = len(between)
    table = np.zeros((count + 2, count + 2))  # the waypoints, the start, and an end that is free to reach
    table[:count, :count] = (between + between.T) / 2
    table[count, :count] = table[:count, count] = from_start
    tours = []
    for first in np.argsort(from_start)[:tries]:
        tour = [count, first]
        while len(tour) <= count:
            tour.append(min(set(range(count)) - set(tour), key=lambda other: table[tour[-1], other]))
        path = np.array([*tour, count + 1])
        while True:
            legs = table[path[:-1], path[1:]]
            change = table[np.ix_(path[:-1], path[:-1])] + table[np.ix_(path[1:], path[1:])] - legs - legs[:, None]
            i, j = np.unravel_index(np.triu(change, 2).argmin(), change.shape)
            if j < i + 2 or change[i, j] > -1e-6:
                break
            path[i + 1 : j + 1] = path[i + 1 : j + 1][::-1].copy()
        tours.append((legs.sum(), path[1:-1].tolist()))
    return np.array(min(tours)[1])
