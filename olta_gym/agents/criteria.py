"""Criteria: whether the subtree left from the last decision can still be trusted.

A threshold left out is the paper's on our environments, and the class's `usual` one elsewhere. `a & b` keeps
the subtree when both do; either side may be a name or a function.
"""

import copy
import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from olta_gym.agents.view import TreeView
from olta_gym.compiled.kernel import Kernel
from olta_gym.messages import checks
from olta_gym.planners import statistics
from olta_gym.planners.contract import AGE, Plan, Planner, Remedy, Situation, obstacle
from olta_gym.planners.simulation import Simulation

__all__ = ["RDV", "SDM", "SDSD", "SDV", "Auto", "Criterion", "Periodic", "Plain", "Wasserstein"]

CriterionLike: TypeAlias = "str | Criterion | type[Criterion] | Callable[[TreeView, Any], bool | np.generic]"
_KEEP, _REPLAN = Remedy.NONE, Remedy.REPLAN  # an enum is slow to look up
_SLACK = 1e-9  # a value this close to its threshold keeps the tree


def _passes(value: float, threshold: float, at_least: bool) -> bool:
    return bool(value >= threshold - _SLACK if at_least else value <= threshold + _SLACK)


def _keep_if(condition: object) -> Remedy:
    return _KEEP if condition else _REPLAN


class Verdict(NamedTuple):
    """`subject` is what was measured, or if nothing was, all that there is to say. `judge` is who says so."""

    remedy: Remedy
    subject: str
    statistic: float | None = None
    threshold: float | None = None
    at_least: bool = False
    judge: str = ""
    is_worded: bool = False  # see `Doubt`

    def grounds(self) -> str:
        if self.statistic is None or self.threshold is None or self.is_worded:
            return self.subject
        passes = _passes(self.statistic, self.threshold, self.at_least)
        if self.at_least:
            side = "at least the" if passes else "below the"
        else:
            side = "within the limit of" if passes else "above the limit of"
        digits = next((d for d in range(2, 12) if f"{self.statistic:.{d}g}" != f"{self.threshold:.{d}g}"), 2)
        shown = "infinite" if self.statistic == math.inf else f"{float(f'{self.statistic:.{digits}g}'):.12g}"
        return f"{self.subject} is {shown}, {side} {self.threshold:g}{' needed' if self.at_least else ''}"

    def reason(self) -> str:
        sentence = f"{_DEEDS[self.remedy]}, because {self.grounds()}."
        return f"{self.judge}: {sentence}" if self.judge else sentence[0].upper() + sentence[1:]


_DEEDS = {Remedy.NONE: "kept the plan", Remedy.IMPROVE: "searched further", Remedy.REPLAN: "planned anew"}
ALWAYS = Verdict(Remedy.REPLAN, "this agent does so at every step")
NO_SUBTREE = Verdict(Remedy.REPLAN, "no earlier plan covers this state")
_PLAIN = Verdict(Remedy.NONE, "this criterion always does", judge="plain")


class Criterion:
    """The built-in criteria derive from this class. One of your own is a function `(tree, obs) -> bool`."""

    name = ""
    #: What the planner's plans must hold.
    needs: frozenset[str] = frozenset()
    reads_obs = False
    #: The dial of `auto`, if this is or holds that.
    thrift: float | None = None

    def with_thresholds(self, usual: Mapping[str, float]) -> "Criterion":
        """Return a copy for one agent, in which a world's thresholds replace those that were left out."""
        return self

    def judge(self, plan: Plan, now: Situation, planner: Planner) -> Verdict:
        """Decide whether what is left of the last plan may be played."""
        if objection := obstacle(plan, now):
            return Verdict(Remedy.REPLAN, objection)
        return self._test(plan, now, planner.simulation)

    def _test(self, plan: Plan, now: Situation, simulation: Simulation) -> Verdict:
        raise NotImplementedError

    def _parts(self) -> list["Criterion"]:
        return [self]

    def __and__(self, other: CriterionLike) -> "Criterion":
        return _All(self, make_criterion(other))

    def __rand__(self, other: CriterionLike) -> "Criterion":
        return _All(make_criterion(other), self)

    def __repr__(self) -> str:
        return self.name


