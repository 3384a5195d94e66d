"""The door from Python into compiled code, and its disk cache."""

import contextlib
import functools
import hashlib
import pickle
import sys
import threading
import time
import types
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numba
import numpy as np
from llvmlite import binding as llvm
from numba.core import event
from numba.extending import intrinsic

from olta_gym.compiled import jit
from olta_gym.system import interrupts

_PARCEL_BYTES = 4096
_lock = threading.RLock()
_types: dict[Any, Any] = {}

_compile_seconds = 0.0


def clock() -> float:
    """Seconds on a clock that stands still while code is compiled or loaded."""
    return time.perf_counter() - _compile_seconds


@contextlib.contextmanager
def clock_stopped() -> Iterator[None]:
    global _compile_seconds
    reading = clock()
    try:
        yield
    finally:
        _compile_seconds = time.perf_counter() - reading


class Kernel:
    """`call(*args)` runs `function(*bound, *args)`, compiled for the argument types of the first call.

    Numba's type dispatch and its unpacking of arrays cost as much as a small search. So the bound
    arguments are unpacked once, and later calls must pass the same types as the first. The function must
    be marked with `jit.inline`. Kernels hold no GIL, count no references and cannot allocate.
    """

    def __init__(self, function: Callable[..., Any], *bound: Any, compiled: bool = True) -> None:
        self._function, self._bound, self._compiled = function, bound, compiled
        self.call: Callable[..., Any] = self._first_call
        if not (compiled and jit.ENABLED):
            self.call = functools.partial(function, *bound)

    def __reduce__(self) -> tuple[Any, ...]:
        return functools.partial(Kernel, compiled=self._compiled), (self._function, *self._bound)

    def _first_call(self, *args: Any) -> Any:
        with _lock, clock_stopped():
            bound = _type_of(self._bound)
            entry = _compile(self._function, bound, _type_of(args))
            address = 0
            if self._bound:
                self._parcel = np.empty(_PARCEL_BYTES // 8, np.int64)
                address = self._parcel.ctypes.data
                _compile(None, bound, bound)(address, self._bound)
            self.call = lambda *args: entry(address, args)
        return self.call(*args)


def _type_of(value: Any) -> Any:
    """Remembered, since `numba.typeof` would take milliseconds for each new agent."""
    form = _form(value)
    if form not in _types:
        _types[form] = numba.typeof(value)
    return _types[form]


def _form(value: Any) -> Any:
    if isinstance(value, tuple):
        return type(value), *map(_form, value)
    if isinstance(value, np.ndarray):
        return value.dtype, value.ndim, value.flags.c_contiguous, value.flags.f_contiguous, value.flags.writeable
    return type(value)


@intrinsic
def _write(typing: Any, address: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        assert context.get_abi_sizeof(args[1].type) <= _PARCEL_BYTES
        builder.store(args[1], builder.inttoptr(args[0], args[1].type.as_pointer()))

    return numba.void(address, value), generate


@intrinsic
def _read(typing: Any, address: Any, kind: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        layout = context.get_value_type(kind.instance_type)
        if not len(kind.instance_type):
            return layout(None)
        return builder.load(builder.inttoptr(args[0], layout.as_pointer()))

    return kind.instance_type(address, kind), generate


_FUNCTION: Any = None  # both are set for each copy of `_enter`
_BOUND: Any = None


def _enter(address: int, args: Any) -> Any:
    return _FUNCTION(*(_read(address, _BOUND) + args))


def _pack(address: int, args: Any) -> None:
    _write(address, args)


@functools.cache
def _compile(function: Any, bound: Any, args: Any) -> Any:
    """The entry point of `function`, or with None the one that packs the bound arguments."""
    name = function.__name__ if function else "pack"
    # Numba notices changes in a function's own file only, and two processes that add signatures to one
    # cache index can mix them up. A name made from all our sources and the signature avoids both.
    key = f"{_sources()}{_processor()}{function and function.__module__}{bound}{args}{numba.config.BOUNDSCHECK}"
    scope = {**globals(), "_FUNCTION": function, "_BOUND": bound}
    entry = types.FunctionType((_enter if function else _pack).__code__, scope, name)
    entry.__qualname__ = f"{name}_{hashlib.sha256(key.encode()).hexdigest()[:16]}"
    options = {"_nrt": False, "nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
    # An exception in one of LLVM's callbacks would leave it without the code that it has just made.
    with interrupts.held_back(), event.install_listener("numba:run_pass", _Watcher()):
        try:
            return numba.njit(entry, cache=_is_ours(bound), **options).compile((numba.intp, args))
        except (OSError, RuntimeError, EOFError, pickle.UnpicklingError):  # no cache, a full or a damaged one
            return numba.njit(entry, **options).compile((numba.intp, args))


def _is_ours(numba_type: Any) -> bool:
    """Users' code can change in ways that we cannot see, so it is never cached."""
    if isinstance(numba_type, numba.types.BaseNamedTuple):
        cls = numba_type.instance_class
        if not cls.__module__.startswith("olta_gym.") or "<locals>" in cls.__qualname__:
            return False
    return not isinstance(numba_type, numba.types.BaseTuple) or all(map(_is_ours, numba_type))


@functools.cache
def _sources() -> str:
    digest = hashlib.sha256()
    for path in sorted(Path(__file__).parent.parent.rglob("*.py")):
        source = path.read_bytes()
        if b"olta_gym.compiled.jit" in source or path.parent.name == "compiled":
            digest.update(source)
    return digest.hexdigest()


@functools.cache
def _processor() -> str:
    """Machines that share a folder must not load code that was made for each other's instructions."""
    try:
        features = llvm.get_host_cpu_features().flatten()
    except RuntimeError:  # LLVM cannot tell on some systems
        features = ""
    chosen = numba.config.CPU_NAME, numba.config.CPU_FEATURES, bool(numba.config.ENABLE_AVX)
    return f"{llvm.get_process_triple()}{llvm.get_host_cpu_name()}{features}{chosen}"


class _Watcher(event.Listener):
    """Hears each pass of the compiler. It explains a process's first wait, and lets a signal end the compiling."""

    said = False

    def on_start(self, _: Any) -> None:
        if not _Watcher.said:
            _Watcher.said = True
            print("olta-gym: compiling, which takes some seconds the first time", file=sys.stderr, flush=True)
        interrupts.raise_pending()

    def on_end(self, _: Any) -> None:
        pass
