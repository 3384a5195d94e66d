"""A user's model, compiled into the search."""

import math
import numbers
import weakref
from typing import Any, NamedTuple

import numpy as np

from olta_gym.actions import ActionBox
from olta_gym.adapters.features import flatten
from olta_gym.adapters.model.plain import FunctionWorld, Model, checked_reward, needs_params, observer_of
from olta_gym.compiled import users
from olta_gym.compiled.jit import compiled_methods, inline, load
from olta_gym.compiled.rng import random_bit
from olta_gym.messages import checks
from olta_gym.model import FORBIDDEN

MAX_ACTIONS = 63  # a mask is one machine word
MAX_STATE = 256
MAX_PARAMS = 2**16
_classes: dict[int, Any] = {}  # so that all the agents on one model compile it once


class CompiledWorld(FunctionWorld):
    """Its states take their form, a float or a tuple of so many, from the first one that it meets."""

    compilable = True
    may_change_unseen = False  # Numba freezes what it reads

    def __init__(self, model: Model) -> None:
        super().__init__(model)
        if self.actions.count > MAX_ACTIONS:
            raise ValueError(f"a compiled model has at most {MAX_ACTIONS} actions, got {self.actions.count}")
        table = _table(self.actions)
        if id(model) not in _classes:
            _classes[id(model)] = _dynamics_class(model, table)
            weakref.finalize(model, _classes.pop, id(model))
        params = np.zeros(1 + MAX_PARAMS if needs_params(model) else 1)
        self.dynamics = _classes[id(model)](np.empty((1, len(table[0]))), False, params)

    def __reduce__(self) -> tuple[Any, ...]:
        names = "example", "feature_count", "revision", "_params_key", "_lacks_params"
        return CompiledWorld, (self._model,), ({name: getattr(self, name) for name in names}, self._params())

    def __setstate__(self, state: tuple[dict[str, object], np.ndarray]) -> None:
        vars(self).update(state[0])
        self._use_params(state[1])

    def _params(self) -> np.ndarray:
        return _filled(self.dynamics.params).copy()

    def check_params(self, params: object) -> None:
        super().check_params(params)
        if params is None:
            return
        if not needs_params(self._model):
            raise TypeError("the params of a compiled model's step must have no default")
        row = np.asarray(params) if isinstance(params, tuple | list | np.ndarray) else np.array(None)
        if row.ndim != 1 or row.dtype.kind not in "biuf" or len(row) > MAX_PARAMS:
            raise TypeError(
                f"a compiled model's params must be a flat array of at most {MAX_PARAMS:,} numbers, got "
                f"{checks.brief(params)}"
            )

    def _use_params(self, params: Any) -> None:
        """In place, since the compiled search holds the array."""
        self.dynamics.params[0] = len(params)
        self.dynamics.params[1 : 1 + len(params)] = params

    def code_of(self, obs: object) -> float:
        return _code_of(tuple(flatten(obs, lenient=True).tolist()))

    def forgiving(self) -> Any:
        return self.dynamics._replace(forgives=True)

    def parse(self, obs: Any, name: str = "obs") -> Any:
        if isinstance(obs, numbers.Real) and not isinstance(self.example, tuple):
            state: Any = checks.number(name, obs)
        elif isinstance(self.example, float):
            raise TypeError(f"{name} must be a number, like the first state, got {checks.brief(obs)}")
        else:
            size = self.feature_count or checks.whole(f"the length of {name}", np.size(obs), 1, MAX_STATE)
            state = tuple(checks.vector(name, obs, size, "a flat tuple of numbers"))
        if self.example is None:
            self.example, self.feature_count = state, np.size(state)
        return state

    def explain(self, error: Exception) -> Exception:
        """Numba's complaints about a function run to pages. Plain Python can often say what is wrong."""
        action = self.actions.first()
        step = users.plain(self._model.step)
        params = [self._params()] if needs_params(self._model) else []
        result = step(self.example, action, np.random.default_rng(0), *params)
        if not isinstance(result, tuple) or len(result) != 3:
            return ValueError(f"the model must return (next_state, reward, terminated), got {checks.brief(result)}")
        self.parse(result[0], "the model's next state")
        checked_reward(result[1])
        return TypeError("Numba cannot compile the model, as it says above; mend that, or use compiled=False")


