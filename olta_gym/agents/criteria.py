"""Criteria: whether the subtree left from the last decision can still be trusted.

A threshold left out is the paper's on our environments, and the class's `usual` one elsewhere. `a & b` keeps
the subtree when both do; either side may be a name or a function.
"""

import copy
import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from olta_gym import checks
from olta_gym.agents import statistics
from olta_gym.agents.node import Subtree
from olta_gym.agents.recycling import Recycler
from olta_gym.agents.search import Search
from olta_gym.agents.view import TreeView
from olta_gym.kernel import Kernel

__all__ = ["RDV", "SDM", "SDSD", "SDV", "Auto", "Criterion", "Periodic", "Plain", "Wasserstein"]

_SLACK = 1e-9  # a value this close to its threshold keeps the tree


def _passes(value: float, threshold: float, at_least: bool) -> bool:
    return bool(value >= threshold - _SLACK if at_least else value <= threshold + _SLACK)


class Verdict(NamedTuple):
    keep: bool
    subject: str
    statistic: float | None = None
    threshold: float | None = None
    at_least: bool = False
    topped_up: bool = False

    def reason(self) -> str:
        if self.statistic is None or self.threshold is None:
            return self.subject
        passes = _passes(self.statistic, self.threshold, self.at_least)
        sign = [">", "<=", "<", ">="][2 * self.at_least + passes]
        digits = next((d for d in range(2, 12) if f"{self.statistic:.{d}g}" != f"{self.threshold:.{d}g}"), 2)
        shown = float(f"{self.statistic:.{digits}g}")
        return f"{self.subject} {shown:.12g} {sign} {self.threshold:g}"


NO_SUBTREE = Verdict(False, "no subtree to reuse")
_UNTRIED = Verdict(False, "an allowed action is untried in the subtree")
_MASKED = Verdict(False, "the subtree's action is masked")


class Criterion:
    """The base of the built-in criteria. One of your own is a function `(tree, obs) -> bool`."""

    _name = ""
    #: What the planner's nodes must hold.
    _needs: frozenset[str] = frozenset()
    _reads_obs = False

    def _preset(self, usual: Mapping[str, Any]) -> dict[str, Any]:
        """Search settings that replace the usual ones, unless the user gives others."""
        return {}

    def _bind(self, search: Search) -> "Criterion":
        """A copy for one agent, with its defaults filled in."""
        return self

    def _review(self, previous: Subtree, played: Any, search: Search) -> tuple[Verdict, Any]:
        """The verdict on what is left of the last decision's tree, and the node to play from if it is kept."""
        subtree = previous.after(played, search)
        if subtree is None:
            return NO_SUBTREE, None
        allowed = search.allowed()
        if subtree.action is None or allowed & ~subtree.tried:
            return _UNTRIED, None
        if allowed != subtree.tried and not allowed >> subtree.action & 1:
            return _MASKED, None
        return self._judge(subtree, search), subtree

    def _judge(self, node: Subtree, search: Search) -> Verdict:
        raise NotImplementedError

    def __and__(self, other: Any) -> "Criterion":
        return _All(self, make_criterion(other))

    def __rand__(self, other: Any) -> "Criterion":
        return _All(make_criterion(other), self)

    def __repr__(self) -> str:
        return self._name


class Plain(Criterion):
    """Always keep the subtree."""

    _name = "plain"

    def _judge(self, node: Subtree, search: Search) -> Verdict:
        return Verdict(True, "plain: always keeps the subtree")


