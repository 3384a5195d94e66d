"""Copying an env's objects, without its generators, windows, logs and engines.

Pickle does the walking, in memory alone, so each library's own way of copying is kept. Plain `copy.deepcopy` will not
do: it copies the generators too, and the twin would foresee the real noise.
"""

import copy
import functools
import io
import logging
import os
import pickle
import sys
import types
import weakref
from collections.abc import Hashable
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from olta_gym.adapters.caching import per_class
from olta_gym.adapters.engines.base import Absent, Dressed, Uncopyable
from olta_gym.adapters.engines.registry import Engines, copying_package, engine_recipe, is_for_drawing
from olta_gym.adapters.twin.attributes import objects
from olta_gym.adapters.twin.attributes.objects import ATOMS, BUFFERS, LOCKS, PROXIES, attributes, set_attributes
from olta_gym.adapters.twin.code.program import is_users
from olta_gym.adapters.twin.generators import Generator, TwinNoise
from olta_gym.compiled.kernel import Kernel

_CONTAINERS = {tuple, list, dict, set}


class Fingerprint(NamedTuple):
    """A frozen value in a form that can be hashed and compared."""

    data: bytes
    identities: tuple[Hashable, ...]


class Frozen(NamedTuple):
    """A pickle, and the objects that it refers to by their place."""

    data: bytes
    replacements: list[object]

    def signature(self) -> Hashable:
        """Return a value that is equal only for equal states. Those that recur mostly pickle alike."""
        return self.data, *map(id, self.replacements)

    def size(self) -> int:
        """Return the bytes that it takes."""
        return len(self.data)

    def fingerprint(self) -> Fingerprint:
        return Fingerprint(self.data, tuple(map(identity_of, self.replacements)))


def identity_of(replacement: object) -> Hashable:
    """Return a key for an object that is not copied. Equal constants, such as two dates, have the same."""
    if type(replacement) is slice:
        return repr(replacement)
    is_comparable = objects.is_constant(replacement) and type(replacement).__hash__ is not None
    return replacement if is_comparable else id(replacement)


class _DeepCopiedAttributes:
    """Stands for the attributes of a copy that an object's own `__deepcopy__` makes."""

    def __init__(self, holder: object) -> None:
        self.holder = holder


class DeepCopied(NamedTuple):
    """Stands for one of those attributes."""

    attributes: _DeepCopiedAttributes
    name: str


class _Sink(io.TextIOBase):
    """Stands in for a file that an env logs to."""

    name = os.devnull

    def write(self, text: str) -> int:
        return len(text)


class AsItIs(NamedTuple):
    """Carries a value through a copy."""

    value: object


_SINK = _Sink()
_SINK.close = lambda: None  # type: ignore[method-assign]  # all copies share it
#: For a logger that is not registered, and so cannot be silenced from outside.
_SILENT = logging.getLogger("olta_gym.simulated")
_SILENT.disabled = True


