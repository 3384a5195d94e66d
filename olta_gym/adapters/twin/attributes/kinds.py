"""An env's attributes as fixed, state or bookkeeping, and the saving and restoring of the last two."""

import copy
import functools
from collections.abc import Hashable, Iterable, Sequence
from typing import Any

import gymnasium as gym
import numpy as np

from olta_gym.adapters.features import flatten
from olta_gym.adapters.twin.attributes import objects
from olta_gym.adapters.twin.attributes.copying import Copier, Frozen
from olta_gym.adapters.twin.attributes.fixed import Fixed
from olta_gym.adapters.twin.attributes.inventory import Inventory
from olta_gym.adapters.twin.attributes.keys import KeyMaker, differences
from olta_gym.adapters.twin.attributes.objects import ITEM, name_of
from olta_gym.adapters.twin.attributes.second_env import SecondEnv, maker_of
from olta_gym.adapters.twin.attributes.survey import Path, Survey, is_within, root_of
from olta_gym.adapters.twin.code.dataflow import Use
from olta_gym.adapters.twin.code.findings import Findings, plain_writes, read_code
from olta_gym.adapters.twin.code.program import Program
from olta_gym.adapters.twin.generators import is_random
from olta_gym.adapters.twin.shared import Loan, Variable

_REMEMBERED_BYTES = 2**22


