"""An episode of somebody else's env against time: its rewards, actions and observations, under its picture."""

from collections.abc import Set
from typing import Any, NamedTuple

import numpy as np

from olta_gym.adapters.features import flatten, names_of
from olta_gym.envs.drawing import paint as draw
from olta_gym.envs.drawing.paint import pygame
from olta_gym.replay.plots import Frame, figure, span
from olta_gym.replay.recording import Episode, RecordingFile
from olta_gym.replay.stage import BELIEF, CLOUD, PLAN, verdict

_ROOM, _LABEL, _LEAST_HEIGHT = 50, 15, 46  # in units: for a chart's numbers, for its title, and for all of it
_MOST_ACTIONS = 2
_STILLS = 6
_SHORTEST_SERIES = 10  # numbers of one attribute, from which it is drawn along the time axis
BAND = draw.blend(BELIEF, draw.PAPER, 0.7)


class _Curve(NamedTuple):
    """`kind` is "obs", "action", "reward", "calls", "hidden" or "series", and `column` says which number of it."""

    kind: str
    column: int
    label: str
    values: np.ndarray
    #: [step, low and high]: of the belief. For a series it is [step, number, low and high].
    band: np.ndarray | None = None


def _hidden_curves(episode: Episode) -> list[_Curve]:
    """A long attribute, such as a day's prices, gets one chart. A short one gets a chart for each number."""
    curves = []
    for first in episode.steps[0].estimates:
        size = len(first.low)
        table = np.full((len(episode.steps), size, 3), np.nan)
        for at, step in enumerate(episode.steps):
            for one in (one for one in step.estimates if one.name == first.name and len(one.low) == size):
                table[at] = np.column_stack([one.low, one.high, one.truth])
        if size >= _SHORTEST_SERIES:
            curves.append(_Curve("series", 0, f"{first.name}, hidden, by its index", first.truth, table[..., :2]))
            continue
        for index in range(size):
            label = f"{first.name}[{index}], hidden" if size > 1 else f"{first.name}, hidden"
            curves.append(_Curve("hidden", index, label, table[:, index, 2], table[:, index, :2]))
    return [curve for curve in curves if np.any(curve.band[..., 0] < curve.band[..., 1])]  # type: ignore[index]


def _table(rows: list[Any]) -> np.ndarray:
    """[row, number], as wide as the narrowest."""
    flat = [row if isinstance(row, np.ndarray) else flatten(row, lenient=True) for row in rows]
    width = min(map(len, flat), default=0)
    return np.array([row[:width] for row in flat]).reshape(len(flat), width)


def _curves(episode: Episode, most: int, with_calls: bool) -> list[_Curve]:
    """Of many numbers, those that change are shown first."""
    steps = episode.steps
    curves = [_Curve("reward", 0, "reward", np.array([step.reward for step in steps]))]
    if with_calls:
        curves.insert(0, _Curve("calls", 0, "model calls", np.array([step.model_calls for step in steps], float)))
    actions, states = (
        _table([step.played for step in steps]),
        _table([*(one.state for one in steps), episode.final_state]),
    )
    hidden = _hidden_curves(episode)[: max(most - len(curves) - 2, 1)]
    most -= len(hidden)
    for kind, table, room in [("action", actions, min(max(most - 3, 1), _MOST_ACTIONS)), ("obs", states, most)]:
        count, first = table.shape[1], steps[0].played
        names = episode.names if kind == "obs" else names_of({kind: first}, kind) if isinstance(first, dict) else ()
        shown = np.sort(
            np.argsort((table == table[0]).all(axis=0), kind="stable")[: max(min(room, most - len(curves)), 1)]
        )
        for column in shown.tolist():
            label = names[column] if column < len(names) else f"{kind}[{column}]" if count > 1 else kind
            label += f", of {count} numbers" if count > len(shown) else ""
            curves.append(_Curve(kind, column, label, table[:, column]))
    return curves + hidden


