"""A second env, which lends a twin the parts that cannot be copied, such as an engine that we do not know."""

import copy
from collections.abc import Callable, Hashable
from typing import Any, TypeAlias

import gymnasium as gym
import numpy as np

from olta_gym.adapters.copying import Copier, memory_owner
from olta_gym.adapters.features import equal

#: The way into an env's lent parts: for each attribute, key or index, those below it. A lent part has none.
Ways: TypeAlias = dict[Hashable, "Ways"]


def _contents(thing: Any) -> dict[Any, Any]:
    if isinstance(thing, list | tuple):
        return dict(enumerate(thing))
    return thing if isinstance(thing, dict) else getattr(thing, "__dict__", {})


def _views_native_memory(value: object) -> bool:
    return isinstance(value, np.ndarray) and not isinstance(memory_owner(value), np.ndarray)


def _is_handle(value: object, in_another_env: object) -> bool:
    return isinstance(value, int | str) and not equal(value, in_another_env)


class Spare:
    """An object that holds a lent part is lent whole, and takes all that can be copied from the live one.

    That carries over what a reset put there. What differs between two new envs stays, since it is the likes of a
    handle, through which the twin would move the live engine.
    """

    def __init__(self, live: gym.Env, can_copy: Callable[[Any], bool], name: str) -> None:
        self._env, other = _remake(live, name), _remake(live, name)
        self._can_copy = can_copy
        self._ways = self._find(self._env, other, {id(self._env)}, inside=False)
        other.close()

    def _find(self, ours: Any, other: Any, seen: set[int], inside: bool) -> Ways:
        ways: Ways = {}
        others = _contents(other)
        for key, value in _contents(ours).items():
            if id(value) in seen:
                continue
            if not self._can_copy(value):
                ways[key] = self._find(value, others.get(key), seen | {id(value)}, inside=True)
            elif _views_native_memory(value) or (inside and _is_handle(value, others.get(key))):
                ways[key] = {}
            elif isinstance(value, list | dict) and any(map(_views_native_memory, _contents(value).values())):
                ways[key] = self._find(value, others.get(key), seen | {id(value)}, inside)
        return ways

    @property
    def names(self) -> list[Hashable]:
        return list(self._ways)

    def readable(self, values: dict[str, Any]) -> dict[str, Any]:
        """An env's attributes, with what Python can read of each lent part in its place. `fill` takes them too."""
        return _readable(values, self._ways)

    def fill(self, twin: gym.Env, values: dict[str, Any], copier: Copier) -> None:
        """Give the twin these attributes of the live env."""
        lent: dict[int, Any] = {}
        wanted: list[tuple[Any, Any, Any]] = []  # the holder, the key and the live value
        vars(twin).update({str(name): vars(self._env)[str(name)] for name in self._ways})
        _match(values, twin, self._ways, lent, wanted)
        copier.twins.update(lent)
        try:
            copies = copier.copy_from_env([value for _, _, value in wanted], share_tables=False)
        finally:
            for key in lent:
                del copier.twins[key]
        for (holder, key, _), value in zip(wanted, copies, strict=True):
            if not isinstance(holder, tuple):
                (holder if isinstance(holder, list | dict) else vars(holder))[key] = value


def _readable(contents: dict[Any, Any], ways: Ways) -> dict[Any, Any]:
    plain = dict(contents)
    for key in ways.keys() & contents.keys():
        value = contents[key]
        if isinstance(value, np.ndarray):
            plain[key] = value.copy()
        else:
            plain[key] = _readable(_contents(value), ways[key]) if ways[key] else {}
    return plain


def _match(theirs: dict[Any, Any], holder: Any, ways: Ways, lent: dict[int, Any], wanted: list[Any]) -> None:
    ours = _contents(holder)
    for key, value in theirs.items():
        part = ours.get(key)
        in_place = isinstance(value, np.ndarray) and (key in ways or not isinstance(holder, gym.Env))
        if in_place and isinstance(part, np.ndarray) and part.shape == value.shape and part.flags.writeable:
            part[...] = value  # native code may hold on to it
            lent[id(value)] = part
        elif key not in ways:
            if key in ours or not isinstance(holder, list):
                wanted.append((holder, key, value))
        elif not isinstance(value, int | str):
            lent[id(value)] = part
            if ways[key]:
                _match(_contents(value), part, ways[key], lent, wanted)


def _remake(live: gym.Env, name: str) -> gym.Env:
    env: gym.Env
    try:
        if isinstance(live, gym.utils.EzPickle):
            env = copy.deepcopy(live)
        else:
            env = gym.make(live.spec).unwrapped if live.spec else type(live)()
        vars(env)["render_mode"] = None
        env.reset(seed=0)
    except Exception as error:
        raise ValueError(
            f"cannot plan on {type(live).__name__}: its attribute {name!r} cannot be copied, and making a "
            f"second env failed ({error}); register the env and make it with gym.make"
        ) from error
    return env
