"""The random generators of a twin: the planner's in place of the env's, or for a replay copies of the env's."""

import copy
import random
import sys
from typing import Any, Protocol, TypeAlias

import numpy as np

from olta_gym.adapters.features import equal
from olta_gym.compiled.rng import PythonRandom, Random

Generator: TypeAlias = np.random.Generator | np.random.RandomState | np.random.BitGenerator | random.Random


def _state_of(generator: Generator) -> Any:
    if isinstance(generator, random.Random):
        return generator.getstate()
    if isinstance(generator, np.random.RandomState):
        return generator.get_state(legacy=False)
    return (generator.bit_generator if isinstance(generator, np.random.Generator) else generator).state


def _set_state(generator: Generator, state: Any) -> None:
    if isinstance(generator, random.Random):
        generator.setstate(state)
    elif isinstance(generator, np.random.RandomState):
        generator.set_state(state)
    else:
        (generator.bit_generator if isinstance(generator, np.random.Generator) else generator).state = state


def _is_torchs(value: object) -> bool:
    return type(value).__name__ == "Generator" and type(value).__module__.startswith("torch")


class TwinNoise(Protocol):
    #: Whether it is the env's own, which no planner may see.
    real: bool
    generator: np.random.Generator

    def stand_in(self, generator: Generator | None) -> Generator:
        """What the twin has where the env has this generator, or has yet to make one."""

    def recipe(self, value: Any) -> Any:
        """How pickle remakes a source of randomness that is no `Generator`; `NotImplemented` for other values."""


class PlannersNoise:
    real = False

    def __init__(self, noise: PythonRandom) -> None:
        self._noise, self.generator = noise, noise.generator

    def stand_in(self, generator: Generator | None) -> Generator:
        if isinstance(generator, random.Random):
            self._noise.is_lent = True
            return self._noise
        if isinstance(generator, np.random.RandomState):
            return self._noise.legacy()
        return self.generator.bit_generator if isinstance(generator, np.random.BitGenerator) else self.generator

    def recipe(self, value: Any) -> Any:
        if isinstance(value, np.random.SeedSequence | Random) or _is_torchs(value):
            return _reseeded, (self._noise, type(value))
        return NotImplemented


def _reseeded(noise: PythonRandom, kind: Any) -> Any:
    if kind is np.random.SeedSequence:
        return kind(noise.bits())
    return Random(np.array([noise.bits()], np.uint64)) if kind is Random else kind().manual_seed(noise.bits())


class UsedNoise:
    """Copies of the env's generators from before a real step, with which to replay that step once it is taken."""

    real = True

    def __init__(self) -> None:
        self.generator = np.random.default_rng(0)  # for a generator whose state cannot be known
        self.forget()

    def forget(self) -> None:
        self._copies: list[tuple[Generator | None, Generator, Any]] = []  # the env's, its copy, and their state
        self._copies.append((None, self.generator, _state_of(self.generator)))

    def stand_in(self, generator: Generator | None) -> Generator:
        for live, twin, _ in self._copies:
            if generator is live or generator is twin:
                return twin
        assert generator is not None
        if isinstance(generator, random.SystemRandom):
            self._copies.append((None, twin := random.Random(0), _state_of(twin)))
        else:
            self._copies.append((generator, twin := copy.deepcopy(generator), _state_of(generator)))
        return twin

    def recipe(self, value: Any) -> Any:
        return (_torch_generator, (type(value), value.get_state())) if _is_torchs(value) else NotImplemented

    def rewind(self) -> None:
        for _, twin, state in self._copies:
            _set_state(twin, state)

    def drawn(self) -> bool:
        """Whether the twin has drawn since `rewind`."""
        return not all(equal(_state_of(twin), state) for _, twin, state in self._copies)

    def env_has_drawn(self) -> bool:
        return not all(live is None or equal(_state_of(live), state) for live, _, state in self._copies)

    def shared_with_others(self, envs_own: Generator | None) -> bool:
        """Whether the twin drew from a generator that has not ended where the env's did, so that others use it."""
        for live, twin, state in self._copies:
            if equal(now := _state_of(twin), state):
                continue
            if live is None or (live is not envs_own and not equal(now, _state_of(live))):
                return True
        return False


def _torch_generator(kind: Any, state: Any) -> Any:
    return kind().set_state(state)


class SharedGenerators:
    """The generators that a twin cannot have its own of: NumPy's and Python's, and those of modules and classes.

    They run on the planner's seeds during a decision, and are then put back as they were.
    """

    def __init__(self, layers: list[Any]) -> None:
        self._layers = layers
        found: list[Any] = [np.random.mtrand._rand, random._inst] if layers else []
        for cls in {base for layer in layers for base in type(layer).__mro__[:-1]}:
            module = getattr(vars(cls).get("step"), "__globals__", None) or vars(sys.modules[cls.__module__])
            found += [*vars(cls).values(), *module.values()]
        kinds = (np.random.Generator, np.random.RandomState, random.Random)
        usable = (one for one in found if isinstance(one, kinds) and not isinstance(one, random.SystemRandom))
        self._generators = list({id(one): one for one in usable}.values())

    def __reduce__(self) -> tuple[Any, ...]:
        return SharedGenerators, (self._layers,)  # the generators of the process that loads it

    def __bool__(self) -> bool:
        return bool(self._generators)

    def states(self) -> list[Any]:
        return [_state_of(one) for one in self._generators]

    def set_states(self, states: list[Any]) -> None:
        for one, state in zip(self._generators, states, strict=True):
            _set_state(one, state)

    def reseed(self, seed: int) -> None:
        for one in self._generators:
            if isinstance(one, np.random.Generator):
                one.bit_generator.state = type(one.bit_generator)(seed).state
            else:
                one.seed(seed % 2**32)
