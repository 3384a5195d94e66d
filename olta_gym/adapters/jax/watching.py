"""Noticing a change to the Python object whose methods JAX has traced, since the trace would not follow it."""

from collections.abc import Iterator, Mapping

import gymnasium as gym
import numpy as np

from olta_gym.adapters.twin.attributes.objects import ATOMS, is_plain_class
from olta_gym.adapters.twin.generators import is_random

_DEPTH = 6


class Contents:
    """All that an object holds, as of now. Two are equal if nothing was changed between them."""

    def __init__(self, holder: object) -> None:
        self._leaves = list(_leaves_of(holder, _DEPTH))  # held, so that no id is used again
        self._signature = list(map(_signature_of, self._leaves))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Contents) and self._signature == other._signature

    @property
    def has_noise(self) -> bool:
        """Whether there is a random generator or a key in it, whose draws a trace would take for constants."""
        return any(map(is_random, self._leaves))


def _leaves_of(value: object, depth: int) -> Iterator[object]:
    if not depth or isinstance(value, gym.Space) or is_random(value):
        yield value
    elif isinstance(value, Mapping | list | tuple):
        for part in value.items() if isinstance(value, Mapping) else value:
            yield from _leaves_of(part, depth - 1)
    elif is_plain_class(type(value)) and hasattr(value, "__dict__") and not type(value).__module__.startswith("jax"):
        yield type(value)
        yield from _leaves_of(list(vars(value).values()), depth)
    else:
        yield value


def _signature_of(leaf: object) -> object:
    if type(leaf) in ATOMS:
        return repr(leaf)
    return leaf.tobytes() if isinstance(leaf, np.ndarray) else id(leaf)
