"""Copying an env's attributes into a private twin, without its generators, windows and files.

`copy.deepcopy` will not do: it copies the generators, so the twin foresees the real noise, and it reruns the
constructor of an `EzPickle` env, which loses the state. Pickle does the walking here, in memory alone.
"""

import array
import copy
import ctypes
import io
import os
import pickle
import types
from collections import deque
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from olta_gym.adapters.engines.base import Dressed, Uncopyable
from olta_gym.adapters.engines.registry import Engines
from olta_gym.adapters.generators import Generator, TwinNoise
from olta_gym.adapters.tables import Table, Tables
from olta_gym.model import World

_PLAIN = {int, float, bool, str, bytes, type(None), tuple, list, dict, np.float64, np.float32, np.int64}
_SHARED = (type, types.ModuleType, types.CodeType, gym.envs.registration.EnvSpec, World)
_DRAWING = {"Surface", "Clock", "Font", "Window", "Sound", "Figure"}
_DRAWING_PACKAGES = {"pygame", "gymnasium", "matplotlib"}
_BUFFERS: Any = (bytearray, array.array, ctypes.Structure, ctypes.Array)


class Frozen(NamedTuple):
    data: bytes
    replacements: list[Any]


def attributes(thing: object) -> dict[str, Any]:
    """An object's own attributes, slots included, whatever its class would rather have pickled."""
    state: Any = object.__getstate__(thing)
    return {**(state[0] or {}), **state[1]} if isinstance(state, tuple) else dict(state or {})


def set_attributes(thing: object, values: dict[str, Any]) -> None:
    vars(thing).clear()
    vars(thing).update(values)
    for name in getattr(type(thing), "__slotnames__", ()):  # left there by `attributes`
        if name in values:
            setattr(thing, name, vars(thing).pop(name))


def memory_owner(view: np.ndarray) -> Any:
    """The object whose memory an array uses: itself, another array, a buffer, or something native."""
    owner: Any = view
    while isinstance(owner, np.ndarray) and owner.base is not None and not isinstance(owner.base, bytes):
        owner = owner.base
    if isinstance(owner, memoryview):
        owner = owner.obj
    while isinstance(owner, ctypes.Array | ctypes.Structure) and owner._b_base_ is not None:
        owner = owner._b_base_
    return owner


class _Sink(io.TextIOBase):
    """Stands in for a file that an env logs to."""

    name = os.devnull

    def write(self, text: Any) -> int:
        return len(text)


class _AsItIs(NamedTuple):
    """Carries a value through a copy."""

    value: Any


class Copier:
    """Freezes values and thaws copies of them, in which each object in `twins` (by id) is its twin."""

    def __init__(self, twins: dict[int, Any], noise: TwinNoise, engines: Engines, tables: Tables) -> None:
        self.twins, self.noise, self.engines, self.tables = twins, noise, engines, tables
        self._spaces: dict[int, tuple[gym.Space, gym.Space]] = {}

    def freeze(self, value: Any, new_tables: bool = False) -> Frozen:
        stream = io.BytesIO()
        freezer = _Freezer(stream, self, new_tables)
        freezer.dump(value)
        if freezer.viewed & freezer.copied:
            raise Uncopyable("an array views the memory of a native object, and its copy would not")
        return Frozen(stream.getvalue(), freezer.replacements)

    @staticmethod
    def thaw(frozen: Frozen) -> Any:
        return _Thawer(frozen).load()

    def copy_from_env(self, value: Any, share_tables: bool) -> Any:
        known = len(self.engines.all)
        frozen = self.freeze(value, share_tables)
        if len(self.engines.all) > known:  # what points into the new engine may have come before it
            frozen = self.freeze(value, share_tables)
        return self.thaw(frozen)

    def replacement(self, value: Any) -> list[Any]:
        """In a list, what stands for a value in the copy; an empty list if it is to be copied."""
        kind = type(value)
        if id(value) in self.twins:
            return [self.twins[id(value)]]
        if isinstance(value, np.ndarray) and isinstance(memory_owner(value), np.ndarray):
            return []
        if isinstance(value, Generator):
            return [self.noise.stand_in(value)]
        if isinstance(value, _SHARED) or (kind is types.FunctionType and not self.holds_state(value)):
            return [value]
        if isinstance(value, gym.Space):
            return [self._space(value)]
        if (counterpart := self.engines.counterpart(value)) is not None:
            return [counterpart]
        if isinstance(value, np.ndarray) and not value.flags.writeable:  # a file that is mapped for reading, say
            return [value]
        if kind.__name__ in _DRAWING and kind.__module__.partition(".")[0] in _DRAWING_PACKAGES:
            return [None]
        if isinstance(value, io.IOBase) and not isinstance(value, io.StringIO | io.BytesIO):
            return [_Sink()] if value.closed or value.writable() else []
        return []

    def holds_state(self, function: types.FunctionType) -> bool:
        return bool(function.__closure__ or function.__defaults__ or self.live_globals(function))

    def live_globals(self, function: types.FunctionType) -> dict[str, Any]:
        """The global variables through which a function would reach the live env."""
        values = {name: function.__globals__.get(name) for name in function.__code__.co_names}
        return {name: self.twins[id(value)] for name, value in values.items() if id(value) in self.twins}

    def _space(self, space: gym.Space) -> gym.Space:
        is_new = id(space) not in self._spaces
        if is_new:
            twin = copy.deepcopy(space)
            self._spaces[id(space)] = self._spaces[id(twin)] = space, twin  # the space is held for its id's sake
        live, twin = self._spaces[id(space)]
        if is_new or self.noise.real:
            for theirs, ours in zip(_parts(live), _parts(twin), strict=True):
                ours._np_random = self.noise.stand_in(theirs._np_random)
        return twin


