"""`observations_only=True`: a filter whose particles are copies of the env."""

import functools
from collections import deque
from collections.abc import Callable, Hashable

import numpy as np

from olta_gym.adapters.features import flatten
from olta_gym.adapters.link import NEW_EPISODE
from olta_gym.adapters.twin.detached import DetachedLink, Observation
from olta_gym.adapters.twin.numbers import Place
from olta_gym.adapters.twin.world import Moment
from olta_gym.agents.belief import kalman
from olta_gym.agents.belief.columns import Column, Prior, as_table, columns_of
from olta_gym.agents.belief.particles import Particle, ParticleMover, matching, predictions
from olta_gym.agents.belief.scenarios import Resample
from olta_gym.agents.belief.source import StateSource, as_records, differing
from olta_gym.messages.blame import warn
from olta_gym.model import Action
from olta_gym.planners.account import Account
from olta_gym.planners.blas import one_thread
from olta_gym.planners.simulation import Simulation

_MOST_ROUNDS = 8  # of moving every particle, to find enough that match
_CALLS_TO_RECOVER = 40  # for each particle
_REMEMBERED = 1000  # steps
_FAILURES = 3
_LOST = (
    "no copy of the env explains the observations, so the agent plans on a poor guess of the state. Its reset may draw "
    "too much to be guessed, or not draw what is unknown. Give resample=, a function that redraws what the agent "
    "cannot know: in place of observations_only if the loop steps this env, and else beside it. If a new episode has "
    "begun, call agent.reset()"
)


