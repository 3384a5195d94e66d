"""The cross-entropy method, which crosses the ridges that stop small changes of one plan."""

import numpy as np

from olta_gym.planners.cem import constants as C
from olta_gym.planners.cem.controls import Control, Outcomes
from olta_gym.planners.cem.sampling import curves

_SPREAD = getattr(C,"SPREAD",0.7)
_ELITES = getattr(C,"ELITES",0.15)
_FORESIGHT = getattr(C,"FORE",1.0)  # the discount by which a step's action is credited with later rewards
_SPACINGS = getattr(C,"SPACINGS",(1.0, 2.0, 4.0, 10.0))  # from knot to knot, in thirtieths of the plan


class CrossEntropy:
    """Generations of wide samples around a mean, which starts at a plan and moves to their elites."""

    def __init__(self, actions: np.ndarray, runs: float, rng: np.random.Generator) -> None:
        self._means, self._spread, self._rng = [actions], np.full(actions.shape, _SPREAD), rng
        self._size = max(round(getattr(C,"POP",2.0) * np.sqrt(runs)), 8)
        self.generations_left = max(int(runs // (self._size + 1)), 2)

    def propose(self, room: int) -> list[Control]:
        """The mean first."""
        mean, count = self._means[0], max(min(self._size, room - 1), 0) * (self.generations_left > 0)
        spacings = np.maximum(self._rng.choice(_SPACINGS, count) * len(mean) / 30, 1.0)
        samples = mean + self._spread * curves(spacings, *mean.shape, self._rng)
        return [Control(offsets) for offsets in [mean, *samples.clip(-1.0, 1.0)]]

    def learn(self, found: Outcomes) -> None:
        """Each step has its own elites, by the rewards that soon follow it."""
        self.generations_left -= 1
        steps = np.arange(found.rewards.shape[1])
        ahead = (steps[:, None] - steps) * 30 / len(steps)
        rewards = np.where(found.rewards > -np.inf, found.rewards, 0.0)
        rewards[np.arange(len(rewards)), found.runs.steps - 1] += found.values - rewards.sum(axis=1)
        credits = rewards @ (np.where(ahead >= 0, _FORESIGHT ** abs(ahead), 0.0) if _FORESIGHT else np.ones_like(ahead))
        elites = np.argsort(-credits, axis=0)[: max(round(_ELITES * len(credits)), 2)]
        actions, weights = found.actions[elites, steps], np.log((len(elites) + 0.5) / np.arange(1, len(elites) + 1))
        self._means = [np.average(actions, axis=0, weights=weights)]
        k = getattr(C,"KEEP",0.6)
        self._spread = k * self._spread + (1 - k) * actions.std(axis=0)
