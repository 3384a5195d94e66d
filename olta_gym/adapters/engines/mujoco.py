"""MuJoCo's model and data, the arrays that view them, and Gymnasium's renderer."""

import bisect
import copy
import ctypes
import functools
import operator
import pickle
import re
from collections.abc import Hashable, Iterable
from typing import NamedTuple

import mujoco
import numpy as np

from olta_gym.adapters.engines.base import Absent, Context, Engine, Native, Recipe

_NAMED_VIEW = re.compile(r"_Mj(?:Model|Data)(\w+)Views")  # what `data.body("torso")` returns
_ACCESSORS = {"camera": "cam", "equality": "eq", "keyframe": "key", "material": "mat", "texture": "tex"}
#: What a step starts from, and the positions that were derived from the state before.
_INPUTS = ["qpos", "qvel", "act", "ctrl", "qacc_warmstart", "qfrc_applied", "xfrc_applied", "eq_active", "mocap_pos"]
_INPUTS += ["mocap_quat", "userdata", "plugin_state", "history", "xpos", "xquat"]
_ONLY_DRAWN = ("tex_data", "tex_rgb")  # megabytes, which no step reads


def make(live: Native, context: Context) -> Engine:
    if isinstance(live, mujoco.MjModel):
        return Model(live)
    if isinstance(live, mujoco.MjData):
        return Data(live, context.engine_of(live.model))
    return Renderer(live, context.engine_of(live.model), context.engine_of(live.data))


def _arrays(struct: Native) -> dict[str, np.ndarray]:
    """The arrays that stay where they are. Those of contacts move, and each step computes them anew."""
    found = {name: getattr(struct, name) for name in dir(struct) if not name.startswith("_")}
    return {
        name: value
        for name, value in found.items()
        if isinstance(value, np.ndarray) and value.size and value is getattr(struct, name)
    }


class _Struct(Engine):
    name = "MuJoCo"

    def __init__(self, live: Native, twin: Native) -> None:
        super().__init__(live)
        self.twin = twin
        theirs, ours = self._fields(live), self._fields(twin)
        self._pairs = {name: (theirs[name], ours[name]) for name in theirs}
        self._names = {array.ctypes.data: name for name, pair in self._pairs.items() for array in pair}
        self._addresses = sorted(self._names)
        self._named_views: dict[tuple[str, int], object] = {}

    def _fields(self, struct: Native) -> dict[str, np.ndarray]:
        return _arrays(struct)

    def counterpart(self, value: Native) -> object | None:
        recipe = self.recipe_for(value)
        return recipe[0](*recipe[1]) if recipe else None

    def recipe_for(self, value: Native) -> Recipe | None:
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
        start = self._addresses[bisect.bisect_right(self._addresses, address := view.ctypes.data) - 1]
        offset, name = address - start, self._names[start]
        if not 0 <= offset < self._pairs[name][1].nbytes:
            return None
        return _Struct.view, (self, name, view.shape, view.dtype, offset, view.strides)

    def view(self, name: str, shape: tuple[int, ...], dtype: np.dtype, offset: int, strides: Native) -> np.ndarray:
        whole = self._pairs[name][1]
        if (offset, shape, strides, dtype) == (0, whole.shape, whole.strides, whole.dtype):
            return whole
        return np.ndarray(shape, dtype, whole, offset, strides)

    def named_view(self, kind: str, number: int) -> object:
        if (kind, number) not in self._named_views:
            self._named_views[kind, number] = getattr(self.twin, kind)(number)
        return self._named_views[kind, number]


class Model(_Struct):
    """Only the arrays and options that steps have been seen to change are saved with a state."""

    def __init__(self, live: Native) -> None:
        super().__init__(live, copy.copy(live))
        self._options = [name for name in dir(live.opt) if isinstance(getattr(live.opt, name), int | float)]
        self._read_options = operator.attrgetter(*self._options)
        self._watched = [name for name in self._pairs if name not in _ONLY_DRAWN]
        self._changing: list[str] = []

    def _fields(self, struct: Native) -> dict[str, np.ndarray]:
        return _arrays(struct) | {f"opt.{name}": array for name, array in _arrays(struct.opt).items()}

    def _differing(self) -> list[str]:
        pairs = self._pairs
        names = [name for name in self._watched if pairs[name][0].tobytes() != pairs[name][1].tobytes()]
        return names + ["opt"] * (self._read_options(self.live.opt) != self._read_options(self.twin.opt))

    def _read(self, name: str, of_live: bool) -> Native:
        if name == "opt":
            return self._read_options((self.live if of_live else self.twin).opt)
        return self._pairs[name][0 if of_live else 1].copy()

    def _write(self, name: str, values: Native) -> None:
        if name != "opt":
            self._pairs[name][1][...] = values
            return
        for option, value in zip(self._options, values, strict=True):
            setattr(self.twin.opt, option, value)

    def mirror(self) -> bool:
        differing = self._differing()
        for name in differing:
            self._write(name, self._read(name, of_live=True))
        has_changed = not set(differing) <= set(self._changing)
        self.edition += has_changed
        return has_changed

    def late_writes(self) -> list[str]:
        return [f"model.{name}" for name in self._differing() if name not in self._changing]

    def save_too(self, parts: Iterable[str]) -> None:
        names = {part.removeprefix("model.") for part in parts if part.startswith("model.")}
        if new := sorted(names & {*self._pairs, "opt"} - set(self._changing)):
            self._changing, self.edition = self._changing + new, self.edition + 1

    def save(self) -> list[Native]:
        return [self._read(name, of_live=False) for name in self._changing]

    def restore(self, saved: list[Native]) -> None:
        for name, values in zip(self._changing, saved, strict=True):
            self._write(name, values)

    def key(self, saved: list[Native]) -> Hashable:
        return tuple(np.asarray(values).tobytes() for values in saved)

    def recipe(self) -> Recipe:
        return _model_in_a_worker, (pickle.dumps(self.twin), self._changing)

    def recipe_for(self, value: Native) -> Recipe | None:
        if value is self.live.opt or value is self.twin.opt:
            return operator.attrgetter("twin.opt"), (self,)
        return super().recipe_for(value)


