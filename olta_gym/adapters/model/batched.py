"""A user's model that steps many states at once."""

import math
from collections.abc import Callable, Hashable
from typing import Any

import numpy as np

from olta_gym.actions import ActionBox, ActionList
from olta_gym.adapters.model.plain import InterpretedDynamics, Model, ModelWorld
from olta_gym.compiled.rng import PythonRandom
from olta_gym.messages import checks
from olta_gym.model import FORBIDDEN, Action, Rows, State

_LARGEST_WHOLE = 2**53  # that a float holds exactly
_FLAG, _FLOATS = np.dtype(bool), (np.dtype(float), np.dtype(np.float32))
_STATES, _REWARDS = "the states that step returns", "the rewards that step returns"


def as_array(value: Any) -> np.ndarray:
    """From NumPy, PyTorch, JAX or a list. It may be written to."""
    if type(value) is not np.ndarray and hasattr(value, "detach"):  # a tensor may need a gradient, or be on a GPU
        value = value.detach().cpu()
    try:
        array = np.asarray(value)
    except ValueError:  # its rows differ in length
        array = np.array(None)
    return array if array.flags.writeable else array.copy()


def batch_of(value: Any, name: str, count: int) -> np.ndarray:
    array = as_array(value)
    if array.shape[:1] != (count,):
        raise ValueError(f"{name} must have a row for each of the {count} states, got shape {array.shape}")
    return array


def numbers(value: Any, name: str, shape: tuple[int, ...]) -> np.ndarray:
    array = as_array(value)
    if array.dtype.kind not in "biuf":
        raise TypeError(f"{name} must be an array of numbers with shape {shape}, got {checks.brief(value)}")
    if array.shape != shape:
        raise ValueError(f"{name} must have shape {shape}, with a row for each state, got shape {array.shape}")
    return array


def finite_numbers(value: Any, name: str, shape: tuple[int, ...]) -> np.ndarray:
    array = numbers(value, name, shape)
    if not np.isfinite(array).all():
        place = np.argwhere(~np.isfinite(array))[0]
        raise ValueError(f"{name} must be finite numbers, and not NaN or infinite; row {place[0]} has {array[*place]}")
    return array


def refuse_nan(states: np.ndarray, rewards: np.ndarray) -> None:
    """The states come first, since a bad one spoils the rewards that follow."""
    if not math.isfinite(np.vdot(states, states) + np.vdot(rewards, rewards)):
        finite_numbers(states, _STATES, states.shape)
        finite_numbers(rewards, _REWARDS, rewards.shape)


class _OneAtATime(InterpretedDynamics):
    """For the tree planners: batches of one."""

    def __init__(self, world: "BatchedWorld") -> None:
        self._world, self.actions, self.masked = world, world.actions, world.strict_masks
        #: The further arguments of the step.
        self.params: tuple[object, ...] = ()

    def mask(self, state: State) -> int:
        if not self.masked:
            return self.actions.everything
        return self.actions.bits(self._world.allowed(self._world.outward(np.array([state])))[0])

    def step(self, state: State, action: Action, rng: PythonRandom) -> tuple[State, float, bool]:
        world = self._world
        states, actions = world.outward(np.array([state])), world.as_users_actions(np.array([action]))
        states, rewards, ended = world.step_all(states, actions, rng.generator)
        if rewards[0] <= FORBIDDEN:
            return state, FORBIDDEN, True
        refuse_nan(world.features_of(states), rewards)
        state = tuple(states.astype(float).ravel().tolist())
        return state, float(rewards[0]), ended is not None or not self.mask(state)

    def keep(self, state: State) -> State:
        return state

    def features(self, state: State) -> np.ndarray:
        return self._world.features_of(np.array([state]))[0]

    def observation_code(self, state: State, rng: PythonRandom) -> float:
        return self._world.code_of(self._world.draw_observation(state, rng.generator))


