"""The provider of the state that lies in an env's attributes, and in the outer variables that its steps use."""

import copy
import functools
from collections.abc import Hashable, Iterable, Sequence
from typing import Any

import gymnasium as gym

from olta_gym.adapters.engines.base import Provider, Uncopyable
from olta_gym.adapters.twin.attributes import objects
from olta_gym.adapters.twin.attributes.bookkeeping import Bookkeeping, paths_of
from olta_gym.adapters.twin.attributes.copying import Copier, Frozen
from olta_gym.adapters.twin.attributes.fixed import Fixed
from olta_gym.adapters.twin.attributes.flat import Flat, as_flat
from olta_gym.adapters.twin.attributes.inventory import Inventory
from olta_gym.adapters.twin.attributes.keys import KeyMaker, differences, without
from olta_gym.adapters.twin.attributes.paths import Path, is_within, name_of, root_of
from olta_gym.adapters.twin.attributes.second_env import SecondEnv, maker_of
from olta_gym.adapters.twin.attributes.survey import Survey
from olta_gym.adapters.twin.borrowing import Loan, Variable
from olta_gym.adapters.twin.code.program import Program
from olta_gym.adapters.twin.generators import Generator, is_random
from olta_gym.adapters.twin.original import Usage

_REMEMBERED_BYTES = 2**23
_KEYS_FOR_A_LOOK = 8  # at their size
#: These hold live objects, or are known by the ids of this process.
_NOT_FOR_A_WORKER = (
    "lives",
    "inventory",
    "_copier",
    "_layer_twins",
    "_second",
    "_seen",
    "_start",
    "_start_key",
    "_keys",
)


