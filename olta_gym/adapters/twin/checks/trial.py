"""A few steps of a twin before its first plan, which show whether it can be trusted and how it behaves."""

import copy
from typing import NamedTuple

from olta_gym.adapters.features import describe_difference
from olta_gym.adapters.model.plain import private_copy
from olta_gym.adapters.twin.masks import KEY
from olta_gym.adapters.twin.world import Moment, TwinDynamics
from olta_gym.compiled.rng import PythonRandom

_STEPS = 8


class Outcome(NamedTuple):
    #: Of two runs from one saved state and one seed. If they differ, some state lies outside what is saved.
    difference: str | None
    #: Whether they also came to equal keys. A time of day that cannot be told from state keeps them apart.
    keys_agree: bool


def try_twin(dynamics: TwinDynamics, noise: PythonRandom, present: Moment) -> Outcome:
    stream = copy.deepcopy(noise)  # put back afterwards, so that the check changes no decision
    try:
        (first, first_key), (second, second_key) = (_runs(dynamics, noise, present) for _ in range(2))
        dynamics.audit()
    finally:
        noise.continue_from(stream)
    return Outcome(describe_difference(first, second, dynamics.twin.tolerance, "a run"), first_key == second_key)


def _runs(dynamics: TwinDynamics, noise: PythonRandom, present: Moment) -> tuple[list[object], object]:
    """What the steps gave, and the key of the last state."""
    twin, outcomes = dynamics.twin, list[object]()
    dynamics.restart(0)
    noise.restart(0)
    for length in [_STEPS] if dynamics.is_known else [1] * (_STEPS - 2) + [_STEPS, _STEPS]:
        state: Moment | None = present
        for _ in range(min(length, present.countdown) if present.countdown > 0 else length):
            state, reward, ended = dynamics.step(state, dynamics.random_action(state, noise), noise)
            outcomes.append((private_copy(dynamics.obs), reward, ended))
            if twin.attributes:
                twin.attributes.note_writes()
            if ended:
                break
            if not dynamics.masked and dynamics.masks.reads_info and dynamics.info.get(KEY) is not None:
                dynamics.masked = True
                return _runs(dynamics, noise, present)
    return outcomes, twin.keys([twin.save()])
