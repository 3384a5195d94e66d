"""The function that JAX compiles: a `scan` over the steps of a `vmap` over the rollouts."""

import functools
import itertools
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from gymnasium import spaces

from olta_gym.actions import ActionBox, ActionList
from olta_gym.adapters.jax.layout import Layout, PyTree, float_type, with_new_keys, word_type

_GOLDEN = np.uint32(0x9E3779B9)  # its multiples lie far apart


class Transition(NamedTuple):
    """What one step of a simulator gives."""

    #: The observation or the features, or None where planners are to see the whole state.
    seen: PyTree
    state: PyTree
    reward: jax.Array
    terminated: jax.Array


class Form(NamedTuple):
    """A row holds what is seen, then the state, and then a flag for each action if there is a mask."""

    seen: Layout
    state: Layout
    mask_size: int

    @property
    def feature_count(self) -> int:
        """How many of a row's first numbers are its features."""
        return self.seen.size or self.state.size

    @property
    def state_columns(self) -> slice:
        """Where the state lies in a row."""
        return slice(self.seen.size, self.seen.size + self.state.size)

    def whole_columns(self) -> np.ndarray:
        """Return the places in a row that hold whole numbers."""
        flags = self.state_columns.stop + np.arange(self.mask_size)
        return np.concatenate([self.seen.whole_columns, self.seen.size + self.state.whole_columns, flags])


class Steering(NamedTuple):
    """A linear feedback, as in `drivers.Feedback`, with gains for each rollout."""

    gains: jax.Array | np.ndarray  # [rollout, step, axis, feature]
    middle: jax.Array | np.ndarray
    reach: jax.Array | np.ndarray


class Schedule(NamedTuple):
    """The columns of a rollout's row in the table of unsigned integers that goes with a batch."""

    seed_low: jax.Array
    seed_high: jax.Array
    first_step: jax.Array
    steps: jax.Array


class Output(NamedTuple):
    """What a batch of rollouts gives. A rollout that has stopped keeps its state, and earns nothing."""

    words: jax.Array  # [rollout, step, word], with all steps or the last alone
    rewards: jax.Array  # [rollout, step]
    ends: jax.Array  # [rollout, 2]: the steps taken, and whether the episode has ended
    played: jax.Array | None  # where a feedback has picked the actions


class _Carry(NamedTuple):
    words: jax.Array
    steps: jax.Array
    goes_on: jax.Array
    has_ended: jax.Array


def action_decoder(actions: ActionList | ActionBox) -> Callable[[jax.Array], PyTree]:
    """Return a function that JAX can trace, from a planner's action to the user's."""
    if isinstance(actions, ActionBox):
        return lambda point: _member(actions.space, point, itertools.count())
    if actions.are_indices:
        return lambda index: index
    try:
        table = jax.tree.map(lambda *items: np.stack(items), *actions.items)
        jax.tree.map(jax.dtypes.result_type, table)
    except (TypeError, ValueError) as error:
        raise TypeError("a JAX simulator's actions must be numbers, or arrays or pytrees of one shape") from error
    return lambda index: jax.tree.map(lambda column: jnp.asarray(column)[index], table)


def _member(space: spaces.Space, point: jax.Array, axes: Iterator[int]) -> PyTree:
    if isinstance(space, spaces.Dict):
        return {name: _member(part, point, axes) for name, part in space.spaces.items()}
    if isinstance(space, spaces.Tuple):
        return tuple(_member(part, point, axes) for part in space.spaces)
    own = list(itertools.islice(axes, math.prod(space.shape or ())))
    numbers = point[own[0] : own[-1] + 1].reshape(space.shape or ())
    dtype = jax.dtypes.canonicalize_dtype(space.dtype)
    return (numbers if dtype.kind == "f" else jnp.rint(numbers)).astype(dtype)


