"""Problems with a few actions and finitely many states, solved by backward induction."""

from collections.abc import Sequence
from typing import Any, TypeAlias

import gymnasium as gym
import numpy as np

from olta_gym.envs.solved.problem import Problem
from olta_gym.messages import checks

State: TypeAlias = tuple[int, ...]


class FiniteProblem(Problem[State, int]):
    """The instance shuffles the actions, so the number that an agent plays says nothing of what it does."""

    action_count: int

    def legal(self, state: State) -> Sequence[int]:
        """Return the actions that may be played, as the rules number them."""
        return range(self.action_count)

    def draw_actions(self, rng: np.random.Generator) -> gym.Space:
        self.meanings: list[int] = rng.permutation(self.action_count).tolist()
        return gym.spaces.Discrete(self.action_count)

    def decode(self, action: Any) -> int:
        if type(action) is not int or not 0 <= action < self.action_count:
            action = checks.whole("action", np.asarray(action)[()], 0, self.action_count - 1)
        return self.meanings[action]

    def naive_action(self, rng: np.random.Generator) -> int:
        legal = self.legal(self.state)
        return self.meanings.index(legal[int(rng.integers(len(legal)))])

    def solve(self) -> "ValueTable":
        return ValueTable(self)


class OrderingProblem(FiniteProblem):
    """Each action is played once. The state is a number, and then for each action a 1 if it has been played.

    The mask is in `action_masks()` and in `info`. A masked action counts as the first one that is still open.
    """

    def legal(self, state: State) -> Sequence[int]:
        return [action for action, is_played in enumerate(state[1:]) if not is_played]

    def after(self, state: State, action: int, number: int) -> State:
        """Return the state with this action marked as played, and with a new first number."""
        return number, *state[1 : action + 1], 1, *state[action + 2 :]

    def decode(self, action: Any) -> int:
        meaning = super().decode(action)
        return self.legal(self.state)[0] if self.state[1 + meaning] else meaning

    def action_masks(self) -> np.ndarray:
        """Return for each action whether it may be played."""
        return np.array([not self.state[1 + meaning] for meaning in self.meanings])

    def info(self) -> dict[str, Any]:
        return {"action_mask": self.action_masks().astype(np.int8)}


class ValueTable:
    """The value of every state that can be reached, at every time at which it can."""

    def __init__(self, problem: FiniteProblem) -> None:
        self._problem = problem
        self._values: list[dict[State, float]] = [{} for _ in range(problem.steps)]

    def _value(self, time: int, state: State) -> float:
        if time == self._problem.steps or self._problem.is_over(state):
            return 0.0
        known = self._values[time]
        if state not in known:
            best = -np.inf
            for action in self._problem.legal(state):
                best = max(best, self._q_value(time, state, action))
            known[state] = best
        return known[state]

    def _q_value(self, time: int, state: State, action: int) -> float:
        total = 0.0
        for event, chance in enumerate(self._problem.chances(time, state, action)):
            following, reward = self._problem.transition(time, state, action, event)
            total += chance * (reward + self._value(time + 1, following))
        return total

    def regret(self, time: int, state: State, action: int) -> float:
        return self._value(time, state) - self._q_value(time, state, action)
