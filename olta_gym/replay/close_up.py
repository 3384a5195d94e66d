"""The real state among the predicted ones, which on the map often lie within a few pixels."""

import math

import numpy as np

from olta_gym.envs.drawing import paint as draw
from olta_gym.envs.drawing.paint import pygame
from olta_gym.replay.recording import Step
from olta_gym.replay.stage import draw_cloud

_CAPTION = 46  # its height, in units
_FILLED = 0.45  # of the picture's shorter side, from its centre to the furthest point
_FURTHEST = 6.0  # times the limit, beyond which the real state is drawn at the edge
_FEATURES = "x", "y", "the heading", "the speed"


def draw_close_up(surface: pygame.Surface, step: Step, predicted: np.ndarray, angle: int, unit: float) -> None:
    """Draw what `sdsd` has tested at this step. For any other criterion, draw the positions."""
    if not len(predicted):
        return
    offsets = predicted - step.state[: predicted.shape[1]]
    if 0 <= angle < offsets.shape[1]:
        offsets[:, angle] = (offsets[:, angle] + math.pi) % math.tau - math.pi
    box = surface.get_rect()
    box.top = round(_CAPTION * unit)
    box.height -= box.top + round(6 * unit)
    surface.fill(draw.FLOOR, box)
    if step.reason.startswith("sdsd") and step.statistic is not None and step.threshold:
        caption = _draw_distances(surface, box, offsets, step.statistic, step.threshold, unit)
    else:
        caption = _draw_positions(surface, box, offsets, unit)
    draw.paragraph(surface, caption, 11.5 * unit, pygame.Rect(0, 0, box.width, box.top - 2), draw.MUTED)


def standardised(offsets: np.ndarray) -> np.ndarray:
    """Project predicted states onto a plane in which lengths are Mahalanobis distances from their mean.

    `offsets` are those of the predicted states from the real one, which lies along the first axis of the result.
    """
    mean = offsets.mean(axis=0)
    variances, axes = np.linalg.eigh(np.atleast_2d(np.cov(offsets.T, bias=True)))
    varies = variances > 1e-12
    whitening = axes[:, varies] / np.sqrt(variances[varies])
    real = -mean @ whitening
    directions = np.linalg.qr(np.column_stack([real, np.eye(len(real))]))[0][:, :2] if len(real) else np.zeros((0, 0))
    if len(real) and real @ directions[:, 0] < 0:
        directions = -directions
    points = (offsets - mean) @ whitening @ directions
    return np.pad(points, [(0, 0), (0, 2 - points.shape[1])])


def _draw_distances(
    surface: pygame.Surface, box: pygame.Rect, offsets: np.ndarray, distance: float, limit: float, unit: float
) -> str:
    points = standardised(offsets)
    shown = min(distance, _FURTHEST * limit)
    reach = np.maximum(abs(points).max(axis=0), [max(shown, limit), limit])
    scale = _FILLED * (box.size / reach).min()
    draw_cloud(surface, box.center + points * scale, 1.4 * unit)
    draw.disc(surface, draw.INK, box.center, limit * scale, max(unit, 1))
    real = np.add(box.center, [shown * scale, 0])
    _draw_cross(surface, real, unit)
    label = f"{distance:.3g}".replace("inf", "∞")
    draw.text(surface, label, 11 * unit, midtop=(min(real[0], box.right - 14 * unit), real[1] + 9 * unit))
    caption = "Predicted states (dots) and the real one (+), in standard deviations."
    caption += f" The circle is the limit, {limit:g}."
    if offsets.shape[1] == len(_FEATURES):
        furthest = np.argmax(abs(offsets.mean(axis=0)) / (offsets.std(axis=0) + 1e-6))
        caption += f" All four features count, and {_FEATURES[furthest]} is furthest off."
    return caption


def _draw_positions(surface: pygame.Surface, box: pygame.Rect, offsets: np.ndarray, unit: float) -> str:
    points = offsets[:, :2] if offsets.shape[1] > 1 else np.column_stack([np.zeros(len(offsets)), offsets])
    reach = abs(points).max() or 1.0
    scale = _FILLED * min(box.size) / reach
    draw_cloud(surface, box.center + points * [1, -1] * scale, 1.4 * unit)
    _draw_cross(surface, np.array(box.center), unit)
    length = 10.0 ** math.floor(math.log10(reach))
    left = np.array([box.left + 8 * unit, box.bottom - 8 * unit])
    draw.line(surface, draw.MUTED, [left, np.add(left, [length * scale, 0])], 2 * unit)
    draw.text(surface, f"{length:g}", 11 * unit, draw.MUTED, bottomleft=(left[0], left[1] - 3 * unit))
    return "The positions that were predicted a step ago (dots), and the real one (+). The line gives the scale."


def _draw_cross(surface: pygame.Surface, centre: np.ndarray, unit: float) -> None:
    for arm in np.eye(2) * 7 * unit:
        draw.line(surface, draw.INK, [centre - arm, centre + arm], 2 * unit)
