"""All the states that a beam has simulated, by depth. Wider passes add to it, and real steps cut it."""

import dataclasses
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from olta_gym.adapters.features import folded
from olta_gym.compiled.jit import load
from olta_gym.model import TERMINATED, Rows
from olta_gym.planners.contract import Situation
from olta_gym.planners.stepping.runs import Runs, join, take
from olta_gym.planners.stepping.stepper import Stepper

MAX_STATE_BYTES = 2**30
_MAX_FEATURES = 256


@dataclasses.dataclass
class Layer:
    """Each field has a row for each state of one depth."""

    states: Rows
    parents: np.ndarray
    actions: np.ndarray
    rewards: np.ndarray
    #: Of the model's step; and whether the episode is over, which the step limit can cause too.
    ends: np.ndarray
    is_over: np.ndarray
    #: The discounted return on the way here, and the leaf value.
    earned: np.ndarray
    beyond: np.ndarray
    features: np.ndarray
    keys: np.ndarray
    #: [state, action]: allowed, and not yet simulated; and tried by the pass under way.
    untried: np.ndarray
    wanted: np.ndarray
    #: Whether any pass has gone on from it.
    is_chosen: np.ndarray

    def only(self, rows: np.ndarray) -> "Layer":
        return Layer(*(take(column, rows) for column in vars(self).values()))

    def joined(self, other: "Layer") -> "Layer":
        width = max(self.features.shape[1], other.features.shape[1])
        for layer in (self, other):
            if layer.features.shape[1] < width:
                layer.features = np.pad(layer.features, ((0, 0), (0, width - layer.features.shape[1])))
        return Layer(*map(join, zip(vars(self).values(), vars(other).values(), strict=True)))


class Tip(NamedTuple):
    """Where the best lines end: all are of one depth and one value."""

    value: float
    depth: int
    rows: np.ndarray
    is_over: bool


