"""The objects that no step changes. One copy serves all simulations, and both it and the original are watched."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from olta_gym.adapters.twin.attributes import objects
from olta_gym.adapters.twin.attributes.copying import Copier, Frozen
from olta_gym.adapters.twin.attributes.paths import Path, is_within
from olta_gym.adapters.twin.attributes.survey import Node
from olta_gym.adapters.twin.attributes.watch import Watch, identical, is_table
from olta_gym.adapters.twin.borrowing import Variable


class Blueprint(NamedTuple):
    """`made` has the empty instances and the arrays, and None where the object is in `frozen`."""

    made: list[object]
    frozen: Frozen


class Fixed:
    """`pinned` are instances that fixed objects refer to. Steps change them, so each restore fills them in place.

    `variables` are the outer ones that no step assigns to. If the copy would equal an `earlier` one, it is that.
    """

    def __init__(
        self, nodes: list[Node], pinned: list[Node], variables: list[Variable], copier: Copier, earlier: "Fixed | None"
    ) -> None:
        self._copier, self.variables = copier, variables
        self.paths, self.pinned_paths = [node.path for node in nodes], [node.path for node in pinned]
        self._lives = [node.value for node in (*nodes, *pinned)]
        self._live_values = [variable.get() for variable in variables]
        if earlier and (earlier.paths, earlier.pinned_paths) != (self.paths, self.pinned_paths):
            earlier = None
        olds = earlier.twins if earlier else [None] * len(self._lives)
        made = [_made(node, at >= len(nodes), olds[at]) for at, node in enumerate((*nodes, *pinned))]
        self._blueprint = self._draw(self._lives, made, self._live_values)
        is_reused = all(one is None or one is old for one, old in zip(made, olds, strict=True))
        is_equal = earlier and earlier._blueprint.frozen.fingerprint() == self._blueprint.frozen.fingerprint()
        self.is_new = not (is_equal and is_reused)
        if earlier and not self.is_new:
            self.twins: list[object] = earlier.twins
            self.values: list[object] = earlier.values
        else:
            self._build(self._blueprint)
        self._register(self._lives)
        count = len(nodes)
        self._live_watch = Watch(self._lives[:count], self.twins[:count], self.paths, copier)
        self._watch = Watch(self.twins[:count], self._lives[:count], self.paths, copier)

    @property
    def pinned(self) -> list[object]:
        return self.twins[len(self.paths) :]

    @property
    def live_pinned(self) -> list[object]:
        return self._lives[len(self.paths) :]

    @property
    def cost(self) -> int:
        """Of `writes`."""
        return self._watch.cost + 3 * len(self.variables)

    def _draw(self, sources: list[object], made: list[object], values: list[object]) -> Blueprint:
        """Instances are made empty beforehand, so that a long chain of them takes no deep recursion."""
        copier = self._copier
        copier.twins.update((id(source), one) for source, one in zip(sources, made, strict=True) if one is not None)
        contents = [
            source if one is None else None if type(one) is np.ndarray else copier.attributes_of(source)
            for source, one in zip(sources[: len(self.paths)], made, strict=False)
        ]
        return Blueprint(made, copier.freeze_for_good((contents, values)))

    def _build(self, blueprint: Blueprint) -> None:
        contents, self.values = Copier.thaw(blueprint.frozen)
        self.twins = list(blueprint.made)
        for at, content in enumerate(contents):
            if self.twins[at] is None:
                self.twins[at] = content
            elif content is not None:
                objects.set_attributes(self.twins[at], content)

    def _register(self, lives: Sequence[object]) -> None:
        self._copier.twins.update(zip(map(id, lives), self.twins, strict=False))
        self._copier.twins.update(zip(map(id, self.twins), self.twins, strict=True))

    def lies_within(self, places: set[Path]) -> bool:
        """Whether any of it does."""
        return bool(places) and any(is_within(path, places) for path in self.paths)

    def changes(self) -> set[Path]:
        """In the live env."""
        return self._rebound(self._live_values) | self._live_watch.changes()

    def writes(self) -> set[Path]:
        """The places that simulated steps have changed. The variables must be on loan."""
        return self._rebound(self.values) | self._watch.changes()

    def detach(self) -> None:
        """From now on compare the twin's arrays with copies of themselves, and not with the live env's."""
        twins = self.twins[: len(self.paths)]
        copies = [one.copy() if isinstance(one, np.ndarray) else one for one in twins]
        self._watch = Watch(twins, copies, self.paths, self._copier)

    def _rebound(self, values: list[object]) -> set[Path]:
        return {(one.label,) for one, value in zip(self.variables, values, strict=True) if one.get() is not value}

    def for_a_worker(self) -> tuple["Fixed", list[object]]:
        """A copy that is to be sent and then given to `arrive`, and the instances that are to be sent empty."""
        sent = object.__new__(Fixed)
        made = [None if one is None else twin for one, twin in zip(self._blueprint.made, self.twins, strict=True)]
        data = [
            at for at, value in enumerate(self.values) if type(value) in objects.ATOMS or not objects.is_constant(value)
        ]
        try:
            for twin in self.twins:
                del self._copier.twins[id(twin)]
            sent._blueprint = self._draw(self.twins, made, [self.values[at] for at in data])
        finally:
            self._register(())
        sent.paths, sent.pinned_paths, sent.variables = (
            self.paths,
            self.pinned_paths,
            [self.variables[at] for at in data],
        )
        return sent, [one for one in made if one is not None and type(one) is not np.ndarray]

    def arrive(self, copier: Copier) -> None:
        self._copier = copier
        self._build(self._blueprint)
        self._register(())
        twins = self.twins[: len(self.paths)]
        self._watch = Watch(twins, [np.copy(one) if is_table(one) else None for one in twins], self.paths, copier)  # type: ignore[call-overload]


def _made(node: Node, is_pinned: bool, earlier: object) -> object:
    value = node.value
    if is_table(value):
        assert isinstance(value, np.ndarray)
        return earlier if type(earlier) is np.ndarray and identical(earlier, value) else value.copy("K")
    if node.is_instance and (is_pinned or type(value).__hash__ in (object.__hash__, None)):
        return earlier if objects.original_class(earlier) is type(value) else objects.new_shell(type(value))
    return None
