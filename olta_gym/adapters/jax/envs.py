"""The link to Gymnasium's functional envs and to gymnax's wrapper, whose JAX functions are simulated directly."""

import copy
import math
import types
from collections.abc import Mapping
from typing import NamedTuple, Protocol

import gymnasium as gym
import jax
import numpy as np

from olta_gym.actions import ActionBox, ActionList
from olta_gym.adapters.engines.base import Native
from olta_gym.adapters.jax import finding
from olta_gym.adapters.jax.hidden import hidden_parts
from olta_gym.adapters.jax.layout import PyTree
from olta_gym.adapters.jax.program import Transition
from olta_gym.adapters.jax.watching import Contents
from olta_gym.adapters.jax.world import JaxWorld, Untraceable, tracing
from olta_gym.adapters.link import ANOTHER_ENV, NEVER_RESET, NEW_EPISODE, Link, Reading
from olta_gym.adapters.model.plain import Model
from olta_gym.adapters.twin import wrappers
from olta_gym.adapters.twin.checks.first import REMEDIES
from olta_gym.adapters.twin.masks import KEY
from olta_gym.adapters.twin.time_limit import UNLIMITED, TimeLimits, least
from olta_gym.messages import checks
from olta_gym.messages.blame import in_one_line, warn
from olta_gym.model import Action, State, World


class _Shell(Protocol):
    """Where one kind of env keeps its functions and its state."""

    @property
    def rules(self) -> Native:
        """The object whose methods are traced."""

    def state(self) -> PyTree:
        """Return the live state, or None before the first reset."""

    def key(self) -> object:
        """Return the live key. Each step replaces it, and only its identity is looked at."""

    def params(self) -> PyTree:
        """Return what the functions take besides the state."""

    def clock(self) -> tuple[int, int] | None:
        """Return the steps of the episode so far and its limit, if the env itself counts them."""

    def start(self, key: jax.Array, params: PyTree) -> tuple[PyTree, PyTree]:
        """Return a first observation and its state."""

    def step(self, state: PyTree, action: PyTree, key: jax.Array, params: PyTree) -> tuple[Transition, Mapping]:
        """Return a transition and its info."""


class _Functional:
    def __init__(self, env: Native) -> None:
        self._env = env

    @property
    def rules(self) -> Native:
        return self._env.func_env

    def state(self) -> PyTree:
        return vars(self._env).get("state")

    def key(self) -> object:
        return self._env.rng

    def params(self) -> None:
        return None

    def clock(self) -> None:
        return None

    def start(self, key: jax.Array, params: PyTree) -> tuple[PyTree, PyTree]:
        key = jax.random.key_data(key)  # the env gives its functions old-style keys
        state = self.rules.initial(rng=key)
        return self.rules.observation(state, key), state

    def step(self, state: PyTree, action: PyTree, key: jax.Array, params: PyTree) -> tuple[Transition, Mapping]:
        rules = self.rules
        key = jax.random.key_data(key)
        reached = rules.transition(state, action, key)
        reward = rules.reward(state, action, reached, key)
        transition = Transition(rules.observation(reached, key), reached, reward, rules.terminal(reached, key))
        return transition, rules.transition_info(state, action, reached)


class _Gymnax:
    def __init__(self, env: Native) -> None:
        self._env = env

    @property
    def rules(self) -> Native:
        return self._env._env

    def state(self) -> PyTree:
        return self._env.env_state

    def key(self) -> object:
        return getattr(self._env, "key", None)

    def params(self) -> PyTree:
        return self._env.env_params

    def clock(self) -> tuple[int, int] | None:
        time = getattr(self._env.env_state, "time", None)
        limit = getattr(self._env.env_params, "max_steps_in_episode", None)
        if time is None or limit is None:
            return None
        return int(np.asarray(time)), int(limit) if limit < math.inf else UNLIMITED

    def start(self, key: jax.Array, params: PyTree) -> tuple[PyTree, PyTree]:
        return self.rules.reset_env(key, params)

    def step(self, state: PyTree, action: PyTree, key: jax.Array, params: Native) -> tuple[Transition, Mapping]:
        rules = self.rules
        obs, reached, reward, has_ended, info = rules.step_env(key, state, action, params)  # `step` would also reset
        if hasattr(rules, "is_truncated") and self.clock():  # the planner minds the step limit, but no other rule
            has_ended |= rules.is_truncated(reached, params) & (reached.time < params.max_steps_in_episode)
        return Transition(obs, reached, reward, has_ended), info


