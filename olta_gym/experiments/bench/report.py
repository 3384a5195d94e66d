"""A benchmark as one self-contained HTML page."""

import html
import itertools
import math
from collections.abc import Sequence
from pathlib import Path

import matplotlib
from matplotlib.axes import Axes

from olta_gym.experiments import figures
from olta_gym.experiments.bench import tables
from olta_gym.experiments.bench.comparison import ALL, Difference
from olta_gym.experiments.bench.resampling import FALSE_ALARM_RATE
from olta_gym.experiments.bench.scores import Row, Summary, make_rows, make_summaries
from olta_gym.experiments.bench.store import BenchStore
from olta_gym.experiments.report import inline_image, write_page

_LOWEST_DRAWN = -0.5
_PANELS_IN_A_ROW = 5
_TEXT_COLUMNS = {"agent", "against", "problem", "planner", "on", "verdict"}
_STYLE = "td.score { font-weight: 600; border: 1px solid white }\nsummary { cursor: pointer; margin: 1em 0 }\n"
_INTRODUCTION = """<p>{count:,} episodes, each with a new agent. A score of 1 is optimal play and 0 is naive play, which
is the action zero in a Box and random play elsewhere. A score can be far below 0. Beside it stand the model calls of a
step, the share of decisions that made none, and the milliseconds of a step. Brackets hold 95% intervals, from a
stratified bootstrap.</p>"""
_ABOUT_DIFFERENCES = f"""<p>Each line is the mean score of this run less that of the other, on the same instances and
the same noise. The verdicts allow for their number: between equal agents, the chance that any of them says better or
worse is {FALSE_ALARM_RATE:.0%}.</p>"""


def write_report(store: BenchStore, differences: Sequence[Difference] = ()) -> Path:
    """Write report.html for all episodes in the folder, and its figures into figures/."""
    outcomes = store.outcomes()
    rows = make_rows(outcomes)
    summaries = make_summaries(outcomes)
    colours = dict(zip(dict.fromkeys(row.agent for row in rows), itertools.cycle(figures.COLOURS)))
    folder = store.folder / "figures"
    folder.mkdir(exist_ok=True)
    sections = [_INTRODUCTION.format(count=len(outcomes))]
    if summaries:
        _draw_summaries(summaries, colours, folder / "scores")
        sections.append(inline_image(folder / "scores.svg", "the interquartile mean score against the model calls"))
    for group, title in tables.GROUPS.items():
        if not (rows_by_agent := tables.by_agent(rows, group)):
            continue
        sections += [f"<h2>{title}</h2>", _html(tables.summary_table([one for one in summaries if one.group == group]))]
        compared = [one for one in differences if one.group == group]
        if compared:
            overall = [one for one in compared if one.problem == ALL]
            sections += ["<h3>Against the other run</h3>", _ABOUT_DIFFERENCES, _html(tables.difference_table(overall))]
        _draw_problems([row for row in rows if row.group == group], colours, folder / group)
        details = [inline_image(folder / f"{group}.svg", "each problem's score against the model calls")]
        for agent, own_rows in rows_by_agent.items():
            details += [f"<h3>{html.escape(agent)}</h3>", _html(tables.problem_table(own_rows))]
        if by_problem := [one for one in compared if one.problem != ALL and (one.max_calls == ALL or one.beyond_noise)]:
            details += ["<h3>Each problem against the other run</h3>", _html(tables.difference_table(by_problem))]
        if group == "held-out":
            warning = "Show each problem. Leave this closed while you develop a planner."
            details = [f"<details><summary>{warning}</summary>", *details, "</details>"]
        sections += details
    return write_page(store.folder, sections, _STYLE)


def _html(table: tables.Table) -> str:
    headings, *rows = table
    classes = [' class="name"' if heading in _TEXT_COLUMNS else "" for heading in headings]
    lines = ["<tr>" + "".join(f"<th{kind}>{heading}" for kind, heading in zip(classes, headings, strict=True))]
    for row in rows:
        lines.append("<tr>" + "".join(itertools.starmap(_html_cell, zip(row, classes, strict=True))))
    return "<div><table>" + "\n".join(lines) + "</table></div>"


