"""The panel beside a world: what was decided, why, and at what cost so far."""

from typing import Any

import numpy as np

from olta_gym.envs.drawing import paint as draw
from olta_gym.envs.drawing.paint import pygame
from olta_gym.replay.close_up import draw_close_up
from olta_gym.replay.plots import draw_sketch, figure
from olta_gym.replay.recording import Episode, Step
from olta_gym.replay.stage import REUSED, last_sketches, verdict

HEIGHT, WIDTH = 236, 330  # in units
_ROW, _SHOWN_ACTIONS = 17, 4


class Panel:
    """`most_calls` is the full length of the bar of model calls, which recordings side by side share."""

    def __init__(self, episode: Episode, world: Any, most_calls: int, unit: float) -> None:
        self._episode, self._world, self._most_calls, self._unit = episode, world, max(most_calls, 1), unit
        self._calls = np.cumsum([step.model_calls for step in episode.steps])
        self._free = np.cumsum([not step.model_calls and step.advised is not None for step in episode.steps])
        self._returns = np.cumsum([step.reward for step in episode.steps])
        self._sketched = last_sketches(episode)
        self._sketch: tuple[object, pygame.Surface] | None = None

    def paint(self, surface: pygame.Surface, now: int) -> None:
        unit, steps = self._unit, self._episode.steps
        self._surface, self._y = surface, 4 * unit
        at = min(now, len(steps) - 1)
        if now < len(steps):
            self._verdict(*verdict(steps[now]), f"{steps[now].model_calls:,} model calls", steps[now].reason)
        else:
            ending = "The episode ended." if self._episode.terminated else "The episode was cut off here."
            self._verdict("the end", draw.GREEN, f"{len(steps):,} steps", ending)
        self._bar("calls so far", self._calls[at] / self._most_calls, draw.INK, f"{self._calls[at]:,}")
        self._bar("free decisions", self._free[at] / (at + 1), REUSED, f"{self._free[at]:,} of {at + 1:,}")
        self._row("return so far", f"with this step's reward of {figure(steps[at].reward)}", figure(self._returns[at]))
        if now < len(steps):
            self._gauge(steps[now])
            self._values(steps[now])
        if surface.get_height() - self._y < 130 * unit:
            return
        if (sketched := self._sketched[at]) is not None:
            self._draw_sketch(sketched)
        elif 0 < now < len(steps) and self._world:
            top = self._y + 14 * unit
            area = surface.subsurface((0, top, surface.get_width(), min(surface.get_height() - top, 280 * unit)))
            draw_close_up(area, steps[now], steps[now - 1].predicted, self._world.angle, unit)

    def _verdict(self, word: str, colour: draw.Colour, cost: str, reason: str) -> None:
        unit, surface = self._unit, self._surface
        chip = pygame.Rect(0, self._y, 100 * unit, 20 * unit)
        pygame.draw.rect(surface, colour, chip, border_radius=round(4 * unit))
        ink = draw.PAPER if colour in (REUSED, draw.GREEN) else draw.INK
        draw.text(surface, word, 12 * unit, ink, True, chip.width - 4, center=chip.center)
        draw.text(surface, cost, 12 * unit, width=surface.get_width() - 108 * unit, midleft=(108 * unit, chip.centery))
        draw.paragraph(
            surface, reason, 11.5 * unit, pygame.Rect(0, chip.bottom + 3 * unit, surface.get_width(), 43 * unit)
        )
        self._y += 68 * unit

    def _row(self, label: str, remark: str, value: str, colour: draw.Colour = draw.INK) -> None:
        unit, surface = self._unit, self._surface
        middle, right = self._y + _ROW * unit / 2, surface.get_width()
        draw.text(surface, label, 12 * unit, draw.MUTED, False, 88 * unit, midleft=(0, middle))
        taken = draw.text(surface, value, 12 * unit, colour, width=right - 92 * unit, midright=(right, middle))
        if remark:
            draw.text(surface, remark, 11 * unit, draw.MUTED, width=taken.left - 98 * unit, midleft=(92 * unit, middle))
        self._y += _ROW * unit

    def _draw_sketch(self, step: int) -> None:
        top, sketch = self._y + 14 * self._unit, self._episode.steps[step].sketch
        if sketch is None:
            return
        size = self._surface.get_width(), round(min(self._surface.get_height() - top, 300 * self._unit))
        if self._sketch is None or self._sketch[0] != (step, size):
            self._sketch = (step, size), draw_sketch(sketch, size, step, self._unit)
        self._surface.blit(self._sketch[1], (0, top))

    def _bar(self, label: str, share: float, colour: draw.Colour, words: str, bold: bool = False) -> pygame.Rect:
        unit, surface = self._unit, self._surface
        middle, right = self._y + _ROW * unit / 2, surface.get_width()
        track = pygame.Rect(92 * unit, middle - 4.5 * unit, max(right - 204 * unit, 4), 9 * unit)
        draw.text(surface, label, 12 * unit, draw.INK if bold else draw.MUTED, bold, 88 * unit, midleft=(0, middle))
        surface.fill(draw.blend(draw.RULE, draw.PAPER, 0.4), track)
        surface.fill(colour, (*track.topleft, track.width * min(max(np.nan_to_num(share), 0), 1), track.height))
        draw.text(surface, words, 12 * unit, bold=bold, width=108 * unit, midright=(right, middle))
        self._y += _ROW * unit
        return track

    def _gauge(self, step: Step) -> None:
        """The threshold lies in the middle."""
        if step.statistic is None or step.threshold is None:
            self._y += _ROW * self._unit
            return
        share = step.statistic / (2 * step.threshold) if step.threshold else float(step.statistic > 0)
        words = f"{step.statistic:.2g}, limit {step.threshold:.2g}".replace("inf", "∞")
        track = self._bar("criterion", share, verdict(step)[1], words)
        self._surface.fill(draw.INK, (track.centerx - 1, track.top - 3 * self._unit, 2, track.height + 6 * self._unit))

    def _values(self, step: Step) -> None:
        """Bars run from the lowest value, or from 0 if that is lower."""
        values = np.where(np.isfinite(step.values), step.values, np.nan)
        low, high = np.nanmin(np.append(values, 0.0)), np.nanmax(np.append(values, 0.0))
        low -= 0.1 * (high - low) * (low < 0)
        shown = [index for index in np.argsort(-values, kind="stable")[:_SHOWN_ACTIONS] if step.visits[index]]
        if shown:
            self._row("action", "bar: its mean return", "mean (simulations)", draw.MUTED)
        for index in sorted(shown):
            chosen, value = step.actions[index] == step.advised, values[index]
            words = f"{figure(value)} ({step.visits[index]:,})"
            share = (value - low) / (high - low) if high > low else 0
            self._bar(
                self._name(step.actions[index]),
                share,
                draw.WALL if chosen else draw.blend(draw.WALL, draw.PAPER, 0.55),
                words,
                chosen,
            )

    def _name(self, action: Any) -> str:
        names = self._world.action_names if self._world else ()
        if type(action) is int:
            return names[action] if 0 <= action < len(names) else f"action {action}"
        is_point = isinstance(action, list) and all(isinstance(part, int | float) for part in action)
        if is_point and len(action) > 2:
            return "the plan's"
        return ", ".join(f"{part:.2g}" for part in action) if is_point else str(action)
