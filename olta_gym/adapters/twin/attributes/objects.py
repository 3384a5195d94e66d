"""What Python objects hold, read without running their classes' code."""

import array
import ctypes
import datetime
import decimal
import enum
import fractions
import functools
import gc
import operator
import pathlib
import re
import struct
import sys
import threading
import types
import typing
import weakref
from collections import deque
from collections.abc import Iterable
from typing import Any

import gymnasium as gym
import numpy as np

from olta_gym.adapters.caching import per_class
from olta_gym.adapters.engines.base import Absent
from olta_gym.adapters.twin.attributes.paths import ITEM, label_of
from olta_gym.model import World

ATOMS = frozenset[type]([int, float, complex, bool, str, bytes, range, type(None), *np.sctypeDict.values()]) - {np.void}
COLLECTIONS = (list, tuple, set, frozenset, deque)
BUFFERS = (bytearray, array.array, ctypes.Structure, ctypes.Array)
PROXIES = (weakref.ProxyType, weakref.CallableProxyType)
#: With what makes a new one.
LOCKS = {type(threading.Lock()): threading.Lock, type(threading.RLock()): threading.RLock}
METHODS = (types.MethodType, types.BuiltinMethodType)
CACHE = functools._lru_cache_wrapper
WEAK_DICTS = (weakref.WeakValueDictionary, weakref.WeakKeyDictionary)
#: They may refer to an object without keeping it alive.
WEAK = frozenset[type]([weakref.ref, weakref.WeakMethod, weakref.WeakSet, *WEAK_DICTS, *PROXIES])


class _Structure(ctypes.Structure):
    """Shows the type of a field, which has no public name before Python 3.14."""

    _fields_ = (("field", ctypes.c_int),)


_CONSTANTS = (
    *(type, types.ModuleType, types.CodeType, types.EllipsisType, property, staticmethod, classmethod, enum.Enum),
    *(functools.cached_property, types.MemberDescriptorType, types.GetSetDescriptorType, np.dtype, pathlib.PurePath),
    *(re.Pattern, datetime.date, datetime.time, datetime.timedelta, decimal.Decimal, fractions.Fraction, slice),
    *(ctypes.CDLL, threading.local, gym.envs.registration.EnvSpec, World, type(_Structure.field)),
    *(re.Match, struct.Struct, Absent),
)
_OWN_PICKLING = {"__reduce__", "__reduce_ex__", "__getstate__"}
_MADE_AT_RUN_TIME, _UNCHANGEABLE = 1 << 9, 1 << 8  # flags of a type


def is_constant(value: object) -> bool:
    """Whether a copy may have the very same object."""
    kind = type(value)
    if _is_constant_class(kind):
        return True
    if kind is types.FunctionType:
        return _holds_nothing(value)  # type: ignore[arg-type]
    if kind is CACHE:  # one that was made of a method or of a closure is tied to the live env
        cached = value.__wrapped__  # type: ignore[attr-defined]
        return is_constant(cached) or (type(cached) is types.FunctionType and not _has_free_variables(cached))
    if not callable(value) or is_plain_class(kind) or kind in (types.MethodType, functools.partial, *WEAK):
        return False
    owner = getattr(value, "__self__", None)  # what is left are native functions, and native objects' methods
    return hasattr(value, "__name__") and (owner is None or is_constant(owner))


def _holds_nothing(function: types.FunctionType) -> bool:
    if function.__defaults__ or function.__kwdefaults__ or function.__dict__:
        return False
    return not (function.__closure__ and _has_free_variables(function))


def _has_free_variables(function: types.FunctionType) -> bool:
    return any(name != "__class__" for name in function.__code__.co_freevars)


@per_class
def _is_constant_class(kind: type) -> bool:
    is_agents = any((base.__module__ or "").startswith("olta_gym.agents.") for base in kind.__mro__)
    return kind in ATOMS or kind is object or issubclass(kind, _CONSTANTS) or is_agents


