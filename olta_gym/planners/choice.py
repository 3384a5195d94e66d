"""Choosing a planner. A beam starts, or for a `Box` cem, and its model calls show whether another would suit."""

from collections.abc import Callable, Hashable
from typing import Any

import numpy as np

from olta_gym.model import TERMINATED, Action
from olta_gym.planners.account import Account
from olta_gym.planners.beam.march import LEAST_CALLS
from olta_gym.planners.beam.planner import BeamPlanner
from olta_gym.planners.contract import Anytime, Doubt, Plan, Planner, Situation, Sketch
from olta_gym.planners.course import CourseNode
from olta_gym.planners.settings import Settings
from olta_gym.planners.simulation import Simulation
from olta_gym.planners.stepping.runs import Steps, join, take
from olta_gym.planners.stepping.stepper import Stepper
from olta_gym.policy.policy import Policy

_FEWEST, _MOST = 12, 256  # steps: from which anything can be told, and after which nothing more is looked for
_REPEATED = 40  # of them are sampled again, to see their noise
_MERGES, _REPEATS = 0.1, 0.7  # shares of the states and of the steps, above which states recur
_FEWEST_MERGES = 3
_ROOM_FOR_CEM, _ACTIONS_FOR_CEM = 500, 16  # the least calls for a decision, and the most actions
_SLOW = 0.6  # the spread of a step's change, as a share of the spread of the states
_LITTLE_NOISE = 0.1  # of the difference that the choice of an action makes


