"""Value iteration on a graph's own frequencies, and how much its policy could be losing for want of samples."""

import copy
import math
from typing import NamedTuple

import numpy as np

from olta_gym.compiled.jit import inline, natural
from olta_gym.compiled.kernel import Kernel
from olta_gym.model import PARTLY_FORBIDDEN
from olta_gym.planners.account import Account
from olta_gym.planners.graph.store import END, Arrays, Graph
from olta_gym.planners.statistics import expected_gain

_MAX_TABLE = 2**23  # values, for a policy that depends on the steps left
_MAX_WORK = 3 * 10**8  # visits to an edge, in one solution
_WORK_BETWEEN_SIGNALS = 10**6
_SWEEPS_IN_PLACE = 300
_PRECISION = 1e-9
_PRIOR = 0.1  # a made-up sample of this variance, as a share of the values' range squared, guards against early luck
_FOLLOWED_STEPS = 500


@inline
def _reach(graph: Arrays, root: int, order: np.ndarray, depth: np.ndarray) -> int:
    """Breadth first. Returns how many nodes the root can lead to, END aside."""
    choices, done, found = graph.allowed.shape[1], 0, 1
    order[0], depth[root], depth[END] = root, 0, 0
    while done < found:
        node = order[done]
        done += 1
        for action in range(choices):
            edge = graph.head[node * choices + action]
            while edge:
                if depth[graph.target[edge]] < 0:
                    order[found], depth[graph.target[edge]] = graph.target[edge], depth[node] + 1
                    found += 1
                edge = graph.following[edge]
    return found


@inline
def _action_value(graph: Arrays, pair: int, values: np.ndarray, discount: float) -> float:
    """An outcome that is yet to be explored is taken to be like the other outcomes that go on, if there are any."""
    known_total = 0.0
    known_weight = 0
    unknown_total = 0.0
    unknown_weight = 0
    edge = graph.head[natural(pair)]
    while edge:
        at = natural(edge)
        target = natural(graph.target[at])
        if graph.has_value[target]:
            known_total += graph.weight[at] * values[target]
            known_weight += graph.weight[at]
        elif target != END:
            unknown_total += graph.weight[at] * values[target]
            unknown_weight += graph.weight[at]
        edge = graph.following[at]
    if known_weight and unknown_weight:
        unknown_total = known_total * unknown_weight / known_weight
    return graph.mean[natural(pair)] + discount * (known_total + unknown_total) / graph.samples[natural(pair)]


@inline
def _action_values(graph: Arrays, node: int, values: np.ndarray, discount: float, out: np.ndarray) -> int:
    """Minus infinity for an action with no sample, or one that is masked. Returns the best, or -1."""
    best = -1
    for action in range(len(out)):
        pair, out[action] = node * len(out) + action, -math.inf
        if graph.samples[natural(pair)] and graph.allowed[natural(node), action]:
            out[action] = _action_value(graph, pair, values, discount)
            if best < 0 or out[action] > out[best]:
                best = action
    return best


@inline
def _has_untried(graph: Arrays, node: int) -> bool:
    choices, count = graph.allowed.shape[1], 0
    for action in range(choices):
        count += graph.allowed[natural(node), action] and not graph.samples[natural(node * choices + action)]
    return count > 0


@inline
def _sweeps(
    graph: Arrays,
    order: np.ndarray,
    table: np.ndarray,
    scratch: np.ndarray,
    how: tuple[float, float],
    span: tuple[int, int],
) -> tuple[int, float, float]:
    """Sweep k reads row k of the table and writes row k + 1, both modulo its rows. With one row it works in place.

    A node with no sample is worth its `beyond`, plus `carry` times its value for a step fewer. Returns the sweeps
    done in all, and the least and the greatest change in the last one. It stops when nothing changes.
    """
    (discount, carry), low, high = how, 0.0, 0.0
    for sweep in range(span[0], span[1]):
        source, target = table[sweep % len(table)], table[(sweep + 1) % len(table)]
        low, high, has_changed = math.inf, -math.inf, False
        for at in range(len(order) - 1, -1, -1):
            node = natural(order[at])
            best = _action_values(graph, order[at], source, discount, scratch)
            value = scratch[best] if best >= 0 else graph.beyond[node] + carry * source[node]
            if best >= 0 and _has_untried(graph, order[at]):  # a limit has cut its exploring short
                value = max(value, graph.beyond[node] + carry * source[node])
            change = value - source[node]
            low, high = min(low, change), max(high, change)
            has_changed |= abs(change) > _PRECISION * abs(value)
            target[node] = value
        if not has_changed:
            return sweep + 1, 0.0, 0.0
    return span[1], low, high


