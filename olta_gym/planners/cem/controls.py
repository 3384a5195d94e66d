"""Candidate plans, and what they are worth."""

from typing import NamedTuple

import numpy as np

from olta_gym.actions import ActionBox
from olta_gym.compiled.jit import load
from olta_gym.model import TERMINATED, Action, Rows, State
from olta_gym.planners.contract import Situation
from olta_gym.planners.stepping.drivers import Feedback, steer
from olta_gym.planners.stepping.runs import ALL_STATES, LAST_SEEN, NO_STATES, Runs
from olta_gym.planners.stepping.stepper import Stepper

_AFTERLIFE = 100  # steps for which a run that is still going is taken to earn the usual reward, if that is positive


class Gain(NamedTuple):
    """A linear feedback on the features, which are measured from `centre` in units of `scale`."""

    matrix: np.ndarray  # [axis, feature]
    centre: np.ndarray
    scale: np.ndarray


class Control(NamedTuple):
    """Actions in units of the box's half-widths, to which the gain adds. Finitely many actions have an axis each."""

    offsets: np.ndarray  # [step, axis]
    gain: Gain | None = None
    #: [axis]: the offset with which the gain was found, and with which the plan is extended.
    rest: np.ndarray | None = None

    def fitted(self, steps: int) -> "Control":
        """Cut or extended to so many steps."""
        last = self.rest if self.rest is not None else 0.0
        more = np.zeros((max(steps - len(self.offsets), 0), self.offsets.shape[1])) + last
        return self._replace(offsets=np.vstack([self.offsets[:steps], more]))


class Scores(NamedTuple):
    """For each candidate. All but `values` are of its first simulation."""

    values: np.ndarray
    rewards: np.ndarray  # [candidate, step], discounted
    failures: np.ndarray
    steps: np.ndarray


