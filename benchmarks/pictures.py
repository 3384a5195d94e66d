"""Draws the manual's GIFs into docs/images."""

import tempfile
from pathlib import Path

from olta_gym import load_recording
from olta_gym.cli.demonstration import most_typical, play_the_maze
from olta_gym.cli.running import play_cell
from olta_gym.experiments.study import single_cell
from olta_gym.replay.export import write_gif

PICTURES = {  # the env, the agents, the episodes to choose from, the most frames, and frames a second
    "ship": ("PTSPCompetition", ["olta"], 1, 100, 10),
    "pendulum": ("Pendulum-v1", ["olta"], 15, 100, 10),
}

if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        with Path("docs/images", "demo.gif").open("wb") as stream:
            write_gif([load_recording(path) for path in play_the_maze(Path(folder))], stream, 0, 6, 60)
        for name, (env, agents, count, frames, fps) in PICTURES.items():
            cells = [single_cell(env, agent, count, {}, {}) for agent in agents]
            typical = most_typical([play_cell(cell, 0) for cell in cells])
            paths = [Path(folder, f"{name}-{agent}.olta") for agent in agents]
            for cell, path in zip(cells, paths, strict=True):
                print(name, cell.agent, play_cell(cell, 0, record=path, numbers=[typical])[0])
            with Path("docs/images", f"{name}.gif").open("wb") as stream:
                write_gif([load_recording(path) for path in paths], stream, 0, fps, frames)
