"""One pass of a beam, from a state to a depth."""

import math
from typing import NamedTuple

import numpy as np

from olta_gym.model import Action, Rows
from olta_gym.planners.beam.lines import Links, sketch_lines, trace
from olta_gym.planners.beam.selection import Selection
from olta_gym.planners.contract import Situation, Sketch
from olta_gym.planners.stepping.runs import take
from olta_gym.planners.stepping.stepper import Stepper


class Line(NamedTuple):
    """What one pass found."""

    actions: np.ndarray
    value: float
    #: Whether it ends the episode although other lines went on, so that its end is wanted.
    is_complete: bool
    sketch: Sketch | None = None


class _Ending(NamedTuple):
    """The best line that has ended: its last action is played from `parent`, a state after so many layers."""

    value: float = -math.inf
    steps: int = 0
    layers: int = 0
    parent: int = 0
    action: Action = 0


class Beam:
    """For the passes of one decision. With `is_noisy`, all states of one depth meet the same noise.

    It tries every allowed action from each state that it keeps.
    """

    def __init__(self, stepper: Stepper, now: Situation, discount: float, is_noisy: bool) -> None:
        self._stepper, self._now, self._discount, self._is_noisy = stepper, now, discount, is_noisy
        self.root: Rows = stepper.rows(now.state)

    def _branch(self, states: Rows, is_root: bool) -> tuple[np.ndarray, np.ndarray]:
        """The states to go on from, by their places, and the actions."""
        allowed = self._stepper.flags(self._now.allowed)[None] if is_root else self._stepper.allowed(states)
        parents, actions = np.nonzero(allowed)
        return parents, actions

    def run(
        self,
        select: Selection,
        hold: int,
        depth: int,
        end: float = math.inf,
        race: bool = False,
    ) -> Line:
        """It stops before the account's calls pass `end`, and in a `race` once a line has ended ahead of all others."""
        stepper, now, discount = self._stepper, self._now, self._discount
        states, earned, values = self.root, np.zeros(1), np.zeros(1)
        layers: list[Links] = []
        seen = [stepper.features(states)[:, :2]] if stepper.simulation.is_watched else []
        ended, step, last_alive = _Ending(), 0, 0
        while step < depth and len(earned) and not (race and layers and ended.value >= values.max()):
            length, (parents, actions) = min(hold, depth - step), self._branch(states, is_root=not layers)
            if layers and stepper.account.calls + len(parents) * length > end:
                break
            seed = stepper.simulation.rng.bits() if self._is_noisy else None
            runs = stepper.run(states, parents, actions[:, None].repeat(length, axis=1), seed)
            if len(runs.steps) < len(parents) and (layers or not len(runs.steps)):
                break
            totals = earned[parents[: len(runs.steps)]] + runs.rewards @ discount ** np.arange(step, step + length)
            over = (runs.ends != 0) | (step + length == now.steps_left)
            if len(ends := np.flatnonzero(over)):
                run = ends[np.lexsort((runs.steps[ends], -totals[ends]))[0]]
                if totals[run] > ended.value:
                    ended = _Ending(totals[run], step + runs.steps[run], len(layers), parents[run], actions[run])
            step += length
            last_alive = step if np.count_nonzero(runs.ends) < len(runs.ends) else last_alive
            alive = np.flatnonzero(~over)
            states, earned = runs.states, totals
            if len(alive) < len(totals):
                states, earned = take(states, alive), totals[alive]
            values = earned + discount**step * stepper.values(states)
            kept = select(states, values, step)
            states, earned, values = take(states, kept), earned[kept], values[kept]
            layers.append((parents[alive[kept]], actions[alive[kept]]))
            if seen and len(kept):
                seen.append(stepper.features(states)[:, :2])
        going_on = values.max(initial=-math.inf) if layers else -math.inf
        if going_on > ended.value:
            actions = trace(layers, int(values.argmax()), [], hold)[:step]
            sketch = sketch_lines(layers, seen, (len(layers), int(values.argmax())), hold)
            return Line(actions, going_on, False, sketch)
        actions = trace(layers[: ended.layers], ended.parent, [ended.action], hold)[: ended.steps]
        is_complete = last_alive >= ended.steps or ended.steps == 1
        sketch = sketch_lines(layers, seen, (ended.layers, ended.parent), hold)
        return Line(actions, ended.value, is_complete, sketch)
