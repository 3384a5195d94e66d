"""Giving every action of every state within reach its first sample."""

import numpy as np

from olta_gym.planners.graph.store import Graph
from olta_gym.planners.graph.values import reach
from olta_gym.planners.stepping.stepper import Stepper

#: The most samples that are drawn at once.
MAX_BATCH = 2**16
_UNREACHED = -1  # as a depth


def unexplored(graph: Graph, nodes: np.ndarray, depth: np.ndarray, deepest: int) -> np.ndarray:
    """Return those of the nodes that have an untried action, and that lie fewer than `deepest` steps away."""
    nodes = nodes[depth[nodes] < deepest]
    return nodes[_untried(graph, nodes).any(axis=1)]


def _untried(graph: Graph, nodes: np.ndarray) -> np.ndarray:
    return graph.arrays.allowed[nodes] & (graph.counts()[nodes] == 0)


def explore(graph: Graph, stepper: Stepper, root: int, deepest: int, last_call: int) -> bool:
    """Sample untried actions until the account shows `last_call` calls, and tell whether some are left.

    The nearest come first, and states that look new come before those that look like others.
    """
    order, depth = reach(graph, root)
    waiting = unexplored(graph, order, depth, deepest)
    while len(waiting):
        room = min(last_call - stepper.account.calls, graph.room, MAX_BATCH)
        if room <= 0 or stepper.is_spent:
            return True
        ranks = np.where(waiting == root, 0, graph.rank[waiting])
        is_next = ranks <= 2 * ranks.min()
        nodes = waiting[is_next]
        rows, actions = np.nonzero(_untried(graph, nodes))
        nodes = nodes[rows]
        known = graph.nodes
        targets = graph.sample((nodes * graph.choices + actions)[:room])
        is_new = targets >= known
        if len(targets) < len(nodes) or (depth[targets[~is_new]] == _UNREACHED).any():  # a part that was sampled before
            order, depth = reach(graph, root)
            waiting = unexplored(graph, order, depth, deepest)
            continue
        if len(depth) < graph.nodes:
            depth = np.append(depth, np.full(max(graph.nodes, 2 * len(depth)) - len(depth), _UNREACHED))
        depth[targets[is_new]] = depth[nodes[is_new]] + 1
        waiting = np.append(waiting[~is_next], unexplored(graph, np.arange(known, graph.nodes), depth, deepest))
    return False
