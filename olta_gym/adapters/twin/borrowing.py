"""What a twin cannot have its own of, and so borrows: global and class variables, global generators, and loggers."""

import logging
import sys
import threading
import time
import types
from collections.abc import Hashable, Iterable, Sequence
from typing import Any, NamedTuple

from olta_gym.adapters.twin.attributes.objects import cell_contents
from olta_gym.adapters.twin.generators import GLOBAL_GENERATORS, position_of, set_state, state_of

_SECONDS_BETWEEN_TRIES = 0.0005
#: For each variable or generator that is claimed, the claim and its thread.
_claimed: dict[Hashable, tuple["Claim", int]] = {}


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


class Claim:
    """Keeps agents in other threads from borrowing the same variables or generators at the same time.

    It uses no lock, since an interrupt between taking one and noting that would leave it held for ever.
    """

    def take(self, keys: Iterable[Hashable]) -> None:
        """Wait until no other thread has any of them. While it waits it holds nothing, so there is no deadlock."""
        thread = threading.get_ident()
        while any(_claimed.setdefault(key, (self, thread))[1] != thread for key in keys):
            self.drop()
            time.sleep(_SECONDS_BETWEEN_TRIES)

    def drop(self) -> None:
        """Give up all that it holds. It may be called any number of times."""
        for key, (claim, _) in _claimed.copy().items():
            if claim is self:
                del _claimed[key]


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


def is_the_only_thread() -> bool:
    return threading.active_count() == 1


class Loan:
    """Remembers the live values of what a twin borrows, and puts them back at its `end`.

    Making one changes nothing, and ending it twice does no harm, so an interrupt may come at any moment.
    `generators` names the global ones that steps draw from. If another moves while no other thread runs, it is added.
    """

    def __init__(
        self, variables: Sequence[Variable], classes: Iterable[type], generators: set[str], layers: Sequence[object]
    ) -> None:
        self._variables = variables
        self._values = [variable.get() for variable in variables]
        self._members = {kind: set(vars(kind)) for kind in classes}
        self._generators = generators
        watched = GLOBAL_GENERATORS if is_the_only_thread() else generators
        self._states = {name: state_of(GLOBAL_GENERATORS[name]) for name in watched}
        self._handlers = _handlers()
        self._silencer = _Silencer(layers)

    def silence_loggers(self) -> None:
        for handler in self._handlers:
            handler.addFilter(self._silencer)

    def new_variables(self) -> list[Variable]:
        """Return those that steps have added to a class, as `type(self).count += 1` does to a subclass."""
        grown = [kind for kind, names in self._members.items() if len(vars(kind)) > len(names)]
        added = [(kind, name) for kind in grown for name in vars(kind).keys() - self._members[kind]]
        return [Variable(kind, name, f"{kind.__name__}.{name}") for kind, name in added if not name.startswith("__")]

    def end(self) -> None:
        for variable in self.new_variables():
            variable.set(Unset)
        for variable, value in zip(self._variables, self._values, strict=True):
            variable.set(value)
        for name, state in self._states.items():
            generator = GLOBAL_GENERATORS[name]
            if name not in self._generators and position_of(state_of(generator)) != position_of(state):
                self._generators.update([name] if is_the_only_thread() else [])
            if name in self._generators:
                set_state(generator, state)
        for handler in self._handlers:
            handler.removeFilter(self._silencer)
