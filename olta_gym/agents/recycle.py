"""Turning the last tree into one for the state that really came, and asking whether it is enough."""

import math
from typing import Any

import numpy as np

from olta_gym.agents.tree import SAMPLES, SQUARES, Tree
from olta_gym.jit import inline, load, natural, store

import os
KAPPA=float(os.environ.get("KAPPA",0.1))

@inline
def doubt(tree: Tree, choices: int, mask: int, kappa: float) -> float:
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
    variance = (max(within, 0.0) + kappa * width * width) / (tree.visits[0] - tried + 1)
    gain = 0.0
    for action in range(choices):
        child = natural(first + action)
        if tree.visits[child] and first + action != leader:
            error = math.sqrt(variance * (tree.spread[child] ** 2 + tree.spread[leader] ** 2))
            lead = (tree.mean[leader] - tree.mean[child]) / error
            gain += error * 0.4 * math.exp(-lead * (1.25 + 0.37 * lead))  # within 5% of the normal's loss function
    return gain / max(tree.mean[leader] - tree.extremes[0], 1e-9 * width)


@inline
def first_steps(tree: Tree, choices: int, out: np.ndarray) -> int:
    """Write the samples at which the iterations begin, and return how many there are."""
    count = 0
    for sample in range(tree.sizes[SAMPLES]):
        out[count] = sample
        count += tree.owner[sample] <= choices  # the root's children are the first nodes after it
    out[count] = tree.sizes[SAMPLES]
    return count


@inline
def retain(tree: Tree, choices: int, rng: Any, like: Any, mask: int, starts: np.ndarray, keep: np.ndarray) -> int:
    """Rebuild the tree, in place, from the iterations to keep, each without its first step."""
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
            tree.back_up(0, to, 0.0, 0.0)  # with no discount, returns stay as they are
    return tree.visits[0]
