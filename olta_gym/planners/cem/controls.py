"""Candidate plans, and what they are worth."""

import functools
from typing import NamedTuple

import numpy as np

from olta_gym.actions import ActionBox
from olta_gym.compiled.jit import load
from olta_gym.model import TERMINATED, Action, State
from olta_gym.planners.contract import Situation, Sketch
from olta_gym.planners.stepping.drivers import Feedback, steer
from olta_gym.planners.stepping.runs import ALL_STATES, LAST_SEEN, NO_STATES, Runs, take
from olta_gym.planners.stepping.stepper import Stepper

_SKETCHED = 20  # sequences
_AFTERLIFE = 100  # steps for which a run that is still going is taken to earn the usual reward, if that is positive


class Gain(NamedTuple):
    """A linear feedback on the features, which are measured from `centre` in units of `scale`."""

    matrix: np.ndarray  # [axis, feature], or for one that tracks a path [step, axis, feature]
    centre: np.ndarray
    scale: np.ndarray


class Control(NamedTuple):
    """Actions in units of the box's half-widths, to which the gain adds. Finitely many actions have an axis each."""

    offsets: np.ndarray  # [step, axis]
    gain: Gain | None = None
    #: [axis]: the offset with which the gain was found, and with which the plan is extended.
    rest: np.ndarray | None = None

    @property
    def tracks(self) -> bool:
        return self.gain is not None and self.gain.matrix.ndim == 3

    def after(self, step: int) -> "Control":
        """What is left when so many steps have been played."""
        if self.gain and self.tracks:
            step = min(step, len(self.offsets) - 1)
            return Control(self.offsets[step:], self.gain._replace(matrix=self.gain.matrix[step:]))
        return self._replace(offsets=self.offsets[step:])

    def fitted(self, steps: int) -> "Control":
        """Cut or extended to so many steps. One that tracks a path stays at its end."""
        if steps == len(self.offsets):
            return self
        if self.gain and self.tracks:
            rows = np.minimum(np.arange(steps), len(self.offsets) - 1)
            return Control(self.offsets[rows], self.gain._replace(matrix=self.gain.matrix[rows]))
        offsets = np.empty((steps, self.offsets.shape[1]))
        offsets[: len(self.offsets)], offsets[len(self.offsets) :] = self.offsets[:steps], 0.0
        if self.rest is not None:
            offsets[len(self.offsets) :] = self.rest
        return Control(offsets, self.gain, self.rest)


class Scores(NamedTuple):
    """For each candidate. All but `values` are of its first simulation."""

    values: np.ndarray
    rewards: np.ndarray  # [candidate, step], discounted
    failures: np.ndarray
    steps: np.ndarray


class _Champion(NamedTuple):
    """The best candidate of a decision, with its states. To keep them costs a batched model less than another run."""

    value: float
    offsets: np.ndarray
    gain: Gain | None
    run: Runs
    played: np.ndarray


