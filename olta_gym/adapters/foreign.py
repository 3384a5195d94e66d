"""The link to any Gymnasium env: it keeps a private twin in the live state, and checks that it can."""

import warnings
from collections.abc import Mapping
from typing import Any

import gymnasium as gym
import numpy as np

from olta_gym import checks
from olta_gym.actions import make_actions
from olta_gym.adapters import wrappers
from olta_gym.adapters.clock import Clock
from olta_gym.adapters.features import describe_difference, equal
from olta_gym.adapters.functions import private_copy
from olta_gym.adapters.generators import PlannersNoise, SharedGenerators
from olta_gym.adapters.identity import Identity
from olta_gym.adapters.link import ANOTHER_ENV, NEVER_RESET, NO_ACTION, Link, Reading, checked_info
from olta_gym.adapters.masks import KEY, Masks
from olta_gym.adapters.snapshots import Follow, find_snapshot, is_ours, secret_of
from olta_gym.adapters.trial import Trial
from olta_gym.adapters.twin import Twin, refusal
from olta_gym.adapters.twin_world import Moment, OurTwinDynamics, TwinDynamics, TwinWorld
from olta_gym.adapters.witness import Witness
from olta_gym.compiled.rng import PythonRandom
from olta_gym.model import World

_CHECKED_STEPS = {0, *(4**power for power in range(16))}  # of an episode


