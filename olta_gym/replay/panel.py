"""The panel beside a world: what was decided, why, and at what cost so far."""

import math
from typing import Any

import numpy as np

from olta_gym.envs.drawing import paint as draw
from olta_gym.envs.drawing.paint import pygame
from olta_gym.replay.recording import Episode, Step
from olta_gym.replay.stage import CLOUD, REPLANNED, REUSED, draw_cloud, verdict

HEIGHT, WIDTH = 168, 330  # in units
_ROW, _SHOWN_ACTIONS = 17, 4


class Panel:
    """`most_calls` is the full length of the bar of model calls, which recordings side by side share."""

    def __init__(self, episode: Episode, world: Any, most_calls: int, unit: float) -> None:
        self._episode, self._world, self._most_calls, self._unit = episode, world, max(most_calls, 1), unit
        self._calls = np.cumsum([step.model_calls for step in episode.steps])
        self._replans = np.cumsum([not step.reused and step.advised is not None for step in episode.steps])

    def paint(self, surface: pygame.Surface, now: int) -> None:
        unit, steps = self._unit, self._episode.steps
        self._surface, self._y = surface, 4 * unit
        at = min(now, len(steps) - 1)
        if now < len(steps):
            self._verdict(*verdict(steps[now]), steps[now].reason)
        else:
            ending = "finished" if self._episode.terminated else "stopped"
            self._verdict(ending, draw.GREEN, f"{len(steps):,} steps, return {sum(step.reward for step in steps):g}")
        self._bar("model calls", self._calls[at] / self._most_calls, draw.INK, f"{self._calls[at]:,}")
        self._bar("replans", self._replans[at] / (at + 1), REPLANNED, f"{self._replans[at]:,} of {at + 1:,}")
        if now < len(steps):
            self._gauge(steps[now])
            self._y += 6 * unit
            self._values(steps[now])
            if now and self._world and surface.get_height() - self._y > 150 * unit:
                self._close_up(steps[now - 1].predicted, steps[now].state)

    def _verdict(self, word: str, colour: draw.Colour, reason: str) -> None:
        unit, surface = self._unit, self._surface
        chip = pygame.Rect(0, self._y, 84 * unit, 20 * unit)
        pygame.draw.rect(surface, colour, chip, border_radius=round(4 * unit))
        draw.text(
            surface,
            word,
            12 * unit,
            draw.PAPER if colour in (REUSED, draw.GREEN) else draw.INK,
            True,
            center=chip.center,
        )
        room = surface.get_width() - 92 * unit
        draw.text(surface, reason, 12 * unit, width=room, midleft=(92 * unit, chip.centery))
        self._y += 27 * unit

    def _bar(self, label: str, share: float, colour: draw.Colour, figure: str, bold: bool = False) -> pygame.Rect:
        unit, surface = self._unit, self._surface
        middle, right = self._y + _ROW * unit / 2, surface.get_width()
        track = pygame.Rect(92 * unit, middle - 4.5 * unit, max(right - 204 * unit, 4), 9 * unit)
        draw.text(surface, label, 12 * unit, draw.INK if bold else draw.MUTED, bold, 88 * unit, midleft=(0, middle))
        surface.fill(draw.blend(draw.RULE, draw.PAPER, 0.4), track)
        surface.fill(colour, (*track.topleft, track.width * min(max(np.nan_to_num(share), 0), 1), track.height))
        draw.text(surface, figure, 12 * unit, bold=bold, width=108 * unit, midright=(right, middle))
        self._y += _ROW * unit
        return track

    def _gauge(self, step: Step) -> None:
        """The threshold lies in the middle."""
        if step.statistic is None or step.threshold is None:
            self._bar("criterion", 0, draw.RULE, "–")
            return
        share = step.statistic / (2 * step.threshold) if step.threshold else float(step.statistic > 0)
        figure = f"{step.statistic:.3g} vs {step.threshold:.3g}".replace("inf", "∞")
        track = self._bar("criterion", share, verdict(step)[1], figure)
        self._surface.fill(draw.INK, (track.centerx - 1, track.top - 3 * self._unit, 2, track.height + 6 * self._unit))

    def _values(self, step: Step) -> None:
        """Bars run from the lowest value, or from 0 if that is lower."""
        values = np.where(np.isfinite(step.values), step.values, np.nan)
        low, high = np.nanmin(np.append(values, 0.0)), np.nanmax(np.append(values, 0.0))
        low -= 0.1 * (high - low) * (low < 0)
        for index in sorted(np.argsort(-values, kind="stable")[:_SHOWN_ACTIONS]):
            chosen, value = step.actions[index] == step.advised, values[index]
            figure = "untried" if math.isnan(value) else f"{value:.3g} ×{step.visits[index]}"
            share = (value - low) / (high - low) if high > low else 0
            self._bar(
                self._name(step.actions[index]),
                share,
                draw.WALL if chosen else draw.blend(draw.WALL, draw.PAPER, 0.55),
                figure,
                chosen,
            )

    def _name(self, action: Any) -> str:
        names = self._world.action_names if self._world else ()
        if type(action) is int:
            return names[action] if 0 <= action < len(names) else f"action {action}"
        is_point = isinstance(action, list) and all(isinstance(part, int | float) for part in action)
        return ", ".join(f"{part:.2g}" for part in action) if is_point else str(action)

    def _close_up(self, predicted: np.ndarray, state: np.ndarray) -> None:
        """A cloud is often only a few pixels wide on the map."""
        unit, surface = self._unit, self._surface
        if not len(predicted):
            return
        top = draw.text(surface, "close-up:", 12 * unit, draw.MUTED, topleft=(0, self._y + 14 * unit))
        words = draw.text(surface, " predicted states", 12 * unit, CLOUD, True, topleft=top.topright)
        draw.text(surface, " and + the real one", 12 * unit, topleft=words.topright)
        room = min(surface.get_height() - top.bottom - 12 * unit, 220 * unit)
        box = pygame.Rect(0, top.bottom + 6 * unit, surface.get_width(), room)
        surface.fill(draw.FLOOR, box)
        offsets = predicted[:, :2] - state[:2]
        offsets = offsets if offsets.shape[1] == 2 else np.column_stack([np.zeros(len(offsets)), offsets])
        reach = max(abs(offsets).max(), (abs(offsets.mean(axis=0)) + 2 * offsets.std(axis=0)).max(), 1e-9)
        draw_cloud(surface, box.center + offsets * [1, -1] * (0.45 * min(box.size) / reach), 1.4 * unit)
        for arm in ([7 * unit, 0], [0, 7 * unit]):
            draw.line(surface, draw.INK, [np.subtract(box.center, arm), np.add(box.center, arm)], 2 * unit)
        draw.text(surface, f"±{reach / 0.9:.2g}", 11 * unit, draw.MUTED, bottomright=(box.right - 4, box.bottom - 2))
