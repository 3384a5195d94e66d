"""The link to any Gymnasium env: it reads the live state at each decision, and gives it to a private twin."""

from collections.abc import Mapping
from typing import Any

import gymnasium as gym
import numpy as np

from olta_gym.actions import make_actions
from olta_gym.adapters.engines.registry import discount_of, rules_of
from olta_gym.adapters.features import describe_difference, equal, private_copy
from olta_gym.adapters.link import COPIED_ALONE, NEVER_RESET, NO_ACTION, Knowledge, Link, Reading, checked_info
from olta_gym.adapters.twin import wrappers
from olta_gym.adapters.twin.checks.first import REMEDIES, FirstChecks
from olta_gym.adapters.twin.checks.ongoing import OngoingChecks
from olta_gym.adapters.twin.checks.replay import Replay
from olta_gym.adapters.twin.generators import PlannersNoise
from olta_gym.adapters.twin.masks import KEY, Masks
from olta_gym.adapters.twin.original import Original
from olta_gym.adapters.twin.snapshots import find_snapshot, is_ours, offered_snapshot, secret_of
from olta_gym.adapters.twin.time_limit import UNLIMITED, TimeLimits, least
from olta_gym.adapters.twin.twin import STEPPING, Twin
from olta_gym.adapters.twin.world import Moment, OurTwinDynamics, TwinDynamics, TwinWorld
from olta_gym.compiled.rng import PythonRandom
from olta_gym.messages import checks
from olta_gym.messages.blame import warn
from olta_gym.model import Action