class Judge:
    """Simulates controls from the state of one decision."""

    def __init__(self, stepper: Stepper, discount: float) -> None:
        self.stepper, self._discount = stepper, discount
        actions = stepper.world.actions
        self.is_box = isinstance(actions, ActionBox)
        self.axes = len(actions.low) if isinstance(actions, ActionBox) else actions.count
        self._middle, self._reach = np.zeros(0), np.zeros(0)
        if isinstance(actions, ActionBox):
            self._middle, self._reach = actions.low / 2 + actions.high / 2, actions.high / 2 - actions.low / 2
        #: Simulations of each candidate, which is more than one where a seed does not fix the noise.
        self.repeats = 1
        #: The typical reward of a step, as the first population of the decision shows it.
        self.usual_reward: float | None = None

    def begin(self, now: Situation) -> None:
        self.now, self.root, self.usual_reward = now, self.stepper.rows(now.state), None

    def _rule(self, offsets: np.ndarray, gains: np.ndarray | None, gain: Gain | None) -> Feedback:
        count, flat = len(offsets), np.ascontiguousarray(offsets.reshape(-1, self.axes))
        if gain is None:
            return Feedback(flat, np.zeros((count, self.axes, 0)), np.zeros(0), np.zeros(0), self._middle, self._reach)
        gains = np.broadcast_to(gain.matrix if gains is None else gains, (count, *gain.matrix.shape))
        return Feedback(flat, gains.copy(), gain.centre, gain.scale, self._middle, self._reach)

    def _table(self, rows: int) -> np.ndarray:
        return np.zeros((rows, self.axes)) if self.is_box else np.zeros(rows, np.int64)

    def _open_loop(self, offsets: np.ndarray) -> np.ndarray:
        flat = offsets.reshape(-1, self.axes)
        return self._middle + self._reach * np.clip(flat, -1, 1) if self.is_box else flat.argmax(axis=1)

    def simulate(
        self,
        offsets: np.ndarray,
        gain: Gain | None,
        seeds: np.ndarray | None,
        keep: int,
        gains: np.ndarray | None = None,
    ) -> tuple[Runs, np.ndarray]:
        """The runs, and the actions that they played. With `gains`, each run has its own matrix."""
        stepper, (count, length) = self.stepper, offsets.shape[:2]
        if gain is None and (self.is_box or not stepper.world.strict_masks):
            played, rule = self._open_loop(offsets), None
        else:
            played, rule = self._table(count * length), self._rule(offsets, gains, gain)
        actions = played.reshape(count, length, *played.shape[1:])
        return stepper.run(self.root, np.zeros(count, np.int64), actions, seeds, keep, rule), played

    def score(self, offsets: np.ndarray, gain: Gain | None, seed: int, gains: np.ndarray | None = None) -> Scores:
        """The value of each, on the same noise. One that there was no room to simulate gets minus infinity."""
        count, repeats = len(offsets), self.repeats
        if repeats > 1:
            offsets, gains = (
                np.repeat(offsets, repeats, axis=0),
                None if gains is None else np.repeat(gains, repeats, axis=0),
            )
        keep = LAST_SEEN if self.stepper.has_leaf else NO_STATES
        runs, _ = self.simulate(offsets, gain, seed + np.arange(len(offsets)) % repeats, keep, gains)
        values, done = np.full(count, -np.inf), len(runs.steps) // repeats
        values[:done] = self.values_of(runs, runs.states)[: done * repeats].reshape(done, repeats).mean(axis=1)
        scores = Scores(values, np.zeros((count, offsets.shape[1])), np.zeros(count, bool), np.zeros(count, int))
        firsts = slice(0, done * repeats, repeats)
        scores.rewards[:done] = runs.rewards[firsts] * self._discount ** np.arange(offsets.shape[1])
        scores.failures[:done], scores.steps[:done] = self.failures(runs)[firsts], runs.steps[firsts]
        return scores

    def values_of(self, runs: Runs, last_states: Rows) -> np.ndarray:
        length, left = runs.rewards.shape[1], self.now.steps_left
        values = runs.rewards @ self._discount ** np.arange(length)
        if self.usual_reward is None and len(values):
            self.usual_reward = float(np.median(runs.rewards[np.arange(length) < runs.steps[:, None]]))
        if length == left or not len(values):
            return values
        if self.stepper.has_leaf:
            beyond = self.stepper.values(last_states)
        else:  # or else a plan would happily fall over at its last step
            afterlife = min(_AFTERLIFE, left - length) if left > 0 else _AFTERLIFE
            beyond = np.full(
                len(values), max(self.usual_reward or 0.0, 0.0) * np.sum(self._discount ** np.arange(afterlife))
            )
        return values + np.where(runs.ends == TERMINATED, 0.0, self._discount**length * beyond)

    def failures(self, runs: Runs) -> np.ndarray:
        """[run]: whether it ends the episode at a cost, or with no prize where going on pays."""
        last, usual = runs.rewards[np.arange(len(runs.steps)), runs.steps - 1], self.usual_reward or 0.0
        return (runs.ends == TERMINATED) & (last <= 5 * usual if usual > 0 else last < 5 * usual)

    def hand_over(self, control: Control, steps: int) -> Control | None:
        """The control's actions and then the user's policy's, as offsets."""
        played, given = self._table(steps), min(len(control.offsets), steps)
        played[:given] = self._open_loop(control.offsets[:given])
        if not len(self.stepper.hand_over(self.root, played, given).steps):
            return None
        return Control(self.as_offsets(played))

    def as_offsets(self, played: np.ndarray) -> np.ndarray:
        if self.is_box:
            return (played - self._middle) / np.where(self._reach > 0, self._reach, 1.0)
        return np.eye(self.axes)[played] - 0.5

    def trace(self, control: Control, repeats: int) -> tuple[Runs, list[Action]]:
        """Simulations with fresh noise and all their states, and the actions of the first."""
        offsets = np.repeat(control.offsets[None], repeats, axis=0)
        runs, played = self.simulate(offsets, control.gain, None, ALL_STATES)
        return runs, [load(played, row, None) for row in range(len(control.offsets))]

    def action(self, control: Control, step: int, state: State, allowed: int) -> Action:
        """What the control does in a real state."""
        features = self.stepper.simulation.features([state])[0] if control.gain else np.zeros(0)
        played = self._table(1)
        steer(self._rule(control.offsets[None, step : step + 1], None, control.gain), played, features, allowed, 0, 0)
        return load(played, 0, None)
