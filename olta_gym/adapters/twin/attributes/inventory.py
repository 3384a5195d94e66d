"""Finding all that an env's steps can reach, and making sure that none of it is shared with a copy."""

import contextlib
import functools
import io
import socket
import sqlite3
import subprocess
import types
from collections import deque
from collections.abc import Callable, Container, Iterable, Iterator
from multiprocessing.connection import Connection

import gymnasium as gym

from olta_gym.adapters.engines.base import Native, Uncopyable
from olta_gym.adapters.engines.registry import server_module
from olta_gym.adapters.twin.attributes import objects
from olta_gym.adapters.twin.attributes.copying import Copier
from olta_gym.adapters.twin.attributes.own_copies import OwnCopies
from olta_gym.adapters.twin.attributes.second_env import SecondEnv, route_to
from olta_gym.adapters.twin.attributes.survey import Node, Path, Survey, root_of, spelled
from olta_gym.adapters.twin.code.outside import Outside
from olta_gym.adapters.twin.code.program import Program
from olta_gym.adapters.twin.refusals import refusal, shared_refusal
from olta_gym.adapters.twin.shared import Variable

#: They have a state that moves, and that can be neither copied nor shared.
_STREAMS = (
    types.GeneratorType,
    io.IOBase,
    socket.socket,
    sqlite3.Connection,
    sqlite3.Cursor,
    subprocess.Popen,
    Connection,
)
_LOGS = (list, dict, set, deque, int, float)