@inline
def _weigh_actions(
    graph: Arrays, order: np.ndarray, values: np.ndarray, how: tuple[float, float], out: "Weights"
) -> None:
    discount, prior = how
    choices = graph.allowed.shape[1]
    for node in order:
        worth, errors = out.gaps[node], out.errors[node]
        best = out.best[node] = _action_values(graph, node, values, discount, worth)
        for action in range(choices if best >= 0 else 0):
            pair = node * choices + action
            squares, edge = graph.squares[pair], graph.head[pair] if worth[action] > -math.inf else 0
            while edge:
                offset = graph.reward[edge] + discount * values[graph.target[edge]] - worth[action]
                squares += graph.weight[edge] * offset * offset
                edge = graph.following[edge]
            count = max(graph.samples[pair], 1)
            errors[action] = math.sqrt((squares / count + prior / count / count) / count)
        top = worth[best]
        for action in range(choices):
            is_known = worth[action] > -math.inf
            worth[action] = top - worth[action] if is_known else 0.0
            error = math.hypot(errors[action], errors[best])
            if action == best:
                out.chances[node, action] = 1.0
            elif is_known and error > 0.0:
                out.losses[node] += error * expected_gain(worth[action] / error)
                out.chances[node, action] = expected_gain(worth[action] / error) / 0.4


@inline
def _allows_any(graph: Arrays, node: int) -> bool:
    count = 0
    for allowed in graph.allowed[node]:
        count += allowed
    return count > 0


@inline
def _follow(
    graph: Arrays,
    order: np.ndarray,
    chances: np.ndarray,
    flows: np.ndarray,
    visits: np.ndarray,
    discount: float,
    steps: int,
) -> int:
    """Add up the discounted visits of a policy from `order[0]`. Returns when it may reach a node with no sample."""
    choices, lost, lost_at = chances.shape[1], 0.0, -1
    flows[0, order[0]] = 1.0
    for step in range(steps):
        now, later, left = flows[step & 1], flows[1 - (step & 1)], 0.0
        for node in order:
            mass, now[node] = now[node], 0.0
            visits[node] += mass
            if mass < 1e-6:
                continue
            total = 0.0
            for action in range(choices):
                total += chances[node, action]
            lost += mass / discount**step if total == 0.0 and _allows_any(graph, node) else 0.0
            for action in range(choices):
                pair = node * choices + action
                edge = graph.head[pair] if chances[node, action] > 0.0 else 0
                while edge:
                    moved = discount * mass * chances[node, action] / total * graph.weight[edge] / graph.samples[pair]
                    later[graph.target[edge]] += moved
                    left += moved if graph.target[edge] != END else 0.0
                    edge = graph.following[edge]
        if lost_at < 0 and lost > 0.05:
            lost_at = step
        if left < 1e-3:
            break
    return lost_at


class Weights(NamedTuple):
    best: np.ndarray  # [node]: its action, or -1
    gaps: np.ndarray  # [node, action]: how far its value is below the best
    errors: np.ndarray  # [node, action]: the standard error of that value
    chances: np.ndarray  # [node, action]: from 1 for the best, how plausible it is that it is the best
    losses: np.ndarray  # [node]: what the best may be losing to the others


