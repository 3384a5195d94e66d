"""Problems with something hidden. Their regret is against the best play on what can be known.

Each `state` is what the observations have shown so far, and the rules that solve it are those of the belief.
"""

from collections.abc import Sequence
from typing import Any

import gymnasium as gym
import numpy as np

from olta_gym.envs.solved.finite import FiniteProblem, State
from olta_gym.envs.solved.quadratic import Servo


class DiscreteEvidence(FiniteProblem):
    """The observation is the last number of the state, and the events depend on something that `reset` draws."""

    agent_settings = {"observations_only": True}
    NOTHING = 2  # as an observation

    def __init__(self, instance: int = 0, render_mode: str | None = None) -> None:
        super().__init__(instance, render_mode)
        self.observation_space = gym.spaces.Discrete(3)

    def chance_of_event_one(self, action: int) -> float:
        """Return it for one who knows what is hidden."""
        raise NotImplementedError

    def sample_transition(self, action: int) -> tuple[State, float]:
        event = int(self.np_random.random() < self.chance_of_event_one(action))
        return self.transition(self.time, self.state, action, event)

    def observe(self) -> Any:
        return self.state[-1]


class Tiger(DiscreteEvidence):
    """Open the door that hides no tiger, after paying to listen (Kaelbling, Littman and Cassandra, 1998).

    The state is how many more times it was heard behind door 1 than behind door 0, and a 1 once a door is open.
    An event is the door at which it is heard or found.
    """

    steps = 15
    action_count = 3
    largest = 15.0
    largest_offset = 0.0
    start = (0, 0, DiscreteEvidence.NOTHING)
    LISTEN = 2

    def draw(self, rng: np.random.Generator) -> None:
        self.accuracy = rng.uniform(0.75, 0.9)
        self.loss = rng.uniform(30, 100)

    def draw_hidden(self, rng: np.random.Generator) -> None:
        self.door = int(rng.integers(2))

    def chance_of_event_one(self, action: int) -> float:
        return self._chance(float(self.door), action)

    def _chance(self, behind_door_one: float, action: int) -> float:
        accuracy = self.accuracy if action == self.LISTEN else 1.0
        return behind_door_one * accuracy + (1 - behind_door_one) * (1 - accuracy)

    def chances(self, time: int, state: State, action: int) -> Sequence[float]:
        odds = (self.accuracy / (1 - self.accuracy)) ** state[0]
        chance = self._chance(odds / (1 + odds), action)
        return 1 - chance, chance

    def transition(self, time: int, state: State, action: int, event: int) -> tuple[State, float]:
        if action == self.LISTEN:
            return (state[0] + (1 if event else -1), 0, event), -1.0
        return (state[0], 1, self.NOTHING), -self.loss if event == action else 10.0

    def is_over(self, state: State) -> bool:
        return state[1] == 1


class Bandit(DiscreteEvidence):
    """Pull one of three arms, whose chances of a win are uniform from 0 to 1.

    The state is the losses and the wins of each arm. Event 1 is a win.
    """

    steps = 12
    action_count = 3
    largest = 12.0
    largest_offset = 2.0
    start = (0, 0, 0, 0, 0, 0, DiscreteEvidence.NOTHING)

    def draw(self, rng: np.random.Generator) -> None:
        pass

    def draw_hidden(self, rng: np.random.Generator) -> None:
        self.win_rates = rng.random(self.action_count)

    def chance_of_event_one(self, action: int) -> float:
        return self.win_rates[action]

    def chances(self, time: int, state: State, action: int) -> Sequence[float]:
        losses, wins = state[2 * action : 2 * action + 2]
        chance = (wins + 1) / (losses + wins + 2)
        return 1 - chance, chance

    def transition(self, time: int, state: State, action: int, event: int) -> tuple[State, float]:
        counts = list(state[:-1])
        counts[2 * action + event] += 1
        return (*counts, event), float(event)


