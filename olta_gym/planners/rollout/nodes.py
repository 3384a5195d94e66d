"""A policy's action, or the outcome of a comparison, as a plan."""

from collections.abc import Callable, Sequence

import numpy as np

from olta_gym.model import Action, State
from olta_gym.planners.contract import Sketch
from olta_gym.planners.rollout.comparison import Comparison
from olta_gym.planners.rollout.rollouts import advantage
from olta_gym.planners.simulation import Simulation


class RolloutNode:
    """It has samples only where a comparison made some."""

    def __init__(self, action: Action, tried: int, states: Sequence[State] = (), returns: Sequence[float] = ()) -> None:
        self.action, self.tried, self.states, self.returns = action, tried, states, returns
        self.children: dict[Action, RolloutNode] = {}

    @classmethod
    def of(cls, comparison: Comparison, best: int, as_action: Callable[[np.ndarray], Action]) -> "RolloutNode":
        node = cls(None, 0)
        for arm, action in enumerate(map(as_action, comparison.actions)):
            if len(returns := comparison.returns[arm]):
                node.children[action] = cls(None, 0, comparison.reached[arm], returns.tolist())
                node.tried |= 1 << action if isinstance(action, int) else 1
                node.action = action if arm == best else node.action
        return node

    def samples_of(self, action: Action) -> tuple[Sequence[State], Sequence[float]]:
        child = self.children.get(action)
        return (child.states, child.returns) if child else ((), ())

    def return_variance(self) -> float:
        return float(np.var(self.returns)) if len(self.returns) else np.inf

    def cloud(self, simulation: Simulation, state: State) -> np.ndarray:
        return simulation.features([*(self.states or [state]), state])

    def frozen(self) -> "RolloutNode":
        return self


def sketch_of(comparison: Comparison, best: int, is_a_check: bool) -> Sketch | None:
    """Each candidate's mean advantage over the policy's action, as its samples came in."""
    if not len(policys := comparison.returns[0]):
        return None
    lines = []
    for arm in sorted(range(len(comparison.returns)), key=lambda arm: arm == best):
        counts = np.arange(1, len(returns := comparison.returns[arm]) + 1)
        lines.append(np.column_stack([[0, *counts], [0, *(np.cumsum(returns - policys[: len(counts)]) / counts)]]))
    if not is_a_check:
        return Sketch("rollout: actions on the same noise", "paired rollouts", "advantage over the first action", lines)
    holds = best == 0
    gain = advantage(comparison.returns[best], policys)[0]
    finding = "the policy's action holds" if holds else f"another action is better by {gain:.3g}"
    return Sketch(f"check: {finding}", "paired rollouts", "advantage over the policy's action", lines, holds)