class Assessment(NamedTuple):
    #: What the policy may be losing, as a share of what is at stake.
    doubt: float
    #: [node, action]: in proportion, how many samples each deserves.
    needs: np.ndarray
    #: The steps before the policy may come to where nothing was sampled; -1 for never.
    edge_at: int
    #: [node]: the best action, or -1.
    policy: np.ndarray


_reach_kernel, _sweep_kernel, _values_kernel = Kernel(_reach), Kernel(_sweeps), Kernel(_action_values)
_weigh_kernel, _follow_kernel = Kernel(_weigh_actions), Kernel(_follow)


def reach(graph: Graph, root: int) -> tuple[np.ndarray, np.ndarray]:
    """The nodes that the root can lead to, nearest first, and for every node its depth or -1."""
    order, depth = np.empty(graph.nodes, np.int64), np.full(graph.nodes, -1)
    return order[: _reach_kernel.call(graph.arrays, root, order, depth)], depth


class Solution:
    """The values of the nodes that a root can lead to, for plans of `steps` steps, or with -1 of any length.

    With `to_the_end`, those steps end the episode. Without `leaf_value`, a node that has no sample is taken to earn
    at each step what it earned on the way in, or the usual reward if that is less.
    """

    def __init__(
        self, graph: Graph, root: int, discount: float, steps: int, to_the_end: bool, has_leaf: bool, account: Account
    ) -> None:
        self.graph, self.root, self.discount, self.steps, self._account = graph, root, discount, steps, account
        self._frozen: Solution | None = None
        self.order, self.depth = reach(graph, root)
        rewards = graph.arrays.mean[: graph.counts().size].reshape(-1, graph.choices)[self.order]
        rewards = rewards[graph.counts()[self.order] > 0]
        has_untried = (graph.arrays.allowed[: graph.nodes] & (graph.counts() == 0)).any(axis=1)
        graph.arrays.has_value[: graph.nodes] = has_leaf | ~has_untried
        graph.arrays.has_value[END] = False
        self.is_flat = not len(rewards) or rewards.min() == rewards.max()
        if not has_leaf:
            edges = slice(1, graph.edges)  # a step that ends the episode says nothing of those that go on
            going_on = graph.arrays.mean[graph.arrays.source[edges][graph.arrays.target[edges] != END]]
            usual = np.median(going_on) if len(going_on) else 0.0
            graph.arrays.beyond[: graph.nodes] = np.minimum(graph.entry[: graph.nodes], usual)
        self._how = float(discount), 0.0 if has_leaf else float(discount)
        self._scratch, self._work = np.empty(graph.choices), graph.edges + len(self.order) * graph.choices
        #: Whether row k of the table is for k steps. Otherwise it has one row.
        self.counts_steps = 0 < steps <= min(_MAX_TABLE // graph.nodes, _MAX_WORK // self._work)
        if self.counts_steps:
            self._table = np.zeros((steps, graph.nodes))
            if has_leaf and not to_the_end:
                self._table[0, 1:] = graph.arrays.beyond[1 : graph.nodes]
            self._table = self._table[: self._sweep(self._table, steps - 1)[0] + 1]
        else:
            worst = rewards[rewards > PARTLY_FORBIDDEN].min(initial=0.0)
            self._table = self._settle(min(worst, graph.arrays.beyond[self.order].min()))

    def _sweep(self, table: np.ndarray, most: int) -> tuple[int, float, float]:
        done, low, high, chunk = 0, 0.0, math.inf, _WORK_BETWEEN_SIGNALS // self._work + 1
        while done < most and (low or high) and not (done and self._account.is_late):
            span = done, min(done + chunk, most)
            done, low, high = _sweep_kernel.call(self.graph.arrays, self.order, table, self._scratch, self._how, span)
        return done, low, high

    def _settle(self, worst_reward: float) -> np.ndarray:
        """Sweeps in place, from below, are quick where episodes end. Where they do not, plain ones are unbiased."""
        most = max(_MAX_WORK // self._work, 50)
        table = np.full((1, self.graph.nodes), worst_reward / max(1 - self.discount, 1e-6))
        table[0, END] = 0.0
        _, low, high = self._sweep(table, min(most // 2, _SWEEPS_IN_PLACE))
        if not (low or high) or (self._account.is_late and self._work * _SWEEPS_IN_PLACE > _WORK_BETWEEN_SIGNALS):
            return table
        table = np.zeros((2, self.graph.nodes))
        done, *_ = self._sweep(table, min(most, self.steps if self.steps > 0 else 10_000))
        return table[done % 2][None].copy()

    def frozen(self) -> "Solution":
        """The same on a copy of the graph, which later samples leave alone."""
        if self._frozen is None:
            self._frozen = copy.copy(self)
            self._frozen.graph = self.graph.copy()
        return self._frozen

    def values_after_one_of(self, steps: int) -> np.ndarray:
        """[node]: with one step fewer than `steps` to go."""
        return self._table[min(steps, len(self._table)) - 1 if self.counts_steps else 0]

    def action_values(self, node: int, steps: int) -> np.ndarray:
        out = np.empty(self.graph.choices)
        _values_kernel.call(self.graph.arrays, node, self.values_after_one_of(steps), self._how[0], out)
        return out

    def unexplored_behind(self) -> np.ndarray:
        """[action]: of the root, how many states with untried actions lie that way by the shortest ways."""
        graph, depth = self.graph, self.depth
        pairs, targets = (one[1 : graph.edges] for one in (graph.arrays.source, graph.arrays.target))
        sources = pairs // graph.choices
        edges = np.flatnonzero((depth[sources] >= 0) & (depth[targets] == depth[sources] + 1))
        counts = (graph.arrays.allowed[: graph.nodes] & (graph.counts() == 0)).any(axis=1).astype(float)
        ways = np.bincount(targets[edges], minlength=graph.nodes).clip(1)
        for level in range(depth.max(), 1, -1):
            some = edges[depth[targets[edges]] == level]
            counts += np.bincount(sources[some], (counts / ways)[targets[some]], graph.nodes)
        first = edges[sources[edges] == self.root]
        return np.bincount(pairs[first] % graph.choices, counts[targets[first]], graph.choices)

    def assess(self) -> Assessment:
        graph, order, values = self.graph, self.order, self.values_after_one_of(self.steps)
        shape, best = (graph.nodes, graph.choices), np.full(graph.nodes, -1)
        weights = Weights(best, np.zeros(shape), np.zeros(shape), np.zeros(shape), np.zeros(graph.nodes))
        seen = np.append(values[order], [0.0] * bool(graph.endings))
        width = max(np.ptp(seen), np.ptp(graph.arrays.reward[: graph.edges])) if graph.is_noisy else 0.0
        _weigh_kernel.call(graph.arrays, order, values, (self._how[0], _PRIOR * width * width), weights)
        greedy = (np.arange(graph.choices) == best[:, None]).astype(float)
        visits, edge_at = self._visits(greedy)
        if not graph.is_noisy:
            return Assessment(0.0, greedy * (visits > 0)[:, None], edge_at, best)
        stake = visits @ np.median(weights.gaps, axis=1)  # a mean would let one blunder hide all other doubts
        loss = visits @ weights.losses
        wider = self._visits(np.where(weights.chances > 0, weights.chances + 0.02, 0.0))[0]
        deviations = weights.errors * np.sqrt(graph.counts())
        needs = np.sqrt((visits + wider)[:, None] * deviations * weights.chances)
        return Assessment(loss / stake if stake else math.inf if loss else 0.0, needs, edge_at, best)

    def _visits(self, chances: np.ndarray) -> tuple[np.ndarray, int]:
        nodes, steps = self.graph.nodes, min(self.steps, _FOLLOWED_STEPS) if self.steps > 0 else _FOLLOWED_STEPS
        visits, flows = np.zeros(nodes), np.zeros((2, nodes))
        discount = max(self._how[0], 1e-3)
        return visits, _follow_kernel.call(self.graph.arrays, self.order, chances, flows, visits, discount, steps)