class Attributes:
    """Of the live layers `lives` and their `twins`. With `has_snapshot`, that saves the first one's state.

    What is saved is a list of contents: the attributes of each layer and pinned instance, then the values of the outer
    variables that steps change. `written` are the places that steps have been seen to change, and is added to.
    """

    def __init__(
        self,
        lives: list[gym.Env],
        twins: list[gym.Env],
        copier: Copier,
        written: set[Path],
        has_snapshot: bool,
        entries: Iterable[str],
    ) -> None:
        self.lives, self._twins, self._copier, self.written = lives, twins, copier, written
        self._has_snapshot, self._entries = has_snapshot, entries
        self.noise = copier.noise
        self._layer_twins = dict(copier.twins)
        self._first = int(has_snapshot)  # of the layers that are saved with each state
        self._fixed: Fixed | None = None
        self._sorted_for: set[Path] = set()
        self._second: SecondEnv | None = None
        self._seen: list[Hashable] = []
        #: The names of what differs from run to run, and changes nothing that steps give.
        self.unrepeatable: set[str] = set()
        self._added: list[Variable] = []
        self._is_spoilt = False
        #: Whether the last look found a change to something that `reset` never names.
        self.was_changed_by_hand = False
        #: It rises when the states saved before are void.
        self.edition = 0

    @property
    def fixed(self) -> Fixed:
        assert self._fixed
        return self._fixed

    def look(self, is_new_episode: bool) -> bool:
        """Whether the live env has changed since the last look as no step would change it."""
        edition = self.edition
        changes = self._fixed.changes() if self._fixed and not self._is_spoilt else set()
        if self._fixed is None or self._is_spoilt or changes:
            self._sort()
        before, self._seen = self._seen, self._describe(self._live_contents(), self.findings.used)
        changes |= {path for path in self._changes(before, self._seen) if not is_within(path, self.written)}
        has_changed = edition != self.edition or bool(changes)
        self.was_changed_by_hand = any(self._reset_names.isdisjoint(map(name_of, path)) for path in changes)
        if edition == self.edition and (has_changed or is_new_episode) and self._has_news(self.inventory.look_around()):
            self._sort_again()
        self.edition += has_changed and self._has_snapshot  # no state holds the rest
        return has_changed or edition != self.edition

    @functools.cached_property
    def _reset_names(self) -> set[str]:
        program = Program(self.lives, ["reset"])
        program.extend(self.findings.classes, ())
        return program.names

    def steps_left(self) -> int | None:
        """By the live env's own deadline."""
        if self.findings.deadline is None:
            return None
        deadline, place = self.findings.deadline
        return deadline.steps_left(self.lives[place])

    def review(self) -> None:
        """If steps have been seen to replace what is fixed, the next look sorts again."""
        self._is_spoilt |= self.fixed.lies_within(self.written - self._sorted_for)

    def _sort_again(self) -> None:
        self._sort()
        self._seen = self._describe(self._live_contents(), self.findings.used)

    def _has_news(self, survey: Survey) -> bool:
        """This survey has stopped at what is fixed already."""
        program, codes = self.inventory.program, {one.__code__ for one in self.inventory.survey.functions}
        has_code = any(program.follows(kind.__module__) for kind in survey.classes - program.classes)
        has_code |= any(function.__code__ not in codes for function in survey.functions)
        is_aliased = bool(self.findings.used and survey.aliased_names() - self.findings.used.keys())
        has_engines = self._engines != self._copier.engines.all
        return bool(has_code or is_aliased or has_engines or survey.uncopyable or survey.split(self.written, ())[0])

    def _sort(self) -> None:
        copier, earlier = self._copier, None if self._is_spoilt else self._fixed
        self._is_spoilt = True  # until it is done
        copier.twins.clear()
        copier.twins.update(self._layer_twins)
        copier.overrides.clear()
        self._keys: dict[Hashable, tuple[Hashable, Frozen]] = {}
        copier.engines.start_counting()
        copier.engines.find_in(objects.attributes(self.lives[0].unwrapped).values())
        if self._second:
            self._second.start_again()
        self.inventory = inventory = Inventory(self.lives, self._entries, copier, self._second_env, self._has_snapshot)
        copier.engines.drop_unused()
        self._engines = list(copier.engines.all)
        if self._second:
            self._second.mirror()
        before = self.findings if earlier else None
        self.findings: Findings = read_code(inventory.program, inventory.survey, self.lives)
        self.findings.unread.update(self.unrepeatable)
        self.written.update(plain_writes(inventory.program, self.lives))
        inventory.leave_logs_alone(self.findings.used)
        variables = [one for one in (*inventory.program.variables.values(), *self._added) if one not in inventory.logs]
        loose = [one.get() for one in variables if not self._may_move(one)]
        nodes, pinned = inventory.survey.split(self.written, loose)
        copied = inventory.survey.nodes.keys() - {id(node.value) for node in (*nodes, *pinned)} - copier.twins.keys()
        self.moving = [one for one in variables if self._may_move(one) or id(one.get()) in copied]
        steady = [one for one in variables if one not in self.moving]
        self._fixed = Fixed(nodes, pinned, steady, copier, earlier)
        self.edition += self._fixed.is_new or before is None or before.used != self.findings.used
        self._holders = [*self._twins, *self._fixed.pinned]
        self._roots = [*map(root_of, self.lives), *self._fixed.pinned_paths, *((one.label,) for one in self.moving)]
        self._is_spoilt, self._sorted_for = False, set(self.written)

    def _may_move(self, variable: Variable) -> bool:
        is_assigned = variable.name in self.inventory.program.stored and not isinstance(variable.owner, type)
        return is_assigned or (variable.label,) in self.written or is_random(variable.get())

    def _second_env(self) -> SecondEnv:
        if self._second is None:
            self._second = SecondEnv(maker_of(self.lives[0]))
        self._copier.engines.add(self._second)
        return self._second

    def _live_contents(self) -> list[Any]:
        return self._contents([*self.lives, *self.fixed.live_pinned])

    def _contents(self, holders: Sequence[object]) -> list[Any]:
        return [*map(self._copier.attributes_of, holders), *[one.get() for one in self.moving]]

    def read_live(self) -> Frozen:
        """For `restore`. The variables must not be on loan."""
        self._start = self._live_contents()
        self._start_key: list[Hashable] = []
        return self._copier.freeze(self._start)

    def borrow(self, layers: Sequence[object]) -> Loan:
        classes = [kind for kind in self.findings.classes if not kind.__module__.startswith("gymnasium.")]
        loan = Loan.take([*self.moving, *self.fixed.variables], classes, layers)
        for variable, value in zip(self.fixed.variables, self.fixed.values, strict=True):
            variable.set(value)
        return loan

    def save(self) -> Frozen | None:
        contents = [*map(objects.attributes, self._holders[self._first :]), *[one.get() for one in self.moving]]
        return self._copier.freeze(contents) if contents else None

    def restore(self, saved: Frozen) -> None:
        contents = Copier.thaw(saved)
        for variable in reversed(self.moving):
            variable.set(contents.pop())
        for holder in reversed(self._holders[len(self._holders) - len(contents) :]):
            objects.set_attributes(holder, contents.pop())

    def key(self, saved: Frozen, whole: bool) -> Hashable:
        if whole:
            return tuple(self._describe(Copier.thaw(saved), None))
        alike = saved.data, *map(id, saved.replacements)  # states that recur mostly pickle alike
        if alike not in self._keys:
            if len(self._keys) * len(saved.data) > _REMEMBERED_BYTES:
                self._keys.clear()
            self._keys[alike] = tuple(self._describe(Copier.thaw(saved), self.findings.used)), saved
        return self._keys[alike][0]

    def numbers(self, used: dict[str, Use] | None) -> dict[Path, np.ndarray]:
        """The twin's attributes that steps may use, each as a row of numbers."""
        found = {}
        waiting = [(root_of(live), twin) for live, twin in zip(self.lives, self._twins, strict=True)]
        seen = set(map(id, self._twins))
        for path, holder in waiting:
            for name, value in objects.attributes(holder).items():
                if (used is not None and name not in used) or id(value) in seen or is_random(value):
                    continue
                if type(value) is not np.ndarray and self._copier.engines.counterpart(value) is not None:
                    continue
                if type(value) in self.findings.classes and objects.is_plain_class(type(value)):
                    seen.add(id(value))
                    waiting.append(((*path, f".{name}"), value))
                elif not isinstance(value, gym.Space | gym.Env) and not callable(value) and name != "_np_random_seed":
                    found[(*path, f".{name}")] = flatten(value, lenient=True)
        return found

    def _describe(self, contents: list[Any], used: dict[str, Use] | None) -> list[Hashable]:
        """A key for each of the contents, which may lack the first layer's."""
        maker, keys = KeyMaker(self._copier, used, self.findings), []
        holders = len(contents) - len(self.moving)
        for at, values in enumerate(contents[:holders]):
            keys.append(maker.of_names(values, Use.PARTS if at < holders - len(self.fixed.pinned_paths) else Use.WHOLE))
        for variable, value in zip(self.moving, contents[holders:], strict=True):
            use = Use.WHOLE if used is None or variable.name.startswith("__") else used.get(variable.name)
            keys.append(None if use is None or variable.name in self.findings.unread else maker.of(value, use))
        return keys

    def _changes(self, before: list[Hashable], after: list[Hashable]) -> set[Path]:
        pairs = zip(before, after, self._roots, strict=False)
        return {path for one, other, root in pairs for path in differences(one, other, root)}

    def note_writes(self) -> None:
        """Of the twin, since `read_live`."""
        self._start_key = self._start_key or self._describe(self._start, None)
        self.written |= self._changes(self._start_key, self._describe(self._contents(self._holders), None))

    def unrestored(self) -> set[Path]:
        """What steps use, and is not in the twin as it was at `read_live`."""
        used = self.findings.used
        return self._changes(self._describe(self._start, used), self._describe(self._contents(self._holders), used))

    def generators(self) -> list[object]:
        """Those that the twin holds."""
        survey = Survey(self._copier)
        survey.add([(root_of(live), twin) for live, twin in zip(self.lives, self._twins, strict=True)], are_layers=True)
        return survey.generators

    def leave_out_what_differs(self, one: Frozen, other: Frozen) -> None:
        """Between the ends of two runs that had one seed and gave the same. That is the likes of a time of day."""
        keys = [self._describe(Copier.thaw(saved), self.findings.used) for saved in (one, other)]
        pairs = zip(*keys, self._roots[len(self._roots) - len(keys[0]) :], strict=True)
        paths = {path for first, second, root in pairs for path in differences(first, second, root)}
        self.unrepeatable |= {name_of(next(label for label in reversed(path) if label != ITEM)) for path in paths}
        self._is_spoilt |= bool(paths)

    def spoil(self, paths: set[Path], variables: list[Variable]) -> None:
        """Steps have written to what was fixed, or made class variables. The next look sorts the attributes again."""
        self.written |= paths | {(one.label,) for one in variables}
        self._added += variables
        self._is_spoilt = True

    def for_a_worker(self) -> tuple["Attributes", list[object]]:
        """As `Fixed.for_a_worker`."""
        sent = copy.copy(self)
        sent._fixed, empty = self.fixed.for_a_worker()
        sent.findings = Findings(None, None, self.findings.classes, set(), set())
        for name in (
            "lives",
            "_copier",
            "noise",
            "_layer_twins",
            "_second",
            "_seen",
            "_start",
            "_start_key",
            "_keys",
            "inventory",
        ):
            vars(sent).pop(name, None)
        return sent, empty

    def arrive(self, copier: Copier) -> None:
        self._copier = copier
        self.fixed.arrive(copier)
