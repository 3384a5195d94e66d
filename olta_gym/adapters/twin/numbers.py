"""The numbers in an env's attributes: finding them, reading them and writing them."""

import types
from collections import deque
from collections.abc import Container, Iterable, Mapping, Sequence
from typing import Any, TypeAlias

import gymnasium as gym
import numpy as np

from olta_gym.adapters.twin.attributes import objects

#: The index of a layer of the env, and then the names, keys and indices that lead to a number or to a row of them.
Place: TypeAlias = tuple[object, ...]
Numbers: TypeAlias = dict[Place, np.ndarray]
_SCALARS = (float, int, np.floating, np.integer, np.bool_)
_SEQUENCES = (list, tuple, deque)
_CONTAINERS = (Mapping, *_SEQUENCES)
_MOST_NUMBERS = 4096  # in one place
_DEEPEST = 6
#: The arrays of MuJoCo's that are state, or that a reset often draws.
_IN_ENGINES = {"MjData": ("qpos", "qvel"), "MjModel": ("body_mass", "dof_damping", "geom_friction", "actuator_gear")}


def read_all(layers: Sequence[object], classes: Container[type], fixed: Container[int]) -> Numbers:
    """Return copies of all numbers, also from instances of these `classes`. Objects with a `fixed` id are left out."""
    found: Numbers = {}
    waiting: list[tuple[Place, object]] = [((index,), layer) for index, layer in enumerate(layers)]
    for place, holder in waiting:
        for key, value in _parts(holder):
            if key == "_np_random_seed" or id(value) in fixed:
                continue
            if (row := _as_row(value)) is not None:
                found[*place, key] = row
            elif len(place) < _DEEPEST and _may_hold_numbers(value, classes):
                waiting.append(((*place, key), value))
    return found


def _may_hold_numbers(value: object, classes: Container[type]) -> bool:
    if isinstance(value, gym.Env | gym.Space):
        return False
    return (
        isinstance(value, (*_CONTAINERS, types.SimpleNamespace))
        or type(value) in classes
        or type(value).__name__ in _IN_ENGINES
    )


def _parts(holder: Any) -> Iterable[tuple[object, object]]:
    if isinstance(holder, Mapping):
        return holder.items()
    if isinstance(holder, _SEQUENCES):
        return enumerate(holder)
    if names := _IN_ENGINES.get(type(holder).__name__):
        return [(name, getattr(holder, name)) for name in names]
    return objects.attributes(holder).items()


def _as_row(value: object) -> np.ndarray | None:
    if isinstance(value, _SCALARS):
        return np.array([value], float) if abs(float(value)) < 1e300 else None
    if _is_of_pandas(value) and np.size(value) <= _MOST_NUMBERS:  # type: ignore[arg-type]
        value = np.asarray(value)
    if isinstance(value, np.ndarray):
        return value.astype(float).ravel() if value.dtype.kind in "biuf" and value.size <= _MOST_NUMBERS else None
    if isinstance(value, _SEQUENCES) and len(value) <= _MOST_NUMBERS and all(isinstance(x, _SCALARS) for x in value):
        return np.array(value, float)
    return None


def _is_of_pandas(value: object) -> bool:
    return hasattr(type(value), "iloc")


def _part(holder: Any, key: Any) -> Any:
    return holder[key] if isinstance(holder, _CONTAINERS) else getattr(holder, key)


def read(layers: Sequence[object], place: Place) -> np.ndarray | None:
    """Return the numbers in one place, or None if there are none now."""
    value: object = layers
    try:
        for key in place:
            value = _part(value, key)
    except (LookupError, AttributeError, TypeError):
        return None
    return _as_row(value)


def read_sized(layers: Sequence[object], sizes: Mapping[Place, int]) -> np.ndarray:
    """Return the numbers in these places as one row, with zeros for a place that no longer has its size."""
    rows = [np.zeros(0)]
    for place, size in sizes.items():
        row = read(layers, place)
        rows.append(row if row is not None and len(row) == size else np.zeros(size))
    return np.concatenate(rows)


def write(holder: Any, place: Place, row: np.ndarray) -> object:
    """Put numbers into a place below a holder. Return the holder, or a new one where it cannot be changed."""
    if not place:
        return _in_the_form_of(holder, row)
    key: Any = place[0]
    old = _part(holder, key)
    new = write(old, place[1:], row)
    if new is old:
        return holder
    if isinstance(holder, tuple):
        return _like(holder, [*holder[:key], new, *holder[key + 1 :]])
    if isinstance(holder, _CONTAINERS):
        holder[key] = new  # type: ignore[index]
    else:
        object.__setattr__(holder, key, new)  # it may be a frozen dataclass
    return holder


def _in_the_form_of(old: Any, row: np.ndarray) -> object:
    if _is_of_pandas(old):
        new = old.astype(float).copy()
        new.iloc[:] = row.reshape(old.shape)
        return new
    if isinstance(old, np.ndarray):
        if not old.flags.writeable:
            return row.reshape(old.shape).astype(old.dtype)
        old[...] = row.reshape(old.shape)  # in place, for the views of it
        return old
    if isinstance(old, _SCALARS):
        return type(old)(row[0]) if isinstance(old, np.floating) else float(row[0])
    items = [item if item == number else number for item, number in zip(old, row.tolist(), strict=True)]
    return _like(old, items)


def _like(sequence: Any, items: list[object]) -> object:
    if isinstance(sequence, deque):
        return deque(items, sequence.maxlen)
    return type(sequence)(*items) if hasattr(sequence, "_fields") else type(sequence)(items)


def name_of(place: Place) -> str:
    """Return a name such as "battery.charge". That of a wrapper's attribute starts with the wrapper's depth."""
    layer, *keys = place
    return ".".join(map(str, [f"wrapper {layer}", *keys] if layer else keys))
