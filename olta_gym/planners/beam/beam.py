"""The beam search, which takes its way to choose actions, its way to choose states and its action repeat as given."""

import math
from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np

from olta_gym.compiled.jit import load
from olta_gym.model import Rows
from olta_gym.planners.beam.path import Path
from olta_gym.planners.contract import Sketch
from olta_gym.planners.stepping.runs import Runs, join, take
from olta_gym.planners.stepping.stepper import Stepper

MAX_STATE_BYTES = 2**28
_SKETCHED = 60  # states, whose paths are drawn


class Sampler(Protocol):
    def __call__(self, states: Rows) -> tuple[np.ndarray, np.ndarray]:
        """Return the actions to try, each with the index of its state. Those that matter most come first."""


class Selector(Protocol):
    def __call__(self, states: Rows, values: np.ndarray, width: int) -> np.ndarray:
        """Return the indices of at most `width` states to go on from. Those that matter most come first."""


class _Layer(NamedTuple):
    """The states of one depth. Each was reached by repeating one action from a state of the layer before."""

    parents: np.ndarray
    actions: np.ndarray
    rewards: np.ndarray  # [state, step]
    states: Rows

    def only(self, rows: np.ndarray) -> "_Layer":
        return _Layer(self.parents[rows], self.actions[rows], self.rewards[rows], take(self.states, rows))


class _Ending(NamedTuple):
    """The best path that has ended the episode. Its last layer has one state."""

    layers: tuple[_Layer, ...]
    steps: int
    end: int
    value: float


