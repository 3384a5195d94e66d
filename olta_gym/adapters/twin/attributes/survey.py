"""A map of all the objects that an env holds, and which of them are taken to be fixed."""

import dataclasses
import types
from collections import deque
from collections.abc import Iterable
from typing import TypeAlias

import gymnasium as gym
import numpy as np

from olta_gym.adapters.engines.base import Dressed
from olta_gym.adapters.engines.registry import copying_package
from olta_gym.adapters.twin.attributes import objects
from olta_gym.adapters.twin.attributes.copying import Copier
from olta_gym.adapters.twin.attributes.objects import ATOMS, BUFFERS
from olta_gym.adapters.twin.generators import Generator, is_random
from olta_gym.compiled.kernel import Kernel

#: From a root to an object, as in ("", ".sampler", "['rate']"). A list's items share one label.
Path: TypeAlias = tuple[str, ...]

#: Weights are in tenths of a microsecond of copying, roughly. So much is copied with each state although no step was
#: seen to change it: that needs no watching, and lets equal states merge although a reset has made their parts anew.
LIGHT = 600
_OBJECT, _COLLECTION, _CONSTANT, _BYTES_FOR_ONE = 30, 4, 10, 64


def root_of(layer: gym.Env) -> Path:
    return (type(layer).__name__ if isinstance(layer, gym.Wrapper) else "",)


def spelled(path: Path) -> str:
    return "".join(path).removeprefix(".")


@dataclasses.dataclass(slots=True, eq=False)
class Node:
    value: object
    path: Path
    parent: "Node | None"
    weight: int = 0
    children: list["Node"] = dataclasses.field(default_factory=list)
    holders: list["Node"] = dataclasses.field(default_factory=list)
    #: The last label of each way to it.
    labels: list[str] = dataclasses.field(default_factory=list)
    is_instance: bool = False
    #: Whether it holds native memory, and is copied by its own pickling.
    is_native: bool = False
    #: Whether it can never be fixed: it holds a generator, or it is tied to others through native memory.
    is_volatile: bool = False

    @property
    def root(self) -> "Node":
        node = self
        while node.parent:
            node = node.parent
        return node