class Copier:
    """Freezes values and thaws copies of them, in which each object in `twins` (by id) is its twin."""

    def __init__(self, noise: TwinNoise, engines: Engines) -> None:
        self.noise = noise
        self.engines = engines
        #: The plain classes that are left to pickle themselves, and those that have failed to.
        self.native: set[type] = set()
        self.unpicklable: set[type] = set()
        self._classes_met: set[type] = set()
        #: The packages that the env and its wrappers come from.
        self.own_packages: set[str] = set()
        #: By class, the attributes that only its `__deepcopy__` can copy. With no names, it copies the whole object.
        self.deep_copied: dict[type, set[str]] = {}
        #: By class, the attributes that cannot be copied at all, each with what stands in for it.
        self.left_out: dict[type, dict[str, Absent]] = {}
        #: Whether `render` may be asked for a picture.
        self.draws = True
        self.twins: dict[int, object] = {}
        #: By the id of a live object, the attributes in which its copy is to differ.
        self.overrides: dict[int, dict[str, object]] = {}
        self._spaces: dict[int, tuple[gym.Space, gym.Space]] = {}

    def for_a_worker(self) -> "Copier":
        """Return a copy that knows no live object. It must `arrive` before it is used."""
        sent = copy.copy(self)
        spaces = {id(twin): (twin, twin) for _, twin in self._spaces.values()}
        vars(sent).update(twins={}, overrides={}, _spaces=spaces, _classes_met=self.native | self.unpicklable)
        return sent

    def arrive(self) -> None:
        """Know the spaces by their ids in this process. States with a new copy of one would equal no others."""
        self._spaces = {id(twin): (twin, twin) for _, twin in self._spaces.values()}

    def copies_attributes(self, kind: type) -> bool:
        if not objects.is_plain_class(kind):
            return False
        if kind not in self._classes_met:
            self._classes_met.add(kind)
            if self._trusts_its_pickling(kind):
                self.native.add(kind)
        return kind not in self.native

    def _trusts_its_pickling(self, kind: type) -> bool:
        """Tell whether a class is left to pickle itself, as a library's is.

        The env's own classes are copied by their attributes, since their pickles often leave the state out.
        """
        if copying_package(kind):
            return True
        pickler = objects.pickling_class(kind)
        if issubclass(kind, gym.Env):
            return False
        if pickler is None:  # its pickle has all of its attributes
            return hasattr(kind, "__setstate__")
        if hasattr(kind, "__del__") or kind is Kernel:  # it frees or compiles something that a copy needs its own of
            return True
        package = pickler.__module__.partition(".")[0]
        is_excepted = package in ("gymnasium", "olta_gym") or package in sys.stdlib_module_names
        return not (is_excepted or package in self.own_packages or is_users(pickler.__module__))

    def freeze(self, value: object, touched: dict[int, object] | None = None) -> Frozen:
        """Raise `Uncopyable` if that fails. `touched` gets what was copied, by id."""
        stream = io.BytesIO()
        freezer = _Freezer(stream, self)
        try:
            freezer.dump(value)
        except (MemoryError, RecursionError):
            raise
        except Exception as error:
            raise Uncopyable(str(error)) from error
        if touched is not None:
            touched.update({address: part for address, (_, part) in freezer.memo.copy().items()})
        return Frozen(stream.getvalue(), freezer.replacements)

    def freeze_for_good(self, value: object) -> Frozen:
        """For a copy that many steps will read: its keys are interned, and so as quick to look up as the original's."""
        freezer = _InterningFreezer(stream := io.BytesIO(), self)
        freezer.dump(value)
        return Frozen(stream.getvalue(), freezer.replacements)

    @staticmethod
    def thaw(frozen: Frozen) -> Any:
        return _Thawer(frozen).load()

    def replacement(self, value: object) -> list[object]:
        """In a list, what stands for a value in the copy; an empty list if it is to be copied."""
        kind = type(value)
        if id(value) in self.twins:
            return [self.twins[id(value)]]
        if kind in _CONTAINERS or kind in PROXIES or (kind is np.ndarray and value.base is None):  # type: ignore[attr-defined]
            return []
        if isinstance(value, Generator):
            return [self.noise.stand_in(value)]
        if objects.is_constant(value):
            return [value]
        if isinstance(value, gym.Space):
            return [self._space(value)]
        if (counterpart := self.engines.counterpart(value)) is not None:
            return [counterpart]
        if isinstance(value, np.memmap) and not value.flags.writeable:
            return [value]
        if is_for_drawing(kind):
            return [None]
        if isinstance(value, logging.Logger):
            return [value if value is logging.root or value.name in logging.root.manager.loggerDict else _SILENT]
        if isinstance(value, logging.Handler):
            return [value]
        if isinstance(value, io.IOBase) and not isinstance(value, io.StringIO | io.BytesIO):
            return [_SINK] if value.closed or value.writable() else []
        if kind.__module__ == "_csv" and kind.__name__ == "writer":
            return [_ROWS]
        return []

    def attributes_of(self, thing: object) -> dict[str, Any]:
        """As its copy is to have them: an env with no window, and none of the noise that is yet to come."""
        values = attributes(thing)
        if id(thing) in self.overrides:
            values |= self.overrides[id(thing)]
        if self.left_out or self.deep_copied:
            self._stand_in_for_the_uncopyable(thing, values)
        if isinstance(thing, gym.Env) and not isinstance(thing, gym.Wrapper):
            if values.get("render_mode") == "human" or (not self.draws and "render_mode" in values):
                values["render_mode"] = None
            values["_np_random_seed"] = -1  # which would tell apart the equal states of two episodes
            values["_np_random"] = self.noise.stand_in(values.get("_np_random"))
        return values

    def _stand_in_for_the_uncopyable(self, thing: object, values: dict[str, object]) -> None:
        kind = objects.original_class(thing)
        source = _DeepCopiedAttributes(thing)
        stand_ins = {name: DeepCopied(source, name) for name in self.deep_copied.get(kind, ())}
        for name, stand_in in {**stand_ins, **self.left_out.get(kind, {})}.items():
            if values.get(name) is not None:
                values[name] = stand_in

    def _space(self, space: gym.Space) -> gym.Space:
        is_new = id(space) not in self._spaces
        if is_new:
            twin = copy.deepcopy(space)
            self._spaces[id(space)] = self._spaces[id(twin)] = space, twin  # the space is held for its id's sake
        live, twin = self._spaces[id(space)]
        if is_new or self.noise.real:
            for theirs, ours in zip(_subspaces(live), _subspaces(twin), strict=True):
                vars(ours)["_np_random"] = self.noise.stand_in(theirs._np_random)
        return twin


