"""The workings of `auto`: turn the last tree into one for the state that really came, and ask if it is enough."""

import math
from typing import Any

import numpy as np

from olta_gym.compiled.jit import inline, load, natural, store
from olta_gym.compiled.kernel import Kernel
from olta_gym.model import State
from olta_gym.planners import statistics
from olta_gym.planners.contract import Situation
from olta_gym.planners.simulation import Simulation
from olta_gym.planners.statistics import expected_gain
from olta_gym.planners.tree.flat import SAMPLES, SQUARES, Tree
from olta_gym.planners.tree.nodes import FlatNode, FlatTree

_RADIUS = 0.5  # of a sample that counts as the real state, in deviations of all first steps
_PRIOR = 0.3  # one made-up sample of this variance, as a share of the range squared, guards against early luck


@inline
def doubt(tree: Tree, choices: int, mask: int) -> float:
    """What more search at the root could gain, as a share of what its best action is worth above the worst return.

    The gain is the expected amount by which a rival's true value exceeds the leader's, with both normal about
    their means. All actions share one variance, as a rare reward leaves most with none of their own.
    """
    first, leader, within, tried = tree.first[0], -1, tree.extremes[SQUARES], 0
    width = tree.extremes[1] - tree.extremes[0]
    if not width > 0.0:
        return math.inf
    for action in range(choices):
        child = natural(first + action)
        if tree.visits[child]:
            within -= tree.visits[child] * tree.mean[child] ** 2
            tried += 1
            if leader < 0 or tree.mean[child] > tree.mean[leader]:
                leader = first + action
        elif mask >> action & 1:
            return math.inf
    variance = (max(within, 0.0) + _PRIOR * width * width) / (tree.visits[0] - tried + 1)
    gain = 0.0
    for action in range(choices):
        child = natural(first + action)
        if tree.visits[child] and first + action != leader:
            error = math.sqrt(variance * (tree.spread[child] ** 2 + tree.spread[leader] ** 2))
            lead = (tree.mean[leader] - tree.mean[child]) / error
            gain += error * expected_gain(lead)
    return gain / max(tree.mean[leader] - tree.extremes[0], 1e-9 * width)


@inline
def _first_steps(tree: Tree, choices: int, out: np.ndarray) -> int:
    """Write the samples at which the iterations begin, and return how many there are."""
    count = 0
    for sample in range(tree.sizes[SAMPLES]):
        out[count] = sample
        count += tree.owner[sample] <= choices  # the root's children are the first nodes after it
    out[count] = tree.sizes[SAMPLES]
    return count


@inline
def _gather_states(tree: Tree, starts: np.ndarray, state: State, out: np.ndarray) -> None:
    for row in range(len(out) - 1):
        store(out, row, load(tree.states, int(starts[row]), state))
    store(out, len(out) - 1, state)


@inline
def _retain(tree: Tree, choices: int, rng: Any, starts: np.ndarray, like: State, mask: int, keep: np.ndarray) -> Any:
    """Rebuild the tree, in place, from the iterations to keep, each without its first step.

    Returns how many it holds, its doubt and its advice.
    """
    for run in range(len(keep)):
        for sample in range(starts[run] + 1, starts[run + 1] if keep[run] else 0):
            tree.previous[sample] = tree.owner[sample] - tree.first[tree.owner[sample - 1]]  # now its action
    tree.restart_tree(rng)
    for run in range(len(keep)):
        begin, end = int(starts[run]) + 1, int(starts[run + 1])
        if keep[run] and begin < end and mask >> int(tree.previous[begin]) & 1:
            node, to = 0, tree.sizes[SAMPLES]
            for sample in range(begin, end):
                node = tree.children_of(node, choices) + tree.previous[sample]
                tree.note(to, node, load(tree.states, sample, like), tree.returns[sample])
                to += 1
            tree.back_up(to, 0.0, 0.0)  # with no discount, returns stay as they are
    action, tried = tree.advise(0, choices, False)
    return tree.visits[0], doubt(tree, choices, mask), action, tried


class Recycler:
    """Works on the trees of one OLUCT planner, whose root is always node 0."""

    def __init__(self, simulation: Simulation, iterations: int) -> None:
        self._simulation = simulation
        self._flat: FlatTree | None = None
        self._starts = np.zeros(iterations + 2, np.int64)
        self._mark_near = Kernel(statistics.mark_near)

    def recycle(self, node: FlatNode, now: Situation) -> float:
        """Make a node the root of the simulations in its tree that passed near the real state. Returns its doubt."""
        simulation, flat, state = self._simulation, node.flat, now.state
        if flat is not self._flat:
            self._flat, tree, compiled = flat, flat.tree, simulation.compiled
            self._first_steps = Kernel(_first_steps, tree, flat.choices, self._starts, compiled=compiled)
            self._gather = Kernel(_gather_states, tree, self._starts, compiled=compiled)
            self._retain = Kernel(_retain, tree, flat.choices, simulation.rng, self._starts, compiled=compiled)
        count = self._first_steps.call()
        if simulation.plain_features:  # whole states, which tell apart more than their features do
            cloud = np.empty((count + 1, len(state)) if isinstance(state, tuple) else count + 1)
            self._gather.call(state, cloud)
            cloud = cloud.reshape(count + 1, -1)
        else:
            cloud = simulation.features([*(load(flat.tree.states, at, state) for at in self._starts[:count]), state])
        keep, discrete = np.empty(count, bool), simulation.world.discrete
        if count:
            self._mark_near.call(cloud, -1 if discrete else simulation.angle, 0.0 if discrete else _RADIUS, keep)
        node.visits, size, action, node.tried = self._retain.call(state, now.allowed, keep)
        node.index = node.owner = 0
        node.action = action if action >= 0 else None
        return size
