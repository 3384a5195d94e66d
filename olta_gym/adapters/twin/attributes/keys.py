"""A state as a value that is equal only for states from which the same can follow."""

import types
from collections.abc import Callable, Hashable, Iterator, Mapping
from typing import Any

import numpy as np

from olta_gym.adapters.engines.base import Dressed, Uncopyable
from olta_gym.adapters.twin.attributes import objects
from olta_gym.adapters.twin.attributes.bookkeeping import Scratch
from olta_gym.adapters.twin.attributes.copying import Copier, DeepCopied, identity_of
from olta_gym.adapters.twin.attributes.objects import ATOMS, BUFFERS
from olta_gym.adapters.twin.attributes.paths import ITEM, Path, label_of
from olta_gym.adapters.twin.generators import is_random

#: NumPy's numbers are not among them, as they would be compared with each item of a tuple.
_PLAIN = frozenset(kind for kind in ATOMS if not issubclass(kind, np.generic))
#: Gymnasium keeps these for itself. They differ between episodes, and affect no step.
_GYMNASIUMS = frozenset(["_np_random", "_np_random_seed", "_cached_spec", "_saved_kwargs", "render_mode"])

# The key of an object with parts is a tuple of one of these marks, the object's class, and the parts.
# Under `_ITEMS` a part is a key, and under the others it is a name with a key.
_ITEMS = object()
_ATTRIBUTES = object()
_ENTRIES = object()
_LABELLED = object()
_LABEL_MAKERS: dict[object, Callable[[str], str]] = {_ATTRIBUTES: ".{}".format, _ENTRIES: label_of, _LABELLED: str}


class KeyMaker:
    """Makes the keys of the parts of one state."""

    def __init__(self, copier: Copier) -> None:
        self._copier = copier
        self._twins = copier.twins
        self._met: dict[int, int] = {}  # so that two names for one object differ from two equal objects
        #: Whether a value could not be read. Its key is equal to no other.
        self.met_the_uncopyable = False

    def of_attributes(self, values: Mapping[str, object], kind: type | None = None) -> Hashable:
        pairs = [
            (name, value if type(value) in _PLAIN and value == value else self.of(value))
            for name, value in values.items()
            if name not in _GYMNASIUMS
        ]
        return _ATTRIBUTES, kind, *pairs

    def of(self, value: Any) -> Hashable:
        kind = type(value)
        if kind in ATOMS:
            if value != value:
                return "NaN"
            return value if kind in _PLAIN else value.item()
        if kind is tuple and _PLAIN.issuperset(map(type, value)) and id(value) not in self._twins:
            return _ITEMS, kind, *value
        if kind is Scratch or kind is DeepCopied:
            return None
        if found := self._copier.replacement(value):
            return self._of_replaced(value, found[0])
        if kind is not tuple and self._was_met(value):
            return "the same as", self._met[id(value)]
        if kind is np.ndarray:
            return self._of_array(value)
        if kind is dict and all(type(name) is str for name in value):
            return _ENTRIES, kind, *[(name, self.of(item)) for name, item in value.items()]
        if kind in (set, frozenset):
            return frozenset(map(self.of, value))
        if kind in (list, tuple):
            return _ITEMS, kind, *(value if _PLAIN.issuperset(map(type, value)) else map(self.of, value))
        return self._of_other(value)

    def _was_met(self, value: object) -> bool:
        count = len(self._met)
        return self._met.setdefault(id(value), count) != count

    def _of_replaced(self, value: object, twin: object) -> Hashable:
        if type(twin) is Dressed:
            if self._was_met(twin.thing):
                return id(twin.thing)
            return id(twin.thing), self.of_attributes(twin.attributes)
        if type(twin) is np.ndarray:  # it is fixed, or its engine tells its contents
            return twin.ctypes.data, twin.shape, twin.strides
        if twin is None or is_random(value):
            return None
        return id(twin) if id(value) in self._twins else identity_of(twin)

    def _of_array(self, array: np.ndarray) -> Hashable:
        owner = objects.memory_owner(array)
        if owner is not array and type(owner) is np.ndarray:
            return array.shape, array.strides, array.ctypes.data - owner.ctypes.data, self.of(owner)
        if array.dtype.hasobject:
            return _ITEMS, array.shape, *map(self.of, array.flat)
        return array.shape, array.dtype.char, array.tobytes()

    def _of_other(self, value: object) -> Hashable:
        kind = objects.original_class(value)
        if self._copier.copies_attributes(kind):
            return self.of_attributes(self._copier.attributes_of(value), kind)
        if issubclass(kind, BUFFERS):
            return bytes(value)  # type: ignore[call-overload]
        if is_random(value) or objects.is_lock(value):
            return None
        parts = None if kind in self._copier.native else objects.parts(value)
        if parts is None:
            return self._of_native(value)
        if isinstance(value, types.FunctionType):
            return value.__code__, *[self.of(part) for _, part in parts]
        return _LABELLED, kind, *[(label, self.of(part)) for label, part in parts]

    def _of_native(self, value: object) -> Hashable:
        try:
            return self._copier.freeze(value).fingerprint()
        except Uncopyable:
            self.met_the_uncopyable = True
            return object()


def _labelled_parts(key: Any) -> list[tuple[str, Hashable]] | None:
    """Return the keys of an object's parts with their labels, or None if the key shows no parts."""
    if type(key) is not tuple or not key:
        return None
    if key[0] is _ITEMS:
        return [(ITEM, part) for part in key[2:]]
    make_label = _LABEL_MAKERS.get(key[0])
    return [(make_label(name), part) for name, part in key[2:]] if make_label else None


def differences(one: Any, other: Any, path: Path) -> Iterator[Path]:
    """Yield the places where two keys differ."""
    if one is other or one == other:
        return
    first = _labelled_parts(one)
    second = _labelled_parts(other)
    if first is None or second is None or one[:2] != other[:2]:
        yield path
    elif [label for label, _ in first] == [label for label, _ in second]:
        for (label, part), (_, other_part) in zip(first, second, strict=True):
            yield from differences(part, other_part, (*path, label))
    elif one[0] is _ATTRIBUTES:
        parts = dict(first)
        other_parts = dict(second)
        for label in parts.keys() | other_parts.keys():
            yield from differences(parts.get(label, _ITEMS), other_parts.get(label, _ITEMS), (*path, label))
    else:
        yield path


def without(key: Any, labels: Path) -> Hashable:
    """Return a key that does not show what lies at the end of these labels."""
    if not labels:
        return None
    parts = _labelled_parts(key)
    if parts is None:
        return key
    if key[0] is _ITEMS:
        return (*key[:2], *[without(part, labels[1:]) for part in key[2:]]) if labels[0] == ITEM else key
    kept = []
    for (label, _), (name, part) in zip(parts, key[2:], strict=True):
        if label != labels[0]:
            kept.append((name, part))
        elif len(labels) > 1:
            kept.append((name, without(part, labels[1:])))
    return *key[:2], *kept
