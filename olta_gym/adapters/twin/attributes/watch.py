"""Noticing a write to objects that were taken to be fixed."""

import gc
import itertools
from collections import deque
from collections.abc import Sequence
from typing import Any

import numpy as np

from olta_gym.adapters.twin.attributes import objects
from olta_gym.adapters.twin.attributes.copying import Copier, Fingerprint
from olta_gym.adapters.twin.attributes.objects import ATOMS, BUFFERS
from olta_gym.adapters.twin.attributes.paths import ITEM, Path

_WORD = 8  # bytes


class Watch:
    """What all the objects refer to is listed and compared by identity. That runs in C, and calls none of their code.

    An array is compared with its counterpart in `others`, which spares a third copy of it.
    """

    def __init__(self, values: Sequence[object], others: Sequence[object], paths: Sequence[Path], copier: Copier):
        self._copier = copier
        self._arrays: list[tuple[np.ndarray, np.ndarray, Path]] = []
        self._natives: list[tuple[object, Fingerprint, Path]] = []
        self._holders: list[tuple[object, list[tuple[str, object]], Path]] = []
        self._containers: list[object] = []
        self._records: list[Any] = []
        for value, other, path in zip(values, others, paths, strict=True):
            parts = None if type(value) in copier.native else objects.parts(value)
            if is_table(value):
                self._arrays.append((value, other, path))  # type: ignore[arg-type]
            elif parts is None or issubclass(type(value), BUFFERS) or _holds_objects(value):
                self._natives.append((value, self._fingerprint(value), path))
            elif type(value) not in (tuple, frozenset, np.ndarray):
                self._holders.append((value, list(parts), path))
                for container in (value, *objects.namespaces(value)):
                    (self._records if _is_a_record(container) else self._containers).append(container)
        self._dicts = [one for one in self._containers if isinstance(one, dict)]  # they do not refer to keys of text
        self._sized = [one for one in self._containers if isinstance(one, list | set | deque | dict)]
        self._remember()
        #: Of one look, in the units of a survey's weights.
        self.cost = (len(self._referents) + sum(map(len, self._records))) // 3 + sum(
            array.nbytes for array, *_ in self._arrays
        ) // 500
        self.cost += 20 * len(self._arrays) + sum(50 + len(known.data) // 50 for _, known, _ in self._natives)

    def _remember(self) -> None:
        self._referents = gc.get_referents(*self._containers)  # held, so that no address is used again
        self._addresses, self._shape = _addresses(self._referents), self._keys_and_lengths()
        self._copies = [record.copy() for record in self._records]

    def _keys_and_lengths(self) -> tuple[list[object], list[int]]:
        return list(itertools.chain.from_iterable(self._dicts)), list(map(len, self._sized))

    def _looks_the_same(self) -> bool:
        if _addresses(gc.get_referents(*self._containers)) != self._addresses:
            return False
        try:
            return self._keys_and_lengths() == self._shape and self._records == self._copies
        except Exception:  # a number has given way to an array, say
            return False

    def _fingerprint(self, value: object) -> Fingerprint:
        if _holds_objects(value) or issubclass(type(value), BUFFERS):
            return Fingerprint(bytes(memoryview(value)), ())  # type: ignore[arg-type]
        twin = self._copier.twins.pop(id(value), None)
        try:
            return self._copier.freeze(value).fingerprint()
        finally:
            if twin is not None:
                self._copier.twins[id(value)] = twin

    def changes(self) -> set[Path]:
        """The places that have changed since it was made."""
        changed = {(*path, ITEM) for array, other, path in self._arrays if not identical(array, other)}
        changed |= {(*path, ITEM) for value, known, path in self._natives if self._fingerprint(value) != known}
        if not self._holders or self._looks_the_same():
            return changed
        for value, parts, path in self._holders:
            pairs = itertools.zip_longest(parts, objects.parts(value) or (), fillvalue=(None, None))
            for (label, old), (new_label, new) in pairs:
                if old is not new or label != new_label:
                    changed.add((*path, new_label or label or ITEM))
        if not changed:
            self._remember()
        return changed


def _addresses(values: list[object]) -> bytes:
    return np.fromiter(values, object, len(values)).tobytes()


def _is_a_record(container: object) -> bool:
    """Whether `==` with a copy tells all, which is quicker: it holds plain values, and those show the order of keys."""
    if type(container) is dict:
        return ATOMS.issuperset(map(type, container.values())) and len(set(container.values())) == len(container)
    return type(container) is list and ATOMS.issuperset(map(type, container))


def is_table(value: object) -> bool:
    """Whether it is an array of numbers that is no view of another."""
    if type(value) is not np.ndarray or value.dtype.hasobject:
        return False
    return not objects.parts(value)


def _holds_objects(value: object) -> bool:
    return type(value) is np.ndarray and value.dtype.hasobject and value.base is None


def identical(first: np.ndarray, second: np.ndarray) -> bool:
    """Bit for bit, since NaN does not equal itself."""
    if (first.shape, first.dtype) != (second.shape, second.dtype):
        return False
    if first.nbytes < 2**14 or first.nbytes % _WORD or first.strides != second.strides:
        return first.tobytes() == second.tobytes()
    return np.array_equal(first.ravel("K").view(np.uint64), second.ravel("K").view(np.uint64))