class JaxEnvWorld(JaxWorld):
    """Its features are the env's observations, and the user's hooks are ordinary functions of those."""

    def __init__(self, shell: _Shell, actions: ActionList | ActionBox) -> None:
        super().__init__(Model(shell.step, 1, jax=True))
        self.actions = self.dynamics.actions = actions
        self.hides_state = True
        self._shell = shell
        self._params_seen = shell.params()
        self.take_params(self._params_seen)
        self._rules_seen: Contents | None = None

    def __getstate__(self) -> dict[str, object]:
        return {**super().__getstate__(), "_rules_seen": None}

    def look(self) -> None:
        """Take in the env's present parameters, and any change to the attributes that its functions read."""
        params = self._shell.params()
        if params is not self._params_seen:
            self.take_params(params)
            self._params_seen = params
        contents = Contents(self._shell.rules)
        if contents != self._rules_seen:
            self._rules_seen = contents
            self._program = None
            self.revision += 1

    def check_params(self, params: object) -> None:
        World.check_params(self, params)

    def transition(self, state: PyTree, action: PyTree, key: jax.Array, *params: PyTree) -> Transition:
        return self._shell.step(state, action, key, *params)[0]

    def observe(self, state: State) -> PyTree:
        return self.form.seen.value_of(np.array(state[: self.form.seen.size]))

    def for_batches(self, name: str, function: object) -> None:
        return None


class _Sighting(NamedTuple):
    """What a decision has found in the live env, and the numbers that it made of that and the observation."""

    state: PyTree
    key: object
    row: State


class JaxLink(Link):
    """It reads the env's state at each decision. The env's own key is never read."""

    world: JaxEnvWorld

    def __init__(self, env: gym.Env, shell: _Shell, actions: ActionList | ActionBox, see_step_limit: bool) -> None:
        super().__init__(JaxEnvWorld(shell, actions))
        self.world.sees_step_limit = see_step_limit
        self.observation_space = env.observation_space
        self._name = type(shell.rules).__name__
        self._shell = shell
        layers = [layer for layer in wrappers.layers_of(env) if not finding.changes_only_array_types(layer)]
        self._limits = TimeLimits(layers, see_step_limit)
        self._time = 0
        self._last: _Sighting | None = None

    def read(self, obs: object, info: object, played: Action) -> Reading:
        checks.refuse_reset_pair(obs, self.observation_space)
        live = self._shell.state()
        if live is None:
            raise self.refusal(NEVER_RESET)
        mask = self._info_mask(info)
        state = self.world.state_of(obs, live, "obs")
        key = self._shell.key()
        if self._last and self._last.state is live and self._last.key is key and self._last.row != state:
            raise self.refusal(ANOTHER_ENV)
        self.world.look()
        if self._last is None and (hidden := hidden_parts(self.world, self._shell.start)):
            warn(f"plans on {self._name} see {', '.join(hidden)}, which no observation shows. {REMEDIES}")
        self._last = _Sighting(live, key, state)
        return state, mask, self._count_steps()

    def _count_steps(self) -> int:
        """Note the steps that are left, and return those since the last decision."""
        steps = self._limits.steps_since()
        own_steps_left = UNLIMITED
        if clock := self._shell.clock():
            time, limit = clock
            steps = time - self._time if time >= max(self._time, 1) else NEW_EPISODE
            self._time = time
            own_steps_left = limit - time if self.world.sees_step_limit else UNLIMITED
        self.steps_left = 0 if self._limits.about_to_reset else least([self._limits.steps_left(), own_steps_left])
        return steps


def link_to(env: gym.Env, actions: ActionList | ActionBox, see_step_limit: bool) -> JaxLink | None:
    """Return the link to a JAX shell, or None if it has to be copied like any other env."""
    inner = env.unwrapped
    is_gymnax = finding.step_of(inner) == finding.GYMNAX
    kind: type[_Gymnax | _Functional] = _Gymnax if is_gymnax else _Functional
    try:
        stand_in = types.SimpleNamespace(**vars(inner))  # a trace runs Python code, which must not touch the live env
        setattr(stand_in, "_env" if is_gymnax else "func_env", copy.deepcopy(kind(inner).rules))
        has_a_mask = _try_tracing(kind(stand_in), actions.first())
    except Exception as error:
        words = str(error) if isinstance(error, Untraceable) else f"JAX cannot trace the env ({in_one_line(error)})"
        warn(f"{words}. So the env is stepped one state at a time, which is far slower")
        return None
    return None if has_a_mask else JaxLink(env, kind(inner), actions, see_step_limit)


def _try_tracing(shell: _Shell, action: PyTree) -> bool:
    """Raise unless its functions are pure ones that JAX can trace. Return whether they give an action mask."""

    def first_state(params: PyTree) -> PyTree:
        return shell.start(jax.random.key(0), params)[1]

    def masks(state: PyTree, action: PyTree, params: PyTree) -> list[PyTree]:
        transition, info = shell.step(state, action, jax.random.key(0), params)
        return [holder[KEY] for holder in (info, transition.seen) if isinstance(holder, Mapping) and KEY in holder]

    name = type(shell.rules).__name__
    before = Contents(shell.rules)
    if before.has_noise:
        raise Untraceable(f"{name} holds a key or a generator of its own, which a trace would take for a constant")
    with tracing():
        found = jax.eval_shape(masks, jax.eval_shape(first_state, shell.params()), action, shell.params())
    if Contents(shell.rules) != before:
        raise Untraceable(f"a step changes the attributes of {name}, which a trace would not do")
    return bool(found)
