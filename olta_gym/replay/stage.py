"""The world of one recorded episode at one step: trail, marks and overlays."""

from collections.abc import Set
from typing import Any

import numpy as np

from olta_gym.envs.drawing import paint as draw
from olta_gym.envs.drawing.paint import pygame
from olta_gym.envs.drawing.scenes import make_scene
from olta_gym.replay.recording import Episode, RecordingFile, Step

REPLANNED, TOPPED_UP, REFUTED, REUSED = draw.ORANGE, draw.SKY, draw.RED, draw.BLUE
PLAN, CLOUD, BELIEF = draw.INK, draw.PURPLE, draw.RED
BRANCH = draw.blend(draw.WALL, draw.PAPER, 0.5)
OVERLAYS = ("plan", "cloud", "tree", "belief")


def verdict(step: Step) -> tuple[str, draw.Colour]:
    if not step.model_calls:
        return "free", REUSED
    if step.reused and step.check is not None:
        return ("check passed", TOPPED_UP) if step.check else ("check failed", REFUTED)
    return ("plan improved", TOPPED_UP) if step.reused else ("new search", REPLANNED)


def last_sketches(episode: Episode) -> list[int | None]:
    """For each step, the latest one that has a sketch."""
    latest: list[int | None] = []
    for at, step in enumerate(episode.steps):
        latest.append(at if step.sketch else latest[-1] if latest else None)
    return latest


def mark(surface: pygame.Surface, kind: str, centre: Any, unit: float) -> None:
    """A "misstep" is a small diamond, "check passed" a tick, and a failure a cross, so that none rests on colour."""
    if kind == "check passed":
        draw.line(surface, draw.GREEN, centre + np.array([(-1, 0), (-0.3, 0.8), (1, -1)]) * 4 * unit, 2 * unit)
    elif kind == "misstep":
        draw.polygon(surface, draw.PAPER, centre + np.array([(0, -1), (1, 0), (0, 1), (-1, 0)]) * 3.5 * unit, draw.INK)
    else:
        for slope in (1, -1):
            draw.line(surface, draw.RED, centre + np.array([(-1, -slope), (1, slope)]) * 4.5 * unit, 2 * unit)


class Stage:
    """Draws one of our worlds. `steps` is the time that a track must show."""

    def __init__(
        self, recording: RecordingFile, episode: Episode, size: tuple[int, int], steps: int, unit: float
    ) -> None:
        self._steps, self._unit = episode.steps, unit
        self._states = np.array([*(step.state for step in episode.steps), episode.final_state])
        self.scene = make_scene(recording.world, size, steps + 1 + min(steps // 8, 8), unit)
        self._points = self.scene.place(np.arange(len(self._states)), self._states)
        self._has_map, self._sketched = recording.world.map is not None, last_sketches(episode)
        self._lines: tuple[int, pygame.Surface] | None = None
        self._clear()

    def _clear(self) -> None:
        self._trail, self._drawn = self.scene.background.copy(), 0
        draw.disc(self._trail, draw.MUTED, self._points[0], 5 * self._unit, 2 * self._unit)

    def _extend_trail(self, now: int) -> None:
        """The trail is kept between frames, so a long episode draws as fast as a short one."""
        if now < self._drawn:
            self._clear()
        for at in range(self._drawn, now):
            step = self._steps[at]
            draw.line(self._trail, verdict(step)[1], self._points[at : at + 2], 3 * self._unit)
            for back in range(max(at - 1, 0), at + 1):  # the step before has just been drawn over
                if self._steps[back].misstepped:
                    mark(self._trail, "misstep", self._points[back : back + 2].mean(axis=0), self._unit)
                if self._steps[back].crashed:
                    mark(self._trail, "crash", self._points[back], self._unit)
        self._drawn = now

    def look_at(self, now: int, zoom: int) -> None:
        """Magnify a map around the agent at this step."""
        if self.scene.look_at(self._states[now], zoom):
            self._points = self.scene.place(np.arange(len(self._states)), self._states)
            self._lines = None
            self._clear()

    def paint(self, surface: pygame.Surface, now: int, overlays: Set[str]) -> None:
        self._extend_trail(now)
        surface.blit(self._trail, (0, 0))
        self.scene.draw_goals(surface, self._states[now])
        if now < len(self._steps):
            step = self._steps[now]
            if "tree" in overlays and len(step.branches):
                self._draw_tree(surface, step, now)
            if "tree" in overlays and self._has_map and (at := self._sketched[now]) is not None:
                self._draw_lines(surface, at)
            if "belief" in overlays and len(step.belief):
                for point in self.scene.place(now, step.belief):
                    draw.disc(surface, BELIEF, point, 2.5 * self._unit)
            if "plan" in overlays and len(step.path):
                ahead = self.scene.place(now + 1 + np.arange(len(step.path)), step.path)
                draw.line(surface, PLAN, [self._points[now], *ahead], self._unit)
                for point in ahead:
                    draw.disc(surface, PLAN, point, 2.2 * self._unit)
        predicted = self._steps[now - 1].predicted if now and "cloud" in overlays else ()
        cloud = self.scene.place(now, predicted) if len(predicted) else np.zeros((0, 2))
        draw_cloud(surface, cloud, self._unit)
        self.scene.draw_agent(surface, now, self._states[now], self._states[max(now - 1, 0)])
        nearest = np.linalg.norm(cloud - self._points[now], axis=1).argsort()[:1]
        draw_cloud(surface, cloud[nearest], self._unit)  # on top, or the agent would hide an exact prediction

    def _draw_lines(self, surface: pygame.Surface, at: int) -> None:
        """Those of a beam, whose points hold positions."""
        if self._lines is None or self._lines[0] != at:
            self._lines, sketch = (at, pygame.Surface(surface.get_size(), pygame.SRCALPHA)), self._steps[at].sketch
            for line in sketch.lines if sketch else ():
                if line.shape[1] == 3:
                    draw.line(self._lines[1], BRANCH, self.scene.place(at, line[:, 1:]), self._unit)
        surface.blit(self._lines[1], (0, 0))

    def _draw_tree(self, surface: pygame.Surface, step: Step, now: int) -> None:
        points = np.vstack([self.scene.place(now + step.branches[:, 1], step.branches[:, 3:]), self._points[now]])
        for row, (parent, _, share) in reversed(list(enumerate(step.branches[:, :3].tolist()))):
            draw.line(surface, BRANCH, points[[int(parent), row]], (1 + 7 * abs(share) ** 0.7) * self._unit)


def draw_cloud(surface: pygame.Surface, points: np.ndarray, unit: float) -> None:
    """Draw predicted states as dots."""
    for point in np.unique(points.round(), axis=0):
        draw.disc(surface, CLOUD, point, 2 * unit)
