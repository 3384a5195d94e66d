"""The link to any Gymnasium env: it keeps a private twin in the live state, and checks that it can."""

import copy
import warnings
from typing import Any

import gymnasium as gym
import numpy as np

from olta_gym import checks
from olta_gym.actions import make_actions
from olta_gym.adapters import wrappers
from olta_gym.adapters.features import equal, flatten
from olta_gym.adapters.functions import private_copy
from olta_gym.adapters.generators import SharedGenerators
from olta_gym.adapters.link import ANOTHER_ENV, NEVER_RESET, Link
from olta_gym.adapters.snapshots import find_snapshot, is_ours
from olta_gym.adapters.twin import Twin, refusal
from olta_gym.adapters.twin_world import NOW, OurTwinDynamics, TwinDynamics, TwinWorld
from olta_gym.model import World
from olta_gym.rng import PythonRandom

_TRIAL_STEPS = 8


class ForeignLink(Link):
    """`listed` is the user's `actions=`. With `hooked`, the user's functions are to see observations as wrapped."""

    def __init__(self, env: gym.Env, listed: Any, hooked: bool) -> None:
        layers = wrappers.layers_of(env)
        self._env, self._inner, self.observation_space = env, layers[0], env.observation_space
        self._snapshot = snapshot = find_snapshot(self._inner)
        self._observe = snapshot and snapshot.observe
        kept = [self._inner] + [layer for layer in layers[1:] if not wrappers.is_passive(layer)]
        self._obs_is_inner = all(map(wrappers.keeps_observations, layers[1:]))
        self._stripped = bool(self._observe and not hooked) and all(
            wrappers.keeps_observations(layer) or wrappers.changes_only_observations(layer) for layer in kept[1:]
        )
        if self._stripped:
            kept = [self._inner, *filter(wrappers.keeps_observations, kept[1:])]
        self._order_keepers = [layer for layer in layers if isinstance(layer, gym.wrappers.OrderEnforcing)]
        self._clocks: list[Any] = [layer for layer in layers if isinstance(layer, gym.wrappers.TimeLimit)]
        self._steps, self._verified = -2, False
        self._first_info: Any = {}
        self._told = False  # whether this decision came with its info
        self._seen: Any = None
        self.guarded = len(kept) > 1 or not self._observe
        self._shared = SharedGenerators(kept if self.guarded else [])
        self.noise = PythonRandom()
        self.world = self._make_world(env, kept, listed)
        self._dynamics: TwinDynamics = self.world.dynamics
        if snapshot and snapshot.hidden and (not snapshot.hidden_if or getattr(self._inner, snapshot.hidden_if, False)):
            warnings.warn(f"plans on {type(self._inner).__name__} see {snapshot.hidden}", stacklevel=5)

    def _make_world(self, env: gym.Env, kept: list[Any], listed: Any) -> World:
        actions = make_actions(env.action_space if listed is None else listed, env.action_space)
        twin = Twin(env, kept, self._snapshot, self.noise)
        ours = is_ours(self._inner)
        keeps_policy = ours and listed is None and not any(map(wrappers.renames_actions, kept[1:]))
        fresh = bool(self._observe) and len(kept) == 1
        world = TwinWorld((OurTwinDynamics if keeps_policy else TwinDynamics)(twin, kept, actions, fresh))
        if self._stripped:
            world.dynamics.space = self._inner.observation_space
        world.discrete = isinstance(world.dynamics.space, gym.spaces.Discrete)
        if ours:
            theirs = world.ours = self._inner.simulator._world
            rescaled = not all(map(wrappers.changes_only_observations, kept[1:]))
            world.defaults = {**theirs.defaults, "normalize": rescaled}
            if self._stripped or self._obs_is_inner:
                world.angle, world.discrete, world.thresholds = theirs.angle, theirs.discrete, theirs.thresholds
                world.dynamics.space, world.dynamics.width = None, theirs.feature_count
        return world

    def read(self, obs: Any) -> Any:
        checks.refuse_reset_pair(obs, self._env.observation_space)
        if any(not keeper.has_reset for keeper in self._order_keepers):
            raise ValueError(NEVER_RESET)
        given, obs, dynamics = obs, self._check(obs), self._dynamics
        if not self._verified:
            self._verify()
        saved = dynamics.twin.follow()
        dynamics.info = {}
        if hasattr(self._inner, "action_mask") and self._observe and dynamics.reads_info:  # Taxi
            dynamics.info = {"action_mask": self._inner.action_mask(self._inner.s)}
        elif is_ours(self._inner) and dynamics.reads_info:
            dynamics.info = self._inner.simulator._world.info(self._inner.simulator._state)
        elif dynamics.masked and not (dynamics.has_mask_method or self._told):
            warnings.warn("this env gives its action mask in info; call agent.act(obs, info)", stacklevel=3)
        self._told = False
        if not (self._observe and self._obs_is_inner):
            self._notice_standstill(given, obs, saved)
        return obs, saved, dynamics.mask(NOW)

    def _notice_standstill(self, given: Any, obs: Any, saved: Any) -> None:
        """Where an observation cannot be checked against the env, a new one from an env that has not moved can."""
        generator = self._inner._np_random
        place = [
            obs if self._stripped else saved[0],
            saved[1] and saved[1][0],
            generator and generator.bit_generator.state,
        ]
        seen = private_copy(given), flatten(place, lenient=True), [clock._elapsed_steps for clock in self._clocks]
        if (
            self._seen
            and seen[2] == self._seen[2]
            and np.array_equal(seen[1], self._seen[1])
            and not equal(seen[0], self._seen[0])
        ):
            warnings.warn(ANOTHER_ENV, stacklevel=4)
        self._seen = seen

    def _check(self, obs: Any) -> Any:
        """The observation of the twin's top layer."""
        space = self._env.observation_space
        if isinstance(space, gym.spaces.Box) and (np.shape(obs) != space.shape or np.isnan(obs).any()):
            raise ValueError(f"obs must have shape {space.shape} and no NaN, got {checks.brief(obs)}")
        if not self._observe:
            return private_copy(obs)
        try:
            inner = self._observe(self._inner)
        except (AttributeError, AssertionError, TypeError):
            raise ValueError(NEVER_RESET) from None
        if self._obs_is_inner:
            given, real = flatten(obs), flatten(inner)
            if given.shape != real.shape or np.any(abs(given - real) > 1e-4 * (1 + abs(real))):
                raise ValueError(
                    f"obs is {checks.brief(obs)}, but the agent's env shows {checks.brief(inner)}; the agent takes "
                    "the state from that env, so make it on the one that you step, wrappers included"
                )
        return inner if self._stripped else private_copy(obs)

    def _verify(self) -> None:
        """Two runs from one saved state and one seed must agree, or some state lies outside what is saved."""
        stream = copy.deepcopy(self.noise)  # put back afterwards, so that the check changes no decision
        self._shared.borrow()
        try:
            saved = self._dynamics.twin.follow()
            first, second = self._trial(saved), self._trial(saved)
        except AttributeError as error:
            if self._order_keepers or self._inner._np_random is not None:
                raise
            raise ValueError(f"{NEVER_RESET} (a step raised: {error})") from error
        finally:
            self.noise.setstate(stream.getstate())
            self.noise.generator.bit_generator.state = stream.generator.bit_generator.state
            self._shared.give_back()
        if len(first) != len(second) or not all(map(np.array_equal, first, second)):
            how = "its snapshot" if self._snapshot else "a copy of its attributes"
            raise refusal(self._env, f"two runs from one state and one seed differ, so {how} misses some state")
        self._verified = True

    def _trial(self, saved: Any) -> list[np.ndarray]:
        dynamics, outcomes = self._dynamics, []
        self.noise.restart(0)
        self._shared.reseed(0)
        for episode in range(_TRIAL_STEPS if not self._observe else 2):
            dynamics.twin.restore(saved)
            dynamics.info = self._first_info
            for _ in range(_TRIAL_STEPS if episode < 2 else 1):
                _, reward, ended = dynamics.step(NOW, dynamics.rollout_action(NOW, self.noise), self.noise)
                dynamics.masked |= dynamics.reads_info and "action_mask" in dynamics.info
                outcomes.append(np.nan_to_num(np.append(flatten(dynamics.obs, lenient=True), [reward, ended])))
                if ended:
                    break
        return outcomes

    def mask(self, info: Any) -> int:
        """Called before `read`, whose trial runs must not play a masked action."""
        bits = super().mask(info) if self._dynamics.reads_info else -1
        self._told = True
        self._dynamics.masked |= bits != -1
        self._first_info = dict(info) if bits != -1 else {}
        return bits

    def _bits(self, mask: Any) -> int:
        return self._dynamics.bits(mask)

    def steps_since(self, reading: Any) -> int:
        if not self._clocks:
            return 1
        before, self._steps = self._steps, self._clocks[0]._elapsed_steps
        return self._steps - before if self._steps else -1

    def enter(self) -> None:
        self._shared.borrow()
        self._shared.reseed(self.noise.bits())

    def leave(self) -> None:
        self._shared.give_back()
