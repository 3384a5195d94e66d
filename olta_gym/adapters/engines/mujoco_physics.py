"""MuJoCo's model and data, the arrays that view them, and Gymnasium's renderer."""

import bisect
import copy
import ctypes
import functools
import operator
import pickle
import re
from collections.abc import Hashable
from typing import Any, NamedTuple

import mujoco
import numpy as np

from olta_gym.adapters.engines.base import Absent, Engine, Recipe

_NAMED_VIEW = re.compile(r"_Mj(?:Model|Data)(\w+)Views")  # what `data.body("torso")` returns
_ACCESSORS = {"camera": "cam", "equality": "eq", "keyframe": "key", "material": "mat", "texture": "tex"}


def _arrays(struct: Any) -> dict[str, np.ndarray]:
    """The arrays that stay where they are. Those of contacts move, and each step computes them anew."""
    found = {name: getattr(struct, name) for name in dir(struct) if not name.startswith("_")}
    return {
        name: value
        for name, value in found.items()
        if isinstance(value, np.ndarray) and value.size and value is getattr(struct, name)
    }


class _Struct(Engine):
    def __init__(self, live: Any, real_noise: bool) -> None:
        super().__init__(live, real_noise)
        self.twin = copy.copy(live)
        #: Of a model, the arrays that are saved with a state, by their place.
        self.changing: list[int] = []
        self._index()

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._index()

    def _index(self) -> None:
        theirs, ours = self._fields(self.live), self._fields(self.twin)
        self._pairs = [(theirs[name], ours[name]) for name in theirs]
        self._blocks = {array.ctypes.data: block for block, pair in enumerate(self._pairs) for array in pair}
        self._addresses = sorted(self._blocks)

    def _fields(self, struct: Any) -> dict[str, np.ndarray]:
        return _arrays(struct)

    def counterpart(self, value: Any) -> object | None:
        recipe = self.recipe_for(value)
        return recipe[0](*recipe[1]) if recipe else None

    def recipe(self) -> Recipe:
        model = self.twin if isinstance(self.twin, mujoco.MjModel) else self.live.model
        return _without_a_live_one, (type(self), pickle.dumps(model), self.changing)

    def recipe_for(self, value: Any) -> Recipe | None:
        if value is self.live or value is self.twin:
            return getattr, (self, "twin")
        if isinstance(value, np.ndarray):
            return self._same_view(value)
        if kind := _NAMED_VIEW.fullmatch(type(value).__name__):
            name = kind[1].lower() if hasattr(self.twin, kind[1].lower()) else _ACCESSORS[kind[1].lower()]
            if any(self._same_view(array) for array in _arrays(value).values()):
                return _Struct.named_view, (self, name, value.id)
        return None

    def _same_view(self, view: np.ndarray) -> Recipe | None:
        start = self._addresses[bisect.bisect_right(self._addresses, view.ctypes.data) - 1]
        offset, block = view.ctypes.data - start, self._blocks[start]
        if not 0 <= offset < self._pairs[block][1].nbytes:
            return None
        return _Struct.view, (self, block, view.shape, view.dtype, offset, view.strides)

    def view(self, block: int, shape: Any, dtype: np.dtype, offset: int, strides: Any) -> np.ndarray:
        return np.ndarray(shape, dtype, self._pairs[block][1], offset, strides)

    def named_view(self, kind: str, number: int) -> object:
        return getattr(self.twin, kind)(number)


@functools.lru_cache(maxsize=4)  # a worker gets a new twin at each decision
def _engine_for(is_data: bool, pickled_model: bytes) -> _Struct:
    model = pickle.loads(pickled_model)
    return Data(mujoco.MjData(model), real_noise=False) if is_data else Parameters(model, real_noise=False)


def _without_a_live_one(kind: type[_Struct], pickled_model: bytes, changing: list[int]) -> _Struct:
    engine = _engine_for(kind is Data, pickled_model)
    if kind is Parameters:
        engine.mirror()  # which undoes what earlier steps did to it
    engine.changing = changing
    return engine


