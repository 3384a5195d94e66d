"""The command that checks, generates and draws maps."""

from pathlib import Path
from typing import Annotated

import gymnasium as gym
from typer import Argument, Option

from olta_gym.cli import options


def map_command(
    file: Annotated[Path, Argument(metavar="FILE", help="The map to check, or with --generate to write.")],
    draw: Annotated[Path | None, Option(metavar="OUT.png", help="Also draw it.")] = None,
    start: options.Start = None,
    waypoints: options.Waypoints = None,
    generate: Annotated[str | None, Option(metavar="KIND", help="Write a random grid, maze or shapes.")] = None,
    seed: Annotated[int, Option(help="Of the generated map.")] = 0,
    size: Annotated[int | None, Option(help="Its side.")] = None,
    count: Annotated[int | None, Option(help="Its number of waypoints.")] = None,
    density: Annotated[float, Option(help="The share of it that walls cover.")] = 0.2,
) -> None:
    """Check a map, draw it, or generate one."""
    from olta_gym import GridMap, generate_map, load_map
    from olta_gym.messages import checks
    from olta_gym.system import files

    if draw:
        checks.choice("picture format", draw.suffix.lower(), [".png", ".jpg"])
        files.check_writable(draw, draw.suffix.lower()[1:])
    if generate:
        if file.exists():
            raise ValueError(f"{file} exists; remove it, or choose another name")
        layout = generate_map(generate, seed=seed, size=size, waypoints=count, density=density)
        if (file.suffix.lower() == ".toml") == isinstance(layout, GridMap):
            raise ValueError(f"{file}: name a map of shapes FILE.toml, and a grid FILE.map")
        layout.save(file)
    layout = load_map(file, **options.points(start, waypoints))
    is_grid = isinstance(layout, GridMap)
    width, height = layout.walls.shape if isinstance(layout, GridMap) else layout.size
    kind = "grid" if is_grid else "plane"
    print(f"{file}: {width:g} × {height:g} {kind}, {len(layout.waypoints)} waypoints, all reachable")
    if draw:
        from PIL import Image

        env = gym.make(
            f"olta_gym/PTSP{'Discrete' if is_grid else 'Continuous'}-v0", map=layout, render_mode="rgb_array"
        )
        env.reset()
        with files.atomic(draw, draw.suffix.lower()[1:]) as draft:
            Image.fromarray(env.render()).save(draft)  # type: ignore[arg-type]
        print(f"wrote {draw}")
