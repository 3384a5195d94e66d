"""A twin as a world: its dynamics, and what tells its states apart."""

import contextlib
import copy
import functools
import math
import sys
from collections.abc import Callable, Container, Hashable, Iterator, Mapping
from typing import Any, TypeVar

import gymnasium as gym
import numpy as np

from olta_gym.actions import ActionBox, ActionList
from olta_gym.adapters.engines.base import Uncopyable
from olta_gym.adapters.features import as_key, code_of, flatten, private_copy
from olta_gym.adapters.model.plain import InterpretedDynamics, checked_reward
from olta_gym.adapters.twin import numbers
from olta_gym.adapters.twin.generators import reseed_global_generators
from olta_gym.adapters.twin.masks import KEY, Masks
from olta_gym.adapters.twin.time_limit import UNLIMITED
from olta_gym.adapters.twin.twin import Saved, Twin
from olta_gym.compiled.rng import PythonRandom
from olta_gym.messages import checks
from olta_gym.messages.blame import warn
from olta_gym.model import (
    FORBIDDEN,
    TERMINATED,
    TRUNCATED,
    Action,
    LateWrite,
    Leaf,
    NamedLeaf,
    Noise,
    Simulator,
    Streams,
    World,
)

T = TypeVar("T")
NOW = None  # the state that the twin is in; any other is a `Moment`
_NO_INFO: dict[str, object] = {}
_PLAIN_NUMBERS = {int, float}
_AUDITING = 100  # for each restore, in the units of a watch's cost
_RESTORES_FOR_AN_AUDIT = 16  # at least, once the first few have passed: even the smallest takes as long as a restore


class Moment:
    """A state that outlasts further steps. Without `saved`, it can be looked at and not stepped from.

    `countdown` are the steps that its episode has left, or are below zero.
    """

    __slots__ = ("countdown", "info", "mask", "numbers", "obs", "saved")

    def __init__(self, obs: object, saved: Saved | None, mask: int, countdown: int) -> None:
        self.obs, self.saved, self.mask, self.countdown = obs, saved, mask, countdown
        #: Its mask alone, and only where actions are repaired.
        self.info: Mapping[str, object] = _NO_INFO
        #: Its features, where those are the numbers of the state and not of the observation.
        self.numbers: np.ndarray | None = None


