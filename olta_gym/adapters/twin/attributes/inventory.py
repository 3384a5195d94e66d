"""Finding all that an env's steps can reach, and making sure that none of it is shared with a copy."""

import contextlib
import io
import itertools
import socket
import sqlite3
import subprocess
import sys
import types
from collections.abc import Callable, Iterable, Iterator
from multiprocessing.connection import Connection

import gymnasium as gym

from olta_gym.adapters.engines.base import Absent, Uncopyable
from olta_gym.adapters.engines.registry import server_module
from olta_gym.adapters.twin.attributes import objects
from olta_gym.adapters.twin.attributes.copying import Copier
from olta_gym.adapters.twin.attributes.paths import Path, name_of, root_of, spelled
from olta_gym.adapters.twin.attributes.second_env import SecondEnv, route_to
from olta_gym.adapters.twin.attributes.survey import Node, Survey
from olta_gym.adapters.twin.borrowing import Variable
from olta_gym.adapters.twin.code.outside import Outside
from olta_gym.adapters.twin.code.program import Program
from olta_gym.adapters.twin.refusals import refusal, shared_refusal

#: They lead to something outside the process, whose state only a snapshot can move.
_CONNECTIONS = (io.IOBase, socket.socket, sqlite3.Connection, sqlite3.Cursor, subprocess.Popen, Connection)


