"""Finding what a reset draws that no observation shows. A plan on a twin would know it.

A scratch twin is reset again and again on one stream of random bits, in which a stretch is changed each time.
"""

import random
from collections.abc import Iterator
from typing import Any

import gymnasium as gym
import numpy as np

from olta_gym.adapters.features import describe_difference, flatten, private_copy
from olta_gym.adapters.twin.attributes import objects
from olta_gym.adapters.twin.attributes.paths import Path, is_within, root_of, spelled
from olta_gym.adapters.twin.borrowing import is_the_only_thread
from olta_gym.adapters.twin.code.program import Program
from olta_gym.adapters.twin.generators import GLOBAL_GENERATORS, Generator, is_random, set_state, state_of
from olta_gym.adapters.twin.original import Original, Usage
from olta_gym.adapters.twin.twin import Twin

_WORDS = 624  # the Mersenne Twister's state, which it gives out in order
_MOST_STRETCHES = 6
_SHORTEST_SERIES = 10
_DRAWING = {name for kind in (np.random.Generator, np.random.RandomState, random.Random) for name in vars(kind)}
_DRAWING = {name for name in _DRAWING if name[0] != "_"} - {"seed", "f", "bytes", "power"} | {"rvs", "sample"}


class _ScriptedNoise:
    """All of a twin's generators, on words that we choose."""

    real = False

    def __init__(self) -> None:
        self._bits = np.random.MT19937(0)
        self._pythons = random.Random()
        self._legacy = np.random.RandomState(self._bits)
        self.generator = np.random.Generator(self._bits)

    def stand_in(self, generator: Generator | None) -> Generator:
        if isinstance(generator, random.Random):
            return self._pythons
        if isinstance(generator, np.random.RandomState):
            return self._legacy
        return self._bits if isinstance(generator, np.random.BitGenerator) else self.generator

    def recipe(self, value: object) -> object:
        return NotImplemented

    def script(self, words: np.ndarray, borrowed: set[str]) -> None:
        """Have its generators, and the `borrowed` global ones, give out these words."""
        self._scripted = [self._legacy, self._pythons, *(GLOBAL_GENERATORS[name] for name in borrowed)]
        numpys = {"bit_generator": "MT19937", "state": {"key": words, "pos": 0}, "has_gauss": 0, "gauss": 0.0}
        for generator in self._scripted:
            set_state(generator, (3, (*words.tolist(), 0), None) if isinstance(generator, random.Random) else numpys)

    def words_used(self, words: np.ndarray) -> int:
        used = []
        for state in map(state_of, self._scripted):
            *key, place = state[1] if isinstance(state, tuple) else (*state["state"]["key"], state["state"]["pos"])
            used.append(place if key[0] == words[0] else _WORDS)
        return max(used)


def foreseen(planners: Twin) -> list[str]:
    """Return the paths of such attributes. `planners` is the twin that is planned on, which knows what steps name."""
    assert planners.attributes
    inventory = planners.attributes.inventory
    if not planners.attributes.reset_names & _DRAWING:
        return []
    noise = _ScriptedNoise()
    # A library may draw from the global generators unseen, and with no other thread it does no harm to borrow them.
    usage = Usage(set(planners.usage.written), set(GLOBAL_GENERATORS if is_the_only_thread() else ()))
    twin = Twin(Original(planners.original.env, planners.original.layers, None, usage), noise, entries=["reset"])  # type: ignore[arg-type]
    try:
        twin.look()
        paths = _drawn_unseen(twin, noise, inventory.program)
    except Exception:  # the reset needs arguments, say, or rebuilds an engine
        return []
    finally:
        twin.release()
    return sorted({spelled(path) for path in paths if not is_within(path, planners.attributes.bookkeeping.paths)})


