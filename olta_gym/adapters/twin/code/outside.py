"""What a step reaches outside the env's objects: an engine's handle, a file, or a global generator."""

import ctypes
import os
import sys
import types
from collections.abc import Iterable, Iterator

from olta_gym.adapters.engines.registry import KNOWN_PACKAGES
from olta_gym.adapters.twin.attributes import objects
from olta_gym.adapters.twin.attributes.survey import Node, Survey
from olta_gym.adapters.twin.code.bytecode import Call, DottedName, calls_in, words_of
from olta_gym.adapters.twin.code.program import Program
from olta_gym.adapters.twin.generators import GLOBAL_GENERATORS

#: Of Python's own modules, those that reach outside the process or into native code.
_REACHING_OUT = {"os", "posix", "socket", "subprocess", "sqlite3", "ctypes", "mmap", "urllib", "http", "shelve", "dbm"}
_CLOSERS = ("close", "__del__", "disconnect", "shutdown")
_WRITING = {"write_text", "write_bytes", "touch", "savez", "savetxt", "to_csv", "to_json", "to_parquet", "imwrite"}
_READING = {"read", "readline", "readlines", "read_text", "read_bytes", "load", "loadtxt", "read_csv"}
_WRITING_MODES = {mode + kind for mode in ("a", "w", "x", "a+", "w+", "r+") for kind in ("", "b", "t")} - {"x"}


class Outside:
    """Answers questions about the code in `program`, which works on the objects in `survey`."""

    def __init__(self, program: Program, survey: Survey) -> None:
        self._program = program
        self._survey = survey

    def global_generators(self) -> set[str]:
        """Name the global generators that the code draws from. A draw inside a library is not found here."""
        values = [*self._survey.generators, *self._survey.libraries.values()]
        for function in self._program.functions:
            values += [_resolve(name, function) for name in words_of(function.__code__).dotted_names]
        owners = {id(value.__self__) for value in values if isinstance(value, objects.METHODS)}
        met = owners | set(map(id, values))
        return {name for name, generator in GLOBAL_GENERATORS.items() if {id(generator), id(sys.modules[name])} & met}

    def _library(self, value: object) -> str | None:
        """Name the unknown library that a module or a function belongs to."""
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

    def _calls(self, function: types.FunctionType) -> Iterator[tuple[Call, str]]:
        """Yield each call into an unknown library, with that library's name."""
        for call in calls_in(function.__code__):
            first, *others = call.callee
            values = [function.__globals__.get(first), *map(self._survey.libraries.get, others)]
            library = next(filter(None, map(self._library, values)), None)
            if library and others[:1] != ["path"]:
                yield call, library

    @property
    def libraries(self) -> set[str]:
        """The unknown libraries that steps use."""
        named = [(one, name) for one in self._program.functions for name in words_of(one.__code__).names]
        values = [one.__globals__.get(name, self._survey.libraries.get(name)) for one, name in named]
        return set(filter(None, map(self._library, values)))

    def unaddressed_call(self, library: str, keyword: str, handle: str, exempt: tuple[str, ...]) -> str | None:
        """Find a call into the library, in any method, that names no server and so goes to the first."""
        for function in {*self._program.functions, *_methods(self._program.classes)}:
            for call, called in self._calls(function):
                names_a_server = keyword in call.keywords or handle in call.passed_attributes
                if called == library and not (names_a_server or call.callee[-1].startswith(exempt)):
                    return f"{call.callee[-1]} in {function.__qualname__}"
        return None

    def handles(self) -> list[tuple[Node, str]]:
        """Find the attributes that are the number or the name of something outside, which a step hands to a library."""
        program = self._program
        passed = {name for one in program.functions for call, _ in self._calls(one) for name in call.passed_attributes}
        reaches_out = bool(self.libraries)
        found = []
        for node in self._survey.nodes.values():
            kind = type(node.value)
            names: set[str] = set()
            if node.is_instance and kind in program.classes and reaches_out:
                names = (passed & self.opened(kind)) | (self._closed(kind) & program.names)
            elif node.is_instance and kind not in program.classes and (finalizer := _python_method(kind, "__del__")):
                names = set(words_of(finalizer.__code__).names)
            values = objects.attributes(node.value) if names else {}
            found += [(node, name) for name in sorted(names - program.stored) if _may_be_a_handle(values.get(name))]
        return found

    def opened(self, kind: type, by: str = "") -> set[str]:
        """Name the attributes that any of its methods takes from a library's function whose name ends in `by`."""
        methods = _methods(self._program.classes.intersection(kind.__mro__))
        calls = [call for method in methods for call, _ in self._calls(method)]
        return {call.stored_in for call in calls if call.stored_in and call.callee[-1].endswith(by)}

    def _closed(self, kind: type) -> set[str]:
        """Name the attributes that an instance hands to a library as it closes."""
        closers = filter(None, (_python_method(kind, name) for name in _CLOSERS))
        calls = [call for closer in closers for call, _ in self._calls(closer)]
        return {attribute for call in calls for name in (call.callee, *call.inputs) for attribute in name[1:]}

    def commanded_library(self) -> str | None:
        """Name a library that a step tells to do something, with nothing to do it on, and then asks for the outcome."""
        told = set()
        asked = set()
        for function in self._program.functions:
            parameters = set(function.__code__.co_varnames[: function.__code__.co_argcount]) - {"self"}
            for call, library in self._calls(function):
                inputs = {name[0] for name in call.inputs} - {"int", "float"}
                if not call.result_is_dropped:
                    asked.add(library)
                elif inputs <= parameters and library not in ("os", "posix", "subprocess"):
                    told.add(library)
        return min(told & asked, default=None)

    def writes_files(self) -> bool:
        for function in self._program.functions:
            words = words_of(function.__code__)
            if words.names & _WRITING or ("open" in words.names and words.texts & _WRITING_MODES):
                return True
            if ("np", "save") in words.dotted_names:
                return True
        return False

    def reads_files(self) -> bool:
        return bool(self._program.names & _READING)

    def reaches_out(self) -> bool:
        return self.writes_files() or bool(self.libraries)


def _resolve(name: DottedName, function: types.FunctionType) -> object:
    """Follow a dotted name as far as it leads through modules. A name that is no global may be a local import."""
    value = function.__globals__.get(name[0])
    if value is None and len(name) > 1:
        value = sys.modules.get(name[0])
    for attribute in name[1:]:
        if not isinstance(value, types.ModuleType):
            break
        value = vars(value).get(attribute)
    return value


def _methods(classes: Iterable[type]) -> list[types.FunctionType]:
    return [member for kind in classes for member in vars(kind).values() if isinstance(member, types.FunctionType)]


def _python_method(kind: type, name: str) -> types.FunctionType | None:
    method = getattr(kind, name, None)
    return method if isinstance(method, types.FunctionType) else None


def _may_be_a_handle(value: object) -> bool:
    return type(value) in (int, str) and value != os.getpid()