class _Moment(NamedTuple):
    """`whole` is a copy of the data, or of its main buffer alone."""

    key: Hashable
    time: float
    whole: Native


class Data(_Struct):
    """The state alone will not do: rewards read positions that were derived from it.

    A copy of the data takes a millisecond and half a megabyte, so only the real state is kept as one.
    """

    #: Whether a step starts with `mj_step2`, and so from the constraints that the last one left.
    starts_halfway = False

    def __init__(self, live: Native, model: Engine) -> None:
        assert isinstance(model, Model)
        super().__init__(live, mujoco.MjData(model.twin))
        self.needs, self._model = [model], model.twin
        self._inputs = [self._pairs[name][1] for name in _INPUTS if name in self._pairs]
        first = min(array.ctypes.data for array in self._inputs)  # where the main buffer starts
        ends = [ours.ctypes.data + ours.nbytes - first for _, ours in self._pairs.values()]
        size = max((end for end in ends if 0 < end <= self.twin.nbuffer), default=0)
        self._buffer = np.asarray((ctypes.c_uint8 * size).from_address(first))
        self._warnings = [one.warning.number.ctypes.data for one in (live, self.twin)]
        self._is_mirrored = False

    def mirror(self) -> bool:
        self._copy(self.live)
        self._is_mirrored = True
        return False

    def save(self) -> _Moment:
        twin, is_real, self._is_mirrored = self.twin, self._is_mirrored, False
        is_real &= not self._model.nplugin  # a pickle of the data would take their addresses to a worker
        key = twin.time, b"".join([array.tobytes() for array in self._inputs])
        return _Moment(key, twin.time, copy.copy(twin) if is_real else self._buffer.copy())

    def restore(self, saved: _Moment) -> None:
        self._is_mirrored = False
        if not isinstance(saved.whole, np.ndarray):
            self._copy(saved.whole)
            return
        plugins = self.twin.plugin_data.copy() if self._model.nplugin else None  # addresses, of this process
        self._buffer[:], self.twin.time = saved.whole, saved.time
        if plugins is not None:
            self.twin.plugin_data[:] = plugins
        if self.starts_halfway:  # contacts and constraints lie outside that buffer
            mujoco.mj_step1(self._model, self.twin)
        else:
            mujoco.mj_collision(self._model, self.twin)

    def _copy(self, data: Native) -> None:
        if hasattr(mujoco, "mj_copyData"):
            mujoco.mj_copyData(self.twin, self._model, data)
            return
        for name, array in _arrays(self.twin).items():  # older versions, more slowly
            if name != "plugin_data":
                array[...] = getattr(data, name)
        self.twin.time = data.time

    def key(self, saved: _Moment) -> Hashable:
        return saved.key

    def recipe(self) -> Recipe:
        return _data_in_a_worker, (self.needs[0], self.starts_halfway)

    def recipe_for(self, value: Native) -> Recipe | None:
        if isinstance(value, np.ndarray) and value.ctypes.data in self._warnings:
            return operator.attrgetter("twin.warning.number"), (self,)
        return super().recipe_for(value)


@functools.lru_cache(maxsize=4)  # a worker gets a new twin at each decision
def _loaded_model(pickled: bytes) -> Model:
    return Model(pickle.loads(pickled))


def _model_in_a_worker(pickled: bytes, changing: list[str]) -> Model:
    engine = _loaded_model(pickled)
    engine.mirror()  # which undoes what earlier steps did to it
    engine._changing = changing
    return engine


def _data_in_a_worker(model: Model, starts_halfway: bool) -> Data:
    engine = Data(mujoco.MjData(model.live), model)
    engine.starts_halfway = starts_halfway
    return engine


class Renderer(Engine):
    """Draws the twin with the live `MujocoRenderer`, since a second OpenGL context would disturb the first."""

    name = "MuJoCo"

    def __init__(self, live: Native, model: Engine, data: Engine) -> None:
        super().__init__(live)
        self.needs, self.model, self.data = [model, data], model.counterpart(live.model), data.counterpart(live.data)

    def counterpart(self, value: Native) -> object | None:
        return self if value is self.live or value is self else None

    def recipe(self) -> Recipe:
        return _AbsentRenderer, ()

    def render(self, *args: object, **keywords: object) -> object:
        model, data = self.live.model, self.live.data
        self._point_at(self.model, self.data)
        try:
            return self.live.render(*args, **keywords)
        finally:
            self._point_at(model, data)

    def _point_at(self, model: Native, data: Native) -> None:
        for holder in (self.live, *self.live._viewers.values()):
            holder.model, holder.data = model, data

    def close(self) -> None:
        pass


class _AbsentRenderer(Renderer):
    def __init__(self) -> None:
        self.live = Absent("renderer")
