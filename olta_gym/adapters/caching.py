"""Remembering what has been found out about a class."""

import functools
from collections.abc import Callable
from typing import TypeVar

T = TypeVar("T")


def per_class(function: Callable[[type], T]) -> Callable[[type], T]:
    """`functools.cache`, for which mypy takes no class to be hashable."""
    return functools.cache(function)
