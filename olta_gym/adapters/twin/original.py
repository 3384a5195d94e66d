"""What the twins of one env share: the live env, and what its steps have been found to use."""

import dataclasses

import gymnasium as gym

from olta_gym.adapters.engines.snapshot import Snapshot
from olta_gym.adapters.twin.attributes.paths import Path


@dataclasses.dataclass
class Usage:
    """What is known of an env's steps. It only ever grows."""

    #: The places that steps have been seen to change.
    written: set[Path] = dataclasses.field(default_factory=set)
    #: The names of the global generators that steps draw from.
    generators: set[str] = dataclasses.field(default_factory=set)
    #: The attributes of which the user has declared that they affect no step.
    bookkeeping: tuple[str, ...] = ()
    #: Whether a step has raised while those were not saved, as one does that indexes its history.
    needs_its_bookkeeping: bool = False


@dataclasses.dataclass(frozen=True)
class Original:
    """The live env. `layers` are the bare env and those of its wrappers that a twin simulates, from the inside out."""

    env: gym.Env
    layers: list[gym.Env]
    snapshot: Snapshot | None
    usage: Usage = dataclasses.field(default_factory=Usage)