@functools.lru_cache(maxsize=16)
def _weights(discount: float, steps: int) -> np.ndarray:
    return discount ** np.arange(steps)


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
        #: Simulations of each candidate.
        self.repeats = 1
        self.has_seen_failure = False
        #: The typical reward of a step, as the first population of the decision shows it.
        self.usual_reward: float | None = None
        self._usual_before = 0.0

    def begin(self, now: Situation) -> None:
        self.now, self.root, self.usual_reward = now, self.stepper.rows(now.state), None
        self._champion: _Champion | None = None
        #: Of one step, in the populations in which a run has ended.
        self.most_reward = -np.inf

    def before_the_end(self, steps: int) -> int:
        return min(steps, self.now.steps_left) if self.now.steps_left > 0 else steps

    def _rule(self, offsets: np.ndarray, gains: np.ndarray | None, gain: Gain | None) -> Feedback:
        count, flat = len(offsets), np.ascontiguousarray(offsets.reshape(-1, self.axes))
        if gain is None:
            return Feedback(flat, np.zeros((count, self.axes, 0)), np.zeros(0), np.zeros(0), self._middle, self._reach)
        gains = np.broadcast_to(gain.matrix if gains is None else gains, (count, *gain.matrix.shape))
        gains = gains.reshape(-1, *gain.matrix.shape[-2:]).copy()
        return Feedback(flat, gains, gain.centre, gain.scale, self._middle, self._reach)

    def _table(self, rows: int) -> np.ndarray:
        """For the actions that runs play. Those after a run's end stay as they are here."""
        return np.tile(self._middle, (rows, 1)) if self.is_box else np.zeros(rows, np.int64)

    def _open_loop(self, offsets: np.ndarray) -> np.ndarray:
        flat = offsets.reshape(-1, self.axes)
        return (
            self._middle + self._reach * np.minimum(np.maximum(flat, -1.0), 1.0) if self.is_box else flat.argmax(axis=1)
        )

    def simulate(
        self,
        offsets: np.ndarray,
        gain: Gain | None,
        seeds: int | np.ndarray | None,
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
        (count, length), repeats = offsets.shape[:2], self.repeats
        if repeats > 1:
            offsets, gains = offsets.repeat(repeats, axis=0), None if gains is None else gains.repeat(repeats, axis=0)
        keep = LAST_SEEN if self.stepper.has_leaf else NO_STATES
        keep = ALL_STATES if self.stepper.world.batched and gains is None and repeats == 1 else keep
        seeds = seed + np.arange(len(offsets)) % repeats if repeats > 1 else seed
        runs, played = self.simulate(offsets, gain, seeds, keep, gains)
        rewards, done = runs.rewards * _weights(self._discount, length), len(runs.steps) // repeats
        values = rewards.sum(axis=1) + self._beyond(runs, keep)
        if np.count_nonzero(runs.ends):
            self.most_reward = max(self.most_reward, runs.rewards[np.arange(length) < runs.steps[:, None]].max())
        if keep == ALL_STATES and done:
            self._crown(values, offsets, gain, runs, played)
        scores = Scores(values, rewards, self.failures(runs), runs.steps)
        self.has_seen_failure = self.has_seen_failure or bool(np.count_nonzero(scores.failures))
        if repeats == 1 and done == count:
            return scores
        padded = Scores(np.full(count, -np.inf), np.zeros((count, length)), np.zeros(count, bool), np.zeros(count, int))
        for whole, part in zip(padded, scores, strict=True):
            whole[:done] = part[: done * repeats : repeats]
        padded.values[:done] = values[: done * repeats].reshape(done, repeats).mean(axis=1)
        return padded

    def best_of(self, controls: list[Control], seed: int, repeats: int) -> Control:
        """On the same noise. The first wins a tie, and where there is no room to compare."""
        usual, self.repeats = self.repeats, repeats
        try:
            values = [self.score(one.offsets[None], one.gain, seed).values[0] for one in controls]
        finally:
            self.repeats = usual
        return controls[int(np.argmax(values))]

    def _crown(
        self, values: np.ndarray, offsets: np.ndarray, gain: Gain | None, runs: Runs, played: np.ndarray
    ) -> None:
        best, length = int(values.argmax()), offsets.shape[1]
        if self._champion is None or values[best] > self._champion.value:
            one, rows = slice(best, best + 1), slice(best * length, (best + 1) * length)
            run = Runs(runs.rewards[one], runs.steps[one], runs.ends[one], runs.states[rows])
            self._champion = _Champion(values[best], offsets[best], gain, run, played[rows])

    def _usual_in(self, runs: Runs) -> float:
        """The median reward. Where most steps end the episode, that would be its prize or its penalty."""
        if 2 * np.count_nonzero(runs.ends == TERMINATED) >= runs.steps.sum():
            return self._usual_before
        rewards = runs.rewards[np.arange(runs.rewards.shape[1]) < runs.steps[:, None]]
        rewards.partition(len(rewards) // 2)
        return float(rewards[len(rewards) // 2])

    def _beyond(self, runs: Runs, keep: int) -> np.ndarray | float:
        """The discounted value of what follows each run."""
        (count, length), left = runs.rewards.shape, self.now.steps_left
        if self.usual_reward is None and count:
            self.usual_reward = self._usual_before = self._usual_in(runs)
        if length == left or not count:
            return 0.0
        beyond: np.ndarray | float
        if self.stepper.has_leaf:
            lasts = take(runs.states, np.arange(count) * length + runs.steps - 1) if keep == ALL_STATES else runs.states
            beyond = self.stepper.values(lasts)
        elif self.usual_reward and self.usual_reward > 0:  # or else a plan would happily fall over at its last step
            afterlife = min(_AFTERLIFE, left - length) if left > 0 else _AFTERLIFE
            beyond = self.usual_reward * _weights(self._discount, afterlife).sum()
        else:
            return 0.0
        return np.where(runs.ends == TERMINATED, 0.0, self._discount**length * beyond)

    def failures(self, runs: Runs) -> np.ndarray:
        """[run]: whether it ends the episode at a cost, or with no prize where going on pays."""
        if not np.count_nonzero(runs.ends):
            return np.zeros(len(runs.ends), bool)
        last, usual = runs.rewards[np.arange(len(runs.steps)), runs.steps - 1], self.usual_reward or 0.0
        return (runs.ends == TERMINATED) & (last <= 5 * usual if usual > 0 else last < 5 * usual)

    def hand_over(self, control: Control, steps: int) -> Control | None:
        """The control's actions and then the user's policy's, as offsets."""
        played, given = self._table(steps), min(len(control.offsets), steps)
        played[:given] = self._open_loop(control.offsets[:given])
        if not len(self.stepper.hand_over(self.root, played, given).steps):
            return None
        return Control(self.as_offsets(played))

    def opened(self, control: Control, seed: int) -> Control:
        """The actions that a control plays under one noise, with no feedback."""
        return Control(self.as_offsets(self.simulate(control.offsets[None], control.gain, seed, NO_STATES)[1]))

    def as_offsets(self, played: np.ndarray) -> np.ndarray:
        if self.is_box:
            return (played - self._middle) / np.where(self._reach > 0, self._reach, 1.0)
        return np.eye(self.axes)[played] - 0.5

    def trace(self, control: Control, repeats: int) -> tuple[Runs, list[Action]]:
        """Simulations with fresh noise and all their states, and the actions of the first."""
        best = self._champion if repeats == 1 else None
        if best and best.gain is control.gain and np.array_equal(best.offsets, control.offsets):
            runs, played = best.run, best.played
        else:
            runs, played = self.simulate(control.offsets[None].repeat(repeats, axis=0), control.gain, None, ALL_STATES)
        actions = played[: len(control.offsets)].tolist()
        return runs, list(map(tuple, actions)) if self.is_box else actions

    def sketch(self, samples: list[np.ndarray], chosen: Control) -> Sketch | None:
        """Of the first axis, or for finitely many actions of their number."""
        tried = [one for part in samples for one in part]
        if not tried:
            return None
        lines = []
        for offsets in [*tried[:: len(tried) // _SKETCHED + 1], chosen.offsets[: len(tried[0])]]:
            actions = self._open_loop(offsets)
            lines.append(np.column_stack([np.arange(len(actions)), actions[:, 0] if self.is_box else actions]))
        label = "action" if self.axes == 1 or not self.is_box else "action[0]"
        return Sketch(
            "cem: some of the sequences tried", "steps ahead", label + ", before feedback" * bool(chosen.gain), lines
        )

    def action(self, control: Control, step: int, state: State, allowed: int) -> Action:
        """What the control does in a real state."""
        features = self.stepper.simulation.features([state])[0] if control.gain else np.zeros(0)
        played = self._table(1)
        now = control.after(step).fitted(1)
        steer(self._rule(now.offsets[None], None, now.gain), played, 0, features, allowed, 0, 0)
        return load(played, 0, None)
