"""The user's `rollout_policy`, `leaf_value` and `features`, in the form that planners call."""

import functools
import inspect
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol, runtime_checkable

import numpy as np

from olta_gym.actions import ActionList
from olta_gym.adapters.features import flatten
from olta_gym.adapters.model.batched import BatchedWorld, batch_of, finite_numbers
from olta_gym.compiled import jit, users
from olta_gym.compiled.jit import compiled_methods, inline
from olta_gym.compiled.rng import random_bit
from olta_gym.messages import checks
from olta_gym.model import Action, Dynamics, Leaf, Noise, Policy, State, World
from olta_gym.planners.settings import Hook, Predictor


@compiled_methods
class _OwnPolicy(NamedTuple):
    unused: int = 0  # Numba cannot call the methods of an empty tuple

    def choose(self, model: Dynamics, state: State, rng: Noise) -> Action:
        return model.rollout_action(state, rng)


class _InterpretedPolicy(NamedTuple):
    choose: Callable[..., Any]


@compiled_methods
class _Constant(NamedTuple):
    value: float

    def estimate(self, model: Dynamics, state: State, rng: Noise) -> float:
        return self.value


@runtime_checkable
class _Numbers(Protocol):
    """An array or a tensor."""

    shape: tuple[int, ...]

    def item(self) -> Any: ...


class _PythonHook:
    """A user's function of the observation, called from the interpreted search."""

    def __init__(self, function: Callable[..., Any], wants_rng: bool, world: World) -> None:
        self._function, self._wants_rng, self._world = function, wants_rng, world
        self._from_user: Callable[[Any, str], Action] = world.actions.from_user

    def _ask(self, model: Dynamics, state: State, rng: Noise) -> Any:
        obs = self._world.observe(state)
        return self._function(obs, rng.for_users()) if self._wants_rng else self._function(obs)

    def choose(self, model: Dynamics, state: State, rng: Noise) -> Action:
        action = self._ask(model, state, rng)
        if isinstance(action, np.floating) and self._world.actions.count and float(action).is_integer():
            action = int(action)
        action = self._from_user(action, "the action of rollout_policy")
        if self._world.strict_masks and not (mask := model.mask(state)) >> action & 1:
            return random_bit(mask, rng)  # somebody else's model may not survive a masked action
        return action

    def estimate(self, model: Dynamics, state: State, rng: Noise) -> float:
        value = self._ask(model, state, rng)
        if type(value) is float and math.isfinite(value):
            return value
        if isinstance(value, _Numbers) and math.prod(value.shape) == 1:
            value = value.item()
        return checks.number("the result of leaf_value", float(value) if isinstance(value, bool) else value)


class BatchedHook(_PythonHook):
    """The same for a batched model, whose hooks take and return a row for each state."""

    _world: BatchedWorld

    def __init__(self, name: str, function: Callable[..., Any], wants_rng: bool, world: BatchedWorld) -> None:
        super().__init__(function, wants_rng, world)
        self._name = name

    def _ask_all(self, rows: np.ndarray, rng: Noise) -> np.ndarray:
        states = self._world.outward(rows)
        result = self._function(states, rng.for_users()) if self._wants_rng else self._function(states)
        return batch_of(result, f"the result of {self._name}", len(rows))

    def _ask(self, model: Dynamics, state: State, rng: Noise) -> Any:
        return self._ask_all(np.array([state]), rng)[0]

    def estimates(self, rows: np.ndarray, rng: Noise) -> np.ndarray:
        values = self._ask_all(rows, rng)
        values = values[:, 0] if values.shape[1:] == (1,) else values  # as a network's last layer gives them
        return finite_numbers(values, "the result of leaf_value", (len(rows),)).astype(float)