class _Threshold(Criterion):
    usual: float
    _subject: str
    _highest = math.inf
    _at_least = False
    _needs = frozenset({"states"})
    _statistic: Any = None  # a function of `statistics` to compile

    def __init__(self, threshold: float | None = None) -> None:
        if threshold is not None and not (isinstance(threshold, float) and threshold == self._highest):
            threshold = checks.number(f"the threshold of {self._name}", threshold, 0, self._highest)
        self.threshold: Any = threshold

    def _bind(self, search: Search) -> Criterion:
        bound = copy.copy(self)
        if bound.threshold is None:
            bound.threshold = search.world.thresholds.get(self._name, self.usual)
        bound._kernel = Kernel(type(self)._statistic)
        return bound

    _kernel: Kernel

    def _measure(self, node: Subtree, search: Search) -> float:
        return self._kernel.call(node.cloud(search), search.angle)

    def _judge(self, node: Subtree, search: Search) -> Verdict:
        value, threshold = self._measure(node, search), self.threshold
        return Verdict(_passes(value, threshold, self._at_least), self._subject, value, threshold, self._at_least)

    def __repr__(self) -> str:
        return self._name if self.threshold is None else f"{self._name}:{self.threshold:.12g}"


class SDM(_Threshold):
    """Keep it when at least the share `threshold` of the sampled states are in the current state's mode.

    Where states recur, a mode is one state. Continuous samples are split into modes at their gaps.
    """

    _name, _subject, usual = "sdm", "sdm: share", 0.7
    _highest, _at_least = 1.0, True
    _statistic = statistics.equal_share

    def _measure(self, node: Subtree, search: Search) -> float:
        cloud = node.cloud(search)
        share = self._kernel.call(cloud, search.angle)
        if share or search.world.discrete or np.array_equal(cloud, cloud.round()):
            return share
        return statistics.mode_share(cloud, search.angle)


class SDV(_Threshold):
    """Keep it when the variance of the sampled states is at most `threshold`.

    With several features, this is the mean of their variance-to-mean ratios.
    """

    _name, _subject, usual = "sdv", "sdv: variance", 0.2
    _statistic = statistics.dispersion


class SDSD(_Threshold):
    """Keep it when the current state is within a Mahalanobis distance of `threshold` of the sampled ones."""

    _name, _subject, usual = "sdsd", "sdsd: distance", 1.0
    _statistic = statistics.mahalanobis


class RDV(_Threshold):
    """Keep it when the variance of the recommended action's returns is at most `threshold`."""

    _name, _subject, usual = "rdv", "rdv: variance", 0.1
    _needs = frozenset({"returns"})

    def _measure(self, node: Subtree, search: Search) -> float:
        return node.return_variance()


class Wasserstein(_Threshold):
    """Keep it when the belief is within a Wasserstein distance of `threshold` of the sampled states.

    The distance is in the features' own units. Where the state is known, the belief is that one state.
    """

    _name, _subject, usual = "wasserstein", "wasserstein: distance", 1.0

    def _measure(self, node: Subtree, search: Search) -> float:
        cloud = node.cloud(search)
        belief = search.belief_features() if search.world.sensor else cloud[-1:]
        return statistics.wasserstein(belief, cloud[:-1], search.angle)


class Periodic(Criterion):
    """Replan every `period` steps, whatever happens: the baseline that a criterion should beat."""

    _name = "periodic"

    def __init__(self, period: int = 2) -> None:
        self.period = checks.whole("the period of periodic", period, 1)

    def _judge(self, node: Subtree, search: Search) -> Verdict:
        return Verdict(search.depth < self.period, "periodic: steps since planning", search.depth, self.period - 1)

    def __repr__(self) -> str:
        return f"periodic:{self.period}"