class TwinLink(Link):
    """`listed` is the user's `actions=`. With `hooked`, the user's functions are to see observations as wrapped."""

    noise: PythonRandom
    world: TwinWorld
    #: The env's methods that the twin may call.
    entries: tuple[str, ...] = STEPPING

    def __init__(
        self,
        env: gym.Env,
        listed: object,
        hooked: bool,
        see_step_limit: bool,
        bookkeeping: tuple[str, ...],
        knowledge: Knowledge,
    ) -> None:
        layers = wrappers.layers_of(env)
        self._env = env
        self._inner = layers[0]
        self.observation_space = env.observation_space
        is_drawn = any(map(wrappers.draws_observations, layers))
        is_reworked = not all(map(wrappers.keeps_rewards, layers[1:]))
        snapshot = find_snapshot(self._inner, is_drawn, is_reworked) or offered_snapshot(self._inner)
        if any(knowledge) and snapshot and (snapshot.is_built_in or snapshot.needs_copying):
            snapshot = None  # it would not save a parameter that is drawn anew
        self._observe = snapshot.observe if snapshot else None
        self._clock = TimeLimits(layers, see_step_limit)
        active = [layer for layer in layers[1:] if not wrappers.is_passive(layer) or layer in self._clock.inner]
        self._obs_is_inner = all(map(wrappers.keeps_observations, layers[1:]))
        self._stripped = self._observe is not None and not hooked and all(map(wrappers.can_be_stripped, active))
        if self._stripped:
            active = [layer for layer in active if wrappers.keeps_observations(layer)]
        self._order_keepers = [layer for layer in layers if isinstance(layer, gym.wrappers.OrderEnforcing)]
        self.noise = PythonRandom()
        self._make_twin(Original(env, [self._inner, *active], snapshot))
        self.needs_audits = self.twin.attributes is not None
        self.world = self._make_world(listed)
        self.world.sees_step_limit = see_step_limit
        self._dynamics: TwinDynamics = self.world.dynamics
        self.first_checks = FirstChecks(self.world, self.noise, self._clock, bookkeeping, sees_all=not any(knowledge))
        #: For an agent that was copied: its env at its first decision, and the observation then.
        self._first_sight: tuple[Replay, object] | None = None
        self._countdown = UNLIMITED
        self._repaired: tuple[Action, object] = None, None
        if not any(knowledge) and (secret := secret_of(self._inner)):
            warn(f"plans on {type(self._inner).__name__} see {secret}. {REMEDIES}")

    def _make_twin(self, original: Original) -> None:
        self.original = original
        self.twin = Twin(original, PlannersNoise(self.noise), self.entries)
        self._ongoing_checks = OngoingChecks(self.twin, self._clock)

    def _make_world(self, listed: object) -> TwinWorld:
        layers = self.original.layers
        snapshot = self.original.snapshot
        keeps_actions = listed is None and not any(map(wrappers.renames_actions, layers[1:]))
        rules = rules_of(self._inner) if keeps_actions else None
        if listed is None:
            actions = rules.actions if rules else wrappers.actions_of(self._env)
        else:
            actions = make_actions(listed, self._env.action_space)
        ours = is_ours(self._inner)
        kind = OurTwinDynamics if ours and keeps_actions else TwinDynamics
        dynamics = kind(self.twin, actions, Masks(layers, actions, rules), self.noise)
        dynamics.space = (self._inner if self._stripped else layers[-1]).observation_space
        world = TwinWorld(dynamics)
        world.hides_observations = self._stripped and not self._obs_is_inner
        world.discrete = isinstance(dynamics.space, gym.spaces.Discrete)
        world.discount = discount_of(self._inner)
        if snapshot:
            world.pays_for_haste = snapshot.pays_for_haste
            world.has_own_deadline = snapshot.steps_left is not None
        if ours:
            self._take_defaults_of_our_env(world)
        return world

    def _take_defaults_of_our_env(self, world: TwinWorld) -> None:
        bare = self._inner.simulator.world
        is_rescaled = not all(map(wrappers.changes_only_observations, self.original.layers[1:]))
        world.ours = bare
        world.defaults = {**bare.defaults, "normalize": is_rescaled}
        world.leaf_for_beam = bare.leaf_for_beam
        if self._stripped or self._obs_is_inner:
            world.angle = bare.angle
            world.discrete = bare.discrete
            world.thresholds = bare.thresholds
            world.dynamics.space = None
            world.dynamics.width = bare.feature_count

    def read(self, obs: object, info: object, played: Action) -> Reading:
        checks.refuse_reset_pair(obs, self._env.observation_space)
        if any(not keeper.has_reset for keeper in self._order_keepers):
            raise self.refusal(NEVER_RESET)
        obs = self._check(obs)
        if self._clock.about_to_reset:
            self._ongoing_checks.watched = None
            self.steps_left = 0
            return Moment(obs, None, self.world.actions.everything, 0), -1, -1
        if self.is_a_copy:
            self._refuse_if_stale(obs)
        self._present = present = self._moment(obs, info)
        if not self.first_checks.are_passed:
            self._drop_an_unsound_offer(present)
        steps = self._clock.steps_since()
        goes_on = played is not None and steps == 1
        last_action = self.as_played(played) if goes_on else None
        has_changed = self._look(present, goes_on)
        self._dynamics.begin(present, last_action)
        if not self.first_checks.are_passed:
            self._run_first_checks(present)
        if info is None and self._needs_info():
            warn("this env gives its action mask in info; call agent.act(obs, info)")
        watched = self._ongoing_checks.watched
        if watched and played is not None and (steps == 0 or (goes_on and not has_changed)):
            is_legal = not self.world.actions.count or watched.mask >> played & 1
            if is_legal:
                self._ongoing_checks.compare(last_action, obs, has_stepped=goes_on)
        self._ongoing_checks.watch(present, goes_on)
        self.steps_left = least([self._clock.steps_left(), self._countdown])
        return present, -1, -1 if has_changed else steps

    def _moment(self, obs: object, info: object) -> Moment:
        present = Moment(obs, None, self._mask(obs, info), UNLIMITED)
        if self._dynamics.masks.repairs and info is not None:
            present.info = {KEY: private_copy(checked_info(info).get(KEY))}
        return present

    def _look(self, present: Moment, goes_on: bool) -> bool:
        """Note the steps that are left, and tell whether the env has changed as no step would change it."""
        has_changed = self.twin.look(is_new_episode=not goes_on)
        attributes = self.twin.attributes
        if has_changed and (goes_on or (attributes and attributes.was_changed_by_hand)):
            self.world.revision += 1
        if goes_on:
            self._ongoing_checks.note_changes_from_outside()
        snapshot = self.original.snapshot
        own_steps_left = snapshot.steps_left(self._inner) if snapshot and snapshot.steps_left else UNLIMITED
        before = self._countdown
        self._countdown = present.countdown = least([self._clock.countdown(), own_steps_left])
        return has_changed or self._countdown not in (before - 1, before)

    def _drop_an_unsound_offer(self, present: Moment) -> None:
        """Copy the env's attributes after all, if its own `get_state` and `set_state` fail the checks."""
        snapshot = self.original.snapshot
        present.countdown = self._clock.countdown()
        if snapshot and snapshot.needs_copying and not self.first_checks.offer_holds(present):
            self._make_twin(Original(self._env, self.original.layers, None))
            self._dynamics.twin = self.twin

    def _run_first_checks(self, present: Moment) -> None:
        try:
            self.first_checks.run(present)
        except AttributeError as error:
            if self._order_keepers or vars(self._inner).get("_np_random") is not None:
                raise
            raise self.refusal(f"{NEVER_RESET} (a step raised: {error})") from error

    def _refuse_if_stale(self, obs: object) -> None:
        """A copy's env must move when the observations do. Once it has, it is in the user's hands."""
        if self._clock.stands_still and not equal(obs, self._present.obs):
            raise ValueError(COPIED_ALONE)
        if self._first_sight is None:
            self._first_sight = Replay(self.original), obs
            self._first_sight[0].watch()
        elif not equal(obs, self._first_sight[1]):
            if not self._clock.has_moved and self._first_sight[0].env_stood_still():
                raise ValueError(COPIED_ALONE)
            self.is_a_copy = False
            self._first_sight = None

    def __getstate__(self) -> dict[str, object]:
        return {**vars(self), "_first_sight": None}

    def to_user(self, action: Action) -> object:
        masks = self._dynamics.masks
        if not masks.repairs:
            return super().to_user(action)
        self._repaired = action, masks.repair(self.original.layers, self._present.obs, self._present.info, action)
        return private_copy(self._repaired[1])

    def as_played(self, action: Action) -> object:
        return self._repaired[1] if action is self._repaired[0] else self.world.actions.to_user(action)

    def start_again(self) -> None:
        self._dynamics.start_again()

    def leave(self) -> None:
        self._dynamics.end()
        self._ongoing_checks.release()

    def _mask(self, obs: object, info: object) -> int:
        masks = self._dynamics.masks
        snapshot = self.original.snapshot
        infos: list[Mapping[str, Any]] = [{} if info is None else checked_info(info)]
        if snapshot and snapshot.info:
            infos.append(snapshot.info(self._inner))
        bits = self.world.actions.everything
        for one in infos:
            self._dynamics.masked |= masks.is_in(one)
            if self._dynamics.masked:
                bits &= masks.read(self.original.layers, obs, one)
        if not bits:
            raise ValueError(NO_ACTION)
        return bits

    def _needs_info(self) -> bool:
        masks = self._dynamics.masks
        snapshot = self.original.snapshot
        has_other_source = masks.owner is not None or masks.reads_obs or masks.has_rule or (snapshot and snapshot.info)
        return self._dynamics.masked and not has_other_source

    def _check(self, obs: Any) -> Any:
        """Return the observation of the twin's top layer."""
        space = self._env.observation_space
        if isinstance(space, gym.spaces.Box) and (np.shape(obs) != space.shape or np.isnan(obs).any()):
            raise ValueError(f"obs must have shape {space.shape} and no NaN, got {checks.brief(obs)}")
        if not self._observe:
            return private_copy(obs)
        try:
            inner = self._observe(self._inner)
        except (AttributeError, AssertionError, TypeError):
            raise self.refusal(NEVER_RESET) from None
        if self._obs_is_inner and describe_difference(obs, inner, 1e-4):
            raise self.refusal(
                f"obs is {checks.brief(obs)}, but the agent's env shows {checks.brief(inner)}; the agent takes "
                "the state from that env, so make it on the one that you step, wrappers included"
            )
        return inner if self._stripped else private_copy(obs)
