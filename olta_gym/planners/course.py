"""A sequence of actions with the states that it should lead to, as a plan."""

from typing import NamedTuple

import numpy as np

from olta_gym.compiled.jit import load
from olta_gym.model import TERMINATED, Action, Rows, State
from olta_gym.planners.contract import Situation
from olta_gym.planners.simulation import Simulation
from olta_gym.planners.stepping.runs import ALL_STATES, Runs, take
from olta_gym.planners.stepping.stepper import Stepper


class Course(NamedTuple):
    """`runs` are one or more simulations of `actions`, with all their states."""

    actions: list[Action]
    runs: Runs
    #: [run, step]: the return from that step on, with the leaf value at the end.
    tails: np.ndarray
    #: [step, feature]: of the first run, after that step.
    path: np.ndarray
    #: [feature]: how much each usually changes in a step.
    stride: np.ndarray

    @property
    def terminates(self) -> bool:
        return bool(self.runs.ends[0] == TERMINATED)

    def drift(self, step: int, features: np.ndarray) -> float:
        """How far a state is from the one predicted after so many steps, in units of a step's usual change."""
        if step > len(self.path) or features.shape != self.stride.shape:
            return np.inf
        return float((abs(features - self.path[step - 1]) / self.stride).max(initial=0.0))


def tails_of(rewards: np.ndarray, steps: np.ndarray, beyond: np.ndarray, discount: float) -> np.ndarray:
    """[run, step]: the discounted return from each step on. `beyond` is the value after a run's last step."""
    tails = np.zeros((len(rewards), rewards.shape[1] + 1))
    for run, count in enumerate(steps.tolist()):
        values = [float(beyond[run])]
        for reward in rewards[run, :count].tolist()[::-1]:
            values.append(reward + discount * values[-1])
        tails[run, : count + 1] = values[::-1]
    return tails


def stride_of(start: np.ndarray, path: np.ndarray) -> np.ndarray:
    """A feature that the plan leaves as it is must stay so, but for rounding."""
    change = abs(path[1:] - path[:-1]).sum(axis=0) + (abs(path[0] - start) if start.shape == path.shape[1:] else 0.0)
    return np.maximum(change / len(path), 1e-5 * abs(path).max(axis=0) + 1e-12)


def make_course(
    stepper: Stepper, root: Rows, now: Situation, actions: np.ndarray, repeats: int, discount: float
) -> Course:
    """Simulate the actions with fresh noise, as far as the calls that are left allow."""
    played = actions[: max(stepper.account.calls_left, 0)]
    runs = Runs.empty(0, 0, root[:0])
    if len(played):
        origins = np.zeros(repeats, np.int64)
        repeated = np.repeat(played[None], repeats, axis=0)
        runs = stepper.run(root, origins, repeated, keep=ALL_STATES, keeps_checkpoints=stepper.world.hides_state)
    return describe(stepper, root, actions.tolist(), runs, discount, now.steps_left)


def describe(
    stepper: Stepper, root: Rows, actions: list[Action], runs: Runs, discount: float, steps_left: int
) -> Course:
    """A course from its runs. With none, it is only its first action."""
    if not len(runs.steps):
        return Course(actions[:1], runs, np.zeros((0, 2)), np.zeros((0, 0)), np.zeros(0))
    length, steps = runs.rewards.shape[1], int(runs.steps[0])
    beyond = np.zeros(len(runs.steps))
    if stepper.has_leaf:
        going_on = np.flatnonzero((runs.ends == 0) & (runs.steps != steps_left))
        beyond[going_on] = stepper.values(take(runs.states, going_on * length + runs.steps[going_on] - 1))
    path = stepper.features(runs.states[:steps])
    stride = stride_of(stepper.features(root)[0], path)
    return Course(actions[:steps], runs, tails_of(runs.rewards, runs.steps, beyond, discount), path, stride)


class CourseNode:
    """A course from one of its steps on. `weighed` are the actions that the search chose among, as bits."""

    def __init__(self, course: Course, step: int, weighed: int) -> None:
        self.course, self.step, self._weighed = course, step, weighed
        self.action: Action = course.actions[step] if step < len(course.actions) else None
        self.tried = 0 if self.action is None else weighed

    @property
    def children(self) -> dict[Action, "CourseNode"]:
        if self.action is None:
            return {}
        return {self.action: CourseNode(self.course, self.step + 1, self._weighed)}

    def _runs_here(self) -> list[int]:
        return np.flatnonzero(self.course.runs.steps >= self.step).tolist() if self.step else []

    @property
    def states(self) -> list[State]:
        runs = self.course.runs
        return [load(runs.states, run * runs.rewards.shape[1] + self.step - 1, None) for run in self._runs_here()]

    @property
    def returns(self) -> np.ndarray:
        return self.course.tails[self._runs_here(), self.step - 1]

    def return_variance(self) -> float:
        returns = self.children[self.action].returns
        return float(np.var(returns)) if len(returns) else np.inf

    def cloud(self, simulation: Simulation, state: State) -> np.ndarray:
        return simulation.features([*self.states, state])

    def frozen(self) -> "CourseNode":
        return self