class Auto(Criterion):
    """Reuse with nothing to tune. `thrift` runs from 0, cautious, to 1, thrifty.

    Of the last tree it keeps the simulations that passed near the real state, whichever action they began with.
    If more search could hardly change their advice, that is played. Otherwise it tops them up with more, and
    stops as soon as that holds. Over a planner other than OLUCT, it keeps the subtree for a few steps, as long as
    the real state is typical of the sampled ones.
    """

    _name = "auto"
    _needs = frozenset({"states"})

    def _preset(self, usual: Mapping[str, Any]) -> dict[str, Any]:
        return {"normalize": True, "paired": True, "exploration": round(usual["exploration"] * 4 / 7, 9)}

    def __init__(self, thrift: float = 0.5) -> None:
        self.thrift = checks.number("the thrift of auto", thrift, 0, 1)

    def _bind(self, search: Search) -> Criterion:
        bound, care = copy.copy(self), 2 ** (1 - 2 * self.thrift)
        if hasattr(search.planner, "stop_when_settled"):
            choices = search.world.actions.count
            if search.max_calls and "max_calls" not in search.given:
                search.max_calls = round(search.max_calls * care / 2)
            bound._most = min(max(round(0.75 * care * search.budget), 2 * choices), search.budget)
            bound._least = min(max(round(0.25 * care * search.budget), 2 * choices), bound._most)
            bound._tolerance = 0.022 / care**2
            search.planner.stop_when_settled(bound._least, bound._most, bound._tolerance)
            bound._recycler = Recycler(search.planner)
        bound._distance = Kernel(statistics.mahalanobis)
        return bound

    _recycler: Recycler | None = None
    _least: int
    _most: int
    _tolerance: float
    _distance: Kernel

    def _review(self, previous: Subtree, played: Any, search: Search) -> tuple[Verdict, Any]:
        if self._recycler is None:
            return super()._review(previous, played, search)
        root, doubt = self._recycler.recycle()
        if not root.visits:
            return Verdict(False, "auto: no simulation came near this state"), None
        settled = root.visits >= self._least and doubt <= self._tolerance
        enough = settled or root.visits >= self._most
        verdict = Verdict(True, f"auto: kept {root.visits} runs, doubt", doubt, self._tolerance, topped_up=not enough)
        return verdict, root if enough else search.planner.plan(head_start=root.visits)

    def _judge(self, node: Subtree, search: Search) -> Verdict:
        if search.depth > (steps := round(4 * self.thrift)):
            return Verdict(False, "auto: steps since planning", search.depth, steps)
        cloud = node.cloud(search)
        distance, typical = self._distance.call(cloud, search.angle), math.sqrt(cloud.shape[1]) + self.thrift
        return Verdict(bool(distance <= typical), "auto: distance", distance, typical)

    def __repr__(self) -> str:
        return "auto" if self.thrift == 0.5 else f"auto:{self.thrift:g}"


class _Function(Criterion):
    _reads_obs = True

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function
        self._name = getattr(function, "__name__", type(function).__name__)

    def _judge(self, node: Subtree, search: Search) -> Verdict:
        view = TreeView(node.frozen(), search.world, search.depth, None)
        keep = self._function(view, search.world.observe(search.state))
        if not isinstance(keep, bool) and not (isinstance(keep, np.generic) and keep in (0, 1)):
            raise TypeError(f"the criterion {self._name} must return True (keep) or False, got {checks.brief(keep)}")
        return Verdict(bool(keep), f"{self._name}: {'keeps the subtree' if keep else 'objects'}")


class _All(Criterion):
    def __init__(self, *parts: Criterion) -> None:
        self._parts = [one for part in parts for one in getattr(part, "_parts", [part])]
        self._needs = frozenset().union(*(part._needs for part in parts))
        self._reads_obs = any(part._reads_obs for part in parts)
        self._name = " & ".join(map(repr, parts))
        if sum(isinstance(part, Auto) for part in self._parts) > 1:
            raise ValueError(f"a criterion can hold auto only once, got {self._name}")

    def _preset(self, usual: Mapping[str, Any]) -> dict[str, Any]:
        return {name: value for part in self._parts for name, value in part._preset(usual).items()}

    def _bind(self, search: Search) -> Criterion:
        return _All(*(part._bind(search) for part in self._parts))

    def _review(self, previous: Subtree, played: Any, search: Search) -> tuple[Verdict, Any]:
        reasons: list[str] = []
        for part in sorted(self._parts, key=lambda part: isinstance(part, Auto)):  # auto rebuilds the tree
            verdict, node = part._review(previous, played, search)
            if not verdict.keep:
                return verdict, None
            reasons.append(verdict.reason())
        return verdict._replace(subject="; ".join([*reasons[:-1], verdict.subject])), node


BY_NAME: dict[str, Any] = {kind._name: kind for kind in (Auto, Plain, SDM, SDV, SDSD, RDV, Periodic, Wasserstein)}


def make_criterion(source: Any) -> Criterion:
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
