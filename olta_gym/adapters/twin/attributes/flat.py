"""A quicker way to save the usual state, in which each attribute is a number, an array or a collection of numbers."""

from collections import deque
from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np

from olta_gym.adapters.engines.base import Dressed
from olta_gym.adapters.twin.attributes.copying import Copier
from olta_gym.adapters.twin.attributes.objects import ATOMS

_COLLECTIONS = (list, set, deque)
_BYTES_FOR_AN_ITEM = 50
_SHARED = object()


class Flat(NamedTuple):
    """The attributes of some objects. It gives what `Copier.freeze` would, in a quarter of the time."""

    tables: list[dict[str, Any]]
    #: The table and the name of each value that a step could change in place. It is a private copy.
    changeable: list[tuple[int, str]]
    #: Likewise of each object that all copies share.
    shared: list[tuple[int, str]]

    @property
    def replacements(self) -> list[object]:
        """The objects that all copies share, as in `Frozen`."""
        return [self.tables[index][name] for index, name in self.shared]

    def thaw(self) -> list[dict[str, Any]]:
        """Return attributes that may be changed freely."""
        tables = list(map(dict.copy, self.tables))
        for index, name in self.changeable:
            tables[index][name] = tables[index][name].copy()
        return tables

    def signature(self) -> Hashable:
        """Return a value that is equal only for equal states, and is quicker to make than their key."""
        tables = list(map(dict.copy, self.tables))
        for index, name in self.changeable:
            tables[index][name] = _signature_of(tables[index][name])
        for index, name in self.shared:
            tables[index][name] = _SHARED, id(tables[index][name])
        return tuple([(*table, *table.values()) for table in tables])

    def size(self) -> int:
        """Estimate the bytes that it takes."""
        values = [self.tables[index][name] for index, name in self.changeable]
        own = sum(value.nbytes if type(value) is np.ndarray else _BYTES_FOR_AN_ITEM * len(value) for value in values)
        return own + _BYTES_FOR_AN_ITEM * sum(map(len, self.tables))


def _signature_of(value: Any) -> tuple:
    kind = type(value)
    if kind is np.ndarray:
        return value.shape, value.dtype, value.tobytes()
    return kind, *(value.items() if kind is dict else value)


def as_flat(tables: list[dict[str, Any]], copier: Copier) -> Flat | None:
    """Take over new tables of attributes. Return None, and leave them alone, if they are not of the usual kind."""
    twins = copier.twins
    changeable = []
    shared = {}
    met = set()  # two names for one object must stay so, which is left to pickle
    for index, table in enumerate(tables):
        for name, value in table.items():
            kind = type(value)
            if kind in ATOMS:
                continue
            if id(value) not in twins:
                if kind is tuple and ATOMS.issuperset(map(type, value)):
                    continue
                if _is_plain(value) and id(value) not in met:
                    met.add(id(value))
                    changeable.append((index, name))
                    continue
            found = copier.replacement(value)
            if not found or type(found[0]) is Dressed:
                return None
            shared[index, name] = found[0]
    for index, name in changeable:
        tables[index][name] = tables[index][name].copy()
    for (index, name), replacement in shared.items():
        tables[index][name] = replacement
    return Flat(tables, changeable, list(shared))


def _is_plain(value: Any) -> bool:
    """Tell whether the value's own `copy` method shares nothing with it."""
    kind = type(value)
    if kind is np.ndarray:
        return value.base is None and value.dtype.kind in "biuf" and value.flags.c_contiguous
    if kind is dict:
        return ATOMS.issuperset(map(type, value)) and ATOMS.issuperset(map(type, value.values()))
    return kind in _COLLECTIONS and ATOMS.issuperset(map(type, value))
