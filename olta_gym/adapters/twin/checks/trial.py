"""A few steps of a twin before its first plan, which show whether it can be trusted and how it behaves."""

import pickle
from typing import NamedTuple

from olta_gym.adapters.features import describe_difference, private_copy
from olta_gym.adapters.twin.attributes.paths import Path, is_within
from olta_gym.adapters.twin.generators import state_of
from olta_gym.adapters.twin.world import Moment, TwinDynamics
from olta_gym.compiled.rng import PythonRandom

_STEPS = 8
_ROUNDING = 1e-9  # a sum over a set goes by the addresses of its items


class Trial(NamedTuple):
    #: Whether the same runs, played twice on one seed, gave the same. If not, some state lies outside what is saved.
    is_repeatable: bool
    #: The states that the runs reached, where the twin's attributes can tell them apart.
    reached: list[Moment]


class Runs(NamedTuple):
    outcomes: list[object]
    reached: list[Moment]


def try_twin(dynamics: TwinDynamics, noise: PythonRandom, present: Moment) -> Trial:
    first = play_runs(dynamics, noise, present)
    second = play_runs(dynamics, noise, present)
    dynamics.audit()
    difference = describe_difference(first.outcomes, second.outcomes, dynamics.twin.tolerance or _ROUNDING)
    return Trial(difference is None, [present, *first.reached, *second.reached])


def play_runs(dynamics: TwinDynamics, noise: PythonRandom, present: Moment, long_runs: int = 2) -> Runs:
    """Play some single steps and some longer runs at random, always on the same seed."""
    twin = dynamics.twin
    runs = Runs([], [])
    dynamics.restart(0)
    noise.restart(0)
    for length in [_STEPS] if dynamics.is_known else [1] * (_STEPS - 2) + [_STEPS] * long_runs:
        state: Moment | None = present
        for _ in range(min(length, present.countdown) if present.countdown > 0 else length):
            state, reward, ended = dynamics.step(state, dynamics.random_action(state, noise), noise)
            runs.outcomes.append((private_copy(dynamics.obs), reward, ended))
            if twin.attributes:
                twin.attributes.note_writes()
            if ended:
                break
            if not dynamics.masked and dynamics.masks.is_in(dynamics.info):
                dynamics.masked = True
                return play_runs(dynamics, noise, present, long_runs)
            if twin.attributes:
                moment = dynamics.keep(state)
                moment.saved = moment.saved or twin.save()
                runs.reached.append(moment)
    return runs


def offers_a_sound_snapshot(dynamics: TwinDynamics, noise: PythonRandom, present: Moment, declared: set[Path]) -> bool:
    """Tell whether `set_state` undoes a run, where the attributes can tell, and brings none of the real noise along."""
    twin = dynamics.twin
    attributes = twin.attributes
    assert attributes
    play_runs(dynamics, noise, present)
    draws = []
    for seed in (1, 2):
        dynamics.restart(seed)
        dynamics.go_to(present)
        draws.append([pickle.dumps(state_of(generator)) for generator in attributes.generators()])
    is_own_noise = all(twin.noise.stand_in(one) is one for one in attributes.generators())
    is_reseeded = not draws[0] or draws[0] != draws[1]
    is_undone = all(is_within(path, declared) for path in attributes.changes_since_follow())
    return is_own_noise and is_reseeded and (is_undone or bool(attributes.inventory.lent or twin.lacks_parts))
