"""The dynamics of a private twin of somebody else's env."""

import copy
import functools
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any

import gymnasium as gym
import numpy as np

from olta_gym import checks
from olta_gym.actions import ActionBox, ActionList
from olta_gym.adapters.features import as_key, equal, flatten
from olta_gym.adapters.functions import InterpretedDynamics, checked_reward, private_copy
from olta_gym.adapters.generators import SharedGenerators
from olta_gym.adapters.identity import Identity
from olta_gym.adapters.masks import KEY, Masks
from olta_gym.adapters.twin import Saved, Twin
from olta_gym.compiled.rng import PythonRandom
from olta_gym.model import TERMINATED, TRUNCATED, Leaf, NamedLeaf, Noise, Streams, World

NOW = None  # the state that the twin is in; any other is a `Moment`
_PLAIN_NUMBERS = {int, float}


class Moment:
    """A state that outlasts further steps. Without `saved`, it can be looked at and not stepped from."""

    __slots__ = ("countdown", "glance", "mask", "obs", "saved")

    def __init__(self, obs: Any, saved: Saved | None, mask: int, countdown: int, glance: Hashable = None) -> None:
        self.obs, self.saved, self.mask, self.countdown = obs, saved, mask, countdown
        self.glance = glance


class TwinDynamics(InterpretedDynamics):
    """Simulations run on from where the twin is, so it is restored once an iteration and rarely saved.

    The twin takes the live state only when a decision first steps it.
    """

    #: Whether kept states can be stepped from. Open-loop planners never do that.
    restorable = False
    #: Whether simulations end at the step limit. Otherwise the planner minds it.
    counts_down = True
    #: Set for a planner that wants to recognise real states among the kept ones.
    identity: Identity | None = None
    #: How many of an observation's numbers are features, if not all.
    width: int | None = None

    def __init__(
        self, twin: Twin, actions: ActionList | ActionBox, masks: Masks, shared: SharedGenerators, noise: PythonRandom
    ) -> None:
        self.twin, self.actions, self.masks = twin, actions, masks
        self.masked = masks.owner is not None or masks.reads_obs
        self._only_info, self._known_masks = masks.reads_info and not self.masked, masks.remembered  # the quick way
        self.space: gym.Space | None = None
        #: Whether each observation is a new object, which need not be copied to be kept.
        self.fresh = False
        self.obs: Any = None
        self.info: Any = {}
        self._mask, self._countdown = actions.everything, 0
        self._step: Callable[[Any], Any] = twin.top.step
        self._restore: Callable[[Any], None] = twin.restore
        self._to_user = actions.to_user
        self._taken: list[Any] = []  # the actions since the last restore, while tables are shared
        self._shared, self._noise = shared, noise
        self._lent: list[Any] | None = None  # the shared generators' own states, while a decision has them

    def begin(self, present: Moment, last_action: Any) -> None:
        """A decision starts."""
        self._present, self._last_action = present, last_action
        self._seed = self._noise.bits() if self._shared else 0

    def _wake(self) -> None:
        self._lent = self._shared.states()
        self._shared.reseed(self._seed)
        self._present.saved = self.twin.follow(self._last_action)
        self.find_steps()

    def find_steps(self) -> None:
        if self.twin.tables:
            self._step, self._restore = self._step_sharing_tables, self._restore_noting_steps
        else:
            self._step, self._restore = self.twin.top.step, self.twin.restore

    def end(self) -> None:
        if self._lent is not None:
            self._shared.set_states(self._lent)
            self._lent = None

    def restart(self, seed: int) -> None:
        """As `model.Streams`."""
        if self._lent is None:
            self._wake()
        self._noise.jump(seed)
        self._shared.reseed(seed)

    def for_a_worker(self) -> tuple["TwinDynamics", Moment]:
        """A copy for a process that has no live env, and the present state, in which it leaves the twin."""
        self.go_to(self._present)
        detached = copy.copy(self)
        vars(detached).update(obs=None, info={}, _step=None, _restore=None, _origin=None, _lent=[])
        return detached, self._present

    def saved(self, state: Moment) -> Saved:
        if self._lent is None:
            self._wake()
        assert state.saved is not None
        return state.saved

    def go_to(self, state: Moment) -> None:
        if self._lent is None:
            self._wake()
        self._restore(state.saved)
        self._countdown = state.countdown if self.counts_down else -1

    def _restore_noting_steps(self, saved: Saved) -> None:
        self.twin.restore(saved)
        self._origin, self._taken = saved, []

    def step(self, state: Moment | None, action: Any, rng: Any) -> tuple[None, float, int]:
        if state is not NOW:
            self.go_to(state)
        result = self._step(self._to_user(action))
        try:
            self.obs, reward, terminated, truncated, self.info = result
        except (TypeError, ValueError):
            raise ValueError(
                f"env.step must return (obs, reward, terminated, truncated, info), got {checks.brief(result)}"
            ) from None
        if type(reward) not in _PLAIN_NUMBERS or reward - reward:  # NaN and infinity leave NaN
            reward = checked_reward(reward)
        self._countdown -= 1
        if terminated or truncated or not self._countdown:
            return NOW, reward, TERMINATED if terminated else TRUNCATED
        if self.masked:
            mask = self.info.get(KEY) if self._only_info else None
            bits = self._known_masks.get(mask.tobytes()) if type(mask) is np.ndarray and mask.itemsize == 1 else None
            self._mask = bits or self.masks.read(self.twin.layers, self.obs, self.info)
            return NOW, reward, not self._mask
        return NOW, reward, False

    def _step_sharing_tables(self, action: Any) -> Any:
        """A step that raises may have written to a table. It is then played again, with one table fewer shared."""
        self._taken.append(action)
        again = self._taken[-1:]
        while True:
            try:
                return [self.twin.top.step(one) for one in again][-1]
            except Exception:
                if not self.twin.tables:
                    raise
            self.twin.stop_sharing_a_table(self._origin)
            again = self._taken

    def keep(self, state: Moment | None) -> Moment:
        obs = self.obs if self.fresh else private_copy(self.obs)
        if not self.restorable:
            return Moment(obs, None, self._mask, self._countdown)
        glance = self._present.glance
        if self.identity and not self.identity.is_constant:
            glance = self.identity.glance(of_twin=True)
        return Moment(obs, self.twin.save(), self._mask, self._countdown, glance)

    def mask(self, state: Moment | None) -> int:
        return self._mask if state is NOW else state.mask

    def features(self, state: Moment | None) -> np.ndarray:
        return flatten(self.obs if state is NOW else state.obs, self.space)[: self.width]

    def visible(self, state: Moment) -> Any:
        return state.obs

    def simulator_at(self, state: Moment | None) -> Any:
        """Where the env is one of ours."""
        if state is not NOW:
            self.go_to(state)
        return self.twin.inner.simulator