class Tree:
    def __init__(self, stepper: Stepper, now: Situation, discount: float) -> None:
        self._stepper, self._discount, self._steps_left = stepper, discount, now.steps_left
        root, nothing = stepper.rows(now.state), np.zeros(1, np.int64)
        self.layers = [self._layer(root, nothing, nothing, np.zeros(1), np.zeros(1, np.int8), np.zeros(1), 0)]
        self.layers[0].untried[0] = stepper.flags(now.allowed)
        #: All states of one depth meet the same noise.
        self._seeds: list[int] = []
        self._room = MAX_STATE_BYTES // stepper.world.weigh(load(root, 0, None))
        #: The least and the greatest reward of any step so far.
        self.least_reward, self.most_reward = math.inf, -math.inf
        self._ended: Tip | None = None
        #: Whether it is to try every sequence of actions.
        self.is_enumerable = False
        #: Whether any line has ever been terminated.
        self.has_endings = False

    @property
    def depth(self) -> int:
        return len(self.layers) - 1

    @property
    def is_flat(self) -> bool:
        """Whether no line has yet done better than another."""
        is_even = self.least_reward == self.most_reward and not self._stepper.has_leaf
        return is_even and not (self.has_endings and self.most_reward)

    def values(self, depth: int) -> np.ndarray:
        layer = self.layers[depth]
        return layer.earned + self._discount**depth * layer.beyond if self._stepper.has_leaf else layer.earned

    def _layer(
        self,
        states: Rows,
        parents: np.ndarray,
        actions: np.ndarray,
        rewards: np.ndarray,
        ends: np.ndarray,
        earned: np.ndarray,
        depth: int,
    ) -> Layer:
        stepper, count = self._stepper, len(ends)
        is_over = (ends != 0) | (depth == self._steps_left > 0)
        untried, beyond = np.zeros((count, stepper.world.actions.count), bool), np.zeros(count)
        features, keys = np.zeros((count, 0)), np.zeros(count, np.int64)
        if len(alive := np.flatnonzero(~is_over)):
            going_on = states if len(alive) == count else take(states, alive)
            untried[alive], beyond[alive] = stepper.allowed(going_on), stepper.values(going_on)
            keys[alive] = list(map(hash, stepper.keys(going_on)))
            seen = folded(stepper.features(going_on), _MAX_FEATURES)
            features = np.zeros((count, seen.shape[1]))
            features[alive] = seen
        wanted, is_chosen = np.zeros_like(untried), np.zeros(count, bool)
        return Layer(
            states, parents, actions, rewards, ends, is_over, earned, beyond, features, keys, untried, wanted, is_chosen
        )

    def candidates(self, depth: int, only_new: bool) -> np.ndarray:
        """The rows that could be gone on from. With `only_new`, those that have not been."""
        layer = self.layers[depth]
        is_open = layer.untried.any(axis=1) if only_new else layer.untried.any(axis=1) | layer.is_chosen
        if self._ended and self._has_reached_a_goal(self._ended) and not (self._stepper.has_leaf or self.is_enumerable):
            is_open &= layer.earned > self._ended.value  # no line can make up for what it has lost
        return np.flatnonzero(is_open)

    def _has_reached_a_goal(self, tip: Tip) -> bool:
        """Whether steps only cost, and its last has cost no more than any."""
        last = self.layers[tip.depth].rewards[tip.rows[0]]
        return self.least_reward < 0 and last == self.most_reward <= 0

    def choose(self, depth: int, rows: np.ndarray) -> None:
        layer = self.layers[depth]
        layer.wanted[:], layer.wanted[rows], layer.is_chosen[rows] = False, True, True

    def hold(self, depth: int) -> None:
        """Each step that the pass has just taken is to be followed by one of the same action."""
        layer = self.layers[depth]
        rows = np.flatnonzero(self.layers[depth - 1].wanted[layer.parents, layer.actions] & ~layer.is_over)
        layer.wanted[:], layer.is_chosen[rows] = False, True
        layer.wanted[rows, layer.actions[rows]] = True

    def _shed(self, depth: int) -> None:
        """Those that were passed over are not kept for a wider pass."""
        layer = self.layers[depth]
        for row in np.flatnonzero(~layer.is_chosen & ~layer.is_over).tolist():
            layer.states[row], layer.untried[row] = None, False

    def expand(self, depth: int) -> bool:
        """Try the actions of the states that were chosen. Returns whether the calls and the time allowed them all."""
        layer, stepper = self.layers[depth], self._stepper
        parents, actions = np.nonzero(layer.untried & layer.wanted)
        if not len(parents):
            return True
        if depth == len(self._seeds):
            self._seeds.append(stepper.simulation.rng.bits())
        runs = stepper.run(layer.states, parents, actions[:, None], self._seeds[depth])
        if done := len(runs.ends):
            layer.untried[parents[:done], actions[:done]] = False
            self._add(depth + 1, parents[:done], actions[:done], runs)
        return done == len(parents)

    def _add(self, depth: int, parents: np.ndarray, actions: np.ndarray, runs: Runs) -> None:
        rewards = runs.rewards[:, 0]
        earned = self.layers[depth - 1].earned[parents] + self._discount ** (depth - 1) * rewards
        new = self._layer(runs.states, parents, actions, rewards, runs.ends, earned, depth)
        self.layers[depth : depth + 1] = [self.layers[depth].joined(new) if depth <= self.depth else new]
        self.least_reward, self.most_reward = (
            min(self.least_reward, rewards.min()),
            max(self.most_reward, rewards.max()),
        )
        self._room -= len(rewards)
        if self._room < 0 and isinstance(new.states, list):
            self._shed(depth - 1)
        if new.is_over.any():
            self._note_endings(depth)

    def _note_endings(self, depth: int) -> None:
        layer = self.layers[depth]
        self.has_endings |= bool((layer.ends == TERMINATED).any())
        values = np.where(layer.is_over, layer.earned, -math.inf)
        if self._ended is None or (values.max(), -depth) >= (self._ended.value, -self._ended.depth):
            self._ended = Tip(values.max(), depth, np.flatnonzero(values == values.max()), True)

    def best(self, depth: int | None = None) -> Tip:
        """Of the lines that have ended, and of those that reach a depth: by default the greatest."""
        depth = self.depth if depth is None else min(depth, self.depth)
        layer, ended = self.layers[depth], self._ended
        values = np.where(layer.is_over, -math.inf, self.values(depth))
        is_tie_won = self.least_reward < 0  # where going on costs nothing, it may yet pay
        if ended and (
            ended.value > values.max() or (ended.value == values.max() and is_tie_won) or ended.depth > depth
        ):
            return ended
        return Tip(values.max(), depth, np.flatnonzero(values >= values.max() - 1e-12 * abs(values.max())), False)

    def line_to(self, tip: Tip) -> list[int]:
        """A row for each depth after the root's. It takes the turns that leave the most of the tip within reach."""
        counts: list[np.ndarray] = [np.bincount(tip.rows, minlength=len(self.layers[tip.depth].parents))]
        for depth in range(tip.depth, 1, -1):
            counts.append(np.bincount(self.layers[depth].parents, counts[-1], len(self.layers[depth - 1].parents)))
        rows = [0]
        for layer, below in zip(self.layers[1:], reversed(counts), strict=False):
            rows.append(int((below * (layer.parents == rows[-1])).argmax()))
        return rows[1:]

    def along(self, rows: list[int]) -> Iterator[tuple[Layer, int]]:
        return zip(self.layers[1:], rows, strict=False)

    def cut(self, rows: list[int], now: Situation) -> None:
        """Real steps have gone along these rows. What lies below the last is kept."""
        steps, kept = len(rows), np.array(rows[-1:])
        old, self.layers, self._seeds, self._steps_left = self.layers[steps:], [], self._seeds[steps:], now.steps_left
        self._room += sum(len(layer.parents) for layer in old)
        self._ended = None
        for depth, layer in enumerate(old):
            if depth:
                places = np.full(len(old[depth - 1].parents), -1)
                places[kept] = np.arange(len(kept))
                layer.parents = places[layer.parents]
                if not len(kept := np.flatnonzero(layer.parents >= 0)):
                    break
            self.layers.append(new := layer if len(kept) == len(layer.parents) else layer.only(kept))
            above = self.layers[depth - 1].earned[new.parents] if depth else np.zeros(1)
            new.earned = above + self._discount ** (depth - 1) * new.rewards if depth else above
            self._room -= len(kept)
            if new.is_over.any():
                self._note_endings(depth)

    def first_actions(self) -> np.ndarray:
        """[action]: whether the root has tried it, or is yet to."""
        offered = self.layers[0].untried[0].copy()
        offered[self.layers[1].actions if self.depth else []] = True
        return offered

    def count_sequences(self, deepest: int) -> float:
        """About how many lead to that depth or to the episode's end; infinite unless the deepest lines are there."""
        if self.depth < deepest and not self.layers[-1].is_over.all():
            return math.inf
        return math.prod(float(np.bincount(layer.parents).max()) for layer in self.layers[1:])
