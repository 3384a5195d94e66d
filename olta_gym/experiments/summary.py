"""A study's results, reduced inside SQLite so that memory does not grow with the episodes."""

import dataclasses
from collections.abc import Iterable

from olta_gym.experiments.estimates import Estimate, mean_from_moments, ratio_from_moments
from olta_gym.experiments.store import Store, StoredCell
from olta_gym.experiments.study import label
from olta_gym.registration import ENVS


@dataclasses.dataclass
class Result:
    """One agent at one q. The ratios are to OLUCT's means over the same episodes, where it ran."""

    agent: str
    misstep: float | None
    episodes: int
    score: Estimate
    calls: Estimate
    seconds: Estimate
    truncated: float
    replan_rate: float
    score_ratio: Estimate | None = None
    calls_ratio: Estimate | None = None

    @property
    def is_baseline(self) -> bool:
        return self.agent.startswith(("oluct", "olta-periodic"))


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
        query = (
            f"SELECT count(*), avg(truncated), total(replans) / total(steps), {moments} FROM episodes WHERE cell = ?"
        )
        count, truncated, rate, *means = store.db.execute(query, (cell.id,)).fetchone()
        if count:
            one, two, three = (mean_from_moments(count, *(m or 0.0 for m in means[at : at + 2])) for at in (0, 2, 4))
            result = Result(label(cell.agent, cell.agent_settings), misstep, count, one, two, three, truncated, rate)
            if reference := _reference(cell, cells):
                result.score_ratio = _paired_ratio(store, score, cell, reference)
                result.calls_ratio = _paired_ratio(store, "model_calls", cell, reference)
            group.results.append(result)
    return [group for group in groups.values() if group.results]


def _reference(cell: StoredCell, cells: Iterable[StoredCell]) -> StoredCell | None:
    """The OLUCT on the same env that shares the most settings with this agent, and has none of its own."""
    fitting = [
        other
        for other in cells
        if (other.agent, other.env, other.env_settings) == ("oluct", cell.env, cell.env_settings)
        and all(cell.agent_settings.get(name) == value for name, value in other.agent_settings.items())
    ]
    return max(fitting, key=lambda other: len(other.agent_settings), default=None)


def _paired_ratio(store: Store, column: str, cell: StoredCell, reference: StoredCell) -> Estimate | None:
    x, y = f"1.0 * a.{column}", f"1.0 * b.{column}"
    query = f"""SELECT count(*), avg({x}), avg({y}), avg({x} * {x}), avg({y} * {y}), avg({x} * {y})
        FROM episodes a JOIN episodes b USING (episode) WHERE a.cell = ? AND b.cell = ?"""
    moments = store.db.execute(query, (cell.id, reference.id)).fetchone()
    return ratio_from_moments(*moments) if moments[0] and None not in moments and moments[2] else None


def frontier(results: Iterable[Result], is_loss: bool) -> list[Result]:
    """The results that no cheaper one matches."""
    sign, best = (1 if is_loss else -1), []  # type: ignore[var-annotated]
    for result in sorted(results, key=lambda result: result.calls.value):
        if not best or sign * result.score.value < sign * best[-1].score.value:
            best.append(result)
    return best