def _html_cell(cell: str | tables.Score, kind: str) -> str:
    if isinstance(cell, str):
        return f"<td{kind}>{html.escape(cell)}"
    shade = 0.2 + 0.6 * min(max(cell.value, 0.0), 1.0)  # the scale's dark ends would hide the text
    colour = matplotlib.colors.to_hex(matplotlib.colormaps["RdYlBu"](shade))
    return f'<td class="score" style="background: {colour}">{cell}'


def _draw_summaries(summaries: Sequence[Summary], colours: dict[str, str], stem: Path) -> None:
    """Draw each group's interquartile mean against the calls that were spent, as `stem`.svg and `stem`.png."""
    groups = [group for group in tables.GROUPS if any(one.group == group for one in summaries)]
    with figures.drawing(stem, (10, 3.6)) as figure:
        for axes, group in zip(figure.subplots(1, len(groups), squeeze=False, sharey=True).flat, groups, strict=True):
            _draw_curves(axes, [one for one in summaries if one.group == group], colours)
            axes.set(title=tables.GROUPS[group], xlabel="model calls spent on a step")
        figure.axes[0].set_ylabel("interquartile mean score")
        figures.legend(figure)


def _draw_problems(rows: Sequence[Row], colours: dict[str, str], stem: Path) -> None:
    problems = list(dict.fromkeys(row.problem for row in rows))
    lines = math.ceil(len(problems) / _PANELS_IN_A_ROW)
    with figures.drawing(stem, (10, 0.5 + 1.8 * lines)) as figure:
        for place, problem in enumerate(problems, 1):
            axes = figure.add_subplot(lines, min(len(problems), _PANELS_IN_A_ROW), place)
            _draw_curves(axes, [row for row in rows if row.problem == problem], colours)
            axes.set_title(tables.short(problem), size="medium")
        figure.supxlabel(f"model calls spent on a step; ▼ marks a score below {_LOWEST_DRAWN}", size="medium")
        figure.supylabel("score", size="medium")
        figures.legend(figure)


def _draw_curves(axes: Axes, results: Sequence[Row | Summary], colours: dict[str, str]) -> None:
    """Draw a curve through each agent's limits, or a level line for an agent that is not known to make calls."""
    for agent, colour in colours.items():
        own = sorted((one for one in results if one.agent == agent), key=lambda one: tables.limit_order(one.max_calls))
        points = [_score_and_interval(one) for one in own]
        scores = [max(score, _LOWEST_DRAWN) for score, _ in points]
        calls = [one.calls_per_step or 0.0 for one in own]
        if own and not all(calls):
            axes.axhline(sum(scores) / len(scores), color=colour, ls="--", lw=1, label=f" {agent}")
        elif own:
            axes.plot(calls, scores, color=colour, lw=1.2, label=f" {agent}")
            for spent, (score, (low, high)) in zip(calls, points, strict=True):
                is_drawn = score >= _LOWEST_DRAWN
                axes.plot(spent, max(score, _LOWEST_DRAWN), "o" if is_drawn else "v", color=colour, ms=4)
                axes.vlines(spent, low, high, color=colour, lw=1, alpha=0.6 if is_drawn else 0)
    axes.set_ylim(_LOWEST_DRAWN - 0.05, 1.05)
    if spent_calls := [one.calls_per_step for one in results if one.calls_per_step]:
        axes.set_xlim(min(spent_calls) / 2.5, max(spent_calls) * 2.5)
        figures.log_scale(axes, "x", is_narrow=True)


def _score_and_interval(result: Row | Summary) -> tuple[float, tuple[float, float]]:
    if isinstance(result, Summary):
        return result.iqm, result.iqm_interval or (result.iqm, result.iqm)
    margin = result.score_ci95 or 0.0
    return result.score, (result.score - margin, result.score + margin)
