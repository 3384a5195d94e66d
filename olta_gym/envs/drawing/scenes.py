"""Where things lie in a picture of a track or a PTSP, and how its fixed parts and its agent look."""

import math
from typing import Any

import numpy as np

from olta_gym.envs.drawing import paint as draw
from olta_gym.envs.drawing.paint import pygame
from olta_gym.envs.maps.layouts import GridMap


def make_scene(world: Any, size: tuple[int, int], steps: int, unit: float = 1.0) -> "TrackScene | PlaneScene":
    """`steps` is how much time a track must show, and `unit` scales text and marks."""
    return PlaneScene(world, size, unit) if world.map else TrackScene(world, size, steps, unit)


def _arrow(surface: pygame.Surface, centre: np.ndarray, heading: float, size: float) -> None:
    ahead = np.array([math.cos(heading), -math.sin(heading)]) * size
    side = np.array([-ahead[1], ahead[0]])
    corners = np.array([ahead * 1.2, side * 0.75 - ahead * 0.8, ahead * -0.35, -side * 0.75 - ahead * 0.8])
    draw.polygon(surface, draw.PAPER, centre + corners * 1.3)
    draw.polygon(surface, draw.INK, centre + corners)


class TrackScene:
    """Position upward against time to the right, with the track itself as a bar on the left."""

    def __init__(self, world: Any, size: tuple[int, int], steps: int, unit: float) -> None:
        self.unit, self._length, self._steps = unit, world.length, steps
        left, top = 66 * unit, 26 * unit
        self._plot = plot = pygame.Rect(
            left, top, max(size[0] - left - 14 * unit, 9), max(size[1] - top - 40 * unit, 9)
        )
        self._bar_x = plot.left - 17 * unit
        self.background = surface = pygame.Surface(size)
        surface.fill(draw.PAPER)
        surface.fill(draw.FLOOR, plot)
        for x in _ticks(self._length, plot.height / (34 * unit)):
            y = self.place([0], [[x]])[0, 1]
            draw.line(surface, draw.RULE, [(plot.left, y), (plot.right, y)])
            draw.text(surface, f"{x:g}", 11 * unit, draw.MUTED, midright=(self._bar_x - 12 * unit, y))
        for step in _ticks(steps, plot.width / (60 * unit)):
            x = self.place([step], [[0]])[0, 0]
            draw.line(surface, draw.RULE, [(x, plot.top), (x, plot.bottom)])
            draw.text(surface, f"{step:g}", 11 * unit, draw.MUTED, midtop=(x, plot.bottom + 6 * unit))
        draw.text(surface, "position", 11 * unit, draw.MUTED, topleft=(10 * unit, 2 * unit))
        draw.text(surface, "step", 11 * unit, draw.MUTED, midtop=(plot.centerx, plot.bottom + 21 * unit))
        draw.line(surface, draw.RULE, [(self._bar_x, plot.top), (self._bar_x, plot.bottom)], 6 * unit)
        for y in (plot.top, plot.bottom):
            draw.line(surface, draw.GREEN, [(plot.left, y), (plot.right, y)], 3 * unit)
            draw.disc(surface, draw.GREEN, (self._bar_x, y), 6 * unit)

    def place(self, steps: Any, states: Any) -> np.ndarray:
        """The pixels of states at these steps."""
        heights = self._plot.bottom - np.asarray(states, float)[:, 0] / self._length * self._plot.height
        across = self._plot.left + np.asarray(steps) / self._steps * self._plot.width
        return np.column_stack([np.broadcast_to(across, heights.shape), heights])

    def look_at(self, state: np.ndarray, zoom: int) -> bool:
        """A track is always shown whole, so its view never changes."""
        return False

    def draw_goals(self, surface: pygame.Surface, state: Any) -> None:
        """The ends never change, so they are in the background."""

    def draw_agent(self, surface: pygame.Surface, step: int, state: Any, before: Any) -> None:
        x, y = self.place([step], [state])[0]
        draw.disc(surface, draw.PAPER, (x, y), 7 * self.unit)
        draw.disc(surface, draw.INK, (x, y), 5 * self.unit)
        if state[0] == before[0]:
            draw.disc(surface, draw.INK, (self._bar_x, y), 5 * self.unit)
        else:
            _arrow(surface, np.array([self._bar_x, y]), math.copysign(math.pi / 2, state[0] - before[0]), 8 * self.unit)


def _ticks(span: float, most: float) -> np.ndarray:
    gaps = (digit * 10**power for power in range(12) for digit in (1, 2, 5))
    return np.arange(0, span + 1e-9, next(gap for gap in gaps if span / gap <= max(most, 1)))