def _table(actions: Any) -> Any:
    """What the compiled code needs of the actions: a box's bounds, or the list's items."""
    if isinstance(actions, ActionBox):
        if not actions.is_plain:
            raise TypeError(f"a compiled model takes a Box of floats or a few actions, and not {actions.space}")
        return actions.bounds, True
    try:
        items = np.array(actions.items)
    except ValueError:
        items = np.array(None)
    if items.dtype.kind not in "biuf" or items.ndim > 2:
        raise TypeError(f"a compiled model's actions must be numbers or flat tuples, got {checks.brief(actions.items)}")
    return tuple(map(tuple, items.tolist()) if items.ndim == 2 else items.tolist()), False


@inline
def _filled(params: np.ndarray) -> np.ndarray:
    """Return the user's params, from an array that starts with their number."""
    return params[1 : 1 + int(params[0])]


@inline
def _code_of(numbers: tuple[float, ...]) -> float:
    code = 0.0
    for number in numbers:
        code = (code * 1_000_003.0 + number) % 2_147_483_647.0  # exact for whole numbers
    return code


def _dynamics_class(model: Model, table: Any) -> Any:
    mask = model.mask
    items, is_box = table
    count = 0 if is_box else len(items)
    everything = (1 << count) - 1 or 1
    users_step = users.compile_function(model.step)
    users_mask: Any = mask and users.compile_function(mask)
    users_observe = users.compile_function(observer_of(model))
    rows, like = np.array(items), items[0]

    if is_box:
        point = tuple(rows[:, 0].tolist())
        to_user = inline(lambda action: action)
    else:
        to_user = inline(lambda action: load(rows, action, like))

    if needs_params(model):
        call = inline(lambda state, action, rng, params: users_step(state, action, rng, _filled(params)))
    else:
        call = inline(lambda state, action, rng, params: users_step(state, action, rng))

    @users.compile_function
    def checked_step(state: Any, action: Any, rng: Any, forgives: bool, params: np.ndarray) -> Any:
        following, reward, terminated = call(state, to_user(action), rng, params)
        if not FORBIDDEN < float(reward) < math.inf:
            if forgives or float(reward) <= FORBIDDEN:
                return state, FORBIDDEN, True
            raise ValueError("the model's reward must be a finite number or -inf, got NaN or infinity")
        following = users.as_floats(following, state)
        return following, float(reward), bool(terminated) or allowed(following) == 0

    @users.compile_function
    def checked_mask(state: Any) -> int:
        flags, bits = users_mask(state), 0
        if len(flags) != count:
            raise ValueError("the action mask must have one entry for each action")
        for action in range(count):
            bits |= (1 if flags[action] else 0) << action
        return bits

    allowed = checked_mask if mask and count else inline(lambda state: everything)

    @compiled_methods
    class UsersDynamics(NamedTuple):
        scratch: np.ndarray
        forgives: bool
        params: np.ndarray

        def choices(self) -> int:
            return count

        def mask(self, state: Any) -> int:
            return allowed(state)

        def step(self, state: Any, action: Any, rng: Any) -> tuple[Any, float, bool]:
            return checked_step(state, action, rng, self.forgives, self.params)

        def keep(self, state: Any) -> Any:
            return state

        def rollout_action(self, state: Any, rng: Any) -> Any:
            return draw(self, state, rng)

        def features(self, state: Any) -> Any:
            return users.as_tuple(state)

        def observation(self, state: Any, out: np.ndarray) -> Any:
            return state

        def observation_code(self, state: Any, rng: Any) -> float:
            return _code_of(users.each_as_float(users.as_tuple(users_observe(state, rng))))

    def draw_point(model: Any, state: Any, rng: Any) -> Any:
        for axis in range(len(rows)):
            model.scratch[0, axis] = rng.uniform(rows[axis, 0], rows[axis, 1])
        return load(model.scratch, 0, point)

    draw = inline(draw_point if is_box else lambda model, state, rng: random_bit(allowed(state), rng))
    return UsersDynamics
