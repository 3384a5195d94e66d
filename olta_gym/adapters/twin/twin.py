"""The private copy of somebody else's env, on which an agent plans."""

import copy
from collections.abc import Hashable, Iterable
from typing import TypeAlias

import gymnasium as gym

from olta_gym.adapters.engines.base import Provider, Uncopyable
from olta_gym.adapters.engines.registry import Engines, copying_package, tolerance_of
from olta_gym.adapters.twin.attributes import objects
from olta_gym.adapters.twin.attributes.copying import Copier, Frozen
from olta_gym.adapters.twin.attributes.provider import Attributes
from olta_gym.adapters.twin.borrowing import Claim, Loan
from olta_gym.adapters.twin.code.program import packages_of
from olta_gym.adapters.twin.generators import TwinNoise
from olta_gym.adapters.twin.original import Original
from olta_gym.adapters.twin.refusals import refusal
from olta_gym.adapters.twin.snapshot_providers import BuiltInSnapshot, provider_of
from olta_gym.adapters.twin.wrappers import draws_observations, layers_of
from olta_gym.model import LateWrite

#: A twin's state: what each of its providers has saved.
Saved: TypeAlias = list[object]
STEPPING = ("step", "action_masks")
_COST_OF_AN_ENGINES_AUDIT = 10_000  # in the units of a watch's cost
_ENGINE = "the engine"  # the root of the paths into one


