"""A benchmark's episodes, reduced to a row for each problem and a summary for each group of problems."""

import dataclasses
import math
from collections.abc import Callable, Hashable, Iterable, Mapping
from typing import TypeVar

import numpy as np

from olta_gym.experiments import estimates
from olta_gym.experiments.bench import resampling
from olta_gym.experiments.bench.resampling import Interval
from olta_gym.experiments.bench.store import Outcome, Trial

Key = TypeVar("Key", bound=Hashable)


@dataclasses.dataclass(frozen=True)
class Costs:
    """What an agent spent on a step. The calls and the free share are None for an agent that has no `stats`."""

    calls_per_step: float | None
    free_rate: float | None
    seconds_per_step: float


@dataclasses.dataclass(frozen=True)
class Row(Costs):
    """One agent under one limit on one problem. The score is the mean over the instances, ± `score_ci95`."""

    problem: str
    group: str
    agent: str
    max_calls: int | None
    instances: int
    score: float
    score_ci95: float | None
    planners: list[str]


@dataclasses.dataclass(frozen=True)
class Summary(Costs):
    """One agent under one limit on a group of problems. `iqm` is the interquartile mean of all its episodes."""

    group: str
    agent: str
    max_calls: int | None
    problems: int
    iqm: float
    iqm_interval: Interval | None
    mean: float
    mean_interval: Interval | None
    worst: float
    worst_interval: Interval | None
    worst_problem: str


def grouped(trials: Iterable[Trial], key: Callable[[Trial], Key]) -> dict[Key, list[Trial]]:
    """Sort the trials into lists by a key, in the order in which the keys first come."""
    groups: dict[Key, list[Trial]] = {}
    for trial in trials:
        groups.setdefault(key(trial), []).append(trial)
    return groups


def costs_of(outcomes: list[Outcome]) -> Costs:
    """Return the means over episodes, so that a long problem counts for no more than a short one."""
    seconds = float(np.mean([one.seconds / one.steps for one in outcomes]))
    if not any(one.model_calls or one.free_decisions for one in outcomes):  # a decision that is counted is one or other
        return Costs(None, None, seconds)
    calls = float(np.mean([one.model_calls / one.steps for one in outcomes]))
    return Costs(calls, float(np.mean([one.free_decisions / one.steps for one in outcomes])), seconds)


def make_rows(outcomes: Mapping[Trial, Outcome]) -> list[Row]:
    """Return a row for each problem, agent and limit."""
    rows = []
    for (problem, agent, limit), trials in grouped(
        outcomes, lambda one: (one.problem, one.agent, one.max_calls)
    ).items():
        played = [outcomes[trial] for trial in trials]
        score = estimates.mean([one.score for one in played])
        row = Row(
            problem=problem,
            group=trials[0].group,
            agent=agent,
            max_calls=limit,
            instances=len(trials),
            score=score.value,
            score_ci95=None if math.isnan(score.margin) else score.margin,
            planners=sorted({one.planner for one in played if one.planner}),
            **vars(costs_of(played)),
        )
        rows.append(row)
    return rows


def make_summaries(outcomes: Mapping[Trial, Outcome]) -> list[Summary]:
    """Return a summary for each group of problems, agent and limit."""
    summaries = []
    for (group, agent, limit), trials in grouped(outcomes, lambda one: (one.group, one.agent, one.max_calls)).items():
        by_problem = grouped(trials, lambda one: one.problem)
        scores = {problem: np.array([outcomes[one].score for one in some]) for problem, some in by_problem.items()}
        strata = list(scores.values())
        summary = Summary(
            group=group,
            agent=agent,
            max_calls=limit,
            problems=len(scores),
            iqm=float(resampling.interquartile_mean(strata)),
            iqm_interval=resampling.bootstrap_interval(resampling.interquartile_mean, strata),
            mean=float(resampling.mean_of_means(strata)),
            mean_interval=resampling.bootstrap_interval(resampling.mean_of_means, strata),
            worst=float(resampling.worst_mean(strata)),
            worst_interval=resampling.bootstrap_interval(resampling.worst_mean, strata),
            worst_problem=min(scores, key=lambda problem: scores[problem].mean()),
            **vars(costs_of([outcomes[trial] for trial in trials])),
        )
        summaries.append(summary)
    return summaries
