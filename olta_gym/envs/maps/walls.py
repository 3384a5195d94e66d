"""Exact tests of a segment against walls, at a cost that does not grow with their number.

A raster lies over the map. Each of its cells is empty, solid, or lists the shapes whose edge crosses it, and
knows how much open space surrounds it, so that most segments need no test at all.
"""

import math
from typing import NamedTuple

import numpy as np

from olta_gym.compiled.jit import compiled_methods, inline, natural, outline

_SOLID = -1
_TOUCH = 1e-9  # in cells: a wall's edge and corners belong to the wall
_SHAPE_CELLS = 256  # along the longer side of a map of shapes
_MAX_CLEARANCE = 24


@compiled_methods
class Walls(NamedTuple):
    width: float
    height: float
    scale: float  # cells for each unit of length
    cells: np.ndarray  # [i + 1, j + 1]: 0, _SOLID, or where the cell's list starts in `members`
    clearance: np.ndarray  # [i + 1, j + 1]: the rings of empty cells around a cell
    members: np.ndarray  # rows of `shapes`; each list ends with -1
    shapes: np.ndarray  # x, y, half width, half height; a circle has its radius, then -1

    def cell_of(self, x: float, y: float) -> tuple[int, int]:
        return natural(int(x * self.scale) + 1), natural(int(y * self.scale) + 1)

    def blocks(self, x: float, y: float, dx: float, dy: float) -> bool:
        """Whether a move from a point on the map meets a wall or leaves the map."""
        beyond = max(abs(dx), abs(dy)) * self.scale - float(self.clearance[self.cell_of(x, y)])
        if beyond < 0.0:
            return False
        if not (0.0 <= x + dx <= self.width and 0.0 <= y + dy <= self.height):
            return True
        end = self.cell_of(x + dx, y + dy)
        if beyond < self.clearance[end]:  # the open spaces around the two ends overlap
            return False
        return self.cells[end] == _SOLID or _meets_wall(self, x, y, dx, dy)


@outline
def _meets_wall(walls: Walls, x: float, y: float, dx: float, dy: float) -> bool:
    # Column by column, from the segment's left end, in the raster's own coordinates.
    left, right = min(x, x + dx) * walls.scale + 1.0, max(x, x + dx) * walls.scale + 1.0
    v_left, v_right = (y + dy, y) if dx < 0.0 else (y, y + dy)
    v_left, v_right = v_left * walls.scale + 1.0, v_right * walls.scale + 1.0
    upright = right - left < _TOUCH
    slope = 0.0 if upright else (v_right - v_left) / (right - left)
    missed = -1
    for i in range(int(left - _TOUCH), int(right + _TOUCH) + 1):
        enter = v_left + slope * (min(max(i, left), right) - left)
        leave = v_right if upright else v_left + slope * (max(min(i + 1, right), left) - left)
        for j in range(int(min(enter, leave) - _TOUCH), int(max(enter, leave) + _TOUCH) + 1):
            entry = int(walls.cells[natural(i), natural(j)])
            if entry == _SOLID:
                return True
            while entry > 0 and walls.members[entry] >= 0:
                shape = int(walls.members[entry])
                if shape != missed and _meets_shape(walls.shapes, shape, x, y, dx, dy):
                    return True
                missed = shape
                entry += 1
    return False


@inline
def _meets_shape(shapes: np.ndarray, shape: int, x: float, y: float, dx: float, dy: float) -> bool:
    x, y, wide, high = x - shapes[shape, 0], y - shapes[shape, 1], shapes[shape, 2], shapes[shape, 3]
    if high < 0.0:
        squared = dx * dx + dy * dy
        along = min(max(-(x * dx + y * dy) / squared, 0.0), 1.0) if squared > 0.0 else 0.0
        x, y = x + along * dx, y + along * dy
        return x * x + y * y <= wide * wide
    # They miss each other if they are apart along x, along y, or across the segment.
    return (
        abs(x + dx / 2) <= wide + abs(dx) / 2
        and abs(y + dy / 2) <= high + abs(dy) / 2
        and abs(x * dy - y * dx) <= wide * abs(dy) + high * abs(dx)
    )


def grid_walls(solid: np.ndarray, cell_size: float) -> Walls:
    """Walls of the squares where `solid[i, j]` is true."""
    cells = np.zeros((solid.shape[0] + 2, solid.shape[1] + 2), np.int32)
    cells[1:-1, 1:-1][solid] = _SOLID
    width, height = solid.shape[0] * cell_size, solid.shape[1] * cell_size
    return Walls(width, height, 1 / cell_size, cells, _clearance(cells), np.array([-1], np.int32), np.zeros((0, 4)))


def shape_walls(width: float, height: float, rectangles: np.ndarray, circles: np.ndarray) -> Walls:
    """Walls of rectangles (centre x, centre y, width, height) and circles (x, y, radius)."""
    shapes = np.vstack([rectangles * [1, 1, 0.5, 0.5], np.column_stack([circles, np.full(len(circles), -1.0)])])
    scale = _SHAPE_CELLS / max(width, height)
    cells = np.zeros((math.ceil(width * scale) + 2, math.ceil(height * scale) + 2), np.int32)
    centres = [(np.arange(size) - 0.5) / scale for size in cells.shape]
    half = 0.501 / scale
    lists: dict[tuple[int, int], list[int]] = {}
    for shape, (x, y, wide, high) in enumerate(shapes.tolist()):
        columns = np.flatnonzero(abs(centres[0] - x) <= wide + half)
        rows = np.flatnonzero(abs(centres[1] - y) <= (wide if high < 0 else high) + half)
        dx, dy = abs(centres[0][columns] - x)[:, None], abs(centres[1][rows] - y)[None, :]
        if high < 0:
            covers = np.hypot(dx + half, dy + half) <= wide
            crosses = ~covers & (np.hypot(np.maximum(dx - half, 0), np.maximum(dy - half, 0)) <= wide)
        else:
            covers = (dx + half <= wide) & (dy + half <= high)
            crosses = ~covers
        block = np.ix_(columns, rows)
        cells[block] = np.where(covers, _SOLID, cells[block])
        for i, j in np.argwhere(crosses & (cells[block] != _SOLID)).tolist():
            lists.setdefault((columns[i], rows[j]), []).append(shape)
    members = [-1]
    for cell, crossing in lists.items():
        if cells[cell] != _SOLID:
            cells[cell] = len(members)
            members += [*crossing, -1]
    return Walls(width, height, scale, cells, _clearance(cells), np.array(members, np.int32), shapes)


def _clearance(cells: np.ndarray) -> np.ndarray:
    clear = cells == 0
    clear[0] = clear[-2:] = clear[:, 0] = clear[:, -2:] = False  # the map may end inside its last cell
    rings = np.zeros(cells.shape, np.uint8)
    for _ in range(_MAX_CLEARANCE):
        clear[1:-1] = clear[:-2] & clear[1:-1] & clear[2:]
        clear[:, 1:-1] = clear[:, :-2] & clear[:, 1:-1] & clear[:, 2:]
        rings += clear
    return rings
