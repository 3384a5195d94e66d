"""An agent's settings, as one frozen value. `agents.resolving` makes it."""

import dataclasses
from collections.abc import Callable
from typing import Any, Protocol, TypeAlias, TypeVar, runtime_checkable

T = TypeVar("T")
UNDECIDED = "chosen at the first act"
TRAJECTORY_PLANNERS = ("cem", "icem", "mppi", "ilqg")
#: A function of an observation, or of an observation and a random generator.
Hook: TypeAlias = Callable[..., Any]


@runtime_checkable
class Predictor(Protocol):
    """A policy of stable-baselines3's kind."""

    def predict(self, observation: Any, *, deterministic: bool) -> tuple[Any, Any]: ...


@dataclasses.dataclass(frozen=True, kw_only=True)
class Settings:
    """What is in force. `help(OLTA)` gives the meanings.

    A setting is None if it is off, if the planner has no use for it or finds it by itself, or if the planner is
    yet to be chosen.
    """

    planner: str
    criterion: str | None = None
    budget: int | None = None
    horizon: int | None = None
    discount: float | None = None
    exploration: float | None = None
    temperature: float | None = None
    normalize: bool | None = None
    paired: bool | None = None
    max_calls: int | None = None
    time_limit: float | None = None
    max_reuse: int | None = None
    see_step_limit: bool = False
    rollout_policy: Hook | Predictor | None = None
    leaf_value: Hook | str | None = None
    features: Hook | None = None
    actions: object = None
    bookkeeping: tuple[str, ...] | None = None
    resample: Callable[..., object] | None = None
    set_state: Callable[..., object] | None = None
    observations_only: bool | None = None
    particles: int | None = None
    prior: object = None
    reward_range: tuple[float, float] | None = None
    bounds: str | None = None
    widening: tuple[float, float] | None = None
    workers: int | None = None
    progress: bool = False
    seed: int | None = None
    #: The dial of the criterion `auto`, if that is in use.
    thrift: float | None = None
    #: The names of those that the user gave.
    given: frozenset[str] = frozenset()

    @property
    def moves_particles(self) -> bool:
        """Whether its particles are those of a filter, and not scenarios that are drawn anew at each step."""
        return self.particles is not None and bool(self.observations_only or not self.resample)

    def __repr__(self) -> str:
        names = [field.name for field in dataclasses.fields(self) if field.name != "given"]
        shown = [f"{name}={getattr(self, name)!r}" for name in names if getattr(self, name) is not None]
        return f"Settings({', '.join(shown)})"


def in_force(setting: T | None) -> T:
    """A setting for which the planner has a default."""
    assert setting is not None
    return setting
