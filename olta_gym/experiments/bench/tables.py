"""A benchmark's results as tables of text, for the terminal and the report."""

import math
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple, TypeAlias

from olta_gym.experiments.bench.comparison import ALL, Difference
from olta_gym.experiments.bench.resampling import Interval
from olta_gym.experiments.bench.scores import Costs, Row, Summary

GROUPS = {
    "development": "Development problems",
    "held-out": "Held-out problems",
    "hidden": "Problems with something hidden",
}


class Score(NamedTuple):
    """A cell that the report colours by its value."""

    value: float
    interval: Interval | None = None

    def __str__(self) -> str:
        return _rounded(self.value) + _in_brackets(self.interval, _rounded)


#: The headings, and then the rows.
Table: TypeAlias = list[list[str | Score]]


def short(problem: str) -> str:
    """Return a problem's name without the rest of its id."""
    return problem.removeprefix("olta_gym/").removesuffix("-v0")


def limit_name(limit: int | str | None) -> str:
    """Return a value of `max_calls` as a table shows it."""
    if isinstance(limit, int):
        return f"{limit:,}"
    return limit or "no limit"


def limit_order(limit: int | str | None) -> float:
    """Return a key that sorts "all" first, then the limits from the lowest, and then no limit."""
    return 0 if isinstance(limit, str) else limit or math.inf


def _rounded(score: float) -> str:
    return f"{score:z.2f}" if abs(score) < 10 else f"{score:,.0f}"


def _signed(difference: float) -> str:
    return f"{difference:+z.3f}"


def _in_brackets(interval: Interval | None, written: Callable[[float], str]) -> str:
    return f" [{written(interval[0])}, {written(interval[1])}]" if interval else ""


def _cost_cells(costs: Costs) -> list[str]:
    milliseconds = 1000 * costs.seconds_per_step
    time = f"{milliseconds:.1f}" if milliseconds < 10 else f"{milliseconds:,.0f}"
    if costs.calls_per_step is None:
        return ["?", "?", time]
    return [f"{costs.calls_per_step:,.0f}", f"{costs.free_rate:.0%}", time]


def _in_order(results: Sequence[Summary] | Sequence[Difference]) -> Callable[[Summary | Difference], tuple[int, float]]:
    agents = list(dict.fromkeys(result.agent for result in results))
    return lambda result: (agents.index(result.agent), limit_order(result.max_calls))


def summary_table(summaries: Sequence[Summary]) -> Table:
    """Return a line for each agent and limit."""
    table: Table = [["agent", "max_calls", "problems", "interquartile mean", "worst", "on", "calls", "free", "ms"]]
    for one in sorted(summaries, key=_in_order(summaries)):
        scores = Score(one.iqm, one.iqm_interval), Score(one.worst, one.worst_interval)
        names = one.agent, limit_name(one.max_calls), str(one.problems)
        table.append([*names, *scores, short(one.worst_problem), *_cost_cells(one)])
    return table


def problem_table(rows: Sequence[Row]) -> Table:
    """Return a line for each problem of one agent, with the score and the costs of a step at each limit."""
    limits = sorted({row.max_calls for row in rows}, key=limit_order)
    found = {(row.problem, row.max_calls): row for row in rows}
    table: Table = [["problem", "planner"]]
    for limit in limits:
        table[0] += [f"at {limit_name(limit)}" if limit else limit_name(limit), "calls", "free", "ms"]
    for problem in dict.fromkeys(row.problem for row in rows):
        planners = sorted({planner for row in rows if row.problem == problem for planner in row.planners})
        line: list[str | Score] = [short(problem), ", ".join(planners)]
        for limit in limits:
            row = found.get((problem, limit))
            line += [Score(row.score), *_cost_cells(row)] if row else [""] * 4
        table.append(line)
    return table


def difference_table(differences: Sequence[Difference]) -> Table:
    """Return a line for each difference, with those over all problems first."""
    table: Table = [["agent", "against", "problem", "max_calls", "pairs", "difference", "calls ÷ theirs", "verdict"]]
    problems = list(dict.fromkeys([ALL, *(one.problem for one in differences)]))
    by_agent_and_limit = sorted(differences, key=_in_order(differences))
    for one in sorted(by_agent_and_limit, key=lambda one: problems.index(one.problem)):
        names = one.agent, one.against, short(one.problem), limit_name(one.max_calls), str(one.pairs)
        calls = "" if one.calls_ratio is None else f"{one.calls_ratio:.2f}"
        table.append([*names, _signed(one.difference) + _in_brackets(one.interval, _signed), calls, one.verdict])
    return table


def by_agent(rows: Iterable[Row], group: str) -> dict[str, list[Row]]:
    """Return the rows of one group of problems, for each agent."""
    found: dict[str, list[Row]] = {}
    for row in rows:
        if row.group == group:
            found.setdefault(row.agent, []).append(row)
    return found
