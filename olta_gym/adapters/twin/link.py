"""The link to any Gymnasium env: it keeps a private twin in the live state, and checks that it can."""

from collections.abc import Mapping
from typing import Any

import gymnasium as gym
import numpy as np

from olta_gym import checks
from olta_gym.actions import make_actions
from olta_gym.adapters.engines.registry import rules_of
from olta_gym.adapters.engines.snapshot import Follow, Snapshot
from olta_gym.adapters.features import describe_difference, equal
from olta_gym.adapters.link import ANOTHER_ENV, COPIED_ALONE, NEVER_RESET, NO_ACTION, Link, Reading, checked_info
from olta_gym.adapters.model.plain import private_copy
from olta_gym.adapters.twin import wrappers
from olta_gym.adapters.twin.checks.foresight import foreseen
from olta_gym.adapters.twin.checks.logs import global_logs, log_warnings
from olta_gym.adapters.twin.checks.replay import Replay
from olta_gym.adapters.twin.checks.trial import offers_a_sound_snapshot, try_twin
from olta_gym.adapters.twin.generators import PlannersNoise
from olta_gym.adapters.twin.masks import KEY, Masks
from olta_gym.adapters.twin.refusals import refusal
from olta_gym.adapters.twin.snapshots import find_snapshot, is_ours, offered_snapshot, secret_of
from olta_gym.adapters.twin.time_limit import UNLIMITED, TimeLimits, least
from olta_gym.adapters.twin.twin import Twin
from olta_gym.adapters.twin.world import Moment, OurTwinDynamics, TwinDynamics, TwinWorld
from olta_gym.blame import warn
from olta_gym.compiled.rng import PythonRandom
from olta_gym.model import Action, LateWrite

_CHECKED_STEPS = {0, *(4**power for power in range(16))}  # of an episode