class Evidence:
    """What the steps that a search has simulated show of the world."""

    def __init__(self, stepper: Stepper) -> None:
        self._stepper, self.edition = stepper, stepper.world.edition()
        #: The search adds to it.
        self.log: list[Steps] = []
        self._read = self.steps = self._repeats = self._repeated = 0
        self._parents: dict[Hashable, Hashable] = {}  # of each state, the one that first led to it
        self._merged: set[Hashable] = set()  # the states that another has led to as well
        self._squares: list[np.ndarray] = []  # of the differences that the noise and the action made
        self._is_whole = True
        self._jumps = False

    def read(self) -> None:
        stepper = self._stepper
        for steps in self.log[self._read :]:
            going_on = np.flatnonzero(steps.ends == 0)
            before, after = (stepper.keys(take(states, going_on)) for states in (steps.starts, steps.reached))
            for start, reached in zip(before, after, strict=True):
                self._parents.setdefault(start, None)
                self._repeats += reached in self._parents
                if reached != start and self._parents.setdefault(reached, start) != start:
                    self._merged.add(reached)
            self._repeats += int(np.count_nonzero(steps.ends == TERMINATED))
            self.steps += len(steps.ends)
        self._read = len(self.log)

    @property
    def states_recur(self) -> bool:
        merge = len(self._merged) >= max(_FEWEST_MERGES, _MERGES * len(self._parents))
        return merge or (self.steps >= _FEWEST and self._repeats > _REPEATS * self.steps)

    @property
    def is_complete(self) -> bool:
        return self.steps >= _MOST + 2 * self._stepper.world.actions.count and self._repeated >= _REPEATED

    def repeat_some(self, is_last_chance: bool) -> None:
        """About one step in six."""
        stepper = self._stepper
        count = (_REPEATED if is_last_chance else min(self.steps // 6, _REPEATED)) - self._repeated
        if count < 3 and self._repeated + count < _REPEATED:
            return
        rng = np.random.default_rng(stepper.simulation.rng.bits())
        known = Steps.joined(self.log)
        rows = rng.permutation(len(known.ends))[np.arange(count) % len(known.ends)]
        runs = stepper.run(known.starts, rows, known.actions[rows, None])
        if not len(rows := rows[: len(runs.ends)]):
            return
        again = Steps(take(known.starts, rows), known.actions[rows], runs.rewards[:, 0], runs.ends, runs.states)
        self.log.append(again)
        self._read, self._repeated = len(self.log), self._repeated + len(rows)
        keys = stepper.keys(known.starts)
        siblings = np.array([row + 1 if keys[row + 1 : row + 2] == [keys[row]] else max(row - 1, 0) for row in rows])
        self._compare(again, *(Steps(*(take(column, some) for column in known)) for some in (rows, siblings)))

    def _compare(self, again: Steps, first: Steps, other: Steps) -> None:
        every = Steps.joined([again, first, other])
        features = self._stepper.features(every.reached)
        table = np.column_stack([features, every.rewards, every.ends]).reshape(3, len(again.ends), -1)
        squares = np.square(table[[0, 2]] - table[1]).sum(axis=1)
        self._squares = [*(one for one in self._squares if one.shape == squares.shape), squares]
        is_whole = (table == table.round()).all(axis=(0, 1))
        self._is_whole &= bool(is_whole[:-2].all())
        self._jumps |= bool((is_whole & (squares[0] > 0)).any())

    @property
    def noise(self) -> float:
        """How far two samples of a step lie apart, as a share of how far those of two actions do."""
        within, between = np.sum(self._squares, axis=0) if self._squares else np.zeros((2, 1))
        varies = within + between > 0
        share = float(np.sqrt(np.mean(within[varies] / np.maximum(within, between)[varies]))) if varies.any() else 0.0
        return max(share, float(self._jumps))

    def verdict(self, is_last_chance: bool) -> str | None:
        """The planner that would suit better than a beam."""
        has_keys = self._stepper.world.has_keys
        if has_keys and self.states_recur:
            return "graph"
        if self.noise <= _LITTLE_NOISE:
            return None
        if has_keys and self._is_whole:
            return "graph"  # which soon sees whether the states are few
        if not self._may_suit_cem():
            return "rollout"
        if self.steps < min(_MOST, self._stepper.calls_for_a_decision // 2) and not is_last_chance:
            return None
        return "cem" if self._moves_slowly() else "rollout"

    def _may_suit_cem(self) -> bool:
        stepper = self._stepper
        has_room = stepper.calls_for_a_decision >= _ROOM_FOR_CEM
        return has_room and not self._is_whole and stepper.world.actions.count <= _ACTIONS_FOR_CEM

    def _moves_slowly(self) -> bool:
        """As a body does. A sequence of actions then stays good under noise, and a policy takes long to learn."""
        known = Steps.joined(self.log)
        before, after = np.split(self._stepper.features(join([known.starts, known.reached])), 2)
        is_continuous = (after != after.round()).any(axis=0) & (after.std(axis=0) > 0)
        changes = (after - before).std(axis=0)[is_continuous] / after.std(axis=0)[is_continuous]
        return bool(is_continuous.mean() > 0.25 and np.median(changes) < _SLOW)


class Chooser(Planner):
    """Stands for the planner in use, and hands over to another, in mid-search too, if that one proves a misfit."""

    def __init__(
        self, settings: Settings, simulation: Simulation, account: Account, make: Callable[[str], Planner]
    ) -> None:
        super().__init__(settings, simulation, account)
        self._undecided, self._make = settings, make
        self._stepper = Stepper(settings, simulation, account)
        self.forget()

    def forget(self) -> None:
        self.chosen: Any = None
        self.settings = self._undecided
        #: It is None once it has been acted on, or is complete.
        self.evidence: Evidence | None = None
        self._tried: set[str] = set()

    def plan(self, now: Situation) -> Plan:
        if self.chosen is None:
            self._choose("beam")
            if isinstance(self.chosen, BeamPlanner):
                self._gather_evidence()
        elif better := self.chosen.misfit():
            self._hand_over(better, now)
        if not isinstance(self.chosen, Anytime):
            return self.chosen.plan(now)
        self.chosen.start(now)
        return self._search(now)

    def _gather_evidence(self) -> None:
        self.evidence = Evidence(self._stepper)
        self.chosen.stepper.log = self.evidence.log

    def improve(self, plan: Any, now: Situation) -> Plan:
        if not isinstance(self.chosen, Anytime):
            return self.chosen.improve(plan, now)
        return self.chosen.resume(plan, now) or self._search(now)

    def _search(self, now: Situation) -> Plan:
        goes_on = True
        while goes_on and not self.chosen.stepper.is_spent:
            goes_on = self.chosen.advance(now)
            if better := self._better(is_last_chance=not goes_on):
                self._hand_over(better, now)
                if not isinstance(self.chosen, Anytime):
                    return self.chosen.plan(now)
                self.chosen.start(now)
                goes_on = True
        return self.chosen.best(now)

    def _better(self, is_last_chance: bool) -> str | None:
        if self.evidence and self.evidence.edition != self.simulation.world.edition():  # its states are void
            self._gather_evidence()
        better, evidence = self.chosen.misfit(), self.evidence
        if evidence and evidence.log:
            evidence.read()
            if not evidence.states_recur:
                evidence.repeat_some(is_last_chance)
            better = evidence.verdict(is_last_chance) or better
            if not better and evidence.is_complete:
                self.evidence = self.chosen.stepper.log = None
        is_new = better not in self._tried or better == "beam"
        return better if is_new and (better == "graph" or self._has_room()) else None

    def _has_room(self) -> bool:
        """For a planner that takes nothing over to find an action. If not, it starts at the next decision."""
        left = min(self.account.calls_left, self._stepper.calls_in_the_time_left)
        return left >= min(self._stepper.calls_for_a_decision / 3, _MOST)

    def _hand_over(self, name: str, now: Situation) -> None:
        if self.evidence and self.evidence.edition == self.simulation.world.edition():
            known = self.evidence.log
        else:
            known = self.chosen.samples()
        self._choose(name)
        if isinstance(self.chosen, Anytime):
            self.chosen.adopt(known, now)

    def _choose(self, name: str) -> None:
        self._tried.add(name)
        self.chosen, self.evidence = self._make(name), None
        self.settings = self.chosen.settings

    def carry(self, plan: Any, played: Action, now: Situation) -> Plan | None:
        kept = self.chosen.carry(plan, played, now)
        return None if self.chosen.misfit() else kept

    def played(self, plan: Any) -> None:
        self.chosen.played(plan)

    @property
    def policy(self) -> Policy | None:
        return self.chosen.policy if self.chosen else None

    def sketch(self) -> Sketch | None:
        return self.chosen.sketch()

    def start_episode(self) -> None:
        if self.chosen:
            self.chosen.start_episode()

    def doubt(self, plan: Any, now: Situation) -> Doubt:
        return self.chosen.doubt(plan, now)

    def still_holds(self, plan: Any, now: Situation) -> bool:
        return self.chosen.still_holds(plan, now)


class BoxChooser(Chooser):
    """A beam gets one try where cem finds itself a misfit. It stays if its plan earns more, and until it is stuck."""

    def forget(self) -> None:
        super().forget()
        self._choose("cem")

    def carry(self, plan: Any, played: Action, now: Situation) -> Plan | None:
        return self.chosen.carry(plan, played, now)

    def plan(self, now: Situation) -> Plan:
        return self._reviewed(None if self.chosen.misfit() == "cem" else self.chosen.plan(now), now)

    def improve(self, plan: Any, now: Situation) -> Plan:
        return self._reviewed(self.chosen.improve(plan, now), now)

    def _reviewed(self, plan: CourseNode | None, now: Situation) -> Plan:
        better, settings = self.chosen.misfit(), self.settings
        if better == "cem" or plan is None:
            self._choose("cem")
            return self.chosen.plan(now)
        is_free = not settings.given & {"horizon", "time_limit", "leaf_value", "rollout_policy"}
        if better is None or better in self._tried or not is_free or self.account.calls_left < LEAST_CALLS:
            return plan
        self._tried.add(better)
        beam: Any = self._make(better)
        rival = beam.plan(now)
        if beam.misfit() or not (plan.course.terminates or _rate(rival) >= _rate(plan)):
            return plan
        self.chosen, self.settings = beam, beam.settings
        return rival


def _rate(plan: CourseNode) -> float:
    return float(plan.course.runs.rewards[0].mean())
