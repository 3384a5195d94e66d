"""Keeping a plan away from the random generators that it shares with the live env."""

import random
import sys
from typing import Any

import numpy as np


class SharedGenerators:
    """The generators that a twin cannot have its own of: NumPy's and Python's, and those of modules and classes.

    They run on the planner's seeds during a decision, and are then put back as they were.
    """

    def __init__(self, layers: list[Any]) -> None:
        self._layers = layers
        found: list[Any] = [np.random.mtrand._rand, random._inst]
        for cls in {base for layer in layers for base in type(layer).__mro__[:-1]}:
            module = getattr(vars(cls).get("step"), "__globals__", None) or vars(sys.modules[cls.__module__])
            found += [*vars(cls).values(), *module.values()]
        kinds = (np.random.Generator, np.random.RandomState, random.Random)
        usable = (one for one in found if isinstance(one, kinds) and not isinstance(one, random.SystemRandom))
        self._generators = list({id(one): one for one in usable}.values())
        self._states: list[Any] = []

    def __reduce__(self) -> tuple[Any, ...]:
        return SharedGenerators, (self._layers,)  # the generators of the process that loads it

    def borrow(self) -> None:
        self._states = [
            one.getstate() if isinstance(one, random.Random) else _numpy_state(one) for one in self._generators
        ]

    def reseed(self, seed: int) -> None:
        for one in self._generators:
            if isinstance(one, np.random.Generator):
                one.bit_generator.state = type(one.bit_generator)(seed).state
            else:
                one.seed(seed % 2**32)

    def give_back(self) -> None:
        for one, state in zip(self._generators, self._states, strict=False):
            if isinstance(one, np.random.Generator):
                one.bit_generator.state = state
            else:
                (one.setstate if isinstance(one, random.Random) else one.set_state)(state)
        self._states = []


def _numpy_state(generator: Any) -> Any:
    return generator.bit_generator.state if isinstance(generator, np.random.Generator) else generator.get_state()
