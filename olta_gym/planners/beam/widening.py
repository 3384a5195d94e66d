"""A beam search that starts narrow and shallow, doubles its width while that pays, and can stop at any call."""

import math
from collections import deque

import numpy as np

from olta_gym.model import TERMINATED
from olta_gym.planners.beam.selection import Varied
from olta_gym.planners.beam.tree import Tip, Tree
from olta_gym.planners.contract import Situation
from olta_gym.planners.stepping.stepper import Stepper

#: Sequences of actions, all of which are worth trying.
_ENUMERABLE = 20_000
_FIRST_DEPTH = 16  # and four times as many for each later pass
_DEPTH = 500  # where nothing else limits it; four times as many while all rewards are equal
_MAX_WIDTH = 512
_WARY_WIDTH = 8  # under a limit, where staying alive is the task: that needs depth more than width
_NARROWEST = 3  # of the last pass under a limit, where that allows: one state in the middle, and one to each side
_HOLDS = (1, 4, 16)  # steps for each action; a pass that gains nothing is followed by one with the next
_PATIENCE = 3  # passes in a row that gain nothing
_WORTH_A_PASS = 0.003  # of the return
_SPREAD = 3  # decisions, beyond which a pass under a limit is the last and goes on with the real steps
_EASING = 24  # the depth at which that pass has half the width that the limit could keep up