class Twin:
    """Copies of the original's layers, of which `top` is the one to step. `entries` are the methods to be called.

    Its state comes from up to three providers: its engines, its attributes and its snapshot.
    A decision starts with `look` and ends with `release`. If it simulates, it calls `follow` first and `audit` last.
    """

    def __init__(self, original: Original, noise: TwinNoise, entries: Iterable[str] = STEPPING) -> None:
        self.original = original
        self.usage = original.usage
        self.noise = noise
        self._entries = entries
        lives = original.layers
        snapshot = original.snapshot
        is_built_in = snapshot is not None and snapshot.is_built_in
        self.layers: list[gym.Env] = [objects.new_shell(type(layer)) for layer in lives]  # type: ignore[misc]
        self.inner = self.layers[0]
        self.top = self.layers[-1]
        self.engines = Engines(noise.generator, noise.real, are_saved=is_built_in or snapshot is None)
        self._copier = Copier(noise, self.engines)
        self._copier.draws = not is_built_in or any(map(draws_observations, lives))
        self._copier.own_packages = packages_of(lives)
        self._pair_layers()
        self._snapshot = provider_of(lives[0], self.inner, snapshot, self._copier) if snapshot else None
        self.attributes: Attributes | None = None
        first = 1 if is_built_in else 0
        if lives[first:]:
            has_snapshot = snapshot is not None and not is_built_in
            self.attributes = Attributes(
                lives[first:], self.layers[first:], self._copier, self.usage, has_snapshot, entries
            )
        if isinstance(self._snapshot, BuiltInSnapshot):
            self._snapshot.holds_all_engines = self.attributes is None
        #: Those that have something to save, as of the last look.
        self._savers: list[Provider] = []
        self._claim = Claim()
        self._loan: Loan | None = None

    def _pair_layers(self) -> None:
        twins = self._copier.twins
        for live, twin in zip(self.original.layers, self.layers, strict=True):
            twins[id(live)] = twin
            twins[id(twin)] = twin
        for layer in layers_of(self.original.env)[1:]:  # a wrapper that is left out stands for the next one in
            twins.setdefault(id(layer), twins[id(layer.env)])

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        return Twin, (self.original, self.noise, self._entries)  # it knows objects by their ids, so it starts again

    @property
    def _providers(self) -> list[Provider]:
        """In the order in which they restore. A user's `restore` has the last word."""
        return [provider for provider in (self.engines, self.attributes, self._snapshot) if provider]

    @property
    def tolerance(self) -> float:
        return max([0.0, *(engine.tolerance for engine in self.engines.all), *map(tolerance_of, self._copier.native)])

    @property
    def has_keys(self) -> bool:
        """Whether `keys` are equal for equal states."""
        return not self._copier.deep_copied

    @property
    def lacks_parts(self) -> bool:
        """Whether some attributes could not be copied at all."""
        return bool(self._copier.left_out)

    @property
    def method(self) -> str:
        """How it is copied, in words."""
        helpers = [*(engine.name for engine in self.engines.all), *map(copying_package, self._copier.native)]
        if self._copier.deep_copied:
            helpers.append("its own __deepcopy__")
        first = self.original.snapshot.name if self.original.snapshot else "its attributes"
        return ", with ".join([first, *dict.fromkeys(filter(None, helpers))])

    @property
    def edition(self) -> Hashable:
        """It changes when the states and transitions sampled before are void."""
        versions = [provider.version for provider in self._providers]
        return self._copier, *versions, *[engine.edition for engine in self.engines.all]

    def look(self, is_new_episode: bool = False) -> bool:
        """Tell whether the live env has changed since the last look as no step would change it."""
        try:
            if self.attributes:
                self._claim.take(self.attributes.borrowed)
            self._save_written_parts()
            changes = [provider.look(is_new_episode) for provider in (self.engines, self._snapshot) if provider]
            if self.attributes:  # last, so that it finds the engines that the snapshot has met
                changes.append(self.attributes.look(is_new_episode))
            self._save_written_parts()
        except (Uncopyable, RecursionError) as error:
            raise refusal(self.inner, f"it cannot be copied ({error})") from error
        self._savers = [provider for provider in self._providers if provider.has_state]
        return any(changes)

    def _save_written_parts(self) -> None:
        for engine in self.engines.all if self.attributes else ():
            engine.save_too([path[1] for path in self.usage.written if path[0] == _ENGINE])

    def follow(self, last_action: object = None) -> Saved:
        """Take the state that the live env had at the last look, and return it saved. `last_action` led there."""
        providers = self._providers
        try:
            live_states = [provider.read_live() for provider in providers]
            self.borrow()
            for provider, live_state in zip(providers, live_states, strict=True):
                provider.follow(live_state)
        except Uncopyable as error:
            raise refusal(self.inner, f"it cannot be copied ({error})") from error
        saved = self.save()
        if last_action is not None and any(engine.sticky for engine in self.engines.all):
            self.top.step(last_action)  # only so do we learn what the wrappers make of it
            self.restore(saved)
            for engine in self.engines.all:
                engine.assume_last_action()
            saved = self.save()
        return saved

    def borrow(self) -> None:
        """Give the variables and the generators that it shares with the live env its own values, until `release`."""
        if self.attributes and not self._loan:
            self._claim.take([*self.attributes.borrowed, *self.usage.generators])
            self._loan = self.attributes.make_loan(self.layers)
            self._loan.silence_loggers()
            self.attributes.lend_values()

    def release(self) -> None:
        """Give back all that it has borrowed. If that is interrupted, another call finishes it."""
        if not self.attributes:
            return
        if self._loan:
            self._loan.end()
            self.attributes.clear_caches()
            self._loan = None
        self._claim.drop()

    def save(self) -> Saved:
        saved = []
        try:
            for provider in self._savers:
                saved.append(provider.save())
        except Uncopyable as error:
            raise refusal(self.inner, f"a step makes something that cannot be copied ({error})") from error
        return saved

    def restore(self, saved: Saved) -> None:
        at = 0
        for provider in self._savers:  # `zip` would take as long as a small restore does
            provider.restore(saved[at])
            at += 1  # noqa: SIM113

    def keys(self, states: list[Saved]) -> list[Hashable]:
        """Return for each state a key that is equal only where the same can follow, given the same steps left."""
        columns = [[provider.key(state[at]) for state in states] for at, provider in enumerate(self._savers)]
        return columns[0] if len(columns) == 1 else list(zip(*columns, strict=True))

    def size(self, saved: Saved) -> int:
        """Estimate the bytes that a saved state takes."""
        return sum(provider.size(part) for provider, part in zip(self._savers, saved, strict=True))

    def whole_key(self, saved: Saved) -> tuple[list[Hashable], list[Hashable]]:
        """Return the keys of the attributes, declared ones included, and apart from them the other providers' keys."""
        attributes: list[Hashable] = []
        others = []
        for provider, part in zip(self._savers, saved, strict=True):
            if isinstance(provider, Attributes):
                attributes = provider.describe_saved(part)
            else:
                others.append(provider.key(part))
        return attributes, others

    @property
    def cost_of_an_audit(self) -> int:
        attributes = self.attributes.fixed.cost if self.attributes else 0
        return attributes + _COST_OF_AN_ENGINES_AUDIT * len(self.engines.all)

    def audit(self) -> None:
        """Raise if steps have changed what was taken to be fixed."""
        if not (self.attributes and self._loan):
            return
        paths = self.attributes.fixed.writes()
        variables = self._loan.new_variables()
        if self.engines.has_state:
            paths |= {(_ENGINE, part) for engine in self.engines.all for part in engine.late_writes()}
        if paths or variables:
            self.attributes.spoil(paths, variables)
            raise LateWrite(paths)

    def for_a_worker(self) -> tuple[dict[int, object], list[object]]:
        """Return what is to stand there for this twin and for the live objects, by id, and what is to arrive empty."""
        sent = object.__new__(_Sent)
        vars(sent).update(vars(self), original=None, _loan=None)
        substitutes: dict[int, object] = {id(self): sent}
        substitutes |= {id(layer): self._copier.twins[id(layer)] for layer in layers_of(self.original.env)}
        substitutes[id(self._copier)] = self._copier.for_a_worker()
        empty = list[object](self.layers)
        if self.attributes:
            substitutes[id(self.attributes)], instances = self.attributes.for_a_worker()
            empty += instances
        if isinstance(self._snapshot, BuiltInSnapshot):
            substitutes[id(self._snapshot)] = snapshot = copy.copy(self._snapshot)
            vars(snapshot).update(_own=None, _rules={})
        return substitutes, empty

    def arrive(self) -> None:
        """Make ready in a worker process."""
        self._copier.arrive()
        self._copier.twins.update({id(layer): layer for layer in self.layers})
        if self.attributes:
            self.attributes.arrive(self._copier)

    @property
    def fixed_objects(self) -> list[object]:
        return self.attributes.fixed.twins if self.attributes else []

    def inner_attributes(self) -> Frozen:
        """Freeze the bare env's attributes for a worker, where a snapshot would not restore them."""
        return self._copier.freeze(self._copier.attributes_of(self.inner))


class _Sent(Twin):
    __reduce__ = object.__reduce__  # type: ignore[assignment]
