"""Routing, scheduling, packing and a maze: problems with a few actions and no noise."""

import itertools

import numpy as np

from olta_gym.envs.solved.finite import FiniteProblem, OrderingProblem, State


class Courier(OrderingProblem):
    """Deliver to 13 addresses so that the customers' waits add up to the least: the travelling repairman problem."""

    steps = 13
    action_count = 13
    largest = 13.0
    start = (13,) + (0,) * 13  # the depot is the last place

    def draw(self, rng: np.random.Generator) -> None:
        places = rng.random((self.action_count + 1, 2))
        self.distances = np.linalg.norm(places[:, None] - places, axis=2).tolist()

    def transition(self, time: int, state: State, action: int, event: int) -> tuple[State, float]:
        waiting = self.steps - time
        return self.after(state, action, action), -waiting * self.distances[state[0]][action]


class Jobs(OrderingProblem):
    """Order 15 jobs on one machine. Each pays a fine for every hour by which it is late: total weighted tardiness."""

    steps = 15
    action_count = 15
    largest = 150.0
    largest_offset = 100.0
    start = (0,) * 16  # the hour comes first

    def draw(self, rng: np.random.Generator) -> None:
        self.durations = rng.integers(1, 11, self.action_count).tolist()
        self.deadlines = (sum(self.durations) * rng.uniform(0.1, 0.7, self.action_count)).tolist()
        self.fines = rng.uniform(0.5, 3, self.action_count).tolist()

    def transition(self, time: int, state: State, action: int, event: int) -> tuple[State, float]:
        hour = state[0] + self.durations[action]
        return self.after(state, action, hour), -self.fines[action] * max(hour - self.deadlines[action], 0)


class Knapsack(FiniteProblem):
    """Take or leave each of 40 known items in turn, within a weight and a volume. The state is what is left of both."""

    steps = 40
    action_count = 2
    largest = 60.0
    largest_offset = 20.0
    start = (60, 60)
    TAKE = 1

    def draw(self, rng: np.random.Generator) -> None:
        sizes = rng.integers(1, 13, (self.steps, 2))
        self.sizes = sizes.tolist()
        self.values = (sizes.sum(axis=1) * rng.uniform(0.5, 1.5, self.steps)).tolist()

    def transition(self, time: int, state: State, action: int, event: int) -> tuple[State, float]:
        weight, volume = self.sizes[time]
        left = state[0] - weight, state[1] - volume
        if action == self.TAKE and min(left) >= 0:
            return left, self.values[time]
        return state, 0.0


class Maze(FiniteProblem):
    """Fetch a key from one corner of a maze, and leave by another. Only leaving pays, and the sooner the more.

    The state is the row, the column, and 1 once the key is held.
    """

    steps = 130  # enough to pass every cell twice
    action_count = 4
    largest = 7.0
    largest_offset = 0.0
    start = (0, 0, 0)
    SIDE = 8
    MOVES = ((0, 1), (1, 0), (0, -1), (-1, 0))
    KEY = (0, SIDE - 1)
    EXIT = (SIDE - 1, 0)

    def draw(self, rng: np.random.Generator) -> None:
        """Open the passages of a random spanning tree, by Kruskal's algorithm."""
        cells = list(itertools.product(range(self.SIDE), repeat=2))
        walls = [((row, column), (row + down, column + right)) for row, column in cells for down, right in self.MOVES]
        regions = {cell: cell for cell in cells}
        self.passages = set()
        for index in rng.permutation(len(walls)):
            one, other = walls[index]
            if other in regions and regions[one] != regions[other]:
                self.passages |= {(one, other), (other, one)}
                regions |= {cell: regions[one] for cell in cells if regions[cell] == regions[other]}

    def transition(self, time: int, state: State, action: int, event: int) -> tuple[State, float]:
        row, column, keys = state
        down, right = self.MOVES[action]
        cell = row + down, column + right
        if ((row, column), cell) not in self.passages:
            return state, 0.0
        following = (*cell, 1 if cell == self.KEY else keys)
        return following, (1 - 0.5 * time / self.steps if self.is_over(following) else 0.0)

    def is_over(self, state: State) -> bool:
        return state == (*self.EXIT, 1)