class Plain(Criterion):
    """Keep the plan for as long as it has tried every allowed action in the real state."""

    name = "plain"

    def _test(self, plan: Plan, now: Situation, simulation: Simulation) -> Verdict:
        return _PLAIN


class _Threshold(Criterion):
    usual: float
    needs = frozenset({"states"})
    _subject: str
    _highest = math.inf
    _at_least = False
    _statistic: Any = None  # a function of `statistics` to compile
    _kernel: Kernel

    def __init__(self, threshold: float | None = None) -> None:
        if threshold is not None and not (isinstance(threshold, float) and threshold == self._highest):
            threshold = checks.number(f"the threshold of {self.name}", threshold, 0, self._highest)
        self.threshold: Any = threshold

    def with_thresholds(self, usual: Mapping[str, float]) -> Criterion:
        own = copy.copy(self)
        if own.threshold is None:
            own.threshold = usual.get(self.name, self.usual)
        own._kernel = Kernel(type(self)._statistic)
        return own

    def _measure(self, plan: Plan, now: Situation, simulation: Simulation) -> float:
        return self._kernel.call(plan.cloud(simulation, now.state), simulation.angle)

    def _test(self, plan: Plan, now: Situation, simulation: Simulation) -> Verdict:
        value, threshold = self._measure(plan, now, simulation), self.threshold
        remedy = _KEEP if _passes(value, threshold, self._at_least) else _REPLAN
        return Verdict(remedy, self._subject, value, threshold, self._at_least, self.name)

    def __repr__(self) -> str:
        return self.name if self.threshold is None else f"{self.name}:{self.threshold:.12g}"


class SDM(_Threshold):
    """Keep the plan if at least the share `threshold` of the sampled states lie in the real state's mode.

    Where states recur, a mode is one state. Continuous samples are split into modes at their gaps.
    """

    name, _subject, usual = "sdm", "the share of the predicted states that are like the real one", 0.7
    _highest, _at_least = 1.0, True
    _statistic = statistics.equal_share

    def _measure(self, plan: Plan, now: Situation, simulation: Simulation) -> float:
        cloud = plan.cloud(simulation, now.state)
        share = self._kernel.call(cloud, simulation.angle)
        if share or simulation.world.discrete or np.array_equal(cloud, cloud.round()):
            return share
        return statistics.mode_share(cloud, simulation.angle)


class SDV(_Threshold):
    """Keep the plan if the variance of the sampled states is at most `threshold`.

    With several features, this is the mean of their variance-to-mean ratios.
    """

    name, _subject, usual = "sdv", "the variance of the predicted states", 0.2
    _statistic = statistics.dispersion


class SDSD(_Threshold):
    """Keep the plan if the real state's Mahalanobis distance from the sampled states is at most `threshold`."""

    name, _subject, usual = "sdsd", "the real state's distance from the predicted ones", 1.0
    _statistic = statistics.mahalanobis


class RDV(_Threshold):
    """Keep the plan if the variance of the recommended action's returns is at most `threshold`."""

    name, _subject, usual = "rdv", "the variance of the predicted returns", 0.1
    needs = frozenset({"returns"})

    def _measure(self, plan: Plan, now: Situation, simulation: Simulation) -> float:
        return plan.return_variance()


class Wasserstein(_Threshold):
    """Keep the plan if the belief is within a Wasserstein distance of `threshold` of the sampled states.

    The distance is in the features' own units. Where the state is known, the belief is that one state.
    """

    name, _subject, usual = "wasserstein", "the belief's distance from the predicted states", 1.0

    def _measure(self, plan: Plan, now: Situation, simulation: Simulation) -> float:
        cloud = plan.cloud(simulation, now.state)
        belief = simulation.belief_features() if simulation.particles is not None else cloud[-1:]
        return statistics.wasserstein(belief, cloud[:-1], simulation.angle)


class Periodic(Criterion):
    """Search anew every `period` steps, whatever happens. This is the baseline that a criterion should beat."""

    name = "periodic"

    def __init__(self, period: int = 2) -> None:
        self.period = checks.whole("the period of periodic", period, 1)

    def _test(self, plan: Plan, now: Situation, simulation: Simulation) -> Verdict:
        return Verdict(_keep_if(now.depth < self.period), AGE, now.depth, self.period - 1, judge=self.name)

    def __repr__(self) -> str:
        return f"periodic:{self.period}"


