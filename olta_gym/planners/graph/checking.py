"""Whether a graph is still true of the model."""

import math
from collections import Counter

import numpy as np

from olta_gym.planners.graph.nodes import GraphNode
from olta_gym.planners.graph.store import END, Graph
from olta_gym.planners.stepping.runs import take
from olta_gym.planners.stepping.stepper import Stepper

_AUDIT = 32  # samples
_RAREST = 256  # an outcome that these samples do not show is too rare to plan for
_ODD, _DIFFERENT = 3.0, 4.5  # standard errors: of one sample, that call for an audit; of an audit, that fail it
_AT_RANDOM = 2  # pairs of a spot check, beside the plan's


class Checker:
    def __init__(self, stepper: Stepper) -> None:
        self._stepper = stepper
        self._hunted: set[int] = set()

    def explains(self, graph: Graph, pair: int, reached: int) -> bool:
        """A real step came to a node that no sample did. Is that rare, or does the model now do something else?"""
        if not self._agrees(graph, pair):
            return False
        if reached not in graph.arrays.target[graph.outcomes(pair)] and pair not in self._hunted:
            self._hunted.add(pair)
            graph.sample(np.full(self._affordable(graph, _RAREST), pair))
        return True

    def spot_check(self, graph: Graph, plan: GraphNode) -> bool:
        """One sample each of the plan's next step, its best paid and its last, and of a few steps elsewhere."""
        way, sampled, stepper = plan.way(), np.flatnonzero(graph.counts()), self._stepper
        if not len(sampled):
            return True
        others = [sampled[stepper.simulation.rng.integers(len(sampled))] for _ in range(_AT_RANDOM)]
        pairs = np.unique([*way[:1], *way[-1:], *sorted(way, key=graph.arrays.mean.__getitem__)[-1:], *others])
        runs = stepper.run(graph.states, pairs // graph.choices, (pairs % graph.choices)[:, None])
        for run, pair in enumerate(pairs[: len(runs.ends)].tolist()):
            node = END if runs.ends[run] else graph.find(stepper.keys(take(runs.states, np.array([run])))[0])
            is_usual = _is_usual(graph, pair, node, runs.rewards[run, 0])
            if not is_usual and not (graph.is_noisy and self._agrees(graph, pair)):
                return False
        return True

    def _affordable(self, graph: Graph, samples: int) -> int:
        return max(min(samples, self._stepper.account.calls_left // 2, graph.room), 0)

    def _agrees(self, graph: Graph, pair: int) -> bool:
        """Whether fresh samples are like the old ones, in where they lead and in their mean reward."""
        before = {int(graph.arrays.target[edge]): int(graph.arrays.weight[edge]) for edge in graph.outcomes(pair)}
        mean, deviation = graph.arrays.mean[pair], _deviation(graph, pair)
        fresh = Counter(graph.sample(np.full(self._affordable(graph, _AUDIT), pair)).tolist())
        old, new = sum(before.values()), fresh.total()
        if not (old and new):
            return True
        for node, weight in before.items():
            pooled = (weight + fresh[node]) / (old + new)
            error = math.sqrt(pooled * (1 - pooled) * (1 / old + 1 / new))
            if abs(weight / old - fresh[node] / new) > _DIFFERENT * error or (weight == old > 4 and not fresh[node]):
                return False
        shift = (graph.arrays.mean[pair] - mean) * (old + new) / new
        spread = max(deviation, _deviation(graph, pair))
        return abs(shift) <= _DIFFERENT * spread * math.sqrt(1 / old + 1 / new) + 1e-9 * abs(mean)


def _deviation(graph: Graph, pair: int) -> float:
    """Of its rewards."""
    arrays, edges = graph.arrays, graph.outcomes(pair)
    squares = arrays.squares[pair] + arrays.weight[edges] @ np.square(arrays.reward[edges] - arrays.mean[pair])
    return math.sqrt(squares / max(arrays.samples[pair], 1))


def _is_usual(graph: Graph, pair: int, node: int | None, reward: float) -> bool:
    arrays = graph.arrays
    within = math.sqrt(arrays.squares[pair] / arrays.samples[pair])
    edges = (edge for edge in graph.outcomes(pair) if arrays.target[edge] == node)
    return any(abs(reward - arrays.reward[edge]) <= _ODD * within + 1e-9 * abs(reward) for edge in edges)
