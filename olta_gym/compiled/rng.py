"""A random generator that inlines into compiled code and gives the same stream interpreted.

The bits are Wang Yi's wyrand; the normal is Marsaglia and Tsang's ziggurat with 256 layers.
"""

import hashlib
import math
import random
from os import urandom
from typing import Any, NamedTuple

import numba
import numpy as np
from llvmlite import ir
from numba.extending import intrinsic, overload

from olta_gym.compiled.jit import INLINED, compiled_methods, inline, outline
from olta_gym.messages import checks

_INCREMENT = 0xA0761D6478BD642F
_SCRAMBLE = 0xE7037ED1A0B428DB
_WORD = 2**64 - 1
_TAIL = 3.6541528853610088  # where the ziggurat's base layer ends


def _advance(counter: Any) -> int:
    """The next 63 random bits."""
    value = counter[0] = (counter.item(0) + _INCREMENT) & _WORD
    product = value * (value ^ _SCRAMBLE)
    return ((product >> 64) ^ (product & _WORD)) >> 1


@intrinsic
def _folded_product(typing: Any, left: Any, right: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        wide = ir.IntType(128)
        product = builder.mul(builder.zext(args[0], wide), builder.zext(args[1], wide))
        return builder.trunc(builder.xor(product, builder.lshr(product, wide(64))), ir.IntType(64))

    return numba.uint64(numba.uint64, numba.uint64), generate


@overload(_advance, jit_options=INLINED, strict=False)
def _advance_in_machine_words(counter: Any) -> Any:
    def advance(counter: Any) -> Any:
        value = counter[0] = counter[0] + np.uint64(_INCREMENT)
        return np.int64(_folded_product(value, value ^ np.uint64(_SCRAMBLE)) >> np.uint64(1))

    return advance


def _layer_edges() -> np.ndarray:
    """The right edges of 256 layers of equal area under exp(-x²/2), from the base up."""
    height = math.exp(-(_TAIL**2) / 2)
    area = _TAIL * height + math.sqrt(math.pi / 2) * math.erfc(_TAIL / math.sqrt(2))
    edges = [area / height, _TAIL]
    while len(edges) < 256:
        height += area / edges[-1]
        edges.append(math.sqrt(-2 * math.log(height)))
    return np.array([*edges, 0.0])


_EDGE = _layer_edges()
_STRIDE = _EDGE * 2.0**-52
_HEIGHT = np.exp(-(_EDGE**2) / 2)


@inline
def _point_in_layer(rng: "Random") -> tuple[int, float]:
    bits = rng.bits()
    layer = bits & 255
    return layer, float(((bits >> 10) - (1 << 52)) * _STRIDE[layer])


@outline
def _normal_from_rim(rng: "Random", layer: int, x: float) -> float:
    """The 1.5% of points that are not plainly under the curve.

    They draw from a side stream, so that a normal always takes one word and paired runs stay in step.
    """
    position = rng.counter[0]
    rng.counter[0] = position ^ np.uint64(_SCRAMBLE)
    x = _accept_or_redraw(rng, layer, x)
    rng.counter[0] = position
    return x


@inline
def _accept_or_redraw(rng: "Random", layer: int, x: float) -> float:
    while abs(x) >= _EDGE[layer + 1]:
        if layer == 0:
            while True:
                beyond = -math.log(1.0 - rng.random()) / _TAIL
                if -2.0 * math.log(1.0 - rng.random()) > beyond * beyond:
                    return math.copysign(_TAIL + beyond, x)
        if _HEIGHT[layer] + rng.random() * (_HEIGHT[layer + 1] - _HEIGHT[layer]) < math.exp(-0.5 * x * x):
            break
        layer, x = _point_in_layer(rng)
    return x


@compiled_methods
class Random(NamedTuple):
    """The scalar methods of `numpy.random.Generator` that a compiled model may call."""

    counter: np.ndarray  # one uint64

    def bits(self) -> int:
        return _advance(self.counter)

    def random(self) -> float:
        return (_advance(self.counter) >> 10) * 2.0**-53

    def uniform(self, low: float = 0.0, high: float = 1.0) -> float:
        return low + (high - low) * self.random()

    def integers(self, low: int, high: Any = None) -> int:
        if high is None:
            return int(self.random() * low)
        return low + int(self.random() * (high - low))

    def __getattr__(self, name: str) -> Any:
        """In plain Python, the generator's other methods work too."""
        if name.startswith("_") or not hasattr(np.random.Generator, name):
            raise AttributeError(name)
        return getattr(np.random.default_rng(self.bits()), name)

    def standard_normal(self) -> float:
        layer, x = _point_in_layer(self)
        if abs(x) < _EDGE[layer + 1]:
            return x
        return _normal_from_rim(self, layer, x)

    def normal(self, loc: float = 0.0, scale: float = 1.0) -> float:
        return loc + scale * self.standard_normal()

    def restart(self, seed: int) -> None:
        self.counter[0] = seed

    def for_users(self) -> "Random":
        return self


def random_bit(bits: int, rng: Any) -> int:
    """The position of one of the set bits, uniformly. It always takes one draw."""
    for _ in range(int(rng.random() * bits.bit_count())):
        bits &= bits - 1
    return (bits & -bits).bit_length() - 1


@intrinsic
def _count_bits(typing: Any, bits: Any) -> Any:
    return bits(bits), lambda context, builder, signature, args: builder.ctpop(args[0])


@overload(random_bit, jit_options=INLINED, strict=False)
def _random_bit_without_branches(bits: Any, rng: Any) -> Any:
    def pick(bits: int, rng: Any) -> int:
        skipped = int(rng.random() * _count_bits(bits))
        for turn in range(3):  # unrolled: a processor cannot predict a random choice
            bits &= bits - (turn < skipped)
        for _ in range(skipped - 3):
            bits &= bits - 1
        return _count_bits((bits & -bits) - 1)

    return pick


class PythonRandom(random.Random):
    """The quicker stream for models that are never compiled. They draw from `generator`."""

    #: Whether a model also draws from this object itself.
    is_lent = False

    def __init__(self, seed: int = 0) -> None:
        super().__init__()
        self.generator = np.random.default_rng(0)
        self._legacy: np.random.RandomState | None = None
        self._bits, self._next_jump = self.generator.bit_generator, dict(_PCG64)
        self.restart(seed)

    def __reduce__(self) -> tuple[Any, ...]:
        return PythonRandom, (), (self.getstate(), self.generator, self.is_lent)

    def __setstate__(self, state: Any) -> None:
        self.setstate(state[0])
        self.generator, self.is_lent = state[1:]
        self._bits = self.generator.bit_generator

    def for_users(self) -> np.random.Generator:
        return self.generator

    def legacy(self) -> np.random.RandomState:
        """The same stream as `generator`, for an env that uses NumPy's older interface."""
        if self._legacy is None:
            self._legacy = np.random.RandomState(self.generator.bit_generator)
        return self._legacy

    def position(self) -> tuple[Any, Any]:
        return self.getstate(), self._bits.state

    def go_back(self, position: tuple[Any, Any]) -> None:
        self.setstate(position[0])
        self._move_generator(position[1])

    def _move_generator(self, state: Any) -> None:
        """In place, since twins hold the generator."""
        if self._legacy is None:
            self.generator.bit_generator.state = state
        else:  # it keeps every second Gaussian for its next call
            self._legacy.set_state({**state, "has_gauss": 0, "gauss": 0.0})

    def bits(self) -> int:
        return self.getrandbits(63)

    def integers(self, count: int) -> int:
        return int(self.random() * count)

    def restart(self, seed: int) -> None:
        self.seed(seed)
        self._move_generator({**_PCG64, "state": {"state": self.getrandbits(128), "inc": 1}})

    def jump(self, seed: int) -> None:
        """Restart only what a model draws from, which takes a fifth of the time."""
        if self.is_lent:
            self.seed(seed)
        if self._legacy is None:
            self._next_jump["state"] = _landing(seed)
            self._bits.state = self._next_jump
        else:
            self._move_generator({**_PCG64, "state": _landing(seed)})

    def has_drawn_since(self, seed: int) -> bool:
        """The last jump, which was to this seed."""
        return self.generator.bit_generator.state["state"] != _landing(seed)


class Jumping(NamedTuple):
    noise: PythonRandom

    def restart(self, seed: int) -> None:
        self.noise.jump(seed)


def _landing(seed: int) -> dict[str, int]:
    """The square keeps the streams of neighbouring seeds from lying evenly apart."""
    return {"state": (seed * _INCREMENT ^ _SCRAMBLE) ** 2 >> 32 & 2**128 - 1, "inc": 1}


_PCG64: Any = {"bit_generator": "PCG64", "has_uint32": 0, "uinteger": 0}


def derive_seed(*parts: Any) -> int:
    """A 63-bit seed that depends on all the parts, and is the same in every process."""
    digest = hashlib.blake2b(repr(parts).encode(), digest_size=8).digest()
    return int.from_bytes(digest, "little") >> 1


def seed_for(purpose: str, seed: int | None) -> int:
    """Equal seeds give unrelated streams for different purposes. None gives a fresh stream."""
    return derive_seed(purpose, urandom(8) if seed is None else checks.whole("seed", seed))


def make_random(seed: int = 0) -> Random:
    return Random(np.array([seed], np.uint64))
