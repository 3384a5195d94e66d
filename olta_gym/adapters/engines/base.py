"""What a twin needs of a native simulator."""

from collections.abc import Hashable, Iterable
from typing import Any, NamedTuple


class Uncopyable(Exception):
    """A part of an env that its twin cannot have."""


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

    def guesses(self) -> Iterable[object]:
        """Set what cannot be read from the live engine to each value that it may have, in turn."""
        return [None]

    def assume_last_action(self) -> None:
        """A sticky engine takes the action that it was last given for the one before the mirrored state."""