def _parts(space: gym.Space) -> list[Any]:
    """A space and those inside it."""
    parts = [space]
    for part in parts:
        for value in vars(part).values():
            inner = value.values() if isinstance(value, dict) else value if isinstance(value, tuple) else [value]
            parts += [one for one in inner if isinstance(one, gym.Space)]
    return parts


def _fill_cell(cell: Any, contents: tuple[Any]) -> None:
    cell.cell_contents = contents[0]


def _function(original: types.FunctionType, overlay: dict[str, Any], defaults: Any, closure: Any) -> Any:
    variables = {**original.__globals__, **overlay} if overlay else original.__globals__
    function = types.FunctionType(original.__code__, variables, original.__name__, defaults, closure)
    function.__kwdefaults__ = original.__kwdefaults__
    return function


def itself(thing: Any) -> Any:
    return thing


def _dress(thing: Any, values: dict[str, Any]) -> None:
    for name, value in values.items():
        setattr(thing, name, value)


class _Freezer(pickle.Pickler):
    def __init__(self, stream: io.BytesIO, copier: Copier, new_tables: bool) -> None:
        super().__init__(stream, protocol=4)
        self.replacements: list[Any] = []
        #: The ids of the objects that were copied, and of the native ones that arrays view.
        self.copied: set[int] = set()
        self.viewed: set[int] = set()
        self._copier, self._new_tables = copier, new_tables
        self._dressed: dict[int, Dressed] = {}

    def persistent_id(self, value: Any) -> int | None:
        if type(value) in _PLAIN:
            return None
        found = [value.value] if type(value) is _AsItIs else self._copier.replacement(value)
        if found and type(found[0]) is Dressed:
            self._dressed[id(value)] = found.pop()
        elif not found and type(value) is np.ndarray and memory_owner(value) is value:
            table = self._copier.tables.find(value, self._new_tables)
            found = [] if table is None else [table]
        if not found:
            return None
        self.replacements += found
        return len(self.replacements) - 1

    def reducer_override(self, value: Any) -> Any:
        self.copied.add(id(value))
        if dressed := self._dressed.pop(id(value), None):
            return itself, (_AsItIs(dressed.thing),), dressed.attributes, None, None, _dress
        if isinstance(value, types.FunctionType):
            overlay = self._copier.live_globals(value)
            return _function, (_AsItIs(value), overlay, value.__defaults__, value.__closure__)
        if type(value) is np.ndarray:
            return self._view_recipe(value)
        if isinstance(value, types.CellType):
            return types.CellType, (), (value.cell_contents,), None, None, _fill_cell
        if isinstance(value, gym.Env):  # one that an env holds inside
            return object.__new__, (type(value),), attributes(value), None, None, set_attributes
        return self._copier.noise.recipe(value)

    def _view_recipe(self, view: np.ndarray) -> Any:
        """A view must stay one, of the copy of what it views."""
        owner = memory_owner(view)
        if isinstance(view.base, np.ndarray) and id(view.base) in self._copier.twins:
            owner = view.base
        if type(owner) is np.ndarray and owner is not view and owner.flags.forc and not owner.dtype.hasobject:
            start = owner.ctypes.data
        elif isinstance(owner, _BUFFERS):
            start = np.frombuffer(owner, np.uint8).ctypes.data
        else:
            if not isinstance(owner, np.ndarray):
                self.viewed.add(id(owner))
            return NotImplemented
        return np.ndarray, (view.shape, view.dtype, owner, view.ctypes.data - start, view.strides)


class _Thawer(pickle.Unpickler):
    def __init__(self, frozen: Frozen) -> None:
        super().__init__(io.BytesIO(frozen.data))
        self._replacements = frozen.replacements
        self._tables: dict[int, np.ndarray] = {}

    def persistent_load(self, index: int) -> Any:
        value = self._replacements[index]
        if type(value) is not Table:
            return value
        if id(value) not in self._tables:
            self._tables[id(value)] = value.thaw()
        return self._tables[id(value)]


def first_difference(live: Any, twin: Any, copier: Copier, path: str, seen: set[int]) -> str | None:
    """Where a copy differs from its original, as in `env.rules.bonus`; None if nowhere."""
    if live is twin or id(live) in seen:
        return None
    if type(live) not in _PLAIN and (copier.replacement(live) or copier.noise.recipe(live) is not NotImplemented):
        return None
    if type(live) is not type(twin):
        return path
    if isinstance(live, np.ndarray | np.generic) and live.dtype != object:
        is_table = live.nbytes >= copier.tables.smallest and type(live) is np.ndarray  # compared when it was shared
        return None if is_table or (live.shape == twin.shape and live.tobytes() == twin.tobytes()) else path
    if isinstance(live, int | float | str | bytes):
        return None if live == twin or live != live else path
    seen.add(id(live))
    if isinstance(live, list | tuple | deque | np.ndarray):
        pairs = [(f"{path}[{index}]", *pair) for index, pair in enumerate(zip(live, twin, strict=False))]
        same_size = len(live) == len(twin)
    elif isinstance(live, dict):
        pairs = [(f"{path}[{key!r}]", live[key], other) for key, other in zip(live, twin.values(), strict=False)]
        same_size = len(live) == len(twin)
    elif isinstance(live, types.FunctionType | types.MethodType) or not hasattr(live, "__dict__"):
        return None
    else:
        theirs = vars(twin)
        pairs = [(f"{path}.{name}", value, theirs.get(name)) for name, value in vars(live).items()]
        same_size = True
    differences = (first_difference(one, other, copier, place, seen) for place, one, other in pairs)
    return next(filter(None, differences), None) if same_size else path
