"""Colours, text and smooth lines, for the envs' pictures and the replay."""

import functools
import importlib.util
import itertools
import os
import sys
from pathlib import Path
from typing import Any

import numpy as np

os.environ.setdefault("PYGAME_HIDE_SUPPORT_PROMPT", "1")

import pygame

if not hasattr(pygame, "Surface"):
    raise ImportError(
        "pygame is broken, as happens when one of pygame and pygame-ce is uninstalled beside the other; "
        "run: pip install --force-reinstall pygame-ce"
    )

#: Some packages install plain pygame over pygame-ce. It draws less smoothly.
_IS_CE = getattr(pygame, "IS_CE", False)
Colour = tuple[int, int, int]
PAPER, FLOOR, WALL, RULE = (255, 255, 255), (246, 246, 243), (92, 99, 110), (218, 220, 224)
INK, MUTED = (28, 31, 36), (104, 110, 120)
# Okabe and Ito's colours, which colour-blind people can tell apart.
BLUE, ORANGE, GREEN, PURPLE, SKY, RED = (
    (0, 114, 178),
    (230, 159, 0),
    (0, 158, 115),
    (204, 121, 167),
    (86, 180, 233),
    (213, 94, 0),
)
_FAR = 20_000  # pixels; SDL's coordinates overflow not far beyond


@functools.lru_cache(maxsize=64)
def font(size: int, bold: bool = False) -> pygame.font.Font:
    """DejaVu Sans, which Matplotlib ships, found without the second that importing it takes."""
    if not pygame.font.get_init():
        pygame.font.init()
    pygame.register_quit(font.cache_clear)
    spec = importlib.util.find_spec("matplotlib")
    path = Path((spec and spec.origin) or "").parent / f"mpl-data/fonts/ttf/DejaVuSans{'-Bold' * bold}.ttf"
    return pygame.font.Font(path if path.is_file() else None, size)


def text(
    surface: pygame.Surface,
    words: str,
    size: float,
    colour: Colour = INK,
    bold: bool = False,
    width: float = 1e9,
    **anchor: Any,
) -> pygame.Rect:
    """One line, placed as in `topleft=(x, y)`. To fit `width` it shrinks, and only at half its size is it cut."""
    words = "".join(letter if letter.isprintable() else " " for letter in words[:300])
    points = max(round(size), 6)
    while points > max(size / 2, 6) and font(points, bold).size(words)[0] > width:
        points -= 1
    face = font(points, bold)
    while len(words) > 1 and (wide := face.size(words)[0]) > width:
        words = words[: max(min(int(len(words) * width / wide), len(words) - 2), 0)] + "…"
    image = face.render(words, True, colour)
    return surface.blit(image, image.get_rect(**anchor))


def paragraph(surface: pygame.Surface, words: str, size: float, box: pygame.Rect, colour: Colour = INK) -> None:
    """Wrapped, and as large as lets it fit the box."""
    words = "".join(letter if letter.isprintable() else " " for letter in words[:600]) or " "
    for points in range(max(round(size), 6), 5, -1):
        face = font(points)
        rows = _wrapped(words, face, box.width)
        if len(rows) * face.get_linesize() <= box.height:
            break
    for number, row in enumerate(rows):
        top = number * face.get_linesize()
        surface.blit(face.render(row, True, colour), box.move(0, top), (0, 0, box.width, max(box.height - top, 0)))


def _wrapped(words: str, face: pygame.font.Font, width: int) -> list[str]:
    rows: list[str] = []
    for word in words.split():
        if rows and face.size(f"{rows[-1]} {word}")[0] <= width:
            rows[-1] += f" {word}"
        else:
            rows.append(word)
    return rows


def line(surface: pygame.Surface, colour: Colour, points: Any, width: float = 1) -> None:
    points = np.clip(points, -_FAR, _FAR).tolist()
    for start, end in itertools.pairwise(points):
        if start != end:
            (pygame.draw.aaline if _IS_CE else pygame.draw.line)(surface, colour, start, end, max(round(width), 1))


def disc(surface: pygame.Surface, colour: Colour, centre: Any, radius: float, ring: float = 0) -> None:
    x, y = (round(min(max(float(value), -_FAR), _FAR)) for value in centre)
    circle = pygame.draw.aacircle if _IS_CE else pygame.draw.circle
    circle(surface, colour, (x, y), max(min(radius, _FAR), 1), round(ring))


def polygon(surface: pygame.Surface, colour: Colour, points: Any, edge: Colour | None = None) -> None:
    points = np.clip(points, -_FAR, _FAR).tolist()
    pygame.draw.polygon(surface, colour, points)
    pygame.draw.aalines(surface, edge or colour, True, points)


def blend(colour: Colour, other: Colour, share: float) -> Colour:
    red, green, blue = (round(one + (two - one) * share) for one, two in zip(colour, other, strict=True))
    return red, green, blue


def as_array(surface: pygame.Surface) -> np.ndarray:
    """[row, column, RGB]"""
    width, height = surface.get_size()
    return np.frombuffer(pygame.image.tobytes(surface, "RGB"), np.uint8).reshape(height, width, 3).copy()


def require_display(advice: str) -> None:
    """SDL falls back in silence on a driver that shows nothing, and on Linux complains while it looks for one."""
    chosen = os.environ.get("SDL_VIDEODRIVER")
    missing = sys.platform == "linux" and not (chosen or os.environ.get("DISPLAY") or os.environ.get("WAYLAND_DISPLAY"))
    try:
        if not missing:
            pygame.display.init()
            missing = pygame.display.get_driver() in ("dummy", "offscreen") and not chosen
    except pygame.error:
        missing = True
    if missing:
        raise ValueError(f"there is no display to open a window on; {advice}")
