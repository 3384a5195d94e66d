"""A pytree as a row of numbers.

Planners hold rows of 64-bit floats. A device may lack those, so there a row is one array of *words*: integers that
hold a whole number as it is, and a float by its bits. Random keys are left out, and drawn anew when a row is unpacked.
"""

import dataclasses
import functools
import math
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from olta_gym.adapters.features import flatten
from olta_gym.adapters.jax.keys import has_a_keys_form, is_typed
from olta_gym.messages import checks

PyTree: TypeAlias = object
_LARGEST_WHOLE = 2**53  # that a float holds exactly
_KEYS_OF_A_STATE = 2**31  # what is folded into a step's key for them, far from what a user would fold in


class Leaf(NamedTuple):
    """One array of a pytree."""

    name: str
    shape: tuple[int, ...]
    dtype: np.dtype
    is_key: bool

    @property
    def size(self) -> int:
        """The numbers that it has in a row."""
        return 0 if self.is_key else math.prod(self.shape)

    @property
    def is_whole(self) -> bool:
        """Whether it holds integers or booleans."""
        return not jnp.issubdtype(self.dtype, jnp.floating)


def word_type() -> np.dtype:
    """Return the widest integer that JAX is set to use."""
    return jax.dtypes.canonicalize_dtype(np.int64)


def float_type() -> np.dtype:
    """Return the widest float that JAX is set to use."""
    return jax.dtypes.canonicalize_dtype(np.float64)


@dataclasses.dataclass(frozen=True)
class Layout:
    """The structure of a pytree, and the shape and the type of each of its leaves."""

    tree: jax.tree_util.PyTreeDef
    leaves: tuple[Leaf, ...]

    @classmethod
    def of(cls, value: PyTree, name: str) -> "Layout":
        """Return the layout of a pytree of numbers, of arrays, or of the shapes that `jax.eval_shape` gives."""
        found, tree = jax.tree_util.tree_flatten_with_path(value)
        leaves = []
        for path, leaf in found:
            place = name + jax.tree_util.keystr(path)
            array = leaf if hasattr(leaf, "dtype") else np.asarray(leaf)
            is_random = has_a_keys_form(array.shape, array.dtype)
            if not (is_random or array.dtype.kind in "biuf" or array.dtype == jnp.bfloat16):
                raise TypeError(f"{place} must be a number or an array of real numbers, got {checks.brief(leaf)}")
            dtype = array.dtype if is_random else jax.dtypes.canonicalize_dtype(array.dtype)
            leaves.append(Leaf(place, array.shape, dtype, is_random))
        return cls(tree, tuple(leaves))

    @functools.cached_property
    def size(self) -> int:
        """The length of a row."""
        return sum(leaf.size for leaf in self.leaves)

    @functools.cached_property
    def whole_columns(self) -> np.ndarray:
        """The places in a row that hold whole numbers."""
        is_whole = [not leaf.is_key and leaf.is_whole for leaf in self.leaves]
        return np.flatnonzero(np.repeat(is_whole, [leaf.size for leaf in self.leaves]))

    @functools.cached_property
    def flattened_order(self) -> np.ndarray:
        """The places of a row, in the order in which `features.flatten` would list the same numbers."""
        return flatten(self.tree.unflatten(self._split(np.arange(self.size))), lenient=True).astype(int)

    def widened(self, other: "Layout", what: str) -> "Layout":
        """Return a layout whose types hold the values of both. Raise if they differ in more than types."""
        if other.tree != self.tree:
            raise ValueError(f"{what} must have the first state's structure, {self.tree}, got {other.tree}")
        leaves = []
        for own, theirs in zip(self.leaves, other.leaves, strict=True):
            if own.size != theirs.size:
                raise ValueError(f"in {what}, {own.name} must keep its shape {own.shape}, got {theirs.shape}")
            leaves.append(own if own.is_key else own._replace(dtype=jnp.promote_types(own.dtype, theirs.dtype)))
        return Layout(self.tree, tuple(leaves))

    def holds(self, value: PyTree) -> bool:
        """Tell quickly whether a value is sure to fit, without any wider type."""
        arrays, tree = jax.tree.flatten(value)
        forms = [(getattr(array, "shape", None), getattr(array, "dtype", None)) for array in arrays]
        return tree == self.tree and forms == self._forms

    @functools.cached_property
    def _forms(self) -> list[tuple[tuple[int, ...], np.dtype]]:
        return [(leaf.shape, leaf.dtype) for leaf in self.leaves]

    def numbers_of(self, value: PyTree, name: str) -> list[float]:
        """Return the row of a value that fits."""
        row: list[float] = []
        for leaf, part in zip(self.leaves, jax.tree.leaves(value), strict=True):
            if leaf.is_key:
                continue
            array = np.asarray(part).ravel()
            if array.dtype.kind in "iu" and array.size:
                array = _as_word(array, name)
            row += array.astype(float).tolist()
        return row

    def value_of(self, row: np.ndarray) -> PyTree:
        """Return the pytree of NumPy arrays that a row stands for."""
        arrays = []
        for leaf, part in zip(self.leaves, self._split(row), strict=True):
            if leaf.is_key:
                arrays.append(_key_like(leaf, jax.random.key(0)))
            else:
                numbers = part.astype(np.int64) if leaf.is_whole else part
                arrays.append(numbers.astype(leaf.dtype).reshape(leaf.shape)[()])
        return self.tree.unflatten(arrays)

    def _split(self, row: np.ndarray | jax.Array) -> list:
        ends = np.cumsum([leaf.size for leaf in self.leaves], dtype=int).tolist()
        return [row[end - leaf.size : end] for leaf, end in zip(self.leaves, ends, strict=True)]

    def pack(self, value: PyTree) -> jax.Array:
        """Return the words of a value. This is traced."""
        parts = [jnp.zeros(0, word_type())]
        for leaf, array in zip(self.leaves, jax.tree.leaves(value), strict=True):
            if leaf.is_key:
                continue
            numbers = jnp.ravel(jnp.asarray(array, leaf.dtype))
            if leaf.is_whole:
                parts.append(numbers.astype(word_type()))
            else:
                parts.append(jax.lax.bitcast_convert_type(numbers.astype(float_type()), word_type()))
        return jnp.concatenate(parts)

    def unpack(self, words: jax.Array, key: jax.Array) -> PyTree:
        """Return the value that some words stand for, with random keys that come from `key`. This is traced."""
        arrays = []
        for index, (leaf, part) in enumerate(zip(self.leaves, self._split(words), strict=True)):
            if leaf.is_key:
                arrays.append(_key_like(leaf, jax.random.fold_in(key, _KEYS_OF_A_STATE + index)))
            else:
                numbers = part if leaf.is_whole else jax.lax.bitcast_convert_type(part, float_type())
                arrays.append(numbers.astype(leaf.dtype).reshape(leaf.shape))
        return self.tree.unflatten(arrays)