class ChartStage:
    """`length` is the steps that it must show. A `still` has frames from the whole episode, and no present."""

    def __init__(
        self, recording: RecordingFile, number: int, size: tuple[int, int], length: int, unit: float, still: bool
    ) -> None:
        self._recording, self._number, self._unit, self._still = recording, number, unit, still
        self._steps = recording.episodes[number].steps
        has_frames = recording.frame(number, 0) is not None
        self.film = pygame.Rect(0, 0, size[0], size[1] * (0.17 if still else 0.4) * has_frames)
        room = size[1] - self.film.height - 22 * unit
        curves = _curves(recording.episodes[number], int(room / (_LEAST_HEIGHT * unit)), with_calls=still)
        height = room / len(curves)
        self._backdrop = pygame.Surface(size)
        self._backdrop.fill(draw.PAPER)
        self.charts: list[tuple[_Curve, Frame]] = []
        for row, curve in enumerate(curves):
            top = self.film.height + row * height + (_LABEL + 3) * unit
            box = pygame.Rect(_ROOM * unit, top, max(size[0] - _ROOM * unit, 2), max(height - (_LABEL + 3) * unit, 2))
            self.charts.append((curve, Frame(box, (0, length), span(self._with_guesses(curve)), unit)))
            self._draw_curve(*self.charts[-1])
        self.charts[-1][1].label_across(self._backdrop, "step")

    def _with_guesses(self, curve: _Curve) -> np.ndarray:
        if curve.band is not None:
            return np.concatenate([curve.values, curve.band.ravel()])
        tables = [step.predicted for step in self._steps if curve.kind == "obs"]
        return np.concatenate([curve.values, *(one[:, curve.column] for one in tables if curve.column < one.shape[1])])

    def _draw_curve(self, curve: _Curve, frame: Frame) -> None:
        surface, unit, times = self._backdrop, self._unit, np.arange(len(curve.values))
        frame.draw(surface, _ROOM * unit)
        draw.text(surface, curve.label, 11 * unit, width=frame.box.width * 0.7, bottomleft=frame.box.topleft)
        if curve.kind == "calls":
            for (x, y), step in zip(frame.place(times + 0.5, curve.values), self._steps, strict=True):
                if step.model_calls:
                    draw.line(surface, verdict(step)[1], [(x, frame.box.bottom), (x, y)], 2 * unit)
            return
        if curve.band is not None:
            if curve.kind == "hidden" or self._still:
                self._draw_belief(surface, curve, frame, 0)
            return
        if curve.kind == "obs":
            for at, step in enumerate(self._steps):
                if curve.column < step.predicted.shape[1]:
                    guesses = np.unique(step.predicted[:, curve.column])
                    for point in frame.place(np.full(len(guesses), at + 1), guesses)[:: len(guesses) // 8 + 1]:
                        draw.disc(surface, CLOUD, point, 2 * unit)
            points = frame.place(times, curve.values)
        else:  # it holds for the whole of its step
            points = frame.place(np.arange(1, 2 * len(times) + 1) // 2, curve.values.repeat(2))
        draw.line(surface, draw.WALL, points, 1.3 * unit)

    def _draw_belief(self, surface: pygame.Surface, curve: _Curve, frame: Frame, now: int) -> None:
        assert curve.band is not None
        band = curve.band[min(now, len(curve.band) - 1)] if curve.kind == "series" else curve.band
        times = np.flatnonzero(np.isfinite(band).all(axis=1) & (np.arange(len(band)) < frame.across[1]))
        for (left, low), (right, high) in zip(
            frame.place(times, band[times, 0]), frame.place(times + 1, band[times, 1]), strict=True
        ):
            surface.fill(BAND, (left, high - 1, round(right) - round(left) + 1, low - high + 2))
        times = times[np.isfinite(curve.values[times])]
        if len(times) > 1:
            draw.line(surface, draw.WALL, frame.place(times + 0.5, curve.values[times]), 1.3 * self._unit)

    def paint(self, surface: pygame.Surface, now: int, overlays: Set[str]) -> None:
        surface.blit(self._backdrop, (0, 0))
        if self.film.height and self._still:
            width = self.film.width / _STILLS
            for place, step in enumerate(np.linspace(0, len(self._steps), _STILLS).round().astype(int).tolist()):
                box = self._draw_frame(
                    surface, step, pygame.Rect(place * width, 0, width, self.film.height - 14 * self._unit)
                )
                draw.text(surface, f"step {step:,}", 10 * self._unit, draw.MUTED, midtop=box.midbottom)
        elif self.film.height:
            self._draw_frame(surface, now, self.film)
        for curve, frame in [] if self._still else self.charts:
            self._draw_present(surface, curve, frame, now, "plan" in overlays)

    def _draw_present(self, surface: pygame.Surface, curve: _Curve, frame: Frame, now: int, with_plan: bool) -> None:
        unit, x = self._unit, frame.place(np.array([now]), np.zeros(1))[0, 0]
        if curve.kind == "series":
            self._draw_belief(surface, curve, frame, now)
        draw.line(surface, draw.MUTED, [(x, frame.box.top), (x, frame.box.bottom)], 1)
        if now < len(curve.values) and np.isfinite(curve.values[now]):
            draw.text(
                surface, f"now {figure(curve.values[now])}", 11 * unit, draw.MUTED, bottomright=frame.box.topright
            )
        if with_plan and now < len(self._steps) and curve.kind in ("obs", "action"):
            step = self._steps[now]
            ahead = step.forecast if curve.kind == "obs" else _table(step.plan)
            if curve.column < ahead.shape[1]:
                times = now + np.arange(len(ahead)) + (1.0 if curve.kind == "obs" else 0.5)
                for point in frame.place(times, ahead[:, curve.column])[times <= frame.across[1]]:
                    draw.disc(surface, PLAN, point, 1.7 * unit)

    def _draw_frame(self, surface: pygame.Surface, step: int, area: pygame.Rect) -> pygame.Rect:
        frame = self._recording.frame(self._number, step)
        if frame is None or min(area.size) < 8:
            return area
        image = pygame.image.frombytes(frame.tobytes(), frame.shape[1::-1], "RGB")
        place = image.get_rect().fit(area.inflate(-6, -6))
        surface.blit(pygame.transform.smoothscale(image, place.size), place)
        pygame.draw.rect(surface, draw.RULE, place, 1)
        return place
