"""The commands that play episodes and show them."""

import contextlib
import json
import math
import sys
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from olta_gym.cli import options
from olta_gym.cli.options import print_table, settings


def run(
    env: options.Env,
    agent: Annotated[
        str,
        Option(
            help="olta, olta-CRITERION (as in olta-sdsd:1.5), random, or a planner that searches at every step: "
            "graph, beam, cem, icem, mppi, ilqg, rollout, oluct, olop, holop, uct or pomcp."
        ),
    ] = "olta",
    misstep: options.Misstep = None,
    episodes: Annotated[int, Option(help="How many to play.")] = 10,
    seed: options.Seed = 0,
    map_file: options.Map = None,
    start: options.Start = None,
    waypoints: options.Waypoints = None,
    budget: options.Budget = None,
    planner: options.Planner = None,
    leaf_value: options.LeafValue = None,
    env_args: options.EnvArgs = None,
    agent_args: options.AgentArgs = None,
    render: Annotated[bool, Option("--render", help="Watch in a window; Q ends the run.")] = False,
    record: Annotated[Path | None, Option(metavar="FILE.olta", help="Save the run for olta replay.")] = None,
    as_json: options.Json = False,
) -> None:
    """Play episodes, and print their means with 95% intervals."""
    from olta_gym.cli.running import play_cell
    from olta_gym.experiments.estimates import mean
    from olta_gym.experiments.study import single_cell

    with contextlib.redirect_stdout(sys.stderr):  # other people's envs print
        env_settings = settings(env_args, misstep=misstep, map=map_file, **options.points(start, waypoints))
        agent_settings = settings(agent_args, budget=budget, planner=planner and planner.lower(), leaf_value=leaf_value)
        cell = single_cell(env, agent, episodes, env_settings, agent_settings)
        results = play_cell(cell, seed, render, record)
    if not results:
        print("olta: stopped before an episode had ended", file=sys.stderr)
        return
    episodes = len(results)
    steps, returns, calls, replans, seconds, truncated, free = zip(*results, strict=True)
    means = {"steps": mean(steps), "return": mean(returns), "model_calls": mean(calls), "seconds": mean(seconds)}
    shares = {
        "free_rate": sum(free) / sum(steps),
        "replan_rate": sum(replans) / sum(steps),
        "truncated": sum(truncated) / episodes,
    }
    if as_json:
        about = {
            "env": cell.env,
            "agent": cell.agent,
            "misstep": json.loads(cell.key[1]).get("misstep"),
            "episodes": episodes,
        }
        margins = {f"{name}_ci95": None if math.isnan(one.margin) else one.margin for name, one in means.items()}
        print(
            json.dumps({**about, "seed": seed, **{name: one.value for name, one in means.items()}, **shares, **margins})
        )
    else:
        print(f"{cell}: means of {episodes:,} episodes, with 95% intervals" if episodes > 1 else f"{cell}: one episode")
        rows: list[tuple[str, object]] = [(name.replace("_", " "), one) for name, one in means.items()]
        rows.insert(3, ("free decisions", f"{shares['free_rate']:.1%}"))
        if sum(truncated):
            rows.append(("ran to the step limit", f"{sum(truncated):,} of {episodes:,}"))
        print_table([(f"  {name}", value) for name, value in rows], left=2)


def replay(
    files: Annotated[list[Path], Argument(metavar="FILE...", help="Recordings, to play side by side.")],
    export: Annotated[Path | None, Option(help="Write a .gif, .png or .mp4, with no window.")] = None,
    episode: Annotated[int, Option(help="The episode to open or export, from 0.")] = 0,
    fps: Annotated[float | None, Option(help="Steps a second in a .gif or .mp4.")] = None,
) -> None:
    """Show recordings in a window, or export them."""
    from olta_gym.replay import export as exporting
    from olta_gym.replay import viewer
    from olta_gym.replay.opening import load_recording

    recordings = [load_recording(file) for file in files]
    if export:
        exporting.export(recordings, export, episode, fps)
        print(f"wrote {export}")
    else:
        viewer.show(recordings, episode)


def play(
    env: options.Env,
    misstep: options.Misstep = None,
    seed: Annotated[int | None, Option(help="The seed of the first episode.")] = None,
    map_file: options.Map = None,
    start: options.Start = None,
    waypoints: options.Waypoints = None,
    env_args: options.EnvArgs = None,
) -> None:
    """Steer one of our envs with the arrow keys."""
    from olta_gym.experiments.study import single_cell
    from olta_gym.replay.play import steer

    env_settings = settings(env_args, misstep=misstep, map=map_file, **options.points(start, waypoints))
    cell = single_cell(env, "random", 1, env_settings, {})
    if not cell.on_our_env:
        raise ValueError(f"olta play knows the keys of the tracks and the PTSPs alone, and not those of {env}")
    steer(cell.make_env(render_mode="rgb_array"), seed)
