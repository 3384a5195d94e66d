"""Problems with one continuous state and one continuous action, solved by dynamic programming on a fine grid."""

from typing import TypeAlias

import numpy as np

from olta_gym.envs.solved.problem import BoxProblem

#: One number in a step, and a whole grid of them in the solver.
Numbers: TypeAlias = float | np.ndarray
_STATES = np.linspace(0, 1, 801)
_ACTIONS = np.linspace(-1, 1, 201)


class ScalarProblem(BoxProblem[float]):
    """The state is a number from 0 to 1. The chances of events are the same in every step."""

    largest = 1.0

    def move(self, time: int, state: Numbers, action: Numbers, event: int) -> tuple[Numbers, Numbers]:
        """Return the next state and the reward."""
        raise NotImplementedError

    def transition(self, time: int, state: float, action: np.ndarray, event: int) -> tuple[float, float]:
        following, reward = self.move(time, state, float(action[0]), event)
        return float(following), float(reward)

    def solve(self) -> "ValueGrid":
        return ValueGrid(self)


class ValueGrid:
    """Values between the points of the grid are interpolated linearly."""

    def __init__(self, problem: ScalarProblem) -> None:
        self._move = problem.move
        self._chances = problem.chances(0, problem.start, np.zeros(1))
        self._values = np.zeros((problem.steps + 1, len(_STATES)))
        for time in reversed(range(problem.steps)):
            self._values[time] = np.max(self._q_value(time, _STATES[:, None], _ACTIONS), axis=1)

    def _q_value(self, time: int, state: Numbers, action: Numbers) -> Numbers:
        total: Numbers = 0.0
        for event, chance in enumerate(self._chances):
            following, reward = self._move(time, state, action, event)
            total = total + chance * (reward + np.interp(following, _STATES, self._values[time + 1]))
        return total

    def regret(self, time: int, state: float, action: np.ndarray) -> float:
        value = np.interp(state, _STATES, self._values[time])
        return max(float(value - self._q_value(time, state, action[0])), 0.0)


def _clipped(state: Numbers) -> Numbers:
    return np.minimum(np.maximum(state, 0.0), 1.0)


class PumpedStorage(ScalarProblem):
    """Pump water up when power is cheap and release it when it is dear, for the hours of a week at known prices."""

    steps = 168
    start = 0.0
    largest_offset = 0.5

    def draw(self, rng: np.random.Generator) -> None:
        days = np.arange(self.steps) / 24
        daily = 0.3 * np.sin(2 * np.pi * (days + rng.random()))
        weather = 0.2 * np.sin(2 * np.pi * (days / rng.uniform(2, 5) + rng.random()))
        self.prices = np.exp(daily + weather + rng.normal(0, 0.08, self.steps))
        self.efficiency = rng.uniform(0.75, 0.9)

    def move(self, time: int, state: Numbers, action: Numbers, event: int) -> tuple[Numbers, Numbers]:
        level = _clipped(state + action / 8)
        bought = np.maximum(level - state, 0.0) / self.efficiency
        sold = np.maximum(state - level, 0.0)
        return level, self.prices[time] * (sold - bought)


class Charging(ScalarProblem):
    """Charge a car at known prices. Haste wears the battery, and only the last step fines what charge it lacks."""

    steps = 120
    largest_offset = 0.05

    def draw(self, rng: np.random.Generator) -> None:
        self.prices = 1 + 0.3 * np.sin(np.arange(self.steps) / rng.uniform(8, 25) + rng.uniform(0, 2 * np.pi))
        self.wear = rng.uniform(20, 50)
        self.start = rng.uniform(0.1, 0.3)

    def move(self, time: int, state: Numbers, action: Numbers, event: int) -> tuple[Numbers, Numbers]:
        level = _clipped(state + action / 50)
        charged = level - state
        cost = self.prices[time] * charged + self.wear * charged**2
        if time == self.steps - 1:
            cost = cost + 4 * (1 - level) ** 2
        return level, -cost


class Ferry(ScalarProblem):
    """Steer up a channel through cross currents, and keep to the calm water. Many courses are locally the best."""

    steps = 50

    def draw(self, rng: np.random.Generator) -> None:
        self.waves = [(rng.uniform(-0.3, 0.3), rng.uniform(8, 25), rng.uniform(0, 2 * np.pi)) for _ in range(3)]
        self.eddies = rng.uniform(4, 10)
        self.start = rng.uniform(0.3, 0.7)

    def move(self, time: int, state: Numbers, action: Numbers, event: int) -> tuple[Numbers, Numbers]:
        current = 0.015 * np.sin(self.eddies * state + 0.2 * time)
        place = _clipped(state + 0.05 * np.sin(action) + current)
        swell = sum(np.sin(along * time + across * state + phase) for along, across, phase in self.waves)
        return place, -swell - 0.5 * action**2


class Fishery(ScalarProblem):
    """Choose each year's share of the fish to catch. What is left grows logistically, in good years and in bad."""

    steps = 40
    largest_offset = 0.5

    def draw(self, rng: np.random.Generator) -> None:
        self.growth = rng.uniform(0.25, 0.45)
        self.start = rng.uniform(0.1, 0.4)

    def chances(self, time: int, state: float, action: np.ndarray) -> tuple[float, ...]:
        return 0.25, 0.5, 0.25

    def move(self, time: int, state: Numbers, action: Numbers, event: int) -> tuple[Numbers, Numbers]:
        share = 0.3 * (1 + action)
        left = state * (1 - share)
        year = (0.8, 1.0, 1.2)[event]
        stock = _clipped(year * (left + self.growth * left * (1 - left)))
        return stock, share * state - 0.3 * share**2