class Auto(Criterion):
    """Keep the plan unless the planner expects more search to change the action by much. This is the default.

    `thrift` runs from 0, which searches more often, to 1, which saves more calls. The manual's page on each planner
    gives its test.
    """

    name = "auto"
    needs = frozenset({"states"})

    def __init__(self, thrift: float = 0.5) -> None:
        self.thrift = checks.number("the thrift of auto", thrift, 0, 1)

    def judge(self, plan: Plan, now: Situation, planner: Planner) -> Verdict:
        doubt = planner.doubt(plan, now)
        return Verdict(doubt.remedy, doubt.subject, doubt.size, doubt.limit, is_worded=doubt.is_worded)

    def __repr__(self) -> str:
        return "auto" if self.thrift == 0.5 else f"auto:{self.thrift:g}"


class _Function(Criterion):
    reads_obs = True

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function
        self.name = getattr(function, "__name__", type(function).__name__)

    def _test(self, plan: Plan, now: Situation, simulation: Simulation) -> Verdict:
        view = TreeView(plan.frozen(), simulation.world, now.depth, None)
        keep = self._function(view, simulation.world.observe(now.state))
        if not isinstance(keep, bool) and not (isinstance(keep, np.generic) and keep in (0, 1)):
            raise TypeError(f"the criterion {self.name} must return True (keep) or False, got {checks.brief(keep)}")
        return Verdict(_keep_if(keep), f"your criterion returned {bool(keep)}", judge=self.name)


class _All(Criterion):
    def __init__(self, *parts: Criterion) -> None:
        self._members = [one for part in parts for one in part._parts()]
        self.needs = frozenset().union(*(part.needs for part in parts))
        self.reads_obs = any(part.reads_obs for part in parts)
        self.name = " & ".join(map(repr, parts))
        autos = [part for part in self._members if isinstance(part, Auto)]
        if len(autos) > 1:
            raise ValueError(f"a criterion can hold auto only once, got {self.name}")
        self.thrift = autos[0].thrift if autos else None

    def _parts(self) -> list[Criterion]:
        return self._members

    def with_thresholds(self, usual: Mapping[str, float]) -> Criterion:
        return _All(*(part.with_thresholds(usual) for part in self._members))

    def judge(self, plan: Plan, now: Situation, planner: Planner) -> Verdict:
        reasons: list[str] = []
        # `auto` comes last, since OLUCT rebuilds its tree to measure its doubt.
        for part in sorted(self._members, key=lambda part: isinstance(part, Auto)):
            verdict = part.judge(plan, now, planner)
            if verdict.remedy is Remedy.REPLAN:
                return verdict
            reasons.append(verdict.grounds())
        return verdict._replace(subject="; and ".join([*reasons[:-1], verdict.subject]), judge=self.name)


BY_NAME: dict[str, Any] = {kind.name: kind for kind in (Auto, Plain, SDM, SDV, SDSD, RDV, Periodic, Wasserstein)}


def make_criterion(source: CriterionLike) -> Criterion:
    """From a criterion, a function, or names such as "sdsd:1.5 & rdv"."""
    if isinstance(source, Criterion):
        return source
    if isinstance(source, type) and issubclass(source, Criterion):
        return source()
    if callable(source):
        checks.takes("criterion", source, "tree", "obs")
        return _Function(source)
    if not isinstance(source, str):
        choices = ", ".join(BY_NAME)
        raise TypeError(f"criterion must be a function, a criterion or one of {choices}, got {checks.brief(source)}")
    if "&" in source:
        first, second = source.split("&", 1)
        return make_criterion(first) & second
    name, colon, number = (part.strip() for part in source.partition(":"))
    kind = BY_NAME[checks.choice("criterion", name, BY_NAME)]
    if not colon:
        return kind()
    if kind is Plain:
        raise ValueError(f"the criterion plain takes no number, got {source!r}")
    try:
        value = float(number)
    except ValueError:
        raise ValueError(f"the criterion {name} takes a number after its colon, got {number!r}") from None
    return kind(int(value) if value.is_integer() else value)
