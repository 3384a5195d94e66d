"""What `env.render()` shows: the world, the trail and the agent, as an array or in a window."""

from typing import Any

import numpy as np

from olta_gym.envs.drawing import paint as draw
from olta_gym.envs.drawing.paint import pygame
from olta_gym.envs.drawing.scenes import make_scene


class Screen:
    def __init__(self, world: Any, in_window: bool, fps: int) -> None:
        self._world, self._in_window, self._fps = world, in_window, fps
        self._size = (608, 608) if world.map else (720, 400)
        self._clock = pygame.time.Clock()
        self._steps = self._drawn = 0
        self._trail: Any = None

    def show(self, trail: list[Any]) -> np.ndarray | None:
        """`trail` is the episode's states so far; a new list is a new episode."""
        if trail is not self._trail or len(trail) > self._steps:
            self._steps = 1 << max(len(trail), 255 if self._world.map else int(self._world.length)).bit_length()
            self._scene = make_scene(self._world, self._size, self._steps)
            self._trail, self._drawn, self._layer = trail, 0, self._scene.background.copy()
        scene, step = self._scene, len(trail) - 1
        fresh = np.reshape(trail[self._drawn :], (len(trail) - self._drawn, -1))
        draw.line(self._layer, draw.BLUE, scene.place(np.arange(self._drawn, len(trail)), fresh), 2)
        self._drawn = step
        picture = self._layer.copy()
        scene.draw_goals(picture, fresh[-1])
        scene.draw_agent(picture, step, fresh[-1], np.ravel(trail[max(step - 1, 0)]))
        if not self._in_window:
            return draw.as_array(picture)
        pygame.display.init()
        window = pygame.display.get_surface()
        if window is None or window.get_size() != self._size:
            window = pygame.display.set_mode(self._size)
            pygame.display.set_caption("olta-gym")
        window.blit(picture, (0, 0))
        pygame.event.pump()
        pygame.display.flip()
        self._clock.tick(self._fps)
        return None

    def close(self) -> None:
        if self._in_window:
            pygame.display.quit()
