"""Copying an env's attributes into a private twin, without its generators, windows and files.

`copy.deepcopy` will not do: it copies the generators, so the twin foresees the real noise, and it reruns the
constructor of an `EzPickle` env, which loses the state. Pickle does the walking here, in memory alone.
"""

import copy
import io
import os
import pickle
import random
import types
from collections import deque
from typing import Any

import gymnasium as gym
import numpy as np

from olta_gym.model import World
from olta_gym.rng import PythonRandom, Random

_PLAIN = {int, float, bool, str, bytes, type(None), tuple, list, dict, np.ndarray}
_GENERATORS = (np.random.Generator, np.random.RandomState, np.random.BitGenerator, random.Random)
_SHARED = (type, types.ModuleType, types.CodeType, gym.envs.registration.EnvSpec, World)
_DRAWING = {"Surface", "Clock", "Font", "Window", "Sound", "MujocoRenderer", "Figure"}
_DRAWING_PACKAGES = {"pygame", "gymnasium", "matplotlib"}


def attributes(thing: Any) -> dict[str, Any]:
    """An object's own attributes, slots included, whatever its class would rather have pickled."""
    state = object.__getstate__(thing)
    return {**(state[0] or {}), **state[1]} if isinstance(state, tuple) else dict(state or {})  # type: ignore[call-overload]


def set_attributes(thing: Any, values: dict[str, Any]) -> None:
    vars(thing).clear()
    vars(thing).update(values)
    for name in getattr(type(thing), "__slotnames__", ()):  # left there by `attributes`
        if name in values:
            setattr(thing, name, vars(thing).pop(name))


class _Sink(io.TextIOBase):
    """Stands in for a file that an env logs to."""

    name = os.devnull

    def write(self, text: Any) -> int:
        return len(text)


class Copier:
    """Freezes values and thaws copies of them, in which each object in `twins` (by id) is its twin."""

    def __init__(self, twins: dict[int, Any], noise: PythonRandom) -> None:
        self.twins, self._noise = twins, noise
        self._legacy = np.random.RandomState(noise.generator.bit_generator)
        self._spaces: dict[int, tuple[gym.Space, gym.Space]] = {}

    def freeze(self, value: Any) -> tuple[bytes, list[Any]]:
        stream = io.BytesIO()
        freezer = _Freezer(stream, self)
        freezer.dump(value)
        return stream.getvalue(), freezer.replacements

    @staticmethod
    def thaw(frozen: tuple[bytes, list[Any]]) -> Any:
        thawer = _Thawer(io.BytesIO(frozen[0]))
        thawer.replacements = frozen[1]
        return thawer.load()

    def replacement(self, value: Any) -> list[Any]:
        """In a list, what stands for a value in the copy; an empty list if it is to be copied."""
        kind = type(value)
        if id(value) in self.twins:
            return [self.twins[id(value)]]
        if isinstance(value, _GENERATORS):
            ours = [self._noise.generator, self._legacy, self._noise.generator.bit_generator, self._noise]
            return [next(own for own, base in zip(ours, _GENERATORS, strict=True) if isinstance(value, base))]
        if isinstance(value, _SHARED) or (kind is types.FunctionType and not self.holds_state(value)):
            return [value]
        if isinstance(value, gym.Space):
            return [self._space(value)]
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

    def remade(self, value: Any) -> Any:
        """The pickle recipe for a source of randomness that the planner's stream cannot stand in for."""
        if isinstance(value, np.random.SeedSequence):
            return _reseeded, (self._noise, "sequence")
        if isinstance(value, Random):
            return _reseeded, (self._noise, "ours")
        if type(value).__name__ == "Generator" and type(value).__module__.startswith("torch"):
            return _reseeded, (self._noise, type(value))
        return NotImplemented

    def _space(self, space: gym.Space) -> gym.Space:
        if id(space) not in self._spaces:
            twin = copy.deepcopy(space)
            parts = [twin]
            for part in parts:
                part._np_random = self._noise.generator
                inner = getattr(part, "spaces", ())
                parts += inner.values() if isinstance(inner, dict) else inner
            self._spaces[id(space)] = self._spaces[id(twin)] = space, twin  # the space is held for its id's sake
        return self._spaces[id(space)][1]


def _reseeded(noise: PythonRandom, kind: Any) -> Any:
    if kind == "sequence":
        return np.random.SeedSequence(noise.bits())
    return Random(np.array([noise.bits()], np.uint64)) if kind == "ours" else kind().manual_seed(noise.bits())


def _fill_cell(cell: Any, contents: tuple[Any]) -> None:
    cell.cell_contents = contents[0]


def _function(scope: Any, defaults: Any, closure: Any) -> Any:
    original, variables = scope.function, scope.variables
    function = types.FunctionType(original.__code__, variables, original.__name__, defaults, closure)
    function.__kwdefaults__ = original.__kwdefaults__
    return function


class _Scope(types.SimpleNamespace):
    """A function and its globals, which are passed on as they are."""


class _Freezer(pickle.Pickler):
    def __init__(self, stream: io.BytesIO, copier: Copier) -> None:
        super().__init__(stream, protocol=4)
        self.replacements: list[Any] = []
        self._copier = copier

    def persistent_id(self, value: Any) -> int | None:
        if type(value) in _PLAIN:
            return None
        found = [value] if type(value) is _Scope else self._copier.replacement(value)
        self.replacements += found
        return len(self.replacements) - 1 if found else None

    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, types.FunctionType):
            overlay = self._copier.live_globals(value)
            scope = _Scope(function=value, variables={**value.__globals__, **overlay} if overlay else value.__globals__)
            return _function, (scope, value.__defaults__, value.__closure__)
        if (
            type(value) is np.ndarray
            and type(base := value.base) is np.ndarray
            and base.flags.forc
            and base.dtype != object
        ):
            offset = value.ctypes.data - base.ctypes.data  # a view must stay one, of the copy of its base
            return np.ndarray, (value.shape, value.dtype, base, offset, value.strides)
        if isinstance(value, types.CellType):
            return types.CellType, (), (value.cell_contents,), None, None, _fill_cell
        if isinstance(value, gym.Env):  # one that an env holds inside
            return object.__new__, (type(value),), attributes(value), None, None, set_attributes
        return self._copier.remade(value)


class _Thawer(pickle.Unpickler):
    replacements: list[Any]

    def persistent_load(self, index: int) -> Any:
        return self.replacements[index]


def first_difference(live: Any, twin: Any, copier: Copier, path: str, seen: set[int]) -> str | None:
    """Where a copy differs from its original, as in `env.rules.bonus`; None if nowhere."""
    if live is twin or id(live) in seen:
        return None
    if type(live) not in _PLAIN and (copier.replacement(live) or copier.remade(live) is not NotImplemented):
        return None
    if type(live) is not type(twin):
        return path
    if isinstance(live, np.ndarray | np.generic) and live.dtype != object:
        return None if live.shape == twin.shape and live.tobytes() == twin.tobytes() else path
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
