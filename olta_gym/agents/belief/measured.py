"""`set_state=`: the agent's own copy of a simulator, into which the user's function writes what was measured."""

from collections import deque
from collections.abc import Callable, Hashable

import gymnasium as gym

from olta_gym.adapters.features import private_copy
from olta_gym.adapters.link import NEW_EPISODE
from olta_gym.adapters.twin.detached import DetachedLink, Observation
from olta_gym.adapters.twin.world import Moment, TwinDynamics
from olta_gym.agents.belief.source import StateSource
from olta_gym.model import Action
from olta_gym.planners.simulation import Simulation

_REMEMBERED = 10_000  # steps


class MeasuredCopy(StateSource):
    """The copy takes each real step too, so that what is not measured keeps up."""

    def __init__(self, link: DetachedLink, simulation: Simulation, set_state: Callable[[gym.Env, object], object]):
        self._link = link
        self._dynamics: TwinDynamics = link.world.dynamics
        self._rng = simulation.rng
        self._set_state = set_state
        self._history: deque[tuple[Action, Observation]] = deque(maxlen=_REMEMBERED)
        self._edition: Hashable = None
        self._is_checked = False

    def follow(self, reading: Observation, played: Action, steps: int) -> Moment:
        world = self._link.world
        if steps == NEW_EPISODE:
            self._history.clear()
        if steps:
            self._history.append((played, reading))
        with world.dynamics.editing():
            if steps == NEW_EPISODE or self._edition != world.edition():  # then its saved state is void
                self._replay()
            elif steps:
                self._move(played, reading)
        self._edition = world.edition()
        world.dynamics.audit()
        return self._state

    def _replay(self) -> None:
        assert self._link.start is not None
        (_, first), *later = self._history
        self._dynamics.restart(self._rng.bits())
        self._dynamics.go_to(self._link.start)
        self._write(first)
        for played, told in later:
            self._move(played, told)

    def _move(self, played: Action, told: Observation) -> None:
        dynamics = self._dynamics
        dynamics.restart(self._rng.bits())
        is_legal = not dynamics.actions.count or self._state.mask >> played & 1
        if not is_legal or dynamics.step(self._state, played, None)[2]:  # the plant goes on, so the copy must not end
            dynamics.go_to(self._state)
        self._write(told)

    def _write(self, told: Observation) -> None:
        dynamics = self._dynamics
        names = set(vars(dynamics.twin.inner))
        self._set_state(dynamics.twin.inner, private_copy(told.obs))
        if not self._is_checked:
            self._is_checked = True
            dynamics.check_a_hook("set_state", names)
        self._state = dynamics.moment_of_the_twin(told.obs, {}, self._link.steps_left)
        self._state.mask = self._state.mask & told.mask or told.mask & dynamics.actions.everything
