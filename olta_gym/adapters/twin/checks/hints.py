"""One test that tells a user how to do better. It changes no plan.

It takes two reached states with the same observation, and plays the same actions from both on the same noise. If they
always agree, what differs between them may be bookkeeping. If they do not, plans see a hidden state.
"""

import itertools
from collections.abc import Hashable, Iterator
from typing import NamedTuple

from olta_gym.adapters.features import as_key, describe_difference, private_copy
from olta_gym.adapters.twin.attributes.keys import differences
from olta_gym.adapters.twin.attributes.paths import Path, is_within, root_of, spelled, without_items
from olta_gym.adapters.twin.world import Moment, TwinDynamics
from olta_gym.compiled.rng import PythonRandom
from olta_gym.model import TRUNCATED

_STEPS_OF_A_PAIR = 6
_TRIES_OF_ONE_DIFFERENCE = 3
_ROUNDING = 1e-9


class Hints(NamedTuple):
    """Attributes by their names."""

    #: They seem to affect no step, and keep equal states apart.
    bookkeeping: list[str]
    #: They affect steps, and no observation shows them.
    hidden: list[str]
    #: They affect steps, though the user has declared that they do not.
    wrongly_declared: list[str]


NO_HINTS = Hints([], [], [])


class _State(NamedTuple):
    moment: Moment
    look: Hashable
    attribute_keys: list[Hashable]
    other_keys: list[Hashable]


class _Pair(NamedTuple):
    first: _State
    second: _State
    differences: frozenset[Path]


def find_hints(dynamics: TwinDynamics, reached: list[Moment], declared: set[Path], most_steps: int) -> Hints:
    """Play pairs of the `reached` states for about `most_steps` steps in all."""
    twin = dynamics.twin
    assert twin.attributes
    states = [_State(one, (as_key(one.obs), one.mask), *twin.whole_key(dynamics.saved(one))) for one in reached]
    roots = twin.attributes.roots
    # What Gymnasium's own wrappers hide, such as a running mean, is nothing that the user could mend.
    theirs = {root_of(one) for one in twin.attributes.lives[1:] if type(one).__module__.startswith("gymnasium.")}
    alike = [pair for pair in _pairs(states, roots, look_alike=True) if not _touches(pair, theirs)]
    harmless: set[Path] = set()
    harmful = []
    for seed, pair in enumerate(_most_telling(alike, most_steps // (2 * _STEPS_OF_A_PAIR))):
        if _play_alike(dynamics, pair, seed):
            harmless |= pair.differences
        else:
            harmful.append(pair.differences)
    hidden = _blamed(harmful, harmless, declared)
    harmless -= hidden
    if harmless:  # a count of days may have made no difference yet, and still decide what is observed
        for pair in _pairs(states, roots, look_alike=False):
            if pair.differences <= harmless:
                harmless -= pair.differences
    would_merge = [pair.differences for pair in alike if pair.differences <= harmless]
    return Hints(
        bookkeeping=_names({path for paths in would_merge for path in paths if not is_within(path, declared)}),
        hidden=_names({path for path in hidden if not is_within(path, declared)}),
        wrongly_declared=_names({path for path in hidden if is_within(path, declared)}),
    )


def _pairs(states: list[_State], roots: list[Path], look_alike: bool) -> Iterator[_Pair]:
    """Yield the pairs of states that differ in their attributes alone."""
    for first, second in itertools.combinations(states, 2):
        if (first.look == second.look) == look_alike and first.other_keys == second.other_keys:
            triples = zip(first.attribute_keys, second.attribute_keys, roots, strict=True)
            paths = frozenset(without_items(path) for triple in triples for path in differences(*triple))
            if paths:
                yield _Pair(first, second, paths)


def _touches(pair: _Pair, places: set[Path]) -> bool:
    return any(is_within(path, places) for path in pair.differences)


def _most_telling(pairs: list[_Pair], count: int) -> list[_Pair]:
    """Choose some pairs for each set of differences, and the smallest sets first."""
    groups: dict[frozenset[Path], list[_Pair]] = {}
    for pair in sorted(pairs, key=lambda pair: len(pair.differences)):
        groups.setdefault(pair.differences, []).append(pair)
    tries = max(_TRIES_OF_ONE_DIFFERENCE, count // max(len(groups), 1))
    spread = [group[:: max(len(group) // tries, 1)][:tries] for group in groups.values()]
    return [pair for turn in itertools.zip_longest(*spread) for pair in turn if pair][:count]


def _play_alike(dynamics: TwinDynamics, pair: _Pair, seed: int) -> bool:
    """A step limit is no hidden state, so the comparison ends where either run is truncated."""
    first = _outcomes(dynamics, pair.first.moment, seed)
    second = _outcomes(dynamics, pair.second.moment, seed)
    shared = min(len(first), len(second))
    return describe_difference(first[:shared], second[:shared], _ROUNDING) is None


def _outcomes(dynamics: TwinDynamics, start: Moment, seed: int) -> list[tuple[object, float, bool]]:
    outcomes = []
    chooser = PythonRandom(seed)
    state: Moment | None = start
    dynamics.restart(seed)
    for _ in range(min(_STEPS_OF_A_PAIR, start.countdown) if start.countdown > 0 else _STEPS_OF_A_PAIR):
        state, reward, ended = dynamics.step(state, dynamics.random_action(state, chooser), None)
        outcomes.append((private_copy(dynamics.obs), reward, bool(ended) and ended != TRUNCATED))
        if ended:
            break
    return outcomes


def _blamed(harmful: list[frozenset[Path]], harmless: set[Path], declared: set[Path]) -> set[Path]:
    """Explain each difference that mattered by few places, and by a harmless or a declared one only if need be."""
    blamed: set[Path] = set()
    for paths in sorted(harmful, key=len):
        if blamed.isdisjoint(paths):
            undeclared = {path for path in paths if not is_within(path, declared)}
            blamed |= undeclared - harmless or undeclared or paths
    return blamed


def _names(paths: set[Path]) -> list[str]:
    return sorted(set(map(spelled, paths)))
