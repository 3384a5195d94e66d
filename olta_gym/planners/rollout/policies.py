"""The policies that rollouts can follow."""

from typing import Protocol

import numpy as np

from olta_gym.planners.rollout.stepping import PairedStepper, Places
from olta_gym.policy.encoding import Encoding
from olta_gym.policy.network import Network

_NEAREST = 0.05  # of half a Box, for a candidate


class BasePolicy(Protocol):
    def preferences(self, places: Places, samples: np.ndarray) -> np.ndarray:
        """Return a row for each place: a score for each action, or in a `Box` the action itself.

        Places with the same number in `samples` get the same random draws.
        """


class RandomPolicy:
    """It plays each allowed action equally often."""

    def __init__(self, stepper: PairedStepper, rng: np.random.Generator) -> None:
        self._outputs = stepper.outputs
        self._rng = rng

    def preferences(self, places: Places, samples: np.ndarray) -> np.ndarray:
        return self._rng.uniform(-1, 1, (samples.max() + 1, self._outputs))[samples]


class ConstantPolicy:
    """It plays one action wherever that is allowed."""

    def __init__(self, stepper: PairedStepper, action: np.ndarray | int) -> None:
        self._row = stepper.preferences_for(np.array([action]))

    def preferences(self, places: Places, samples: np.ndarray) -> np.ndarray:
        return self._row.repeat(len(samples), axis=0)


class UsersPolicy:
    """It plays what `rollout_policy` says."""

    def __init__(self, stepper: PairedStepper) -> None:
        self._stepper = stepper

    def preferences(self, places: Places, samples: np.ndarray) -> np.ndarray:
        return self._stepper.preferences_for(self._stepper.users_actions(places.states))


class LearnedPolicy:
    """It plays what a network prefers."""

    def __init__(self, network: Network, encoding: Encoding) -> None:
        self.network = network
        self.encoding = encoding

    def preferences(self, places: Places, samples: np.ndarray) -> np.ndarray:
        return self.network(self.encoding(places.seen, places.steps_left), slice(1, None))


def candidates_around(preferences: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """Return, as [place, candidate, axis], the policy's action in a `Box` and then pairs of opposite changes to it."""
    centres = preferences.clip(-1, 1)[:, None]
    sizes = _NEAREST ** rng.random((len(centres), count // 2, 1))
    offsets = sizes * rng.normal(size=(len(centres), count // 2, centres.shape[2]))
    return np.concatenate([centres, centres + offsets, centres - offsets], axis=1)[:, :count].clip(-1, 1)


def ranked(preferences: np.ndarray, allowed: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Return for each place all actions, the allowed ones first and by preference. Equal ones come in random order."""
    return np.lexsort((rng.random(allowed.shape), -preferences, ~allowed))
