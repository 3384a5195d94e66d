"""What a twin cannot have its own of, and so borrows: global and class variables, global generators, and loggers."""

import logging
import random
import sys
import threading
import types
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from olta_gym.adapters.twin.attributes.objects import cell_contents
from olta_gym.adapters.twin.generators import GLOBAL_GENERATORS, set_state, state_of

_turns = threading.RLock()  # two agents on one class must not borrow its variables at once


class Unset:
    """The class itself stands for the value of a variable that has none."""


class Variable(NamedTuple):
    """A name in a class or a module, a closure's cell, or one of a function's globals or own attributes."""

    owner: Any
    name: str
    label: str
    is_attribute: bool = False

    @property
    def key(self) -> tuple[int, str]:
        return id(self.owner if isinstance(self.owner, type | types.CellType) else self._namespace()), self.name

    def _namespace(self) -> Any:
        is_global = isinstance(self.owner, types.FunctionType) and not self.is_attribute
        return self.owner.__globals__ if is_global else vars(self.owner)

    def get(self) -> object:
        if isinstance(self.owner, types.CellType):
            return next(iter(cell_contents(self.owner)), Unset)
        return getattr(self.owner, self.name, Unset) if self.is_attribute else self._namespace().get(self.name, Unset)

    def set(self, value: object) -> None:
        if value is self.get():
            return
        name = "cell_contents" if isinstance(self.owner, types.CellType) else self.name
        if isinstance(self.owner, types.FunctionType) and not self.is_attribute:
            self._namespace()[name] = value
            if value is Unset:
                del self._namespace()[name]
        elif value is Unset:
            delattr(self.owner, name)
        else:
            setattr(self.owner, name, value)


class _Silencer(logging.Filter):
    """Drops what is logged from within a simulated step. Other threads, and the user's hooks, are still heard."""

    def __init__(self, layers: Sequence[object]) -> None:
        super().__init__()
        self._layers = layers

    def filter(self, record: logging.LogRecord) -> bool:
        frame: types.FrameType | None = sys._getframe()
        while frame:
            if frame.f_code.co_argcount and frame.f_code.co_name in ("step", "reset"):
                receiver = frame.f_locals.get(frame.f_code.co_varnames[0])
                if any(receiver is layer for layer in self._layers):
                    return False
            frame = frame.f_back
        return True


def _handlers() -> set[logging.Handler]:
    loggers = [logging.root, *logging.root.manager.loggerDict.values()]
    found = {handler for logger in loggers for handler in getattr(logger, "handlers", ())}
    return found | {logging.lastResort} - {None}  # type: ignore[return-value]


class Loan:
    """While it lasts, the variables hold the twin's copies of their values, so that no live object is written to."""

    def __init__(self, variables: Sequence[Variable], classes: Iterable[type], layers: Sequence[object]) -> None:
        self._variables = variables
        self._values = [variable.get() for variable in variables]
        self._members = {kind: set(vars(kind)) for kind in classes}
        self._generator_states = [state_of(generator) for generator in GLOBAL_GENERATORS]
        self._handlers, self._silencer = _handlers(), _Silencer(layers)
        for handler in self._handlers:
            handler.addFilter(self._silencer)

    @classmethod
    def take(cls, variables: Sequence[Variable], classes: Iterable[type], layers: Sequence[object]) -> "Loan":
        _turns.acquire()
        try:
            return cls(variables, classes, layers)
        except BaseException:
            _turns.release()
            raise

    def new_variables(self) -> list[Variable]:
        """Those that steps have added to a class, as `type(self).count += 1` does to a subclass."""
        grown = [kind for kind, names in self._members.items() if len(vars(kind)) > len(names)]
        added = [(kind, name) for kind in grown for name in vars(kind).keys() - self._members[kind]]
        return [Variable(kind, name, f"{kind.__name__}.{name}") for kind, name in added if not name.startswith("__")]

    def end(self) -> None:
        try:
            for variable in self.new_variables():
                variable.set(Unset)
            for variable, value in zip(self._variables, self._values, strict=True):
                variable.set(value)
            for generator, state in zip(GLOBAL_GENERATORS, self._generator_states, strict=True):
                set_state(generator, state)
            for handler in self._handlers:
                handler.removeFilter(self._silencer)
        finally:
            _turns.release()


def reseed_global_generators(seed: int) -> None:
    np.random.seed(seed % 2**32)
    random.seed(seed)
