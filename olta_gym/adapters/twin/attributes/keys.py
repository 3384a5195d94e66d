"""A state as a value that is equal only for states from which the same can follow."""

import types
from collections.abc import Hashable, Iterator, Mapping
from typing import Any

import numpy as np

from olta_gym.adapters.engines.base import Dressed
from olta_gym.adapters.twin.attributes import objects
from olta_gym.adapters.twin.attributes.copying import Copier
from olta_gym.adapters.twin.attributes.objects import ATOMS, BUFFERS, ITEM
from olta_gym.adapters.twin.attributes.survey import Path
from olta_gym.adapters.twin.code.dataflow import Use
from olta_gym.adapters.twin.code.findings import Findings
from olta_gym.adapters.twin.generators import is_random

#: NumPy's numbers are not among them, as they would be compared with each item of a tuple.
_PLAIN = frozenset(kind for kind in ATOMS if not issubclass(kind, np.generic))
#: The first item of a key that is made of (label, key) pairs, and of one that is made of a collection's keys.
_LABELLED, _ITEMS = object(), object()


class KeyMaker:
    """For one state. `used` says how steps use each name; what they do not use is bookkeeping, and is left out.

    With None, all is used.
    """

    def __init__(self, copier: Copier, used: Mapping[str, Use] | None, findings: Findings) -> None:
        self._copier, self._twins, self._used, self._read_classes = copier, copier.twins, used, findings.read_classes
        self._unread = findings.unread
        self._met: dict[int, int] = {}  # so that two names for one object differ from two equal objects

    def of_names(self, values: Mapping[str, object], use: Use, form: str = ".") -> Hashable:
        used, pairs = self._used if use is Use.PARTS else None, []
        for name, value in values.items():
            if name in self._unread or (used is not None and name not in used):
                continue
            if type(value) in _PLAIN and value == value:
                pairs.append((name, value))
            else:
                pairs.append((name, self.of(value, Use.WHOLE if used is None else used[name])))
        return _LABELLED, form, *pairs

    def of(self, value: Any, use: Use) -> Hashable:
        kind = type(value)
        if kind in ATOMS:
            return "NaN" if value != value else value if kind in _PLAIN else value.item()
        if kind is tuple and _PLAIN.issuperset(map(type, value)) and id(value) not in self._twins:
            return _ITEMS, kind, *value
        if found := self._copier.replacement(value):
            return self._of_replaced(value, found[0])
        if kind is not tuple and self._met.setdefault(id(value), count := len(self._met)) != count:
            return "the same as", self._met[id(value)]
        if kind is np.ndarray:
            return self._of_array(value)
        if kind is dict and all(type(name) is str for name in value):
            return self.of_names(value, use, "[]")
        if kind in (set, frozenset):
            return frozenset([self.of(item, Use.WHOLE) for item in value])
        if kind is list:
            items = value if _PLAIN.issuperset(map(type, value)) else [self.of(item, Use.WHOLE) for item in value]
            return _ITEMS, kind, *items
        return self._of_other(value, use)

    def _of_replaced(self, value: object, twin: object) -> Hashable:
        if type(twin) is Dressed:
            if self._met.setdefault(id(twin.thing), count := len(self._met)) != count:
                return id(twin.thing)
            return id(twin.thing), self.of_names(twin.attributes, Use.WHOLE)
        if type(twin) is np.ndarray:  # it is fixed, or its engine tells its contents
            return twin.ctypes.data, twin.shape, twin.strides
        if is_random(value):
            return None
        is_constant = id(value) not in self._twins and objects.is_constant(value)
        return value if is_constant and type(value).__hash__ is not None else id(twin)

    def _of_array(self, array: np.ndarray) -> Hashable:
        owner = objects.memory_owner(array)
        if owner is not array and type(owner) is np.ndarray:
            return array.shape, array.strides, array.ctypes.data - owner.ctypes.data, self.of(owner, Use.WHOLE)
        if array.dtype.hasobject:
            return _ITEMS, array.shape, *[self.of(item, Use.WHOLE) for item in array.flat]
        return array.shape, array.dtype.char, array.tobytes()

    def _of_other(self, value: object, use: Use) -> Hashable:
        kind = objects.original_class(value)
        if objects.is_plain_class(kind) and kind not in self._copier.native:
            use = use if kind in self._read_classes or kind is types.SimpleNamespace else Use.WHOLE
            return kind, self.of_names(self._copier.attributes_of(value), use)
        if issubclass(kind, BUFFERS):
            return bytes(value)  # type: ignore[call-overload]
        if is_random(value) or objects.is_lock(value):
            return None
        if kind in self._copier.native or (parts := objects.parts(value)) is None:
            return self._copier.freeze(value).data
        if isinstance(value, types.FunctionType):
            return _ITEMS, value.__code__, *[self.of(part, Use.WHOLE) for _, part in parts]
        return _LABELLED, kind, *[(label, self.of(part, Use.WHOLE)) for label, part in parts]


def differences(one: Any, other: Any, path: Path) -> Iterator[Path]:
    """The places where two keys differ."""
    if one is other or one == other:
        return
    if not (type(one) is type(other) is tuple and len(one) > 1 and len(other) > 1):
        yield path
    elif isinstance(one[0], type) and one[0] is other[0]:  # two instances
        yield from differences(one[1], other[1], path)
    elif one[0] is other[0] is _LABELLED and one[1] == other[1] and one[1] in (".", "[]"):
        first, second = dict(one[2:]), dict(other[2:])
        if one[1] == "[]" and first.keys() != second.keys():
            yield path
        for name in first.keys() | second.keys():
            label = f".{name}" if one[1] == "." else objects.label_of(name)
            yield from differences(first.get(name, _ITEMS), second.get(name, _ITEMS), (*path, label))
    elif one[0] is other[0] is _ITEMS and len(one) == len(other) and one[1] == other[1]:
        for first, second in zip(one[2:], other[2:], strict=True):
            yield from differences(first, second, (*path, ITEM))
    else:
        yield path
