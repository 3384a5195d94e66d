"""What a planner is told of the competition's ship: tours that may be quick, and how far along one a state is."""

import functools
import math
from typing import Any, NamedTuple

import numpy as np

from olta_gym.compiled.jit import compiled_methods, inline, natural
from olta_gym.compiled.kernel import Kernel
from olta_gym.envs import ship
from olta_gym.envs.maps import waypoints
from olta_gym.envs.maps.lattice import grid_lattice
from olta_gym.envs.maps.layouts import GridMap
from olta_gym.envs.maps.route import EXACT_WAYPOINTS, distance_fields, good_order, held_karp
from olta_gym.messages.blame import warn
from olta_gym.model import Rows, World

_SPACING = 2  # cells between the points of the distance fields
_FAR = 1e6
_TOO_NARROW = 100.0  # the toll where the ship does not fit
_TOURS, _PREFIXES = 32, 400
_BESIDE_A_WALL, _ROOMY = 0.3, 12.0  # the most that the toll rises by otherwise, and the room at which it stops
_REVERSAL = 80.0  # cells that a tour is taken to be longer for turning right round
# What a state is worth, in cells. These were fitted by flying generated maps.
_FOR_SPEED, _FOR_HEADING, _FOR_A_VISIT = 27.0, 10.0, 12.0
_SPEED_TURNS_AT, _HEADING_TURNS_AT = 25.0, 60.0  # cells from a waypoint, within which the next leg begins to count
_FORESIGHT, _AGAINST_SLIP = 20.0, 1.2  # ticks, and how far to head against a sideways speed
_FOR_THE_END = 100.0  # more than any speed and heading are worth
_CELL_SIDE, _CELL_SPEED, _CELL_HEADINGS = 3.0, 0.1, 5


@inline
def _distance_and_way(fields: np.ndarray, waypoint: int, x: float, y: float) -> tuple[float, float, float]:
    """The cells to a waypoint, and the direction in which they fall."""
    u = min(max((x - 0.5) / _SPACING, 0.0), fields.shape[0] - 1.001)
    v = min(max((y - 0.5) / _SPACING, 0.0), fields.shape[1] - 1.001)
    i, j = int(u), int(v)
    u, v = u - i, v - j
    here, up = fields[natural(i), natural(j), waypoint], fields[natural(i), natural(j + 1), waypoint]
    right, beyond = fields[natural(i + 1), natural(j), waypoint], fields[natural(i + 1), natural(j + 1), waypoint]
    left_side, right_side = here + v * (up - here), right + v * (beyond - right)
    dx, dy = left_side - right_side, here - up + u * (right - beyond - here + up)
    size = math.sqrt(dx * dx + dy * dy) + 1e-9
    return float(left_side - u * dx), float(dx / size), float(dy / size)


@compiled_methods
class Tour(NamedTuple):
    """Minus the cells that are left of a tour, less what the ship's speed and heading are worth."""

    fields: np.ndarray  # [i, j, waypoint]
    legs: np.ndarray  # [from, to]: the cells, and the direction in which to set out
    order: np.ndarray

    def estimate(self, model: Any, state: ship.State, rng: Any) -> float:
        x, y, heading, vx, vy, low, high = state
        first, second, last, rest = -1, -1, -1, _FOR_THE_END
        for waypoint in self.order:
            if waypoints.is_left(low, high, waypoint):
                if last < 0:
                    first = waypoint
                else:
                    second = waypoint if second < 0 else second
                    rest += self.legs[last, waypoint, 0] + _FOR_A_VISIT
                last = waypoint
        if first < 0:
            return 0.0
        distance, way_x, way_y = _distance_and_way(self.fields, first, x, y)
        next_x, next_y = (way_x, way_y) if second < 0 else (self.legs[first, second, 1], self.legs[first, second, 2])
        share = max(1 - distance / _SPEED_TURNS_AT, 0.0)
        speed = (1 - share) * (vx * way_x + vy * way_y) + share * (vx * next_x + vy * next_y)
        _, way_x, way_y = _distance_and_way(self.fields, first, x + _FORESIGHT * vx, y + _FORESIGHT * vy)
        slip = _AGAINST_SLIP * (vx * way_y - vy * way_x)
        way_x, way_y = way_x - slip * way_y, way_y + slip * way_x
        nose, share = ship.DIRECTIONS[natural(int(heading))], max(1 - distance / _HEADING_TURNS_AT, 0.0)
        aim = (1 - share) * (nose[0] * way_x + nose[1] * way_y) + share * (nose[0] * next_x + nose[1] * next_y)
        return float(_FOR_SPEED * speed + _FOR_HEADING * aim - distance - rest)


@inline
def _cells(states: np.ndarray, out: np.ndarray) -> None:
    for row in range(len(states)):
        x, y, heading, vx, vy = states[row, 0], states[row, 1], states[row, 2], states[row, 3], states[row, 4]
        code = int(x / _CELL_SIDE + 1) << 12 | int(y / _CELL_SIDE + 1)
        code = code << 12 | int((vx + ship.MAX_SPEED) / _CELL_SPEED) << 6 | int((vy + ship.MAX_SPEED) / _CELL_SPEED)
        code = code << 7 | int(heading / _CELL_HEADINGS)
        out[row] = code << 19 | (int(states[row, 5]) + 3 * int(states[row, 6])) % 524_287


