"""The paired differences between two runs of the benchmark."""

import dataclasses
import re
from collections.abc import Collection, Mapping
from typing import Literal, NamedTuple

import numpy as np

from olta_gym.experiments.bench import resampling
from olta_gym.experiments.bench.resampling import Interval
from olta_gym.experiments.bench.scores import costs_of, grouped
from olta_gym.experiments.bench.store import Outcome, Trial

ALL: Literal["all"] = "all"
_ROUNDING_ERROR = 1e-9
_VERDICTS = {1: "better", -1: "worse", 0: "within noise"}


class _Slice(NamedTuple):
    group: str
    agent: str
    problem: str
    max_calls: int | Literal["all"] | None


@dataclasses.dataclass(frozen=True)
class Difference:
    """An agent's mean score less that of `against` in the other run. The problem and the limit may each be "all"."""

    group: str
    agent: str
    problem: str
    max_calls: int | Literal["all"] | None
    against: str
    pairs: int
    difference: float
    interval: Interval | None
    calls_ratio: float | None
    verdict: str
    beyond_noise: bool


def pair_up(ours: Collection[Trial], theirs: Collection[Trial]) -> dict[Trial, Trial]:
    """Return for each of our trials the other run's on the same instance and limit, where it has one."""
    their_agents = {trial.agent for trial in theirs}
    rivals = {agent: _rival(agent, their_agents) for agent in {trial.agent for trial in ours}}
    partners = {trial: trial._replace(agent=rivals[trial.agent]) for trial in ours}
    return {trial: partner for trial, partner in partners.items() if partner in theirs}


def _rival(agent: str, their_agents: set[str]) -> str:
    """Return the agent of the same name; else that name without its number and settings; else the run's only agent."""
    bare_name = re.split(r":| \(", agent)[0]
    if agent not in their_agents and bare_name in their_agents:
        return bare_name
    return next(iter(their_agents)) if len(their_agents) == 1 else agent


def compare(ours: Mapping[Trial, Outcome], theirs: Mapping[Trial, Outcome]) -> list[Difference]:
    """Return the differences for each problem and limit, and over all of either."""
    partners = pair_up(ours, theirs)
    places = {trial: place for place, trial in enumerate(partners)}
    gains = np.array([ours[trial].score - theirs[partner].score for trial, partner in partners.items()])
    gains[abs(gains) < _ROUNDING_ERROR] = 0.0

    def places_of(trials: list[Trial]) -> np.ndarray:
        return np.array([places[trial] for trial in trials])

    slices = grouped(partners, lambda one: _Slice(one.group, one.agent, ALL, ALL))
    slices |= grouped(partners, lambda one: _Slice(one.group, one.agent, ALL, one.max_calls))
    slices |= grouped(partners, lambda one: _Slice(one.group, one.agent, one.problem, ALL))
    slices |= grouped(partners, lambda one: _Slice(one.group, one.agent, one.problem, one.max_calls))
    signs = resampling.beyond_noise(gains, [places_of(trials) for trials in slices.values()])
    differences = []
    for (where, trials), sign in zip(slices.items(), signs, strict=True):
        strata = [gains[places_of(some)] for some in grouped(trials, lambda one: (one.problem, one.max_calls)).values()]
        our_calls = costs_of([ours[trial] for trial in trials]).calls_per_step
        their_calls = costs_of([theirs[partners[trial]] for trial in trials]).calls_per_step
        difference = Difference(
            *where,
            against=partners[trials[0]].agent,
            pairs=len(trials),
            difference=float(resampling.mean_of_means(strata)),
            interval=resampling.bootstrap_interval(resampling.mean_of_means, strata),
            calls_ratio=our_calls / their_calls if our_calls is not None and their_calls else None,
            verdict=_VERDICTS[sign],
            beyond_noise=sign != 0,
        )
        differences.append(difference)
    return differences
