"""What a twin needs of a native simulator."""

from collections.abc import Callable, Hashable, Iterable
from typing import Any, NamedTuple, TypeAlias


class Uncopyable(Exception):
    """A part of an env that its twin cannot have."""


#: How pickle is to make an object: a function and its arguments.
Recipe: TypeAlias = tuple[Callable[..., Any], tuple[Any, ...]]


class Absent:
    """Stands in a worker process for what could not be sent there. Most steps never touch it."""

    def __init__(self, name: str) -> None:
        self._name = name

    def __getattr__(self, attribute: str) -> None:
        if attribute.startswith("_"):
            raise AttributeError(attribute)
        raise ValueError(f"a step uses the env's {self._name}, which a worker process lacks; leave workers out")


class Dressed(NamedTuple):
    """An object of the twin's engine, and the Python attributes of which it is to get copies."""

    thing: object
    attributes: dict[str, Any]


class Engine:
    """The twin's counterpart of one live simulator. With `real_noise`, it keeps the live one's noise too."""

    #: How far a restored step may be from the real one, in the units of an observation.
    tolerance = 0.0
    #: Whether a step depends on the action before it, which the saved state lacks.
    sticky = False

    def __init__(self, live: Any, real_noise: bool) -> None:
        self.live, self.real_noise = live, real_noise

    def mirror(self) -> None:
        """Take the live state."""
        raise NotImplementedError

    def save(self) -> Any:
        raise NotImplementedError

    def restore(self, saved: Any) -> None:
        raise NotImplementedError

    def key(self, saved: Any) -> Hashable:
        """Equal for equal states."""
        return saved

    def counterpart(self, value: Any) -> object | None:
        """For whatever points into the live engine or into this one, the same in this one; else None."""
        raise NotImplementedError

    def recipe(self) -> Recipe:
        """For the same engine in a worker process, where it has no live one to mirror."""
        raise NotImplementedError

    def recipe_for(self, value: Any) -> Recipe | None:
        """For whatever points into this engine, how to find the same in the one that `recipe` made."""
        raise NotImplementedError

    def guesses(self) -> Iterable[object]:
        """Set what cannot be read from the live engine to each value that it may have, in turn."""
        return [None]

    def assume_last_action(self) -> None:
        """A sticky engine takes the action that it was last given for the one before the mirrored state."""