class PlaneScene:
    """A PTSP map, as large as fits."""

    def __init__(self, world: Any, size: tuple[int, int], unit: float) -> None:
        self.unit, layout = unit, world.map
        extent, self._shift, self._targets, self._radius = world.outline()
        self._scale = max(min((size[0] - 12 * unit) / extent[0], (size[1] - 12 * unit) / extent[1]), 1e-6)
        self.frame = pygame.Rect(0, 0, *(max(round(side * self._scale), 1) for side in extent))
        self.frame.center = size[0] // 2, size[1] // 2
        self._whole = self.frame, self._scale
        self._floor = self._grid(layout.walls) if isinstance(layout, GridMap) else self._shapes(layout)
        self.background = pygame.Surface(size)
        self._draw_background()

    def look_at(self, state: np.ndarray, zoom: int) -> bool:
        """Magnify the map around a state, or at a zoom of 1 show all of it. Return whether the view has changed."""
        before = self.frame
        self.frame, self._scale = self._whole
        if zoom > 1:
            self._scale *= zoom
            self.frame = pygame.Rect(0, 0, self.frame.width * zoom, self.frame.height * zoom)
            offset = self.background.get_rect().center - self.place(0, [state])[0]
            self.frame.move_ip(*offset.round())
        if self.frame != before:
            self._draw_background()
        return self.frame != before

    def _draw_background(self) -> None:
        """Only the part of the floor that is in view is scaled."""
        self.background.fill(draw.PAPER)
        seen = self.frame.clip(self.background.get_rect())
        magnification = np.divide(self.frame.size, self._floor.get_size())
        first = np.floor(np.subtract(seen.topleft, self.frame.topleft) / magnification)
        last = np.ceil(np.subtract(seen.bottomright, self.frame.topleft) / magnification)
        part = pygame.Rect(*first, *(last - first)).clip(self._floor.get_rect())
        if part:
            size = np.maximum((magnification * part.size).round(), 1).tolist()
            picture = pygame.transform.smoothscale(self._floor.subsurface(part), size)
            self.background.blit(picture, (magnification * part.topleft + self.frame.topleft).round().tolist())
        pygame.draw.rect(self.background, draw.WALL, self.frame.inflate(2, 2), 1)

    def _grid(self, walls: np.ndarray) -> pygame.Surface:
        colours = np.array([draw.FLOOR, draw.WALL, draw.blend(draw.FLOOR, draw.WALL, 0.05)], np.uint8)
        kinds = walls.astype(np.uint8)
        if self.frame.width >= 8 * len(walls):  # large enough cells are chequered, so that they can be counted
            kinds[~walls & (np.indices(walls.shape).sum(axis=0) % 2 == 1)] = 2
        cells = pygame.Surface(walls.shape)
        pygame.surfarray.blit_array(cells, colours[kinds[:, ::-1]])
        return pygame.transform.scale(cells, np.maximum(np.multiply(self.frame.size, 2), walls.shape).tolist())

    def _shapes(self, layout: Any) -> pygame.Surface:
        """Drawn at twice the size, so that shrinking smooths the edges."""
        floor, scale = pygame.Surface((2 * self.frame.width, 2 * self.frame.height)), 2 * self._scale
        floor.fill(draw.FLOOR)
        for x, y, wide, high in layout.rectangles:
            box = pygame.Rect(
                (x - wide / 2) * scale, (y - high / 2) * scale, max(wide * scale, 2), max(high * scale, 2)
            )
            floor.fill(draw.WALL, box.clip(floor.get_rect()))
        for x, y, radius in layout.circles:
            draw.disc(floor, draw.WALL, (x * scale, y * scale), radius * scale)
        return pygame.transform.flip(floor, False, True)

    def place(self, steps: Any, states: Any) -> np.ndarray:
        return (np.asarray(states, float)[:, :2] + self._shift) * [self._scale, -self._scale] + self.frame.bottomleft

    def draw_goals(self, surface: pygame.Surface, state: Any) -> None:
        """Waypoints to visit are filled, and visited ones hollow."""
        radius = max(self._radius * self._scale, 4.5 * self.unit)
        for centre, visited in zip(self.place(0, self._targets), state[-len(self._targets) :], strict=True):
            draw.disc(surface, draw.GREEN, centre, radius, max(2 * self.unit, 1) if visited else 0)

    def draw_agent(self, surface: pygame.Surface, step: int, state: Any, before: Any) -> None:
        size = min(max(self._radius * self._scale * 0.8, 6 * self.unit), 11 * self.unit)
        _arrow(surface, self.place(step, [state])[0], state[2], size)
