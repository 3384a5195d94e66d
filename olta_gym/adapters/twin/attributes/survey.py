"""A map of all the objects that an env holds, and which of them are taken to be fixed."""

import copy
import dataclasses
import types
from collections import deque
from collections.abc import Iterable

import gymnasium as gym
import numpy as np

from olta_gym.adapters.engines.base import Dressed, Uncopyable
from olta_gym.adapters.engines.registry import copying_package
from olta_gym.adapters.jax.keys import has_jitted_methods
from olta_gym.adapters.twin.attributes import objects
from olta_gym.adapters.twin.attributes.copying import Copier
from olta_gym.adapters.twin.attributes.objects import ATOMS, BUFFERS
from olta_gym.adapters.twin.attributes.paths import Path, is_within, name_of, spelled
from olta_gym.adapters.twin.generators import Generator, is_random

#: Weights are in tenths of a microsecond of copying, roughly. So much is copied with each state although no step was
#: seen to change it: that needs no watching, and lets equal states merge although a reset has made their parts anew.
LIGHT = 600
_OBJECT = 30
_COLLECTION = 4
_CONSTANT = 10
_BYTES_FOR_ONE = 64


@dataclasses.dataclass(slots=True, eq=False)
class Node:
    value: object
    path: Path
    parent: "Node | None"
    weight: int = 0
    children: list["Node"] = dataclasses.field(default_factory=list)
    holders: list["Node"] = dataclasses.field(default_factory=list)
    is_instance: bool = False
    #: Whether it is copied by its own pickling, so that the survey does not see inside it.
    is_native: bool = False
    #: Whether it can never be fixed: it holds a generator, or it is tied to others through native memory.
    is_volatile: bool = False

    @property
    def lineage(self) -> list["Node"]:
        """The nodes on its path, from the root to itself."""
        nodes = [self]
        while nodes[-1].parent:
            nodes.append(nodes[-1].parent)
        return nodes[::-1]

    @property
    def root(self) -> "Node":
        return self.lineage[0]

    def hold(self, part: "Node") -> None:
        self.children.append(part)
        part.holders.append(self)


