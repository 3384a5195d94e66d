"""Sending a world to a worker process, and then states to and fro.

A twin's states point at things that each process has its own of: its layers, its generators, its engines. Those are
sent once with the world, and from then on by their place in a list. These pickles never leave the agent's pipes.
"""

import io
import pickle
import types
from collections.abc import Sequence
from typing import Any, NamedTuple

import cloudpickle
import numpy as np

from olta_gym.adapters.engines.base import Engine
from olta_gym.adapters.twin.attributes import objects
from olta_gym.adapters.twin.attributes.copying import Copier, Frozen, itself
from olta_gym.adapters.twin.attributes.flat import Flat
from olta_gym.adapters.twin.twin import Saved
from olta_gym.adapters.twin.world import Moment, TwinWorld
from olta_gym.compiled.rng import PythonRandom, make_random
from olta_gym.model import Noise, Rows, World


class _Columns(NamedTuple):
    """A twin's states as a few arrays. Pickling them one by one takes as long as a step of MuJoCo does."""

    length: int
    #: The places in the list that hold a state. The others are past the end of their run.
    places: np.ndarray
    observations: np.ndarray
    countdowns: np.ndarray
    mask: int
    #: None if no state can be stepped from.
    saved: list[Saved | None] | None

    @classmethod
    def of(cls, states: list) -> "_Columns | None":
        """Return None unless the states differ in nothing else, and their observations stack into one array."""
        places = [place for place, state in enumerate(states) if state is not None]
        moments = [states[place] for place in places]
        if not moments or not all(type(one) is Moment and type(one.obs) is np.ndarray for one in moments):
            return None
        forms = {(one.obs.shape, one.obs.dtype, one.mask, bool(one.info), one.numbers is None) for one in moments}
        first = moments[0]
        if len(forms) > 1 or first.info or first.numbers is not None or not first.obs.ndim:
            return None
        saved = [one.saved for one in moments]
        observations = np.array([one.obs for one in moments])
        countdowns = np.array([one.countdown for one in moments])
        is_any_saved = any(one is not None for one in saved)
        return cls(len(states), np.array(places), observations, countdowns, first.mask, saved if is_any_saved else None)

    def as_list(self) -> list[Moment | None]:
        """Return the states that these were made of."""
        states: list[Moment | None] = [None] * self.length
        saved = self.saved or [None] * len(self.places)
        rows = zip(self.places.tolist(), self.observations, saved, self.countdowns.tolist(), strict=True)
        for place, obs, own, countdown in rows:
            states[place] = Moment(obs.copy(), own, self.mask, countdown)
        return states


class Courier:
    """`known` are the objects that both ends have, in one order."""

    def __init__(self, known: list[object], engines: Sequence[Engine] = ()) -> None:
        self.known, self.engines = known, engines
        self.places = {id(thing): place for place, thing in enumerate(known)}

    def wrap(self, states: Rows) -> object:
        """In a form that plain pickle can send. No states, an array, or one that is known, take next to no time."""
        if not isinstance(states, list) or not states:
            return states
        if len(states) == 1 and id(states[0]) in self.places:
            return self.places[id(states[0])]
        is_any_known = not self.places.keys().isdisjoint(map(id, states))
        columns = None if is_any_known else _Columns.of(states)
        _Packer(stream := io.BytesIO(), self).send(columns or states)
        return stream.getvalue()

    def unwrap(self, wrapped: Any) -> Rows:
        if isinstance(wrapped, int):
            return [self.known[wrapped]]
        if not isinstance(wrapped, bytes):
            return wrapped
        states = _Unpacker(io.BytesIO(wrapped), self).load()
        return states.as_list() if isinstance(states, _Columns) else states


class _Packer(cloudpickle.Pickler):
    def __init__(self, stream: io.BytesIO, courier: Courier) -> None:
        super().__init__(stream)
        self._places, self._engines = courier.places, courier.engines
        #: By id, what is to arrive in place of an object.
        self.substitutes: dict[int, object] = {}
        self.empty: set[int] = set()
        #: The classes and functions that were sent. Sent back by value, they would replace the user's own.
        self.code: list[object] = []

    def know(self, known: list[object]) -> None:
        self._places = Courier(known).places

    def send(self, value: object) -> None:
        try:
            self.dump(value)
        except Exception as error:
            raise ValueError(
                f"the simulator cannot be sent to a worker process ({error}); leave workers out"
            ) from error

    def persistent_id(self, value: object) -> int | None:
        return self._places.get(id(value))

    def reducer_override(self, value: Any) -> Any:
        if type(value) is np.ndarray and value.base is None:
            return NotImplemented
        if id(value) in self.empty:
            return objects.new_shell, (objects.original_class(value),)
        if id(value) in self.substitutes:
            return itself, (self.substitutes[id(value)],)
        if isinstance(value, Engine):
            return value.recipe()
        if isinstance(value, type | types.FunctionType):
            self.code.append(value)
        for engine in self._engines:
            if recipe := engine.recipe_for(value):
                return recipe
        return super().reducer_override(value)


class _Unpacker(pickle.Unpickler):
    def __init__(self, stream: io.BytesIO, courier: Courier) -> None:
        super().__init__(stream)
        self._known = courier.known

    def persistent_load(self, place: int) -> object:
        return self._known[place]


def _generators(noise: Noise) -> list[object]:
    if isinstance(noise, PythonRandom):
        return [noise, noise.generator, noise.generator.bit_generator, noise.legacy()]
    return []


def pack(world: World, noise: Noise, more: object) -> tuple[bytes, Courier]:
    """What `unpack` takes, and this end's courier. `more` goes along."""
    stream, known = io.BytesIO(), _generators(noise)
    pickle.dump((world.compilable, isinstance(noise, PythonRandom) and noise.is_lent), stream)
    inner = world.innermost
    engines = inner.dynamics.twin.engines.all if isinstance(inner, TwinWorld) else []
    packer, contents = _Packer(stream, Courier(known, engines)), None
    common: list[object] = []
    if isinstance(inner, TwinWorld):
        twin, (dynamics, present) = inner.dynamics.twin, inner.dynamics.for_a_worker()
        packer.substitutes, empty = twin.for_a_worker()
        packer.substitutes[id(inner.dynamics)], packer.empty = dynamics, set(map(id, empty))
        contents = present, twin.inner_attributes()
        frozen = [part for part in (*present.saved, contents[1]) if isinstance(part, Frozen | Flat)]
        known += [*twin.layers, *twin.fixed_objects]
        common = [present, *engines, *(one for part in frozen for one in part.replacements if one is not None)]
    packer.send(world)
    packer.know(known)  # the fixed objects, which the worker has made by now
    packer.send((more, contents, common))
    packer.send(code := list(packer.code))
    return stream.getvalue(), Courier([*known, *common, *code], engines)


def unpack(cargo: bytes) -> tuple[World, Noise, Any, Courier]:
    stream = io.BytesIO(cargo)
    is_compilable, is_lent = pickle.load(stream)
    noise: Noise = make_random()
    if not is_compilable:
        noise = PythonRandom()
        noise.is_lent = is_lent
    unpacker = _Unpacker(stream, Courier(known := _generators(noise)))
    world = unpacker.load()
    if twin := world.innermost.dynamics.twin if isinstance(world.innermost, TwinWorld) else None:
        twin.arrive()
        known += [*twin.layers, *twin.fixed_objects]
    (more, contents, common), code = unpacker.load(), unpacker.load()
    if twin:
        objects.set_attributes(twin.inner, Copier.thaw(contents[1]))
    return world, noise, more, Courier([*known, *common, *code], twin.engines.all if twin else [])
