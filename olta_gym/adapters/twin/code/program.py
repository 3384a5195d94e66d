"""All the code that a step may run, and the variables outside the env that it names.

It goes by names: a function that says `x.move` may run any method called `move`. That errs on the side of too much.
"""

import dataclasses
import os
import site
import sys
import sysconfig
import types
from collections.abc import Iterable, Iterator

import gymnasium as gym

from olta_gym.adapters.engines.base import Absent
from olta_gym.adapters.twin.attributes import objects
from olta_gym.adapters.twin.borrowing import Variable
from olta_gym.adapters.twin.code.bytecode import words_of

_INSTALLED = (*map(sysconfig.get_path, ("stdlib", "platstdlib", "purelib", "platlib")), site.getusersitepackages())
_PACKAGE_FOLDERS = {"site-packages", "dist-packages"}  # of another environment that this one builds on
_GYMNASIUMS = ("gymnasium.core", "gymnasium.wrappers", "gymnasium.envs")
#: They run only where their names are said, or for the constructors, their class's.
_CONSTRUCTORS = {"__new__", "__init__", "__post_init__"}
_NOT_IMPLICIT = {*_CONSTRUCTORS, "__del__", "__repr__", "__str__", "__init_subclass__", "__class_getitem__"}
_NOT_IMPLICIT |= {"__getstate__", "__setstate__", "__reduce__", "__reduce_ex__", "__copy__", "__deepcopy__"}


def is_users(module: str) -> bool:
    """Whether a module is the user's own, and neither Python's, installed, nor ours."""
    package = module.partition(".")[0]
    if module.startswith("olta_gym.envs.solved."):  # a benchmark must meet what a user's env would
        return True
    if package == "olta_gym" or package in sys.stdlib_module_names:
        return False
    file = getattr(sys.modules.get(module), "__file__", None) or ""
    return not (file.startswith(_INSTALLED) or _PACKAGE_FOLDERS.intersection(file.split(os.sep)))


def packages_of(layers: Iterable[gym.Env]) -> set[str]:
    """Name the packages that an env and its wrappers come from, but for Python's and ours."""
    bases = {base for layer in layers for base in type(layer).__mro__}
    return {base.__module__.partition(".")[0] for base in bases} - {"olta_gym", *sys.stdlib_module_names}


def _functions_in(member: object) -> list[types.FunctionType]:
    """Behind a class's member, or a decorated function."""
    if isinstance(member, types.FunctionType):
        return [member]
    is_decorated = objects.is_constant(member) or isinstance(member, objects.CACHE)
    if not is_decorated or isinstance(member, type | types.ModuleType | Absent):
        return []
    inner = (getattr(member, name, None) for name in ("fget", "fset", "func", "__func__", "__wrapped__", "py_func"))
    return [one for one in inner if isinstance(one, types.FunctionType)]


