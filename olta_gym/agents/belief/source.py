"""What stands between an observation and the state that a planner starts from."""

from typing import Any

import numpy as np

from olta_gym.adapters.twin.numbers import Numbers, Place, name_of
from olta_gym.model import Action, State


class StateSource:
    """One that keeps a belief writes its particles or its scenarios into the `Simulation`."""

    def follow(self, reading: Any, played: Action, steps: int) -> State:
        """Take in what was read, and return the state that stands for the belief.

        `steps` is 1 after the action `played`, 0 if no time has passed, and else `link.NEW_EPISODE`.
        """
        raise NotImplementedError

    def belief(self) -> np.ndarray | None:
        """Return the belief as users see it, with a row for each particle, or None if it keeps none."""
        return None

    def places(self) -> list[Place]:
        """Return the places in the env that the fields of its belief stand for."""
        return []


def differing(rows: list[Numbers]) -> Numbers:
    """Return, as [copy, number], the numbers of each place in which some copies of an env differ."""
    found = {}
    for place in rows[0]:
        table = table_of(rows, place)
        if table is not None and (table != table[0]).any():
            found[place] = table
    return found


def table_of(rows: list[Numbers], place: Place) -> np.ndarray | None:
    """Return the numbers in one place as [copy, number], or None unless all copies have as many, and finite ones."""
    each = [row.get(place) for row in rows]
    if any(one is None or each[0] is None or len(one) != len(each[0]) for one in each):
        return None
    table = np.array(each)
    return table if np.isfinite(table).all() else None


def as_records(rows: list[Numbers], places: list[Place]) -> np.ndarray:
    """Return a structured array, with a record for each copy of an env and a field for each of the places."""
    tables = {name_of(place): table for place in places if (table := table_of(rows, place)) is not None}
    fields = {name: table[:, 0] if table.shape[1] == 1 else table for name, table in tables.items()}
    records = np.zeros(len(rows), [(name, float, values.shape[1:]) for name, values in fields.items()])
    for name, values in fields.items():
        records[name] = values
    return records