class Widening:
    """`calls` are those that it has made since it was last finished. `limit` is what one decision may make."""

    def __init__(self, stepper: Stepper, now: Situation, discount: float, budget: int, horizon: int | None) -> None:
        self.tree = Tree(stepper, now, discount)
        self._stepper, self._discount, self._budget, self._horizon = stepper, discount, budget, horizon
        self._choices = now.allowed.bit_count()
        self._width, self._cursor, self._target = 1, 0, _FIRST_DEPTH
        self._has_chosen = self._only_new = False
        self._select, self._steps_taken = Varied(), 0
        self._holds = deque(_HOLDS[:1] if stepper.world.strict_masks or stepper.world.discrete else _HOLDS)
        #: Actions for the first pass to follow.
        self.lead: list[int] = []
        self._begin()

    def _begin(self) -> None:
        self.is_finished, self.calls, self._calls_before, self._idle_passes = False, 0, 0, 0
        self._before: Tip | None = None

    def follow(self, rows: list[int], now: Situation) -> None:
        """Real steps have gone along these rows of the tree. A search that was finished starts at its old depth."""
        tree, steps = self.tree, len(rows)
        tree.cut(rows, now)
        self._steps_taken += steps
        self._before, self.lead, self._select.met = None, [], {}
        if self.is_finished:
            self._begin()
            self._cursor, self._has_chosen = tree.depth, False
        elif not 0 <= self._cursor - steps <= tree.depth:
            self._cursor, self._has_chosen = min(max(self._cursor - steps, 0), tree.depth), False
        else:
            self._cursor -= steps

    def _deepest(self, now: Situation) -> int:
        depth = self._horizon or _DEPTH * (4 if self.tree.is_flat else 1)
        return min(depth, now.steps_left) if now.steps_left > 0 else depth

    def advance(self, now: Situation, limit: float) -> None:
        """By one depth of one pass."""
        tree, account, depth = self.tree, self._stepper.account, self._cursor
        if depth >= min(self._target, self._deepest(now)) or depth > tree.depth or self.calls >= self._budget:
            self._end_pass(now, limit)
            return
        if not self._has_chosen:
            self._choose(depth, limit)
        before = account.calls
        with account.at_most(self._budget - self.calls):
            self._has_chosen = not tree.expand(depth)
        self.calls += account.calls - before
        self._cursor += not self._has_chosen

    def _choose(self, depth: int, limit: float) -> None:
        """Under a limit it is narrow near the root, so that it soon sees far, and then as wide as can be kept up."""
        tree, layer = self.tree, self.tree.layers[depth]
        if depth and (depth + self._steps_taken) % self._holds[0] and not self._only_new:
            tree.hold(depth)
            return
        rows = tree.candidates(depth, self._only_new)
        if depth and self._is_wary and not self._only_new:  # the far-out states of earlier passes are the doomed ones
            is_own = tree.layers[depth - 1].wanted[layer.parents[rows], layer.actions[rows]]
            rows = rows[is_own] if is_own.any() else rows
        widest = min(limit, self._budget) / self._choices
        kept_up = max(widest * (depth + 1) / (depth + 1 + _EASING), min(0.6 * widest, _NARROWEST))
        if 0 < depth <= len(self.lead) and (layer.actions[rows] == self.lead[depth - 1]).any():
            rows = rows[layer.actions[rows] == self.lead[depth - 1]]
        elif len(rows):
            width, values = max(round(min(self._width, kept_up)), 1), tree.values(depth)[rows]
            rows = rows[self._select(layer.features[rows], layer.keys[rows].tolist(), values, width, self._is_wary)]
        tree.choose(depth, rows)

    @property
    def _is_wary(self) -> bool:
        """Whether to end is to lose."""
        return self.tree.has_endings and self.tree.most_reward > 0

    def _end_pass(self, now: Situation, limit: float) -> None:
        tree, deepest = self.tree, self._deepest(now)
        best, before, has_grown = tree.best(), self._before, self.calls > self._calls_before
        self._before, self._calls_before, self._has_chosen, self.lead = best, self.calls, False, []
        was_only_new, self._only_new, self._select.met = self._only_new, not has_grown, {}
        tree.is_enumerable = tree.count_sequences(deepest) <= _ENUMERABLE
        if before and not tree.is_flat and before.is_over >= best.is_over:
            gain = tree.best(None if before.is_over else before.depth).value - before.value
            self._idle_passes = 0 if gain > _WORTH_A_PASS * abs(before.value) else self._idle_passes + 1
        self._holds.rotate(
            -bool((self._idle_passes and not self.is_doomed(best)) or (tree.is_flat and self._width > 1))
        )
        shortfall, left = self._shortfall(best), self._budget - self.calls
        is_deep = best.is_over or tree.depth >= deepest
        depth = min(max(tree.depth, 1) if best.is_over and not self.is_doomed(best) else 4 * self._target, deepest)
        depth = min(depth, 2 * tree.depth) if self.is_doomed(best) else depth
        may_be_saved = self.is_doomed(best) and any(layer.is_over.any() for layer in tree.layers[:-1])
        has_enough = (self._idle_passes >= _PATIENCE and not may_be_saved) or not shortfall
        has_enough |= (
            is_deep
            and self.calls + 2 * self._width * self._choices * depth > self._budget * shortfall**2 < self._budget
        )
        if left <= 0 or (was_only_new and not has_grown):
            self.is_finished = True
        elif has_enough and not tree.is_enumerable:
            self.is_finished = is_deep
            self._target, self._cursor = deepest, tree.depth
        else:
            self._widen(depth, deepest, left, limit, is_deep)

    def _widen(self, depth: int, deepest: int, left: int, limit: float, is_deep: bool) -> None:
        width, affordable = min(2 * self._width, _MAX_WIDTH), left // (self._choices * depth)
        self._cursor, self._target = 0, max(4 * self._target, depth)
        if width * self._choices * depth > _SPREAD * limit:
            widest = min(int(limit) // self._choices, _WARY_WIDTH if self._is_wary else _MAX_WIDTH)
            width, self._target = max(widest, width), 4 * _DEPTH + deepest
            width = max(min(width, affordable), 1)
        elif affordable < width * (1 if self._is_wary else 3):  # no further pass could follow, so this one takes all
            width = min(affordable, _MAX_WIDTH)
            if 2 * width < self._width or not width:
                self.is_finished = is_deep
                self._cursor, width = self.tree.depth, self._width
            self._target = self._target if self._cursor else depth
        self._width = width

    def best(self) -> Tip:
        """While no line stands out, those of the pass under way count, so that real steps leave it room."""
        tree = self.tree
        follows_the_pass = tree.is_flat and not (tree.has_endings or self.is_finished)
        tip = tree.best(max(self._cursor, 1) if follows_the_pass else None)
        if self._is_wary or tip.is_over:
            return tip
        return tip._replace(
            rows=tip.rows[[self._select.remoteness(tree.layers[tip.depth].features[tip.rows]).argmax()]]
        )

    def is_doomed(self, tip: Tip) -> bool:
        """Whether the best line ends only because all do, and before they had to."""
        layer = self.tree.layers[tip.depth]
        has_died_out = tip.is_over and tip.depth == self.tree.depth and bool(layer.is_over.all())
        return (
            has_died_out
            and (self.tree.most_reward > 0 or self.tree.is_flat)
            and bool(layer.ends[tip.rows[0]] == TERMINATED)
        )

    def _shortfall(self, tip: Tip) -> float:
        """By what share the best line earns less than the greatest reward at every step; 1 if that says nothing."""
        tree = self.tree
        if tree.most_reward <= 0 or self._stepper.has_leaf or self.is_doomed(tip):
            return 1.0
        most = tree.most_reward * np.sum(self._discount ** np.arange(tree.depth))
        has_rivals = tree.least_reward < tree.most_reward or tree.has_endings
        shortfall = min(1 - tip.value / most, 1.0) if has_rivals else 1.0
        return 0.0 if math.isclose(shortfall, 0, abs_tol=1e-9) else shortfall
