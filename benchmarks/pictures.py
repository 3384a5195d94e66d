"""Draws the manual's replays into docs/images."""

import tempfile
from pathlib import Path

from olta_gym import load_recording
from olta_gym.cli.demonstration import most_typical, play_the_maze
from olta_gym.cli.running import play_cell
from olta_gym.envs.drawing.paint import pygame
from olta_gym.experiments.study import single_cell
from olta_gym.replay.board import Board
from olta_gym.replay.export import write_gif

PICTURES = {  # the env, the agents, the episodes to choose from, the most frames, and frames a second
    "ship": ("PTSPCompetition", ["olta"], 1, 100, 10),
    "pendulum": ("Pendulum-v1", ["olta"], 15, 100, 10),
}


def draw_the_banner(recordings):
    """Draw whole episodes, low enough to leave room for the README's example below."""
    surface = pygame.Surface((1660, 560))
    board = Board(recordings, 0, surface.get_size(), still=True, unit=1.7)
    board.paint(surface, board.length, set())
    pygame.image.save(surface, "docs/images/banner.png")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        mazes = [load_recording(path) for path in play_the_maze(Path(folder))]
        with Path("docs/images", "demo.gif").open("wb") as stream:
            write_gif(mazes, stream, 0, 6, 60)
        draw_the_banner(mazes)
        for name, (env, agents, count, frames, fps) in PICTURES.items():
            cells = [single_cell(env, agent, count, {}, {}) for agent in agents]
            typical = most_typical([play_cell(cell, 0) for cell in cells])
            paths = [Path(folder, f"{name}-{agent}.olta") for agent in agents]
            for cell, path in zip(cells, paths, strict=True):
                print(name, cell.agent, play_cell(cell, 0, record=path, numbers=[typical])[0])
            with Path("docs/images", f"{name}.gif").open("wb") as stream:
                write_gif([load_recording(path) for path in paths], stream, 0, fps, frames)