class OurTwinDynamics(TwinDynamics):
    """One of our envs under wrappers keeps its own rollout policy."""

    def rollout_action(self, state: Moment | None, rng: Any) -> Any:
        simulator = self.simulator_at(state)
        return simulator.world.dynamics.rollout_action(simulator.raw_state, rng)


class _OurLeaf:
    """And its named leaf values."""

    def __init__(self, make: Callable[[], Leaf]) -> None:
        self._leaf = make()

    def estimate(self, model: Any, state: Any, rng: Any) -> float:
        return self._leaf.estimate(None, model.simulator_at(state).raw_state, rng)


class TwinWorld(World):
    compilable = False
    ours: World | None = None  # the one under the wrappers

    def __init__(self, dynamics: TwinDynamics, identity: Identity) -> None:
        self.dynamics, self.actions, self.identity = dynamics, dynamics.actions, identity

    @property
    def strict_masks(self) -> bool:  # type: ignore[override]
        return self.dynamics.masked

    def observe(self, state: Moment | None) -> Any:
        return private_copy(self.dynamics.obs if state is NOW else state.obs)

    def leaf_values(self) -> Mapping[str, NamedLeaf]:
        named = self.ours.leaf_values() if self.ours else {}
        return {name: NamedLeaf(functools.partial(_OurLeaf, leaf.make), leaf.settings) for name, leaf in named.items()}

    def streams(self, noise: Noise) -> Streams:
        return self.dynamics

    def prepare(self, restarts: bool, counts_down: bool) -> None:
        self.dynamics.restorable, self.dynamics.counts_down = restarts, counts_down

    def keys(self, states: list[Moment]) -> list[Hashable]:
        return self.identity.keys([state.saved or self.dynamics.saved(state) for state in states])

    def looks(self, states: list[Moment]) -> list[Hashable]:
        return [hash(as_key(state.obs)) for state in states]

    def weigh(self, state: Moment) -> int:
        saved = self.dynamics.saved(state)
        copied = 2 * len(saved.layers.data) if saved.layers else 0
        parts = flatten([state.obs, saved.inner], lenient=True).size
        return 1000 + copied + 16 * parts + 100_000 * len(saved.engines)

    def edition(self, state: Moment) -> Hashable:
        self.dynamics.identity = self.identity
        state.glance = self.identity.glance(of_twin=False)
        return self.identity.edition(self.dynamics.saved(state))

    def recognise(self, state: Moment, foreseen: Sequence[Moment]) -> int | None:
        state.glance = self.identity.glance(of_twin=False)
        alike = [at for at, one in enumerate(foreseen) if one.glance == state.glance and equal(one.obs, state.obs)]
        return alike[0] if len(alike) == 1 else None

    @property
    def ignores_counters(self) -> bool:  # type: ignore[override]
        return self.identity.ignores_counters

    def at_count(self, state: Moment, steps: int) -> Moment:
        return Moment(state.obs, self.identity.at_count(self.dynamics.saved(state), steps), state.mask, state.countdown)

    def count_steps(self) -> None:
        self.identity.ignores_counters = False
