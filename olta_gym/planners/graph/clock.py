"""A count of the steps in a state keeps equal states apart. Here it is found, left out, and checked to matter not."""

import math
from collections.abc import Hashable, Iterator, Sequence

import numpy as np

from olta_gym.model import Rows
from olta_gym.planners.stepping.stepper import Stepper

_Place = tuple[int, ...]
_FAR = 2**40  # steps
_REMEMBERED = 1000  # keys, as the samples of one action often reach the same few states


def _keys_of(stepper: Stepper, states: Rows) -> list[Hashable]:
    if isinstance(states, np.ndarray):
        return list(map(tuple, np.column_stack([states]).tolist()))
    return stepper.keys(states)


def _parts(key: object) -> Sequence[object]:
    """Return the parts of a key that `features.as_key` or a twin has made. A number has none."""
    if isinstance(key, frozenset) and all(type(entry) is tuple and entry for entry in key):
        return sorted(key, key=lambda entry: repr(entry[0]))
    if not isinstance(key, tuple):
        return ()
    is_array = len(key) == 3 and type(key[2]) is bytes and key[1] in tuple("bhilqBHILQefd")
    return np.frombuffer(key[2], key[1]).tolist() if is_array else key


def _changes(before: object, after: object, place: _Place = ()) -> Iterator[tuple[_Place, float]]:
    """Yield the places at which two keys hold different numbers, with the differences."""
    if isinstance(before, int | float) and isinstance(after, int | float):
        if before != after:
            yield place, after - before
    elif before != after:
        for index, parts in enumerate(zip(_parts(before), _parts(after), strict=False)):
            yield from _changes(*parts, (*place, index))


def _without(key: object, place: _Place) -> Hashable:
    if not place:
        return None
    parts = list(_parts(key))
    if place[0] >= len(parts):
        return key
    parts[place[0]] = _without(parts[place[0]], place[1:])
    return tuple(parts)


class Clock:
    """The numbers in a state that change by the same amount in every step."""

    def __init__(self, stepper: Stepper, ticks: dict[_Place, float]) -> None:
        self._stepper = stepper
        self._ticks = ticks
        self._known: dict[Hashable, tuple[Hashable, int]] = {}
        #: The time at which the episode ends whatever is played, once that has been seen.
        self.end: int | None = None

    @classmethod
    def find(cls, stepper: Stepper, starts: Rows, reached: Rows) -> "Clock | None":
        """Return the clock that these steps show, if there is one."""
        steps = zip(_keys_of(stepper, starts), _keys_of(stepper, reached), strict=True)
        ticks = dict(_changes(*next(steps)))
        for before, after in steps:
            changes = dict(_changes(before, after)) if ticks else {}
            ticks = {place: tick for place, tick in ticks.items() if math.isclose(changes.get(place, 0), tick)}
        return cls(stepper, ticks) if ticks else None

    def split(self, states: Rows) -> tuple[list[Hashable], np.ndarray]:
        """Return keys that are equal for states which differ only in the time, and each state's time in steps."""
        if len(self._known) > _REMEMBERED:
            self._known.clear()
        pairs = [self._known.get(key) or self._split(key) for key in _keys_of(self._stepper, states)]
        return [key for key, _ in pairs], np.array([time for _, time in pairs], np.int64)

    def _split(self, key: Hashable) -> tuple[Hashable, int]:
        """The time is zero for a state that has lost its clock."""
        timeless = key
        for place in self._ticks:
            timeless = _without(timeless, place)
        place, tick = next(iter(self._ticks.items()))
        part: object = key
        for index in place:
            parts = _parts(part)
            part = parts[index] if index < len(parts) else None
        time = round(part / tick) if isinstance(part, int | float) and abs(part / tick) < _FAR else 0
        self._known[key] = timeless, time
        return timeless, time

    def keys(self, states: Rows) -> list[Hashable]:
        """Return the keys of `split`."""
        return self.split(states)[0]

    def times(self, states: Rows) -> np.ndarray:
        """Return the times of `split`."""
        return self.split(states)[1]

    def steps_left(self, states: Rows, times: np.ndarray | None = None) -> np.ndarray:
        """Return the steps until the episode ends by this clock, or by a step limit. If neither is known, very many."""
        times = self.times(states) if times is None else times
        left = np.maximum((2 * _FAR if self.end is None else self.end) - times, 0)
        limits = self._stepper.world.steps_left(states)
        return left if limits is None else np.where(limits < 0, left, np.minimum(left, limits))
