"""The whole picture: recordings side by side, each with its panel, over their timelines and a legend."""

from collections.abc import Sequence, Set
from typing import Any

import numpy as np

from olta_gym.envs.drawing import paint as draw
from olta_gym.envs.drawing.paint import pygame
from olta_gym.replay import panel, stage
from olta_gym.replay.charts import BAND, ChartStage
from olta_gym.replay.plots import figure
from olta_gym.replay.recording import Episode, RecordingFile

MAX_RECORDINGS = 6
_LANE, _BARS = 44, 26  # the height of a recording's timeline, and of its tallest bar, in units


def _totals(episode: Episode) -> str:
    steps, calls = len(episode.steps), [step.model_calls for step in episode.steps]
    total = figure(sum(step.reward for step in episode.steps))
    return f"{sum(calls):,} model calls, {calls.count(0):,} of {steps:,} decisions free, return {total}"


class Board:
    """Laid out for one size and one episode. A `still` has the worlds and the legend alone.

    `unit` scales text and marks. By default it follows the size.
    """

    def __init__(
        self,
        recordings: Sequence[RecordingFile],
        episode: int,
        size: tuple[int, int],
        still: bool = False,
        unit: float | None = None,
    ) -> None:
        count = len(recordings)
        if count > MAX_RECORDINGS:
            raise ValueError(f"at most {MAX_RECORDINGS} recordings fit side by side, got {count}")
        for recording in recordings:
            if not 0 <= episode < len(recording.episodes):
                raise ValueError(f"{recording.path} has the episodes 0 to {len(recording.episodes) - 1}, not {episode}")
        self._recordings, self._still = recordings, still
        self._episodes = [recording.episodes[episode] for recording in recordings]
        self.length = max(len(one.steps) for one in self._episodes)
        self._verdicts = {stage.verdict(step)[0] for one in self._episodes for step in one.steps}
        unit = unit or max(min(size[0] / max(400 * count, 640), size[1] / 640), 0.7)
        self.unit = unit
        self._area = area = pygame.Rect(0, 0, *size).inflate(-24 * unit, -12 * unit)
        timelines = 0 if still else (_LANE * count + 26) * unit
        self.timeline = pygame.Rect(area.left, area.bottom - 22 * unit - timelines, area.width, _LANE * count * unit)
        most_calls = max(sum(step.model_calls for step in one.steps) for one in self._episodes)
        self._tallest = max(step.model_calls for one in self._episodes for step in one.steps)
        self.columns: list[tuple[Any, pygame.Rect, panel.Panel, pygame.Rect]] = []
        for index, (recording, one) in enumerate(zip(recordings, self._episodes, strict=True)):
            width = (area.width - 20 * unit * (count - 1)) / count
            top = area.top + 26 * unit
            world = pygame.Rect(area.left + index * (width + 20 * unit), top, width, self.timeline.top - top - 4 * unit)
            beside = world.copy()
            if not still and world.width > 1.25 * world.height:
                world.width -= round((panel.WIDTH + 12) * unit)
                beside.left, beside.width = world.right + round(12 * unit), round(panel.WIDTH * unit)
            elif not still:
                world.height = max(world.height - round(panel.HEIGHT * unit), 20)
                beside.top, beside.height = world.bottom, round(panel.HEIGHT * unit)
            shown: stage.Stage | ChartStage
            if recording.world:
                shown = stage.Stage(recording, one, world.size, self.length, unit)
            else:
                shown = ChartStage(recording, episode, world.size, self.length, unit, still)
            self.columns.append((shown, world, panel.Panel(one, recording.world, most_calls, unit), beside))
        self._backdrop = self._draw_backdrop(size)

    def paint(self, surface: pygame.Surface, now: int, overlays: Set[str], status: str = "", zoom: int = 1) -> None:
        surface.blit(self._backdrop, (0, 0))
        for (shown, world, figures, beside), episode in zip(self.columns, self._episodes, strict=True):
            if isinstance(shown, stage.Stage):
                shown.look_at(min(now, len(episode.steps)), zoom)
            shown.paint(surface.subsurface(world.clip(surface.get_rect())), min(now, len(episode.steps)), overlays)
            if not self._still:
                figures.paint(surface.subsurface(beside.clip(surface.get_rect())), now)
        self._draw_legend(surface, overlays)
        if not self._still:
            unit, line = self.unit, self.timeline
            for row in range(len(self._episodes)):  # over each lane's bars, and not over its summary
                top = self._floor_of(row) - _BARS * unit
                surface.fill(draw.INK, (self.x_of(now) - unit, top, max(2 * unit, 2), (_BARS + 2) * unit))
            below, half = line.bottom + 4 * unit, line.width / 2 - 4 * unit
            words = f"step {now:,} of {self.length:,}  ·  bars: model calls, up to {self._tallest:,}"
            draw.text(surface, words, 12 * unit, width=half if status else line.width, topleft=(line.left, below))
            draw.text(surface, status, 12 * unit, draw.MUTED, width=half, topright=(line.right, below))

    def _floor_of(self, row: int) -> float:
        return self.timeline.top + (_LANE * (row + 1) - 2) * self.unit

    def x_of(self, step: Any) -> Any:
        return self.timeline.left + self.timeline.width * step / self.length

    def step_at(self, x: float) -> int:
        return min(max(round((x - self.timeline.left) / self.timeline.width * self.length), 0), self.length)

    def replans(self) -> list[int]:
        """The steps at which an agent that can act for free made model calls."""
        thrifty = [one for one in self._episodes if not all(step.model_calls for step in one.steps)] or self._episodes
        return sorted({at for one in thrifty for at, step in enumerate(one.steps) if step.model_calls})

    def _draw_backdrop(self, size: tuple[int, int]) -> pygame.Surface:
        surface, unit = pygame.Surface(size), self.unit
        surface.fill(draw.PAPER)
        for row, (recording, episode) in enumerate(zip(self._recordings, self._episodes, strict=True)):
            world, beside = self.columns[row][1::2]
            title = draw.text(
                surface,
                recording.agent,
                16 * unit,
                bold=True,
                width=world.width * 0.6,
                topleft=(world.left, self._area.top),
            )
            about = recording.env.removeprefix("olta_gym/")
            if self._still:
                about = _totals(episode)
            room = beside.right - title.right - 10 * unit
            draw.text(
                surface,
                about,
                12 * unit,
                draw.MUTED,
                width=room,
                bottomleft=(title.right + 10 * unit, title.bottom - unit),
            )
            if not self._still:
                self._draw_lane(surface, recording.agent, episode, self._floor_of(row))
        return surface

    def _draw_lane(self, surface: pygame.Surface, name: str, episode: Episode, floor: float) -> None:
        """The bars' area is the cost. A free decision is a line on the floor, and a check has its mark above."""
        edges, unit = self.x_of(np.arange(len(episode.steps) + 1)).round(), self.unit
        words = f"{name}: {_totals(episode)}"
        draw.text(
            surface,
            words,
            11 * unit,
            draw.MUTED,
            width=self.timeline.width,
            topright=(self.timeline.right, floor - (_LANE - 3) * unit),
        )
        for at, step in sorted(enumerate(episode.steps), key=lambda pair: pair[1].model_calls):
            height = round((4 + (_BARS - 4) * step.model_calls / self._tallest if step.model_calls else 1.5) * unit)
            width, (word, colour) = max(edges[at + 1] - edges[at], 2 if step.model_calls else 1), stage.verdict(step)
            surface.fill(colour, (edges[at], round(floor) - height, width, height))
            if word.startswith("check"):
                stage.mark(surface, word, np.array([edges[at] + width / 2, floor - height - 6 * unit]), 0.8 * unit)

    def _draw_legend(self, surface: pygame.Surface, overlays: Set[str]) -> None:
        worlds = [recording.world for recording in self._recordings if recording.world]
        entries: list[tuple[str, str, Any]] = [("new search", "line", stage.REPLANNED), ("free", "line", stage.REUSED)]
        if "plan improved" in self._verdicts:
            entries.insert(1, ("plan improved", "line", stage.TOPPED_UP))
        if not self._still:
            entries += [(word, "mark", None) for word in ("check passed", "check failed") if word in self._verdicts]
        if worlds:
            entries += [("misstep", "mark", None)]
            if any(world.map for world in worlds):
                entries += [("crash", "mark", None), ("waypoint", "disc", draw.GREEN), ("visited", "ring", draw.GREEN)]
            extras = {"plan": ("plan", "dots", stage.PLAN), "cloud": ("predicted", "dots", stage.CLOUD)}
            extras["tree"] = ("searched", "line", stage.BRANCH)
            if any(world.sensor for world in worlds):
                extras["belief"] = ("belief", "dots", stage.BELIEF)
            entries += [entry for name, entry in extras.items() if name in overlays]
        else:
            entries += [("predicted a step before", "dots", stage.CLOUD)]
            entries += [("plan", "dots", stage.PLAN)] if "plan" in overlays else []
            if any(episode.steps[0].estimates for episode in self._episodes):
                entries.append(("90% of the belief", "line", BAND))
        unit = min(self.unit, self._area.width / sum(31 + 6.6 * len(label) for label, *_ in entries))
        x, y = float(self._area.left), self._area.bottom - 9 * self.unit
        for label, kind, colour in entries:
            centre = np.array([x + 7 * unit, y])
            if kind == "mark":
                stage.mark(surface, label, centre, unit)
            elif kind == "line":
                draw.line(surface, colour, [(x, y), (x + 14 * unit, y)], 4 * unit)
            elif kind == "dots":
                for offset in (-5, 0, 5):
                    draw.disc(surface, colour, (centre[0] + offset * unit, y), 2 * unit)
            else:
                draw.disc(surface, colour, centre, 5.5 * unit, 2 * unit * (kind == "ring"))
            x = draw.text(surface, label, 11.5 * unit, draw.MUTED, midleft=(x + 18 * unit, y)).right + 11 * unit
