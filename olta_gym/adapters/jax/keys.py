"""Recognising JAX's random keys, without importing JAX."""

import importlib
import sys

import numpy as np

from olta_gym.adapters.caching import per_class


def has_a_keys_form(shape: tuple[int, ...], dtype: object) -> bool:
    """Tell whether an array holds typed keys, or old-style ones, which are pairs of unsigned 32-bit numbers."""
    return is_typed(dtype) or (shape[-1:] == (2,) and dtype == np.uint32)


def is_typed(dtype: object) -> bool:
    """Tell whether this is the type of the keys that `jax.random.key` makes."""
    return type(dtype).__name__ == "KeyTy"


def is_key(value: object) -> bool:
    """Tell whether a value is a random key of JAX."""
    if not type(value).__module__.startswith("jax"):
        return False
    return isinstance(value, sys.modules["jax"].Array) and has_a_keys_form(value.shape, value.dtype)


def form_of(key: object) -> tuple[tuple[int, ...], str | None]:
    """Return the shape of a key's numbers, and the name of its algorithm if it is typed."""
    random = sys.modules["jax"].random
    algorithm = str(random.key_impl(key)) if is_typed(getattr(key, "dtype", None)) else None
    return random.key_data(key).shape, algorithm


def fresh_key(generator: np.random.Generator, shape: tuple[int, ...], algorithm: str | None) -> object:
    """Draw a key of some form from a NumPy generator."""
    jax = importlib.import_module("jax")
    words = generator.integers(2**32, size=shape, dtype=np.uint32)
    return jax.random.wrap_key_data(words, impl=algorithm) if algorithm else jax.device_put(words)


@per_class
def has_jitted_methods(kind: type) -> bool:
    """Tell whether a class has methods that `jax.jit` would compile again for each copy of an instance."""
    return any(type(member).__name__ == "PjitFunction" for base in kind.__mro__ for member in vars(base).values())
