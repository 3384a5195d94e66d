"""The commands that play episodes and show them."""

import contextlib
import json
import math
import sys
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from olta_gym import checks
from olta_gym.cli import options
from olta_gym.cli.options import print_table, settings


def _cell(*args: Any) -> Any:
    from olta_gym.experiments.study import single_cell

    return single_cell(*args)


def _play(cell: Any, seed: int, render: bool = False, record: Path | None = None) -> tuple[list[Any], int]:
    """The episodes, and how many of their decisions made no model call."""
    from olta_gym.experiments.episodes import play
    from olta_gym.experiments.progress import progress_bar

    checks.whole("seed", seed)
    mode = None
    if render:
        from olta_gym.envs.drawing.paint import require_display

        require_display("use --record FILE.olta, then olta replay FILE.olta --export out.gif")
        mode = "human"
    elif record and not cell.on_our_env:
        mode = "rgb_array"
    results = []
    with contextlib.ExitStack() as stack:
        env = cell.make_env(**{"render_mode": mode} if mode else {})
        agent = cell.make_agent(env, 0)
        if record:
            from olta_gym.replay.recorder import Recorder

            env = Recorder(env, agent, record)
        stack.enter_context(env)
        advance = stack.enter_context(progress_bar(f"{cell.agent} on {cell.env}", cell.episodes))
        for number in range(cell.episodes):
            agent.reset(cell.seed(seed, number))
            results.append(play(env, agent, cell.seed(seed, number)))
            advance(1)
    return results, agent.stats.free_decisions


def run(
    env: options.Env,
    agent: Annotated[
        str, Option(help="oluct, olta, olta-CRITERION (as in olta-sdsd:1.5), olop, holop, uct or random.")
    ] = "olta",
    misstep: options.Misstep = None,
    episodes: Annotated[int, Option(help="How many to play.")] = 10,
    seed: options.Seed = 0,
    map_file: options.Map = None,
    budget: options.Budget = None,
    planner: options.Planner = None,
    leaf_value: options.LeafValue = None,
    env_args: options.EnvArgs = None,
    agent_args: options.AgentArgs = None,
    render: Annotated[bool, Option("--render", help="Watch in a window.")] = False,
    record: Annotated[Path | None, Option(metavar="FILE.olta", help="Save the run for olta replay.")] = None,
    as_json: options.Json = False,
) -> None:
    """Play episodes, and print their means with 95% intervals."""
    from olta_gym.experiments.estimates import mean

    with contextlib.redirect_stdout(sys.stderr):  # other people's envs print
        agent_settings = settings(agent_args, budget=budget, planner=planner, leaf_value=leaf_value)
        cell = _cell(env, agent, episodes, settings(env_args, misstep=misstep, map=map_file), agent_settings)
        results, free = _play(cell, seed, render, record)
    steps, returns, calls, replans, seconds, truncated = zip(*results, strict=True)
    means = {"steps": mean(steps), "return": mean(returns), "model_calls": mean(calls), "seconds": mean(seconds)}
    shares = {
        "free_rate": free / sum(steps),
        "replan_rate": sum(replans) / sum(steps),
        "truncated": sum(truncated) / episodes,
    }
    if as_json:
        about = {
            "env": cell.env,
            "agent": agent,
            "misstep": json.loads(cell.key[1]).get("misstep"),
            "episodes": episodes,
        }
        margins = {f"{name}_ci95": None if math.isnan(one.margin) else one.margin for name, one in means.items()}
        print(
            json.dumps({**about, "seed": seed, **{name: one.value for name, one in means.items()}, **shares, **margins})
        )
    else:
        print(f"{cell}: means of {episodes:,} episodes, with 95% intervals")
        rows = [*means.items(), *((name, f"{share:.1%}") for name, share in shares.items())]
        print_table([(f"  {name.replace('_', ' ')}", value) for name, value in rows], left=2)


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
    env_args: options.EnvArgs = None,
) -> None:
    """Steer one of our envs with the arrow keys."""
    from olta_gym.replay.play import steer

    cell = _cell(env, "random", 1, settings(env_args, misstep=misstep, map=map_file), {})
    if not cell.on_our_env:
        raise ValueError(f"olta play knows the keys of our four envs alone, and not those of {env}")
    steer(cell.make_env(render_mode="rgb_array"), seed)


def demo(out: Annotated[Path, Option(help="The folder for the pictures.")] = Path("out")) -> None:
    """Play OLUCT beside OLTA on the four envs, and draw a run of each side by side."""
    from olta_gym.experiments.estimates import mean, ratio

    out.mkdir(parents=True, exist_ok=True)
    rows: list[Any] = [("q = 0.1", "episodes", "steps: OLUCT", "OLTA", "model calls: OLUCT", "OLTA", "OLTA's share")]
    for env, count in [("TrackDiscrete", 2000), ("TrackContinuous", 100), ("PTSPDiscrete", 50), ("PTSPContinuous", 12)]:
        both = [list(zip(*_play(_cell(env, agent, count, {}, {}), 0)[0], strict=True)) for agent in ("oluct", "olta")]
        calls = [f"{mean(one[2]).value:,.0f}" for one in both]
        rows.append((env, count, *(mean(one[0]) for one in both), *calls, f"{ratio(both[1][2], both[0][2]).value:.0%}"))
    print_table(rows)
    for name, env, agent in [
        ("plane", "PTSPContinuous", "olta"),
        *((one, "PTSPDiscrete", one) for one in ("oluct", "olta")),
    ]:
        _play(_cell(env, agent, 1, {}, {}), 0, record=out / f"{name}.olta")
    replay([out / "plane.olta"], out / "demo.png")
    replay([out / "oluct.olta", out / "olta.olta"], out / "demo.gif")
