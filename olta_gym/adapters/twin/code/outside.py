"""What a step does outside Python's objects, where a copy would not have its own: an engine's handle, or a file."""

import ast
import ctypes
import functools
import os
import sys
import types
from collections.abc import Iterable, Iterator

from olta_gym.adapters.engines.registry import KNOWN_PACKAGES
from olta_gym.adapters.twin.attributes import objects
from olta_gym.adapters.twin.attributes.survey import Node, Survey
from olta_gym.adapters.twin.code.program import Program, syntax_of, words_of

#: Of Python's own modules, those that reach outside the process or into native code.
_REACHING_OUT = {"os", "posix", "socket", "subprocess", "sqlite3", "ctypes", "mmap", "urllib", "http", "shelve", "dbm"}
_CLOSERS = ("close", "__del__", "disconnect", "shutdown")
_WRITING = {"write_text", "write_bytes", "touch", "savez", "savetxt", "to_csv", "to_json", "to_parquet", "imwrite"}
_READING = {"read", "readline", "readlines", "read_text", "read_bytes", "load", "loadtxt", "read_csv"}
_WRITING_MODES = {mode + kind for mode in ("a", "w", "x", "a+", "w+", "r+") for kind in ("", "b", "t")} - {"x"}


class Outside:
    def __init__(self, program: Program, survey: Survey) -> None:
        self._program, self._survey = program, survey

    def _library(self, value: object) -> str | None:
        """The name of the unknown library that a module or a function belongs to."""
        if value is None:
            return None
        if isinstance(value, ctypes.CDLL | ctypes._CFuncPtr):  # type: ignore[attr-defined]
            return "ctypes"
        if not isinstance(value, types.ModuleType | types.FunctionType | types.BuiltinFunctionType):
            return None
        module = value.__name__ if isinstance(value, types.ModuleType) else value.__module__ or "builtins"
        package = module.partition(".")[0]
        if package in sys.stdlib_module_names:
            return package if package in _REACHING_OUT and module != "posixpath" else None
        is_native = not (getattr(sys.modules.get(module), "__file__", None) or ".py").endswith(".py")
        return None if package in KNOWN_PACKAGES or (self._program.follows(module) and not is_native) else package

    def _calls(self, function: types.FunctionType) -> Iterator[tuple[ast.Call, str, ast.AST]]:
        """Those into an unknown library, each with its name, and with what takes the result."""
        for call, (first, *others), parent in _all_calls(function.__code__):
            values = [function.__globals__.get(first), *map(self._survey.libraries.get, others)]
            if others[:1] != ["path"] and (library := next(filter(None, map(self._library, values)), None)):
                yield call, library, parent

    @property
    def libraries(self) -> set[str]:
        """The unknown ones that steps use."""
        return self._libraries(self._program.functions)

    def unaddressed_call(self, library: str, keyword: str, handle: str, exempt: tuple[str, ...]) -> str | None:
        """One into the library, from any method, that names no server and so goes to the first."""
        members = [one for kind in self._program.classes for one in vars(kind).values()]
        for function in {*self._program.functions, *(one for one in members if isinstance(one, types.FunctionType))}:
            if library in self._libraries([function]) and syntax_of(function.__code__) is None:
                return function.__qualname__
            for call, called, _ in self._calls(function):
                words = {word.arg for word in call.keywords} | {getattr(one, "attr", None) for one in call.args}
                name = ast.unparse(call.func).rpartition(".")[2]
                if called == library and not (words & {keyword, handle} or name.startswith(exempt)):
                    return f"{name} in {function.__qualname__}"
        return None

    def _libraries(self, functions: Iterable[types.FunctionType]) -> set[str]:
        named = [(one, name) for one in functions for name in words_of(one.__code__).names]
        values = [one.__globals__.get(name, self._survey.libraries.get(name)) for one, name in named]
        return set(filter(None, map(self._library, values)))

    def handles(self) -> list[tuple[Node, str]]:
        """The attributes that are the number or the name of something outside, which a step hands to a library."""
        program, found = self._program, []
        passed = {
            part.attr
            for function in program.functions
            for call, *_ in self._calls(function)
            for part in (*call.args, *(word.value for word in call.keywords))
            if isinstance(part, ast.Attribute)
        }
        reaches_out = bool(self.libraries)
        for node in self._survey.nodes.values():
            kind = type(node.value)
            if not node.is_instance:
                continue
            if kind in program.classes:
                names = (passed & self.opened(kind) | self._closed(kind) & program.names) if reaches_out else set()
            else:
                names = set(words_of(closer.__code__).names) if (closer := _python_method(kind, "__del__")) else set()
            values = objects.attributes(node.value) if names else {}
            found += [(node, name) for name in sorted(names - program.stored) if _may_be_a_handle(values.get(name))]
        return found

    def opened(self, kind: type, by: str = "") -> set[str]:
        """The attributes that any of its methods takes from a library, or from its functions that end in `by`."""
        methods = [one for base in kind.__mro__ if base in self._program.classes for one in vars(base).values()]
        calls = [call for one in methods if isinstance(one, types.FunctionType) for call in self._calls(one)]
        results = [parent for call, _, parent in calls if not by or getattr(call.func, "attr", "").endswith(by)]
        targets = [target for node in results if isinstance(node, ast.Assign) for target in node.targets]
        return {target.attr for target in targets if isinstance(target, ast.Attribute)}

    def _closed(self, kind: type) -> set[str]:
        """The names that it hands to a library as it closes."""
        names: set[str] = set()
        for closer in filter(None, (_python_method(kind, name) for name in _CLOSERS)):
            if syntax_of(closer.__code__):
                calls = [call for call, *_ in self._calls(closer)]
                names |= {part.attr for call in calls for part in ast.walk(call) if isinstance(part, ast.Attribute)}
            elif self._libraries([closer]):
                names |= words_of(closer.__code__).names
        return names

    def commanded_library(self) -> str | None:
        """One that a step tells to do something, with nothing to do it on, and then asks for the outcome."""
        told, asked = set(), set()
        for function in self._program.functions:
            parameters = function.__code__.co_varnames[: function.__code__.co_argcount]
            for call, library, parent in self._calls(function):
                inputs = [part for one in (*call.args, *call.keywords) for part in ast.walk(one)]
                names = {part.id for part in inputs if isinstance(part, ast.Name)} - {"int", "float"}
                if not isinstance(parent, ast.Expr):
                    asked.add(library)
                elif names <= set(parameters) - {"self"} and library not in ("os", "posix", "subprocess"):
                    told.add(library)
        return min(told & asked, default=None)

    def writes_files(self) -> bool:
        for function in self._program.functions:
            words = words_of(function.__code__)
            if words.names & _WRITING or ("open" in words.names and words.texts & _WRITING_MODES):
                return True
            if {"save", "np"} <= words.names:
                return True
        return False

    def reads_files(self) -> bool:
        return bool(self._program.names & _READING)

    def reaches_out(self) -> bool:
        return self.writes_files() or bool(self.libraries)


@functools.lru_cache(maxsize=2048)
def _all_calls(code: types.CodeType) -> list[tuple[ast.Call, list[str], ast.AST]]:
    """Each with the parts of its dotted name, and with what takes the result."""
    pairs = [
        (node, parent) for parent in ast.walk(syntax_of(code) or ast.Pass()) for node in ast.iter_child_nodes(parent)
    ]
    return [(node, ast.unparse(node.func).split("."), parent) for node, parent in pairs if isinstance(node, ast.Call)]


def _python_method(kind: type, name: str) -> types.FunctionType | None:
    method = getattr(kind, name, None)
    return method if isinstance(method, types.FunctionType) else None


def _may_be_a_handle(value: object) -> bool:
    return type(value) in (int, str) and value != os.getpid()
