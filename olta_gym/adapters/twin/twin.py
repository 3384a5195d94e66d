"""The private copy of somebody else's env, on which an agent plans."""

import contextlib
import copy
from collections.abc import Hashable, Iterable
from typing import NamedTuple

import gymnasium as gym

from olta_gym.adapters.engines.base import Native, Uncopyable
from olta_gym.adapters.engines.registry import Engines, copying_package, tolerance_of
from olta_gym.adapters.engines.snapshot import Follow, Snapshot
from olta_gym.adapters.twin.attributes import objects
from olta_gym.adapters.twin.attributes.copying import Copier, Frozen
from olta_gym.adapters.twin.attributes.kinds import Attributes
from olta_gym.adapters.twin.attributes.survey import Path
from olta_gym.adapters.twin.generators import TwinNoise
from olta_gym.adapters.twin.known_env import KnownEnv
from olta_gym.adapters.twin.refusals import refusal
from olta_gym.adapters.twin.shared import Loan
from olta_gym.adapters.twin.wrappers import draws_observations, layers_of
from olta_gym.model import LateWrite

STEPPING = ("step", "action_masks")
_ENGINES_AUDIT = 10_000  # in the units of a watch's cost
_ENGINE = "the engine"  # the root of the paths into one


class Saved(NamedTuple):
    """A twin's state: what its snapshot saved, its attributes, and its engines."""

    inner: object
    attributes: Frozen | None
    engines: list[object]