def _drawn_unseen(twin: Twin, noise: _ScriptedNoise, steps: Program) -> set[Path]:
    assert twin.attributes
    inventory = twin.attributes.inventory
    if inventory.lent or inventory.outside.reaches_out():
        return set()
    start = twin.follow()

    def reset(words: np.ndarray) -> tuple[object, dict[Path, np.ndarray]]:
        twin.restore(start)
        noise.script(words, twin.usage.generators)
        obs, _ = twin.top.reset()
        return private_copy(obs), {path: flatten(value, lenient=True) for path, value in named_data(twin, steps)}

    rng = np.random.default_rng(0)
    words, others = rng.integers(2**32, size=(2, _WORDS), dtype=np.uint32)
    obs, numbers = reset(words)
    used = noise.words_used(words)
    if not used and "default_rng" not in inventory.program.names:
        return set()
    found: set[Path] = set()
    for stretch in _stretches(used):
        changed = words.copy()
        changed[stretch] = rng.permutation(others)[stretch]
        other_obs, other_numbers = reset(changed)
        is_unseen = describe_difference(obs, other_obs, 0.0) is None
        explained = 0 if is_unseen else 2 * flatten(obs, lenient=True).size + 4
        shared = numbers.keys() & other_numbers.keys()
        found |= {path for path in shared if _count_differences(numbers[path], other_numbers[path]) > explained}
    return found


def named_data(twin: Twin, steps: Program) -> Iterator[tuple[Path, object]]:
    """Yield the twin's attributes that the code of the `steps` names, and those of its own classes' instances."""
    waiting: list[tuple[Path, object]] = [(root_of(layer), layer) for layer in twin.layers]
    seen = set(map(id, twin.layers))
    for path, holder in waiting:
        for name, value in objects.attributes(holder).items():
            if name not in steps.names or name == "_np_random_seed" or id(value) in seen or is_random(value):
                continue
            if type(value) is not np.ndarray and twin.engines.counterpart(value) is not None:
                continue
            if type(value) in steps.classes and objects.is_plain_class(type(value)):
                seen.add(id(value))
                waiting.append(((*path, f".{name}"), value))
            elif not isinstance(value, gym.Space | gym.Env) and not callable(value):
                yield (*path, f".{name}"), value


def drawn_but_unreadable(twin: Twin) -> list[str]:
    """Name the settings of an engine that a reset which draws may set, and that the twin cannot mirror."""
    unreadable = {name for engine in twin.engines.all for name in engine.unreadable}
    names = twin.attributes.reset_names if twin.attributes and unreadable else set()
    return sorted(unreadable & names) if names & _DRAWING else []


def data_series(twin: Twin) -> list[str]:
    """Name the long arrays, lists and tables that steps name and were not seen to change. The twin must be awake."""
    assert twin.attributes
    inventory = twin.attributes.inventory
    named = [*named_data(twin, inventory.program), *(((one.label,), one.get()) for one in inventory.variables())]
    changing = {path[:length] for path in twin.usage.written for length in range(1, len(path) + 1)}
    return sorted({spelled(path) for path, value in named if path not in changing and _is_a_series(value)})


def _is_a_series(value: Any) -> bool:
    if isinstance(value, dict):
        return any(map(_is_a_series, value.values()))
    if isinstance(value, list | tuple):
        return len(value) >= _SHORTEST_SERIES
    return (
        max(getattr(value, "shape", ()), default=0) >= _SHORTEST_SERIES if hasattr(type(value), "__array__") else False
    )


def _stretches(used: int) -> Iterator[slice]:
    """Each of a few, whole doubles long; more than once where they are few, as a coin may fall the same way."""
    length = 2 * -(-used // (2 * _MOST_STRETCHES)) if used > 4 else 1
    starts = list(range(0, used, length)) or [0]
    for turn in range(2 * _MOST_STRETCHES):
        start = starts[-1 - turn % len(starts)]
        yield slice(start, start + length)


def _count_differences(one: np.ndarray, other: np.ndarray) -> int:
    if one.shape != other.shape:
        return abs(one.size - other.size)
    return int(np.count_nonzero(~np.isclose(one, other, 1e-4, 1e-9, equal_nan=True)))