class Inventory:
    """Surveys the live `layers`, for code that starts at the methods named in `entries`. It raises if they are refused.

    A part that cannot be copied is left out if no step names it. Otherwise a second env lends it if it is an engine,
    and a snapshot's `restore` must supply it if it is data.
    """

    def __init__(
        self,
        layers: list[gym.Env],
        entries: Iterable[str],
        copier: Copier,
        second_env: Callable[[], SecondEnv],
        has_snapshot: bool,
    ) -> None:
        self._layers = layers
        self._copier = copier
        self._second_env = second_env
        self._has_snapshot = has_snapshot
        self.program = Program(layers, entries)
        self.program.extend(map(type, layers), ())
        #: The paths of the parts that a second env lends, and of those among them that belong to no known engine.
        self.lent: list[str] = []
        self.lent_unknown: list[str] = []
        self.survey = self._settled_survey()
        self.outside = Outside(self.program, self.survey)
        self._refuse_generators_with_own_methods()
        self._lend_handles()
        self._lend_native_parts()

    def variables(self) -> list[Variable]:
        """Return the outer variables that hold data, and not code."""
        return [variable for variable in self.program.variables.values() if not _is_code(variable.get())]

    def _settled_survey(self) -> Survey:
        """Survey until nothing new turns up. Objects bring code, which names more objects."""
        copier = self._copier
        while True:
            for variable in self.program.variables.values():
                for shared in (variable.owner, variable.get()):
                    if isinstance(shared, types.CellType | types.FunctionType):
                        copier.twins[id(shared)] = shared
            engines = len(copier.engines.all)
            survey = self.look_around()
            if survey.leave_to_own_pickling():
                continue
            has_new_variables = bool(self.program.extend(survey.classes, survey.functions))
            if has_new_variables or len(copier.engines.all) > engines:  # an engine may be met after what points into it
                continue
            if not (self._share_globals(survey) or self._leave_out_or_deep_copy(survey)):
                return survey

    def look_around(self) -> Survey:
        survey = Survey(self._copier)
        survey.add([(root_of(layer), layer) for layer in self._layers], are_layers=True)
        survey.add([((variable.label,), variable.get()) for variable in self.variables()])
        return survey

    def _layer_of(self, node: Node) -> gym.Env | None:
        return next((layer for layer in self._layers if layer is node.root.value), None)

    def _share_globals(self, survey: Survey) -> bool:
        """Take a global that cannot be copied for a tool, such as a solver, unless it is known to have a state."""
        outer = [node for node, _ in survey.uncopyable if self._layer_of(node) is None]
        for node in outer:
            if _has_a_state(node.value) and not self._has_snapshot:
                raise shared_refusal(
                    self._layers[0], f"its steps use the global {spelled(node.path)}, which cannot be copied"
                )
            self._copier.twins[id(node.value)] = node.value
        return bool(outer)

    def _leave_out_or_deep_copy(self, survey: Survey) -> bool:
        """Deal with the uncopyable parts that need no second env, and tell whether there were any."""
        is_done = False
        for node, _ in survey.uncopyable:
            is_in_snapshot = self._has_snapshot and node.root.value is self._layers[0]
            if node.parent and name_of(node.path[1]) not in self.program.names and not is_in_snapshot:
                is_done |= self._leave_out(node.lineage[1])
            elif not is_in_snapshot:
                is_done |= survey.leave_to_deepcopy(node)
            elif not _may_be_an_engine(node.value):
                is_done |= self._leave_out(self._users_attribute(node))
        return is_done

    def _users_attribute(self, node: Node) -> Node:
        """Return the last node on the way to this one that is an attribute of an instance of the env's own classes."""
        found = node.lineage[1]
        for holder, part in itertools.pairwise(node.lineage):
            if holder.is_instance and type(holder.value) in self.program.classes:
                found = part
        return found

    def _leave_out(self, node: Node) -> bool:
        assert node.parent
        left_out = self._copier.left_out.setdefault(type(node.parent.value), {})
        name = name_of(node.path[-1])
        is_new = name not in left_out
        reason = "cannot be copied; make it anew in the restore of olta_gym.register_snapshot"
        left_out.setdefault(name, Absent(f"attribute {spelled(node.path)!r}", reason))
        return is_new

    def _refuse_generators_with_own_methods(self) -> None:
        """The planner's generator, which stands in for each, lacks those."""
        for generator in self.survey.generators:
            own = [base for base in type(generator).__mro__ if self.program.follows(base.__module__)]
            if used := sorted({name for base in own for name in vars(base) if name[0] != "_"} & self.program.names):
                kind = type(generator).__name__
                raise Uncopyable(
                    f"its generator {kind} has its own {used[0]}; make that a function of a plain generator"
                )

    def _lend_handles(self) -> None:
        handles = self.outside.handles()
        if not handles and (library := self.outside.commanded_library()):
            raise shared_refusal(self._layers[0], f"its steps drive {library}, which all envs in this process share")
        servers = {pair: module for pair in handles if (module := self._server_module(*pair))}
        if servers and len(self.outside.libraries) <= 1:  # the others are the numbers of things on a server
            handles = list(servers)
        for node, name in handles:
            server = servers.get((node, name))
            trouble = "is a handle that a copy would share"
            with self._lending(node, (*node.path, f".{name}"), trouble, needs_a_snapshot=server is None) as second:
                certain = [one for holder, one in handles if holder is node]
                own = second.handles_in(node, certain)
                self._copier.overrides[id(node.value)] = own
                if server and not self._has_snapshot:
                    live = objects.attributes(node.value)[name]
                    self._copier.engines.add(second.server(server.Server, live, own[name]))

    def _lend_native_parts(self) -> None:
        survey = self.survey
        overrides = self._copier.overrides
        for node, failure in survey.uncopyable:
            needs_a_snapshot = isinstance(node.value, _CONNECTIONS) or not _may_be_an_engine(node.value)
            with self._lending(node, node.path, f"cannot be copied ({failure})", needs_a_snapshot) as second:
                for part in (node, *filter(self._layer_of, survey.views)):
                    second.lend(part.value, route_to(part))
                if (holder := node.parent) and holder.is_instance and id(holder.value) not in overrides:
                    overrides[id(holder.value)] = second.handles_in(holder, [])
            self.lent_unknown.append(spelled(node.path))
        if survey.uncopyable:
            self.survey = self.look_around()

    def _server_module(self, holder: Node, name: str) -> types.ModuleType | None:
        """Return our module for the engine that a handle belongs to, if we know that engine."""
        kind = type(holder.value)
        found = server_module(kind, self.outside.libraries)
        if found is None or not found[1].is_handle(objects.attributes(holder.value)[name]):
            return None
        library, module = found
        if kind in self.program.classes and name not in self.outside.opened(kind, "connect"):
            return None
        if call := self.outside.unaddressed_call(library, module.HANDLE_KEYWORD, name, module.SERVERLESS):
            cause = f"the call of {call} has no {module.HANDLE_KEYWORD}=self.{name}, and goes to the first server"
            raise shared_refusal(self._layers[0], cause)
        return module

    @contextlib.contextmanager
    def _lending(self, node: Node, path: Path, trouble: str, needs_a_snapshot: bool) -> Iterator[SecondEnv]:
        layer = self._layer_of(node)
        cause = f"its attribute {spelled(path)!r} {trouble}"
        if layer is None:
            raise shared_refusal(self._layers[0], f"the global {spelled(path)} {trouble}")
        if isinstance(layer, gym.Wrapper) or (needs_a_snapshot and not self._has_snapshot):
            raise refusal(layer, cause)
        try:
            yield self._second_env()
        except Uncopyable as error:
            raise refusal(layer, f"{cause}, and {error}") from error
        self.lent.append(spelled(path))


def _is_code(value: object) -> bool:
    return isinstance(value, types.FunctionType | type | property | staticmethod | classmethod)


def _is_a_pointer(value: object) -> bool:
    return type(value).__module__ in ("ctypes", "_cffi_backend") or hasattr(type(value), "contents")


def _has_a_state(value: object) -> bool:
    return _is_a_pointer(value) or isinstance(value, (types.GeneratorType, *_CONNECTIONS))


def _may_be_an_engine(value: object) -> bool:
    """Tell whether an uncopyable object may be a native simulator, or lead to one. Python's other objects are data."""
    is_pythons = type(value).__module__.partition(".")[0] in sys.stdlib_module_names
    is_opaque = type(value).__name__ in ("PyCapsule", "SwigPyObject", "mmap")
    return not is_pythons or is_opaque or _is_a_pointer(value) or isinstance(value, _CONNECTIONS)