class BatchedWorld(ModelWorld):
    """Here a state is a flat tuple of floats. The user sees it in the shape of the first one, and in its type.

    That type widens to whatever the model returns, so that a start at `(0, 0)` does not round all that follows.
    """

    batched = True

    def __init__(self, model: Model) -> None:
        super().__init__(model)
        self.strict_masks = model.mask is not None and isinstance(self.actions, ActionList)
        self.dynamics = _OneAtATime(self)
        self._shape: tuple[int, ...] | None = None
        self._dtype: np.dtype = np.dtype(bool)
        self._stack_actions()

    def _stack_actions(self) -> None:
        self._items = as_array(self.actions.items) if isinstance(self.actions, ActionList) else np.zeros(0)
        if self._items.ndim == 0 or self._items.dtype.hasobject:
            given = checks.brief(self._model.actions)
            raise TypeError(f"a batched model's actions must stack into one array, got {given}")

    def parse(self, obs: Any, name: str = "obs") -> State:
        checks.refuse_reset_pair(obs)
        array = as_array(obs)
        if array.dtype.kind not in "biuf" or not array.size:
            raise TypeError(f"{name} must be a number or an array of numbers, got {checks.brief(obs)}")
        if self._shape not in (None, array.shape):
            raise ValueError(f"{name} must be one state, with the first one's shape {self._shape}, got {array.shape}")
        state = tuple(array.astype(float).ravel().tolist())
        if not all(map(math.isfinite, state)):
            raise ValueError(f"{name} must hold no NaN or infinity, got {checks.brief(obs)}")
        self._widen(array, name)
        self._shape = array.shape
        return state

    def _widen(self, states: np.ndarray, name: str) -> None:
        if states.dtype.kind in "iu" and states.itemsize == 8 and np.abs(states).max() > _LARGEST_WHOLE:
            raise ValueError(f"{name} must hold no whole number past 2**53; split it, or use batched=False")
        if states.dtype != self._dtype:
            self._dtype = np.promote_types(self._dtype, states.dtype)

    def outward(self, rows: np.ndarray) -> np.ndarray:
        """A new array of states, for one of the user's functions."""
        return rows.astype(self._dtype).reshape(len(rows), *self._shape or ())

    def observe(self, state: State) -> Any:
        return self.outward(np.array([state]))[0]

    def features_of(self, rows: np.ndarray) -> np.ndarray:
        """Return a new array with the features of each state."""
        return np.array(rows)

    def observations_of(self, rows: np.ndarray) -> np.ndarray:
        """Return the same numbers in the order in which a saved policy reads an observation."""
        return self.features_of(rows)

    def for_batches(self, name: str, function: Callable[..., Any]) -> Callable[..., Any] | None:
        """Return a user's hook as a function of what `outward` gives, or None if it takes one observation."""
        return function

    def as_users_actions(self, played: np.ndarray) -> np.ndarray:
        """A new array, with the same leading axes."""
        if isinstance(self.actions, ActionBox):
            space = self.actions.space
            if space.shape is None:
                raise TypeError(
                    f"a batched model's actions must be arrays, and not a {type(space).__name__}; use a Box"
                )
            actions = (played if self.actions.is_plain else np.rint(played)).astype(space.dtype, order="C")
            return actions if len(space.shape) == 1 else actions.reshape(*played.shape[:-1], *space.shape)
        return np.ascontiguousarray(self._items[played])

    def step_all(
        self, states: np.ndarray, actions: np.ndarray, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
        """The model's step. In place of `terminated` it gives None if no row has ended.

        Shapes are checked. To look for NaN at each step would slow a quick model, so call `refuse_nan` later.
        """
        shape = states.shape
        result = self._model.step(states, actions, rng, *self.dynamics.params)
        if not isinstance(result, tuple | list) or len(result) != 3:
            raise ValueError(f"a batched step must return (states, rewards, terminated), got {checks.brief(result)}")
        states, rewards, ended = result
        rows = shape[:1]
        is_usual = (
            type(states) is type(rewards) is type(ended) is np.ndarray
            and states.shape == shape
            and rewards.shape == ended.shape == rows
            and states.dtype is self._dtype
            and ended.dtype is _FLAG
            and states.dtype in _FLOATS
            and rewards.dtype in _FLOATS
            and states.flags.writeable
        )
        if not is_usual:
            states, rewards = numbers(states, _STATES, shape), numbers(rewards, _REWARDS, rows)
            ended = finite_numbers(ended, "the terminated that step returns", rows).astype(bool)
            self._widen(states, _STATES)
        return states, rewards, ended.copy() if 1 in ended.tobytes() else None

    def allowed(self, states: np.ndarray) -> np.ndarray:
        """[state, action]"""
        shape = len(states), self.actions.count
        if self._model.mask is None or not len(states):
            return np.ones(shape, bool)
        return finite_numbers(self._model.mask(states.copy()), "the result of mask", shape).astype(bool)

    def keys(self, states: Rows) -> list[Hashable]:
        return super().keys(np.asarray(states))
