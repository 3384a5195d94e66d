"""Local search on a short window of the plan. A change is judged by its own effect, so a long horizon costs little."""

import numpy as np

from olta_gym.planners.trajectory.coding import Coding
from olta_gym.planners.trajectory.optimisers.step_size import StepSize
from olta_gym.planners.trajectory.plans import Incumbent, Plan, Proposal, Rollout, shifted

_PAIRED_SHARE = 0.7  # of the shifts, which are undone later
_WHOLE_SHARE = 0.15  # of the holds, which last for the whole plan
_RELABELLINGS = 8  # of one window
_CUT_SHARE = 0.5  # of the turns over finitely many actions, which leave steps out
_ONE_MORE = 0.4  # the chance that a relabelling makes another change, and that a change is a swap


class _WindowSearch:
    """A round changes one window in a few ways. Where a round must be large, it takes several windows."""

    def __init__(self, rng: np.random.Generator) -> None:
        self._rng = rng

    def propose(self, incumbent: Incumbent, fewest: int, most: int) -> Proposal:
        actions = incumbent.nominal.actions
        steps = min(incumbent.nominal.steps, len(actions))
        window, changed = self._change(actions, steps)
        if len(changed) >= fewest:
            return Proposal([Plan(offsets) for offsets in changed], window)
        while len(changed) < fewest:
            changed += self._change(actions, steps)[1]
        return Proposal([Plan(offsets) for offsets in changed])

    def learn(self, rollouts: list[Rollout], advantages: np.ndarray) -> None:
        """Most changes have no size to adapt."""

    def _change(self, actions: np.ndarray, steps: int) -> tuple[range, list[np.ndarray]]:
        """Return a window, and at least one copy of the actions that differs only there. So many steps matter."""
        raise NotImplementedError

    def _draw_window(self, steps: int) -> range:
        """Short windows are likelier, and so are early ones, which are played soon."""
        width = int((steps + 1) ** (self._rng.random() * self._rng.random()))
        start = int(steps * self._rng.random() ** 1.5)
        return range(start, min(start + width, steps))


class Shifts(_WindowSearch):
    """It shifts the actions of a window, and mostly makes the opposite shift later, so that a store ends as before."""

    def __init__(self, rng: np.random.Generator) -> None:
        super().__init__(rng)
        self._step_size = StepSize(rng)
        self._sizes: list[float] = []

    def propose(self, incumbent: Incumbent, fewest: int, most: int) -> Proposal:
        self._sizes = []
        return super().propose(incumbent, fewest, most)

    def _change(self, actions: np.ndarray, steps: int) -> tuple[range, list[np.ndarray]]:
        rng = self._rng
        axes = actions.shape[1]
        window = self._draw_window(steps)
        later = range(window.stop, window.stop)
        if window.stop < steps and rng.random() < _PAIRED_SHARE:
            start = window.stop + int((steps - window.stop + 1) ** rng.random()) - 1
            later = range(start, min(start + len(window), steps))
        size = self._step_size.draw()
        is_shifted = rng.permutation(axes) < int((axes + 1) ** rng.random())  # few axes are likelier than many
        shift = size * rng.standard_normal(axes) * is_shifted
        both = [_shifted(actions, sign * shift, window, later) for sign in (1, -1)]
        changed = [one for one in both if not np.array_equal(one, actions)] or both[:1]
        self._sizes += [size] * len(changed)
        return range(window.start, later.stop), changed

    def learn(self, rollouts: list[Rollout], advantages: np.ndarray) -> None:
        if advantages.max() > 0:
            self._step_size.note_a_gain(self._sizes[advantages.argmax()])


def _shifted(actions: np.ndarray, shift: np.ndarray, window: range, later: range) -> np.ndarray:
    """Return the actions with a shift in one window, and its opposite in another, both as far as the bounds allow."""
    changed = actions.copy()
    first = changed[window.start : window.stop]
    second = changed[later.start : later.stop]
    change = (first + shift).clip(-1, 1) - first
    undone = second - (second - change[: len(second)]).clip(-1, 1)
    if undone.any():
        change[: len(second)] = undone
    first += change
    second -= undone
    return changed


