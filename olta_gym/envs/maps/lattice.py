"""A lattice of points joined by free moves, and shortest paths on it."""

import math
from typing import NamedTuple

import numpy as np

from olta_gym.compiled.jit import inline
from olta_gym.compiled.kernel import Kernel
from olta_gym.envs.maps.walls import Walls

#: The directions of a point's move bits, in the order of the discrete PTSP's actions.
DIRECTIONS = ((1, 0), (0, -1), (-1, 0), (0, 1))
UNREACHED = np.float32(1e30)
_SETTLED = 0.01  # spacings, by which a distance must fall to be passed on
_SHAPE_POINTS = 512  # along the longer side of a map of shapes


class Lattice(NamedTuple):
    moves: np.ndarray  # [i, j]: bit d is set if the move in DIRECTIONS[d] is free
    spacing: float  # point (i, j) lies at (i + 0.5, j + 0.5) times this

    def distances(self, sources: np.ndarray, toll: np.ndarray | None = None, straight: bool = False) -> np.ndarray:
        """From each point to the nearest source, in spacings; UNREACHED where there is no way.

        Moves go along the lattice. With a `toll`, the cost of a unit of length at each point, they may also
        cross a square whose sides are all free, and the toll counts. With `straight`, they go in any direction.
        """
        field = np.where(sources, np.float32(0), UNREACHED).ravel()
        queue = np.empty(field.size + 1, np.int64)
        waiting = np.flatnonzero(sources)
        queue[: len(waiting)] = waiting
        tolls = np.ones(field.size, np.float32) if toll is None else toll.astype(np.float32).ravel()
        arrays = (self.moves.ravel().copy(), tolls, field, queue, sources.ravel().copy())
        Kernel(_spread).call(*arrays, len(waiting), self.moves.shape[1], toll is not None and not straight, straight)
        return field.reshape(self.moves.shape)


@inline
def _front(one: float, other: float, toll: float) -> np.float32:
    """When a straight front that has passed two neighbours of a point, at right angles, comes to the point."""
    if abs(one - other) >= toll:
        return UNREACHED
    return np.float32((one + other + math.sqrt(2 * toll * toll - (one - other) ** 2)) / 2)


@inline
def _spread(
    moves: np.ndarray,
    toll: np.ndarray,
    field: np.ndarray,
    queue: np.ndarray,
    queued: np.ndarray,
    tail: int,
    height: int,
    diagonals: bool,
    straight: bool,
) -> None:
    """Bellman-Ford with a queue, which is a breadth-first search where all moves cost the same."""
    offsets = (height, -1, -height, 1)
    head = 0
    while head != tail:
        point = queue[head]
        head = (head + 1) % len(queue)
        queued[point] = False
        for move in range(8 if diagonals else 4):
            first, second = move & 3, (move + 1) & 3
            if not moves[point] >> first & 1:
                continue
            target, length = point + offsets[first], 1.0
            if move >= 4:
                if not (moves[target] & moves[point]) >> second & 1:
                    continue
                target, length = target + offsets[second], 2**0.5
            through = np.float32(field[point] + length * toll[target])
            if straight:  # the upwind step of the eikonal equation, from this point and one beside the target
                for side in (second, second ^ 2):
                    if moves[target] >> side & 1:
                        through = min(through, _front(field[point], field[target + offsets[side]], toll[target]))
            if through < field[target] - (_SETTLED if straight else 0.0):
                field[target] = through
                if not queued[target]:
                    queued[target] = True
                    queue[tail] = target
                    tail = (tail + 1) % len(queue)


def grid_lattice(solid: np.ndarray, spacing: float) -> Lattice:
    """The cells of a grid, with moves to free neighbours."""
    free = np.pad(~solid, 1)
    moves = np.zeros(solid.shape, np.uint8)
    for bit, (di, dj) in enumerate(DIRECTIONS):
        moves |= (np.roll(free, (-di, -dj), (0, 1))[1:-1, 1:-1] & ~solid).astype(np.uint8) << bit
    return Lattice(moves, spacing)


def shape_lattice(walls: Walls) -> Lattice:
    """Points over a map of shapes, with moves that meet no wall however thin."""
    spacing = max(walls.width, walls.height) / _SHAPE_POINTS
    moves = np.zeros((max(int(walls.width / spacing), 1), max(int(walls.height / spacing), 1)), np.uint8)
    if min(walls.width, walls.height) >= spacing:
        Kernel(_join, walls).call(moves, spacing)
    return Lattice(moves, spacing)


@inline
def _join(walls: Walls, moves: np.ndarray, spacing: float) -> None:
    for i in range(moves.shape[0]):
        for j in range(moves.shape[1]):
            x, y = (i + 0.5) * spacing, (j + 0.5) * spacing
            if i + 1 < moves.shape[0] and not walls.blocks(x, y, spacing, 0.0):
                moves[i, j] |= 0b0001
                moves[i + 1, j] |= 0b0100
            if j + 1 < moves.shape[1] and not walls.blocks(x, y, 0.0, spacing):
                moves[i, j] |= 0b1000
                moves[i, j + 1] |= 0b0010