class _Rows:
    """Stands in for a `csv.writer`."""

    def writerow(self, row: object) -> None:
        pass

    writerows = writerow


_ROWS = _Rows()


def _subspaces(space: gym.Space) -> list[gym.Space]:
    """A space and those inside it."""
    found = [space]
    for part in found:
        for value in vars(part).values():
            inner = value.values() if isinstance(value, dict) else value if isinstance(value, tuple) else [value]
            found += [one for one in inner if isinstance(one, gym.Space)]
    return found


def itself(thing: object) -> object:
    return thing


def _fill_cell(cell: types.CellType, contents: list[object]) -> None:
    if contents:
        cell.cell_contents = contents[0]


def _function(original: types.FunctionType, closure: tuple[types.CellType, ...] | None) -> types.FunctionType:
    return types.FunctionType(original.__code__, original.__globals__, original.__name__, None, closure)


def _dress(thing: object, values: dict[str, object]) -> None:
    for name, value in values.items():
        setattr(thing, name, value)


class _Thawer(pickle.Unpickler):
    def __init__(self, frozen: Frozen) -> None:
        self.persistent_load = frozen.replacements.__getitem__  # type: ignore[method-assign,assignment]
        super().__init__(io.BytesIO(frozen.data))


class _Freezer(pickle.Pickler):
    def __init__(self, stream: io.BytesIO, copier: Copier) -> None:
        super().__init__(stream, protocol=4)
        self.replacements: list[object] = []
        self._copier, self._twins = copier, copier.twins
        self._dressed: dict[int, Dressed] = {}

    def persistent_id(self, value: Any) -> int | None:
        kind = type(value)
        if kind in ATOMS or (kind in _CONTAINERS and id(value) not in self._twins):
            return None
        found = [value.value] if kind is AsItIs else self._copier.replacement(value)
        if not found:
            return None
        if type(found[0]) is Dressed:
            self._dressed[id(value)] = found[0]
            return None
        self.replacements += found
        return len(self.replacements) - 1

    def reducer_override(self, value: Any) -> Any:
        kind = type(value)
        copier = self._copier
        if kind is np.ndarray:
            return _array_recipe(value, copier)
        if dressed := self._dressed.pop(id(value), None):
            return itself, (AsItIs(dressed.thing),), dressed.attributes, None, None, _dress
        if recipe := engine_recipe(value):
            return recipe
        if kind is DeepCopied:
            return dict.__getitem__, tuple(value)
        if kind is _DeepCopiedAttributes:
            return _attributes_of_a_deep_copy, (AsItIs(copy.deepcopy(value.holder)),)
        if copier.deep_copied.get(kind) == set():
            return copy.deepcopy, (AsItIs(copy.deepcopy(value)),)
        if objects.is_plain_class(kind) and _is_of_pandas(kind):
            return _pandas_recipe(value, copier)
        if copier.copies_attributes(kind):
            return objects.new_shell, (kind,), copier.attributes_of(value), None, None, set_attributes
        return _recipe_that_pickle_lacks(value) or copier.noise.recipe(value)