class TwinDynamics(InterpretedDynamics):
    """Simulations run on from where the twin is, so it is restored once an iteration and rarely saved.

    The twin takes the live state only when a decision first steps it.
    """

    #: Whether kept states can be stepped from. Open-loop planners never do that.
    restorable = False
    #: Whether simulations end at the step limit. Otherwise the planner minds it.
    counts_down = True
    #: How many of an observation's numbers are features, if not all.
    width: int | None = None
    #: Whether the twin keeps the first state that it took, and whether it resets itself to get that.
    is_detached = False
    starts_by_reset = False
    #: The state of a detached twin before any such reset.
    as_copied: Moment
    #: Where the features are the numbers of the state: their places, with their sizes.
    feature_places: Mapping[numbers.Place, int] | None = None

    def __init__(self, twin: Twin, actions: ActionList | ActionBox, masks: Masks, noise: PythonRandom) -> None:
        self.twin, self.actions, self.masks, self._noise = twin, actions, masks, noise
        self._repairs = masks.repairs
        self.masked = (masks.owner is not None or masks.reads_obs or masks.has_rule) and not masks.repairs
        self._only_info, self._known_masks = masks.reads_info and not self.masked, masks.remembered  # the quick way
        self.space: gym.Space | None = None
        #: Whether we know its steps: they draw from the env's own generator, and each observation is a new object.
        self.is_known = twin.attributes is None
        self.obs: Any = None
        self.info: Mapping[str, Any] = {}
        self._mask, self._countdown = actions.everything, 0
        self._to_user = actions.to_user
        self._is_awake = self.is_in_a_worker = False
        self._restores = self._audited = self._next_audit = 0

    def __getstate__(self) -> dict[str, object]:
        return {**vars(self), "_step": None}

    def begin(self, present: Moment, last_action: object) -> None:
        """A decision starts."""
        self._present, self._last_action = present, last_action
        self._seed = 0 if self.is_known else self._noise.bits()

    def _wake(self) -> None:
        self._is_awake = True
        if self.is_in_a_worker or (self.is_detached and self._present.saved is not None):
            self.twin.borrow()
        else:
            self._present.saved = self.twin.follow(self._last_action)
            if self.is_detached:
                self._detach()
        reseed_global_generators(self.twin.usage.generators, self._seed)
        self._step: Callable[[object], Any] = self.twin.top.step

    def _detach(self) -> None:
        assert self.twin.attributes
        self.twin.attributes.fixed.detach()
        present = self._present
        self.as_copied = Moment(None, present.saved, present.mask, UNLIMITED)
        if self.starts_by_reset:
            reseed_global_generators(self.twin.usage.generators, 0)
            first = self.reset(0)
            present.obs = first.obs
            present.saved = first.saved
            present.mask = first.mask

    def end(self) -> None:
        self._is_awake = False
        self.twin.release()

    def start_again(self) -> None:
        """Have the twin look at the live env once more, and take its state anew."""
        self.end()
        self._present.saved = None
        self.twin.look()

    def until_no_late_write(self, attempt: Callable[[], T]) -> T:
        """Repeat something that steps the twin until it has changed nothing that was taken to be fixed."""
        while True:
            try:
                try:
                    return attempt()
                finally:
                    self.audit()  # after an error too, which may come of such a write
            except LateWrite:
                self.start_again()

    @contextlib.contextmanager
    def editing(self) -> Iterator[None]:
        """Let something other than the planner keep states to step from, past any step limit too."""
        planners = self.restorable, self.counts_down
        self.restorable = True
        self.counts_down = False
        try:
            yield
        finally:
            self.restorable, self.counts_down = planners

    def reset(self, seed: int) -> Moment:
        """Reset the twin, and return the state that this gives."""
        engines = len(self.twin.engines.all)
        try:
            moment = self.moment_of_the_twin(*self.twin.top.reset(seed=seed))
            if len(self.twin.engines.all) != engines:
                raise Uncopyable("the reset has made a new engine, which the states saved so far lack")
            return moment
        except Uncopyable as error:
            raise ValueError(
                f"a copy of {type(self.twin.inner).__name__} cannot be reset, since its reset rebuilds its engine. So "
                "observations_only cannot be used; for set_state, reset the simulator before you make the agent"
            ) from error

    def moment_of_the_twin(self, obs: object, info: Mapping[str, object], countdown: int = UNLIMITED) -> Moment:
        """Save the state that a reset or an edit has left the twin in."""
        self.masked |= self.masks.is_in(info)
        mask = self.masks.read(self.twin.layers, obs, info) if self.masked else self.actions.everything
        return self.moment_like(Moment(private_copy(obs), None, mask, countdown))

    def moment_like(self, other: Moment) -> Moment:
        """Save the twin's state, with the observation and the mask of another."""
        moment = Moment(other.obs, self.twin.save(), other.mask, other.countdown)
        moment.info = other.info
        moment.numbers = self._feature_numbers()
        return moment

    def numbers(self) -> numbers.Numbers:
        """Return all numbers of the state that the twin is in."""
        attributes = self.twin.attributes
        assert attributes
        return numbers.read_all(self.twin.layers, attributes.inventory.program.classes, attributes.fixed_ids)

    def check_a_hook(self, name: str, before: Container[str]) -> None:
        """Warn if a user's function has made an attribute that the twin did not have `before`, and no step names."""
        attributes = self.twin.attributes
        assert attributes
        for new in sorted(vars(self.twin.inner)):
            if new not in before and new not in attributes.inventory.program.names:
                warn(f"{name} sets {new!r}, which {type(self.twin.inner).__name__} does not use; is it misspelt?")

    def _feature_numbers(self) -> np.ndarray | None:
        return numbers.read_sized(self.twin.layers, self.feature_places) if self.feature_places else None

    def restart(self, seed: int) -> None:
        """As `model.Streams`."""
        if not self._is_awake:
            self._wake()
        self._noise.jump(seed)
        if generators := self.twin.usage.generators:
            reseed_global_generators(generators, seed)

    def for_a_worker(self) -> tuple["TwinDynamics", Moment]:
        """A copy for a process that has no live env, and the present state, in which it leaves the twin."""
        self.go_to(self._present)
        sent = copy.copy(self)
        vars(sent).update(obs=None, info={}, _present=None, as_copied=None, _is_awake=False, is_in_a_worker=True)
        return sent, self._present

    def saved(self, state: Moment) -> Saved:
        if not self._is_awake:
            self._wake()
        assert state.saved is not None
        return state.saved

    def go_to(self, state: Moment) -> None:
        if not self._is_awake:
            self._wake()
        if not self.is_known:
            if self._restores >= self._next_audit:
                self.audit()
            self._restores += 1
        self.twin.restore(state.saved)  # type: ignore[arg-type]
        self._countdown = state.countdown

    def audit(self) -> None:
        """The next one comes after twice as many restores, or sooner if it is cheap."""
        attributes = self.twin.attributes
        restores, before = self._restores, self._audited
        if not (attributes and self._is_awake and restores > before):
            return
        self._audited = restores
        self._next_audit = restores + min(restores, _RESTORES_FOR_AN_AUDIT + self.twin.cost_of_an_audit // _AUDITING)
        self.twin.audit()
        if not self.is_in_a_worker and restores.bit_length() > before.bit_length():
            attributes.note_writes()

    def step(self, state: Moment | None, action: Action, rng: object) -> tuple[None, float, int]:
        if state is not NOW:
            self.go_to(state)
        if self._repairs:
            seen = self if state is NOW else state
            result = self._step(self.masks.repair(self.twin.layers, seen.obs, seen.info, action))
        else:
            result = self._step(self._to_user(action))
        try:
            self.obs, reward, terminated, truncated, self.info = result
        except (TypeError, ValueError):
            raise ValueError(
                f"env.step must return (obs, reward, terminated, truncated, info), got {checks.brief(result)}"
            ) from None
        if type(reward) not in _PLAIN_NUMBERS or not FORBIDDEN < reward < math.inf:
            reward = checked_reward(reward)
            terminated = terminated or reward == FORBIDDEN
        self._countdown -= 1
        if terminated or truncated or (not self._countdown and self.counts_down):
            return NOW, reward, TERMINATED if terminated else TRUNCATED
        if self.masked:
            mask = self.info.get(KEY) if self._only_info else None
            bits = self._known_masks.get(mask.tobytes()) if type(mask) is np.ndarray and mask.itemsize == 1 else None
            self._mask = bits or self.masks.read(self.twin.layers, self.obs, self.info)
            return NOW, reward, not self._mask
        return NOW, reward, False

    def keep(self, state: Moment | None) -> Moment:
        obs = self.obs if self.is_known else private_copy(self.obs)
        moment = Moment(obs, self.twin.save() if self.restorable else None, self._mask, self._countdown)
        if self._repairs:
            moment.info = {KEY: private_copy(self.info.get(KEY))}
        if self.feature_places:
            moment.numbers = self._feature_numbers()
        return moment

    def mask(self, state: Moment | None) -> int:
        return self._mask if state is NOW else state.mask

    def features(self, state: Moment | None) -> np.ndarray:
        if self.feature_places and (row := self._feature_numbers() if state is NOW else state.numbers) is not None:
            return row
        return flatten(self.obs if state is NOW else state.obs, self.space)[: self.width]

    def observation_code(self, state: Moment | None, rng: object) -> float:
        return code_of(self.obs if state is NOW else state.obs)

    def visible(self, state: Moment) -> object:
        return state.obs

    def simulator_at(self, state: Moment | None) -> Simulator:
        """Where the env is one of ours."""
        if state is not NOW:
            self.go_to(state)
        return vars(self.twin.inner)["simulator"]


class OurTwinDynamics(TwinDynamics):
    """One of our envs under wrappers keeps its own rollout policy."""

    def rollout_action(self, state: Moment | None, rng: Noise) -> Action:
        simulator = self.simulator_at(state)
        return simulator.world.dynamics.rollout_action(simulator.raw_state, rng)


class _OurLeaf:
    """And its named leaf values."""

    def __init__(self, make: Callable[[], Leaf]) -> None:
        self._leaf = make()

    def estimate(self, model: TwinDynamics, state: Moment | None, rng: Noise) -> float:
        return self._leaf.estimate(None, model.simulator_at(state).raw_state, rng)


class TwinWorld(World):
    compilable = False
    draws_observations = True
    ours: World | None = None  # the one under the wrappers
    has_own_deadline = False
    #: What to tell the user once a planner compares states, as only then does it matter.
    hint: str | None = None

    def __init__(self, dynamics: TwinDynamics) -> None:
        self.dynamics, self.actions = dynamics, dynamics.actions

    @property
    def strict_masks(self) -> bool:  # type: ignore[override]
        return self.dynamics.masked

    def observe(self, state: Moment | None) -> object:
        return private_copy(self.dynamics.obs if state is NOW else state.obs)

    def peek(self, state: Moment) -> object:
        return state.obs

    def code_of(self, obs: object) -> float:
        return code_of(obs)

    def leaf_values(self) -> Mapping[str, NamedLeaf]:
        named = self.ours.leaf_values() if self.ours else {}
        return {name: NamedLeaf(functools.partial(_OurLeaf, leaf.make), leaf.settings) for name, leaf in named.items()}

    def streams(self, noise: Noise) -> Streams:
        return self.dynamics

    def prepare(self, restarts: bool, counts_down: bool) -> None:
        self.dynamics.restorable, self.dynamics.counts_down = restarts, counts_down

    def keys(self, states: list[Moment]) -> list[Hashable]:
        if hint := self.hint:
            self.hint = None
            warn(hint)
        return self.dynamics.twin.keys([state.saved or self.dynamics.saved(state) for state in states])

    def looks(self, states: list[Moment]) -> list[Hashable]:
        return [hash(as_key(state.obs)) for state in states]

    def weigh(self, state: Moment) -> int:
        saved = self.dynamics.saved(state)
        return 1000 + 16 * flatten(state.obs, lenient=True).size + self.dynamics.twin.size(saved)

    def edition(self) -> Hashable:
        return self.dynamics.twin.edition

    def steps_left(self, states: list[Moment]) -> np.ndarray | None:
        if self.dynamics.is_known and not self.has_own_deadline:
            return None
        return np.maximum(np.array([state.countdown for state in states], np.int64), -1)

    def is_as_predicted(self, state: Moment, predicted: Moment) -> bool:
        if not self.hides_state or predicted.saved is None:
            return True
        real, foreseen = self.keys([state, predicted])
        return real == foreseen

    def audit(self) -> None:
        self.dynamics.audit()
        twin = self.dynamics.twin
        has_raised = isinstance(sys.exception(), Exception) and not isinstance(sys.exception(), Warning | LateWrite)
        if has_raised and twin.attributes and twin.attributes.uses_scratch and not self.dynamics.is_in_a_worker:
            twin.usage.needs_its_bookkeeping = True
            raise LateWrite("a step may need its bookkeeping to match its state")

    def release(self) -> None:
        self.dynamics.end()
