"""A second env, which lends a twin the parts that cannot be copied, such as an engine that we do not know."""

import contextlib
import copy
import functools
import weakref
from collections.abc import Callable, Hashable
from typing import TypeAlias

import gymnasium as gym
import numpy as np

from olta_gym.adapters.engines.base import Engine, Recipe, Uncopyable
from olta_gym.adapters.twin.attributes import objects
from olta_gym.adapters.twin.attributes.survey import Node

#: From an env to one of its parts: at each turn a label, and which of the parts with that label.
Route: TypeAlias = tuple[tuple[str, int], ...]


def route_to(node: Node) -> Route:
    if node.parent is None:
        return ()
    alike = [part for label, part in objects.parts(node.parent.value) or () if label == node.path[-1]]
    return *route_to(node.parent), (node.path[-1], [part is node.value for part in alike].index(True))


def _follow(thing: object, route: Route) -> object:
    for wanted, number in route:
        alike = [part for label, part in objects.parts(thing) or () if label == wanted]
        if number >= len(alike):
            raise Uncopyable("a second env has no such part")
        thing = alike[number]
    return thing


def maker_of(live: gym.Env) -> Callable[[], gym.Env]:
    """It makes an env with the same arguments."""
    kind = objects.original_class(live)
    if isinstance(live, gym.utils.EzPickle):
        return functools.partial(kind, *live._ezpickle_args, **_unseen(live._ezpickle_kwargs))
    if spec := copy.copy(vars(live).get("spec")):
        spec.kwargs, spec.additional_wrappers = _unseen(spec.kwargs), ()
        return functools.partial(gym.make, spec)
    return kind


def _unseen(keywords: dict[str, object]) -> dict[str, object]:
    """With no window."""
    return {name: value for name, value in keywords.items() if (name, value) != ("render_mode", "human")}


def make_env(maker: Callable[[], gym.Env]) -> gym.Env:
    try:
        env = maker().unwrapped
        env.reset(seed=0)
    except Exception as error:
        raise Uncopyable(f"making a second env failed ({error}); register the env and make it with gym.make") from error
    return env


class SecondEnv(Engine):
    """What lies in the lent parts' native memory is for a snapshot to save, but for the arrays that view it."""

    name = "a second env"

    def __init__(self, maker: Callable[[], gym.Env]) -> None:
        super().__init__(None)
        self._maker, self._env = maker, make_env(maker)
        self._lent: dict[int, tuple[object, object, Route]] = {}  # by the id of the live part, and of its own
        self._views: list[tuple[np.ndarray, np.ndarray]] = []
        self._has_handles = False
        self._servers: dict[tuple[object, object], Engine] = {}

    @functools.cached_property
    def _third(self) -> gym.Env:
        return make_env(self._maker)

    def start_again(self) -> None:
        self._lent, self._views = {}, []

    def lend(self, live: object, route: Route) -> None:
        if id(live) in self._lent:
            return
        own = _follow(self._env, route)
        if own is live or type(own) is not type(live) or getattr(own, "shape", ()) != getattr(live, "shape", ()):
            raise Uncopyable("a second env has no such part of its own")
        self._lent[id(live)] = self._lent[id(own)] = live, own, route
        if isinstance(own, np.ndarray) and isinstance(live, np.ndarray) and own.flags.writeable:
            self._views.append((live, own))

    def handles_in(self, holder: Node, certain: list[str]) -> dict[str, object]:
        """Its own values for these attributes, and for the others that differ between two new envs."""
        route, live = route_to(holder), objects.attributes(holder.value)
        own = objects.attributes(_follow(self._env, route))
        if any(own.get(name) == live[name] for name in certain):
            raise Uncopyable("a second env has the same one")
        names = [name for name, value in own.items() if type(value) in (int, str) and value != live.get(name)]
        third = objects.attributes(_follow(self._third, route)) if set(names) - set(certain) else {}
        handles = {name: own[name] for name in names if name in certain or own[name] != third.get(name)}
        self._has_handles |= bool(handles)
        return handles

    def server(self, make: Callable[[object, object], Engine], live: object, own: object) -> Engine:
        """The engine for two handles. A server outlives its env unless that is closed."""
        if not self._servers:
            weakref.finalize(self, _close, self._env)
        if (live, own) not in self._servers:
            self._servers[live, own] = make(live, own)
        return self._servers[live, own]

    def counterpart(self, value: object) -> object | None:
        return self._lent[id(value)][1] if id(value) in self._lent else None

    def mirror(self) -> bool:
        for live, own in self._views:
            own[...] = live
        return False

    def save(self) -> list[np.ndarray]:
        return [own.copy() for _, own in self._views]

    def restore(self, saved: list[np.ndarray]) -> None:
        for (_, own), values in zip(self._views, saved, strict=True):
            own[...] = values

    def key(self, saved: list[np.ndarray]) -> Hashable:
        return tuple(values.tobytes() for values in saved)

    def part(self, route: Route) -> object:
        return _follow(self._env, route)

    def recipe(self) -> Recipe:
        for server in self._servers.values():
            server.recipe()  # which says why not
        if self._has_handles:
            raise Uncopyable("it holds a handle that is good in this process alone")
        return _in_a_worker, (self._maker, [route for key, (live, _, route) in self._lent.items() if key == id(live)])

    def recipe_for(self, value: object) -> Recipe | None:
        return (SecondEnv.part, (self, self._lent[id(value)][2])) if id(value) in self._lent else None


def _close(env: gym.Env) -> None:
    with contextlib.suppress(Exception):
        env.close()


_workers_own: dict[str, SecondEnv] = {}  # a worker gets a new twin at each decision


def _in_a_worker(maker: Callable[[], gym.Env], routes: list[Route]) -> SecondEnv:
    if repr(maker) not in _workers_own:
        _workers_own[repr(maker)] = SecondEnv(maker)
    second = _workers_own[repr(maker)]
    parts = [(second.part(route), route) for route in routes]
    second._lent = {id(part): (part, part, route) for part, route in parts}
    second._views = [(part, part) for part, _ in parts if isinstance(part, np.ndarray) and part.flags.writeable]
    return second