class FlightGuide:
    """A `model.Guide`. Its rivals are tours, since the shortest is often not the quickest."""

    hold = 10

    def __init__(self, world: World, layout: GridMap, start: ship.State) -> None:
        self.world, self._start, targets = world, start, np.array(layout.waypoints)
        blocks = np.pad(layout.walls, [(0, _SPACING * 2 - size % _SPACING) for size in layout.walls.shape], "edge")
        blocks = blocks.reshape(len(blocks) // _SPACING, _SPACING, -1, _SPACING).max(axis=(1, 3))
        spots = [(i, j) for i, j in (np.array([layout.start, *targets]) // _SPACING).tolist()]
        toll = _tolls(layout, blocks.shape)
        for i, j in spots:  # the ship need only come near a waypoint, and may start beside a wall
            blocks[i, j], toll[max(i - 2, 0) : i + 3, max(j - 2, 0) : j + 3] = False, 1.0
        fields = distance_fields(grid_lattice(blocks, _SPACING), spots[1:], toll, straight=True)
        fields *= _SPACING
        self._fields = np.minimum(fields, _FAR, out=fields)
        self._legs = np.array([self._legs_from(x, y) for x, y in targets.tolist()])
        self._cells = Kernel(_cells)
        _warn_if_too_narrow(blocks | (toll >= _TOO_NARROW), spots, layout)

    def _legs_from(self, x: float, y: float) -> list[tuple[float, float, float]]:
        return [_distance_and_way(self._fields, to, x, y) for to in range(self._fields.shape[2])]

    @functools.cached_property
    def usual_route(self) -> Tour:
        return self.rivals(self._start)[0]

    def cells(self, states: Rows) -> np.ndarray:
        out = np.empty(len(states), np.int64)
        self._cells.call(np.asarray(states, float).reshape(len(states), 7), out)
        return out

    def rivals(self, state: ship.State) -> list[Tour]:
        left = np.array([one for one in range(len(self._legs)) if waypoints.is_left(state[5], state[6], one)], int)
        firsts, legs = np.array(self._legs_from(*state[:2]))[left], self._legs[np.ix_(left, left)]
        orders = _short_tours(firsts[:, 0], legs[:, :, 0]) if len(left) else np.zeros((1, 0), int)
        costs = _costs(orders, firsts, legs, ship.DIRECTIONS[int(state[2])]) if len(left) else np.zeros(1)
        return [Tour(self._fields, self._legs, left[orders[at]]) for at in np.argsort(costs, kind="stable")[:_TOURS]]


def _warn_if_too_narrow(blocked: np.ndarray, spots: list[tuple[int, int]], layout: GridMap) -> None:
    start = np.zeros(blocked.shape, bool)
    start[spots[0]] = True
    distances = grid_lattice(blocked, _SPACING).distances(start)
    if cut_off := [cell for spot, cell in zip(spots[1:], layout.waypoints, strict=True) if distances[spot] > _FAR]:
        warn(f"the ship is 9 cells wide, and may not fit on the way to the waypoint {cut_off[0]}")


def _tolls(layout: GridMap, shape: tuple[int, ...]) -> np.ndarray:
    """The way keeps its distance from the walls."""
    walls = np.pad(layout.walls, 1, constant_values=True)
    room = grid_lattice(np.zeros(walls.shape, bool), 1.0).distances(walls, straight=True)
    room = np.pad(room[1:, 1:], (0, 2 * _SPACING))[: shape[0] * _SPACING, : shape[1] * _SPACING]
    room = room.reshape(shape[0], _SPACING, shape[1], _SPACING).max(axis=(1, 3))
    return np.where(room < ship.RADIUS, _TOO_NARROW, 1 + _BESIDE_A_WALL * np.maximum(1 - room / _ROOMY, 0))


def _short_tours(firsts: np.ndarray, between: np.ndarray) -> np.ndarray:
    """[tour, place]: the shortest ones, or of many waypoints, good ones for lengths that are a little off."""
    count = len(firsts)
    if count > EXACT_WAYPOINTS:
        noise = np.random.default_rng(0).normal(0, 0.15, (_TOURS, count, count))
        noise[0] = 0
        return np.unique([good_order(firsts, between * np.exp(one), tries=3) for one in noise], axis=0)
    rest, orders, lengths, left = held_karp(between), np.zeros((1, 0), int), np.zeros(1), np.array([2**count - 1])
    for place in range(count):
        through = lengths[:, None] + (between[orders[:, -1]] if place else firsts)
        totals = (through + rest[left]).ravel()
        kept = np.argsort(totals, kind="stable")[: min(_PREFIXES, np.isfinite(totals).sum())]
        tours, nexts = np.divmod(kept, count)
        orders, lengths, left = np.column_stack([orders[tours], nexts]), through[tours, nexts], left[tours] ^ 1 << nexts
    return orders


def _costs(orders: np.ndarray, firsts: np.ndarray, legs: np.ndarray, heading: np.ndarray) -> np.ndarray:
    """Each tour's length, and something for each turn."""
    onward, back = legs[orders[:, :-1], orders[:, 1:]], legs[orders[:, 1:], orders[:, :-1]]
    straightness = -(back[:, :-1, 1:] * onward[:, 1:, 1:]).sum(axis=2)
    first = firsts[orders[:, 0]]
    turns = (1 - straightness).sum(axis=1) / 2 + (1 - first[:, 1:] @ heading) / 2
    if orders.shape[1] > 1:
        turns += (1 - (first[:, 1:] * onward[:, 0, 1:]).sum(axis=1)) / 2
    return first[:, 0] + onward[:, :, 0].sum(axis=1) + _REVERSAL * turns
