"""Stocks, prices, stopping, hazards and random MDPs: problems with a few actions and with noise."""

import math
from collections.abc import Sequence

import numpy as np

from olta_gym.envs.solved.finite import FiniteProblem, State


def _binomial(trials: int, chance: float) -> list[float]:
    return [math.comb(trials, hits) * chance**hits * (1 - chance) ** (trials - hits) for hits in range(trials + 1)]


class RandomMDP(FiniteProblem):
    """In each of 100 states, each of five actions has a random reward and leads to one of three random states."""

    steps = 50
    action_count = 5
    largest = 99.0
    start = (0,)

    def draw(self, rng: np.random.Generator) -> None:
        pairs = 100, self.action_count
        self.successors = rng.integers(100, size=(*pairs, 3)).tolist()
        self.probabilities = rng.dirichlet(np.ones(3), pairs).tolist()
        self.rewards = rng.lognormal(-0.5, 1, pairs).tolist()

    def chances(self, time: int, state: State, action: int) -> Sequence[float]:
        return self.probabilities[state[0]][action]

    def transition(self, time: int, state: State, action: int, event: int) -> tuple[State, float]:
        return (self.successors[state[0]][action][event],), self.rewards[state[0]][action]


class Inventory(FiniteProblem):
    """Order for a shop whose demand follows the days of the week. An order has a fixed cost, and takes a day to come.

    The state is the stock and the order under way. Demand that the stock cannot meet is lost.
    """

    steps = 42
    action_count = 5
    largest = 24.0
    largest_offset = 25.0
    start = (6, 0)
    CRATE = 3
    SHELF = 24

    def draw(self, rng: np.random.Generator) -> None:
        self.demands = [_binomial(8, chance) for chance in rng.uniform(0.2, 0.7, 7).tolist()]
        self.order_cost = rng.uniform(2, 6)
        self.holding_cost = rng.uniform(0.1, 0.3)

    def chances(self, time: int, state: State, action: int) -> Sequence[float]:
        return self.demands[time % 7]

    def transition(self, time: int, state: State, action: int, event: int) -> tuple[State, float]:
        stock, coming = state
        sold = min(stock, event)
        ordered = self.CRATE * action
        cost = self.holding_cost * (stock - sold)
        if ordered:
            cost += self.order_cost + ordered
        return (min(stock - sold + coming, self.SHELF), ordered), 3 * sold - cost


class Pricing(FiniteProblem):
    """Set each day's price for a hotel's 25 rooms. Three people ask each day, and those who ask later will pay more."""

    steps = 60
    action_count = 6
    largest = 25.0
    start = (25,)
    PRICES = (0.6, 0.9, 1.3, 1.8, 2.5, 3.5)

    def draw(self, rng: np.random.Generator) -> None:
        budgets = np.linspace(rng.uniform(0.5, 0.9), rng.uniform(1.1, 1.8), self.steps).tolist()
        self.sales = [[_binomial(3, math.exp(-price / budget)) for price in self.PRICES] for budget in budgets]

    def chances(self, time: int, state: State, action: int) -> Sequence[float]:
        return self.sales[time][action]

    def transition(self, time: int, state: State, action: int, event: int) -> tuple[State, float]:
        sold = min(state[0], event)
        return (state[0] - sold,), sold * self.PRICES[action]


class HouseSale(FiniteProblem):
    """Accept an offer for a house, or pay for another week's wait. The state is the offer, and 1 once it is sold."""

    steps = 40
    action_count = 2
    largest = 11.0
    largest_offset = 0.0
    start = (0, 0)
    ACCEPT = 1

    def draw(self, rng: np.random.Generator) -> None:
        self.offers = (1 + np.cumsum(rng.uniform(0.05, 0.25, 12))).tolist()
        weights = rng.uniform(0.7, 0.9) ** np.arange(12)
        self.probabilities = (weights / weights.sum()).tolist()
        self.upkeep = rng.uniform(0.01, 0.04)

    def chances(self, time: int, state: State, action: int) -> Sequence[float]:
        return self.probabilities

    def transition(self, time: int, state: State, action: int, event: int) -> tuple[State, float]:
        if action == self.ACCEPT:
            return (state[0], 1), self.offers[state[0]]
        return (event, 0), -self.upkeep

    def is_over(self, state: State) -> bool:
        return state[1] == 1


class Boiler(FiniteProblem):
    """Run a boiler gently or hard, or service it. When it is worn and run hard, it may burst, which ends the episode.

    The state is the wear, and 1 once it has burst. Running hard always pays more in the steps in which nothing bursts.
    """

    steps = 150
    action_count = 3
    largest = 5.0
    largest_offset = 0.0
    start = (0, 0)
    GENTLE, HARD, SERVICE = range(3)
    HOLDS, WEARS, BURSTS = range(3)
    MOST_WEAR = 5

    def draw(self, rng: np.random.Generator) -> None:
        self.hazard = rng.uniform(0.015, 0.03)
        self.hard_output = rng.uniform(1.3, 1.6)
        self.service_cost = rng.uniform(0.1, 0.5)

    def chances(self, time: int, state: State, action: int) -> Sequence[float]:
        if action != self.HARD:
            return 0.9, 0.1, 0.0
        burst = self.hazard * (state[0] / self.MOST_WEAR) ** 2
        return 0.7 - burst, 0.3, burst

    def transition(self, time: int, state: State, action: int, event: int) -> tuple[State, float]:
        wear = state[0]
        if action == self.SERVICE:
            return (0, 0), -self.service_cost
        if event == self.BURSTS:
            return (wear, 1), -30.0
        if event == self.WEARS:
            wear = min(wear + 1, self.MOST_WEAR)
        return (wear, 0), (self.hard_output if action == self.HARD else 1.0)

    def is_over(self, state: State) -> bool:
        return state[1] == 1


class Training(FiniteProblem):
    """Work for a wage, or study a subject. Only the last step pays for study, and one subject pays too little.

    The state is the level in each subject. A step of study gains a level only by chance.
    """

    steps = 110
    action_count = 4
    largest = 5.0
    start = (0, 0, 0)
    WORK = 3
    PASSES = 1
    TOP_LEVEL = 5

    def draw(self, rng: np.random.Generator) -> None:
        self.pass_rate = rng.uniform(0.15, 0.3)
        gains_over_wage = rng.permutation([rng.uniform(0.1, 0.5), rng.uniform(1.5, 2.5), rng.uniform(3, 5)])
        self.prizes = (gains_over_wage / self.pass_rate).tolist()

    def chances(self, time: int, state: State, action: int) -> Sequence[float]:
        return 1 - self.pass_rate, self.pass_rate

    def transition(self, time: int, state: State, action: int, event: int) -> tuple[State, float]:
        levels = list(state)
        reward = 0.0
        if action == self.WORK:
            reward = 1.0
        elif event == self.PASSES:
            levels[action] = min(levels[action] + 1, self.TOP_LEVEL)
        if time == self.steps - 1:
            reward += sum(prize * level for prize, level in zip(self.prizes, levels, strict=True))
        return tuple(levels), reward
