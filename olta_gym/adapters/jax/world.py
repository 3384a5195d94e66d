"""A JAX simulator as a world whose states are rows of numbers, and which simulates them in padded batches."""

import contextlib
import functools
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import numpy as np

from olta_gym.actions import ActionBox, ActionList
from olta_gym.adapters.jax.layout import Layout, PyTree, as_rows, as_words, float_type, word_type
from olta_gym.adapters.jax.program import Form, Program, Steering, Transition, action_decoder, key_of
from olta_gym.adapters.model.batched import BatchedWorld
from olta_gym.adapters.model.plain import Model
from olta_gym.compiled.kernel import clock_stopped
from olta_gym.messages import checks
from olta_gym.messages.blame import place_in_users_code
from olta_gym.model import State

#: Batches are padded to one of these sizes, and to one step or to this many, so that compilations are few.
_BATCH_SIZES = (8, 64, 512)
STEPS_OF_A_PIECE = 32
_SCRAMBLER = np.uint64(0x9E3779B97F4A7C15)  # it is odd, so no two seeds get the same key


class Untraceable(TypeError):
    """A user's function that JAX cannot trace."""


class Piece(NamedTuple):
    """Some steps of many rollouts."""

    states: np.ndarray  # [rollout, step, number], with all steps or the last alone
    rewards: np.ndarray  # [rollout, step]
    steps: np.ndarray
    has_ended: np.ndarray
    played: np.ndarray | None


@contextlib.contextmanager
def tracing() -> Iterator[None]:
    """Stop the clock while JAX compiles, and name the user's line if it cannot."""
    try:
        with clock_stopped():
            yield
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
        place = place_in_users_code(error, may_be_the_script=True) or "the simulator"
        raise Untraceable(
            f"JAX cannot trace {place}: {str(error).splitlines()[0].rstrip('.')}. Use jax.numpy in place of NumPy and "
            "math, and jnp.where or jax.lax.cond in place of an if on the state or the action"
        ) from error


def _batches(count: int) -> Iterator[tuple[slice, int]]:
    """Yield the rows of each batch with its padded size. Only the smallest size is ever more than half padding."""
    first = 0
    while first < count:
        left = count - first
        size = max((size for size in _BATCH_SIZES if size <= 2 * left), default=_BATCH_SIZES[0])
        yield slice(first, first + min(size, left)), size
        first += size


def _padded(array: np.ndarray, rows: int, steps: int, dtype: np.dtype) -> np.ndarray:
    padded = np.zeros((rows, steps, *array.shape[2:]), dtype)
    padded[: len(array), : array.shape[1]] = array
    return padded


def _schedules(seeds: np.ndarray, first_step: int, steps: int, size: int) -> np.ndarray:
    """Return a `program.Schedule` for each row of a batch. The padding takes no step."""
    table = np.zeros((size, 4), np.uint32)
    table[: len(seeds), :2] = (seeds.astype(np.uint64) * _SCRAMBLER).view(np.uint32).reshape(-1, 2)
    table[: len(seeds), 2:] = first_step, steps
    return table


