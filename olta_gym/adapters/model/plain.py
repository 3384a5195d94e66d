"""A user's own model: one function of state, action and generator."""

import copy
import dataclasses
import math
from collections.abc import Callable, Hashable
from math import floor
from typing import Any

import numpy as np

from olta_gym import checks
from olta_gym.actions import ActionBox, ActionList, make_actions
from olta_gym.adapters.features import as_key, flatten
from olta_gym.compiled.rng import random_bit
from olta_gym.model import FORBIDDEN, BadStep, Rows, State, World

_UNCHANGING = {int, float, bool, str, bytes, type(None), np.float64, np.float32, np.int64, np.bool_}
_NONE_YET = object()


@dataclasses.dataclass(frozen=True)
class Model:
    """A simulator with no Gymnasium env. Give it to an agent in place of one, and pass `act` the state.

    `step(state, action, rng)` returns `(next_state, reward, terminated)`, and draws all its noise from `rng`,
    a `numpy.random.Generator`. `actions` is a count, a list or a Gymnasium space. `mask(state)` returns a
    true or false for each action. In a `Box`, a reward of -inf marks a forbidden step instead.

    With `compiled=True`, Numba compiles these functions into the search. A state is then a float or a tuple of
    floats, and `rng` has the scalar methods `random`, `uniform`, `normal`, `standard_normal` and `integers(n)`.

    With `batched=True`, `step(states, actions, rng)` takes NumPy arrays with a row for each simulation, and returns
    `(states, rewards, terminated)` as NumPy, PyTorch or JAX arrays. `mask`, `leaf_value` and `rollout_policy` take
    batches too, and `act` still takes one state.

    With `likelihood(obs, state)`, the density of an observation, the state is hidden: `act` takes observations
    and the agent keeps a belief, which starts from samples of `prior(rng)`.
    """

    step: Callable[..., Any]
    actions: Any
    _: dataclasses.KW_ONLY
    mask: Callable[..., Any] | None = None
    compiled: bool = False
    batched: bool = False
    likelihood: Callable[..., Any] | None = None
    prior: Callable[..., Any] | None = None

    def __post_init__(self) -> None:
        checks.takes("step", self.step, "state", "action", "rng")
        for name, parameters in [("mask", ["state"]), ("likelihood", ["obs", "state"]), ("prior", ["rng"])]:
            if getattr(self, name) is not None:
                checks.takes(name, getattr(self, name), *parameters)
        if checks.flag("compiled", self.compiled) & checks.flag("batched", self.batched):
            raise ValueError("a model is batched or compiled, and not both: a compiled step takes one state")
        if isinstance(make_actions(self.actions), ActionBox) and self.mask is not None:
            raise ValueError(
                "a mask needs finitely many actions, and these are continuous or too many to list. To forbid an "
                "action, return a reward of -inf for it, or clip it in step"
            )


def private_copy(state: Any) -> Any:
    """A copy that a function may change, or the value itself where it cannot."""
    kind = type(state)
    if kind in _UNCHANGING or (isinstance(state, tuple) and _UNCHANGING.issuperset(map(type, state))):
        return state
    if kind is dict and _UNCHANGING.issuperset(map(type, state.values())):
        return state.copy()
    return state.copy() if kind is np.ndarray and state.dtype != object else copy.deepcopy(state)


def checked_reward(reward: Any) -> float:
    try:
        value = float(reward.item() if isinstance(reward, np.ndarray) else reward)
    except (TypeError, ValueError):
        value = None
    if value is None or not value < math.inf:
        kind = ValueError if value is None else BadStep
        raise kind(f"the model's reward must be a finite number or -inf, got {checks.brief(reward)}")
    return max(value, FORBIDDEN)


