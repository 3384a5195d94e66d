"""The engines that we know, and those that a twin has met. A package is imported only once an env has done so."""

import functools
import importlib
from collections.abc import Container, Hashable, Iterable
from types import ModuleType

import numpy as np

from olta_gym.adapters.caching import per_class
from olta_gym.adapters.engines.base import Context, Engine, Native, Provider, Recipe, Rules

#: By a class's package and name, the module here whose `make` gives an engine for its instances.
_SIMULATORS = {
    ("mujoco", "MjModel"): "mujoco",
    ("mujoco", "MjData"): "mujoco",
    ("gymnasium", "MujocoRenderer"): "mujoco",
    ("dm_control", "Physics"): "dm_control",
    ("Box2D", "b2World"): "box2d",
    ("ale_py", "ALEInterface"): "atari",
}
#: The same for values that a module's `copy_recipe` copies.
_VALUES = {("Box2D", "b2Vec2"): "box2d"}
_VALUES |= {("pymunk", name): "pymunk" for name in ("Space", "Body", "Shape", "Constraint", "CollisionHandler")}
#: The same for envs, of which a module has `snapshot_of`, `secret_of`, and perhaps `rules_of` and `discount_of`.
_ENVS = {
    ("minigrid", "MiniGridEnv"): "minigrid",
    ("pyRDDLGym", "RDDLEnv"): "rddl",
    ("gymnasium", "Env"): "gymnasium_envs",
}
#: The libraries that know a server by its number, each with the classes that hold one for it. The module of the same
#: name here has `Server`, `is_handle`, `HANDLE_KEYWORD` and `SERVERLESS`.
_SERVERS = {"pybullet": ("pybullet_utils", "BulletClient")}
#: Their functions compute or draw, and keep no simulation of their own.
KNOWN_PACKAGES = {"numpy", "scipy", "pandas", "numba", "torch", "jax", "sklearn", "networkx", "shapely", "casadi"}
KNOWN_PACKAGES |= {"gymnasium", "olta_gym", "pygame", "matplotlib", "PIL", "cv2", "mujoco", "Box2D", "ale_py"}
KNOWN_PACKAGES |= {"pymunk", "dm_control"}
_BYTES_OF_A_STATE = 100_000  # a generous guess, for any engine
_DRAWING = {"Surface", "Clock", "Font", "Window", "Sound", "Figure", "Axes"}
_DRAWING_PACKAGES = {"pygame", "matplotlib"}


def _lineage(kind: type) -> list[tuple[str, str]]:
    return [((base.__module__ or "").partition(".")[0], base.__name__) for base in kind.__mro__]


def _module_in(table: dict[tuple[str, str], str], kind: type) -> ModuleType | None:
    name = next(filter(None, map(table.get, _lineage(kind))), None)
    return importlib.import_module(f"olta_gym.adapters.engines.{name}") if name else None


_simulator_module = per_class(functools.partial(_module_in, _SIMULATORS))
_value_module = per_class(functools.partial(_module_in, _VALUES))
module_for_env = per_class(functools.partial(_module_in, _ENVS))


def server_module(holder: type, libraries: Container[str]) -> tuple[str, ModuleType] | None:
    """For a handle in an instance of `holder`, in code that uses these libraries."""
    for name, client in _SERVERS.items():
        if name in libraries or client in _lineage(holder):
            return name, importlib.import_module(f"olta_gym.adapters.engines.{name}")
    return None


def rules_of(env: object) -> Rules | None:
    module = module_for_env(type(env))
    return module.rules_of(env) if module and hasattr(module, "rules_of") else None


def discount_of(env: object) -> float | None:
    """Return the discount that an env's package makes a part of its task, if it does."""
    module = module_for_env(type(env))
    return module.discount_of(env) if module and hasattr(module, "discount_of") else None


@per_class
def copying_package(kind: type) -> str | None:
    """Of a class whose instances have a recipe here."""
    return next((package for package, name in _lineage(kind) if (package, name) in _VALUES), None)


@per_class
def is_for_drawing(kind: type) -> bool:
    return any(package in _DRAWING_PACKAGES and name in _DRAWING for package, name in _lineage(kind))


def engine_recipe(value: object) -> Recipe | None:
    """For a value of an engine's package that does not pickle, or not soundly."""
    return module.copy_recipe(value) if (module := _value_module(type(value))) else None


def tolerance_of(kind: type) -> float:
    """As `Engine.tolerance`, where a recipe copies it."""
    return getattr(_value_module(kind), "TOLERANCE", 0.0)


class Engines(Provider):
    """The engines of one twin. Unless they `are_saved` here, the user's snapshot saves them."""

    def __init__(self, noise: np.random.Generator, has_real_noise: bool, are_saved: bool) -> None:
        self.all: list[Engine] = []
        self._context = Context(noise, has_real_noise, self.engine_of)
        self._are_saved = are_saved
        self._met: list[Engine] = []

    @property
    def has_state(self) -> bool:
        return self._are_saved and bool(self.all)

    def look(self, is_new_episode: bool) -> bool:
        changes = [engine.mirror() for engine in self.all]
        return any(changes)

    def follow(self, live_state: None) -> None:
        """Do nothing, since `look` has mirrored the engines."""

    def save(self) -> list[Native]:
        return [engine.save() for engine in self.all]

    def restore(self, saved: list[Native]) -> None:
        for engine, state in zip(self.all, saved, strict=True):
            engine.restore(state)

    def key(self, saved: list[Native]) -> Hashable:
        return tuple([engine.key(state) for engine, state in zip(self.all, saved, strict=True)])

    def size(self, saved: list[Native]) -> int:
        return _BYTES_OF_A_STATE * len(saved)

    def engine_of(self, live: object) -> Engine:
        engine = next((one for one in self.all if one.live is live), None)
        if engine is None:
            module = _simulator_module(type(live))
            assert module
            engine = module.make(live, self._context)
        self.add(engine)
        return engine

    def add(self, engine: Engine) -> None:
        """If it is new. Either way it counts as met."""
        if engine not in self.all:
            engine.mirror()
            self.all.append(engine)
            self.version += 1
        if engine not in self._met:
            self._met.append(engine)

    def counterpart(self, value: object) -> object | None:
        """What stands in the twin for a value that is an engine or points into one; else None."""
        for engine in reversed(self.all):
            if (found := engine.counterpart(value)) is not None:
                self.add(engine)
                return found
        return self.engine_of(value).counterpart(value) if _simulator_module(type(value)) else None

    def find_in(self, values: Iterable[object]) -> None:
        """Before what points into them."""
        for value in values:
            if _simulator_module(type(value)):
                self.counterpart(value)

    def start_counting(self) -> None:
        self._met = []

    def drop_unused(self) -> None:
        """One that was not met since `start_counting` has been replaced in the env."""
        needed = [*self._met, *(need for engine in self._met for need in engine.needs)]
        if any(engine not in needed for engine in self.all):
            self.all = [engine for engine in self.all if engine in needed]
            self.version += 1
