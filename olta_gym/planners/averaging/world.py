"""A world whose state is several scenarios, which all play the same actions."""

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np

from olta_gym.adapters.model.plain import InterpretedDynamics
from olta_gym.model import FORBIDDEN, TERMINATED, Action, Leaf, Noise, State, Streams, World
from olta_gym.planners.hooks import features_of
from olta_gym.planners.settings import Hook

_SEEDS_FOR_A_STEP = 2**20  # more than there can be scenarios


class Ensemble(NamedTuple):
    """The states of the scenarios after the same actions."""

    states: tuple[State, ...]
    #: The indices of those whose episode goes on.
    going_on: tuple[int, ...]
    #: The mean of their features.
    features: np.ndarray
    #: The actions that all of them allow, as bits.
    mask: int
    #: Of the first one's next step. A scenario's noise is fixed, so this world has none.
    seed: int


class AveragedDynamics(InterpretedDynamics):
    """A step earns the mean reward. Nothing that a planner can read tells one scenario from another."""

    def __init__(self, world: World, noise: Noise, features: Hook | None) -> None:
        self._world = world
        self._noise = noise
        self._features = features
        self.actions = world.actions

    @property
    def masked(self) -> bool:  # type: ignore[override]
        return self._world.strict_masks

    def ensemble(self, states: list[State], going_on: list[int], seed: int) -> Ensemble:
        """Put kept states together."""
        world = self._world
        mask = self.actions.everything
        for index in going_on if self.masked else ():
            mask &= world.dynamics.mask(states[index])
        features = features_of([states[index] for index in going_on] or states, world, self._features)
        return Ensemble(tuple(states), tuple(going_on), features.mean(axis=0), mask, seed)

    def step(self, state: Ensemble, action: Action, rng: Noise) -> tuple[Ensemble, float, int]:
        world = self._world
        dynamics = world.forgiving()
        streams = world.streams(self._noise)
        states = list(state.states)
        going_on = []
        total = 0.0
        end = TERMINATED
        for index in state.going_on:
            streams.restart(state.seed + index)
            reached, reward, has_ended = dynamics.step(states[index], action, self._noise)
            if reward <= FORBIDDEN:
                return state, FORBIDDEN, TERMINATED
            states[index] = dynamics.keep(reached)
            total += reward
            end = max(end, has_ended)
            if not has_ended:
                going_on.append(index)
        following = self.ensemble(states, going_on, self.seed_after(state.seed))
        return following, total / len(states), 0 if going_on and following.mask else end

    def seed_after(self, seed: int) -> int:
        """Return the seed of an ensemble one step later."""
        return seed + _SEEDS_FOR_A_STEP

    def keep(self, state: Ensemble) -> Ensemble:
        return state

    def mask(self, state: Ensemble) -> int:
        return state.mask

    def features(self, state: Ensemble) -> np.ndarray:
        return state.features

    def restart(self, seed: int) -> None:
        """As `model.Streams`. The noise comes from the seeds in the states."""


class AveragedLeaf:
    """It gives the mean of a leaf value over the scenarios, in which those that have ended count as zero."""

    def __init__(self, leaf: Leaf, world: World, noise: Noise) -> None:
        self._leaf = leaf
        self._world = world
        self._noise = noise

    def estimate(self, model: AveragedDynamics, state: Ensemble, rng: Noise) -> float:
        values = [self._leaf.estimate(self._world.dynamics, state.states[at], self._noise) for at in state.going_on]
        return sum(values) / len(state.states)


class AveragedWorld(World):
    """This is the sample average approximation of the world `inner` (Kleywegt, Shapiro and Homem-de-Mello, 2002)."""

    compilable = False

    def __init__(self, inner: World, noise: Noise, features: Hook | None) -> None:
        self._inner = inner
        self.actions = inner.actions
        self.dynamics = AveragedDynamics(inner, noise, features)
        self.may_change_unseen = inner.may_change_unseen
        #: How often the scenarios were chosen anew. Their hidden parameters then differ, and so do this world's rules.
        self.draws = 0

    @property
    def innermost(self) -> World:
        return self._inner

    @property
    def strict_masks(self) -> bool:  # type: ignore[override]
        return self._inner.strict_masks

    @property
    def is_exact(self) -> bool:  # type: ignore[override]
        return self._inner.is_exact

    @property
    def revision(self) -> int:  # type: ignore[override]
        return self._inner.revision

    def observe(self, state: Ensemble) -> object:
        """For the user's policy, which picks one action for all."""
        return self._inner.observe(state.states[state.going_on[0] if state.going_on else 0])

    def streams(self, noise: Noise) -> Streams:
        return self.dynamics

    def prepare(self, restarts: bool, counts_down: bool) -> None:
        self._inner.prepare(restarts=True, counts_down=counts_down)  # the scenarios take turns

    def keys(self, states: list[Ensemble]) -> list[Hashable]:
        return [(one.going_on, one.seed, *self._inner.keys(list(one.states))) for one in states]

    def weigh(self, state: Ensemble) -> int:
        return sum(map(self._inner.weigh, state.states))

    def edition(self) -> Hashable:
        return self._inner.edition(), self.draws

    def audit(self) -> None:
        self._inner.audit()

    def release(self) -> None:
        self._inner.release()