class ForeignLink(Link):
    """`listed` is the user's `actions=`. With `hooked`, the user's functions are to see observations as wrapped."""

    noise: PythonRandom

    def __init__(self, env: gym.Env, listed: Any, hooked: bool, see_step_limit: bool) -> None:
        layers = wrappers.layers_of(env)
        self._env, self._inner, self.observation_space = env, layers[0], env.observation_space
        self._snapshot = snapshot = find_snapshot(self._inner, any(map(wrappers.draws_observations, layers)))
        self._observe = snapshot.observe if snapshot else None
        self._clock = Clock(layers, see_step_limit)
        active = [layer for layer in layers[1:] if not wrappers.is_passive(layer) or layer in self._clock.inner]
        self._obs_is_inner = all(map(wrappers.keeps_observations, layers[1:]))
        self._stripped = self._observe is not None and not hooked and all(map(wrappers.can_be_stripped, active))
        if self._stripped:
            active = [layer for layer in active if wrappers.keeps_observations(layer)]
        self._kept = [self._inner, *active]
        self._order_keepers = [layer for layer in layers if isinstance(layer, gym.wrappers.OrderEnforcing)]
        is_known = not active and snapshot is not None and snapshot.follow is not Follow.RESTORE
        self._shared = SharedGenerators([] if is_known else self._kept)
        self.noise = PythonRandom()
        self.world = self._make_world(env, listed)
        self.world.sees_step_limit = see_step_limit
        self._dynamics: TwinDynamics = self.world.dynamics
        self._dynamics.fresh = is_known
        self._witness: Witness | None = Witness(env, self._kept, snapshot, self._shared)
        self._watched: Moment | None = None  # the state from which the witness is to replay a step
        self._step_of_episode = self._mismatches = 0
        self._verified = False
        if secret := secret_of(self._inner):
            warnings.warn(f"plans on {type(self._inner).__name__} see {secret}", stacklevel=5)

    def _make_world(self, env: gym.Env, listed: Any) -> World:
        kept = self._kept
        actions = wrappers.actions_of(env) if listed is None else make_actions(listed, env.action_space)
        twin = Twin(env, kept, self._snapshot, PlannersNoise(self.noise))
        ours = is_ours(self._inner)
        keeps_policy = ours and listed is None and not any(map(wrappers.renames_actions, kept[1:]))
        kind = OurTwinDynamics if keeps_policy else TwinDynamics
        dynamics = kind(twin, actions, Masks(kept, actions), self._shared, self.noise)
        dynamics.space = (self._inner if self._stripped else kept[-1]).observation_space
        self._identity = Identity(twin, kept, self._snapshot)
        world = TwinWorld(dynamics, self._identity)
        world.discrete = isinstance(dynamics.space, gym.spaces.Discrete)
        if ours:
            theirs = world.ours = self._inner.simulator.world
            rescaled = not all(map(wrappers.changes_only_observations, kept[1:]))
            world.defaults = {**theirs.defaults, "normalize": rescaled}
            world.leaf_for_beam = theirs.leaf_for_beam
            if self._stripped or self._obs_is_inner:
                world.angle, world.discrete, world.thresholds = theirs.angle, theirs.discrete, theirs.thresholds
                dynamics.space, dynamics.width = None, theirs.feature_count
        return world

    def read(self, obs: Any, info: Any, played: Any) -> Reading:
        checks.refuse_reset_pair(obs, self._env.observation_space)
        if any(not keeper.has_reset for keeper in self._order_keepers):
            raise ValueError(NEVER_RESET)
        obs = self._check(obs)
        if self._clock.about_to_reset:
            self._watched, self.steps_left = None, 0
            return Moment(obs, None, self.world.actions.everything, 0), -1, -1
        present = Moment(obs, None, self._mask(obs, info), self._clock.countdown())
        steps = self._clock.steps_since()
        goes_on = played is not None and steps == 1
        last_action = self.world.actions.to_user(played) if goes_on else None
        self._dynamics.begin(present, last_action)
        if not self._verified:
            self._verify(present)
        if info is None and self._needs_info():
            warnings.warn("this env gives its action mask in info; call agent.act(obs, info)", stacklevel=3)
        if self._watched and played is not None and steps in (0, 1):
            self._compare(self._watched, played, obs, steps)
        self._step_of_episode = self._step_of_episode + 1 if goes_on else 0
        self._watched = None
        if self._witness and (self._step_of_episode in _CHECKED_STEPS or self._mismatches):
            self._witness.watch()
            self._watched = present
        self.steps_left = self._clock.steps_left()
        return present, -1, steps

    def leave(self) -> None:
        self._dynamics.end()

    def _mask(self, obs: Any, info: Any) -> int:
        masks = self._dynamics.masks
        infos: list[Mapping[str, Any]] = [{} if info is None else checked_info(info)]
        if self._snapshot and self._snapshot.info:
            infos.append(self._snapshot.info(self._inner))
        bits = self.world.actions.everything
        for one in infos:
            self._dynamics.masked |= masks.reads_info and one.get(KEY) is not None
            if self._dynamics.masked:
                bits &= masks.read(self._kept, obs, one)
        if not bits:
            raise ValueError(NO_ACTION)
        return bits

    def _needs_info(self) -> bool:
        masks = self._dynamics.masks
        has_other_source = masks.owner is not None or masks.reads_obs or (self._snapshot and self._snapshot.info)
        return self._dynamics.masked and not has_other_source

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
        if self._obs_is_inner and describe_difference(obs, inner, 1e-4):
            raise ValueError(
                f"obs is {checks.brief(obs)}, but the agent's env shows {checks.brief(inner)}; the agent takes "
                "the state from that env, so make it on the one that you step, wrappers included"
            )
        return inner if self._stripped else private_copy(obs)

    def _compare(self, before: Moment, played: Any, obs: Any, steps: int) -> None:
        """Warn if the twin, given the env's own noise, does not take the step that the env took."""
        witness, actions = self._witness, self.world.actions
        if witness is None or (actions.count and not before.mask >> played & 1):
            return
        if (not steps or not self._clock) and equal(obs, before.obs):  # it may not have been stepped
            return
        difference = witness.difference(actions.to_user(played), obs) if steps else None
        if not steps or (not self._clock and witness.env_stood_still()):
            warnings.warn(ANOTHER_ENV, stacklevel=4)
            return
        self._mismatches = self._mismatches + 1 if difference else 0
        if self._mismatches > (1 if witness.twin.tolerance else 0):  # an inexact engine may miss a contact once
            self._witness = None
            lent = witness.twin.spare.names if witness.twin.spare else []
            warnings.warn(
                f"the agent's twin of {type(self._inner).__name__} does not do what the env did: {difference}. If "
                "the loop played another action than the one advised, pass it as act(obs, last_action=...), and "
                "after a reset call agent.reset(). Otherwise the plans are wrong, as the twin lacks some of the "
                "env's state"
                + "".join(f", such as what a reset put into {name!r}" for name in lent[:1])
                + ": save it in olta_gym.register_snapshot",
                stacklevel=4,
            )

    def _verify(self, present: Moment) -> None:
        """Two runs from one saved state and one seed must agree, or some state lies outside what is saved."""
        try:
            trial = Trial(self._dynamics, self._shared, self.noise, present, is_known=self._observe is not None)
            agree = trial.runs_agree()
        except AttributeError as error:
            if self._order_keepers or self._inner._np_random is not None:
                raise
            raise ValueError(f"{NEVER_RESET} (a step raised: {error})") from error
        if not agree:
            how = "its snapshot" if self._snapshot else "a copy of its attributes"
            raise refusal(self._env, f"two runs from one state and one seed differ, so {how} misses some state")
        self._identity.learn(trial.integers, trial.unrestored if self._snapshot else set())
        if self._clock.inner and len(trial.integers) > 1:
            place = self._kept.index(self._clock.inner[0]), "_elapsed_steps"
            self._clock.stride = max(trial.integers[1][place] - trial.integers[0][place], 1)
        self._verified = True
