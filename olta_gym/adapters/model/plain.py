"""A user's own model: one function of state, action and generator."""

import dataclasses
import io
import math
import pickle
from collections.abc import Callable, Hashable
from math import floor
from typing import Any

import numpy as np

from olta_gym.actions import ActionBox, ActionList, make_actions
from olta_gym.adapters.features import as_key, code_of, flatten, private_copy
from olta_gym.adapters.model.sensors import DensitySensor, SamplingSensor
from olta_gym.compiled import users
from olta_gym.compiled.rng import random_bit
from olta_gym.messages import checks
from olta_gym.model import FORBIDDEN, BadStep, Rows, Sensor, State, World

_NONE_YET = object()


@dataclasses.dataclass(frozen=True)
class Model:
    """This wraps a simulator that is a function. Give it to an agent in place of an env, and pass `act` the state.

    `step(state, action, rng)` returns `(next_state, reward, terminated)`, and draws all its noise from `rng`,
    a `numpy.random.Generator`. `actions` is a count, a list or a Gymnasium space. `mask(state)` returns a
    true or false for each action. In a `Box`, a reward of -inf marks a forbidden step instead.

    With `compiled=True`, Numba compiles these functions into the search. A state is then a float or a tuple of
    floats, and `rng` has the scalar methods `random`, `uniform`, `normal`, `standard_normal` and `integers(n)`.

    With `batched=True`, `step(states, actions, rng)` takes NumPy arrays with a row for each simulation, and returns
    `(states, rewards, terminated)` as NumPy, PyTorch or JAX arrays. `mask`, `leaf_value` and `rollout_policy` take
    batches too, and `act` still takes one state.

    With `jax=True`, `step(state, action, key)` is a JAX function of one state, which may be any pytree. Whole batches
    of rollouts are then compiled. `mask`, `features` and `leaf_value` are JAX functions of one state too.

    With `observe(state, rng)`, which draws an observation, or `likelihood(obs, state)`, its density, the state is
    hidden: `act` takes observations and the agent keeps a belief, which starts from samples of `prior(rng)`. Only with
    `observe` can plans pay for information.

    After `act(state, params=p)`, the step is called as `step(state, action, rng, p)`.
    """

    step: Callable[..., Any]
    actions: Any
    _: dataclasses.KW_ONLY
    mask: Callable[..., Any] | None = None
    compiled: bool = False
    batched: bool = False
    jax: bool = False
    likelihood: Callable[..., Any] | None = None
    observe: Callable[..., Any] | None = None
    prior: Callable[..., Any] | None = None

    def __post_init__(self) -> None:
        if not takes_params(self):
            checks.takes("step", self.step, "state", "action", "rng")
        hooks = {"mask": ["state"], "likelihood": ["obs", "state"], "observe": ["state", "rng"], "prior": ["rng"]}
        for name, parameters in hooks.items():
            if getattr(self, name) is not None:
                checks.takes(name, getattr(self, name), *parameters)
        kinds = [name for name in ("batched", "compiled", "jax") if checks.flag(name, getattr(self, name))]
        if len(kinds) > 1:
            raise ValueError(f"a model is {kinds[0]} or {kinds[1]}, and not both: a {kinds[1]} step takes one state")
        if isinstance(make_actions(self.actions), ActionBox) and self.mask is not None:
            raise ValueError(
                "a mask needs finitely many actions, and these are continuous or too many to list. To forbid an "
                "action, return a reward of -inf for it, or clip it in step"
            )


def takes_params(model: Model) -> bool:
    """Tell whether the model's step can be called with a fourth argument."""
    return checks.can_take(model.step, "state", "action", "rng", "params")


def needs_params(model: Model) -> bool:
    """Tell whether the model's step cannot be called without a fourth argument."""
    return not checks.can_take(model.step, "state", "action", "rng")


def observer_of(model: Model) -> Callable[[State, np.random.Generator], object]:
    """Return the function that draws an observation. Without one, the state itself is observed."""
    return model.observe or _whole_state


def _whole_state(state: State, rng: np.random.Generator) -> State:
    return state


def _key_of_params(params: object) -> Hashable:
    """A pickle also shows the state of a callable object, and is equal for two NaNs. It is never loaded."""
    stream = io.BytesIO()
    pickler = pickle.Pickler(stream, protocol=4)
    pickler.fast = True  # so that it does not depend on which parts are one object
    try:
        pickler.dump(params)
    except Exception:  # it holds a lambda, say, or itself
        return (as_key(params),)
    return stream.getvalue()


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
        #: The further arguments of the step.
        self.params: tuple[object, ...] = ()

    def mask(self, state: Any) -> int:
        if not self.masked:
            return self.actions.everything
        if state is self._latest and self._latest_mask:
            return self._latest_mask
        return self.actions.bits(self._model.mask(state))

    def step(self, state: Any, action: Any, rng: Any) -> tuple[Any, float, bool]:
        if state is not self._latest:
            state = private_copy(state)
        result = self._model.step(state, self.actions.to_user(action), rng.generator, *self.params)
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

    def observation_code(self, state: Any, rng: Any) -> float:
        return code_of(observer_of(self._model)(state, rng.generator))


class ModelWorld(World):
    """What the worlds of all of a user's models share: the sensor, and the `params`."""

    compilable = False
    may_change_unseen = True

    def __init__(self, model: Model) -> None:
        self._model = model
        self.actions = make_actions(model.actions)
        self.prior = model.prior
        self.draws_observations = model.observe is not None or model.likelihood is None
        self.sensor: Sensor | None = None
        if model.likelihood:
            self.sensor = DensitySensor(self._likelihood)
        elif model.observe:
            self.sensor = SamplingSensor(self.draw_observation)
        self._params_key: Hashable = None
        self._lacks_params = needs_params(model)

    def _likelihood(self, reading: object, state: State) -> float:
        assert self._model.likelihood is not None
        return self._model.likelihood(reading, self.peek(state))

    def draw_observation(self, state: State, rng: np.random.Generator) -> object:
        return users.plain(observer_of(self._model))(self.peek(state), rng)

    def code_of(self, obs: object) -> float:
        return code_of(obs)

    def check_params(self, params: object) -> None:
        if params is None and self._lacks_params:
            raise TypeError("the model's step takes a fourth argument; pass it as act(state, params=...)")
        if params is not None and self._params_key is None and not takes_params(self._model):
            raise TypeError("with params, step must be a function of (state, action, rng, params)")

    def take_params(self, params: object) -> None:
        key = _key_of_params(params)
        if key != self._params_key:
            self._use_params(private_copy(params))  # the user may change theirs in place
            self._params_key = key
            self._lacks_params = False
            self.revision += 1

    def _use_params(self, params: object) -> None:
        self.dynamics.params = (params,)

    def edition(self) -> Hashable:
        return self.revision


class FunctionWorld(ModelWorld):
    def __init__(self, model: Model) -> None:
        super().__init__(model)
        self.dynamics = _FunctionDynamics(model, self.actions)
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