class Inventory:
    """Of the live `layers`, for code that starts at the methods named in `entries`. It raises if they are refused."""

    def __init__(
        self,
        layers: list[gym.Env],
        entries: Iterable[str],
        copier: Copier,
        second_env: Callable[[], SecondEnv],
        has_snapshot: bool,
    ) -> None:
        self._layers, self._copier, self._second_env, self._has_snapshot = layers, copier, second_env, has_snapshot
        self.program = Program(layers, entries)
        self.program.extend(map(type, layers), ())
        #: The paths of the parts that a second env lends.
        self.lent: list[str] = []
        #: The variables outside the env that its steps may add to, and never read.
        self.logs: list[Variable] = []
        self.survey = self._settled_survey()
        self.outside = Outside(self.program, self.survey)
        self._refuse_or_lend()

    def variables(self) -> list[Variable]:
        """Those that hold data, and not code."""
        return [one for one in self.program.variables.values() if not (_is_code(one.get()) or one in self.logs)]

    def leave_logs_alone(self, used: Container[str] | None) -> None:
        """They are no part of the env, and their owner may well want to count its simulated steps."""
        for variable in self.program.variables.values():
            value = variable.get()
            if isinstance(value, types.BuiltinMethodType) and value.__name__ in ("append", "add"):
                is_log = len(self.survey.nodes[id(value.__self__)].labels) == 1
            else:
                is_unread = used is not None and variable.name not in used and not variable.name.startswith("__")
                is_log = is_unread and not (isinstance(variable.owner, type) or variable.is_attribute)
                is_log = is_log and isinstance(value, _LOGS) and variable.name not in self._names_outside_steps
            self.logs += [variable] * is_log
        if self.logs:
            self.survey = self.look_around()

    @functools.cached_property
    def _names_outside_steps(self) -> set[str]:
        """Those that `reset` and the layers' other methods may use."""
        methods = {name for layer in self._layers for base in type(layer).__mro__ for name in vars(base)}
        program = Program(self._layers, methods - self.program.names, without=["step"])
        program.extend(self.survey.classes, ())
        return program.names

    def _settled_survey(self) -> Survey:
        """Objects bring code, which names more objects; and an engine may be met after what points into it."""
        copier = self._copier
        while True:
            for variable in self.program.variables.values():
                for shared in (variable.owner, variable.get()):
                    if isinstance(shared, types.CellType | types.FunctionType):
                        copier.twins[id(shared)] = shared
            engines, survey = len(copier.engines.all), self.look_around()
            if survey.leave_to_own_pickling():
                continue
            has_new_variables = bool(self.program.extend(survey.classes, survey.functions))
            if not (self._share_globals(survey) or has_new_variables or len(copier.engines.all) > engines):
                return survey

    def look_around(self) -> Survey:
        survey = Survey(self._copier)
        survey.add([(root_of(layer), layer) for layer in self._layers], are_layers=True)
        survey.add([((one.label,), one.get()) for one in self.variables()])
        return survey

    def _layer_of(self, node: Node) -> gym.Env | None:
        return next((layer for layer in self._layers if layer is node.root.value), None)

    def _share_globals(self, survey: Survey) -> bool:
        """One that cannot be copied is taken for a tool, such as a solver, unless it is known to have a state."""
        outer = [node for node, _ in survey.uncopyable if self._layer_of(node) is None]
        for node in outer:
            if _has_a_state(node) and not self._has_snapshot:
                raise shared_refusal(
                    self._layers[0], f"its steps use the global {spelled(node.path)}, which cannot be copied"
                )
            self._copier.twins[id(node.value)] = node.value
        return bool(outer)

    def _refuse_or_lend(self) -> None:
        survey, handles = self.survey, self.outside.handles()
        if not handles and (library := self.outside.commanded_library()):
            raise shared_refusal(self._layers[0], f"its steps drive {library}, which all envs in this process share")
        overrides = self._copier.overrides
        servers = {pair: module for pair in handles if (module := self._server_module(*pair))}
        if servers and len(self.outside.libraries) <= 1:  # the others are the numbers of things on a server
            handles = list(servers)
        for node, name in handles:
            server = servers.get((node, name))
            trouble = "is a handle that a copy would share"
            with self._lending(node, (*node.path, f".{name}"), trouble, needs_a_snapshot=server is None) as second:
                certain = [one for holder, one in handles if holder is node]
                own = overrides[id(node.value)] = second.handles_in(node, certain)
                if server and not self._has_snapshot:
                    live = objects.attributes(node.value)[name]
                    self._copier.engines.add(second.server(server.Server, live, own[name]))
        if survey.uncopyable and not (handles or self._has_snapshot) and self._leave_to_deepcopy():
            return
        for node, failure in survey.uncopyable:
            has_a_state = isinstance(node.value, _STREAMS)
            with self._lending(node, node.path, f"cannot be copied ({failure})", has_a_state) as second:
                for part in (node, *filter(self._layer_of, survey.views)):
                    second.lend(part.value, route_to(part))
                if (holder := node.parent) and holder.is_instance and id(holder.value) not in overrides:
                    overrides[id(holder.value)] = second.handles_in(holder, [])
        if survey.uncopyable:
            self.survey = self.look_around()

    def _server_module(self, holder: Node, name: str) -> types.ModuleType | None:
        """If the handle is that of an engine which we know."""
        found = server_module(type(holder.value), self.outside.libraries)
        if found is None or not found[1].is_handle(objects.attributes(holder.value)[name]):
            return None
        library, module = found
        if type(holder.value) in self.program.classes and name not in self.outside.opened(
            type(holder.value), "connect"
        ):
            return None
        if call := self.outside.unaddressed_call(library, module.HANDLE_KEYWORD, name, module.SERVERLESS):
            cause = f"the call of {call} has no {module.HANDLE_KEYWORD}=self.{name}, and goes to the first server"
            raise shared_refusal(self._layers[0], cause)
        return module

    def _leave_to_deepcopy(self) -> bool:
        """Whether the env's own can copy what we cannot."""
        env, nodes, engines = self._layers[0], [node for node, _ in self.survey.uncopyable], self._copier.engines
        if not hasattr(type(env), "__deepcopy__") or any(self._layer_of(node) is not env for node in nodes):
            return False
        twin: Native = self._copier.twins[id(env)]
        try:
            engines.add(OwnCopies(env, twin, {objects.name_of(node.path[1]) for node in nodes}))
        except Uncopyable:
            return False
        self.survey = self.look_around()
        return True

    @contextlib.contextmanager
    def _lending(self, node: Node, path: Path, trouble: str, needs_a_snapshot: bool) -> Iterator[SecondEnv]:
        layer, cause = self._layer_of(node), f"its attribute {spelled(path)!r} {trouble}"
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


def _has_a_state(node: Node) -> bool:
    is_pointer = type(node.value).__module__ in ("ctypes", "_cffi_backend") or hasattr(type(node.value), "contents")
    return is_pointer or isinstance(node.value, _STREAMS)
