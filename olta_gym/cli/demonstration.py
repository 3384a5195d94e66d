"""The command that shows what the package does."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

from olta_gym.cli.options import print_table

if TYPE_CHECKING:
    from olta_gym.experiments.episodes import Episode

_KNOWN_ENVS = [("FrozenLake", 60), ("Taxi", 30), ("CartPole", 3), ("Pendulum", 5)]
_PAIRED_EPISODES = 400


def demo(out: Annotated[Path, Option(help="The folder for the pictures.")] = Path("out")) -> None:
    """Play a few known envs, OLUCT beside OLTA, and the competition's ship, and draw the last two."""
    from gymnasium.envs.registration import find_highest_version

    from olta_gym.cli.running import play_cell
    from olta_gym.experiments.estimates import mean, ratio
    from olta_gym.experiments.study import single_cell
    from olta_gym.replay.export import export
    from olta_gym.replay.opening import load_recording

    def figures(episodes: list["Episode"]) -> tuple[str, str]:
        free = sum(one.free_decisions for one in episodes) / sum(one.steps for one in episodes)
        return f"{mean([one.model_calls for one in episodes]).value:,.0f}", f"{free:.0%}"

    out.mkdir(parents=True, exist_ok=True)
    rows: list[tuple[object, ...]] = [("OLTA with no settings", "episodes", "return", "model calls", "free decisions")]
    for name, count in _KNOWN_ENVS:
        env = f"{name}-v{find_highest_version(None, name)}"  # which depends on the release of Gymnasium
        episodes = play_cell(single_cell(env, "olta", count, {}, {}), 0)
        rows.append((env, count, mean([one.total_reward for one in episodes]), *figures(episodes)))
    print_table(rows)

    cells = [single_cell("PTSPDiscrete", agent, _PAIRED_EPISODES, {}, {}) for agent in ("oluct", "olta")]
    both = [play_cell(cell, 0) for cell in cells]
    rows = [("PTSPDiscrete", "episodes", "steps", "model calls", "free decisions")]
    for cell, episodes in zip(cells, both, strict=True):
        rows.append((cell.agent, len(episodes), mean([one.steps for one in episodes]), *figures(episodes)))
    print()
    print_table(rows)
    share = ratio(*([one.model_calls for one in episodes] for episodes in reversed(both)))
    print(f"OLTA makes {share} of the model calls of OLUCT, which searches anew at every step.")
    for cell in cells:
        play_cell(cell, 0, record=out / f"{cell.agent}.olta", numbers=[most_typical(both)])
    export([load_recording(out / f"{cell.agent}.olta") for cell in cells], out / "demo.gif")

    (flight,) = play_cell(single_cell("PTSPCompetition", "olta", 1, {}, {}), 0, record=out / "ship.olta")
    print(
        f"\nThe competition's ship takes {flight.steps:,} ticks, {flight.free_decisions:,} of them with no model call."
    )
    export([load_recording(out / "ship.olta")], out / "demo.png")
    print(f"\nwrote {out / 'demo.gif'}, of the most typical of those episodes, and {out / 'demo.png'}")


def most_typical(agents: list[list["Episode"]]) -> int:
    """The episode whose steps, model calls and return are nearest to the medians, for all the agents together."""
    import numpy as np

    table = np.array(
        [[(one.steps, one.model_calls, one.total_reward) for one in episodes] for episodes in agents], float
    )
    return int(abs(table / np.median(table, axis=1, keepdims=True) - 1).sum(axis=(0, 2)).argmin())
