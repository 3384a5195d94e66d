"""The data file of measured figures, and the tables of the manual that are made from it.

A page asks for a table with the two lines `<!-- table: NAME -->` and `<!-- end -->`.
"""

import functools
import json
import math
import re
from pathlib import Path

import ablation
from rows import TABLES

from olta_gym.experiments.bench import tables as bench_tables
from olta_gym.experiments.bench.scores import Row, Summary
from olta_gym.experiments.estimates import Estimate

ROOT = Path(__file__).parent.parent
RESULTS = ROOT / "benchmarks/results.jsonl"
_FEWEST_FOR_AN_INTERVAL = 3  # episodes


def load():
    return [json.loads(line) for line in RESULTS.read_text().splitlines()]


def find(table, names):
    return next(one for one in load() if one["table"] == table and one["names"] == list(names))


def save(table, records, replaces_all=False):
    """Put records in the place of those with the same names."""
    names = [record.get("names") for record in records]
    kept = [one for one in load() if one["table"] != table or not (replaces_all or one["names"] in names)]
    ordered = sorted([*kept, *({"table": table, **one} for one in records)], key=lambda one: one["table"])
    RESULTS.write_text("".join(json.dumps(_rounded(one), ensure_ascii=False) + "\n" for one in ordered))


def _rounded(value):
    if isinstance(value, dict):
        return {name: _rounded(part) for name, part in value.items()}
    if isinstance(value, list | tuple):
        return [_rounded(part) for part in value]
    if isinstance(value, float):
        return None if math.isnan(value) else float(f"{value:.7g}")
    return value


def _estimate(record, name):
    value, margin = record[name]
    return str(Estimate(value, margin if margin and record["episodes"] >= _FEWEST_FOR_AN_INTERVAL else 0))


COLUMNS = {
    "planner": lambda one: one["planner"],
    "episodes": lambda one: f"{one['episodes']:,}",
    "return": lambda one: _estimate(one, "return"),
    "steps": lambda one: _estimate(one, "steps"),
    "for comparison": lambda one: one["comparison"],
    "model calls": lambda one: f"{one['calls']:,.0f}",
    "calls in all": lambda one: f"{one['calls'] * one['episodes']:,.0f}",
    "calls a step": lambda one: f"{one['calls_per_step']:,.0f}",
    "free": lambda one: f"{one['free_rate']:.0%}",
    "first episode": lambda one: f"{one['first_return']:.3g}",
    "its calls": lambda one: f"{one['first_calls']:,.0f}",
    "free, later": lambda one: f"{one['later_free_rate']:.0%}",
    "return at calls a step": lambda one: f"{_estimate(one, 'return')} at {one['calls_per_step']:,.0f}",
    "steps at calls a step": lambda one: f"{_estimate(one, 'steps')} at {one['calls_per_step']:,.0f}",
}


def _table_of_rows(name):
    table = TABLES[name]
    records = [find(name, row.names) | {"comparison": row.comparison} for row in table.rows]
    cells = {tuple(one["names"]): [COLUMNS[column](one) for column in table.columns] for one in records}
    if not table.is_grid:
        return [[*table.headings, *table.columns], *([*names, *figures] for names, figures in cells.items())], records
    lines, columns = (list(dict.fromkeys(names)) for names in zip(*cells, strict=True))
    body = [[line, *(cells.get((line, column), [""])[0] for column in columns)] for line in lines]
    return [[*table.headings, *columns], *body], records


def _table_of_the_bench(group, agent=None):
    """A group's summaries, or one agent's problems in it."""
    table = "bench rows" if agent else "bench summaries"
    records = [one for one in load() if (one["table"], one.get("group")) == (table, group)]
    fields = [{name: value for name, value in one.items() if name not in ("table", "commit")} for one in records]
    if agent:
        table = bench_tables.problem_table([Row(**one) for one in fields if one["agent"] == agent])
        return _without_columns(table, "calls", "free", "ms"), [one for one in records if one["agent"] == agent]
    return _without_columns(bench_tables.summary_table([Summary(**one) for one in fields]), "problems", "ms"), records


def _without_columns(table, *headings):
    """A page is narrower than the command's output."""
    return [[cell for cell, heading in zip(line, table[0], strict=True) if heading not in headings] for line in table]


def _table_of_an_ablation(study):
    records = [one for one in load() if one["table"] == study]
    whole = next(one for one in records if one["names"] == [ablation.WHOLE])
    lines = [["without", "mean score", "problems that lose 0.05 or more", "other tasks: with it → without it"]]
    for name in [ablation.WHOLE, *ablation.STUDIES[study].parts]:
        one = find(study, [name])
        losses = {problem: score - whole["scores"][problem] for problem, score in one["scores"].items()}
        losers = [f"{problem} {loss:.2f}" for problem, loss in losses.items() if loss <= -0.05]
        others = [
            f"{task} {whole['returns'][task]:,.4g} → {round(value, 6) + 0:,.4g}"
            for task, value in one["returns"].items()
        ]
        mean = sum(one["scores"].values()) / len(one["scores"])
        lines.append([name, f"{mean:.2f}", ", ".join(losers), "" if name == ablation.WHOLE else "; ".join(others)])
    return lines, records


def _markdown(request):
    name, *details = request.split()
    makers = {study: functools.partial(_table_of_an_ablation, study) for study in ablation.STUDIES}
    makers["bench"] = _table_of_the_bench
    (headings, *body), records = makers[name](*details) if name in makers else _table_of_rows(name)
    lines = ["| " + " | ".join(map(str, line)) + " |" for line in [headings, *body]]
    lines = [re.sub(r"(?<=[ \[])-(?=\d)", "−", line) for line in lines]
    lines.insert(1, "|---" * len(headings) + "|")
    commits = ", ".join(dict.fromkeys(one["commit"] for one in records))
    return "\n".join(lines) + f"\n\nFrom `python benchmarks/run.py {name}`, at {commits}."


def pages():
    """Return the text that each page of the manual should have."""

    def filled(found):
        return f"<!-- table: {found[1]} -->\n\n{_markdown(found[1])}\n\n<!-- end -->"

    pattern = re.compile(r"<!-- table: (.*?) -->.*?<!-- end -->", re.S)
    return {page: pattern.sub(filled, page.read_text()) for page in sorted((ROOT / "docs").rglob("*.md"))}