class Attributes(Provider):
    """Sorts the attributes of the live layers into the fixed ones and the state, and moves the `twins` between states.

    A state is a list of contents: the attributes of each layer and of each pinned instance, and then the values of the
    variables that steps change. With `has_snapshot`, saved states leave out the first layer.
    """

    def __init__(
        self,
        lives: list[gym.Env],
        twins: list[gym.Env],
        copier: Copier,
        usage: Usage,
        has_snapshot: bool,
        entries: Iterable[str],
    ) -> None:
        self.lives = lives
        self._twins = twins
        self._copier = copier
        self._usage = usage
        self._has_snapshot = has_snapshot
        self._entries = entries
        self._layer_twins = dict(copier.twins)
        self._first_saved = 1 if has_snapshot else 0
        self._fixed: Fixed | None = None
        self._sorted_for = Usage()
        self._second: SecondEnv | None = None
        self._seen: list[Hashable] = []
        self._added: list[Variable] = []
        self._is_spoilt = False
        self._caches: list[functools._lru_cache_wrapper] = []
        #: The keys of the variables that hold other objects while the twin has them on loan.
        self.borrowed: list[Hashable] = []
        #: The places that the last look found changed, and that no simulated step has changed.
        self.changed_from_outside: set[Path] = set()

    @property
    def fixed(self) -> Fixed:
        assert self._fixed
        return self._fixed

    @property
    def has_state(self) -> bool:
        return len(self.roots) > self._first_saved

    def look(self, is_new_episode: bool) -> bool:
        version = self.version
        self._is_spoilt |= self._sorted_for.bookkeeping != self._usage.bookkeeping
        changes = self._fixed.changes() if self._fixed and not self._is_spoilt else set()
        if self._fixed is None or self._is_spoilt or changes:
            self._sort()
        before = self._seen
        is_copyable = self._describe_live()
        changes |= {path for path in self._changes(before, self._seen) if not is_within(path, self._usage.written)}
        self.changed_from_outside = changes
        has_changed = version != self.version or bool(changes)
        may_have_news = version == self.version and (has_changed or is_new_episode)
        if not is_copyable or (may_have_news and self._has_news(self.inventory.look_around())):
            self._sort()
            self._describe_live()
        if has_changed and self._has_snapshot:  # no state holds the attributes that the snapshot leaves out
            self.version += 1
        return has_changed or version != self.version

    def _describe_live(self) -> bool:
        """Note the keys of the live contents, and tell whether all of them can be copied."""
        maker = KeyMaker(self._copier)
        self._seen = self._without_bookkeeping(self._describe(self._live_contents(), maker))
        return not maker.met_the_uncopyable

    @property
    def was_changed_by_hand(self) -> bool:
        """Whether the last look found a change to something that `reset` never names."""
        return any(self.reset_names.isdisjoint(map(name_of, path)) for path in self.changed_from_outside)

    @functools.cached_property
    def reset_names(self) -> set[str]:
        """The names that `reset` may use."""
        program = Program(self.lives, ["reset"])
        program.extend(self.inventory.program.classes, self.inventory.survey.functions)
        return program.names

    def review(self) -> bool:
        """Have the next look sort again if steps have been seen to replace what is fixed, and tell whether it will."""
        self._is_spoilt |= self.fixed.lies_within(self._usage.written - self._sorted_for.written)
        return self._is_spoilt

    def _has_news(self, survey: Survey) -> bool:
        """Tell whether a survey, which has stopped at what is fixed already, found a reason to sort again."""
        program = self.inventory.program
        codes = {function.__code__ for function in self.inventory.survey.functions}
        has_code = any(program.follows(kind.__module__) for kind in survey.classes - program.classes)
        has_code |= any(function.__code__ not in codes for function in survey.functions)
        has_engines = self._engines != self._copier.engines.all
        return bool(has_code or has_engines or survey.uncopyable or any(survey.split(self._usage.written, ())))

    def _sort(self) -> None:
        earlier = None if self._is_spoilt else self._fixed
        self._is_spoilt = True  # until it is done
        self._keys: dict[Hashable, tuple[Hashable, Frozen | Flat]] = {}
        self._take_inventory()
        usage = self._usage
        program = self.inventory.program
        survey = self.inventory.survey
        variables = [*program.variables.values(), *self._added]
        labels = [variable.label for variable in variables]
        declared = {path for name in usage.bookkeeping for path in paths_of(name, self.lives, labels)}
        usage.written |= declared
        usage.generators |= self.inventory.outside.global_generators()
        nodes, pinned = survey.split(usage.written, [one.get() for one in variables if not self._may_move(one)])
        copied = survey.nodes.keys() - {id(node.value) for node in (*nodes, *pinned)} - self._copier.twins.keys()
        self.moving = [one for one in variables if self._may_move(one) or id(one.get()) in copied]
        steady = [one for one in variables if one not in self.moving]
        self._fixed = Fixed(nodes, pinned, steady, self._copier, earlier)
        #: Of the twin's copies of what is fixed.
        self.fixed_ids = set(map(id, self._fixed.twins))
        if self._fixed.is_new:
            self.version += 1
        replaced = [one for one, value in zip(steady, self._fixed.values, strict=True) if one.get() is not value]
        self.borrowed = [variable.key for variable in (*self.moving, *replaced)]
        self._classes = [kind for kind in program.classes if not kind.__module__.startswith("gymnasium.")]
        if "cache_clear" in program.names:  # what such a cache holds depends on the state
            self._caches = [value for value in self._fixed.values if isinstance(value, objects.CACHE)]
        self._holders = [*self._twins, *self._fixed.pinned]
        #: The path of each of a state's contents.
        self.roots = [*map(root_of, self.lives), *self._fixed.pinned_paths, *((one.label,) for one in self.moving)]
        self.bookkeeping = Bookkeeping(declared, self.roots)
        self._sorted_for = copy.deepcopy(usage)
        self._is_spoilt = False

    def _take_inventory(self) -> None:
        copier = self._copier
        copier.twins.clear()
        copier.twins.update(self._layer_twins)
        copier.overrides.clear()
        copier.engines.start_counting()
        copier.engines.find_in(objects.attributes(self.lives[0].unwrapped).values())
        if self._second:
            self._second.start_again()
        self.inventory = Inventory(self.lives, self._entries, copier, self._second_env, self._has_snapshot)
        copier.engines.drop_unused()
        self._engines = list(copier.engines.all)
        if self._second:
            self._second.mirror()

    def _may_move(self, variable: Variable) -> bool:
        is_assigned = variable.name in self.inventory.program.stored and not isinstance(variable.owner, type)
        return is_assigned or (variable.label,) in self._usage.written or is_random(variable.get())

    def _second_env(self) -> SecondEnv:
        if self._second is None:
            self._second = SecondEnv(maker_of(self.lives[0]))
        self._copier.engines.add(self._second)
        return self._second

    def _live_contents(self) -> list[Any]:
        return self._contents([*self.lives, *self.fixed.live_pinned])

    def _contents(self, holders: Sequence[object]) -> list[Any]:
        return [*map(self._copier.attributes_of, holders), *[variable.get() for variable in self.moving]]

    def read_live(self) -> Frozen:
        self._start = self._live_contents()
        self._start_key: list[Hashable] = []
        self.bookkeeping.start_again()
        return self._copier.freeze(self._start)

    def make_loan(self, layers: Sequence[object]) -> Loan:
        return Loan([*self.moving, *self.fixed.variables], self._classes, self._usage.generators, layers)

    def lend_values(self) -> None:
        """Give the variables that no step assigns to the twin's copies of their values."""
        for variable, value in zip(self.fixed.variables, self.fixed.values, strict=True):
            variable.set(value)

    def clear_caches(self) -> None:
        for cache in self._caches:
            cache.cache_clear()

    def save(self) -> Frozen | Flat:
        contents = self._contents(self._holders[self._first_saved :])
        if self.uses_scratch:
            return self.bookkeeping.freeze(contents, self._first_saved, self._copier)
        flat = None if self.moving else as_flat(contents, self._copier)
        return flat or self._copier.freeze(contents)

    @property
    def uses_scratch(self) -> bool:
        return bool(self.bookkeeping.places) and not self._usage.needs_its_bookkeeping

    def follow(self, live_state: Frozen) -> None:
        try:
            self.restore(live_state)
        except Exception as error:
            raise Uncopyable(f"rebuilding its objects raised {error!r}") from error

    def restore(self, saved: Frozen | Flat) -> None:
        if isinstance(saved, Flat):
            contents = saved.thaw()
        else:
            contents = Copier.thaw(Bookkeeping.filled(saved) if self.bookkeeping.places else saved)
        for variable in reversed(self.moving):
            variable.set(contents.pop())
        for holder in reversed(self._holders[len(self._holders) - len(contents) :]):
            objects.set_attributes(holder, contents.pop())
        if self._caches:
            self.clear_caches()

    def size(self, saved: Frozen | Flat) -> int:
        return 2 * saved.size()  # its key takes as much again

    def key(self, saved: Frozen | Flat) -> Hashable:
        alike = saved.signature()
        if alike not in self._keys:
            if len(self._keys) % _KEYS_FOR_A_LOOK == 0 and len(self._keys) * self.size(saved) > _REMEMBERED_BYTES:
                self._keys.clear()
            self._keys[alike] = tuple(self._without_bookkeeping(self.describe_saved(saved))), saved
        return self._keys[alike][0]

    def describe_saved(self, saved: Any) -> list[Hashable]:
        """Return a key for each of the `roots`. That of a layer which a snapshot saves is None."""
        if self._copier.deep_copied:  # nobody can read what those parts hold
            return [object()] * len(self.roots)
        contents = saved.tables if isinstance(saved, Flat) else Copier.thaw(saved)
        return [None] * self._first_saved + self._describe(contents, KeyMaker(self._copier))

    def _describe(self, contents: list[Any], maker: KeyMaker) -> list[Hashable]:
        holders = len(contents) - len(self.moving)
        return [*map(maker.of_attributes, contents[:holders]), *map(maker.of, contents[holders:])]

    def _without_bookkeeping(self, keys: list[Hashable]) -> list[Hashable]:
        for at, labels in self.bookkeeping.places:
            keys[at] = without(keys[at], labels)
        return keys

    def _changes(self, before: list[Hashable], after: list[Hashable]) -> set[Path]:
        triples = zip(before, after, self.roots, strict=False)
        return {path for one, other, root in triples for path in differences(one, other, root)}

    def changes_since_follow(self) -> set[Path]:
        """Return the places in which the twin differs from the live state that it took."""
        self._start_key = self._start_key or self._describe(self._start, KeyMaker(self._copier))
        return self._changes(self._start_key, self._describe(self._contents(self._holders), KeyMaker(self._copier)))

    def note_writes(self) -> None:
        self._usage.written |= self.changes_since_follow()

    def generators(self) -> list[Generator]:
        """Return the generators that the twin holds."""
        survey = Survey(self._copier)
        survey.add([(root_of(live), twin) for live, twin in zip(self.lives, self._twins, strict=True)], are_layers=True)
        return survey.generators

    def spoil(self, paths: set[Path], variables: list[Variable]) -> None:
        """Note that steps have written to what was fixed, or made class variables. The next look sorts again."""
        self._usage.written |= paths | {(variable.label,) for variable in variables}
        self._added += variables
        self._is_spoilt = True

    def for_a_worker(self) -> tuple["Attributes", list[object]]:
        """Return a copy that is to be sent and then given to `arrive`, and the instances that are to be sent empty."""
        sent = copy.copy(self)
        sent._fixed, empty = self.fixed.for_a_worker()
        sent.bookkeeping = Bookkeeping(self.bookkeeping.paths, self.roots)
        for name in _NOT_FOR_A_WORKER:
            vars(sent).pop(name, None)
        return sent, empty

    def arrive(self, copier: Copier) -> None:
        self._copier = copier
        self.fixed.arrive(copier)