@functools.cache
def _compiled_hook(function: Any, wants_rng: bool, observes_integers: bool, strict_masks: bool) -> Any:
    """A class around a user's `numba.njit` function. Cached, so that all agents with it compile it once."""
    compiled = users.compile_function(function)
    call = inline((lambda obs, rng: compiled(obs, rng)) if wants_rng else (lambda obs, rng: compiled(obs)))
    if observes_integers:
        ask = inline(lambda model, state, out, rng: call(int(state), rng))
    else:
        ask = inline(lambda model, state, out, rng: call(model.observation(state, out), rng))

    @compiled_methods
    class CompiledHook(NamedTuple):
        out: np.ndarray

        def choose(self, model: Dynamics, state: State, rng: Noise) -> int:
            action = ask(model, state, self.out, rng) * 1  # Numba has no int(True)
            if not 0 <= action < model.choices() or action != int(action):
                raise ValueError("rollout_policy returned an action outside the action space")
            if strict_masks and not model.mask(state) >> int(action) & 1:
                return random_bit(model.mask(state), rng)
            return int(action)

        def estimate(self, model: Dynamics, state: State, rng: Noise) -> float:
            value = ask(model, state, self.out, rng) * 1.0
            if not math.isfinite(value):
                raise ValueError("the result of leaf_value must be a finite number")
            return float(value)

    return CompiledHook


class _Predicting(NamedTuple):
    policy: Predictor

    def __call__(self, obs: Any) -> Any:
        return self.policy.predict(obs, deterministic=True)[0]


def make_policy(function: Hook | Predictor | None, world: World) -> Policy:
    if function is None:  # for a model that is never compiled, the same with one Python call fewer
        return _OwnPolicy() if world.compilable else _InterpretedPolicy(type(world.dynamics).rollout_action)
    hook = _Predicting(function) if isinstance(function, Predictor) else function
    are_indices = isinstance(world.actions, ActionList) and world.actions.are_indices
    return _hook("rollout_policy", hook, world, may_compile=are_indices)


def make_leaf(function: Hook | str | None, world: World) -> Leaf:
    if function is None:
        return _Constant(0.0)
    if isinstance(function, str):
        return world.leaf_values()[function].make()
    return _hook("leaf_value", function, world, may_compile=True)


def _hook(name: str, function: Any, world: World, may_compile: bool) -> Any:
    if not callable(function):
        raise TypeError(f"{name} must be a function of obs, or of obs and rng, got {checks.brief(function)}")
    try:
        parameters = inspect.signature(users.plain(function)).parameters.values()
    except ValueError:  # a built-in
        parameters = []  # type: ignore[assignment]
    required = sum(p.default is p.empty and p.kind <= p.POSITIONAL_OR_KEYWORD for p in parameters)
    if required > 2:
        raise TypeError(f"{name} must be a function of obs, or of obs and rng; it takes {required} arguments")
    if may_compile and users.is_compiled(function) and jit.compilable(world.dynamics):
        hook = _compiled_hook(function, required == 2, world.observes_integers, world.strict_masks)
        return hook(np.empty(world.observation_size))
    if isinstance(world, BatchedWorld) and (batched := world.for_batches(name, users.plain(function))):
        return BatchedHook(name, batched, required == 2, world)
    return _PythonHook(users.plain(function), required == 2, world)


def features_of(states: Sequence[State] | np.ndarray, world: World, features: Hook | None) -> np.ndarray:
    """Return a row for each state: the world's own features, or those of the user's function."""
    if not len(states):  # the calls or the time ran out first
        return np.zeros((0, 0))
    if world.applies_features:
        features = None
    if features is None and isinstance(world, BatchedWorld):
        return world.features_of(np.asarray(states))
    if features is None:
        rows = [world.dynamics.features(state) for state in states]
    else:
        rows = [flatten(features(world.observe(state))) for state in states]
    sizes = [len(row) for row in rows]
    if not 0 < min(sizes) == max(sizes):  # each is filled up with zeros, and ends in its length
        rows = [np.concatenate([row, np.zeros(max(sizes) - len(row)), [len(row)]]) for row in rows]
    table = np.array(rows, float)
    return table if math.isfinite(np.vdot(table, table)) else np.nan_to_num(table, posinf=1e100, neginf=-1e100)