def _redraw_prices(twin: "Warehouse", rng: np.random.Generator) -> None:
    twin.draw_hidden(rng)


class Warehouse(FiniteProblem):
    """Buy and sell on a forecast. Each order is placed before its price is known. The state is the stock."""

    agent_settings = {"resample": _redraw_prices}
    steps = 48
    action_count = 5
    largest = 8.0
    start = (0,)
    CAPACITY = 8
    ERROR = 0.3  # of the logarithm of a price

    def draw(self, rng: np.random.Generator) -> None:
        hours = np.arange(self.steps)
        waves = [np.sin(2 * np.pi * (hours / period + rng.random())) for period in (24, rng.uniform(7, 14))]
        self.forecast = (1 + 0.3 * waves[0] + 0.2 * waves[1]).tolist()
        self.fee = rng.uniform(0.01, 0.04)

    def draw_hidden(self, rng: np.random.Generator) -> None:
        self.prices = self.forecast * rng.lognormal(-(self.ERROR**2) / 2, self.ERROR, self.steps)

    def _trade(self, state: State, action: int, price: float) -> tuple[State, float]:
        stock = min(max(state[0] + action - 2, 0), self.CAPACITY)
        bought = stock - state[0]
        return (stock,), -price * bought - self.fee * bought**2

    def transition(self, time: int, state: State, action: int, event: int) -> tuple[State, float]:
        return self._trade(state, action, self.forecast[time])

    def sample_transition(self, action: int) -> tuple[State, float]:
        return self._trade(self.state, action, self.prices[self.time])


class NoisyServo(Servo):
    """The servo from a random start, with random pushes, and with noisy readings of the two positions alone.

    The state is the Kalman filter's estimate, by which the Riccati recursion's input is optimal.
    """

    agent_settings = {"observations_only": True}
    steps = 40
    strength = 4.0
    START = np.array([0.6, 0.6, 0.1, 0.1])  # deviations, as are the next two
    PUSHES = np.array([0.0, 0.0, 0.02, 0.02])
    READINGS = 0.1

    def __init__(self, instance: int = 0, render_mode: str | None = None) -> None:
        super().__init__(instance, render_mode)
        reach = self.obs_scale[:2] * (self.largest + abs(self.obs_offset[:2]))
        self.observation_space = gym.spaces.Box(-reach, reach, dtype=np.float64)

    def draw(self, rng: np.random.Generator) -> None:
        super().draw(rng)
        self.start = np.zeros(4)
        covariance = np.diag(self.START**2)
        gains = []
        for _ in range(self.steps + 1):
            gains.append(covariance[:, :2] @ np.linalg.inv(covariance[:2, :2] + self.READINGS**2 * np.eye(2)))
            covariance = covariance - gains[-1] @ covariance[:2]
            covariance = self.state_matrix @ covariance @ self.state_matrix.T + np.diag(self.PUSHES**2)
        self.kalman_gains = np.array(gains)

    def draw_hidden(self, rng: np.random.Generator) -> None:
        self.truth = self.START * rng.standard_normal(4)
        self.state = self._read(self.start, 0)

    def _read(self, predicted: np.ndarray, time: int) -> np.ndarray:
        """Draw a reading, and return the estimate after it."""
        self.reading = self.truth[:2] + self.READINGS * self.np_random.standard_normal(2)
        return predicted + self.kalman_gains[time] @ (self.reading - predicted[:2])

    def sample_transition(self, action: np.ndarray) -> tuple[np.ndarray, float]:
        push = self.strength * action
        cost = self.truth @ self.truth + push @ push
        drive = self.input_matrix @ push
        self.truth = self.state_matrix @ self.truth + drive + self.PUSHES * self.np_random.standard_normal(4)
        return self._read(self.state_matrix @ self.state + drive, self.time + 1), -cost

    def observe(self) -> np.ndarray:
        return self.obs_scale[:2] * (self.obs_offset[:2] + self.reading)