class Program:
    """It follows the user's own code, and that of the packages which the env and its wrappers come from."""

    def __init__(self, layers: Iterable[gym.Env], entries: Iterable[str]) -> None:
        self._packages = packages_of(layers)
        self.names = set(entries)
        #: The attributes and the outer variables that the code assigns to.
        self.stored: set[str] = set()
        self.classes: set[type] = set()
        self.functions: list[types.FunctionType] = []
        self._known_functions: set[types.FunctionType] = set()
        self.variables: dict[tuple[int, str], Variable] = {}
        self._made: set[type] = set()
        #: The beginnings and the ends from which the code may put a method's name together.
        self._name_parts: set[str] = set()

    def follows(self, module: str | None) -> bool:
        package = (module or "").partition(".")[0]
        if module and package == "gymnasium":
            return module.startswith(_GYMNASIUMS)
        return bool(module) and (package in self._packages or is_users(module or ""))

    def extend(self, classes: Iterable[type], held: Iterable[types.FunctionType]) -> list[Variable]:
        """Add the classes and the functions that an env holds, and return the variables that are new."""
        before = len(self.variables)
        size = None
        for kind in classes:
            self._add_class(kind)
        for function in held:
            self._add(function)
        while size != (size := (len(self.names), len(self.classes), len(self.functions), len(self._made))):
            for kind in list(self.classes):
                self._read_class(kind)
            for function in list(self.functions):
                self._read_function(function)
        return list(self.variables.values())[before:]

    def _add_class(self, kind: type) -> None:
        bases = *kind.__mro__, *type(kind).__mro__
        self.classes.update(base for base in bases if self.follows(base.__module__))

    def _add(self, function: types.FunctionType) -> None:
        if function in self._known_functions:
            return
        if not self.follows(function.__globals__.get("__name__", "__main__")):
            for cell in function.__closure__ or ():  # a library's decorator
                for inner in objects.cell_contents(cell):
                    if isinstance(inner, types.FunctionType) and self.follows(inner.__module__):
                        self._add(inner)
            return
        self.functions.append(function)
        self._known_functions.add(function)
        words = words_of(function.__code__)
        self.names |= words.names | {text for text in words.texts if text.isidentifier()}
        self.stored |= words.stored
        if "getattr" in words.names:
            self._name_parts |= {text for text in words.texts if text.startswith("_") or text.endswith("_")} - {"_"}

    def _read_class(self, kind: type) -> None:
        for name, member in list(vars(kind).items()):
            if not _is_special(name) and any(name.startswith(one) or name.endswith(one) for one in self._name_parts):
                self.names.add(name)
            if name in _CONSTRUCTORS:
                is_wanted = kind in self._made
            else:
                is_wanted = name in self.names or (
                    _is_special(name) and name not in _NOT_IMPLICIT and kind is not gym.Env
                )
            if is_wanted and _is_special(name):
                for function in _functions_in(member):
                    if not (dataclasses.is_dataclass(kind) and function.__code__.co_filename == "<string>"):
                        self._add(function)
            elif is_wanted:
                self._name(Variable(kind, name, f"{kind.__name__}.{name}"), member)

    def _read_function(self, function: types.FunctionType) -> None:
        words, outer = words_of(function.__code__), function.__globals__
        # A worker imports a function's module, or else it gets the function by value, with globals of its own.
        module = sys.modules.get(outer.get("__name__", ""))
        is_imported = module and vars(module) is outer and module.__name__ != "__main__"
        owner = module if is_imported and "<locals>" not in function.__qualname__ else function
        for name in sorted(words.names):
            if name in outer or name in words.stored_globals:
                if not _is_special(name):
                    self._name(Variable(owner, name, name), outer.get(name), words.names)
            elif name in sys.modules and name not in function.__code__.co_freevars:  # it may import that
                self._read_module(sys.modules[name], words.names, set())

    def _name(self, variable: Variable, value: object, names: Iterable[str] = ()) -> None:
        """Something that the code refers to."""
        if isinstance(value, types.ModuleType):
            self._read_module(value, names, set())
            return
        if variable.key in self.variables:
            return
        self.variables[variable.key] = variable
        if isinstance(value, type):
            self._add_class(value)
            self._made.update(() if issubclass(value, gym.Env) else value.__mro__)
        for function in _functions_in(value):
            self._add(function)
            for own, inner in _variables_of(function) if function in self._known_functions else ():
                self._name(own, inner, words_of(function.__code__).names)
                for decorated in _functions_in(inner):
                    self._add(decorated)

    def _read_module(self, module: types.ModuleType, names: Iterable[str], seen: set[types.ModuleType]) -> None:
        if module in seen or not (self.follows(module.__name__) or module is gym):
            return
        seen.add(module)
        for name in sorted(vars(module).keys() & set(names)):
            if isinstance(value := vars(module)[name], types.ModuleType):
                self._read_module(value, names, seen)
            elif module is not gym and not _is_special(name):
                self._name(Variable(module, name, f"{module.__name__}.{name}"), value)


def _variables_of(function: types.FunctionType) -> Iterator[tuple[Variable, object]]:
    """A method's closure, default arguments and attributes are shared by all instances."""
    for label, part in objects.function_parts(function):
        name = label[1:]
        if isinstance(part, types.CellType):
            yield Variable(part, name, name), next(iter(objects.cell_contents(part)), None)
        elif name == "__dict__":
            for key, value in vars(function).items():
                if not _is_special(key):
                    yield Variable(function, key, f"{function.__name__}.{key}", is_attribute=True), value
        elif not all(map(objects.is_constant, part.values() if isinstance(part, dict) else part)):  # type: ignore[call-overload]
            yield Variable(function, name, f"the defaults of {function.__name__}", is_attribute=True), part


def _is_special(name: str) -> bool:
    return name.startswith("__") and name.endswith("__")
