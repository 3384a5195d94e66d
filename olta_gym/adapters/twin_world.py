"""The dynamics of a private twin of somebody else's env."""

import functools
from collections.abc import Callable, Mapping
from typing import Any

import gymnasium as gym
import numpy as np

from olta_gym import checks
from olta_gym.actions import make_actions
from olta_gym.adapters import wrappers
from olta_gym.adapters.features import equal, flatten
from olta_gym.adapters.functions import RandomRollouts, checked_reward, private_copy
from olta_gym.adapters.twin import Twin
from olta_gym.model import World

NOW = None  # the state that the twin is in; any other is (observation, saved twin, mask)
_PLAIN_NUMBERS = {int, float}


class TwinDynamics(RandomRollouts):
    """Simulations run on from where the twin is, so it is restored once an iteration and rarely saved."""

    #: Whether kept states can be stepped from. Open-loop planners never do that.
    restorable = False
    #: How many of an observation's numbers are features, if not all.
    width: int | None = None

    def __init__(self, twin: Twin, layers: list[Any], actions: Any, fresh_observations: bool) -> None:
        self.twin, self.actions = twin, actions
        self.space = layers[-1].observation_space
        self.obs: Any = None
        self.info: Any = {}
        self._fresh, self._ended = fresh_observations, False
        self._step, self._to_user = twin.top.step, actions.to_user
        # Masks made below a wrapper that renames the actions do not fit them.
        fitting = max((at for at, layer in enumerate(layers) if at and wrappers.renames_actions(layer)), default=0)
        self.reads_info = bool(actions.count) and not fitting
        owners = [at for at in range(fitting, len(layers)) if hasattr(layers[at], "action_masks")]
        self._mask_owner = twin.layers[owners[-1]] if owners and actions.count else None
        self.masked = self.has_mask_method = self._mask_owner is not None
        self._action_space = layers[-1].action_space
        self._known_masks: dict[bytes, int] = {}

    def step(self, state: Any, action: Any, rng: Any) -> tuple[Any, float, bool]:
        if state is not NOW:
            self.twin.restore(state[1])
        result = self._step(self._to_user(action))
        try:
            self.obs, reward, terminated, truncated, self.info = result
        except (TypeError, ValueError):
            raise ValueError(
                f"env.step must return (obs, reward, terminated, truncated, info), got {checks.brief(result)}"
            ) from None
        if type(reward) not in _PLAIN_NUMBERS or reward - reward:  # NaN and infinity leave NaN
            reward = checked_reward(reward)
        self._ended = terminated or truncated  # an env that truncates itself may have nowhere to go
        return NOW, reward, self._ended

    def keep(self, state: Any) -> Any:
        obs = self.obs if self._fresh else private_copy(self.obs)
        if not self.restorable:
            return obs, None, None
        return obs, self.twin.save(), self.actions.everything if self._ended else self.mask(NOW)

    def mask(self, state: Any) -> int:
        if not self.masked:
            return self.actions.everything
        if state is not NOW:
            return state[2]
        mask = self._mask_owner.action_masks if self._mask_owner else self.info.get("action_mask")
        mask = mask() if callable(mask) else mask
        return self.actions.everything if mask is None else self.bits(mask)

    def bits(self, mask: Any) -> int:
        key = mask.tobytes() + mask.dtype.char.encode() if type(mask) is np.ndarray else None
        if (bits := self._known_masks.get(key)) is None:  # type: ignore[arg-type]
            bits = self._narrowed(mask)
            if key and len(self._known_masks) < 4096:
                self._known_masks[key] = bits
        return bits

    def _narrowed(self, mask: Any) -> int:
        """A mask covers the env's whole action space, of which the user may have listed a part."""
        if self.actions.whole or isinstance(self._action_space, gym.spaces.Box):
            return self.actions.bits(mask)
        whole: Any = make_actions(self._action_space)
        bits = whole.bits(mask)
        return self.actions.bits([bits >> whole.from_user(item) & 1 for item in self.actions.items])

    def features(self, state: Any) -> np.ndarray:
        return flatten(state[0], self.space)[: self.width]

    def simulator_at(self, state: Any) -> Any:
        """Where the env is one of ours."""
        if state is not NOW:
            self.twin.restore(state[1])
        return self.twin.inner.simulator

    def same(self, first: Any, second: Any) -> bool:
        return equal(first[0], second[0])


class OurTwinDynamics(TwinDynamics):
    """One of our envs under wrappers keeps its own rollout policy."""

    def rollout_action(self, state: Any, rng: Any) -> Any:
        simulator = self.simulator_at(state)
        return simulator._world.dynamics.rollout_action(simulator._state, rng)


class _OurLeaf:
    """And its named leaf values."""

    def __init__(self, make: Callable[[], Any]) -> None:
        self._leaf = make()
        self._preset = self._leaf._preset

    def estimate(self, model: Any, state: Any, rng: Any) -> float:
        return self._leaf.estimate(None, model.simulator_at(state)._state, rng)


class TwinWorld(World):
    compilable = False
    ours: World | None = None  # the one under the wrappers

    def __init__(self, dynamics: TwinDynamics) -> None:
        self.dynamics, self.actions = dynamics, dynamics.actions

    def observe(self, state: Any) -> Any:
        return private_copy(self.dynamics.obs if state is NOW else state[0])

    def leaf_values(self) -> Mapping[str, Callable[[], Any]]:
        named = self.ours.leaf_values() if self.ours else {}
        return {name: functools.partial(_OurLeaf, make) for name, make in named.items()}

    def allow_restarts(self) -> None:
        self.dynamics.restorable = True