@per_class
def native_base(kind: type) -> type:
    """The class that lays out an instance's memory: `object` where it is all attributes."""
    for base in kind.__mro__:
        if base is typing.Generic:  # which is native from Python 3.12 on, and holds nothing
            continue
        is_python = base.__flags__ & _MADE_AT_RUN_TIME and not base.__flags__ & _UNCHANGEABLE
        has_attributes = base.__base__ is not object or "__slots__" in vars(base) or "__dict__" in vars(base)
        if not (is_python and has_attributes) or isinstance(vars(base).get("__new__"), types.BuiltinFunctionType):
            return base
    return object


@per_class
def is_plain_class(kind: type) -> bool:
    return kind is not object and kind not in WEAK and native_base(kind) in (object, types.SimpleNamespace)


def new_shell(kind: type) -> object:
    """An instance of a plain class, with no attributes yet."""
    return native_base(kind).__new__(without_finalizer(kind))  # type: ignore[call-overload]


@per_class
def without_finalizer(kind: type) -> type:
    """A copy's `__del__` could close what the original has open, so the copy is of a subclass whose does nothing."""
    if getattr(kind, "__del__", _do_nothing) is _do_nothing:
        return kind
    members = {"__del__": _do_nothing, "__slots__": (), "__module__": kind.__module__}
    members["__class__"] = property(lambda self: kind)  # which a dataclass compares
    return types.new_class(kind.__name__, (kind,), exec_body=lambda namespace: namespace.update(members))


def _do_nothing(self: object) -> None:
    pass


def original_class(value: object) -> type:
    kind = type(value)
    return kind.__mro__[1] if vars(kind).get("__del__") is _do_nothing else kind


@per_class
def pickling_class(kind: type) -> type | None:
    """Return the class that says how an instance is pickled, or None if it is pickled in the usual way."""
    return next((base for base in kind.__mro__[:-1] if vars(base).keys() & _OWN_PICKLING), None)


@per_class
def _slots(kind: type) -> dict[str, types.MemberDescriptorType]:
    members = {
        name: member for base in kind.__mro__ if "__slots__" in vars(base) for name, member in vars(base).items()
    }
    return {name: member for name, member in members.items() if isinstance(member, types.MemberDescriptorType)}


def _namespace(thing: object) -> dict[str, Any]:
    return object.__getattribute__(thing, "__dict__") if type(thing).__dictoffset__ else {}


def namespaces(thing: object) -> list[dict[str, object]]:
    """Its `__dict__`, if it has one."""
    return [_namespace(thing)] if type(thing).__dictoffset__ else []


def attributes(thing: object) -> dict[str, Any]:
    """An object's own attributes, slots included, in a new dict."""
    values = _namespace(thing).copy()
    for name, slot in _slots(type(thing)).items():
        try:
            values[name] = slot.__get__(thing)
        except AttributeError:  # it is not set
            continue
    return values


def set_attributes(thing: object, values: dict[str, Any]) -> None:
    """So that it has these and no others."""
    namespace = _namespace(thing)
    if len(namespace) == len(values) and all(map(operator.is_, namespace, values)):  # the usual case, and quicker
        namespace.update(values)
    else:
        namespace.clear()
        namespace.update(zip(map(sys.intern, values), values.values(), strict=True))  # others are slow to look up
    if slots := _slots(type(thing)):
        for name, slot in slots.items():
            slot.__set__(thing, namespace.pop(name, None))
            if name not in values:
                slot.__delete__(thing)


def memory_owner(view: np.ndarray) -> object:
    """The object whose memory an array uses: itself, another array, a buffer, or something native."""
    owner: Any = view
    while isinstance(owner, np.ndarray) and owner.base is not None and not isinstance(owner.base, bytes):
        owner = owner.base
        if type(owner).__name__ == "DummyArray":  # NumPy's strided windows have one between them and their array
            owner = owner.base
    if isinstance(owner, memoryview):
        owner = owner.obj
    while isinstance(owner, ctypes.Array | ctypes.Structure) and owner._b_base_ is not None:
        owner = owner._b_base_
    return owner


