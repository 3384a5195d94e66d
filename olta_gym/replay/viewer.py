"""The replay window."""

from collections.abc import Sequence

from olta_gym.envs.drawing import paint as draw
from olta_gym.envs.drawing.paint import pygame
from olta_gym.replay.board import Board
from olta_gym.replay.recording import RecordingFile
from olta_gym.replay.stage import OVERLAYS

KEYS = [
    ("Space", "play or pause"),
    ("← →", "one step back or on; with Shift, ten"),
    ("↑ ↓", "faster, slower"),
    ("R", "next search; with Shift, the last one"),
    ("N", "next episode; with Shift, the last one"),
    ("Home End", "start, end"),
    ("+ − Wheel", "zoom in on the vehicle, or out"),
    ("P C T B", "plan, predicted states, tree, belief"),
    ("Mouse", "click or drag on the timeline"),
    ("?", "these keys"),
    ("Q Esc", "quit"),
]
_SPEEDS = (1, 2, 5, 10, 20, 60, 200, 1000)  # steps a second
_GREATEST_ZOOM = 16
_SMALLEST = (480, 400)


class Viewer:
    """The state of a replay, and what events do to it."""

    def __init__(self, recordings: Sequence[RecordingFile], episode: int, size: tuple[int, int]) -> None:
        self._recordings, self.episode, self.size = recordings, episode, size
        self.board = Board(recordings, episode, size)
        self.overlays = set(OVERLAYS)
        self.position = 0.0
        self.zoom = 1
        self.speed = 1 if self.board.length < 15 else 3
        self.playing = self.running = True
        self.helping = self._dragging = False

    @property
    def now(self) -> int:
        return int(self.position)

    def advance(self, seconds: float) -> None:
        if self.playing:
            self.position = min(self.position + seconds * _SPEEDS[self.speed], self.board.length)
            self.playing = self.now < self.board.length

    def handle(self, event: pygame.event.Event) -> None:
        if event.type == pygame.QUIT:
            self.running = False
        elif event.type == pygame.KEYDOWN:
            self._press(event.key, event.dict.get("unicode", ""), bool(event.dict.get("mod", 0) & pygame.KMOD_SHIFT))
        elif event.type == pygame.MOUSEBUTTONDOWN and event.button == 1:
            self._dragging = self.board.timeline.inflate(16, 20).collidepoint(event.pos)
        elif event.type == pygame.MOUSEWHEEL and event.y:
            self._zoom(is_inward=event.y > 0)
        elif event.type == pygame.MOUSEBUTTONUP:
            self._dragging = False
        if self._dragging and event.type in (pygame.MOUSEBUTTONDOWN, pygame.MOUSEMOTION):
            self._seek(self.board.step_at(event.pos[0]))

    def _zoom(self, is_inward: bool) -> None:
        self.zoom = min(2 * self.zoom, _GREATEST_ZOOM) if is_inward else max(self.zoom // 2, 1)

    def _seek(self, step: int) -> None:
        self.position, self.playing = float(min(max(step, 0), self.board.length)), False

    def _press(self, key: int, letter: str, shift: bool) -> None:
        toggles = {ord(name[0]): name for name in OVERLAYS}
        if letter == "?" or key in (pygame.K_F1, pygame.K_QUESTION) or (key == pygame.K_ESCAPE and self.helping):
            self.helping = not self.helping
        elif key in (pygame.K_q, pygame.K_ESCAPE):
            self.running = False
        elif letter in ("+", "=", "-"):
            self._zoom(is_inward=letter != "-")
        elif key == pygame.K_SPACE:
            self.position, self.playing = self.position % self.board.length, not self.playing
        elif key in (pygame.K_LEFT, pygame.K_RIGHT):
            self._seek(self.now + (1 if key == pygame.K_RIGHT else -1) * (10 if shift else 1))
        elif key in (pygame.K_HOME, pygame.K_END):
            self._seek(self.board.length * (key == pygame.K_END))
        elif key in (pygame.K_UP, pygame.K_DOWN):
            self.speed = min(max(self.speed + (1 if key == pygame.K_UP else -1), 0), len(_SPEEDS) - 1)
        elif key == pygame.K_r and shift:
            self._seek(max((step for step in self.board.replans() if step < self.now), default=0))
        elif key == pygame.K_r:
            self._seek(min((step for step in self.board.replans() if step > self.now), default=self.board.length))
        elif key == pygame.K_n:
            self.episode = (self.episode + (-1 if shift else 1)) % self._episode_count()
            self.board, self.position = Board(self._recordings, self.episode, self.size), 0.0
        elif key in toggles:
            self.overlays ^= {toggles[key]}

    def _episode_count(self) -> int:
        return min(len(recording.episodes) for recording in self._recordings)

    def paint(self, surface: pygame.Surface) -> None:
        size = max(surface.get_width(), _SMALLEST[0]), max(surface.get_height(), _SMALLEST[1])
        if size != self.size:
            self.size, self.board = size, Board(self._recordings, self.episode, size)
        canvas = surface if size == surface.get_size() else pygame.Surface(size)
        pace = f"{_SPEEDS[self.speed]} steps/s" + ("" if self.playing else ", paused")
        status = f"episode {self.episode + 1} of {self._episode_count()}  ·  {pace}  ·  ? for keys"
        self.board.paint(canvas, self.now, self.overlays, status, self.zoom)
        if self.helping:
            self._draw_keys(canvas)
        if canvas is not surface:
            surface.blit(canvas, (0, 0))

    def _draw_keys(self, surface: pygame.Surface) -> None:
        unit = self.board.unit
        box = pygame.Rect(0, 0, 440 * unit, (24 * len(KEYS) + 32) * unit)
        box.center = surface.get_rect().center
        pygame.draw.rect(surface, draw.INK, box, border_radius=round(8 * unit))
        for row, (keys, meaning) in enumerate(KEYS):
            y = box.top + (18 + 24 * row) * unit
            draw.text(surface, keys, 14 * unit, draw.ORANGE, True, topleft=(box.left + 20 * unit, y))
            draw.text(surface, meaning, 14 * unit, draw.PAPER, topleft=(box.left + 126 * unit, y))


def show(recordings: Sequence[RecordingFile], episode: int = 0) -> None:
    draw.require_display("write a file instead, with --export out.gif, out.png or out.mp4")
    desktop = pygame.display.get_desktop_sizes()[0]
    size = min(max(1040, 480 * len(recordings)), desktop[0]), min(760, desktop[1])
    try:
        viewer = Viewer(recordings, episode, size)
        pygame.display.set_mode(size, pygame.RESIZABLE)
        pygame.display.set_caption("olta replay")
        pygame.key.set_repeat(300, 40)
        clock, changed = pygame.time.Clock(), True
        while viewer.running:
            if changed:
                viewer.paint(pygame.display.get_surface())  # type: ignore[arg-type]
                pygame.display.flip()
            events, changed = pygame.event.get(), viewer.playing
            for event in events:
                viewer.handle(event)
            viewer.advance(min(clock.tick(60) / 1000, 0.1))
            changed |= bool(events)
    finally:
        pygame.display.quit()
