"""Candidate plans, and what comes of them."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from olta_gym.actions import ActionBox
from olta_gym.compiled.jit import load
from olta_gym.model import TERMINATED, Action, State
from olta_gym.planners.cem.constants import AFTERLIFE, LEVELS, MOST_FEATURES, UNREST
from olta_gym.planners.contract import Situation
from olta_gym.planners.stepping.drivers import Feedback, steer
from olta_gym.planners.stepping.runs import ALL_STATES, LAST_SEEN, NO_STATES, Runs, take
from olta_gym.planners.stepping.stepper import Stepper

_FORBIDDEN = -1e200  # for each step that a bad run falls short of its horizon
_ROUNDING = 1e-5
_PRIZE = 5  # times the usual reward, past which an episode's last reward is taken for a prize or a penalty


class Control(NamedTuple):
    """The action is `offsets[step] + gains[step] @ features`, within [-1, 1], and then scaled to the box.

    Finitely many actions have an axis each, and the greatest wins.
    """

    offsets: np.ndarray  # [step, axis]
    gains: np.ndarray | None = None  # [step, axis, feature]

    def at(self, steps: np.ndarray) -> "Control":
        """Past its end it stays as it is there."""
        steps = np.minimum(steps, len(self.offsets) - 1)
        return Control(self.offsets[steps], None if self.gains is None else self.gains[steps])

    def halfway_to(self, other: "Control") -> "Control":
        gains = [control.gains for control in (self, other) if control.gains is not None]
        return Control((self.offsets + other.offsets) / 2, np.sum(gains, axis=0) / 2 if gains else None)

    @staticmethod
    def through(actions: np.ndarray, features: np.ndarray, gains: np.ndarray) -> "Control":
        """The one that plays these actions where it meets these features."""
        return Control(actions - np.einsum("saf,sf->sa", gains, features), gains)


class Outcomes(NamedTuple):
    """Each field has a row for each run."""

    values: np.ndarray
    fails: np.ndarray
    rewards: np.ndarray  # [run, step], less what unrest costs
    actions: np.ndarray  # [run, step, axis], in the units of offsets
    #: [run, step, feature]: from the first state to the last, which is repeated past a run's end. None if not kept.
    features: np.ndarray | None
    runs: Runs
    #: Whether its states can be set beside real ones: see `Job`.
    is_whole: bool = False

    def only(self, rows: slice) -> "Outcomes":
        runs, each = self.runs, len(self.runs.states) // len(self.values)
        states = runs.states[rows.start * each : rows.stop * each]
        features = None if self.features is None else self.features[rows]
        part = Runs(runs.rewards[rows], runs.steps[rows], runs.ends[rows], states)
        return Outcomes(
            self.values[rows], self.fails[rows], self.rewards[rows], self.actions[rows], features, part, self.is_whole
        )

    def differs_from(self, other: "Outcomes") -> bool:
        """In its first run, by more than rounding."""
        pairs = [(np.nan_to_num(self.runs.rewards[0], neginf=0.0), np.nan_to_num(other.runs.rewards[0], neginf=0.0))]
        if self.features is not None and other.features is not None:
            pairs.append((self.features[0], other.features[0]))
        return any((abs(one - two) > _ROUNDING * (abs(one).max(axis=0) + _ROUNDING)).any() for one, two in pairs)


class Evaluator:
    """Simulates controls from the real state, and notes what an episode's runs show."""

    def __init__(self, stepper: Stepper, discount: float) -> None:
        self.stepper, self._discount = stepper, discount
        actions = stepper.world.actions
        self.is_box, self.axes = not actions.count, actions.count
        self._middle = self._reach = np.zeros(0)
        if isinstance(actions, ActionBox):
            self.axes = len(actions.low)
            self._middle, self._reach = actions.low / 2 + actions.high / 2, actions.high / 2 - actions.low / 2
        #: Of the steps that did not fail.
        self.least_reward, self.most_reward = np.inf, -np.inf
        #: The median of the first rewards that did not end a run.
        self.usual_reward: float | None = None
        #: Of all runs: how many there were, and how many failed.
        self.count = self.failures = 0
        self._stride: np.ndarray | None = None  # of each feature in a step

    @property
    def is_flat(self) -> bool:
        """Whether all steps that did not fail have earned the same."""
        return self.least_reward == self.most_reward and not self.stepper.has_leaf

    @property
    def only_survival_pays(self) -> bool:
        return self.is_flat and self.failures > 0

    def begin(self, now: Situation) -> None:
        self.now, self.root = now, self.stepper.rows(now.state)
        self.start = self.stepper.features(self.root)[0, :MOST_FEATURES]

    def run(
        self, controls: Sequence[Control], seeds: int | np.ndarray | None, keeps_states: bool, is_whole: bool = False
    ) -> Outcomes | None:
        """Of as many as the limits allow. Runs with one seed meet the same noise."""
        stepper, offsets = self.stepper, np.array([control.offsets for control in controls])
        rule = self._rule(controls, offsets)
        played = self._as_played(offsets)
        keep = ALL_STATES if keeps_states or self.only_survival_pays else LAST_SEEN if stepper.has_leaf else NO_STATES
        runs = stepper.run(self.root, np.zeros(len(controls), np.int64), played, seeds, keep, rule, is_whole)
        if not len(runs.steps):
            return None
        found = self._judge(runs, self.as_offsets(played[: len(runs.steps)]), keep)
        return found._replace(is_whole=keep == ALL_STATES and (is_whole or not stepper.world.hides_state))

    def _judge(self, runs: Runs, actions: np.ndarray, keep: int) -> Outcomes:
        length, is_bad, rewards = runs.rewards.shape[1], np.asarray(np.isneginf(runs.rewards).any(axis=1)), runs.rewards
        fails, features = self._failures(runs), self._features(runs, is_bad) if keep == ALL_STATES else None
        if features is not None and self.only_survival_pays:
            rewards = rewards - UNREST * (abs(self.most_reward) or 1.0) * self._unrest(features)
        values = np.where(is_bad[:, None], 0.0, rewards) @ self._discount ** np.arange(length)
        if length != self.now.steps_left and len(alive := np.flatnonzero(runs.ends != TERMINATED)):
            values[alive] += self._discount**length * self._beyond(runs, alive, keep)
        values[is_bad] = _FORBIDDEN * (length + 1 - runs.steps[is_bad])
        return Outcomes(values, fails, rewards, actions, features, runs)

    def _failures(self, runs: Runs) -> np.ndarray:
        """[run]: whether it ends the episode at a cost, or with no prize where going on pays."""
        steps, has_terminated = np.arange(runs.rewards.shape[1]), runs.ends == TERMINATED
        if self.usual_reward is None and len(going_on := runs.rewards[steps < (runs.steps - has_terminated)[:, None]]):
            self.usual_reward = float(np.median(going_on))
        last, usual = runs.rewards[np.arange(len(runs.steps)), runs.steps - 1], self.usual_reward or 0.0
        fails = has_terminated & (last <= _PRIZE * usual if usual > 0 else last < _PRIZE * usual)
        sound = runs.rewards[steps < (runs.steps - fails)[:, None]]
        self.least_reward, self.most_reward = sound.min(initial=self.least_reward), sound.max(initial=self.most_reward)
        self.count, self.failures = self.count + len(fails), self.failures + int(fails.sum())
        return fails

    def _unrest(self, features: np.ndarray) -> np.ndarray:
        """[run, step]: from zero for no motion toward one, where a half is as much as in the first runs.

        Late steps count most, since coming to rest takes motion.
        """
        squares = np.square(np.diff(features, axis=1))
        if self._stride is None or self._stride.shape != self.start.shape:
            self._stride = np.where(squares.any(axis=(0, 1)), squares.mean(axis=(0, 1)), np.inf)
        motion = (squares / self._stride).mean(axis=2)
        return motion / (1 + motion) * np.linspace(0, 1, motion.shape[1] + 1)[1:] ** 4

    def _beyond(self, runs: Runs, rows: np.ndarray, keep: int) -> np.ndarray | float:
        length, left = runs.rewards.shape[1], self.now.steps_left
        if self.stepper.has_leaf:
            lasts = rows * length + runs.steps[rows] - 1 if keep == ALL_STATES else rows
            return self.stepper.values(take(runs.states, lasts))
        steps = min(AFTERLIFE, left - length) if left > 0 else AFTERLIFE
        return max(self.usual_reward or 0.0, 0.0) * np.sum(self._discount ** np.arange(steps))

    def _features(self, runs: Runs, is_bad: np.ndarray) -> np.ndarray:
        length, width = runs.rewards.shape[1], len(self.start)
        steps = runs.steps - is_bad
        seen = self.stepper.features(take(runs.states, np.flatnonzero(np.arange(length) < steps[:, None])))[:, :width]
        table = np.tile(self.start, (1 + len(seen), 1))
        table[1:, : seen.shape[1]] = seen
        reached = np.minimum(np.arange(length + 1), steps[:, None])
        return table[np.where(reached, reached + (np.cumsum(steps) - steps)[:, None], 0)]

    def _rule(self, controls: Sequence[Control], offsets: np.ndarray) -> Feedback | None:
        """None where the actions are known beforehand."""
        distinct = {id(control.gains): control.gains for control in controls if control.gains is not None}
        if not distinct and (self.is_box or not self.stepper.world.strict_masks):
            return None
        places = {key: place for place, key in enumerate(distinct)}
        which = np.array([places.get(id(control.gains), -1) for control in controls])
        gains = np.array(list(distinct.values())) if distinct else np.zeros((0, 0, 0, 0))
        return Feedback(offsets, gains, which, self._middle, self._reach)

    def _as_played(self, offsets: np.ndarray) -> np.ndarray:
        return self._middle + self._reach * offsets.clip(-1.0, 1.0) if self.is_box else offsets.argmax(axis=-1)

    def as_offsets(self, played: np.ndarray) -> np.ndarray:
        if self.is_box:
            return (played - self._middle) / np.where(self._reach > 0, self._reach, 1.0)
        return np.eye(self.axes)[played] / 2 - 0.25

    def as_actions(self, offsets: np.ndarray) -> list[Action]:
        actions = self._as_played(offsets).tolist()
        return list(map(tuple, actions)) if self.is_box else actions

    def steady_plans(self, steps: int) -> list[Control]:
        """Each holds one action: any of finitely many, or one on the diagonal of the box."""
        actions = np.outer(LEVELS, np.ones(self.axes)) if self.is_box else self.as_offsets(np.arange(self.axes))
        return [Control(np.tile(action, (steps, 1))) for action in actions]

    def handed_over(self, actions: np.ndarray, given: int) -> Control | None:
        """So many of these actions, and then the user's policy's."""
        played = self._as_played(actions)
        return Control(self.as_offsets(played)) if len(self.stepper.hand_over(self.root, played, given).steps) else None

    def action(self, control: Control, step: int, state: State, allowed: int) -> Action:
        """What the control does in a real state."""
        now = control.at(np.array([step]))
        played = self._as_played(now.offsets)
        if rule := self._rule([now], now.offsets[None]):
            steer(rule, played, 0, self.stepper.simulation.features([state])[0], allowed, 0, 0)
        return load(played, 0, None)