class _Moment(NamedTuple):
    """`whole` is a copy of the data, or of its main buffer alone."""

    key: Hashable
    time: float
    whole: Any


class Data(_Struct):
    """The state alone will not do: rewards read positions that were derived from it.

    A copy of the data takes a millisecond and half a megabyte, so only the real state is kept as one.
    """

    def _index(self) -> None:
        super()._index()
        first = self.twin.qpos.ctypes.data  # where the main buffer starts
        ends = [ours.ctypes.data + ours.nbytes - first for _, ours in self._pairs]
        size = max((end for end in ends if 0 < end <= self.twin.nbuffer), default=0)
        self._buffer = np.asarray((ctypes.c_uint8 * size).from_address(first))
        self._is_mirrored = False

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_buffer": None}

    def mirror(self) -> None:
        self._copy(self.live)
        self._is_mirrored = True

    def save(self) -> _Moment:
        twin, is_real, self._is_mirrored = self.twin, self._is_mirrored, False
        key = twin.qpos.tobytes(), twin.qvel.tobytes(), twin.act.tobytes()
        return _Moment(key, twin.time, copy.copy(twin) if is_real or not twin.qpos.size else self._buffer.copy())

    def restore(self, saved: _Moment) -> None:
        if isinstance(saved.whole, np.ndarray):
            self._buffer[:], self.twin.time = saved.whole, saved.time
            mujoco.mj_collision(self.live.model, self.twin)  # contacts lie outside that buffer
        else:
            self._copy(saved.whole)

    def _copy(self, data: Any) -> None:
        if hasattr(mujoco, "mj_copyData"):
            mujoco.mj_copyData(self.twin, self.live.model, data)
            return
        for name, array in _arrays(self.twin).items():  # older versions, more slowly
            array[...] = getattr(data, name)
        self.twin.time = data.time

    def key(self, saved: _Moment) -> Hashable:
        return saved.key


class Parameters(_Struct):
    """The model. Only the arrays that have been seen to change are saved with a state."""

    def _index(self) -> None:
        super()._index()
        self._options = [name for name in dir(self.live.opt) if isinstance(getattr(self.live.opt, name), int | float)]

    def _fields(self, struct: Any) -> dict[str, np.ndarray]:
        return _arrays(struct) | {f"opt.{name}": array for name, array in _arrays(struct.opt).items()}

    def mirror(self) -> None:
        for block, (theirs, ours) in enumerate(self._pairs):
            if theirs.tobytes() != ours.tobytes():
                ours[...] = theirs
                if block not in self.changing:
                    self.changing.append(block)
        for name in self._options:
            setattr(self.twin.opt, name, getattr(self.live.opt, name))

    def save(self) -> list[np.ndarray]:
        return [self._pairs[block][1].copy() for block in self.changing]

    def restore(self, saved: list[np.ndarray]) -> None:
        for block, values in zip(self.changing, saved, strict=False):
            self._pairs[block][1][...] = values

    def key(self, saved: list[np.ndarray]) -> Hashable:
        return tuple(array.tobytes() for array in saved)

    def recipe_for(self, value: Any) -> Recipe | None:
        if value is self.live.opt or value is self.twin.opt:
            return operator.attrgetter("twin.opt"), (self,)
        return super().recipe_for(value)


class Renderer:
    """Draws the twin with the live `MujocoRenderer`, since a second OpenGL context would disturb the first."""

    def __init__(self, live: Any, model: Any, data: Any) -> None:
        self._live, self.model, self.data = live, model, data

    def __reduce__(self) -> Recipe:
        return Absent, ("renderer",)

    def render(self, *args: Any, **keywords: Any) -> Any:
        model, data = self._live.model, self._live.data
        self._point_at(self.model, self.data)
        try:
            return self._live.render(*args, **keywords)
        finally:
            self._point_at(model, data)

    def _point_at(self, model: Any, data: Any) -> None:
        for holder in (self._live, *self._live._viewers.values()):
            holder.model, holder.data = model, data

    def close(self) -> None:
        pass
