"""The command that shows what the package does."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

from olta_gym.cli.options import print_table

if TYPE_CHECKING:
    from olta_gym.experiments.episodes import Episode

#: Each with its episodes, and what it is.
_KNOWN_ENVS = {
    "FrozenLake": (80, "cross slippery ice; 0.74 is the best mean"),
    "Taxi": (30, "deliver a passenger; 7.9 is the best mean"),
    "CartPole": (2, "balance a pole; 500 is the most"),
    "Pendulum": (8, "swing it up; random play gets -1,200"),
}
_MAZE_EPISODES = 100
_OPENING = """\
An agent plans by trying actions in a simulator. One simulated step is a *model call*, and a decision that makes none
is *free*. Most planners search anew at every step. OLTA keeps its plan for as long as it can be trusted.

1. A noisy problem: visit six places in a maze, where one move in ten goes the wrong way. Each agent plays {count}
   rounds, or *episodes*. After a ± comes the 95% margin of error.
"""
_SECOND = """
2. Gymnasium's own problems, with no settings and a new agent for each episode. The *return* is the sum of an episode's
   rewards, and higher is better.
"""
_CLOSING = """
Wrote, in {out}:
  demo.gif                a typical episode in the maze, with the two agents side by side
  demo.png                the same as one picture
  oluct.olta, olta.olta   its recordings

Try next (the command is in .venv/bin after make demo):
  olta replay {first} {second}   step through them in a window
  olta run Acrobot-v1 --episodes 2   play another problem
  docs/tutorial.md takes you through a simulator of your own."""


def demo(out: Annotated[Path, Option(help="The folder for the pictures.")] = Path("out")) -> None:
    """Play a noisy maze beside a search at every step, and a few of Gymnasium's envs."""
    from olta_gym.replay.export import export
    from olta_gym.replay.opening import load_recording

    out.mkdir(parents=True, exist_ok=True)
    print(_OPENING.format(count=_MAZE_EPISODES))
    paths = play_the_maze(out)
    print(_SECOND)
    _play_known_envs()
    for name in ("demo.gif", "demo.png"):
        export([load_recording(path) for path in paths], out / name)
    print(_CLOSING.format(out=out, first=paths[0], second=paths[1]))


def play_the_maze(out: Path) -> list[Path]:
    """Prints the figures. Returns the recordings of one more episode each, with the most typical one's noise."""
    import gymnasium as gym

    from olta_gym import OLTA, OLUCT, Recorder
    from olta_gym.envs.optimum import least_expected_steps
    from olta_gym.experiments.episodes import play
    from olta_gym.experiments.estimates import mean

    env = gym.make("olta_gym/PTSPDiscrete-v0")
    agents = {"a search at every step": OLUCT(env, seed=0), "OLTA": OLTA(env, planner="graph", seed=0)}
    results = [[play(env, agent, seed) for seed in range(_MAZE_EPISODES)] for agent in agents.values()]
    rows: list[tuple[object, ...]] = [("   agent", "steps to finish", "model calls in all", "free decisions")]
    for (name, agent), episodes in zip(agents.items(), results, strict=True):
        steps = mean([one.steps for one in episodes])
        rows.append((f"   {name}", steps, f"{agent.stats.model_calls:,}", _free(episodes)))
    print_table([*rows, ("   the best possible", f"{least_expected_steps(env):.1f}", "", "")])
    paths, typical = [out / "oluct.olta", out / "olta.olta"], most_typical(results)
    for (name, agent), path in zip(agents.items(), paths, strict=True):
        title = name if isinstance(agent, OLUCT) else f"{name}, after {_MAZE_EPISODES} episodes"
        with Recorder(env, agent, path, name=title) as recorder:
            play(recorder, agent, typical)
    return paths


def _play_known_envs() -> None:
    from gymnasium.envs.registration import find_highest_version

    from olta_gym.cli.running import play_cell
    from olta_gym.experiments.estimates import mean
    from olta_gym.experiments.study import single_cell

    rows: list[tuple[object, ...]] = [("   problem", "", "return", "calls an episode", "free", "seconds")]
    for name, (count, about) in _KNOWN_ENVS.items():
        env = f"{name}-v{find_highest_version(None, name)}"  # which depends on the release of Gymnasium
        episodes = play_cell(single_cell(env, "olta", count, {}, {}), 0)
        returns, calls, seconds = (
            mean([getattr(one, field) for one in episodes]) for field in ("total_reward", "model_calls", "seconds")
        )
        rows.append((f"   {name}", about, returns, f"{calls.value:,.0f}", _free(episodes), f"{seconds.value:.2f}"))
    print_table(rows, left=2)


def _free(episodes: list["Episode"]) -> str:
    return f"{sum(one.free_decisions for one in episodes) / sum(one.steps for one in episodes):.1%}"


def most_typical(agents: list[list["Episode"]]) -> int:
    """The episode whose steps, model calls and return are nearest to the medians, for all the agents together."""
    import numpy as np

    table = np.array([[(one.steps, one.model_calls, one.total_reward) for one in some] for some in agents], float)
    medians = np.median(table, axis=1, keepdims=True)
    return int((abs(table - medians) / np.maximum(abs(medians), 1)).sum(axis=(0, 2)).argmin())