class Survey:
    """Breadth first, so that each object has its shortest path. It stops at what the copier replaces."""

    def __init__(self, copier: Copier) -> None:
        self._copier = copier
        self.nodes: dict[int, Node] = {}
        self.classes: set[type] = set()
        self.functions: set[types.FunctionType] = set()
        #: The names of the attributes that hold a module or a native library, with what they hold.
        self.libraries: dict[str, object] = {}
        self.uncopyable: list[tuple[Node, str]] = []
        #: The arrays that view native memory.
        self.views: list[Node] = []
        self.generators: list[object] = []
        #: Whether native code may call Python code that the survey has not seen.
        self.has_callbacks = False

    def add(self, roots: Iterable[tuple[Path, object]], are_layers: bool = False) -> None:
        waiting: deque[Node] = deque()
        for path, value in roots:
            if are_layers:
                waiting.append(self.nodes.setdefault(id(value), Node(value, path, None)))
            else:
                self._meet(value, path, None, waiting)
        natives = []
        while waiting:
            self._open(node := waiting.popleft(), waiting)
            natives += [node] * node.is_native
        for node in natives:
            self._try_pickling(node)
        for view in self.views:
            if id(objects.memory_owner(view.value)) in self.nodes:  # type: ignore[arg-type]
                self.uncopyable.append((view, "it views the memory of a native object, and its copy would not"))

    def _meet(self, value: object, path: Path, holder: Node | None, waiting: deque[Node]) -> None:
        if (node := self.nodes.get(id(value))) is None:
            kind = type(value)
            if kind is types.FunctionType:
                self.functions.add(value)  # type: ignore[arg-type]
            elif issubclass(kind, type):
                self.classes.add(value)  # type: ignore[arg-type]
            elif objects.is_library(value):
                self.libraries[path[-1].removeprefix(".")] = value
            if (found := self._copier.replacement(value)) or is_random(value):
                is_dressed = any(type(one) is Dressed for one in found)
                self.has_callbacks |= is_dressed
                self.generators += [value] * isinstance(value, Generator)
                if holder:
                    holder.weight += _CONSTANT
                    holder.is_volatile |= is_random(value) or is_dressed
                return
            node = self.nodes[id(value)] = Node(value, path, holder)
            waiting.append(node)
        node.labels.append(path[-1])
        if holder:
            holder.children.append(node)
            node.holders.append(holder)

    def _open(self, node: Node, waiting: deque[Node]) -> None:
        value, kind = node.value, type(node.value)
        parts = objects.parts(value)
        if objects.is_plain_class(kind):
            frees_or_compiles = hasattr(kind, "__del__") or kind is Kernel
            if frees_or_compiles and objects.pickles_itself(kind) and not isinstance(value, gym.Env):
                self._copier.native.add(kind)
            if copying_package(kind):
                self._copier.native.add(kind)
            node.is_instance = kind not in self._copier.native
            parts = parts if node.is_instance else None
        if parts is None:
            node.is_native = not objects.is_lock(value)
            return
        self.classes.add(kind)
        node.weight = _OBJECT if node.is_instance else _COLLECTION
        if kind is np.ndarray or issubclass(kind, BUFFERS):
            node.weight = _OBJECT // 2 + objects.size_in_bytes(value) // _BYTES_FOR_ONE
            if kind is np.ndarray and not isinstance(objects.memory_owner(value), (np.ndarray, *BUFFERS)):  # type: ignore[arg-type]
                self.views.append(node)
        for label, part in parts:
            node.weight += 1
            if type(part) not in ATOMS:
                self._meet(part, (*node.path, label), node, waiting)

    def leave_to_own_pickling(self) -> bool:
        """Where a part cannot be copied, the nearest object above it that can pickle itself is to do so. Any such?"""
        native, before = self._copier.native, len(self._copier.native)
        for node, _ in self.uncopyable:
            while node.parent and not isinstance((node := node.parent).value, gym.Env):
                kind = type(node.value)
                if kind in native:
                    break
                if node.is_instance and objects.pickles_itself(kind):
                    native.add(kind)
                    if self._can_copy(node.value):
                        break
                    native.remove(kind)
        return len(native) > before

    def _can_copy(self, value: object) -> bool:
        try:
            self._copier.thaw(self._copier.freeze(value))
        except Exception:
            return False
        return True

    def _try_pickling(self, node: Node) -> None:
        touched: set[int] = set()
        try:
            frozen = self._copier.freeze(node.value, touched)
            copied = self._copier.thaw(frozen)
        except Exception as error:
            self.uncopyable.append((node, str(error) or type(error).__name__))
            return
        node.weight = _OBJECT + len(frozen.data) // _BYTES_FOR_ONE
        if self._copier.freeze(copied).data != frozen.data:
            node.weight += LIGHT  # were it copied with each state, no two would be equal
        self.has_callbacks |= any(isinstance(one, gym.Env) for one in frozen.replacements)
        node.is_volatile |= any(map(is_random, frozen.replacements))
        for other in touched & self.nodes.keys() - {id(node.value)}:
            node.is_volatile = self.nodes[other].is_volatile = True

    def aliased_names(self) -> set[str]:
        """The names under which lies an object that something else holds too, or its memory."""
        views = [node for node in self.nodes.values() if type(node.value) is np.ndarray and node.value.base is not None]
        shared = [node for node in self.nodes.values() if len(node.labels) > 1 and type(node.value) is not tuple]
        shared += [node for node in views if any(len(owner.labels) > 1 for owner in node.children)]
        return {
            objects.name_of(label)
            for node in shared
            if id(node.value) not in self._copier.twins
            for label in node.labels
        }

    def split(self, written: set[Path], first: Iterable[object]) -> tuple[list[Node], list[Node]]:
        """The fixed objects, and the instances that they refer to but that are not fixed.

        `written` are the places that steps have been seen to change. `first` are to be fixed however light they are.
        """
        changing = self._changing(written)
        weights = {node: node.weight for node in self.nodes.values()}
        for node in reversed(self.nodes.values()):
            if node.parent and node not in changing:
                weights[node.parent] += weights[node]
        branches = [
            node
            for node in self.nodes.values()
            if node not in changing and (node.parent is None or node.parent in changing)
            if not is_within(node.path, written)
        ]
        chosen, copied, always = [], 0, set(map(id, first))
        for node in sorted(branches, key=weights.__getitem__):
            copied += 0 if id(node.value) in always else weights[node]
            if copied > LIGHT or id(node.value) in always:
                chosen.append(node)
        reached = _closure(chosen, changing)
        in_order = [node for node in self.nodes.values() if node in reached]
        pinned = [node for node in in_order if node in changing and id(node.value) not in self._copier.twins]
        return [node for node in in_order if node not in changing], pinned

    def _changing(self, written: set[Path]) -> set[Node]:
        """An instance can be filled anew in its place. Anything else is replaced, so what holds it changes too."""
        above = {path[:length] for path in written for length in range(1, len(path))}
        waiting = [node for node in self.nodes.values() if node.path in above or node.is_volatile]
        waiting += [node for node in self.nodes.values() if id(node.value) in self._copier.twins]  # the layers
        changing = set(waiting)
        while waiting:
            node = waiting.pop()
            for holder in [node.parent] if node.is_instance else node.holders:
                if holder and holder not in changing:
                    changing.add(holder)
                    waiting.append(holder)
        return changing


def is_within(path: Path, places: set[Path]) -> bool:
    return any(path[:length] in places for length in range(1, len(path) + 1))


def _closure(roots: list[Node], stops: set[Node]) -> set[Node]:
    reached, waiting = set(roots), list(roots)
    while waiting:
        for child in waiting.pop().children:
            if child not in reached:
                reached.add(child)
                waiting += [] if child in stops else [child]
    return reached
