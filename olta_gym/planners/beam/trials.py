"""Simulating given sequences of actions, and making such sequences by small edits of a plan."""

from collections.abc import Callable

import numpy as np

from olta_gym.model import Rows
from olta_gym.planners.beam.path import Path
from olta_gym.planners.stepping.runs import ALL_STATES, Runs, join
from olta_gym.planners.stepping.stepper import Stepper

_KINDS_OF_EDIT = 6


class Trials:
    """It simulates sequences of one length from one state, in as many pieces as the limits make necessary.

    A sequence that comes to a masked action is dropped. With `plays_users_policy`, that policy picks the actions.
    """

    def __init__(
        self,
        stepper: Stepper,
        root: Rows,
        sequences: np.ndarray,
        note_runs: Callable[[Runs, int], None],
        plays_users_policy: bool = False,
    ) -> None:
        self._stepper = stepper
        self._root = root
        self._sequences = sequences
        self._note_runs = note_runs
        self._plays_users_policy = plays_users_policy
        self._going_on = dict.fromkeys(range(len(sequences)), Path.empty(root))
        self._depth = 0
        #: Those that have come to their last action, or have ended the episode.
        self.paths: list[Path] = []

    @property
    def is_finished(self) -> bool:
        """Whether nothing is left to simulate."""
        return not self._going_on

    def best(self) -> Path | None:
        """Return the first sequence, as far as it has been simulated."""
        return next((path for path in self._going_on.values() if path.steps), None)

    def advance(self) -> bool:
        """Simulate a further piece of each. Return False if the limits allow no step."""
        stepper = self._stepper
        indices = np.array(list(self._going_on))
        starts = join([path.states[-1:] if path.steps else self._root for path in self._going_on.values()])
        if stepper.world.strict_masks and not self._plays_users_policy:
            is_allowed = stepper.allowed(starts)[np.arange(len(indices)), self._sequences[indices, self._depth]]
            if not is_allowed.all():
                self._going_on = {index: self._going_on[index] for index in indices[is_allowed].tolist()}
                return True
        length = int(min(self._sequences.shape[1] - self._depth, stepper.calls_left // len(indices)))
        if length < 1:
            return False
        played = self._sequences[indices, self._depth : self._depth + length]
        seeds = np.full(len(indices), stepper.simulation.rng.bits())
        if self._plays_users_policy:
            runs = stepper.run_policy(starts, played, seeds, keeps_checkpoints=True)
        else:
            runs = stepper.run(starts, np.arange(len(indices)), played, seeds, ALL_STATES, keeps_checkpoints=True)
        if len(runs.steps) < len(indices):
            return False
        self._note_runs(runs, self._depth)
        self._depth += length
        for run, (index, steps) in enumerate(zip(indices.tolist(), runs.steps.tolist(), strict=True)):
            states = runs.states[run * length : run * length + steps]
            piece = Path(played[run, :steps], runs.rewards[run, :steps], states, int(runs.ends[run]))
            path = self._going_on.pop(index).followed_by(piece)
            if path.end or path.steps == self._sequences.shape[1]:
                self.paths.append(path)
            elif steps == length:
                self._going_on[index] = path
        return True

    def follow(self, action: int, state: Rows) -> None:
        """Move the root by a real step to this state, and drop the sequences that begin with another action."""
        self._root = state
        self.paths = [path.part(1) for path in self.paths if path.steps > 1 and path.actions[0] == action]
        going_on = self._going_on.items()
        self._going_on = {index: path.part(1) for index, path in going_on if path.steps and path.actions[0] == action}
        self._sequences = self._sequences[:, 1:]
        self._depth -= 1


def edited(actions: np.ndarray, choices: int, rng: np.random.Generator) -> np.ndarray:
    """Return a copy that is changed from its first step to a later one, as local search does with tours and subsets."""
    changed = actions.copy()
    stop = min(1 + int((len(actions) + 1) ** rng.random()), len(actions))
    window = changed[:stop]
    kind = rng.integers(_KINDS_OF_EDIT)
    if kind == 0:
        window[[0, -1]] = window[[-1, 0]]
    elif kind == 1:
        window[:] = window[::-1].copy()
    elif kind == 2:
        window[:] = np.roll(window, 1)
    elif kind == 3:
        window[:] = np.roll(window, -1)
    elif kind == 4:
        window[[0, -1]] = rng.integers(choices, size=2)
    else:
        window[0] = rng.integers(choices)
    return changed
