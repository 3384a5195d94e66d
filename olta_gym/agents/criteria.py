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
from olta_gym.agents.search import Search
from olta_gym.agents.view import TreeView
from olta_gym.kernel import Kernel

__all__ = ["RDV", "SDM", "SDSD", "SDV", "Auto", "Criterion", "Periodic", "Plain", "Wasserstein"]

_SLACK = 1e-9  # a value this close to its threshold keeps the tree


class Verdict(NamedTuple):
    keep: bool
    subject: str
    statistic: float | None = None
    threshold: float | None = None
    at_least: bool = False

    def reason(self) -> str:
        if self.statistic is None or self.threshold is None:
            return self.subject
        sign = [">", "<=", "<", ">="][2 * self.at_least + self.keep]
        digits = next((d for d in range(2, 12) if f"{self.statistic:.{d}g}" != f"{self.threshold:.{d}g}"), 2)
        shown = float(f"{self.statistic:.{digits}g}")
        return f"{self.subject} {shown:.12g} {sign} {self.threshold:g}"


class Criterion:
    """The base of the built-in criteria. One of your own is a function `(tree, obs) -> bool`."""

    _name = ""
    #: What the planner's nodes must hold.
    _needs: frozenset[str] = frozenset()
    #: Search settings that go with the criterion, unless the user gives others.
    _preset: Mapping[str, Any] = {}
    _reads_obs = False

    def _bind(self, search: Search) -> "Criterion":
        """A copy for one agent, with its defaults filled in."""
        return self

    def _judge(self, node: Subtree, search: Search) -> Verdict:
        raise NotImplementedError

    def __and__(self, other: Any) -> "Criterion":
        return _Both(self, make_criterion(other))

    def __rand__(self, other: Any) -> "Criterion":
        return _Both(make_criterion(other), self)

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
        keep = value >= threshold - _SLACK if self._at_least else value <= threshold + _SLACK
        return Verdict(bool(keep), self._subject, value, threshold, self._at_least)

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
    _name = "auto"


class _Function(Criterion):
    _reads_obs = True

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function
        self._name = getattr(function, "__name__", type(function).__name__)

    def _judge(self, node: Subtree, search: Search) -> Verdict:
        view = TreeView(node.frozen(), search.world, search.depth, None)
        keep = self._function(view, search.world.observe(search.state))
        if not isinstance(keep, bool | np.bool_):
            raise TypeError(f"the criterion {self._name} must return True (keep) or False, got {checks.brief(keep)}")
        return Verdict(bool(keep), f"{self._name}: {'keeps the subtree' if keep else 'objects'}")


class _Both(Criterion):
    def __init__(self, first: Criterion, second: Criterion) -> None:
        self._parts = first, second
        self._needs = first._needs | second._needs
        self._reads_obs = first._reads_obs or second._reads_obs
        self._preset = {**second._preset, **first._preset}
        self._name = f"{first!r} & {second!r}"

    def _bind(self, search: Search) -> Criterion:
        return _Both(*(part._bind(search) for part in self._parts))

    def _judge(self, node: Subtree, search: Search) -> Verdict:
        first = self._parts[0]._judge(node, search)
        if not first.keep:
            return first
        second = self._parts[1]._judge(node, search)
        return second._replace(subject=f"{first.reason()}; {second.subject}") if second.keep else second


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
