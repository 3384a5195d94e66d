"""The world as the rollout planner steps it: many states at once, on noise that it chooses."""

from typing import NamedTuple

import numpy as np

from olta_gym.actions import ActionBox
from olta_gym.compiled.jit import load
from olta_gym.model import TERMINATED, Action, Rows
from olta_gym.planners.stepping.runs import Runs, join, take
from olta_gym.planners.stepping.stepper import Stepper
from olta_gym.policy.encoding import as_numbers, as_table


class Places(NamedTuple):
    """States, with what a policy sees of each."""

    states: Rows
    seen: np.ndarray
    steps_left: np.ndarray

    def only(self, rows: np.ndarray) -> "Places":
        return Places(*(take(column, rows) for column in self))

    @staticmethod
    def joined(parts: "list[Places]") -> "Places":
        return Places(*map(join, zip(*parts, strict=True)))


class PairedStepper:
    """Its actions are indices, or for a Box points from -1 to 1."""

    def __init__(self, stepper: Stepper) -> None:
        self.stepper, self._simulation, self._world = stepper, stepper.simulation, stepper.world
        actions = self._world.actions
        self.is_box = isinstance(actions, ActionBox)
        self.outputs = len(actions.low) if isinstance(actions, ActionBox) else actions.count
        if isinstance(actions, ActionBox):
            self._middle, self._reach = actions.low / 2 + actions.high / 2, actions.high / 2 - actions.low / 2
        #: The numbers in an observation. One with more or fewer than the first is cut or filled up.
        self.width = 0

    def see(self, states: Rows) -> np.ndarray:
        table = self.stepper.observations(states)
        if table is None:
            rows = [as_numbers(self._world.peek(state)) for state in states]
            self.width = self.width or max(len(rows[0]), 1)
            table = np.array([row if len(row) == self.width else _fitted(row, self.width) for row in rows], float)
        self.width = self.width or table.shape[1]
        return as_table(
            table if table.shape[1] == self.width else np.array([_fitted(row, self.width) for row in table])
        )

    def place(self, state: object, steps_left: int) -> Places:
        rows = self.stepper.rows(state)
        return Places(rows, self.see(rows), np.array([steps_left]))

    def allowed(self, states: Rows) -> np.ndarray:
        if self._world.strict_masks or (self._world.compilable and not self.is_box):
            return self.stepper.allowed(states)
        return np.ones((len(states), self.outputs), bool)

    def as_played(self, actions: np.ndarray) -> np.ndarray:
        return self._middle + self._reach * actions if self.is_box else actions

    def as_action(self, action: np.ndarray) -> Action:
        return tuple(self.as_played(action).tolist()) if self.is_box else int(action)

    def best_actions(self, preferences: np.ndarray, allowed: np.ndarray) -> np.ndarray:
        """Return the action that a policy with these preferences plays in each place."""
        return preferences.clip(-1, 1) if self.is_box else np.where(allowed, preferences, -np.inf).argmax(axis=1)

    def preferences_for(self, actions: np.ndarray) -> np.ndarray:
        """Return the preferences of a policy that plays these actions."""
        return actions if self.is_box else (actions[:, None] == np.arange(self.outputs)).astype(float)

    def users_actions(self, states: Rows) -> np.ndarray:
        """Those of `rollout_policy`."""
        simulation, dynamics = self._simulation, self._world.dynamics
        simulation.noise.restart(simulation.rng.bits())  # it may draw, and must not go on from where a step stopped
        chosen = [
            simulation.policy.choose(dynamics, load(states, row, None), simulation.noise) for row in range(len(states))
        ]
        return (np.array(chosen) - self._middle) / np.maximum(self._reach, 1e-300) if self.is_box else np.array(chosen)

    def step(
        self, places: Places, origins: np.ndarray, actions: np.ndarray, seeds: np.ndarray, arms: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, Places] | None:
        """The rewards, how each episode has ended if it has, and the places reached. None at a limit.

        Steps with one seed meet the same noise. Where a model has one generator for all its rows, it gets a batch
        for each of `arms`, which must not descend.
        """
        if self.stepper.account.calls_left < len(origins):
            return None
        played = self.as_played(actions)[:, None]
        if not self.stepper.has_noise_for_each_seed:
            batches = np.split(np.arange(len(arms)), np.flatnonzero(np.diff(arms)) + 1)
            runs = Runs.joined([self.stepper.run(places.states, origins[at], played[at], seeds[0]) for at in batches])
        else:
            runs = self.stepper.run(places.states, origins, played, seeds)
        if len(runs.ends) < len(origins):
            return None
        reached = Places(runs.states, self.see(runs.states), np.maximum(places.steps_left[origins] - 1, -1))
        return runs.rewards[:, 0], np.where(reached.steps_left == 0, TERMINATED, runs.ends), reached


def _fitted(row: np.ndarray, width: int) -> np.ndarray:
    return np.pad(row[:width], (0, max(width - len(row), 0)))