def _as_word(whole: np.ndarray, name: str) -> np.ndarray:
    """Return whole numbers as a device will hold them, and raise if it or a row cannot."""
    word = word_type()
    if whole.itemsize == 8:
        largest = min(_LARGEST_WHOLE, np.iinfo(word).max)
        if whole.max() > largest or whole.min() < -largest - 1:
            raise ValueError(f"{name} must hold no whole number past {largest:,}; split it into several")
    return whole.astype(word)


def with_new_keys(value: tuple[PyTree, ...], key: jax.Array) -> tuple[PyTree, ...]:
    """Return a pytree of JAX arrays in which each random key is replaced by one that comes from `key`."""
    arrays, tree = jax.tree.flatten(value)
    for index, array in enumerate(arrays):
        if has_a_keys_form(array.shape, array.dtype):
            arrays[index] = _key_like(array, jax.random.fold_in(key, _KEYS_OF_A_STATE - 1 - index))
    return tree.unflatten(arrays)


def _key_like(model: Leaf | jax.Array, key: jax.Array) -> jax.Array:
    if not is_typed(model.dtype):
        return jax.random.bits(key, model.shape, np.uint32)
    like = jnp.zeros(model.shape, model.dtype)
    words = jax.random.bits(key, jax.random.key_data(like).shape, np.uint32)
    return jax.random.wrap_key_data(words, impl=jax.random.key_impl(like))


def as_words(rows: np.ndarray, whole_columns: np.ndarray, count: int) -> np.ndarray:
    """Return `count` rows of words. Those beyond the given rows repeat the first, so that all are sound states."""
    floats = np.empty((count, rows.shape[1]), float_type())
    floats[: len(rows)] = rows
    floats[len(rows) :] = rows[0]
    words = floats.view(word_type())
    if len(whole_columns):
        whole = rows[:, whole_columns]
        words[: len(rows), whole_columns] = whole
        words[len(rows) :, whole_columns] = whole[0]
    return words


def as_rows(words: np.ndarray, whole_columns: np.ndarray) -> np.ndarray:
    """Return the numbers that words stand for, along the last axis."""
    with np.errstate(invalid="ignore"):  # the bits of a whole number may be those of a NaN
        rows = words.view(float_type()).astype(float, order="C")
    if len(whole_columns):
        rows[..., whole_columns] = words[..., whole_columns]
    return rows