class CopyFilter(StateSource):
    """Each particle was reset on a seed of its own, has played the real actions, and draws its own observations.

    Those whose discrete observations differ from the real ones are dropped. Continuous ones move the numbers in which
    the particles differ, by an ensemble Kalman update.
    """

    def __init__(self, link: DetachedLink, simulation: Simulation, account: Account, resample: Resample | None) -> None:
        self._link = link
        self._simulation = simulation
        self._account = account
        self._mover = ParticleMover(link, simulation, account, resample)
        self._count = len(simulation.particles)
        self._history: deque[tuple[Action, Observation]] = deque(maxlen=_REMEMBERED)
        self._particles: list[Particle] = []
        self._places: list[Place] = []
        self._edition: Hashable = None
        self._has_warned = False

    def follow(self, reading: Observation, played: Action, steps: int) -> Moment:
        world = self._link.world
        if steps == NEW_EPISODE:
            self._history.clear()
        if steps:
            self._history.append((played, reading))
        self._rng = np.random.default_rng(self._simulation.rng.bits())
        with world.dynamics.editing(), one_thread():
            if steps == NEW_EPISODE or self._edition != world.edition():
                self._start()
            elif steps:
                self._update(len(self._history))
        self._edition = world.edition()
        world.dynamics.audit()
        states = [self._mover.as_root(particle, reading) for particle in self._particles]
        self._simulation.particles[:] = states
        return states[0]

    def _start(self) -> None:
        """Filter the whole episode so far."""
        self._inflation = kalman.Inflation()
        drawn = self._draw(lambda _: self._mover.reset(), self._history[0][1])
        self._prior = Prior.of([particle.numbers for particle in drawn])
        self._places = [*dict.fromkeys([*differing([one.numbers for one in drawn]), *self._link.changing])]
        self._take_in(drawn, 1)
        for steps in range(2, len(self._history) + 1):
            self._update(steps)

    def _update(self, steps: int) -> None:
        played, told = self._history[steps - 1]
        moved = self._draw(lambda index: self._mover.step(self._particles[index], played), told)
        if steps == len(self._history) and not any(particle.goes_on for particle in moved):
            self._start_a_new_episode()
        else:
            self._take_in(moved, steps)

    def _start_a_new_episode(self) -> None:
        """The last action has ended the episode of every particle, so the env must have been reset."""
        self._history = deque([self._history[-1]], _REMEMBERED)
        self._link.start_episode()
        self._link.world.revision += 1  # which drops the plan
        self._start()

    def _draw(self, draw: Callable[[int], Particle], told: Observation) -> list[Particle]:
        """Draw each particle once, and again while few match and the limits allow."""
        drawn: list[Particle] = []
        for _ in range(_MOST_ROUNDS):
            drawn += map(draw, range(self._count))
            if not any(particle.goes_on for particle in drawn):
                break
            has_room = self._account.calls_left >= 2 * self._count and not self._account.is_late
            if not has_room or 3 * len(matching(drawn, told)[0]) >= self._count:
                break
        return drawn

    def _take_in(self, drawn: list[Particle], steps: int) -> None:
        """Keep the particles that explain the latest of so many observations, and move them toward it."""
        told = self._history[steps - 1][1]
        kept, is_label = matching(drawn, told)
        if not kept and is_label.all():
            kept = self._recover(steps) or [one for one in drawn if one.goes_on] or drawn
        elif not kept:  # the continuous numbers may yet lead back to the discrete ones
            kept = predictions(drawn, told)[0] or drawn
            is_label[:] = False
        has_lost_some = len(kept) < len(drawn)
        kept = [kept[index] for index in kalman.systematic_sample(np.ones(len(kept)), self._count, self._rng)]
        changes: dict[Column, np.ndarray] = {}
        if len(predictions(kept, told)[0]) == len(kept) and not is_label.all():
            kept, changes = self._assimilate(kept, told, ~is_label)
        elif has_lost_some and (parameters := self._parameters(kept)):
            changes = self._prior.jittered(parameters, self._rng)
        self._particles = self._mover.edited(kept, changes)

    def _parameters(self, particles: list[Particle]) -> dict[Column, np.ndarray]:
        """Return the values of the continuous numbers that a reset draws, and that steps leave alone."""
        columns = columns_of([particle.numbers for particle in particles])
        return {column: values for column, values in columns.items() if self._is_a_parameter(column)}

    def _is_a_parameter(self, column: Column) -> bool:
        return column in self._prior.values and column[0] not in self._link.changing

    def _assimilate(
        self, particles: list[Particle], told: Observation, is_continuous: np.ndarray
    ) -> tuple[list[Particle], dict[Column, np.ndarray]]:
        """Return the particles to go on with, and new values for some of their numbers."""
        columns = columns_of([particle.numbers for particle in particles])
        labels = [columns.pop(column) for column in list(columns) if self._prior.is_label(column, columns[column])]
        table = functools.partial(as_table, count=self._count)
        predicted = predictions(particles, told)[1][:, is_continuous]
        real = flatten(told.obs)[is_continuous]
        update = kalman.assimilate(table([*columns.values()]), table(labels), predicted, real, self._rng)
        particles = [particles[index] for index in update.parents]
        changes = dict(zip(columns, update.numbers.T, strict=True))
        self._inflation.note(update.innovation)
        if self._inflation.failures >= _FAILURES:
            self._warn()
        for column, offsets in self._prior.spread(self._count, self._rng).items() if self._inflation.share else ():
            values = changes[column] if column in changes else _values_of(column, particles)
            if values is not None:
                changes[column] = values + self._inflation.share * offsets
        for column in filter(self._is_a_parameter, changes):
            if (least := self._prior.values[column].min()) > 0:  # a mass must stay a mass
                changes[column] = np.maximum(changes[column], least / 2)
        return particles, changes

    def _recover(self, steps: int) -> list[Particle]:
        """Play the episode on new copies. Return those that explain its first observation and most of the latest."""
        history = list(self._history)[:steps]
        account = self._account
        last_call = account.calls + min(_CALLS_TO_RECOVER * self._count, account.calls_left // 2)
        best: list[Particle] = []
        best_record: list[bool] = []
        while account.calls + steps <= last_call and not account.is_late:
            particle, record = self._mover.replay(history)
            if record[::-1] > best_record:
                best = []
                best_record = record[::-1]
            if record and record[::-1] == best_record:
                best.append(particle)
        if not (best and all(best_record)):
            self._warn()
        return best

    def _warn(self) -> None:
        if not self._has_warned:
            self._has_warned = True
            warn(_LOST)

    def places(self) -> list[Place]:
        return self._places

    def belief(self) -> np.ndarray:
        return as_records([particle.numbers for particle in self._particles], self._places)


def _values_of(column: Column, particles: list[Particle]) -> np.ndarray | None:
    place, index = column
    rows = [particle.numbers.get(place, ()) for particle in particles]
    return np.array([row[index] for row in rows]) if all(index < len(row) for row in rows) else None