class JaxWorld(BatchedWorld):
    """The world of `Model(jax=True)`. It applies the user's `features` itself, inside the compiled rollouts."""

    may_change_unseen = False  # what JAX has traced stays as it is
    is_traced = True

    def __init__(self, model: Model, features: Callable[[PyTree], PyTree] | None = None) -> None:
        super().__init__(model)
        self.applies_features = self.hides_state = features is not None
        self._features = features
        self._form: Form | None = None
        self._program: Program | None = None
        self._jitted_description: Callable[[PyTree], tuple] | None = None
        self._jitted_values: dict[tuple[Program, int], Callable[..., PyTree]] = {}

    def _stack_actions(self) -> None:
        action_decoder(self.actions)

    def __getstate__(self) -> dict[str, object]:
        return {**vars(self), "_program": None, "_jitted_description": None, "_jitted_values": {}}

    @property
    def form(self) -> Form:
        """The form of the rows. The first state sets it, and later ones may widen its types."""
        assert self._form is not None
        return self._form

    def parse(self, obs: object, name: str = "obs") -> State:
        checks.refuse_reset_pair(obs)
        if not (self._features or self._model.mask):
            return self.state_of(None, obs, name)
        Layout.of(obs, "state")  # which names what is no number, as JAX would not
        if self._jitted_description is None:
            self._jitted_description = jax.jit(self._describe)
        with tracing():
            seen, mask = self._jitted_description(obs)
        flags = self._flags(mask) if self.strict_masks else []
        return (*self.state_of(seen, obs, name), *flags)

    def _describe(self, state: PyTree) -> tuple[PyTree, jax.Array | None]:
        seen = self._features(state) if self._features else None
        return seen, jax.numpy.asarray(self._model.mask(state)) if self._model.mask else None

    def _flags(self, mask: jax.Array) -> list[float]:
        assert isinstance(self.actions, ActionList)
        bits = self.actions.bits(np.asarray(mask))
        return [float(bits >> action & 1) for action in range(self.actions.count)]

    def state_of(self, seen: PyTree, state: PyTree, name: str) -> State:
        """Check what is seen and the state, and return their numbers."""
        form = self._form
        if form is None or not (form.seen.holds(seen) and form.state.holds(state)):
            form = self._widened(seen, state, name)
        row = form.seen.numbers_of(seen, name) + form.state.numbers_of(state, name)
        if not form.state.size:
            raise ValueError(f"{name} must hold at least one number, got {checks.brief(state)}")
        if not all(map(math.isfinite, row[: form.feature_count])):
            raise ValueError(
                f"{name} must hold no NaN or infinity, got {checks.brief(seen if form.seen.size else state)}"
            )
        self._form = form
        return tuple(row)

    def _widened(self, seen: PyTree, state: PyTree, what: str) -> Form:
        mask_size = self.actions.count if self.strict_masks else 0
        found = Form(Layout.of(seen, "obs"), Layout.of(state, "state"), mask_size)
        if self._form is None:
            return found
        return Form(self._form.seen.widened(found.seen, what), self._form.state.widened(found.state, what), mask_size)

    def transition(self, state: PyTree, action: PyTree, key: jax.Array, *params: PyTree) -> Transition:
        """Take one step of one state. This is traced."""
        result = self._model.step(state, action, key, *params)
        if not isinstance(result, tuple | list) or len(result) != 3:
            raise ValueError(f"the model must return (next_state, reward, terminated), got {checks.brief(result)}")
        return Transition(self._features(result[0]) if self._features else None, *result)

    @property
    def program(self) -> Program:
        """What simulates rows of the present form. A start at `(0, 0)` first widens to the floats that steps give."""
        while self._program is None or self._program.form != self._form:
            with tracing():
                result = jax.eval_shape(self._any_step, self.dynamics.params)
            for name in ("reward", "terminated"):
                if [leaf.size for leaf in Layout.of(getattr(result, name), name).leaves] != [1]:
                    raise ValueError(f"step takes one state, so its {name} must be one number")
            form = self._widened(result.seen, result.state, "the state that step returns")
            if form == self._form:
                self._program = Program(self.transition, self._model.mask, self.actions, form)
            self._form = form
        self._form = self._program.form  # so that the next comparison is by identity
        return self._program

    def _any_step(self, params: tuple[PyTree, ...]) -> Transition:
        key = jax.random.key(0)
        state = self.form.state.unpack(jax.numpy.zeros(self.form.state.size, word_type()), key)
        actions = self.actions
        played = jax.numpy.zeros(len(actions.low)) if isinstance(actions, ActionBox) else jax.numpy.zeros((), int)
        return self.transition(state, action_decoder(actions)(played), key, *params)

    def simulate(
        self,
        states: np.ndarray,
        seeds: np.ndarray,
        actions: np.ndarray,
        first_step: int = 0,
        keeps_all: bool = False,
        steering: Steering | None = None,
    ) -> Piece:
        """Play up to `STEPS_OF_A_PIECE` actions from each state. With `steering`, they are its feedback's offsets."""
        program = self.program
        length = actions.shape[1]
        steps = 1 if length == 1 and not first_step and not steering else STEPS_OF_A_PIECE
        keeps_all &= steps > 1
        action_type = word_type() if actions.ndim == 2 else float_type()
        started = []
        for rows, size in _batches(len(states)):
            shape = size, steps, keeps_all, steering and steering.gains.shape[2:]
            words = as_words(states[rows], program.whole_columns, size)
            schedules = _schedules(seeds[rows], first_step, length, size)
            played = _padded(actions[rows], size, steps, action_type)
            own = steering and steering._replace(gains=_padded(steering.gains[rows], size, steps, float_type()))
            with contextlib.nullcontext() if shape in program.compiled else tracing():
                output = program.roll_out(keeps_all, words, schedules, played, own, self.dynamics.params)
            program.compiled.add(shape)
            started.append((output, rows.stop - rows.start))
        # Only now are results waited for, so that the device works while the next batch is prepared.
        columns = zip(*([_first_rows(array, count) for array in output] for output, count in started), strict=True)
        words, rewards, ends, played = (parts[0] if len(parts) == 1 else np.concatenate(parts) for parts in columns)
        reached = as_rows(words[:, :length], program.whole_columns)
        return Piece(
            reached, rewards[:, :length], ends[:, 0], ends[:, 1] != 0, played[:, :length] if steering else None
        )

    def step_all(
        self, states: np.ndarray, actions: np.ndarray, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
        piece = self.simulate(states, rng.integers(2**62, size=len(states)), actions[:, None])
        return piece.states[:, 0], piece.rewards[:, 0].astype(float), piece.has_ended if piece.has_ended.any() else None

    def outward(self, rows: np.ndarray) -> np.ndarray:
        return rows

    def as_users_actions(self, played: np.ndarray) -> np.ndarray:
        return played

    def allowed(self, states: np.ndarray) -> np.ndarray:
        if not self.strict_masks:
            return np.ones((len(states), self.actions.count), bool)
        return states[:, self.form.state_columns.stop :] != 0

    def features_of(self, rows: np.ndarray) -> np.ndarray:
        return rows[:, : self.form.feature_count].copy()

    def observations_of(self, rows: np.ndarray) -> np.ndarray:
        return rows[:, (self.form.seen if self.form.seen.size else self.form.state).flattened_order]

    def observe(self, state: State) -> PyTree:
        return self.form.state.value_of(np.array(state)[self.form.state_columns])

    def is_as_predicted(self, state: State, predicted: State) -> bool:
        return state == predicted or np.allclose(state, predicted, rtol=1e-4, atol=1e-6, equal_nan=True)

    def _use_params(self, params: object) -> None:
        Layout.of(params, "params")
        self.dynamics.params = (jax.device_put(params),)

    def for_batches(self, name: str, function: Callable[..., PyTree]) -> Callable[..., np.ndarray] | None:
        return functools.partial(self._values, function) if name == "leaf_value" else None

    def _values(self, function: Callable[..., PyTree], rows: np.ndarray, *rng: np.random.Generator) -> np.ndarray:
        """Apply a user's function of one state, and perhaps of a key, to each row."""
        program = self.program
        form = program.form

        def value(words: jax.Array, schedule: jax.Array) -> PyTree:
            key = key_of(schedule[0], schedule[1])
            state = form.state.unpack(words[form.state_columns], key)
            return function(state, key) if rng else function(state)

        seeds = rng[0].integers(2**62, size=len(rows)) if rng else np.zeros(len(rows), int)
        values = []
        for part, size in _batches(len(rows)):
            is_new = (program, size) not in self._jitted_values
            if is_new:
                self._jitted_values[program, size] = jax.jit(jax.vmap(value))
            words = as_words(rows[part], program.whole_columns, size)
            with tracing() if is_new else contextlib.nullcontext():
                result = self._jitted_values[program, size](words, _schedules(seeds[part], 0, 0, size))
            values.append(_first_rows(result, part.stop - part.start))
        return np.concatenate(values)


def _first_rows(array: PyTree, count: int) -> np.ndarray:
    return np.zeros(0) if array is None else np.asarray(array)[:count]
