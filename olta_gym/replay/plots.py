"""Small plots: a frame with labelled ranges, and a planner's sketch in one."""

import numpy as np

from olta_gym.envs.drawing import paint as draw
from olta_gym.envs.drawing.paint import pygame
from olta_gym.planners.contract import Sketch

TRIED = draw.blend(draw.WALL, draw.PAPER, 0.5)


def figure(value: float) -> str:
    return f"{value:,.0f}" if 1000 <= abs(value) < 1e9 else f"{value + 0.0:.3g}"


def span(values: np.ndarray) -> tuple[float, float]:
    """The range of the finite ones, which is never empty."""
    finite = values[np.isfinite(values)].clip(-1e150, 1e150)
    low, high = (float(finite.min()), float(finite.max())) if finite.size else (0.0, 0.0)
    if high - low > 1e-9 * max(abs(low), 1e-100):
        return low, high
    return (min(low, 0.0), max(high, 0.0)) if low else (0.0, 1.0)


class Frame:
    """Places points in a box, which shows the ranges `across` and `up`."""

    def __init__(self, box: pygame.Rect, across: tuple[float, float], up: tuple[float, float], unit: float) -> None:
        self.box, self.across, self.up, self._unit = box, across, up, unit

    def place(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        (left, right), (low, high), inner = self.across, self.up, self.box.inflate(0, -6 * self._unit)
        heights = (np.nan_to_num(np.asarray(y, float)).clip(-1e150, 1e150) - low) / (high - low)
        places = inner.left + (np.asarray(x) - left) / (right - left) * inner.width
        return np.column_stack([places, (inner.bottom - heights * inner.height).clip(self.box.top, self.box.bottom)])

    def draw(self, surface: pygame.Surface, room: float) -> None:
        """Its floor, and its highest and lowest values in the `room` to its left."""
        unit, box = self._unit, self.box
        surface.fill(draw.FLOOR, box)
        for value, anchor in zip(self.up, ("bottom", "top"), strict=True):
            corner = {f"{anchor}right": (box.left - 4 * unit, getattr(box, anchor))}
            draw.text(surface, figure(value), 10 * unit, draw.MUTED, False, room - 4 * unit, **corner)

    def label_across(self, surface: pygame.Surface, label: str) -> None:
        unit, box, top = self._unit, self.box, self.box.bottom + 2 * self._unit
        draw.text(surface, figure(self.across[0]), 10 * unit, draw.MUTED, topleft=(box.left, top))
        draw.text(surface, figure(self.across[1]), 10 * unit, draw.MUTED, topright=(box.right, top))
        draw.text(surface, label, 11 * unit, draw.MUTED, width=box.width * 0.7, midtop=(box.centerx, top))


def draw_sketch(sketch: Sketch, size: tuple[int, int], step: int, unit: float) -> pygame.Surface:
    """`step` is when the search was made."""
    surface, room = pygame.Surface(size), 44 * unit
    surface.fill(draw.PAPER)
    draw.text(surface, f"{sketch.title}, at step {step:,}", 12 * unit, width=size[0], topleft=(0, 0))
    draw.text(surface, sketch.y_label, 11 * unit, draw.MUTED, width=size[0] * 0.55, topleft=(room, 17 * unit))
    draw.text(surface, "— chosen", 11 * unit, draw.BLUE, True, topright=(size[0], 17 * unit))
    box = pygame.Rect(room, 32 * unit, max(size[0] - room, 2), max(size[1] - 50 * unit, 2))
    points = np.vstack([line[:, :2] for line in sketch.lines])
    frame = Frame(box, span(points[:, 0]), span(points[:, 1]), unit)
    frame.draw(surface, room)
    frame.label_across(surface, sketch.x_label)
    for line in sketch.lines:
        colour, width = (draw.BLUE, 2.2 * unit) if line is sketch.lines[-1] else (TRIED, 1.0)
        places = frame.place(line[:, 0], line[:, 1])
        draw.line(surface, colour, places, width)
        draw.disc(surface, colour, places[-1], 2 * unit)
    return surface
