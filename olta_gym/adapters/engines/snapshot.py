"""How the state of a whole env is saved and restored."""

import enum
from collections.abc import Callable, Hashable, Mapping
from typing import NamedTuple

from olta_gym.adapters.engines.base import Native
from olta_gym.adapters.features import as_key


class Follow(enum.Enum):
    """How a twin takes the live env's state."""

    SHARE = "the attributes as they are, for a step changes none in place but engines and those in `own`"
    COPY = "copies of the attributes"
    RESTORE = "copies of the attributes, and then the user's snapshot"


class Snapshot(NamedTuple):
    save: Callable[[Native], Native]
    restore: Callable[[Native, Native], None]
    #: The env's present observation, where it can be had without a step.
    observe: Callable[[Native], Native] | None = None
    follow: Follow = Follow.RESTORE
    own: dict[str, Callable[[Native], Native]] = {}
    #: The env's present `info`, as far as it holds the action mask.
    info: Callable[[Native], Mapping[str, Native]] | None = None
    #: Of what `save` returned: equal only for equal states.
    key: Callable[[Native], Hashable] = as_key
    #: The attributes that steps or drawing change. The others are the rules, and so is what `layout` returns.
    volatile: frozenset[str] = frozenset()
    layout: Callable[[Native], Hashable] | None = None
    #: The steps before the env truncates itself, where `key` leaves out the count of them.
    steps_left: Callable[[Native], int] | None = None
    #: As `World.pays_for_haste`.
    pays_for_haste: bool = False
    #: The env's generator, where that is not `np_random`.
    generator: Callable[[Native], Native] | None = None
    #: As `olta check` calls it.
    name: str = "a built-in snapshot"
    #: Whether what `save` returns may be part of the env, and may become part of it again.
    needs_copying: bool = False

    @property
    def is_built_in(self) -> bool:
        return self.follow is not Follow.RESTORE
