"""Watching a run as it is played."""

from typing import Any

import gymnasium as gym
import numpy as np

from olta_gym.envs.drawing import paint as draw
from olta_gym.envs.drawing.paint import pygame

_SMALLEST_SIDE = 300  # pixels


class Closed(Exception):
    """The person who was watching has had enough."""


def means_quit(event: pygame.event.Event) -> bool:
    is_key = event.type == pygame.KEYDOWN and event.key in (pygame.K_q, pygame.K_ESCAPE)
    return is_key or event.type in (pygame.QUIT, pygame.WINDOWCLOSE)


class Window(gym.Wrapper):
    """Shows an env's frames, unless it has a window of its own. Q, Esc and closing the window raise `Closed`."""

    def __init__(self, env: gym.Env) -> None:
        super().__init__(env)
        draw.require_display("use --record FILE.olta, then olta replay FILE.olta --export out.gif")
        self._clock = pygame.time.Clock()

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Any, dict[str, Any]]:
        result = self.env.reset(seed=seed, options=options)
        self._show()
        return result

    def step(self, action: Any) -> tuple[Any, Any, bool, bool, dict[str, Any]]:
        result = self.env.step(action)
        self._show()
        return result

    def close(self) -> None:
        self.env.close()
        pygame.display.quit()

    def _show(self) -> None:
        if self.env.render_mode == "rgb_array" and (frame := self.env.render()) is not None:
            picture = pygame.surfarray.make_surface(np.asarray(frame, np.uint8).swapaxes(0, 1))
            picture = pygame.transform.scale_by(picture, max(_SMALLEST_SIDE // min(picture.get_size()), 1))
            window = pygame.display.get_surface()
            if window is None or window.get_size() != picture.get_size():
                window = pygame.display.set_mode(picture.get_size())
                pygame.display.set_caption("olta run (Q quits)")
            window.blit(picture, (0, 0))
            pygame.display.flip()
            self._clock.tick(self.metadata.get("render_fps") or 30)
        if pygame.display.get_init() and any(map(means_quit, pygame.event.get())):
            raise Closed
