"""Finding what a reset draws that no observation shows. A plan on a twin would know it.

A scratch twin is reset again and again on one stream of random bits, in which a stretch is changed each time.
"""

import random
from collections.abc import Iterator

import gymnasium as gym
import numpy as np

from olta_gym.adapters.features import describe_difference, flatten
from olta_gym.adapters.model.plain import private_copy
from olta_gym.adapters.twin.attributes.objects import ITEM
from olta_gym.adapters.twin.attributes.survey import Path, spelled
from olta_gym.adapters.twin.code.program import Program
from olta_gym.adapters.twin.generators import GLOBAL_GENERATORS, Generator, set_state
from olta_gym.adapters.twin.twin import Twin

_WORDS = 624  # the Mersenne Twister's state, which it gives out in order
_MOST_STRETCHES = 6
_DRAWING = {name for kind in (np.random.Generator, np.random.RandomState, random.Random) for name in vars(kind)}
_DRAWING = {name for name in _DRAWING if name[0] != "_"} - {"seed", "f", "bytes", "power"} | {"rvs", "sample"}


class _ScriptedNoise:
    """All of a twin's generators, on words that we choose."""

    real = False

    def __init__(self) -> None:
        self._bits, self._pythons = np.random.MT19937(0), random.Random()
        self.generator, self._legacy = np.random.Generator(self._bits), np.random.RandomState(self._bits)

    def stand_in(self, generator: Generator | None) -> Generator:
        if isinstance(generator, random.Random):
            return self._pythons
        if isinstance(generator, np.random.RandomState):
            return self._legacy
        return self._bits if isinstance(generator, np.random.BitGenerator) else self.generator

    def recipe(self, value: object) -> object:
        return NotImplemented

    def script(self, words: np.ndarray) -> None:
        state = {"bit_generator": "MT19937", "state": {"key": words, "pos": 0}, "has_gauss": 0, "gauss": 0.0}
        for legacy in (self._legacy, GLOBAL_GENERATORS[0]):
            set_state(legacy, state)
        for pythons in (self._pythons, GLOBAL_GENERATORS[1]):
            set_state(pythons, (3, (*words.tolist(), 0), None))

    def words_used(self, words: np.ndarray) -> int:
        states = [one.get_state(legacy=False)["state"] for one in (self._legacy, np.random.mtrand._rand)]
        places = [one["pos"] if np.array_equal(one["key"], words) else _WORDS for one in states]  # type: ignore[index]
        for pythons in (self._pythons.getstate()[1], random.getstate()[1]):
            places.append(pythons[-1] if pythons[0] == words[0] else _WORDS)
        return max(places)


def foreseen(env: gym.Env, kept: list[gym.Env], planners: Twin) -> list[str]:
    """The paths of such attributes. `planners` is the twin that is planned on, which knows what steps use."""
    assert planners.attributes
    survey, program = planners.attributes.inventory.survey, Program(kept, ["reset"])
    program.extend(planners.attributes.findings.classes, survey.functions)
    if not program.names & _DRAWING:
        return []
    noise, rng = _ScriptedNoise(), np.random.default_rng(0)
    twin = Twin(env, kept, None, noise, set(planners.written), entries=["reset"])  # type: ignore[arg-type]
    try:
        twin.look()
        attributes = twin.attributes
        if attributes is None or attributes.inventory.lent or attributes.inventory.outside.reaches_out():
            return []
        start = twin.follow()

        def reset(words: np.ndarray) -> tuple[object, dict[Path, np.ndarray]]:
            twin.restore(start)
            noise.script(words)
            return private_copy(twin.top.reset()[0]), attributes.numbers(planners.attributes.findings.used)  # type: ignore[union-attr]

        words, others = rng.integers(2**32, size=(2, _WORDS), dtype=np.uint32)
        obs, numbers = reset(words)
        if not (used := noise.words_used(words)) and "default_rng" not in attributes.inventory.program.names:
            return []
        found: set[Path] = set()
        for stretch in _stretches(used):
            changed = words.copy()
            changed[stretch] = rng.permutation(others)[stretch]
            other_obs, other_numbers = reset(changed)
            is_unseen = describe_difference(obs, other_obs, 0.0) is None
            for path in numbers.keys() & other_numbers.keys():
                count = _count_differences(numbers[path], other_numbers[path])
                if count > (0 if is_unseen else 2 * flatten(obs, lenient=True).size + 4) and path not in found:
                    found.add(path)
        return sorted({spelled(path[: path.index(ITEM)] if ITEM in path else path) for path in found})
    except Exception:  # the reset needs arguments, say, or rebuilds an engine
        return []
    finally:
        twin.release()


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
