"""The rules of the PTSP competition (Perez, Rohlfshagen and Lucas). Units are cells and ticks, and y points up."""

import math
from typing import Any, NamedTuple

import numpy as np

from olta_gym.compiled.jit import compiled_methods, inline, natural, outline
from olta_gym.envs.maps import waypoints
from olta_gym.envs.maps.walls import grid_walls
from olta_gym.envs.misstep import slipped

State = tuple[float, float, float, float, float, float, float]  # x, y, heading in turns, vx, vy, the waypoints left
HEADINGS = 120
TURN = 2 * math.pi / HEADINGS
THRUST, DRAG, BOUNCE = 0.025, 0.99, 0.25
MAX_SPEED = 2.5  # thrust and drag balance just below it
RADIUS, REACH = 4.5, 7.0
_RIM = 8  # cells around the map, which a probe cannot pass
_WALL, _OFF_THE_MAP, _NEAR_A_WALL, _NEAR_A_WAYPOINT = 1, 2, 4, 8


def _circle(angles: np.ndarray) -> np.ndarray:
    """Rounded, so that a ship that flies along an axis stays exactly on its line."""
    return np.column_stack([np.cos(angles), np.sin(angles)]).round(15)


DIRECTIONS = _circle(TURN * np.arange(HEADINGS))
_PROBES = _circle(np.pi / 2 - np.pi / 8 * np.arange(16))  # from straight up, clockwise


def make_zones(walls: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """[i + _RIM, j + _RIM]: what is in or near each cell, as bits."""
    is_near = grid_walls(walls, 1.0).clearance[1:-1, 1:-1] < math.ceil(RADIUS)
    zones = np.pad(walls * _WALL + is_near * _NEAR_A_WALL, _RIM, constant_values=_OFF_THE_MAP | _NEAR_A_WALL)
    reach = math.ceil(REACH)
    for i, j in targets.astype(int) + _RIM:
        zones[i - reach : i + reach + 1, j - reach : j + reach + 1] |= _NEAR_A_WAYPOINT
    return np.ascontiguousarray(zones, np.uint8)


@inline
def _cell(x: float, y: float) -> tuple[int, int]:
    """The competition rounds halves up, with y pointing down."""
    return math.floor(x + 0.5) + _RIM, math.ceil(y - 0.5) + _RIM


@outline
def _collision(zones: np.ndarray, x: float, y: float, vx: float, vy: float) -> int:
    """0 for none, 1 if it turns vx round, and 2 if vy."""
    least = (0.5 + 1e-12) * math.sqrt(vx * vx + vy * vy)  # from rest, a cosine can be exactly a half
    for probe in range(len(_PROBES)):
        dx, dy = _PROBES[probe, 0], _PROBES[probe, 1]
        if dx * vx + dy * vy > least:
            i, j = _cell(x + RADIUS * dx, y + RADIUS * dy)
            if zones[natural(i), natural(j)] & _OFF_THE_MAP:
                return 1
            if zones[natural(i), natural(j)] & _WALL:
                upright = (zones[i, j - 1] & _WALL) + (zones[i, j + 1] & _WALL)
                return 1 if upright > (zones[i - 1, j] & _WALL) + (zones[i + 1, j] & _WALL) else 2
    return 0


@compiled_methods
class Ship(NamedTuple):
    zones: np.ndarray
    targets: np.ndarray  # [waypoint]: x, y
    reach: float
    slip_below: int

    def choices(self) -> int:
        return 6

    def mask(self, state: State) -> int:
        return 0b111111

    def slip(self, action: int, rng: Any) -> int:
        return slipped(action, 6, self.slip_below, rng) if self.slip_below else action

    def move(self, state: State, action: int, rng: Any) -> tuple[State, float, bool, bool]:
        x, y, heading, vx, vy, low, high = state
        heading += (action == 1 or action == 4) - (action == 2 or action == 5)
        heading += HEADINGS if heading < 0 else -HEADINGS if heading == HEADINGS else 0
        thrust, facing = THRUST * (action >= 3), natural(int(heading))
        dx, dy = DRAG * (vx + thrust * DIRECTIONS[facing, 0]), DRAG * (vy + thrust * DIRECTIONS[facing, 1])
        i, j = _cell(x + dx, y + dy)
        zone = self.zones[natural(i), natural(j)]
        collision = _collision(self.zones, x + dx, y + dy, dx, dy) if zone & _NEAR_A_WALL else 0
        if collision:
            vx, vy = (-BOUNCE * vx, BOUNCE * vy) if collision == 1 else (BOUNCE * vx, -BOUNCE * vy)
        else:
            x, y, vx, vy = x + dx, y + dy, dx, dy
        reward = 0.0
        if zone & _NEAR_A_WAYPOINT or collision:
            for waypoint in range(len(self.targets)):
                dx, dy = x - self.targets[waypoint, 0], y - self.targets[waypoint, 1]
                if dx * dx + dy * dy < self.reach * self.reach and waypoints.is_left(low, high, waypoint):
                    low, high = waypoints.without(low, high, waypoint)
                    reward += 1.0
        return (float(x), float(y), heading, float(vx), float(vy), low, high), reward, low + high == 0.0, collision > 0

    def step(self, state: State, action: int, rng: Any) -> tuple[State, float, bool]:
        return self.move(state, self.slip(action, rng), rng)[:3]

    def keep(self, state: State) -> State:
        return state

    def rollout_action(self, state: State, rng: Any) -> int:
        return 3

    def features(self, state: State) -> tuple[float, ...]:
        x, y, heading, vx, vy, _, _ = state
        return x, y, math.pi * ((heading if 2 * heading < HEADINGS else heading - HEADINGS) / (HEADINGS // 2)), vx, vy

    def observation(self, state: State, out: np.ndarray) -> np.ndarray:
        out[0], out[1], out[2], out[3], out[4] = self.features(state)
        waypoints.write_visited(state[5], state[6], out, 5)
        return out
