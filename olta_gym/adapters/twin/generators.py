"""The random generators of a twin: the planner's in place of the env's, or for a replay copies of the env's."""

import copy
import random
from collections.abc import Container
from typing import Any, Protocol, TypeAlias

import numpy as np

from olta_gym.adapters.features import equal
from olta_gym.adapters.jax.keys import form_of, fresh_key, is_key
from olta_gym.compiled.rng import PythonRandom, Random

Generator: TypeAlias = np.random.Generator | np.random.RandomState | np.random.BitGenerator | random.Random
#: The generators behind `np.random.random()` and `random.random()`, by their modules' names.
GLOBAL_GENERATORS: dict[str, Generator] = {"numpy.random": np.random.mtrand._rand, "random": random._inst}


def reseed_global_generators(names: Container[str], seed: int) -> None:
    if "numpy.random" in names:
        np.random.seed(seed % 2**32)
    if "random" in names:
        random.seed(seed)


def position_of(state: Any) -> object:
    """Put a global generator's state in a form that `==` compares quickly."""
    if isinstance(state, tuple):
        return state
    return [np.asarray(part).tobytes() for part in state["state"].values()], state["has_gauss"]


def state_of(generator: Generator) -> Any:
    if isinstance(generator, random.Random):
        return generator.getstate()
    if isinstance(generator, np.random.RandomState):
        return generator.get_state(legacy=False)
    return (generator.bit_generator if isinstance(generator, np.random.Generator) else generator).state


def set_state(generator: Generator, state: Any) -> None:
    if isinstance(generator, random.Random):
        generator.setstate(state)
    elif isinstance(generator, np.random.RandomState):
        generator.set_state(state)
    else:
        (generator.bit_generator if isinstance(generator, np.random.Generator) else generator).state = state


def _is_torchs(value: object) -> bool:
    return type(value).__name__ == "Generator" and type(value).__module__.startswith("torch")


def is_random(value: object) -> bool:
    """Whether it is a source of noise, which is no part of a state."""
    return issubclass(type(value), Generator | np.random.SeedSequence | Random) or _is_torchs(value) or is_key(value)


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
        if is_key(value):
            return fresh_key, (self.generator, *form_of(value))
        return NotImplemented


def _reseeded(noise: PythonRandom, kind: Any) -> Any:
    seed = noise.generator.bit_generator.random_raw() >> 1
    if kind is np.random.SeedSequence:
        return kind(seed)
    return Random(np.array([seed], np.uint64)) if kind is Random else kind().manual_seed(seed)


class UsedNoise:
    """Copies of the env's generators from before a real step, with which to replay that step once it is taken."""

    real = True

    def __init__(self) -> None:
        self.generator = np.random.default_rng(0)  # for a generator whose state cannot be known
        self.forget()

    def forget(self) -> None:
        self._copies: list[tuple[Generator | None, Generator, Any]] = []  # the env's, its copy, and their state
        self._copies.append((None, self.generator, state_of(self.generator)))

    def stand_in(self, generator: Generator | None) -> Generator:
        if generator is not None and generator in GLOBAL_GENERATORS.values():
            return generator
        for live, twin, _ in self._copies:
            if generator is live or generator is twin:
                return twin
        assert generator is not None
        if isinstance(generator, random.SystemRandom):
            self._copies.append((None, twin := random.Random(0), state_of(twin)))
        else:
            self._copies.append((generator, twin := _copy_of(generator), state_of(generator)))
        return twin

    def recipe(self, value: Any) -> Any:
        return (_torch_generator, (type(value), value.get_state())) if _is_torchs(value) else NotImplemented

    def rewind(self) -> None:
        for _, twin, state in self._copies:
            set_state(twin, state)

    def drawn(self) -> bool:
        """Whether the twin has drawn since `rewind`."""
        return not all(equal(state_of(twin), state) for _, twin, state in self._copies)

    def env_has_drawn(self) -> bool:
        return not all(live is None or equal(state_of(live), state) for live, _, state in self._copies)

    def shared_with_others(self, envs_own: Generator | None) -> bool:
        """Whether the twin drew from a generator that has not ended where the env's did, so that others use it."""
        for live, twin, state in self._copies:
            if equal(now := state_of(twin), state):
                continue
            if live is None or (live is not envs_own and not equal(now, state_of(live))):
                return True
        return False


def _copy_of(generator: Generator) -> Generator:
    if type(generator) is not np.random.Generator:
        return copy.deepcopy(generator)
    twin = np.random.Generator(type(generator.bit_generator)(0))  # a tenth of the time
    set_state(twin, state_of(generator))
    return twin


def _torch_generator(kind: Any, state: Any) -> Any:
    return kind().set_state(state)
