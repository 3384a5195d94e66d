"""Sharing the model calls among optimisers, by how often each has lately paid."""

import numpy as np

_LEAST_SUCCESS = 0.05  # so that an optimiser gets the calls to show that it pays again
_MEMORY = 50  # rollouts
_FASTEST_LEARNING = 0.3


class Schedule:
    """The next turn goes to the optimiser that is furthest behind its share. Costs are counted in whole rollouts.

    A share follows the rate of turns that gained notably, and not the gain for a call. That would favour small repairs
    over a long turn that finds another valley.
    """

    def __init__(self, count: int) -> None:
        self._success_rates = np.full(count, 0.5)
        self._due_at = np.zeros(count)
        #: How many turns have been finished.
        self.turns = 0
        self._holder: int | None = None
        self._gain = 0.0
        self._cost = 0.0

    @property
    def is_in_a_turn(self) -> bool:
        """Whether an optimiser has more rounds to come in its turn."""
        return self._holder is not None

    def order(self) -> list[int]:
        """Return the optimisers' indices, with the one that is due first."""
        order = np.argsort(self._due_at, kind="stable").tolist()
        return order if self._holder is None else [self._holder, *order]

    def give_all_a_turn(self) -> None:
        """Let no optimiser wait because of its earlier turns."""
        self._due_at[:] = 0

    def start_with_the_best(self) -> None:
        """Give the next turn to the optimiser that has paid most often."""
        self._due_at[self._success_rates.argmax()] = -np.inf

    def note(self, index: int, gain: float, cost: float, keeps_turn: bool) -> None:
        """Record a round. Its gain is in units of a notable one."""
        if index != self._holder:
            self._gain = 0.0
            self._cost = 0.0
        self._gain += gain
        self._cost += cost
        self._holder = index if keeps_turn else None
        if keeps_turn:
            return
        self.turns += 1
        learning_rate = min(0.05 + self._cost / _MEMORY, _FASTEST_LEARNING)
        self._success_rates[index] += learning_rate * (min(self._gain, 1.0) - self._success_rates[index])
        now = max(self._due_at[index], 0.0)
        self._due_at = np.maximum(self._due_at - now, 0.0)  # one that was passed over saves nothing up
        self._due_at[index] = self._cost / (self._success_rates[index] + _LEAST_SUCCESS)