class Beam:
    """Each round selects some of the deepest states, and tries the sampler's actions in them, all on the same noise.

    Steps are counted from its root. Its paths have their states only if it repeats no action.
    `note_runs` is told of all that it simulates, and of the depth at which that starts.
    """

    def __init__(
        self,
        stepper: Stepper,
        root: Rows,
        steps_left: int | None,
        discount: float,
        sampler: Sampler,
        selector: Selector,
        repeat: int = 1,
        note_runs: Callable[[Runs, int], None] | None = None,
    ) -> None:
        self._stepper = stepper
        self._steps_left = steps_left
        self._discount = discount
        self._sampler = sampler
        self._selector = selector
        self.repeat = repeat
        self._note_runs = note_runs
        self._layers: tuple[_Layer, ...] = ()
        self._leaves = root
        self._returns = np.zeros(1)
        #: For each of the deepest states, the return on the way there plus the leaf value.
        self.values = np.zeros(1)
        self.ending: _Ending | None = None
        self.depth = 0
        #: Whether the width has never made it drop a state.
        self.is_exhaustive = True
        self._played = 0  # real steps, within the first layer
        self._most_states = max(MAX_STATE_BYTES // stepper.world.weigh(load(root, 0, None)), 64)
        self._stored = 0

    @property
    def has_died_out(self) -> bool:
        """Whether no path is left that could go on."""
        return not len(self.values)

    @property
    def has_ended_ahead(self) -> bool:
        """Whether a path has ended the episode with at least the value of every path that goes on."""
        return self.ending is not None and self.ending.value >= self.values.max(initial=-math.inf)

    def widest(self, branching: int) -> int:
        """Return the greatest width at which the states of a few layers fit into the memory."""
        return max(self._most_states // (4 * branching), 1)

    def extend(self, width: int, deepest: int) -> bool:
        """Add a layer that ends at `deepest` at the latest. Return False if the limits allow no step of it."""
        stepper = self._stepper
        chosen = np.arange(len(self.values))
        if self.depth:
            chosen = self._selector(self._leaves, self.values, width)
        starts = take(self._leaves, chosen)
        parents, actions = self._sampler(starts)
        length = min(self.repeat, deepest - self.depth)
        played = actions[:, None].repeat(length, axis=1)
        runs = stepper.run(starts, parents, played, stepper.simulation.rng.bits())
        count = len(runs.steps)
        if not count:
            return False
        is_narrowed = len(chosen) == width < len(self.values)
        self.is_exhaustive &= count == len(parents) and not is_narrowed
        if self._note_runs:
            self._note_runs(runs, self.depth)
        if self._layers:
            self._layers = (*self._layers[:-1], self._layers[-1].only(chosen))
        layer = _Layer(parents[:count], actions[:count], runs.rewards, runs.states)
        weights = self._discount ** np.arange(self.depth, self.depth + length)
        self._add(layer, self._returns[chosen][layer.parents] + runs.rewards @ weights, runs.steps, runs.ends)
        self._stored += len(chosen)
        if self._stored > self._most_states // 2 and not self.has_died_out:  # else nothing would be left to retreat to
            self._drop_dead_branches()
        return True

    def _add(self, layer: _Layer, returns: np.ndarray, steps: np.ndarray, ends: np.ndarray) -> None:
        """Take in a new layer: keep the best of its paths that end the episode, and those that go on."""
        length = layer.rewards.shape[1]
        is_over = ends != 0
        if self.depth + length == self._steps_left:
            is_over |= steps == length
        if len(over := np.flatnonzero(is_over)):
            best = over[np.lexsort((steps[over], -returns[over]))[:1]]
            value = float(returns[best[0]])
            if self.ending is None or value > self.ending.value or value == self.ending.value == 0:
                layers = (*self._layers, layer.only(best))
                self.ending = _Ending(layers, self.depth + int(steps[best[0]]), int(ends[best[0]]), value)
        goes_on = ~is_over & (steps == length)  # a mask may have stopped a repeat
        if not goes_on.all():
            layer = layer.only(np.flatnonzero(goes_on))
        self.depth += length
        self._layers = (*self._layers, layer)
        self._set_leaves(returns[goes_on])

    def _set_leaves(self, returns: np.ndarray) -> None:
        self._leaves = self._layers[-1].states
        self._returns = returns
        self.values = returns + self._discount**self.depth * self._stepper.values(self._leaves)

    def _drop_dead_branches(self) -> None:
        """Keep only the ancestors of the deepest states."""
        layers = list(self._layers)
        for index in range(len(layers) - 1, 0, -1):
            rows, parents = np.unique(layers[index].parents, return_inverse=True)
            layers[index] = layers[index]._replace(parents=parents)
            layers[index - 1] = layers[index - 1].only(rows)
        self._layers = tuple(layers)
        self._stored = 0

    def retreat(self, count: int) -> None:
        """Drop so many of the deepest layers, but not the first, so that other actions can be tried from there."""
        self._layers = self._layers[: max(len(self._layers) - count, 1)]
        self.depth = 0
        returns = np.zeros(1)
        for layer in self._layers:
            rewards = layer.rewards if self.depth else layer.rewards[:, self._played :]
            weights = self._discount ** np.arange(self.depth, self.depth + rewards.shape[1])
            returns = (returns[layer.parents] if self.depth else 0.0) + rewards @ weights
            self.depth += rewards.shape[1]
        self._set_leaves(returns)

    def best(self) -> Path | None:
        """Return the best path, whether it has ended or not. Among equal ones that go on, the selector chooses."""
        ending = self.ending
        highest = self.values.max(initial=-math.inf)
        if ending and (ending.value > highest or ending.value == highest < 0):  # where it is free, going on may pay
            path = self._trace(ending.layers, 0).part(self._played, self._played + ending.steps)
            return path._replace(end=ending.end)
        if self.has_died_out or not self.depth:
            return None
        ties = np.flatnonzero(self.values == highest)
        row = ties[self._selector(take(self._leaves, ties), self.values[ties], 1)[0]]
        return self._trace(self._layers, row).part(self._played)

    def _trace(self, layers: tuple[_Layer, ...], row: int) -> Path:
        """Return the path to a state of the last of these layers."""
        actions = []
        rewards = []
        states = [self._leaves[:0]]
        for layer, index in zip(layers, _ancestors(layers, row), strict=True):
            length = layer.rewards.shape[1]
            actions += [layer.actions[index]] * length
            rewards.append(layer.rewards[index])
            if self.repeat == 1:
                states.append(layer.states[index : index + 1])
        return Path(np.array(actions), np.concatenate(rewards), join(states))

    def follow(self, action: np.ndarray | int, reward: float) -> None:
        """Move the root by a real step, which the model says earns this reward. Drop the paths that begin otherwise."""
        if self._layers:
            self._keep_below(np.flatnonzero([np.array_equal(first, action) for first in self._layers[0].actions]))
        self.depth -= 1
        self._played += 1
        self._steps_left = self._steps_left and self._steps_left - 1
        scale = 1 / max(self._discount, 1e-9)
        self._returns = (self._returns - reward) * scale
        self.values = (self.values - reward) * scale
        ending = self.ending
        self.ending = None
        if self.depth <= 0:
            self.values = self.values[:0]
            return
        if ending and ending.steps > 1:
            first = ending.layers[0].actions[_ancestors(ending.layers, 0)[0]]
            if np.array_equal(first, action):
                self.ending = ending._replace(steps=ending.steps - 1, value=(ending.value - reward) * scale)
        if self._played == self._layers[0].rewards.shape[1]:
            self._played = 0
            self._layers = self._layers[1:]
            self.ending = self.ending and self.ending._replace(layers=self.ending.layers[1:])

    def _keep_below(self, rows: np.ndarray) -> None:
        """Keep these states of the first layer, and their descendants."""
        layers = list(self._layers)
        for index, layer in enumerate(self._layers):
            if len(rows) == len(layer.parents):
                break
            layers[index] = layers[index].only(rows)
            if index + 1 == len(layers):
                self._leaves = layers[index].states
                self._returns = self._returns[rows]
                self.values = self.values[rows]
                break
            parents = layers[index + 1].parents
            layers[index + 1] = layers[index + 1]._replace(parents=np.searchsorted(rows, parents))
            rows = np.flatnonzero(np.isin(parents, rows))
        self._layers = tuple(layers)

    def sketch(self) -> Sketch | None:
        """Draw the paths to some of the states that were kept, each as far back as it is not yet drawn."""
        layers = self.ending.layers if self.ending and self.has_ended_ahead else self._layers
        if len(layers) < 2 or not len(layers[-1].parents):
            return None
        best = 0 if self.has_ended_ahead else int(self.values.argmax())
        tips = [(len(layers) - 2, layers[-1].parents[best])]
        for number, depth in enumerate(np.linspace(len(layers) - 2, 0, _SKETCHED).round().astype(int).tolist()):
            tips.append((depth, 7919 * number % len(layers[depth].parents)))
        drawn: set[tuple[int, int]] = set()
        lines = []
        for depth, row in tips:
            points = []
            for place in reversed(list(enumerate(_ancestors(layers[: depth + 1], row)))):
                features = self._stepper.features(layers[place[0]].states[place[1] :][:1])
                points.append([(place[0] + 1) * self.repeat, *np.resize(features, 2)])
                if place in drawn:
                    break
                drawn.add(place)
            lines.append(np.array(points[::-1]))
        title = f"beam: up to {max(len(layer.parents) for layer in layers[:-1]):,} states at each depth"
        return Sketch(title, "steps ahead", "first feature", lines[::-1])


def _ancestors(layers: tuple[_Layer, ...], row: int) -> list[int]:
    """Return, for each layer, the index of the state on the way to a state of the last one."""
    rows = [int(row)]
    for layer in layers[:0:-1]:
        rows.append(int(layer.parents[rows[-1]]))
    return rows[::-1]


class AllowedActions:
    """The sampler for finitely many actions. It gives every allowed one, in an order that favours none."""

    def __init__(self, stepper: Stepper, allowed_at_the_root: int | None) -> None:
        self._stepper = stepper
        self._first_mask = allowed_at_the_root
        count = stepper.world.actions.count
        self._order = np.random.default_rng(stepper.simulation.rng.bits()).permutation(count)

    def __call__(self, states: Rows) -> tuple[np.ndarray, np.ndarray]:
        if self._first_mask is None:
            allowed = self._stepper.allowed(states)
        else:
            allowed = self._stepper.flags(self._first_mask)[None]
        self._first_mask = None
        parents, places = np.nonzero(allowed[:, self._order])
        return parents, self._order[places]
