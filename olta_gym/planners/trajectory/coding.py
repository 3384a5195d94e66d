"""Actions as the optimisers see them: points whose coordinates lie between −1 and 1."""

import numpy as np

from olta_gym.actions import ActionBox, ActionList
from olta_gym.model import Action

_CHOSEN_SCORE = 0.25  # and its negative for the other actions, so that noise or feedback can change the choice


class Coding:
    """A `Box` is scaled to that range. Finitely many actions get an axis each, and the greatest coordinate wins."""

    def __init__(self, actions: ActionList | ActionBox) -> None:
        self._box = actions if isinstance(actions, ActionBox) else None
        self.is_box = self._box is not None
        self.axes = actions.count
        self.middle = np.zeros(0)
        self.half_width = np.zeros(0)
        #: For each axis of a `Box`, how many whole numbers it stands for. It is zero on a continuous axis.
        self.label_counts = np.zeros(0, int)
        if box := self._box:
            self.axes = len(box.low)
            self.middle = box.low / 2 + box.high / 2
            self.half_width = box.high / 2 - box.low / 2
            self.label_counts = np.rint(np.where(box.is_whole, box.high - box.low, 0))

    def decode(self, points: np.ndarray) -> np.ndarray:
        """Return the action that the model takes for each point, whose coordinates are the last axis."""
        if self.is_box:
            return self.middle + self.half_width * points.clip(-1.0, 1.0)
        return points.argmax(axis=-1)

    def encode(self, played: np.ndarray) -> np.ndarray:
        """Return the point that stands for each action that was played."""
        if self._box:
            return (self._box.rounded(played) - self.middle) / np.where(self.half_width > 0, self.half_width, 1.0)
        return np.where(played[..., None] == np.arange(self.axes), _CHOSEN_SCORE, -_CHOSEN_SCORE)

    def as_actions(self, points: np.ndarray) -> list[Action]:
        """Return the actions of a sequence of points, in the form that a plan holds."""
        actions = self.decode(points).tolist()
        return list(map(tuple, actions)) if self.is_box else actions
