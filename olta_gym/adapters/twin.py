"""The private twin of somebody else's env, on which an agent plans."""

import contextlib
import copy
import types
from collections.abc import Hashable
from typing import Any, NamedTuple

import gymnasium as gym

from olta_gym.adapters.copying import Copier, Frozen, attributes, first_difference, set_attributes
from olta_gym.adapters.engines.registry import Engines
from olta_gym.adapters.generators import TwinNoise
from olta_gym.adapters.snapshots import Follow, Snapshot
from olta_gym.adapters.spare import Spare
from olta_gym.adapters.tables import Table, Tables
from olta_gym.adapters.wrappers import draws_observations, layers_of

_SETTINGS = (int, float, str, bool, type(None))


def refusal(env: gym.Env, cause: str) -> ValueError:
    name = type(env.unwrapped).__name__
    return ValueError(
        f"cannot plan on {name}: {cause}. Say how to save and restore all of its state:\n\n"
        "    olta_gym.register_snapshot(\n"
        f"        {name},\n"
        "        save=lambda env: (env.position, list(env.items)),\n"
        "        restore=lambda env, saved: vars(env).update(position=saved[0], items=list(saved[1])),\n"
        "    )\n\n"
        "or give the agent an olta_gym.Model in place of the env."
    )


class Saved(NamedTuple):
    """A twin's state: what its snapshot saved, its copied layers, its engines, and its counts of steps."""

    inner: Any
    layers: Frozen | None
    engines: list[Any]
    counts: tuple[int, ...]


class Contents(NamedTuple):
    """All the attributes of a twin's layers, its tables, and the name of an attribute that a spare env lends it."""

    layers: Frozen
    tables: tuple[int, list[Table]]
    lent: Hashable


_spares: dict[type, Spare] = {}  # of a worker, which gets a new twin at each decision


