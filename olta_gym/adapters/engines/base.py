"""What a twin needs of a native simulator."""

from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from olta_gym.actions import ActionBox, ActionList


class Uncopyable(Exception):
    """A part of an env that its twin cannot have."""


#: How pickle is to make an object: a function and its arguments.
Recipe: TypeAlias = tuple[Callable[..., object], tuple[object, ...]]
#: An object of an engine's own package, which has no types that we could check against.
Native: TypeAlias = Any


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
    attributes: dict[str, object]


class Engine:
    """The twin's counterpart of one live simulator."""

    #: As `olta check` calls it.
    name = ""
    #: How far a restored step may be from the real one, in the units of an observation.
    tolerance = 0.0
    #: Whether a step depends on the action before it, which the saved state lacks.
    sticky = False
    #: Whether `key` is equal for equal states.
    has_keys = True
    #: It rises when what no state holds has changed, so that the states saved before are void.
    edition = 0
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

    def finish_restore(self) -> None:
        """After the env's attributes are back."""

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