class Program:
    """It holds a simulator's functions, and the form of its rows."""

    def __init__(
        self,
        step: Callable[..., Transition],
        mask: Callable[[PyTree], jax.Array] | None,
        actions: ActionList | ActionBox,
        form: Form,
    ) -> None:
        self._step = step
        self._mask = mask
        self._is_box = isinstance(actions, ActionBox)
        self._decode = action_decoder(actions)
        self.form = form
        self.whole_columns = form.whole_columns()
        self.roll_out = jax.jit(self._roll_out, static_argnums=0)
        #: The shapes for which `roll_out` has been compiled.
        self.compiled: set[object] = set()

    def pack(self, seen: PyTree, state: PyTree) -> jax.Array:
        """Return the words of a whole row."""
        parts = [self.form.seen.pack(seen), self.form.state.pack(state)]
        if self._mask:
            parts.append(jnp.asarray(self._mask(state), bool).astype(word_type()))
        return jnp.concatenate(parts)

    def _roll_out(
        self,
        keeps_all: bool,
        words: jax.Array,
        schedules: jax.Array,
        actions: jax.Array,
        steering: Steering | None,
        params: tuple[PyTree, ...],
    ) -> Output:
        """With `steering`, the `actions` are the offsets of its feedback."""
        schedule = Schedule(*schedules.T)
        one_step = functools.partial(self._one_step, steering=steering, params=params)

        def advance(carry: _Carry, inputs: tuple[jax.Array, jax.Array | None]) -> tuple[_Carry, tuple]:
            def all_rollouts() -> tuple:
                return jax.vmap(one_step)(carry, schedule, *inputs)

            def idle() -> tuple:
                return carry, jnp.zeros(len(words), float_type()), self._idle_actions(inputs[0], steering)

            is_single = actions.shape[1] == 1
            following, rewards, played = (
                all_rollouts() if is_single else jax.lax.cond(carry.goes_on.any(), all_rollouts, idle)
            )
            return following, (following.words if keeps_all else None, rewards, played if steering else None)

        start = _Carry(words, jnp.zeros(len(words), np.uint32), schedule.steps > 0, jnp.zeros(len(words), bool))
        last, by_step = jax.lax.scan(advance, start, _swapped((actions, steering.gains if steering else None)))
        kept, rewards, played = _swapped(by_step)
        ends = jnp.column_stack([last.steps, last.has_ended])
        return Output(kept if keeps_all else last.words[:, None], rewards, ends, played)

    def _idle_actions(self, actions: jax.Array, steering: Steering | None) -> jax.Array:
        return jnp.zeros(len(actions), word_type()) if steering and not self._is_box else actions

    def _one_step(
        self,
        carry: _Carry,
        schedule: Schedule,
        action: jax.Array,
        gains: jax.Array | None,
        steering: Steering | None,
        params: tuple[PyTree, ...],
    ) -> tuple[_Carry, jax.Array, jax.Array]:
        """Step one rollout. Its noise depends only on its seed and on the number of the step."""
        form = self.form
        time = schedule.first_step + carry.steps
        key = key_of(schedule.seed_low, schedule.seed_high + time * _GOLDEN)
        allowed = carry.words[form.state_columns.stop :] != 0
        is_taken = carry.goes_on
        if steering and gains is not None:
            action = self._steered(steering._replace(gains=gains), action, carry.words, allowed)
        elif form.mask_size:  # noise may have led where the next action is masked
            is_taken &= allowed[action] | (time == 0)
        state = form.state.unpack(carry.words[form.state_columns], key)
        result = self._step(state, self._decode(action), key, *with_new_keys(params, key))
        words = self.pack(result.seen, result.state)
        has_ended = jnp.asarray(result.terminated, bool).reshape(())
        if form.mask_size:
            has_ended |= ~words[form.state_columns.stop :].any()
        steps = carry.steps + is_taken
        following = _Carry(
            jnp.where(is_taken, words, carry.words),
            steps,
            goes_on=is_taken & ~has_ended & (steps < schedule.steps),
            has_ended=carry.has_ended | (is_taken & has_ended),
        )
        reward = jnp.asarray(result.reward, float_type()).reshape(())
        return following, jnp.where(is_taken, reward, 0.0), action

    def _steered(self, steering: Steering, offsets: jax.Array, words: jax.Array, allowed: jax.Array) -> jax.Array:
        width = steering.gains.shape[1]
        is_whole = np.isin(np.arange(width), self.whole_columns)
        features = jnp.where(is_whole, words[:width], jax.lax.bitcast_convert_type(words[:width], float_type()))
        signal = offsets + (steering.gains * features).sum(axis=1)
        signal = jnp.where(jnp.isfinite(signal), signal, 0.0)
        if self._is_box:
            return steering.middle + steering.reach * signal.clip(-1.0, 1.0)
        return (jnp.where(allowed, signal, -jnp.inf) if self.form.mask_size else signal).argmax()


def key_of(low: jax.Array, high: jax.Array) -> jax.Array:
    """Return the random key that two unsigned 32-bit numbers stand for."""
    return jax.random.wrap_key_data(jnp.stack([high, low]), impl="threefry2x32")


def _swapped(arrays: tuple) -> tuple:
    return jax.tree.map(lambda array: array.swapaxes(0, 1), arrays)
