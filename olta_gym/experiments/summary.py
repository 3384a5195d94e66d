"""A study's results, reduced inside SQLite so that memory does not grow with the episodes."""

import dataclasses
import re
from collections.abc import Iterable

from olta_gym.agents.named import PLAIN_AGENTS
from olta_gym.experiments.estimates import Estimate, mean_from_moments, ratio_from_moments
from olta_gym.experiments.store import Store, StoredCell
from olta_gym.experiments.study import label
from olta_gym.registration import ENVS

_PAIRS = "FROM episodes a JOIN episodes b USING (episode) WHERE a.cell = ? AND b.cell = ?"


@dataclasses.dataclass
class Result:
    """One agent at one q. It is compared with its `reference` over the same episodes, where one ran."""

    agent: str
    misstep: float | None
    episodes: int
    score: Estimate
    calls: Estimate
    seconds: Estimate
    truncated: float
    replan_rate: float
    free_rate: float | None
    reference: str | None = None
    score_difference: Estimate | None = None
    score_ratio: Estimate | None = None
    calls_ratio: Estimate | None = None

    @property
    def name(self) -> str:
        """Without its number and its settings."""
        return re.split(r"[: ]", self.agent)[0]

    @property
    def is_baseline(self) -> bool:
        return self.name in (self.reference, "oluct", "olta-periodic")


@dataclasses.dataclass
class Group:
    """One env under one choice of its settings, q aside. Its score is the loss in steps, or else the return."""

    title: str
    is_loss: bool
    results: list[Result] = dataclasses.field(default_factory=list)
    optimum: dict[float | None, float] = dataclasses.field(default_factory=dict)

    @property
    def score_name(self) -> str:
        return "loss (steps)" if self.is_loss else "return"

    @property
    def reference(self) -> str:
        """What the ratios are to."""
        names = {result.reference for result in self.results if result.reference}
        if len(names) != 1:
            return "its reference"
        name = names.pop()
        return name.upper() if name in PLAIN_AGENTS else name

    @property
    def note(self) -> str | None:
        """Say why agents that could be compared in pairs are not."""
        agents = {result.agent for result in self.results}
        if len(agents) < 2 or any(result.reference for result in self.results):
            return None
        return "No agent here is the reference, so there are no paired columns. Name one with --reference."


def summarise(store: Store) -> list[Group]:
    groups: dict[str, Group] = {}
    cells = store.cells()
    for cell in cells:
        settings = dict(cell.env_settings)
        misstep = settings.pop("misstep") if isinstance(settings.get("misstep"), int | float) else None
        title = label(cell.env, settings)
        group = groups.setdefault(title, Group(title, cell.env in ENVS))
        if cell.optimum is not None:
            group.optimum[misstep] = cell.optimum
        score = "steps" if group.is_loss else "return"
        moments = ", ".join(f"avg({name}), avg(1.0 * {name} * {name})" for name in (score, "model_calls", "seconds"))
        free = store.column("free_decisions")
        rates = f"total(replans) / total(steps), total({free}) / total(CASE WHEN {free} IS NOT NULL THEN steps END)"
        query = f"SELECT count(*), avg(truncated), {rates}, {moments} FROM episodes WHERE cell = ?"
        count, truncated, rate, free, *means = store.db.execute(query, (cell.id,)).fetchone()
        if count:
            one, two, three = (mean_from_moments(count, *(m or 0.0 for m in means[at : at + 2])) for at in (0, 2, 4))
            result = Result(
                label(cell.agent, cell.agent_settings), misstep, count, one, two, three, truncated, rate, free
            )
            named = store.facts.get("reference")
            if reference := _named_reference(cell, cells, named) if named else _reference(cell, cells):
                result.reference = reference.agent
                if not reference.agent_settings.items() <= cell.agent_settings.items():
                    result.reference = label(reference.agent, reference.agent_settings)
                result.score_difference = _paired_difference(store, score, cell, reference)
                result.score_ratio = _paired_ratio(store, score, cell, reference)
                result.calls_ratio = _paired_ratio(store, "model_calls", cell, reference)
            group.results.append(result)
    return [group for group in groups.values() if group.results]