class Holds(_WindowSearch):
    """It holds one action throughout a window: zero, one that the plan plays there, or a random one.

    Its first turn tries constant actions: the two corners of the box's diagonal, or each of finitely many actions.
    """

    def __init__(self, coding: Coding, rng: np.random.Generator) -> None:
        super().__init__(rng)
        corners = np.outer([1.0, -1.0], np.ones(coding.axes))
        self._untried = list(corners if coding.is_box else coding.encode(np.arange(coding.axes)))

    def propose(self, incumbent: Incumbent, fewest: int, most: int) -> Proposal:
        if not (self._untried and most):
            return super().propose(incumbent, fewest, most)
        constants = [Plan(np.tile(action, (len(incumbent.nominal.actions), 1))) for action in self._untried[:most]]
        del self._untried[:most]
        others = super().propose(incumbent, fewest, most).plans if fewest > 1 else []
        return Proposal(constants + others, keeps_turn=bool(self._untried))

    def _change(self, actions: np.ndarray, steps: int) -> tuple[range, list[np.ndarray]]:
        rng = self._rng
        width = int((steps + 1) ** rng.random())
        start = int(rng.integers(1 - width, steps))
        window = range(max(start, 0), min(start + width, steps))
        if rng.random() < _WHOLE_SHARE:
            window = range(len(actions))
        own = actions[rng.integers(max(window.start - 1, 0), min(window.stop + 1, steps))]
        random = (1.5 * rng.standard_normal(len(own))).clip(-1, 1)  # half of its coordinates are at a bound
        copies = []
        for held in (np.zeros_like(own), own, random):
            changed = actions.copy()
            changed[window.start : window.stop] = held
            copies.append(changed)
        return window, [one for one in copies if not np.array_equal(one, actions)] or copies[:1]


class Labels(_WindowSearch):
    """It treats whole numbers as choices with no order. It draws a few anew, or swaps two, throughout a window."""

    def __init__(self, coding: Coding, rng: np.random.Generator) -> None:
        super().__init__(rng)
        self._coding = coding
        self._axes = np.flatnonzero(coding.label_counts > 1)

    def _change(self, actions: np.ndarray, steps: int) -> tuple[range, list[np.ndarray]]:
        window = self._draw_window(steps)
        if not self._coding.is_box and self._rng.random() < _CUT_SHARE:
            return self._cut(actions, steps)
        copies = [actions.copy() for _ in range(min(_RELABELLINGS, self._coding.axes))]
        for index, changed in enumerate(copies):
            part = changed[window.start : window.stop]
            if not self._coding.is_box:
                choice = index if len(copies) == self._coding.axes else self._rng.integers(self._coding.axes)
                part[:] = self._coding.encode(np.array(choice))
                continue
            part[:] = self._coding.encode(self._coding.decode(part))  # each at the middle of its label
            self._relabel(part)
            while self._rng.random() < _ONE_MORE:
                self._relabel(part)
        return window, copies

    def _cut(self, actions: np.ndarray, steps: int) -> tuple[range, list[np.ndarray]]:
        """Leave out one or two steps. A detour cannot be mended by relabelling, as all that follows would move."""
        start = int(steps * self._rng.random() ** 3)
        copies = []
        for count in (1, 2):
            changed = actions.copy()
            changed[start:] = shifted(actions, start + count, len(actions) - start)
            copies.append(changed)
        return range(start, len(actions)), copies

    def _relabel(self, actions: np.ndarray) -> None:
        """Make one change, in place."""
        rng = self._rng
        counts = self._coding.label_counts
        axis = self._axes[rng.integers(len(self._axes))]
        if rng.random() < _ONE_MORE:
            partners = np.flatnonzero((counts == counts[axis]) & (actions[0] != actions[0, axis]))
            if len(partners):
                other = partners[rng.integers(len(partners))]
                actions[:, [axis, other]] = actions[:, [other, axis]]
                return
        count = counts[axis]
        label = (actions[0, axis] + 1) / 2 * count // 1
        label = (label + 1 + rng.random() * (count - 1) // 1) % count
        actions[:, axis] = 2 * (label + 0.5) / count - 1