class TwinLink(Link):
    """`listed` is the user's `actions=`. With `hooked`, the user's functions are to see observations as wrapped."""

    noise: PythonRandom

    def __init__(self, env: gym.Env, listed: object, hooked: bool, see_step_limit: bool) -> None:
        layers = wrappers.layers_of(env)
        self._env, self._inner, self.observation_space = env, layers[0], env.observation_space
        is_drawn, is_reworked = (
            any(map(wrappers.draws_observations, layers)),
            not all(map(wrappers.keeps_rewards, layers[1:])),
        )
        snapshot = find_snapshot(self._inner, is_drawn, is_reworked) or offered_snapshot(self._inner)
        self._observe = snapshot.observe if snapshot else None
        self._clock = TimeLimits(layers, see_step_limit)
        active = [layer for layer in layers[1:] if not wrappers.is_passive(layer) or layer in self._clock.inner]
        self._obs_is_inner = all(map(wrappers.keeps_observations, layers[1:]))
        self._stripped = self._observe is not None and not hooked and all(map(wrappers.can_be_stripped, active))
        if self._stripped:
            active = [layer for layer in active if wrappers.keeps_observations(layer)]
        self._kept = [self._inner, *active]
        self._order_keepers = [layer for layer in layers if isinstance(layer, gym.wrappers.OrderEnforcing)]
        self.noise = PythonRandom()
        self._make_twins(snapshot)
        self.needs_audits = self.twin.attributes is not None
        self.world = self._make_world(env, listed)
        self.world.sees_step_limit = see_step_limit
        self._dynamics: TwinDynamics = self.world.dynamics
        self._watched: Moment | None = None  # the state from which a step is to be replayed
        self._sentry: tuple[Replay, object] | None = None  # of a copy: its env at its first decision, and the obs
        self._step_of_episode = self._mismatches = 0
        self._countdown = UNLIMITED
        self._verified = False
        self._repaired: tuple[Action, object] = None, None
        #: The attributes that a reset draws and no observation shows.
        self.foreseen: list[str] = []
        if secret := secret_of(self._inner):
            warn(f"plans on {type(self._inner).__name__} see {secret}")

    def _make_twins(self, snapshot: Snapshot | None) -> None:
        self._snapshot = snapshot
        self.twin = Twin(self._env, self._kept, snapshot, PlannersNoise(self.noise), set())
        self._replay: Replay | None = Replay(self._env, self._kept, snapshot, self.twin.written)

    def _make_world(self, env: gym.Env, listed: object) -> TwinWorld:
        kept = self._kept
        rules = None if listed is not None or any(map(wrappers.renames_actions, kept[1:])) else rules_of(self._inner)
        if listed is None:
            actions = rules.actions if rules else wrappers.actions_of(env)
        else:
            actions = make_actions(listed, env.action_space)
        ours = is_ours(self._inner)
        keeps_policy = ours and listed is None and not any(map(wrappers.renames_actions, kept[1:]))
        kind = OurTwinDynamics if keeps_policy else TwinDynamics
        dynamics = kind(self.twin, actions, Masks(kept, actions, rules), self.noise)
        dynamics.space = (self._inner if self._stripped else kept[-1]).observation_space
        world = TwinWorld(dynamics)
        world.hides_observations = self._stripped and not self._obs_is_inner
        world.discrete = isinstance(dynamics.space, gym.spaces.Discrete)
        if self._snapshot:
            world.pays_for_haste, world.has_own_deadline = (
                self._snapshot.pays_for_haste,
                bool(self._snapshot.steps_left),
            )
        if ours:
            theirs = world.ours = self._inner.simulator.world
            rescaled = not all(map(wrappers.changes_only_observations, kept[1:]))
            world.defaults = {**theirs.defaults, "normalize": rescaled}
            world.leaf_for_beam = theirs.leaf_for_beam
            if self._stripped or self._obs_is_inner:
                world.angle, world.discrete, world.thresholds = theirs.angle, theirs.discrete, theirs.thresholds
                dynamics.space, dynamics.width = None, theirs.feature_count
        return world

    def read(self, obs: object, info: object, played: Action) -> Reading:
        checks.refuse_reset_pair(obs, self._env.observation_space)
        if any(not keeper.has_reset for keeper in self._order_keepers):
            raise self.refusal(NEVER_RESET)
        obs = self._check(obs)
        if self._clock.about_to_reset:
            self._watched, self.steps_left = None, 0
            return Moment(obs, None, self.world.actions.everything, 0), -1, -1
        if self.is_a_copy:
            self._refuse_if_stale(obs)
        self._present = present = Moment(obs, None, self._mask(obs, info), UNLIMITED)
        if self._dynamics.masks.repairs and info is not None:
            present.info = {KEY: private_copy(checked_info(info).get(KEY))}
        if not self._verified and self._snapshot and self._snapshot.needs_copying and not self._offer_holds(present):
            self._make_twins(None)
            self._dynamics.twin = self.twin
        steps = self._clock.steps_since()
        goes_on = played is not None and steps == 1
        self._last_action = self.as_played(played) if goes_on else None
        has_changed = self.twin.look(is_new_episode=not goes_on)
        attributes = self.twin.attributes
        self.world.revision += has_changed and (goes_on or bool(attributes and attributes.was_changed_by_hand))
        before, self._countdown = self._countdown, least([self._clock.countdown(), self._own_steps_left()])
        present.countdown = self._countdown
        has_changed |= self._countdown not in (before - 1, before)
        self._dynamics.begin(present, self._last_action)
        if not self._verified:
            self._verify(present)
        if info is None and self._needs_info():
            warn("this env gives its action mask in info; call agent.act(obs, info)")
        if self._watched and played is not None and steps in (0, 1) and not (has_changed and steps):
            self._compare(self._watched, played, obs, steps)
        self._step_of_episode = self._step_of_episode + 1 if goes_on else 0
        self._watched = None
        if self._replay and (self._step_of_episode in _CHECKED_STEPS or self._mismatches):
            self._replay.watch()
            self._watched = present
        self.steps_left = least([self._clock.steps_left(), self._countdown])
        return present, -1, -1 if has_changed else steps

    def _refuse_if_stale(self, obs: object) -> None:
        """A copy's env must move when the observations do. Once it has, it is in the user's hands."""
        if self._clock.stands_still and not equal(obs, self._present.obs):
            raise ValueError(COPIED_ALONE)
        if self._sentry is None:
            self._sentry = Replay(self._env, self._kept, self._snapshot, self.twin.written), obs
            self._sentry[0].watch()
        elif not equal(obs, self._sentry[1]):
            if not self._clock.has_moved and self._sentry[0].env_stood_still():
                raise ValueError(COPIED_ALONE)
            self.is_a_copy, self._sentry = False, None

    def __getstate__(self) -> dict[str, object]:
        return {**vars(self), "_sentry": None}

    def _offer_holds(self, present: Moment) -> bool:
        """Whether the env's own `get_state` and `set_state` pass the checks."""
        try:
            self.twin.look()
            present.countdown = self._clock.countdown()
            self._dynamics.begin(present, None)
            return self._try(present) and offers_a_sound_snapshot(self._dynamics, self.noise, present)
        except Exception:  # if it is the step that raises, it will do so again
            return False
        finally:
            self._dynamics.end()
            present.saved = None

    def to_user(self, action: Action) -> object:
        masks, present = self._dynamics.masks, self._present
        if not masks.repairs:
            return super().to_user(action)
        self._repaired = action, masks.repair(self._kept, present.obs, present.info, action)
        return private_copy(self._repaired[1])

    def as_played(self, action: Action) -> object:
        return self._repaired[1] if action is self._repaired[0] else self.world.actions.to_user(action)

    def _own_steps_left(self) -> int:
        """Before the env's own count of steps ends the episode, where that is all that it does."""
        if self._snapshot and self._snapshot.steps_left:
            return self._snapshot.steps_left(self._inner)
        return (self.twin.attributes and self.twin.attributes.steps_left()) or UNLIMITED

    def start_again(self) -> None:
        self._dynamics.end()
        self._present.saved = None
        self.twin.look()

    def leave(self) -> None:
        self._dynamics.end()

    def _mask(self, obs: object, info: object) -> int:
        masks = self._dynamics.masks
        infos: list[Mapping[str, Any]] = [{} if info is None else checked_info(info)]
        if self._snapshot and self._snapshot.info:
            infos.append(self._snapshot.info(self._inner))
        bits = self.world.actions.everything
        for one in infos:
            self._dynamics.masked |= masks.is_in(one)
            if self._dynamics.masked:
                bits &= masks.read(self._kept, obs, one)
        if not bits:
            raise ValueError(NO_ACTION)
        return bits

    def _needs_info(self) -> bool:
        masks = self._dynamics.masks
        has_other_source = (
            masks.owner is not None or masks.reads_obs or masks.has_rule or (self._snapshot and self._snapshot.info)
        )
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
            raise self.refusal(NEVER_RESET) from None
        if self._obs_is_inner and describe_difference(obs, inner, 1e-4):
            raise self.refusal(
                f"obs is {checks.brief(obs)}, but the agent's env shows {checks.brief(inner)}; the agent takes "
                "the state from that env, so make it on the one that you step, wrappers included"
            )
        return inner if self._stripped else private_copy(obs)

    def _compare(self, before: Moment, played: Action, obs: object, steps: int) -> None:
        """Warn if the twin, given the env's own noise, does not take the step that the env took."""
        replay, actions = self._replay, self.world.actions
        if replay is None or (actions.count and not before.mask >> played & 1):
            return
        if (not steps or not self._clock) and equal(obs, before.obs):  # it may not have been stepped
            return
        difference = replay.difference(self._last_action, obs) if steps else None
        if not steps or (not self._clock and replay.env_stood_still()):
            warn(ANOTHER_ENV)
            return
        self._mismatches = self._mismatches + 1 if difference else 0
        if self._mismatches > (1 if replay.twin.tolerance else 0):  # an inexact engine may miss a contact once
            self._replay = None
            lent = self.twin.attributes.inventory.lent if self.twin.attributes else []
            warn(
                f"the agent's twin of {type(self._inner).__name__} does not do what the env did: {difference}. If "
                "the loop played another action than the one advised, pass it as act(obs, last_action=...), and "
                "after a reset call agent.reset(). Otherwise the plans are wrong, as the twin lacks some of the "
                "env's state"
                + "".join(f", such as what a reset put into {name!r}" for name in lent[:1])
                + ": save it in olta_gym.register_snapshot"
            )

    def _verify(self, present: Moment) -> None:
        attributes, is_registered = (
            self.twin.attributes,
            bool(self._snapshot and self._snapshot.follow is Follow.RESTORE),
        )
        for message in log_warnings(attributes.lives, attributes.inventory, is_registered) if attributes else ():
            warn(message)
        logs = global_logs(attributes.inventory) if attributes else {}
        try:
            runs_agree = self._try(present)
        except AttributeError as error:
            if self._order_keepers or vars(self._inner).get("_np_random") is not None:
                raise
            raise self.refusal(f"{NEVER_RESET} (a step raised: {error})") from error
        finally:
            self.start_again()
        if not runs_agree:
            how = "its snapshot" if self._snapshot else "a copy of its attributes"
            lent = attributes.inventory.lent[:1] if attributes else []
            cause = "".join(f"its attribute {name!r} cannot be copied, and " for name in lent)
            raise refusal(
                self._inner, f"{cause}two runs from one state and one seed differ, so {how} misses some state"
            )
        for name, contents in global_logs(attributes.inventory).items() if attributes else ():
            if contents != logs.get(name, contents):
                warn(
                    f"simulated steps add to the global {name} too, as no step reads it. To keep them out, make it an "
                    "attribute of the env or of its wrapper"
                )
        self.world.is_exact = not self.twin.tolerance
        self.world.has_keys = all(engine.has_keys for engine in self.twin.engines.all)
        self.world.hides_state = bool(attributes) and self.world.has_keys and not self.twin.tolerance
        is_users = self._snapshot is not None and not self._snapshot.needs_copying
        self.foreseen = [] if is_users else foreseen(self._env, self._kept, self.twin)
        if self.foreseen and not secret_of(self._inner):
            warn(
                f"plans on {type(self._inner).__name__} see {', '.join(self.foreseen[:5])}, which reset draws and no "
                "observation shows. If the agent should not know that, draw it in step, or draw it again in the "
                "restore of olta_gym.register_snapshot"
            )
        self._verified = True

    def _try(self, present: Moment) -> bool:
        """Again whenever it shows a write to what was taken to be fixed."""
        while True:
            try:
                try:
                    runs_agree = try_twin(self._dynamics, self.noise, present)
                except Exception:
                    self.world.audit()  # the error may come of such a write
                    raise
            except LateWrite:
                self.start_again()
                continue
            if self._clock.inner:
                self._clock.stride = self._stride(present)
            if self.twin.attributes:
                self.twin.attributes.review()
            return runs_agree

    def _stride(self, present: Moment) -> int:
        """The steps that a `TimeLimit` under a frame skip counts for one."""
        live = self._clock.inner[0]
        self._dynamics.step(present, self._dynamics.random_action(present, PythonRandom()), None)
        return max(vars(self.twin.layers[self._kept.index(live)])["_elapsed_steps"] - live._elapsed_steps, 1)