def _named_reference(cell: StoredCell, cells: Iterable[StoredCell], name: str) -> StoredCell | None:
    """Return that agent on the same env. If it played under several settings, take those most like this cell's."""

    def unlike_settings(other: StoredCell) -> int:
        keywords = cell.agent_settings.keys() | other.agent_settings.keys()
        return sum(cell.agent_settings.get(keyword) != other.agent_settings.get(keyword) for keyword in keywords)

    on_this_env = [other for other in cells if (other.env, other.env_settings) == (cell.env, cell.env_settings)]
    return min((other for other in on_this_env if other.agent == name), key=unlike_settings, default=None)


def _reference(cell: StoredCell, cells: Iterable[StoredCell]) -> StoredCell | None:
    """An agent that searches at every step on the same env, and has no setting that this one lacks.

    It has this one's planner, or else is OLUCT. Plain planners are all set beside OLUCT, where that ran.
    """
    names = ["oluct", cell.agent] if cell.agent in PLAIN_AGENTS else [cell.planner, "oluct"]
    fitting = [
        other
        for other in cells
        if other.agent in names
        and other.agent in PLAIN_AGENTS
        and (other.env, other.env_settings) == (cell.env, cell.env_settings)
        and all(cell.agent_settings.get(name) == value for name, value in other.agent_settings.items())
    ]
    return min(fitting, key=lambda other: (names.index(other.agent), -len(other.agent_settings)), default=None)


def as_table(group: Group) -> list[list[str]]:
    """Headings and rows, without the columns that would be empty. A cut episode biases a loss, and not a return."""
    one_reference = len({result.reference for result in group.results} - {None}) == 1
    rows = [["q", "agent", "episodes", group.score_name, f"− {group.reference}", f"÷ {group.reference}"]]
    rows[0] += ["at the step limit", "model calls", f"÷ {group.reference}", "free decisions", "reference", "ms"]
    for result in sorted(group.results, key=lambda result: result.misstep or 0):
        cells = [
            None if result.misstep is None else f"{result.misstep:g}",
            result.agent,
            f"{result.episodes:,}",
            result.score,
            result.score_difference,
            result.score_ratio,
            f"{100 * result.truncated:.3g}%" if group.is_loss and result.truncated else None,
            result.calls,
            result.calls_ratio,
            None if result.free_rate is None else f"{result.free_rate:.0%}",
            None if one_reference else result.reference,
            f"{1000 * result.seconds.value:,.2f}",
        ]
        rows.append(["" if cell is None else str(cell) for cell in cells])
    if any(result.free_rate is None for result in group.results):  # all that version 1 kept of reuse
        ordered = sorted(group.results, key=lambda result: result.misstep or 0)
        for row, rate in zip(rows, ["replan rate", *(f"{one.replan_rate:.2f}" for one in ordered)], strict=True):
            row.insert(-1, rate)
    filled = [column for column in zip(*rows, strict=True) if any(column[1:])]
    return [list(row) for row in zip(*filled, strict=True)]


def _paired_difference(store: Store, column: str, cell: StoredCell, reference: StoredCell) -> Estimate | None:
    difference = f"(1.0 * a.{column} - b.{column})"
    query = f"SELECT count(*), avg({difference}), avg({difference} * {difference}) {_PAIRS}"
    moments = store.db.execute(query, (cell.id, reference.id)).fetchone()
    return mean_from_moments(*moments) if None not in moments else None


def _paired_ratio(store: Store, column: str, cell: StoredCell, reference: StoredCell) -> Estimate | None:
    x, y = f"1.0 * a.{column}", f"1.0 * b.{column}"
    query = f"SELECT count(*), avg({x}), avg({y}), avg({x} * {x}), avg({y} * {y}), avg({x} * {y}) {_PAIRS}"
    moments = store.db.execute(query, (cell.id, reference.id)).fetchone()
    return ratio_from_moments(*moments) if moments[0] and None not in moments and moments[2] else None


def frontier(results: Iterable[Result], is_loss: bool) -> list[Result]:
    """The results that no cheaper one matches."""
    sign = 1 if is_loss else -1
    best: list[Result] = []
    for result in sorted(results, key=lambda result: result.calls.value):
        if not best or sign * result.score.value < sign * best[-1].score.value:
            best.append(result)
    return best
