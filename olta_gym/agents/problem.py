"""What every planner searches: a model, and the way to value a state beyond the tree."""

import functools
import inspect
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numba
import numpy as np

from olta_gym import checks, jit, kernel
from olta_gym.jit import compiled_methods, inline, load
from olta_gym.model import World
from olta_gym.rng import random_bit

_TIME_FOR_FIRST_ROLLOUTS = 0.7  # as a share, since steps vary


@inline
def _draw(particles: Any, state: Any, rng: Any) -> Any:
    if particles is None:
        return state
    return load(particles, rng.integers(len(particles)), state)


@compiled_methods
class Problem(NamedTuple):
    model: Any
    policy: Any
    leaf: Any
    horizon: int
    discount: float
    rng: Any  # for the planner's own choices
    noise: Any  # for the model and the rollouts
    particles: Any  # the states of a belief, or None where the state is known

    def start(self, state: Any) -> Any:
        """The state that one simulation starts from."""
        return _draw(self.particles, state, self.noise)

    def evaluate(self, state: Any) -> tuple[float, int]:
        """Roll out, then ask the leaf value: the discounted return, and the model calls that it took."""
        model, policy, rng, discount = self.model, self.policy, self.noise, self.discount
        total, weight = 0.0, 1.0
        for steps in range(self.horizon):
            state, reward, terminated = model.step(state, policy.choose(model, state, rng), rng)
            total += weight * reward
            if terminated:
                return total, steps + 1
            weight *= discount
        return total + weight * self.leaf.estimate(model, state, rng), self.horizon


@compiled_methods
class _OwnPolicy(NamedTuple):
    unused: int = 0  # Numba cannot call the methods of an empty tuple

    def choose(self, model: Any, state: Any, rng: Any) -> Any:
        return model.rollout_action(state, rng)


class _InterpretedPolicy(NamedTuple):
    choose: Callable[..., Any]


@compiled_methods
class _Constant(NamedTuple):
    value: float

    def estimate(self, model: Any, state: Any, rng: Any) -> float:
        return self.value


class _PythonHook:
    """A user's function of the observation, called from the interpreted search."""

    def __init__(self, function: Callable[..., Any], wants_rng: bool, world: World) -> None:
        self._function, self._wants_rng, self._world = function, wants_rng, world

    def _ask(self, model: Any, state: Any, rng: Any) -> Any:
        obs = self._world.observe(state)
        return self._function(obs, getattr(rng, "generator", rng)) if self._wants_rng else self._function(obs)

    def choose(self, model: Any, state: Any, rng: Any) -> Any:
        action = self._ask(model, state, rng)
        if isinstance(action, np.floating) and self._world.actions.count and float(action).is_integer():
            action = int(action)
        action = self._world.actions.from_user(action, "the action of rollout_policy")
        if getattr(model, "masked", False) and not (mask := model.mask(state)) >> action & 1:
            return random_bit(mask, rng)  # somebody else's model may not survive a masked action
        return action

    def estimate(self, model: Any, state: Any, rng: Any) -> float:
        value = self._ask(model, state, rng)
        if hasattr(value, "item") and math.prod(value.shape) == 1:  # an array or a tensor
            value = value.item()
        return checks.number("the result of leaf_value", float(value) if isinstance(value, bool) else value)


@functools.cache
def _compiled_hook(function: Any, wants_rng: bool, observes_integers: bool, strict_masks: bool) -> Any:
    """A class around a user's `numba.njit` function. Cached, so that all agents with it compile it once."""
    compiled = jit.users_function(function)
    call = inline((lambda obs, rng: compiled(obs, rng)) if wants_rng else (lambda obs, rng: compiled(obs)))
    if observes_integers:
        ask = inline(lambda model, state, out, rng: call(int(state), rng))
    else:
        ask = inline(lambda model, state, out, rng: call(model.observation(state, out), rng))

    @compiled_methods
    class Hook(NamedTuple):
        out: np.ndarray

        def choose(self, model: Any, state: Any, rng: Any) -> int:
            action = ask(model, state, self.out, rng) * 1  # Numba has no int(True)
            if not 0 <= action < model.choices() or action != int(action):
                raise ValueError("rollout_policy returned an action outside the action space")
            if strict_masks and not model.mask(state) >> int(action) & 1:
                return random_bit(model.mask(state), rng)
            return int(action)

        def estimate(self, model: Any, state: Any, rng: Any) -> float:
            value = ask(model, state, self.out, rng) * 1.0
            if not math.isfinite(value):
                raise ValueError("the result of leaf_value must be a finite number")
            return float(value)

    return Hook


