"""Whether a graph is still true, and whether it was right to merge what it did."""

import math
from collections import Counter

import numpy as np

from olta_gym.model import TERMINATED, TRUNCATED
from olta_gym.planners.graph.store import END, Graph
from olta_gym.planners.stepping.stepper import Stepper

_AUDIT = 32  # samples
_RAREST = 256  # an outcome that these samples do not show is too rare to plan for
_SHIFTS = 600
_LONGEST_SHIFT = 256


class Checker:
    def __init__(self, stepper: Stepper) -> None:
        self._stepper = stepper
        self._hunted: set[int] = set()
        self._shifted_pairs = 0

    def still_holds(self, graph: Graph, pair: int, reached: int) -> bool:
        """A real step came to a node that no sample did. Is that rare, or does the model now do something else?"""
        arrays, stepper = graph.arrays, self._stepper
        before = {int(arrays.target[edge]): int(arrays.weight[edge]) for edge in graph.outcomes(pair)}
        fresh = Counter(
            graph.sample(np.full(max(min(_AUDIT, stepper.account.calls_left // 2, graph.room), 0), pair)).tolist()
        )
        old, new = sum(before.values()), fresh.total()
        for node, weight in before.items() if new else ():
            pooled = (weight + fresh[node]) / (old + new)
            error = math.sqrt(pooled * (1 - pooled) * (1 / old + 1 / new))
            if abs(weight / old - fresh[node] / new) > 4.5 * error or (weight == old > 4 and not fresh[node]):
                return False
        if reached not in fresh and pair not in self._hunted:
            self._hunted.add(pair)
            graph.sample(np.full(max(min(_RAREST, stepper.account.calls_left // 2, graph.room), 0), pair))
        return True

    def counters_matter(self, graph: Graph, nodes: np.ndarray, steps_left: int) -> bool:
        """States that differ only in a count of steps are merged. Step some at two counts, with the same noise.

        If that changes anything but a truncation, the world counts its steps as part of the state from now on.
        """
        stepper, world = self._stepper, self._stepper.world
        rows, actions = np.nonzero(graph.counts()[nodes] * graph.arrays.allowed[nodes])
        if not world.ignores_counters or len(rows) <= 2 * self._shifted_pairs:
            return False
        count = min(_SHIFTS, stepper.account.calls_left // 4)
        self._shifted_pairs = len(rows) if count == _SHIFTS else 0
        rng = np.random.default_rng(stepper.simulation.rng.bits())
        chosen = np.resize(rng.permutation(len(rows)), count)
        origins, seeds = nodes[rows[chosen]], rng.integers(2**62, size=count)
        longest = min(steps_left - 1, _LONGEST_SHIFT) if steps_left > 0 else _LONGEST_SHIFT
        shifts = np.floor(rng.random(count) ** 2 * (longest + 1)).astype(int).tolist()
        later = [world.at_count(graph.state(node), shift) for node, shift in zip(origins.tolist(), shifts, strict=True)]
        usual = stepper.run(graph.states, origins, actions[chosen, None], seeds)
        shifted = stepper.run(later, np.arange(count), actions[chosen, None], seeds)
        for run in range(min(len(usual.ends), len(shifted.ends))):
            if TRUNCATED in (usual.ends[run], shifted.ends[run]):
                continue
            one, other = (
                (runs.rewards[run, 0], END if runs.ends[run] == TERMINATED else self._outcome(runs.states[run]))
                for runs in (usual, shifted)
            )
            if one != other:
                world.count_steps()
                return True
        return False

    def _outcome(self, state: object) -> object:
        world = self._stepper.world
        return world.keys([state]), world.looks([state])
