"""All the code that a step may run, and the variables outside the env that it names.

It goes by names: a function that says `x.move` may run any method called `move`. That errs on the side of too much.
"""

import ast
import dataclasses
import dis
import functools
import inspect
import site
import sys
import sysconfig
import textwrap
import types
from collections.abc import Container, Iterable, Iterator
from typing import NamedTuple

import gymnasium as gym

from olta_gym.adapters.twin.attributes import objects
from olta_gym.adapters.twin.shared import Variable

_INSTALLED = (*map(sysconfig.get_path, ("stdlib", "platstdlib", "purelib", "platlib")), site.getusersitepackages())
_GYMNASIUMS = ("gymnasium.core", "gymnasium.wrappers", "gymnasium.envs")
#: They run only where their names are said, or for the first two, their class's.
_CONSTRUCTORS = {"__init__", "__post_init__"}
_NOT_IMPLICIT = {*_CONSTRUCTORS, "__new__", "__del__", "__repr__", "__str__", "__init_subclass__", "__class_getitem__"}
_NOT_IMPLICIT |= {"__getstate__", "__setstate__", "__reduce__", "__reduce_ex__", "__copy__", "__deepcopy__"}
#: With these, code can read an attribute without naming it.
_REFLECTION = {"vars", "locals", "globals", "eval", "exec", "__dict__", "attrgetter", "__getattribute__", "_getframe"}
_STORES = {"STORE_ATTR", "DELETE_ATTR", "STORE_GLOBAL", "DELETE_GLOBAL", "STORE_DEREF"}


class Words(NamedTuple):
    """Of a function, those within it included."""

    names: frozenset[str]
    texts: frozenset[str]
    #: The attributes and outer variables that it assigns to, and of those the global ones.
    stored: frozenset[str]
    stored_globals: frozenset[str]


@functools.lru_cache(maxsize=8192)
def words_of(code: types.CodeType) -> Words:
    steps = [step for step in dis.get_instructions(code) if step.opname in _STORES]
    constants = [part for one in code.co_consts for part in (one if isinstance(one, tuple | frozenset) else [one])]
    own = Words(
        frozenset(filter(str.isidentifier, code.co_names + code.co_freevars)),
        frozenset(one for one in constants if isinstance(one, str) and len(one) < 100),
        frozenset(step.argval for step in steps if step.argval not in code.co_cellvars or "ATTR" in step.opname),
        frozenset(step.argval for step in steps if step.opname.endswith("GLOBAL")),
    )
    inner = [words_of(one) for one in constants if isinstance(one, types.CodeType)]
    return Words(*(frozenset().union(*parts) for parts in zip(own, *inner, strict=True)))


@functools.lru_cache(maxsize=2048)
def syntax_of(code: types.CodeType) -> ast.FunctionDef | None:
    """None for a lambda, and where the source is missing or is no longer that of the code."""
    try:
        source = textwrap.dedent(inspect.getsource(code)) if code.co_name != "<lambda>" else ""
        tree = ast.parse(source).body[0]
    except (OSError, TypeError, SyntaxError, IndexError, ValueError):
        return None
    if not isinstance(tree, ast.FunctionDef) or tree.name != code.co_name:
        return None
    said = {getattr(node, field, None) for node in ast.walk(tree) for field in ("id", "attr", "name", "module")}
    is_rewritten = any(name.startswith("@") for name in code.co_names)  # as pytest does with an assert
    return tree if is_rewritten or all(name in said or name.startswith("__") for name in code.co_names) else None


def is_users(module: str) -> bool:
    """Whether a module is the user's own, and neither Python's, installed, nor ours."""
    package = module.partition(".")[0]
    if module.startswith("olta_gym.envs.solved."):  # a benchmark must meet what a user's env would
        return True
    if package == "olta_gym" or package in sys.stdlib_module_names:
        return False
    return not (getattr(sys.modules.get(module), "__file__", None) or "").startswith(_INSTALLED)


def _functions_in(member: object) -> list[types.FunctionType]:
    """Behind a class's member, or a decorated function."""
    if isinstance(member, types.FunctionType):
        return [member]
    if not objects.is_constant(member) or isinstance(member, type | types.ModuleType):
        return []
    inner = (getattr(member, name, None) for name in ("fget", "fset", "func", "__func__", "__wrapped__", "py_func"))
    return [one for one in inner if isinstance(one, types.FunctionType)]


