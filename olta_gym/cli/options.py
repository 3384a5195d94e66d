"""The options that several commands share, and printing."""

import ast
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

ENV_HELP = (
    "TrackDiscrete, TrackContinuous, PTSPDiscrete, PTSPContinuous, PTSPCompetition, or any registered id. For your "
    "own, myenv:Shop-v0 first imports myenv.py, from this folder or from Python's path."
)
Env = Annotated[str, Argument(metavar="ENV", help=ENV_HELP)]
Seed = Annotated[int, Option(help="The seed that all others come from.")]
Misstep = Annotated[float | None, Option(help="The chance q that another action is applied; 0.1 on the paper's envs.")]
Map = Annotated[Path | None, Option("--map", help="A map file for a PTSP.")]
Start = Annotated[str | None, Option(metavar="X,Y", help="In place of the map's own.")]
Waypoints = Annotated[str | None, Option(metavar="(X,Y),...", help="In place of the map's own.")]
Budget = Annotated[float | None, Option(metavar="N", help="Iterations of a tree search, or model calls of another.")]
Planner = Annotated[
    str | None, Option(help="For OLTA: graph, beam, cem, icem, mppi, ilqg, rollout, oluct, olop, holop, uct or pomcp.")
]
LeafValue = Annotated[str | None, Option(help="route, on a PTSP.")]
EnvArgs = Annotated[
    list[str] | None, Option("--env-arg", "-e", metavar="KEY=VALUE", help="Any env keyword; repeatable.")
]
AgentArgs = Annotated[
    list[str] | None, Option("--agent-arg", "-a", metavar="KEY=VALUE", help="Any agent keyword; repeatable.")
]
Jobs = Annotated[int | None, Option(help="Local processes; by default one for each core.")]
Scheduler = Annotated[str | None, Option(metavar="ADDRESS", help="Run on this Dask cluster.")]
Json = Annotated[bool, Option("--json", help="Print one JSON object, and nothing else.")]


def parse_value(text: str) -> Any:
    """A Python literal, true or false, a bare word, or several of those between commas."""
    words = {"true": True, "false": False, "none": None}
    text = text.strip()
    if text.lower() in words:
        return words[text.lower()]
    try:
        return ast.literal_eval(text)
    except (ValueError, SyntaxError, TypeError, MemoryError, RecursionError):
        if text.startswith("[") and text.endswith("]"):
            return [parse_value(part) for part in text[1:-1].split(",")]
        if "," in text:
            return [parse_value(part) for part in text.split(",")]
    try:
        return float(text)  # nan and inf, for the checks to refuse by name
    except ValueError:
        return text


def points(start: str | None, waypoints: str | None) -> dict[str, Any]:
    """The keywords for --start and --waypoints."""
    return {name: parse_value(text) for name, text in [("start", start), ("waypoints", waypoints)] if text}


def settings(pairs: Iterable[str] | None, **flags: Any) -> dict[str, Any]:
    """Keywords from KEY=VALUE pairs and from the flags that were given."""
    result = {name: value for name, value in flags.items() if value is not None}
    for pair in pairs or ():
        name, equals, value = pair.partition("=")
        name = name.strip().replace("-", "_")
        if not (name and equals):
            raise ValueError(f"a setting must be KEY=VALUE, as in noise=0.05; got {pair!r}")
        if name in result:
            raise ValueError(f"{name} is given twice")
        result[name] = parse_value(value)
    return result


def print_table(rows: Sequence[Sequence[Any]], left: int = 1) -> None:
    """The first `left` columns are set to the left, and the others to the right."""
    cells = [[str(cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    for row in cells:
        sized = (
            cell.ljust(width) if at < left else cell.rjust(width)
            for at, (cell, width) in enumerate(zip(row, widths, strict=True))
        )
        print("   ".join(sized).rstrip())
