"""A person at the keys."""

from typing import Any

import gymnasium as gym

from olta_gym.envs.drawing import paint as draw
from olta_gym.envs.drawing.paint import pygame
from olta_gym.replay.window import means_quit

_ARROWS = {pygame.K_LEFT: "left", pygame.K_RIGHT: "right", pygame.K_UP: "up", pygame.K_DOWN: "down"}


def steer(env: gym.Env, seed: int | None) -> None:
    """Arrows act, R starts again, Q quits. A vehicle or a ship rolls on by itself from the first key."""
    draw.require_display("olta play needs one")
    world = env.unwrapped.world  # type: ignore[attr-defined]
    env.reset(seed=seed)
    window = pygame.display.set_mode(_picture(env).get_size())
    pygame.display.set_caption("olta play")
    pygame.key.set_repeat(250, 1000 // world.steps_a_second)
    clock, steps, total, ended = pygame.time.Clock(), 0, 0.0, False
    try:
        while True:
            arrows = []
            for event in pygame.event.get():
                key = event.key if event.type == pygame.KEYDOWN else None
                if means_quit(event):
                    return
                if key == pygame.K_r:
                    env.reset()
                    steps, total, ended = 0, 0.0, False
                arrows += [_ARROWS[key]] if key in _ARROWS else []
            actions = [world.key_action(arrow) for arrow in arrows]
            if world.rolls and (steps or arrows):
                held = [name for key, name in _ARROWS.items() if pygame.key.get_pressed()[key]]
                actions = [world.held_action(held + arrows)]
            for action in actions:
                if not ended:
                    _, reward, terminated, truncated, _ = env.step(action)
                    steps, total, ended = steps + 1, total + float(reward), terminated or truncated
            window.blit(_picture(env), (0, 0))
            words = f"{steps} steps, return {total:g}  ·  {'the end  ·  ' * ended}arrows steer, R restarts, Q quits"
            draw.text(window, words, 13, midbottom=(window.get_width() / 2, window.get_height() - 6))
            pygame.display.flip()
            clock.tick(world.steps_a_second if world.rolls else 30)
    finally:
        pygame.display.quit()


def _picture(env: gym.Env) -> pygame.Surface:
    """The env's frame, with room for a line of text below."""
    frame: Any = env.render()
    picture = pygame.Surface((frame.shape[1], frame.shape[0] + 26))
    picture.fill(draw.PAPER)
    picture.blit(pygame.surfarray.make_surface(frame.swapaxes(0, 1)), (0, 0))
    return picture
