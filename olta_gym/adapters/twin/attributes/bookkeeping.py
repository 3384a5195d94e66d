"""The attributes of which a user has declared that they affect no step."""

import types
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import gymnasium as gym

from olta_gym.adapters.twin.attributes import objects
from olta_gym.adapters.twin.attributes.copying import AsItIs, Copier, Frozen
from olta_gym.adapters.twin.attributes.paths import ITEM, Path, label_of, name_of, parse_labels, root_of, without_items
from olta_gym.adapters.twin.code.bytecode import words_of
from olta_gym.adapters.twin.code.program import Program
from olta_gym.messages import checks

_BYTES_FOR_A_RESTORE = 64  # how much of a declared value may be copied for each restore, on average


def paths_of(name: str, layers: Iterable[gym.Env], variables: Iterable[str]) -> set[Path]:
    """Return the places that a name may stand for: in any layer, in the wrapper that it names, or in a variable."""
    roots = [root_of(layer)[0] for layer in layers]
    readings = [(root, f".{name}") for root in roots]
    readings += [(root, name.removeprefix(root)) for root in (*roots, *variables) if root and name.startswith(root)]
    parsed = [(root, parse_labels(rest)) for root, rest in readings]
    return {without_items((root, *labels)) for root, labels in parsed if labels is not None}


def values_at(holder: object, labels: Path) -> Iterator[object]:
    """Yield what lies at the end of these labels. A label of items can lead to several values."""
    if not labels:
        yield holder
        return
    for label, part in objects.parts(holder) or ():
        if label == labels[0]:
            yield from values_at(part, labels[1:])


def lack(root: object, labels: Path, steps: Program) -> tuple[int, str] | None:
    """Return how many of the labels lead somewhere from the root, and why the next does not; None if all may."""
    holders = [root]
    for depth, label in enumerate(labels):
        found = [value for holder in holders for value in values_at(holder, (label,))]
        if found:
            holders = found
            continue
        kind = objects.original_class(holders[0])
        name = name_of(label)
        members = [member for base in kind.__mro__ for member in vars(base).values()]
        stored = {name for one in members if type(one) is types.FunctionType for name in words_of(one.__code__).stored}
        may_come = name in stored | steps.stored if label.startswith(".") else label == ITEM or name in steps.names
        if isinstance(getattr(kind, name, None), property):
            return depth, f"{name} is a property of {kind.__name__}; name the attribute behind it"
        if may_come or holders[0] is None:
            return None
        present = [name_of(other) for other, _ in objects.parts(holders[0]) or ()]
        return depth, f"{kind.__name__} has no {name}{checks.nearest(name, present)}"
    return None


class Scratch:
    """Stands in saved states for a declared collection or object, which all simulations then add to.

    Now and then it starts again from its first value, so that a step which reads a history does not grow ever slower.
    """

    def __init__(self, start: Frozen) -> None:
        self._start = start
        self._uses_left = 0
        self._value: object = None

    def take(self) -> object:
        if not self._uses_left:
            self._value = Copier.thaw(self._start)
            self._uses_left = 1 + len(self._start.data) // _BYTES_FOR_A_RESTORE
        self._uses_left -= 1
        return self._value


class Bookkeeping:
    """The declared `paths`, for saved states whose parts lie at `roots`.

    A declared number is saved like any other: that costs nothing, and keeps an index within its array.
    """

    def __init__(self, paths: set[Path], roots: Sequence[Path]) -> None:
        self.paths = paths
        #: The index of a part, and the labels that lead from it to a declared place.
        self.places = [
            (at, path[len(root) :])
            for at, root in enumerate(roots)
            for path in sorted(paths)
            if path[: len(root)] == root
        ]
        self._scratches: dict[tuple[int, Path, int], Scratch] = {}

    def start_again(self) -> None:
        """Take each scratch value anew from the next state that is saved."""
        self._scratches = {}

    def freeze(self, contents: list[Any], first: int, copier: Copier) -> Frozen:
        """Freeze a state's contents, which lack the parts before `first`, with a `Scratch` in each declared place.

        It goes by the place and not by the object, which may be a part of the state under another name.
        """
        swapped = []
        try:
            for at, labels in self.places:
                for number, (table, key) in enumerate(_entries(contents, at - first, labels) if at >= first else ()):
                    value = table[key]
                    if type(value) in objects.ATOMS or type(value) is AsItIs or copier.replacement(value):
                        continue
                    if (at, labels, number) not in self._scratches:
                        self._scratches[at, labels, number] = Scratch(copier.freeze(value))
                    swapped.append((table, key, value))
                    table[key] = AsItIs(self._scratches[at, labels, number])
            return copier.freeze(contents)
        finally:
            for table, key, value in swapped:
                table[key] = value

    @staticmethod
    def filled(saved: Frozen) -> Frozen:
        """Return the saved state with each scratch value in its place."""
        return Frozen(saved.data, [one.take() if type(one) is Scratch else one for one in saved.replacements])


def _entries(contents: list[Any], at: int, labels: Path) -> list[tuple[Any, object]]:
    """Return each list or dict that holds a value at the end of the labels, with that value's key in it."""
    if not labels:
        return [(contents, at)]
    part = contents[at]
    if type(part) is dict and labels[0].startswith("."):  # these are an object's attributes
        labels = (label_of(labels[0][1:]), *labels[1:])
    key = name_of(labels[-1]) if labels[-1].startswith(".") else labels[-1][2:-2]
    holders = values_at(part, labels[:-1])
    tables = [table for one in holders for table in (objects.namespaces(one) if labels[-1][0] == "." else [one])]
    return [(table, key) for table in tables if isinstance(table, dict) and key in table]