class InterpretedDynamics:
    """The methods that all dynamics share that are never compiled."""

    actions: Any
    masked = False

    def choices(self) -> int:
        return self.actions.count

    def mask(self, state: Any) -> int:
        raise NotImplementedError

    def visible(self, state: Any) -> Any:
        """What an agent can see of a kept state."""
        return state

    def random_action(self, state: Any, rng: Any) -> Any:
        if self.masked:
            return random_bit(self.mask(state), rng)
        if count := self.actions.count:
            return floor(rng.random() * count)  # quicker than int()
        return tuple([low + (high - low) * rng.random() for low, high in self.actions.bounds])

    rollout_action = random_action


class _FunctionDynamics(InterpretedDynamics):
    def __init__(self, model: Model, actions: ActionList | ActionBox) -> None:
        self.actions = actions
        self.masked = model.mask is not None and isinstance(actions, ActionList)
        self._model: Any = model
        self._latest: Any = _NONE_YET  # a state that is ours alone, so the function may change it
        self._latest_mask = 0

    def mask(self, state: Any) -> int:
        if not self.masked:
            return self.actions.everything
        if state is self._latest and self._latest_mask:
            return self._latest_mask
        return self.actions.bits(self._model.mask(state))

    def step(self, state: Any, action: Any, rng: Any) -> tuple[Any, float, bool]:
        if state is not self._latest:
            state = private_copy(state)
        result = self._model.step(state, self.actions.to_user(action), rng.generator)
        if not isinstance(result, tuple | list) or len(result) != 3:
            raise ValueError(f"the model must return (next_state, reward, terminated), got {checks.brief(result)}")
        self._latest, reward, terminated = result
        if type(reward) is not float or not FORBIDDEN < reward < math.inf:
            reward = checked_reward(reward)
            terminated = terminated or reward == FORBIDDEN
        if self.masked:
            self._latest_mask = 0 if terminated else self.actions.bits(self._model.mask(self._latest))
            terminated = not self._latest_mask
        return self._latest, reward, bool(terminated)

    def keep(self, state: Any) -> Any:
        return private_copy(state)

    def features(self, state: Any) -> np.ndarray:
        return flatten(state)


class FunctionSensor:
    hopeless = -math.inf

    def __init__(self, likelihood: Callable[..., Any]) -> None:
        self._likelihood = likelihood

    def read(self, obs: Any) -> Any:
        return private_copy(obs)

    def log_likelihood(self, reading: Any, states: Any) -> np.ndarray:
        if isinstance(states, np.ndarray):
            states = states.tolist() if states.ndim == 1 else map(tuple, states.tolist())
        densities = np.array([self._likelihood(reading, state) for state in states], float).ravel()
        if not (np.isfinite(densities).all() and densities.min() >= 0):
            raise ValueError(f"likelihood must return a finite density >= 0, got {checks.brief(np.sort(densities))}")
        with np.errstate(divide="ignore"):
            return np.log(densities)

    def guess(self, reading: Any, count: int, rng: np.random.Generator) -> None:
        return None


class FunctionWorld(World):
    compilable = False
    may_change_unseen = True

    def __init__(self, model: Model) -> None:
        self.actions = make_actions(model.actions)
        self.dynamics = _FunctionDynamics(model, self.actions)
        self.sensor = model.likelihood and FunctionSensor(model.likelihood)
        self.prior = model.prior
        self.strict_masks = self.dynamics.masked

    def parse(self, obs: Any, name: str = "obs") -> Any:
        if isinstance(obs, float | np.ndarray | tuple | list) and np.isnan(flatten(obs, lenient=True)).any():
            raise ValueError(f"{name} must hold no NaN, got {checks.brief(obs)}")
        return private_copy(obs)

    def keys(self, states: Rows) -> list[Hashable]:
        return [as_key(state) for state in states] if isinstance(states, list) else super().keys(states)

    def weigh(self, state: State) -> int:
        return 400 + 24 * flatten(state, lenient=True).size

    def observe(self, state: Any) -> Any:
        return private_copy(state)

    def peek(self, state: Any) -> Any:
        return state