class Program:
    """It follows the user's own code, and that of the packages which the env and its wrappers come from."""

    def __init__(self, layers: Iterable[gym.Env], entries: Iterable[str], without: Container[str] = ()) -> None:
        bases = {base for layer in layers for base in type(layer).__mro__}
        self._packages = {base.__module__.partition(".")[0] for base in bases} - {"olta_gym", *sys.stdlib_module_names}
        self.names, self._without = set(entries), without
        self.stored: set[str] = set()
        self.classes: set[type] = set()
        #: For each function, the names under which it may be called. None stands for any name.
        self.functions: dict[types.FunctionType, set[str | None]] = {}
        self.variables: dict[tuple[int, str], Variable] = {}
        self._made: set[type] = set()

    @property
    def reflects(self) -> bool:
        return any(words_of(function.__code__).names & _REFLECTION for function in self.functions)

    def follows(self, module: str | None) -> bool:
        package = (module or "").partition(".")[0]
        if module and package == "gymnasium":
            return module.startswith(_GYMNASIUMS)
        return bool(module) and (package in self._packages or is_users(module or ""))

    def read_classes(self) -> set[type]:
        """Those of which it has followed every base."""
        plain = {"builtins", "typing", "abc", "types"}
        return {
            kind
            for kind in self.classes
            if all(base in self.classes or base.__module__ in plain for base in kind.__mro__)
        }

    def extend(self, classes: Iterable[type], held: Iterable[types.FunctionType]) -> list[Variable]:
        """With the classes and functions that an env holds. Returns the variables that are new."""
        before, size = len(self.variables), None
        for kind in classes:
            self._add_class(kind)
        for function in held:
            self._add(function, None)
        while size != (size := (len(self.names), len(self.classes), len(self.functions), len(self._made))):
            for kind in list(self.classes):
                self._read_class(kind)
            for function in list(self.functions):
                self._read_function(function)
        return list(self.variables.values())[before:]

    def _add_class(self, kind: type) -> None:
        self.classes.update(base for base in kind.__mro__ if self.follows(base.__module__))

    def _add(self, function: types.FunctionType, name: str | None) -> None:
        if not self.follows(function.__globals__.get("__name__", "__main__")):
            for cell in function.__closure__ or ():  # a library's decorator
                for inner in objects.cell_contents(cell):
                    if isinstance(inner, types.FunctionType) and self.follows(inner.__module__):
                        self._add(inner, None)
            return
        self.functions.setdefault(function, set()).add(name)
        words = words_of(function.__code__)
        self.names |= words.names | {text for text in words.texts if text.isidentifier()}
        self.stored |= words.stored

    def _read_class(self, kind: type) -> None:
        for name, member in list(vars(kind).items()):
            if name in self._without:
                continue
            if name in _CONSTRUCTORS:
                is_wanted = kind in self._made
            else:
                is_wanted = name in self.names or (
                    _is_special(name) and name not in _NOT_IMPLICIT and kind is not gym.Env
                )
            if is_wanted and _is_special(name):
                for function in _functions_in(member):
                    if not (dataclasses.is_dataclass(kind) and function.__code__.co_filename == "<string>"):
                        self._add(function, None)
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
            self._add(function, variable.name if function.__name__ == variable.name else None)
            for own, inner in _variables_of(function) if function in self.functions else ():
                self._name(own, inner, words_of(function.__code__).names)
                for decorated in _functions_in(inner):
                    self._add(decorated, None)

    def _read_module(self, module: types.ModuleType, names: Iterable[str], seen: set[types.ModuleType]) -> None:
        if module in seen or not (self.follows(module.__name__) or module is gym):
            return
        seen.add(module)
        for name in sorted(vars(module).keys() & set(names)):
            if isinstance(value := vars(module)[name], types.ModuleType):
                self._read_module(value, names, seen)
            elif module is not gym and not _is_special(name):
                self._name(Variable(module, name, f"{module.__name__}.{name}"), value)

    def members(self, names: Iterable[str]) -> Iterator[types.FunctionType]:
        """The methods of these names, whether or not a step runs them."""
        for kind in self.classes:
            for name in names:
                yield from _functions_in(vars(kind).get(name))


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
