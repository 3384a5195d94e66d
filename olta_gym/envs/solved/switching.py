"""Problems with thousands of actions, each of which sets many parts at once, solved by dynamic programming."""

from typing import Any

import gymnasium as gym
import numpy as np

from olta_gym.envs.solved.problem import Problem
from olta_gym.messages import checks


class SwitchingProblem(Problem[np.ndarray, np.ndarray]):
    """An action gives each part one of a few labels, and becomes the state. Changing a part's label has a cost."""

    parts: int
    labels: int
    #: Indexed by the part, its old label and its new one.
    switching_costs: np.ndarray

    def payoff(self, time: int, setting: np.ndarray) -> np.ndarray:
        """Return what a step in this setting earns. Its last axis counts the parts, and it may have others."""
        raise NotImplementedError

    def draw_actions(self, rng: np.random.Generator) -> gym.Space:
        self.meanings = np.array([rng.permutation(self.labels) for _ in range(self.parts)])
        if self.labels == 2:
            return gym.spaces.MultiBinary(self.parts)
        return gym.spaces.MultiDiscrete([self.labels] * self.parts)

    def decode(self, action: Any) -> np.ndarray:
        numbers = checks.vector("action", action, self.parts, f"whole numbers below {self.labels}")
        if not set(numbers) <= set(range(self.labels)):
            raise ValueError(f"action must be whole numbers below {self.labels}, got {checks.brief(action)}")
        return self.meanings[np.arange(self.parts), np.array(numbers, int)]

    def transition(self, time: int, state: np.ndarray, action: np.ndarray, event: int) -> tuple[np.ndarray, float]:
        cost = self.switching_costs[np.arange(self.parts), state, action].sum()
        return action, float(self.payoff(time, action) - cost)

    def naive_action(self, rng: np.random.Generator) -> np.ndarray:
        return rng.integers(self.labels, size=self.parts)

    def solve(self) -> "ValueCube":
        return ValueCube(self)


class ValueCube:
    """The values have an axis for each part. The costs are a sum over parts, so each axis is maximised by itself."""

    def __init__(self, problem: SwitchingProblem) -> None:
        self._transition = problem.transition
        shape = (problem.labels,) * problem.parts
        settings = np.moveaxis(np.indices(shape), 0, -1)
        self._values = np.zeros((problem.steps + 1, *shape))
        for time in reversed(range(problem.steps)):
            values = problem.payoff(time, settings) + self._values[time + 1]
            for part, costs in enumerate(problem.switching_costs):
                by_new_label = np.moveaxis(values, part, -1)
                by_old_label = np.max(by_new_label[..., None, :] - costs, axis=-1)
                values = np.moveaxis(by_old_label, -1, part)
            self._values[time] = values

    def regret(self, time: int, state: np.ndarray, action: np.ndarray) -> float:
        _, reward = self._transition(time, state, action, 0)
        return max(self._values[time, *state] - reward - self._values[time + 1, *action], 0.0)


class Generators(SwitchingProblem):
    """Switch 13 generators on and off to meet the demand of each hour of a day. Starting one has a cost."""

    steps = 24
    parts = 13
    labels = 2
    largest = 1.0
    largest_offset = 50.0

    def draw(self, rng: np.random.Generator) -> None:
        self.outputs = rng.uniform(0.5, 2, self.parts)
        self.running_costs = self.outputs * rng.uniform(0.5, 2, self.parts)
        self.switching_costs = np.zeros((self.parts, 2, 2))
        self.switching_costs[:, 0, 1] = self.outputs * rng.uniform(0.3, 2, self.parts)
        daily = np.sin(2 * np.pi * (np.arange(self.steps) / self.steps + rng.random()))
        self.demands = self.outputs.sum() * (0.5 + 0.25 * daily + rng.normal(0, 0.05, self.steps))
        self.start = np.zeros(self.parts, int)

    def payoff(self, time: int, setting: np.ndarray) -> np.ndarray:
        unmet = np.maximum(self.demands[time] - setting @ self.outputs, 0.0)
        return -(setting @ self.running_costs) - 3 * unmet


class Dispatch(SwitchingProblem):
    """Assign five crews to six sites, as the work shifts among them. Only a site's most skilled crew earns there."""

    steps = 30
    parts = 5
    labels = 6
    largest = 5.0
    largest_offset = 15.0

    def draw(self, rng: np.random.Generator) -> None:
        sites = rng.random((self.labels, 2))
        distances = np.linalg.norm(sites[:, None] - sites, axis=2)
        self.switching_costs = distances * rng.uniform(0.3, 1, (self.parts, 1, 1))
        self.skills = rng.uniform(0.3, 1, (self.parts, self.labels))
        phases = np.arange(self.steps)[:, None] / rng.uniform(2, 6, self.labels)
        self.work = 1 + np.sin(phases + rng.uniform(0, 2 * np.pi, self.labels))
        self.start = rng.integers(self.labels, size=self.parts)

    def payoff(self, time: int, setting: np.ndarray) -> np.ndarray:
        is_at_site = setting[..., None] == np.arange(self.labels)
        return np.where(is_at_site, self.skills, 0.0).max(axis=-2) @ self.work[time]
