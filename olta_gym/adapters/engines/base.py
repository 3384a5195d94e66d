"""What a twin needs of a native simulator."""

from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import Any, NamedTuple, NoReturn, TypeAlias

import numpy as np

from olta_gym.actions import ActionBox, ActionList


class Uncopyable(Exception):
    """A part of an env that its twin cannot have."""


#: How pickle is to make an object: a function and its arguments.
Recipe: TypeAlias = tuple[Callable[..., object], tuple[object, ...]]
#: An object of an engine's own package, which has no types that we could check against.
Native: TypeAlias = Any


class Absent:
    """Stands in a twin for a part of the env that it lacks. Any use of it raises an error that names the part."""

    def __init__(self, name: str, reason: str = "a worker process lacks; leave workers out") -> None:
        self._message = f"a step uses the env's {name}, which {reason}"

    def _refuse(self, *arguments: object, **keywords: object) -> NoReturn:
        raise ValueError(self._message)

    def __getattr__(self, attribute: str) -> None:
        if attribute.startswith("_"):
            raise AttributeError(attribute)
        self._refuse()

    __call__ = __iter__ = __next__ = __len__ = __getitem__ = __setitem__ = __contains__ = __enter__ = __exit__ = _refuse


class Provider:
    """Holds one part of a twin's state: it takes that from the live env, saves it, restores it and compares it."""

    #: It rises when what no state holds has changed, so that the states saved before are void.
    version = 0

    @property
    def has_state(self) -> bool:
        """Whether there is anything to save."""
        return True

    def look(self, is_new_episode: bool) -> bool:
        """Start a decision, and tell whether the live env has changed as no step would change it."""
        return False

    def read_live(self) -> Native:
        """Return what `follow` takes. This is called before any variable of the live env is borrowed."""
        return None

    def follow(self, live_state: Native) -> None:
        """Put the twin in the live env's state."""
        self.restore(live_state)

    def save(self) -> Native:
        raise NotImplementedError

    def restore(self, saved: Native) -> None:
        raise NotImplementedError

    def key(self, saved: Native) -> Hashable:
        """Return a value that is equal only for states from which the same can follow."""
        raise NotImplementedError

    def size(self, saved: Native) -> int:
        """Estimate the bytes that a saved state takes."""
        raise NotImplementedError


class Dressed(NamedTuple):
    """An object of the twin's engine, and the Python attributes of which it is to get copies."""

    thing: object
    attributes: dict[str, object]


class Engine:
    """The twin's counterpart of one live simulator."""

    #: As `olta check` calls it.
    name = ""
    #: How far a restored step may be from the real one, in the units of an observation.
    tolerance = 0.0
    #: Whether a step depends on the action before it, which the saved state lacks.
    sticky = False
    #: It rises when what no state holds has changed, so that the states saved before are void.
    edition = 0
    #: What it has failed to mirror, in words for a warning.
    doubt: str | None = None
    #: The keywords and the functions of its library that set what cannot be read back, and so cannot be mirrored.
    unreadable: frozenset[str] = frozenset()
    #: The engines that it points into.
    needs: Sequence["Engine"] = ()

    def __init__(self, live: Native) -> None:
        self.live = live

    def mirror(self) -> bool:
        """Take the live state. Returns whether the live one has changed as no step would change it."""
        return False

    def save(self) -> Native:
        return None

    def restore(self, saved: Native) -> None:
        pass

    def key(self, saved: Native) -> Hashable:
        """Equal only for equal states."""
        return saved

    def late_writes(self) -> list[str]:
        """The parts that steps have changed since `mirror`, and that `save` leaves out."""
        return []

    def save_too(self, parts: Iterable[str]) -> None:
        """From now on. Those that are not its own are ignored."""

    def counterpart(self, value: Native) -> object | None:
        """For whatever points into the live engine or into this one, the same in this one; else None."""
        raise NotImplementedError

    def recipe(self) -> Recipe:
        """For the same engine in a worker process, where it has no live one to mirror."""
        raise Uncopyable(f"{self.name} cannot be rebuilt there")

    def recipe_for(self, value: Native) -> Recipe | None:
        """For whatever points into this engine, how to find the same in the one that `recipe` made."""
        return None

    def guesses(self) -> Iterable[object]:
        """Set what cannot be read from the live engine to each value that it may have, in turn."""
        return [None]

    def assume_last_action(self) -> None:
        """A sticky engine takes the action that it was last given for the one before the mirrored state."""


class Rules:
    """Which actions of a package's env are legal, where its action space does not say."""

    actions: ActionList | ActionBox
    has_mask = has_repair = False

    def mask(self, env: Native) -> int:
        """Those of the list that are, as bits."""
        raise NotImplementedError

    def repair(self, env: Native, action: Native) -> Native:
        """For a member of the space, a legal action that is like it."""
        raise NotImplementedError


class Context(NamedTuple):
    """What the making of an engine may need."""

    #: The planner's, for an engine that has noise of its own.
    noise: np.random.Generator
    #: Whether it is to keep the live one's noise instead.
    has_real_noise: bool
    #: The engine of another live simulator, which is made if need be.
    engine_of: Callable[[Native], Engine]
