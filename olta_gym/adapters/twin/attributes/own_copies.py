"""The attributes that only the env's own `__deepcopy__` can copy."""

import copy
from collections.abc import Hashable

import gymnasium as gym

from olta_gym.adapters.engines.base import Engine, Uncopyable


class OwnCopies(Engine):
    """A saved state is a deep copy of the env, of which a restore uses the attributes in `names` alone.

    The others are copied as usual, which keeps the env's generators from the twin.
    """

    name = "its own __deepcopy__"
    has_keys = False

    def __init__(self, live: gym.Env, twin: gym.Env, names: set[str]) -> None:
        super().__init__(live)
        self._twin, self.names = twin, names
        self._parts: dict[str, object] = {}

    def mirror(self) -> bool:
        self.restore(self.live)
        return False

    def save(self) -> gym.Env:
        return copy.deepcopy(self._twin)

    def restore(self, saved: gym.Env) -> None:
        try:
            self._parts = {name: vars(copied)[name] for copied in [copy.deepcopy(saved)] for name in self.names}
        except Exception as error:
            raise Uncopyable(f"its __deepcopy__ failed ({error!r})") from error
        if any(part is vars(saved)[name] is not None for name, part in self._parts.items()):
            raise Uncopyable("its __deepcopy__ shares it")

    def finish_restore(self) -> None:
        vars(self._twin).update(self._parts)

    def key(self, saved: gym.Env) -> Hashable:
        return saved

    def counterpart(self, value: object) -> object | None:
        is_part = any(value is vars(env).get(name) for env in (self.live, self._twin) for name in self.names)
        return NotImplemented if is_part else None  # a mark that `finish_restore` replaces
