"""A few steps of a twin before its first plan, which show whether it can be trusted and how it behaves."""

import pickle

from olta_gym.adapters.features import describe_difference
from olta_gym.adapters.model.plain import private_copy
from olta_gym.adapters.twin.generators import state_of
from olta_gym.adapters.twin.twin import Saved
from olta_gym.adapters.twin.world import Moment, TwinDynamics
from olta_gym.compiled.rng import PythonRandom

_STEPS = 8
_ROUNDING = 1e-9  # a sum over a set goes by the addresses of its items


def try_twin(dynamics: TwinDynamics, noise: PythonRandom, present: Moment) -> bool:
    """Whether two runs from one saved state and one seed agree. If not, some state lies outside what is saved."""
    stream, twin = noise.position(), dynamics.twin  # put back afterwards, so that the check changes no decision
    try:
        (first, first_end), (second, second_end) = (_runs(dynamics, noise, present) for _ in range(2))
        dynamics.audit()
        if describe_difference(first, second, twin.tolerance or _ROUNDING):
            return False
        if twin.attributes and first_end.attributes and second_end.attributes and not twin.tolerance:
            twin.attributes.leave_out_what_differs(first_end.attributes, second_end.attributes)
        return True
    finally:
        noise.go_back(stream)


def _runs(dynamics: TwinDynamics, noise: PythonRandom, present: Moment) -> tuple[list[object], Saved]:
    """What the steps gave, and the last state."""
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
            if not dynamics.masked and dynamics.masks.is_in(dynamics.info):
                dynamics.masked = True
                return _runs(dynamics, noise, present)
    return outcomes, twin.save()


def offers_a_sound_snapshot(dynamics: TwinDynamics, noise: PythonRandom, present: Moment) -> bool:
    """Whether `set_state` undoes a run, where the attributes can tell, and brings none of the real noise along."""
    stream, attributes = noise.position(), dynamics.twin.attributes
    assert attributes
    try:
        _runs(dynamics, noise, present)
        draws = []
        for seed in (1, 2):
            dynamics.restart(seed)
            dynamics.go_to(present)
            draws.append([pickle.dumps(state_of(one)) for one in attributes.generators()])  # type: ignore[arg-type]
        is_own_noise = all(attributes.noise.stand_in(one) is one for one in attributes.generators())  # type: ignore[arg-type]
        is_reseeded = not draws[0] or draws[0] != draws[1]
        return is_own_noise and is_reseeded and bool(attributes.inventory.lent or not attributes.unrestored())
    finally:
        noise.go_back(stream)