def function_parts(function: types.FunctionType) -> list[tuple[str, object]]:
    """Where a function can keep state of its own."""
    cells = zip(function.__code__.co_freevars, function.__closure__ or (), strict=True)
    found: list[tuple[str, object]] = [(f".{name}", cell) for name, cell in cells if name != "__class__"]
    extras = {name: getattr(function, name) for name in ("__defaults__", "__kwdefaults__", "__dict__")}
    return found + [(f".{name}", value) for name, value in extras.items() if value]


def cell_contents(cell: types.CellType) -> list[object]:
    try:
        return [cell.cell_contents]
    except ValueError:  # it is empty
        return []


def referent(proxy: object) -> object:
    """None if it is dead. A method's owner is the only way to it."""
    try:
        return proxy.__repr__.__self__  # type: ignore[attr-defined]
    except ReferenceError:
        return None


def viewed_mapping(view: types.MappingProxyType) -> object:
    return gc.get_referents(view)[0]


def parts(value: Any) -> Iterable[tuple[str, object]] | None:
    """All that an object holds, each with its label in a path. None if some of it lies in native memory."""
    kind = type(value)
    if kind in PROXIES:
        return [("", referent(value))]
    if isinstance(value, dict):
        entries = value.items() if kind is dict else [(key, dict.__getitem__(value, key)) for key in value]
        keys = [(ITEM, key) for key in value if type(key) is not str]
        return [(label_of(key), item) for key, item in entries] + keys + ([] if kind is dict else _named(value))
    if isinstance(value, COLLECTIONS):
        return [*((ITEM, item) for item in native_base(kind).__iter__(value)), *_named(value)]  # type: ignore[attr-defined]
    if kind is np.ndarray:
        owner = memory_owner(value)
        if id(owner) != id(value):
            return [(".base", owner)] if isinstance(owner, (np.ndarray, *BUFFERS)) else []
        return [(ITEM, item) for item in value.flat] if value.dtype == object else []
    if kind is types.FunctionType:
        return function_parts(value)
    if kind is types.CellType:
        return [("", one) for one in cell_contents(value)]
    if kind is types.MethodType:
        return [(".__self__", value.__self__), ("", value.__func__)]
    if kind is functools.partial:
        return [("", value.func), (".args", value.args), (".keywords", value.keywords)]
    if kind in (weakref.ref, weakref.WeakMethod):
        method = value()
        return parts(method) if kind is weakref.WeakMethod and method else [("()", method)]
    if kind in WEAK_DICTS:
        return parts(dict(value.items()))
    if kind is weakref.WeakSet:
        return [(ITEM, item) for item in value]
    if kind is types.MappingProxyType:
        return [("", viewed_mapping(value))]
    if kind is CACHE:
        return [("", value.__wrapped__)]
    if kind is memoryview:
        return [(".obj", value.obj)]
    if kind in (types.BuiltinMethodType, types.MethodWrapperType):
        return [(".__self__", value.__self__)]
    if isinstance(value, BUFFERS):
        return []
    return _named(value) if is_plain_class(kind) else None


def _named(thing: object) -> list[tuple[str, object]]:
    return [(f".{name}", value) for name, value in attributes(thing).items()]


def is_library(value: object) -> bool:
    return issubclass(type(value), types.ModuleType | ctypes.CDLL)


def is_lock(value: object) -> bool:
    return type(value) in LOCKS


def size_in_bytes(buffer: Any) -> int:
    """Of the memory that it owns."""
    if type(buffer) is np.ndarray:
        return (
            0 if isinstance(memory_owner(buffer), np.ndarray) and memory_owner(buffer) is not buffer else buffer.nbytes
        )
    return memoryview(buffer).nbytes
