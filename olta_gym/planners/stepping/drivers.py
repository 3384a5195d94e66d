"""What picks the actions of a simulated run. Each writes them into `played`, with a row for each step of each run."""

import math
from typing import Any, NamedTuple, Protocol

import numpy as np

from olta_gym.compiled.jit import compiled_methods, inline, load, store
from olta_gym.compiled.kernel import Kernel
from olta_gym.model import Action, Dynamics, Noise, Policy, State
from olta_gym.planners.simulation import Simulation

NO_GAINS = -1


class Driver(Protocol):
    def drive(self, model: Dynamics, state: State, run: int, row: int, noise: Noise) -> Action: ...


@compiled_methods
class Listed(NamedTuple):
    """The actions are there already."""

    played: np.ndarray
    like: Action

    def drive(self, model: Dynamics, state: State, run: int, row: int, noise: Noise) -> Action:
        return load(self.played, row, self.like)


@compiled_methods
class UsersPolicy(NamedTuple):
    """The user's policy picks every action."""

    played: np.ndarray
    like: Action
    policy: Policy

    def drive(self, model: Dynamics, state: State, run: int, row: int, noise: Noise) -> Action:
        store(self.played, row, self.policy.choose(model, state, noise))
        return load(self.played, row, self.like)


class Feedback(NamedTuple):
    """An action is `offsets[run, step] + gains[which[run], step] @ features`, within [-1, 1], and then scaled.

    Over finitely many actions it has an entry for each, and the greatest that is allowed wins.
    """

    offsets: np.ndarray  # [run, step, axis]
    gains: np.ndarray  # [kind, step, axis, feature]
    which: np.ndarray  # [run]: or NO_GAINS
    middle: np.ndarray  # [axis]: of the box
    reach: np.ndarray  # [axis]: half its width


@inline
def _signal(rule: Feedback, features: Any, run: int, step: int, axis: int) -> float:
    total = rule.offsets[run, step, axis]
    if rule.which[run] != NO_GAINS:
        for column in range(min(rule.gains.shape[3], len(features))):
            total += rule.gains[rule.which[run], step, axis, column] * features[column]
    return total if math.isfinite(total) else 0.0


@inline
def steer(rule: Feedback, played: np.ndarray, at: int, features: Any, mask: int, run: int, step: int) -> None:
    """Write the action for a step of a run into `played[at]`."""
    if played.ndim == 2:
        for axis in range(len(rule.middle)):
            signal = min(max(_signal(rule, features, run, step, axis), -1.0), 1.0)
            played[at, axis] = rule.middle[axis] + rule.reach[axis] * signal
    else:
        highest = -math.inf
        for axis in range(rule.offsets.shape[2]):
            signal = _signal(rule, features, run, step, axis)
            if mask >> axis & 1 and signal > highest:
                played[at], highest = axis, signal


@compiled_methods
class Steered(NamedTuple):
    played: np.ndarray
    like: Action
    rule: Feedback

    def drive(self, model: Dynamics, state: State, run: int, row: int, noise: Noise) -> Action:
        steer(
            self.rule, self.played, row, model.features(state), model.mask(state), run, row % self.rule.offsets.shape[1]
        )
        return load(self.played, row, self.like)


class SteeredInPython:
    """The same for an interpreted model, or the user's features. The arithmetic is still compiled."""

    def __init__(self, played: np.ndarray, rule: Feedback, simulation: Simulation) -> None:
        self.played, self.rule = played, rule
        self._steer = Kernel(steer, rule, played)
        self._features, self._which, self._length = simulation.features_now, rule.which.tolist(), rule.offsets.shape[1]

    def drive(self, model: Dynamics, state: State, run: int, row: int, noise: Noise) -> Action:
        features = self._features(state) if self._which[run] != NO_GAINS else _NO_FEATURES
        self._steer.call(row, features, model.mask(state), run, row % self._length)
        return load(self.played, row, None)


_NO_FEATURES = np.zeros(0)