class _Predicting(NamedTuple):
    policy: Any

    def __call__(self, obs: Any) -> Any:
        return self.policy.predict(obs, deterministic=True)[0]


def make_policy(function: Any, world: World) -> Any:
    if function is None:  # for a model that is never compiled, the same with one Python call fewer
        return _OwnPolicy() if world.compilable else _InterpretedPolicy(type(world.dynamics).rollout_action)
    if hasattr(function, "predict"):  # stable-baselines3
        function = _Predicting(function)
    plain_indices = world.actions.count and world.actions.items == list(range(world.actions.count))  # type: ignore[union-attr]
    return _hook("rollout_policy", function, world, may_compile=bool(plain_indices))


def make_leaf(function: Any, world: World) -> Any:
    if function is None:
        return _Constant(0.0)
    if isinstance(function, str):
        return world.leaf_values()[checks.choice("leaf_value", function, world.leaf_values())]()
    return _hook("leaf_value", function, world, may_compile=True)


def _hook(name: str, function: Any, world: World, may_compile: bool) -> Any:
    if not callable(function):
        raise TypeError(f"{name} must be a function of obs, or of obs and rng, got {checks.brief(function)}")
    try:
        parameters = inspect.signature(getattr(function, "py_func", function)).parameters.values()
    except ValueError:  # a built-in
        parameters = []  # type: ignore[assignment]
    required = sum(p.default is p.empty and p.kind <= p.POSITIONAL_OR_KEYWORD for p in parameters)
    if required > 2:
        raise TypeError(f"{name} must be a function of obs, or of obs and rng; it takes {required} arguments")
    if may_compile and numba.extending.is_jitted(function) and jit.compilable(world.dynamics):
        hook = _compiled_hook(function, required == 2, world.observes_integers, world.strict_masks)
        return hook(np.empty(world.observation_size))
    return _PythonHook(getattr(function, "py_func", function), required == 2, world)


class OutOfTime(Exception):
    """The decision's time limit has passed."""


class Timed:
    """An interpreted model that refuses to step past a deadline, for one step can be slow."""

    def __init__(self, model: Any) -> None:
        self.model = model
        self.calls = 0
        self._deadline = math.inf
        self._rollout_steps: int | None = None
        self._steps, self._seconds = 0, 0.0  # in all decisions

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name == "model":
            raise AttributeError(name)
        return getattr(self.model, name)

    def start(self, deadline: float, choices: int) -> None:
        """A decision among this many actions begins."""
        self._deadline, self._choices, self._rollout_steps = deadline, max(choices, 2), None

    def step(self, state: Any, action: Any, rng: Any) -> tuple[Any, float, bool]:
        started = kernel.clock()
        if started > self._deadline:
            raise OutOfTime
        self.calls += 1
        outcome = self.model.step(state, action, rng)
        self._steps, self._seconds = self._steps + 1, self._seconds + kernel.clock() - started
        return outcome

    def affordable_steps(self) -> int:
        """How long rollouts may be if each action is to have one. All of a decision's get the same, to be fair."""
        if self._rollout_steps is None:
            steps = (self._deadline - kernel.clock()) * self._steps / max(self._seconds, 1e-9)
            self._rollout_steps = max(int(_TIME_FOR_FIRST_ROLLOUTS * steps / self._choices) - 1, 0)
        return self._rollout_steps


class TimedProblem(Problem):
    """Its model is `Timed`, and its rollouts are cut to what the time allows."""

    def evaluate(self, state: Any) -> tuple[float, int]:
        steps = self.model.affordable_steps()
        return Problem.evaluate(self if steps >= self.horizon else self._replace(horizon=steps), state)
