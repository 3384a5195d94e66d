"""A few steps of a twin before its first plan, which show whether it can be trusted and how it behaves."""

import copy
from typing import Any

from olta_gym.adapters.features import describe_difference
from olta_gym.adapters.functions import private_copy
from olta_gym.adapters.generators import SharedGenerators
from olta_gym.adapters.masks import KEY
from olta_gym.adapters.twin_world import Moment, TwinDynamics
from olta_gym.compiled.rng import PythonRandom

_STEPS = 8
_PLAIN = (int, float, str)


class Trial:
    """With `is_known`, the env has a built-in snapshot, and fewer steps will do."""

    def __init__(
        self, dynamics: TwinDynamics, shared: SharedGenerators, noise: PythonRandom, present: Moment, is_known: bool
    ) -> None:
        self._dynamics, self._shared, self._noise, self._present = dynamics, shared, noise, present
        self._lengths = [_STEPS, _STEPS] + [1] * (0 if is_known else _STEPS - 2)
        #: The twin's integers at each step of the longest run.
        self.integers: list[dict[tuple[int, str], int]] = []
        #: The env's attributes that steps changed and a restore did not put back.
        self.unrestored: set[str] = set()

    def runs_agree(self) -> bool:
        """Two runs from one saved state and one seed must agree, or some state lies outside what is saved."""
        stream = copy.deepcopy(self._noise)  # put back afterwards, so that the check changes no decision
        try:
            # An engine learns from the first attempt which of its parameters a step changes.
            return self._attempt() or (bool(self._dynamics.twin.engines.all) and self._attempt())
        finally:
            self._noise.continue_from(stream)

    def _attempt(self) -> bool:
        dynamics = self._dynamics
        try:
            before = self._plain_values()
            first, second = self._runs(), self._runs()
            after = self._plain_values()
        finally:
            dynamics.end()
        self.unrestored = {name for name, value in after.items() if before.get(name) != value}
        return describe_difference(first, second, dynamics.twin.tolerance) is None

    def _plain_values(self) -> dict[str, Any]:
        self._dynamics.go_to(self._present)
        values, self._at_start = vars(self._dynamics.twin.inner), self._dynamics.twin.integers()
        lengths = {name: len(value) for name, value in values.items() if isinstance(value, list)}  # of logs, say
        return lengths | {name: value for name, value in values.items() if isinstance(value, _PLAIN)}

    def _runs(self) -> list[Any]:
        dynamics, noise, outcomes = self._dynamics, self._noise, []
        noise.restart(0)
        self._shared.reseed(0)
        for length in self._lengths:
            state: Moment | None = self._present
            integers = [self._at_start]
            for _ in range(length):
                state, reward, ended = dynamics.step(state, dynamics.random_action(state, noise), noise)
                outcomes.append((private_copy(dynamics.obs), reward, ended))
                integers.append(dynamics.twin.integers())
                if ended:
                    break
                if not dynamics.masked and dynamics.masks.reads_info and dynamics.info.get(KEY) is not None:
                    dynamics.masked = True
                    return self._runs()
            self.integers = max(self.integers, integers, key=len)
        return outcomes
