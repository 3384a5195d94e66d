"""How one source runs both compiled and interpreted.

Hot code is plain Python over numbers, tuples, arrays and NamedTuples. `inline` and `compiled_methods`
make it callable from compiled code as well; `olta_gym.compiled.kernel` is the door from Python into it.
"""

import inspect
import weakref
from collections.abc import Callable
from typing import Any, TypeVar

import numba
import numpy as np
from numba.core import cgutils
from numba.core.typing.templates import infer_getattr, make_overload_method_template
from numba.extending import intrinsic, overload, register_jitable

F = TypeVar("F", bound=Callable[..., Any])
C = TypeVar("C", bound=type)

CompileError = numba.TypingError
ENABLED = not numba.config.DISABLE_JIT
INLINED = {"error_model": "numpy", "forceinline": True, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
_classes: weakref.WeakSet[type] = weakref.WeakSet()
_method_names: set[str] = set()


def inline(function: F) -> F:
    """Let compiled code call a function, which stays plain Python for everyone else."""
    return register_jitable(**INLINED)(function)


def outline(function: F) -> F:
    """Like `inline`, for rare or long paths that should stay out of their caller's loop."""
    return register_jitable(**{**INLINED, "forceinline": False})(function)


def compiled_methods(cls: C) -> C:
    """Let compiled code call the public methods of a NamedTuple class.

    Methods of one name must take the same parameters in all classes.
    """
    _classes.add(cls)
    for name, member in vars(cls).items():
        if inspect.isfunction(member) and not name.startswith("_") and name not in _method_names:
            _method_names.add(name)
            _resolve_by_class(name, inspect.signature(member))
    return cls


def _resolve_by_class(name: str, signature: inspect.Signature) -> None:
    def method(self: Any, *args: Any, **kwargs: Any) -> Any:
        return getattr(self.instance_class, name)

    method.__signature__ = signature  # type: ignore[attr-defined]
    options = {"strict": False, "jit_options": INLINED}
    template = make_overload_method_template(numba.types.BaseNamedTuple, name, method, inline="never", **options)

    @infer_getattr
    class OursAlone(template):  # type: ignore[misc,valid-type]
        """`overload_method` would claim the name in every NamedTuple, and hide other people's fields."""

        def _resolve(self, kind: Any, attribute: str) -> Any:
            cls = kind.instance_class
            if cls in _classes and inspect.isfunction(vars(cls).get(attribute)):
                return super()._resolve(kind, attribute)
            return None

    overload(method, **options)(method)


def compilable(*parts: Any) -> bool:
    """Whether all these objects may be handed to compiled code."""
    return ENABLED and all(type(part) in _classes for part in parts)


def natural(index: int) -> int:
    """An index that is never negative, so that compiled code need not test for counting from the end."""
    return index


@overload(natural, jit_options=INLINED, strict=False)
def _natural(index: Any) -> Any:
    return lambda index: np.uint64(index)


def make_rows(count: int, like: Any, compiled: bool) -> Any:
    """Storage for `count` states: a list, or for compiled code an array with a row for each."""
    if not compiled:
        return [None] * count
    return np.empty((count, *np.shape(like)), np.asarray(like).dtype)


def load(rows: Any, index: int, like: Any) -> Any:
    """Read a state of the same form as `like` from storage."""
    if type(rows) is list:
        return rows[index]
    return tuple(rows[index].tolist()) if rows.ndim == 2 else rows.item(index)


def store(rows: Any, index: int, state: Any) -> None:
    """Write a state to storage."""
    rows[index] = state


@intrinsic
def _row_as_tuple(typing: Any, rows: Any, index: Any, like: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        array = context.make_array(rows)(context, builder, args[0])
        columns = [context.get_constant(numba.intp, column) for column in range(len(like))]
        cells = [cgutils.get_item_pointer(context, builder, rows, array, [args[1], c]) for c in columns]
        return context.make_tuple(builder, like, [builder.load(cell) for cell in cells])

    return like(rows, numba.intp, like), generate


@overload(load, jit_options=INLINED, strict=False)
def _load(rows: Any, index: Any, like: Any) -> Any:
    if rows.ndim == 1:
        return lambda rows, index, like: rows[natural(index)]
    return lambda rows, index, like: _row_as_tuple(rows, index, like)


@overload(store, jit_options=INLINED, strict=False)
def _store(rows: Any, index: Any, state: Any) -> Any:
    def store_number(rows: Any, index: int, state: Any) -> None:
        rows[natural(index)] = state

    def store_tuple(rows: Any, index: int, state: Any) -> None:
        for column in range(len(state)):
            rows[natural(index), column] = state[column]

    return store_number if rows.ndim == 1 else store_tuple


def index_of(action: Any) -> int:
    """An action that is an index. Code that also serves continuous actions compiles, and must not run this on them."""
    return action


@overload(index_of, jit_options=INLINED, strict=False)
def _index_of(action: Any) -> Any:
    return (lambda action: action) if isinstance(action, numba.types.Integer) else (lambda action: 0)
