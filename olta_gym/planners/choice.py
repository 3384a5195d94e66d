"""Choosing a planner. A beam starts, or for a `Box` cem, and its model calls show whether another would suit."""

from collections.abc import Callable
from typing import Any

from olta_gym.model import Action
from olta_gym.planners.account import Account
from olta_gym.planners.beam.march import LEAST_CALLS
from olta_gym.planners.beam.planner import BeamPlanner
from olta_gym.planners.contract import Anytime, Doubt, Plan, Planner, Situation, Sketch
from olta_gym.planners.course import CourseNode
from olta_gym.planners.evidence import MOST_STEPS, Evidence
from olta_gym.planners.settings import Settings
from olta_gym.planners.simulation import Simulation
from olta_gym.planners.stepping.stepper import Stepper
from olta_gym.policy.policy import Policy


class Chooser(Planner):
    """It stands for the planner in use, and hands over to another, in mid-search too, if that one proves a misfit."""

    def __init__(
        self, settings: Settings, simulation: Simulation, account: Account, make: Callable[[str], Planner]
    ) -> None:
        super().__init__(settings, simulation, account)
        self._undecided = settings
        self._make = make
        self._stepper = Stepper(settings, simulation, account)
        self.forget()

    def forget(self) -> None:
        self.chosen: Any = None
        self.settings = self._undecided
        #: It is gathered for as long as a beam is in use.
        self.evidence: Evidence | None = None
        self._model_version: object = None  # that the evidence is of
        self._tried: set[str] = set()

    def plan(self, now: Situation) -> Plan:
        if self.chosen is None:
            self._choose("rollout" if self._must_keep_to_the_users_policy() else "beam")
        elif better := self._better(is_last_chance=False):
            self._hand_over(better, now)
        if not isinstance(self.chosen, Anytime):
            return self.chosen.plan(now)
        self.chosen.start(now)
        return self._search(now)

    def _must_keep_to_the_users_policy(self) -> bool:
        """Under a limit, the first decisions would be over before a beam had seen whether there is noise."""
        settings = self.settings
        return settings.rollout_policy is not None and bool(settings.max_calls or settings.time_limit)

    def improve(self, plan: Any, now: Situation) -> Plan:
        if not isinstance(self.chosen, Anytime):
            return self.chosen.improve(plan, now)
        self.chosen.resume(plan, now)
        return self._search(now)

    def _search(self, now: Situation) -> Plan:
        goes_on = True
        while goes_on and not self.chosen.stepper.is_spent:
            goes_on = self.chosen.advance(now)
            if better := self._better(is_last_chance=not goes_on):
                self._hand_over(better, now)
                self.chosen.start(now)
                goes_on = True
        return self.chosen.best(now)

    def _better(self, is_last_chance: bool) -> str | None:
        """Return the planner to hand over to, if there is one and the calls that are left allow it to start."""
        better = self._verdict(is_last_chance) if self.evidence else self.chosen.misfit()
        has_room = self._stepper.calls_left >= min(self._stepper.calls_for_a_decision / 3, MOST_STEPS)
        return better if has_room or better == "graph" else None  # a graph takes over what the beam has simulated

    def _verdict(self, is_last_chance: bool) -> str | None:
        beam = self.chosen
        version = self.simulation.world.edition(), beam.model_watch.changes
        if self.evidence is None or self._model_version != version:  # old steps would pass for noise
            self.evidence = Evidence(self._stepper)
            self._model_version = version
        while beam.stepper.log:
            self.evidence.take_in(beam.stepper.log.pop(0))
        if beam.surprise:
            self.evidence.take_in_a_surprise(*beam.surprise)
            beam.surprise = None
        is_guided = self.settings.rollout_policy is not None  # a graph would not try that policy
        may_take_graph = self.simulation.world.has_keys and "graph" not in self._tried and not is_guided
        if not (may_take_graph and self.evidence.states_recur):
            self.evidence.repeat_some(is_last_chance and beam.is_finished)
        return self.evidence.verdict(may_take_graph, is_last_chance and beam.is_finished)

    def _hand_over(self, name: str, now: Situation) -> None:
        known = [*self.evidence.first_steps, *self.evidence.first_repeats] if self.evidence else []
        self._choose(name)
        self.chosen.adopt(known, now)

    def _choose(self, name: str) -> None:
        self._tried.add(name)
        self.chosen = self._make(name)
        self.settings = self.chosen.settings
        self.evidence = None
        if isinstance(self.chosen, BeamPlanner):
            self.evidence = Evidence(self._stepper)
            self._model_version = self.simulation.world.edition(), 0
            self.chosen.stepper.log = []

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
        better = self.chosen.misfit()
        if better == "cem" or plan is None:
            self._choose("cem")
            return self.chosen.plan(now)
        is_free = not self.settings.given & {"horizon", "time_limit", "leaf_value", "rollout_policy"}
        if better is None or better in self._tried or not is_free or self.account.calls_left < LEAST_CALLS:
            return plan
        self._tried.add(better)
        beam: Any = self._make(better)
        rival = beam.plan(now)
        if beam.misfit() or not (plan.course.terminates or _rate(rival) >= _rate(plan)):
            return plan
        self.chosen = beam
        self.settings = beam.settings
        return rival


def _rate(plan: CourseNode) -> float:
    """Return the mean reward of a plan's first half. Near its end a plan may earn much by a fall that comes later."""
    rewards = plan.course.runs.rewards[0]
    return float(rewards[: (len(rewards) + 1) // 2].mean())