class Twin:
    """Twins of the `kept` layers of `env`, inside out. `top` is the one to step."""

    def __init__(self, env: gym.Env, kept: list[gym.Env], snapshot: Snapshot | None, noise: TwinNoise) -> None:
        self._env, self._live, self._snapshot, self._noise = env, kept, snapshot, noise
        self.layers: list[Any] = [object.__new__(type(layer)) for layer in kept]
        self.inner, self.top = self.layers[0], self.layers[-1]
        self.engines, self.tables = Engines(noise.generator, noise.real), Tables()
        self.spare: Spare | None = None
        self._make_copier()
        self._copied = self.layers[1:] if snapshot else self.layers  # those saved by copying
        self._saves_engines = snapshot is None or snapshot.follow is not Follow.RESTORE
        self._own: dict[str, Any] | None = None
        #: The attributes of copied layers that count steps, as (layer, name). They are saved apart from the rest.
        self.counters: list[tuple[int, str]] = []

    def _make_copier(self) -> None:
        twins = {id(one): pair[1] for pair in zip(self._live, self.layers, strict=True) for one in pair}
        for layer in layers_of(self._env)[1:]:  # a wrapper that is left out stands for the next one in
            twins.setdefault(id(layer), twins[id(layer.env)])
        self._copier = Copier(twins, self._noise, self.engines, self.tables)

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_copier": None}  # it knows objects by their ids

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._make_copier()

    @property
    def tolerance(self) -> float:
        return max((engine.tolerance for engine in self.engines.all), default=0.0)

    def follow(self, last_action: Any = None) -> Saved:
        """Put the twin in the live env's state, and return that state saved. `last_action` led there."""
        snapshot, live = self._snapshot, self._live[0]
        self.tables.start_again()
        try:
            self.engines.mirror(vars(live).values())
        except Exception as error:
            raise refusal(live, str(error)) from error
        if snapshot is None or snapshot.follow is Follow.COPY:
            self._copy_from_live(0)
        elif snapshot.follow is Follow.SHARE:
            self._share(snapshot)
            self._copy_from_live(1)
        else:
            self._restore_from_live(snapshot)
            self._copy_from_live(1)
        self.engines.drop_unused()
        self._quieten()
        saved = self.save()
        if last_action is not None and any(engine.sticky for engine in self.engines.all):
            self.top.step(last_action)  # only so do we learn what the wrappers make of it
            self.restore(saved)
            for engine in self.engines.all:
                engine.assume_last_action()
            saved = self.save()
        return saved

    def save(self) -> Saved:
        inner = self._snapshot.save(self.inner) if self._snapshot else None
        engines = self.engines.all
        engines = [engine.save() for engine in engines] if engines and self._saves_engines else []
        if not self._copied:
            return tuple.__new__(Saved, (inner, None, engines, ()))  # half the time of calling the class
        values, first = [attributes(layer) for layer in self._copied], len(self.layers) - len(self._copied)
        counts = tuple([values[layer - first].pop(name) for layer, name in self.counters])
        return Saved(inner, self._copier.freeze(values), engines, counts)

    def integers(self) -> dict[tuple[int, str], int]:
        """The attributes that could be counters."""
        first = len(self.layers) - len(self._copied)
        values = (
            ((at, name), value) for at, layer in enumerate(self._copied, first) for name, value in vars(layer).items()
        )
        return {place: value for place, value in values if type(value) is int}

    def restore(self, saved: Saved) -> None:
        inner, layers, engines, counts = saved
        if engines:
            for engine, state in zip(self.engines.all, engines, strict=True):
                engine.restore(state)
        if self._snapshot:
            self._snapshot.restore(self.inner, inner)
        if layers:
            for layer, values in zip(self._copied, self._copier.thaw(layers), strict=True):
                set_attributes(layer, values)
            for (layer, name), count in zip(self.counters, counts, strict=True):
                vars(self.layers[layer])[name] = count

    def for_a_worker(self) -> tuple[dict[int, object], Contents]:
        """What is to stand there for this twin and for the live layers, by their ids; and what the layers hold."""
        detached = copy.copy(self)
        vars(detached).update(_env=self.inner, _own=None, spare=None)
        values = [attributes(layer) for layer in self.layers]
        if self.spare:
            values[0] = self.spare.readable(values[0])
        contents = Contents(self._copier.freeze(values), self.tables.contents(), self.spare and self.spare.names[0])
        return {**self._copier.twins, id(self): detached}, contents

    def take_contents(self, contents: Contents) -> None:
        """In a worker, where its layers arrive empty."""
        self.tables.take_contents(*contents.tables)
        for layer, values in zip(self.layers, self._copier.thaw(contents.layers), strict=True):
            set_attributes(layer, values)
        if contents.lent is not None:
            values, kind = attributes(self.inner), type(self.inner)
            if kind not in _spares:
                _spares[kind] = Spare(self.inner, self._can_copy, str(contents.lent))
            _spares[kind].fill(self.inner, values, self._copier)

    def stop_sharing_a_table(self, saved: Saved) -> None:
        """Make one more large array writable, and go back to a saved state."""
        self.tables.stop_sharing_one()
        self.restore(saved)

    def key(self, saved: Saved) -> Hashable:
        """Equal only for states that are equal but for their counts of steps."""
        inner, layers, engines, _ = saved
        key = self._snapshot.key(inner) if self._snapshot else None
        if engines:
            key = key, *(engine.key(state) for engine, state in zip(self.engines.all, engines, strict=True))
        if layers:
            shared = [id(value) for value in layers.replacements if type(value) in (Table, types.FunctionType)]
            key = key, layers.data, *shared
        return key

    def _copy_from_live(self, first: int) -> None:
        """All at once, so that what a wrapper shares with the env stays shared."""
        lives, twins = self._live[first:], self.layers[first:]
        if not lives:
            return
        theirs = [attributes(live) for live in lives]
        try:
            copies = self._copier.copy_from_env(theirs, share_tables=first > 0 or not self._snapshot)
        except Exception as error:
            live = next((one for one in lives if not self._can_copy(attributes(one))), lives[0])
            name = self._culprit(attributes(live))
            raise self._refusal(live, f"its attribute {name!r} cannot be copied ({error})") from error
        for live, twin, originals, values in zip(lives, twins, theirs, copies, strict=True):
            set_attributes(twin, values)
            if self._snapshot and twin is self.inner:
                continue
            for name in originals:
                if place := first_difference(originals[name], values[name], self._copier, name, set()):
                    raise self._refusal(live, f"a copy of it loses {place}")

    def _refusal(self, layer: gym.Env, cause: str) -> ValueError:
        if layer is self._live[0]:
            return refusal(layer, cause)
        return ValueError(
            f"cannot plan through the wrapper {type(layer).__name__}: {cause}; give the agent the env inside"
        )

    def _can_copy(self, value: Any) -> bool:
        try:
            self._copier.thaw(self._copier.freeze(value))
        except Exception:
            return False
        return True

    def _culprit(self, values: dict[str, Any]) -> str:
        """The first attribute with which those so far cannot be copied."""
        names = list(values)
        for count, name in enumerate(names, 1):
            if not self._can_copy([values[one] for one in names[:count]]):
                return name
        return "?"

    def _share(self, snapshot: Snapshot) -> None:
        live, values = vars(self._live[0]), vars(self.inner)
        if self._own is None:
            self._own = {name: make(live[name]) for name, make in snapshot.own.items()}
        values.update(live, **self._own)
        for name, value in live.items() if self.engines.all else ():
            if not isinstance(value, _SETTINGS) and (counterpart := self.engines.counterpart(value)) is not None:
                values[name] = counterpart
        if self._own:
            self._quieten()
            snapshot.restore(self.inner, snapshot.save(self._live[0]))

    def _restore_from_live(self, snapshot: Snapshot) -> None:
        """The env is copied once a decision, not once a simulation, and so it shares no tables."""
        self._copy_inner()
        saved = snapshot.save(self._live[0])
        with contextlib.suppress(Exception):  # an engine's own kind of snapshot
            saved = self._copier.thaw(self._copier.freeze(saved))  # in case it holds the live env's arrays
        snapshot.restore(self.inner, saved)

    def _copy_inner(self) -> None:
        live = self._live[0]
        theirs = attributes(live)
        if self.spare is None and not self._can_copy(theirs):
            self.spare = Spare(live, self._can_copy, self._culprit(theirs))
        try:
            if self.spare:
                self.spare.fill(self.inner, theirs, self._copier)
            else:
                vars(self.inner).update(self._copier.copy_from_env(theirs, share_tables=False))
        except Exception as error:
            raise ValueError(f"cannot plan on {type(live).__name__}: a part cannot be copied ({error})") from error
        self._quieten()

    def _quieten(self) -> None:
        """No window, and none of the noise that is yet to come."""
        values = vars(self.inner)
        built_in = self._snapshot is not None and self._snapshot.follow is not Follow.RESTORE
        if values.get("render_mode") == "human" or (built_in and not any(map(draws_observations, self.layers))):
            values["render_mode"] = None
        values["_np_random_seed"] = -1  # which would tell apart the equal states of two episodes
        values["_np_random"] = self._noise.stand_in(self._live[0]._np_random)
