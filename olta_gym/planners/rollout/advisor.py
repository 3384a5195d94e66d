"""The policy in force: random at first, or the user's, and then the learned one."""

import numpy as np

from olta_gym.planners.rollout.learner import Learner
from olta_gym.planners.rollout.stepping import PairedStepper, Places

_FOR_PRACTICE, _FOR_PLAY = 60, 400  # updates, before the network is asked
_NEAREST, _FURTHEST = 0.05, 1.0  # of half a Box, for a candidate


class Advisor:
    def __init__(self, stepper: PairedStepper, has_users_policy: bool, budget: int, rng: np.random.Generator) -> None:
        self._stepper, self._rng, self._fewest_updates = stepper, rng, min(_FOR_PLAY, budget // 40 + 1)
        self.learner: Learner | None = None
        #: Until the learned one has beaten it.
        self.follows_the_user = has_users_policy

    @property
    def has_learned(self) -> bool:
        return self.learner is not None and self.learner.updates >= self._fewest_updates

    def _preferences(self, places: Places, draws: np.ndarray | None = None, is_practice: bool = False) -> np.ndarray:
        """Places with the same number in `draws` get the same random ones."""
        if self.learner and (self.has_learned or (is_practice and self.learner.updates >= _FOR_PRACTICE)):
            return self.learner.preferences(places.seen, places.steps_left)
        draws = np.arange(len(places.seen)) if draws is None else draws
        return self._rng.uniform(-1, 1, (draws.max() + 1, self._stepper.outputs))[draws]

    def learned_actions(self, places: Places, allowed: np.ndarray, draws: np.ndarray | None = None) -> np.ndarray:
        preferences = self._preferences(places, draws)
        return (
            preferences.clip(-1, 1) if self._stepper.is_box else np.where(allowed, preferences, -np.inf).argmax(axis=1)
        )

    def actions(self, places: Places, allowed: np.ndarray, draws: np.ndarray | None = None) -> np.ndarray:
        if self.follows_the_user:
            return self._stepper.users_actions(places.states)
        return self.learned_actions(places, allowed, draws)

    def values(self, places: Places) -> np.ndarray:
        if self.learner and self.has_learned:
            return self.learner.values(places.seen, places.steps_left)
        return self._stepper.stepper.values(places.states)

    def candidates(
        self, places: Places, allowed: np.ndarray, size: int, is_random: bool
    ) -> tuple[np.ndarray, np.ndarray]:
        """[place, candidate]: the actions, the policy's first, and whether each is allowed.

        The others are its next best, or with `is_random` drawn with a leaning to those. In a Box they lie around it.
        """
        rng, count = self._rng, len(places.seen)
        preferences = self._preferences(places, is_practice=is_random)
        users = self._stepper.users_actions(places.states) if self.follows_the_user else None
        if self._stepper.is_box:
            centre = preferences.clip(-1, 1) if users is None else users
            sizes = _NEAREST * (_FURTHEST / _NEAREST) ** rng.random((count, size // 2, 1))
            offsets = sizes * rng.normal(size=(count, size // 2, centre.shape[1]))
            offsets = np.concatenate([np.zeros_like(centre)[:, None], offsets, -offsets], axis=1)[:, :size]
            return (centre[:, None] + offsets).clip(-1, 1), np.ones((count, size), bool)
        rows = np.arange(count)[:, None]
        ranks = np.argsort(np.argsort(np.where(allowed, -preferences, np.inf), axis=1), axis=1).astype(float)
        waits = ranks * rng.exponential(size=ranks.shape) if is_random else ranks
        if users is not None:
            waits[rows[:, 0], users] = -1.0
        actions = np.argsort(np.where(allowed, waits, np.inf), axis=1)[:, :size]
        return actions, allowed[rows, actions]
