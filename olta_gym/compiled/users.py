"""Compiling users' functions, and taking what they return."""

from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from numba.core import ir
from numba.core.compiler import CompilerBase, DefaultPassBuilder
from numba.core.compiler_machinery import FunctionPass, register_pass
from numba.core.untyped_passes import InlineClosureLikes
from numba.extending import is_jitted, overload
from numba.np.unsafe.ndarray import to_fixed_tuple

from olta_gym.compiled import jit

is_compiled = is_jitted


def plain(function: Callable[..., Any]) -> Callable[..., Any]:
    """The Python function behind one that may be marked `numba.njit`."""
    return function.py_func if is_jitted(function) else function  # type: ignore[attr-defined]


def compile_function(function: Callable[..., Any]) -> Any:
    """So that it may allocate, and so that a bad index raises."""
    return numba.njit(_nrt=True, boundscheck=True, error_model="numpy", pipeline_class=_Compiler)(plain(function))


def _to_float(value: float) -> float:
    return float(value)


@overload(_to_float, strict=False)
def _to_float_compiled(value: Any) -> Any:
    if isinstance(value, numba.types.Boolean):
        return lambda value: 1.0 if value else 0.0
    return lambda value: float(value)


@register_pass(mutates_CFG=False, analysis_only=False)
class _AllowFloatOfBool(FunctionPass):
    """Numba lacks `float(True)`, and a reward of `float(done)` is what people write.

    The calls are redirected in the one function that is compiled. An overload of `float` would reach everyone's code.
    """

    _name = "olta_gym_float_of_bool"

    def __init__(self) -> None:
        FunctionPass.__init__(self)

    def run_pass(self, state: Any) -> bool:
        blocks = state.func_ir.blocks.values()
        called = {call.func.name for block in blocks for call in block.find_exprs("call")}
        for load in (assignment for block in blocks for assignment in block.find_insts(ir.Assign)):
            if load.target.name in called and isinstance(load.value, ir.Global) and load.value.value is float:
                load.value.value = _to_float
        return True


class _Compiler(CompilerBase):
    def define_pipelines(self) -> list[object]:
        pipeline = DefaultPassBuilder.define_nopython_pipeline(self.state)
        pipeline.add_pass_after(_AllowFloatOfBool, InlineClosureLikes)
        pipeline.finalize()
        return [pipeline]


def as_floats(value: Any, like: Any) -> Any:
    """A state in the form of `like`."""
    if not isinstance(like, tuple):
        return float(value)
    if len(value) != len(like):
        raise ValueError("the model's next state must have as many numbers as its state")
    return tuple(map(float, value))


@overload(as_floats, jit_options={"_nrt": True}, strict=False)
def _as_floats_compiled(value: Any, like: Any) -> Any:
    if not isinstance(like, numba.types.BaseTuple):
        return lambda value, like: _to_float(value)
    size = len(like)
    if isinstance(value, numba.types.BaseTuple):
        return (lambda value, like: each_as_float(value)) if len(value) == size else None

    def from_array(value: Any, like: Any) -> Any:
        if len(value) != size:
            raise ValueError("the model's next state must have as many numbers as its state")
        return to_fixed_tuple(np.asarray(value).astype(np.float64), size)

    return from_array


def each_as_float(values: Any) -> Any:
    return tuple(map(float, values))


@overload(each_as_float, strict=False)
def _each_as_float_compiled(values: Any) -> Any:
    if len(values) == 1:
        return lambda values: (_to_float(values[0]),)
    return lambda values: (_to_float(values[0]),) + each_as_float(values[1:])  # noqa: RUF005


def as_tuple(state: Any) -> Any:
    return state if isinstance(state, tuple) else (state,)


@overload(as_tuple, jit_options=jit.INLINED, strict=False)
def _as_tuple_compiled(state: Any) -> Any:
    return (lambda state: state) if isinstance(state, numba.types.BaseTuple) else (lambda state: (state,))
