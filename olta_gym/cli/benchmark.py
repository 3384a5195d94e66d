"""The command that scores agents on the solved problems."""

import contextlib
import re
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

from olta_gym.cli import options
from olta_gym.cli.options import parse_value, print_table, settings
from olta_gym.cli.studies import resumable

if TYPE_CHECKING:
    from olta_gym.experiments.bench.run import Scores


def bench(
    agents: Annotated[
        str | None,
        Option(help="Names between commas; by default olta,oluct,random. Your own is MODULE:FUNCTION."),
    ] = None,
    problems: Annotated[
        str | None, Option(help="Names between commas, or development, held-out, hidden or finite; by default all.")
    ] = None,
    max_calls: Annotated[
        str | None, Option(help="Limits on the calls of a decision, between commas; by default 30,100,1000,none.")
    ] = None,
    instances: Annotated[
        str | None, Option(metavar="N | FIRST-LAST", help="How many of each problem to play, or which.")
    ] = None,
    quick: Annotated[bool, Option("--quick", help="Only the two lowest limits.")] = False,
    out: Annotated[
        Path | None, Option(metavar="DIR", help="The folder; by default one under out/bench. Running again resumes.")
    ] = None,
    against: Annotated[Path | None, Option(metavar="DIR", help="Give the paired differences from this run.")] = None,
    seed: Annotated[int, Option(help="The agents' seed. It changes neither the instances nor their noise.")] = 0,
    agent_args: options.AgentArgs = None,
    jobs: options.Jobs = None,
    scheduler: options.Scheduler = None,
    as_json: options.Json = False,
) -> None:
    """Score agents on problems whose optimum is known: 0 is naive play, and 1 is optimal play."""
    from olta_gym.experiments.bench import run

    folder = out or run.default_folder(seed)
    with resumable(folder), contextlib.redirect_stdout(sys.stderr):  # other people's agents print
        scores = run.bench(
            run.AGENTS if agents is None else agents,
            problems=problems,
            max_calls=() if max_calls is None else [parse_value(word) for word in max_calls.split(",")],
            instances=None if instances is None else _count_or_range(instances),
            quick=quick,
            out=folder,
            against=against,
            seed=seed,
            agent_settings=settings(agent_args),
            jobs=jobs,
            scheduler=scheduler,
        )
    if as_json:
        print(scores.to_json())
    else:
        _print_scores(scores)
        print(f"wrote {folder / 'episodes.csv'} and {folder / 'report.html'}")


def _count_or_range(text: str) -> int | range:
    if ends := re.fullmatch(r"\s*(\d+)\s*-\s*(\d+)\s*", text):
        return range(int(ends[1]), int(ends[2]) + 1)
    return parse_value(text)


def _print_scores(scores: "Scores") -> None:
    """Print the held-out problems only as a whole, so that nobody comes to know them by the way."""
    from olta_gym.experiments.bench import tables
    from olta_gym.experiments.bench.comparison import ALL

    def show(title: str, table: tables.Table, left: int) -> None:
        if len(table) > 1:
            print(title)
            print_table(table, left)
            print()

    for group in ("development", "hidden"):
        for agent, rows in tables.by_agent(scores.rows, group).items():
            show(f"{agent}: the score at each limit, and what a step took", tables.problem_table(rows), 2)
    for group, title in tables.GROUPS.items():
        summaries = [one for one in scores.summaries if one.group == group]
        show(f"{title}, with 95% intervals", tables.summary_table(summaries), 1)
    for group, title in tables.GROUPS.items():
        compared = [one for one in scores.differences if one.group == group]
        shown = [one for one in compared if one.problem == ALL or (one.beyond_noise and group != "held-out")]
        show(f"{title}: this run's score less the other's", tables.difference_table(shown), 3)
    if scores.differences:
        found = sum(one.beyond_noise for one in scores.differences)
        print(f"{found or 'None'} of the {len(scores.differences)} differences are beyond noise.")