class Twin:
    """Twins of the `kept` layers of `env`, inside out. `top` is the one to step.

    A decision starts with `look`. If it simulates, it goes on with `follow`, and ends with `audit` and `release`.
    `written` are the places that steps have been seen to change, which all twins of one env share.
    """

    def __init__(
        self,
        env: gym.Env,
        kept: list[gym.Env],
        snapshot: Snapshot | None,
        noise: TwinNoise,
        written: set[Path],
        entries: Iterable[str] = STEPPING,
    ) -> None:
        self._arguments = env, kept, snapshot, noise, written, entries
        self._live, self._snapshot, self._noise, self.written = kept[0], snapshot, noise, written
        self.layers: list[gym.Env] = [objects.new_shell(type(layer)) for layer in kept]  # type: ignore[misc]
        self.inner, self.top = self.layers[0], self.layers[-1]
        self.engines = Engines(noise.generator, noise.real)
        self._copier = copier = Copier(noise, self.engines)
        copier.twins.update({id(one): pair[1] for pair in zip(kept, self.layers, strict=True) for one in pair})
        for layer in layers_of(env)[1:]:  # a wrapper that is left out stands for the next one in
            copier.twins.setdefault(id(layer), copier.twins[id(layer.env)])
        is_known = snapshot is not None and snapshot.follow is not Follow.RESTORE
        copier.draws = not is_known or any(map(draws_observations, kept))
        self._known = KnownEnv(kept[0], self.inner, snapshot, copier) if snapshot and is_known else None
        self._copies_snapshots = bool(snapshot and snapshot.needs_copying)
        self._saves_engines = snapshot is None or is_known
        self.attributes: Attributes | None = None
        if len(kept) > is_known:
            has_snapshot = snapshot is not None and not is_known
            self.attributes = Attributes(
                kept[is_known:], self.layers[is_known:], copier, written, has_snapshot, entries
            )
        self._loan: Loan | None = None

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        return Twin, self._arguments  # it knows objects by their ids, so it starts again

    @property
    def tolerance(self) -> float:
        return max([0.0, *(engine.tolerance for engine in self.engines.all), *map(tolerance_of, self._copier.native)])

    @property
    def method(self) -> str:
        """How it is copied, in words."""
        native = map(copying_package, self._copier.native)
        names = dict.fromkeys(filter(None, [*(engine.name for engine in self.engines.all), *native]))
        return (self._snapshot.name if self._snapshot else "its attributes") + "".join(f", with {one}" for one in names)

    @property
    def edition(self) -> Hashable:
        """It changes when the states and transitions sampled before are void."""
        parts = (part.edition for part in (self._known, self.attributes, self.engines) if part)
        return self._copier, *parts

    def look(self, is_new_episode: bool = False) -> bool:
        """Whether the live env has changed since the last look as no step would change it."""
        try:
            self._save_written_parts()
            has_changed = self.engines.mirror()
            if self._known:
                has_changed |= self._known.look(drops_engines=not self.attributes)
            if self.attributes:
                has_changed |= self.attributes.look(is_new_episode)
            self._save_written_parts()
        except (Uncopyable, RecursionError) as error:
            raise refusal(self._live, f"it cannot be copied ({error})") from error
        return has_changed

    def _save_written_parts(self) -> None:
        for engine in self.engines.all if self.attributes else ():
            engine.save_too([path[1] for path in self.written if path[0] == _ENGINE])

    def follow(self, last_action: object = None) -> Saved:
        """Take the state that the live env had at the last look, and return it saved. `last_action` led there."""
        snapshot, copier = self._snapshot, self._copier
        if self._known:
            self._known.follow()
        elif snapshot:
            users = snapshot.save(self._live)
            with contextlib.suppress(Exception):  # an engine's own kind of snapshot
                users = copier.thaw(copier.freeze(users))  # in case it holds the live env's arrays
        if self.attributes:
            start = self.attributes.read_live()
            self.borrow()
            self.attributes.restore(start)
        if snapshot and not self._known:
            snapshot.restore(self.inner, users)
        for engine in self.engines.all:
            engine.finish_restore()
        saved = self.save()
        if last_action is not None and any(engine.sticky for engine in self.engines.all):
            self.top.step(last_action)  # only so do we learn what the wrappers make of it
            self.restore(saved)
            for engine in self.engines.all:
                engine.assume_last_action()
            saved = self.save()
        return saved

    def borrow(self) -> None:
        """What the twin shares with the live env, until `release`."""
        if self.attributes and not self._loan:
            self._loan = self.attributes.borrow(self.layers)

    def release(self) -> None:
        if loan := self._loan:
            self._loan = None
            loan.end()

    def save(self) -> Saved:
        inner = self._snapshot.save(self.inner) if self._snapshot else None
        if self._copies_snapshots:
            inner = self._copier.freeze(inner)
        engines = [engine.save() for engine in self.engines.all] if self.engines.all and self._saves_engines else []
        attributes = self.attributes.save() if self.attributes else None
        return tuple.__new__(Saved, (inner, attributes, engines))  # half the time of calling the class

    def restore(self, saved: Saved) -> None:
        inner, attributes, engines = saved
        if engines:
            for engine, state in zip(self.engines.all, engines, strict=True):
                engine.restore(state)
        if attributes:
            assert self.attributes
            self.attributes.restore(attributes)
            for engine in self.engines.all:
                engine.finish_restore()
        if self._snapshot:
            self._snapshot.restore(self.inner, self._opened(inner) if self._copies_snapshots else inner)

    def _opened(self, inner: Native) -> object:
        return Copier.thaw(inner) if self._copies_snapshots else inner

    def keys(self, states: list[Saved], whole: bool = False) -> list[Hashable]:
        """Equal only where the same can follow, given the same steps left. With `whole`, bookkeeping counts too."""
        if self._snapshot and not (self.attributes or self.engines.all):  # the same, but quicker
            return [self._snapshot.key(state[0]) for state in states]
        return [self._key(*state, whole) for state in states]

    def _key(self, inner: object, attributes: Frozen | None, engines: list[object], whole: bool) -> Hashable:
        return (
            self._snapshot.key(self._opened(inner)) if self._snapshot else None,
            self.attributes.key(attributes, whole) if self.attributes and attributes else None,
            *(engine.key(state) for engine, state in zip(self.engines.all, engines, strict=False)),
        )

    @property
    def cost_of_an_audit(self) -> int:
        return (self.attributes.fixed.cost if self.attributes else 0) + _ENGINES_AUDIT * len(self.engines.all)

    def audit(self) -> None:
        """Raise if steps have changed what was taken to be fixed."""
        if not (self.attributes and self._loan):
            return
        paths, variables = self.attributes.fixed.writes(), self._loan.new_variables()
        if self._saves_engines:
            paths |= {(_ENGINE, part) for engine in self.engines.all for part in engine.late_writes()}
        if paths or variables:
            self.attributes.spoil(paths, variables)
            raise LateWrite(paths)

    def for_a_worker(self) -> tuple[dict[int, object], list[object]]:
        """What is to stand there for this twin and for the live objects, by their ids; and what is to arrive empty."""
        sent, empty = object.__new__(_Sent), list[object](self.layers)
        vars(sent).update(vars(self), _arguments=None, _live=None, _known=None, _loan=None)
        sent._copier = copy.copy(self._copier)
        sent._copier.forget_objects()
        if self.attributes:
            sent.attributes, instances = self.attributes.for_a_worker()
            empty += instances
        substitutes = {id(layer): self._copier.twins[id(layer)] for layer in layers_of(self._arguments[0])}
        return substitutes | {id(self): sent}, empty

    def arrive(self) -> None:
        """In a worker."""
        self._copier.twins.update({id(layer): layer for layer in self.layers})
        if self.attributes:
            self.attributes.arrive(self._copier)

    @property
    def fixed_objects(self) -> list[object]:
        return self.attributes.fixed.twins if self.attributes else []

    def inner_attributes(self) -> Frozen:
        """For a worker, where a snapshot would not restore them."""
        return self._copier.freeze(objects.attributes(self.inner))


class _Sent(Twin):
    __reduce__ = object.__reduce__  # type: ignore[assignment]
