"""The attributes of which a user has declared that they affect no step."""

from collections.abc import Iterable, Iterator, Sequence

import gymnasium as gym

from olta_gym.adapters.twin.attributes import objects
from olta_gym.adapters.twin.attributes.copying import Copier, Frozen
from olta_gym.adapters.twin.attributes.paths import Path, parse_labels, root_of, without_items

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

    def freeze(self, contents: object, holders: Sequence[object], copier: Copier) -> Frozen:
        """Freeze the `contents` of the `holders`, with a `Scratch` in place of each declared object."""
        stand_ins = {}
        for at, labels in self.places:
            for number, value in enumerate(values_at(holders[at], labels)):
                if type(value) in objects.ATOMS or copier.replacement(value):
                    continue
                if (at, labels, number) not in self._scratches:
                    self._scratches[at, labels, number] = Scratch(copier.freeze(value))
                stand_ins[id(value)] = self._scratches[at, labels, number]
        try:
            copier.twins.update(stand_ins)
            return copier.freeze(contents)
        finally:
            for address in stand_ins:
                copier.twins.pop(address, None)

    @staticmethod
    def filled(saved: Frozen) -> Frozen:
        """Return the saved state with each scratch value in its place."""
        return Frozen(saved.data, [one.take() if type(one) is Scratch else one for one in saved.replacements])
