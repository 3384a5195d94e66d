"""Keeping an interpreted search within `time_limit`, where one step of the model can be slow."""

import math
from typing import Any

from olta_gym.compiled.kernel import clock
from olta_gym.model import Action, Dynamics, Noise, State
from olta_gym.planners.simulation import Problem

_TIME_FOR_FIRST_ROLLOUTS = 0.7  # as a share, since steps vary


class OutOfTime(Exception):
    """The decision's time limit has passed."""


class Timed:
    """A model that refuses to step past a deadline. `steps` counts all that it has taken."""

    def __init__(self, model: Dynamics) -> None:
        self.model = model
        self.steps, self._seconds = 0, 0.0
        self.start(math.inf)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name == "model":
            raise AttributeError(name)
        return getattr(self.model, name)

    def start(self, deadline: float, choices: int = 2) -> None:
        """A search among this many actions begins."""
        self._deadline, self._choices = deadline, max(choices, 2)
        self._rollout_steps: int | None = None

    def step(self, state: State, action: Action, rng: Noise) -> tuple[State, float, bool]:
        started = clock()
        if started > self._deadline:
            raise OutOfTime
        outcome = self.model.step(state, action, rng)
        self.steps += 1
        self._seconds += clock() - started
        return outcome

    def affordable_steps(self) -> int:
        """How long rollouts may be if each action is to have one. All of a search's get the same, to be fair."""
        if self._rollout_steps is None:
            steps = (self._deadline - clock()) * self.steps / max(self._seconds, 1e-9)
            self._rollout_steps = max(int(_TIME_FOR_FIRST_ROLLOUTS * steps / self._choices) - 1, 0)
        return self._rollout_steps


class TimedProblem(Problem):
    """Its rollouts are cut to what the time allows."""

    model: Any  # a `Timed` one

    def roll_out(self, state: State, length: int) -> tuple[float, int]:
        return Problem.roll_out(self, state, min(length, self.model.affordable_steps()))