def _recipe_that_pickle_lacks(value: Any) -> tuple[object, ...] | None:
    """Return how to copy one of Python's own objects that pickle refuses, or would share with the original."""
    kind = type(value)
    if kind is types.FunctionType:
        extras = {name: getattr(value, name) for name in ("__defaults__", "__kwdefaults__", "__dict__")}
        return _function, (AsItIs(value), value.__closure__), extras, None, None, _dress
    if kind is types.MethodType:
        return types.MethodType, (value.__func__, value.__self__)
    if kind is types.CellType:
        return types.CellType, (), objects.cell_contents(value), None, None, _fill_cell
    if kind is objects.CACHE:
        return _empty_cache, (value.__wrapped__, value.cache_parameters())
    if kind in (weakref.ref, weakref.WeakMethod):
        return (_dead_reference, ()) if value() is None else (kind, (value(),))
    if kind in PROXIES:
        return weakref.proxy, (objects.referent(value),)
    if kind in objects.WEAK_DICTS:
        return kind, (), None, None, iter(list(value.items()))
    if kind is weakref.WeakSet:
        return kind, (), list(value), None, None, kind.update
    if isinstance(value, dict) and any(namespace is value for namespace in objects.namespaces(value)):
        return _its_own_namespace, (kind,), None, None, iter(dict.items(value))
    if isinstance(value, np.ndarray) and objects.pickling_class(kind) is np.ndarray:  # which drops the attributes
        return np.ndarray.view, (np.asarray(value), kind), attributes(value), None, None, set_attributes
    if kind is types.MappingProxyType:
        return kind, (objects.viewed_mapping(value),)
    if kind in LOCKS:
        return LOCKS[kind], ()
    if kind is memoryview and value.nbytes == memoryview(value.obj).nbytes and value.c_contiguous:
        return _view_of, (value.obj, value.format, value.shape)
    return None


@per_class
def _is_of_pandas(kind: type) -> bool:
    return any(base.__module__.partition(".")[0] == "pandas" for base in kind.__mro__) and hasattr(kind, "__deepcopy__")


def _pandas_recipe(value: object, copier: Copier) -> tuple[object, ...]:
    """Pickle a table by itself. pandas keeps its own account of shared memory, which a view of ours would get round."""
    stream = io.BytesIO()
    freezer = _TableFreezer(stream, copier)
    freezer.dump(value)
    return _thaw, (stream.getvalue(), [AsItIs(one) for one in freezer.replacements])


def _thaw(data: bytes, replacements: list[object]) -> object:
    return Copier.thaw(Frozen(data, replacements))


def _attributes_of_a_deep_copy(holder: object) -> dict[str, object]:
    return attributes(copy.deepcopy(holder))


def _empty_cache(function: Any, parameters: dict[str, Any]) -> object:
    return functools.lru_cache(**parameters)(function)


def _its_own_namespace(kind: type[dict]) -> dict:
    """Make an empty dict whose entries are its attributes too."""
    made = dict.__new__(kind)
    object.__setattr__(made, "__dict__", made)
    return made


def _dead_reference() -> weakref.ref:
    return weakref.ref(set[object]())


class _TableFreezer(_Freezer):
    def persistent_id(self, value: object) -> int | None:
        return None if isinstance(value, np.ndarray) else super().persistent_id(value)

    def reducer_override(self, value: Any) -> Any:
        if any(base.__name__ == "ExtensionArray" for base in type(value).__mro__):
            return value[:].__reduce_ex__(4)  # its own pickle would hold caches, which a mere read fills
        is_a_part = isinstance(value, np.ndarray) or type(value).__module__.partition(".")[0] == "pandas"
        return NotImplemented if is_a_part or _is_of_pandas(type(value)) else super().reducer_override(value)


class _InterningFreezer(_Freezer):
    def __init__(self, stream: io.BytesIO, copier: Copier) -> None:
        super().__init__(stream, copier)
        self._names: dict[str, int] = {}

    def persistent_id(self, value: object) -> int | None:
        if type(value) is not str or not value.isidentifier():
            return super().persistent_id(value)
        if value not in self._names:
            self._names[value] = len(self.replacements)
            self.replacements.append(sys.intern(value))
        return self._names[value]


def _view_of(buffer: bytes, form: Any, shape: tuple[int, ...]) -> memoryview:
    return memoryview(buffer).cast("B").cast(form, shape)


def _array(shape: tuple[int, ...], kind: str, data: bytes) -> np.ndarray:
    return np.ndarray(shape, kind, data).copy()


def _array_recipe(view: np.ndarray, copier: Copier) -> Any:
    """A view must stay one, of the copy of what it views."""
    owner = objects.memory_owner(view)
    if owner is view:
        is_simple = view.dtype.kind in "biuf" and view.flags.c_contiguous and view.size
        return (_array, (view.shape, view.dtype.str, view.tobytes())) if is_simple else NotImplemented
    if isinstance(view.base, np.ndarray) and id(view.base) in copier.twins:
        owner = view.base
    if type(owner) is np.ndarray:
        if not owner.flags.forc or owner.dtype.hasobject:
            return NotImplemented
        start = owner.ctypes.data
    elif isinstance(owner, BUFFERS):
        start = np.frombuffer(memoryview(owner), np.uint8).ctypes.data
    else:
        return NotImplemented
    return np.ndarray, (view.shape, view.dtype, owner, view.ctypes.data - start, view.strides)
