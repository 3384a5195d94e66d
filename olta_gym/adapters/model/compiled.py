"""A user's model, compiled into the search."""

import math
import numbers
import weakref
from typing import Any, NamedTuple

import numpy as np

from olta_gym import checks
from olta_gym.actions import ActionBox
from olta_gym.adapters.model.plain import FunctionWorld, Model, checked_reward
from olta_gym.compiled import users
from olta_gym.compiled.jit import compiled_methods, inline, load
from olta_gym.compiled.rng import random_bit
from olta_gym.model import FORBIDDEN

MAX_ACTIONS = 63  # a mask is one machine word
MAX_STATE = 256
_classes: dict[int, Any] = {}  # so that all the agents on one model compile it once


class CompiledWorld(FunctionWorld):
    """Its states take their form, a float or a tuple of so many, from the first one that it meets."""

    compilable = True
    may_change_unseen = False  # Numba freezes what it reads

    def __init__(self, model: Model) -> None:
        super().__init__(model)
        if self.actions.count > MAX_ACTIONS:
            raise ValueError(f"a compiled model has at most {MAX_ACTIONS} actions, got {self.actions.count}")
        self._model = model
        table = _table(self.actions)
        if id(model) not in _classes:
            _classes[id(model)] = _dynamics_class(model.step, model.mask, table)
            weakref.finalize(model, _classes.pop, id(model))
        self.dynamics = _classes[id(model)](np.empty((1, len(table[0]))), False)

    def __reduce__(self) -> tuple[Any, ...]:
        return CompiledWorld, (self._model,), {"example": self.example, "feature_count": self.feature_count}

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
        result = step(self.example, action, np.random.default_rng(0))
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


def _dynamics_class(step: Any, mask: Any, table: Any) -> Any:
    items, is_box = table
    count = 0 if is_box else len(items)
    everything = (1 << count) - 1 or 1
    users_step, users_mask = users.compile_function(step), mask and users.compile_function(mask)
    rows, like = np.array(items), items[0]

    if is_box:
        point = tuple(rows[:, 0].tolist())
        to_user = inline(lambda action: action)
    else:
        to_user = inline(lambda action: load(rows, action, like))

    @users.compile_function
    def checked_step(state: Any, action: Any, rng: Any, forgives: bool) -> Any:
        following, reward, terminated = users_step(state, to_user(action), rng)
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

        def choices(self) -> int:
            return count

        def mask(self, state: Any) -> int:
            return allowed(state)

        def step(self, state: Any, action: Any, rng: Any) -> tuple[Any, float, bool]:
            return checked_step(state, action, rng, self.forgives)

        def keep(self, state: Any) -> Any:
            return state

        def rollout_action(self, state: Any, rng: Any) -> Any:
            return draw(self, state, rng)

        def features(self, state: Any) -> Any:
            return users.as_tuple(state)

        def observation(self, state: Any, out: np.ndarray) -> Any:
            return state

    def draw_point(model: Any, state: Any, rng: Any) -> Any:
        for axis in range(len(rows)):
            model.scratch[0, axis] = rng.uniform(rows[axis, 0], rows[axis, 1])
        return load(model.scratch, 0, point)

    draw = inline(draw_point if is_box else lambda model, state, rng: random_bit(allowed(state), rng))
    return UsersDynamics