class Survey:
    """Walks breadth first, so that each object has its shortest path, and stops at what the copier replaces."""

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
        self.generators: list[Generator] = []
        #: By id, each object inside a native one, with the first native one that was found to hold it.
        self._inner_parts: dict[int, tuple[object, Node]] = {}

    def add(self, roots: Iterable[tuple[Path, object]], are_layers: bool = False) -> None:
        waiting: deque[Node] = deque()
        for path, value in roots:
            if are_layers:
                waiting.append(self.nodes.setdefault(id(value), Node(value, path, None)))
            else:
                self._meet(value, path, None, waiting)
        natives = []
        while waiting:
            node = waiting.popleft()
            self._open(node, waiting)
            if node.is_native:
                natives.append(node)
        for node in natives:
            self._try_pickling(node)
        self._refuse_shared_namespaces()
        for view in self.views:
            if id(objects.memory_owner(view.value)) in self.nodes:  # type: ignore[arg-type]
                self.uncopyable.append((view, "it views the memory of a native object, and its copy would not"))

    def _refuse_shared_namespaces(self) -> None:
        """A copy has a `__dict__` of its own, so a write through the other holder would not reach it."""
        owners: dict[int, Node] = {}
        for node in self.nodes.values():
            for namespace in objects.namespaces(node.value) if node.is_instance else ():
                other = self.nodes.get(id(namespace)) or owners.setdefault(id(namespace), node)
                if other is not node:
                    raise Uncopyable(f"{spelled(other.path) or 'the env'} shares another object's __dict__")

    def _note_code(self, value: object) -> None:
        if type(value) is types.FunctionType:
            self.functions.add(value)
        elif issubclass(type(value), type):
            self.classes.add(value)  # type: ignore[arg-type]

    def _meet(self, value: object, path: Path, holder: Node | None, waiting: deque[Node]) -> None:
        node = self.nodes.get(id(value))
        if node is None:
            self._note_code(value)
            if objects.is_library(value):
                self.libraries[path[-1].removeprefix(".")] = value
            found = self._copier.replacement(value)
            if found or is_random(value):
                if isinstance(value, Generator):
                    self.generators.append(value)
                if holder:
                    holder.weight += _CONSTANT
                    holder.is_volatile |= is_random(value) or any(type(one) is Dressed for one in found)
                return
            node = Node(value, path, holder)
            self.nodes[id(value)] = node
            waiting.append(node)
        if holder:
            holder.hold(node)

    def _open(self, node: Node, waiting: deque[Node]) -> None:
        value = node.value
        kind = type(value)
        copier = self._copier
        node.is_instance = copier.copies_attributes(kind)
        node.is_volatile |= kind is objects.CACHE or kind in copier.deep_copied or kind in copier.left_out
        is_opaque = kind in copier.native or copier.deep_copied.get(kind) == set()
        parts = None if is_opaque else objects.parts(value)
        if parts is None:
            node.is_native = not objects.is_lock(value)
            return
        self.classes.add(kind)
        node.weight = _OBJECT if node.is_instance else _COLLECTION
        if node.is_instance and has_jitted_methods(kind):
            node.weight += LIGHT  # each copy would be compiled again
        if kind is np.ndarray or issubclass(kind, BUFFERS):
            node.weight = _OBJECT // 2 + objects.size_in_bytes(value) // _BYTES_FOR_ONE
            if kind is np.ndarray and not isinstance(objects.memory_owner(value), (np.ndarray, *BUFFERS)):  # type: ignore[arg-type]
                self.views.append(node)
        skipped = {f".{name}" for table in (copier.deep_copied, copier.left_out) for name in table.get(kind, ())}
        for label, part in parts:
            node.weight += 1
            if type(part) not in ATOMS and label not in skipped:
                self._meet(part, (*node.path, label), node, waiting)

    def leave_to_own_pickling(self) -> bool:
        """Find another way to copy each part that cannot be copied, and tell whether there was one for any.

        A library's object that does not pickle is copied by its attributes. Around any other part, the nearest object
        that can pickle itself does so.
        """
        copier = self._copier
        has_found = False
        for node, _ in self.uncopyable:
            kind = type(node.value)
            must_pickle = copying_package(kind) or hasattr(kind, "__del__")
            if kind in copier.native and not (must_pickle or kind in copier.unpicklable):
                copier.native.remove(kind)
                copier.unpicklable.add(kind)
                has_found = True
            elif not any(type(one.value) in copier.native for one in node.lineage[:-1]):
                has_found |= any(map(self._try_own_pickling, reversed(node.lineage[:-1])))
        return has_found

    def _try_own_pickling(self, node: Node) -> bool:
        kind = type(node.value)
        if not node.is_instance or issubclass(kind, gym.Env) or objects.pickling_class(kind) is None:
            return False
        self._copier.native.add(kind)
        try:
            self._copier.thaw(self._copier.freeze(node.value))
        except Exception:
            self._copier.native.remove(kind)
            return False
        return True

    def leave_to_deepcopy(self, node: Node) -> bool:
        """Leave a part to the nearest `__deepcopy__` that gives a new one, and tell whether there is such a method."""
        deep_copied = self._copier.deep_copied
        lineage = node.lineage
        if _deep_copy_is_new(node.value, None):
            deep_copied[type(node.value)] = set()
            return True
        for holder, part in zip(reversed(lineage[:-1]), reversed(lineage), strict=False):
            name = name_of(part.path[-1])
            if not (holder.is_instance and _deep_copy_is_new(holder.value, name)):
                continue
            if type(node.value) is not types.GeneratorType:
                deep_copied.setdefault(type(holder.value), set()).add(name)
                return True
            # A generator goes on reading the copy that made it, so all of that is needed, and it must hold no noise.
            if not (holder.is_volatile or isinstance(holder.value, gym.Env)):
                deep_copied[type(holder.value)] = set()
                return True
        return False

    def _try_pickling(self, node: Node) -> None:
        touched: dict[int, object] = {}
        try:
            frozen = self._copier.freeze(node.value, touched)
            copied = self._copier.freeze(self._copier.thaw(frozen))
        except Exception as error:
            cause = error.__cause__ if isinstance(error, Uncopyable) and error.__cause__ else error
            self.uncopyable.append((node, str(cause) or type(cause).__name__))
            return
        node.weight = _OBJECT + len(frozen.data) // _BYTES_FOR_ONE
        if copied.data != frozen.data:
            node.weight += LIGHT  # were it copied with each state, no two would be equal
        for replacement in frozen.replacements:
            self._note_code(replacement)
            node.is_volatile |= is_random(replacement)
        for address, part in touched.items():
            if part is not node.value and type(part) not in ATOMS and type(part) is not tuple:
                self._tie(node, self.nodes.get(address) or self._inner_parts.setdefault(address, (part, node))[1])

    def _tie(self, native: Node, other: Node) -> None:
        """Keep two objects that have a part in common together, so that both are fixed or neither is."""
        if other is native:
            return
        if copying_package(type(native.value)) or not objects.is_plain_class(type(native.value)):
            native.is_volatile = True
            other.is_volatile = True
        else:
            native.hold(other)
            other.hold(native)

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
        # A copy of these would have nobody to keep it alive.
        weakly_held = {node for node in self.nodes.values() if _is_weakly_held(node)}
        reached = _closure([*chosen, *weakly_held - changing], changing) | weakly_held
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


def _is_weakly_held(node: Node) -> bool:
    is_held_weakly = all(type(holder.value) in objects.WEAK for holder in node.holders)
    return node.is_instance and node.parent is not None and is_held_weakly


def _deep_copy_is_new(value: object, attribute: str | None) -> bool:
    """Tell whether its own `__deepcopy__` gives another value for that attribute, or for None another object."""
    if not hasattr(type(value), "__deepcopy__") or isinstance(value, np.ndarray):
        return False
    try:
        copied = copy.deepcopy(value)
        if attribute is None:
            return copied is not value
        return objects.attributes(copied)[attribute] is not objects.attributes(value)[attribute]
    except Exception:
        return False


def _closure(roots: list[Node], stops: set[Node]) -> set[Node]:
    reached, waiting = set(roots), list(roots)
    while waiting:
        for child in waiting.pop().children:
            if child not in reached:
                reached.add(child)
                waiting += [] if child in stops else [child]
    return reached
