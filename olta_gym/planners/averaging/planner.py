"""A planner of action sequences on a belief. It searches the average of a few scenarios, as if that were the world."""

import contextlib
import dataclasses
import math
from collections.abc import Iterator

import numpy as np

from olta_gym.compiled.jit import load
from olta_gym.compiled.rng import PythonRandom
from olta_gym.model import Action, State
from olta_gym.planners.account import Account
from olta_gym.planners.averaging.world import AveragedLeaf, AveragedWorld, Ensemble
from olta_gym.planners.catalog import Entry
from olta_gym.planners.contract import Doubt, Plan, Planner, Situation, Sketch
from olta_gym.planners.settings import Settings, in_force
from olta_gym.planners.simulation import Simulation

SCENARIOS = 8
_CALLS_FOR_A_SCENARIO = 400  # in a decision, at least


def scenarios_within(calls: int | None) -> int:
    """Return how many scenarios a decision with so many calls can afford."""
    return SCENARIOS if calls is None else min(max(calls // _CALLS_FOR_A_SCENARIO, 1), SCENARIOS)


class ScenarioNode:
    """A step of the plan, which shows the states of all scenarios."""

    def __init__(self, node: Plan) -> None:
        self.node = node
        self.action = node.action
        self.tried = node.tried

    @property
    def children(self) -> dict[Action, "ScenarioNode"]:
        return {action: ScenarioNode(child) for action, child in self.node.children.items()}

    @property
    def states(self) -> list[State]:
        return [state for ensemble in self.node.states for state in ensemble.states]

    @property
    def returns(self) -> np.ndarray:
        """Each has the mean over the scenarios."""
        return np.repeat(self.node.returns, [len(ensemble.states) for ensemble in self.node.states])

    def return_variance(self) -> float:
        return self.node.return_variance()

    def cloud(self, simulation: Simulation, state: State) -> np.ndarray:
        return simulation.features([*self.states, state])

    def frozen(self) -> "ScenarioNode":
        return self


class AveragingPlanner(Planner):
    """It stands for the planner of an entry. One step of that planner's world costs a model call for each scenario.

    It plans on all scenarios that `resample` has drawn, or on a few of a filter's particles that represent the rest.
    """

    def __init__(self, entry: Entry, settings: Settings, simulation: Simulation, account: Account) -> None:
        super().__init__(settings, simulation, account)
        self._count = len(simulation.particles)
        calls = settings.max_calls
        if settings.moves_particles:
            calls = calls and calls - self._count
            self._count = min(scenarios_within(calls), self._count)
        share = self._count if "budget" in settings.given else math.sqrt(self._count)
        own = dataclasses.replace(
            settings,
            budget=math.ceil(in_force(settings.budget) / share),
            max_calls=calls and max(calls // self._count, 1),
            particles=None,
            features=None,
            leaf_value=None,
        )
        self._world = AveragedWorld(simulation.world, simulation.noise, settings.features)
        noise = simulation.noise if isinstance(simulation.noise, PythonRandom) else PythonRandom()
        self._simulation = Simulation(self._world, noise, own)
        self._simulation.rng = simulation.rng
        if settings.leaf_value is not None:
            self._simulation.leaf = AveragedLeaf(simulation.leaf, simulation.world, simulation.noise)
            own = dataclasses.replace(own, leaf_value=self._simulation.leaf.estimate)
        self._account = Account()
        self._planner = entry.make(own, self._simulation, self._account)
        self._seed = 0
        self._decision = 0  # of the agent's account, for which its own was opened

    @contextlib.contextmanager
    def _on_the_account(self) -> Iterator[None]:
        outer = self.account
        inner = self._account
        if self._decision != outer.decisions:
            self._decision = outer.decisions
            inner.open(self._planner.settings, outer.started)
        inner.call_limit = inner.calls + outer.calls_left // self._count
        inner.deadline = outer.deadline
        inner.tells_of_a_wait = outer.tells_of_a_wait
        self._simulation.pool = self.simulation.pool
        self._simulation.is_watched = self.simulation.is_watched
        before = inner.calls
        try:
            yield
        finally:
            outer.calls += self._count * (inner.calls - before)
            outer.tells_of_a_wait = inner.tells_of_a_wait

    def _situation(self, now: Situation) -> Situation:
        particles = self.simulation.particles
        rows = list(range(len(particles)))
        if self._count < len(particles):
            rows = representatives(self.simulation.belief_features(), self._count)
        if self.settings.moves_particles:
            self._world.draws += 1
        states = [load(particles, row, None) for row in rows]
        ensemble: Ensemble = self._world.dynamics.ensemble(states, list(range(self._count)), self._seed)
        return dataclasses.replace(now, state=ensemble, allowed=now.allowed & ensemble.mask or now.allowed)

    def plan(self, now: Situation) -> Plan:
        self._now = self._situation(now)
        with self._on_the_account():
            return ScenarioNode(self._planner.plan(self._now))

    def carry(self, plan: ScenarioNode, played: Action, now: Situation) -> Plan | None:
        self._now = self._situation(now)
        kept = self._planner.carry(plan.node, played, self._now)
        return ScenarioNode(kept) if kept else None

    def doubt(self, plan: ScenarioNode, now: Situation) -> Doubt:
        return self._planner.doubt(plan.node, self._now)

    def improve(self, plan: ScenarioNode, now: Situation) -> Plan:
        with self._on_the_account():
            return ScenarioNode(self._planner.improve(plan.node, self._now))

    def still_holds(self, plan: ScenarioNode, now: Situation) -> bool:
        with self._on_the_account():
            return self._planner.still_holds(plan.node, self._now)

    def played(self, plan: ScenarioNode) -> None:
        self._seed = self._world.dynamics.seed_after(self._seed)
        self._planner.played(plan.node)

    def start_episode(self) -> None:
        self._seed = self.simulation.rng.bits() // 2
        self._planner.start_episode()

    def forget(self) -> None:
        self._simulation.noise.restart(self.simulation.rng.bits())
        self._planner.forget()

    def sketch(self) -> Sketch | None:
        return self._planner.sketch()


def representatives(features: np.ndarray, count: int) -> list[int]:
    """Choose rows, one by one, whose means and variances come nearest to those of all (herding; Welling, 2009)."""
    deviations = features.std(axis=0)
    offsets = (features - features.mean(axis=0)) / np.where(deviations > 1e-12, deviations, np.inf)
    squares = np.square(offsets)
    moments = np.hstack([offsets, (squares - squares.mean(axis=0)) / 4])  # the means matter most
    chosen: list[int] = []
    for _ in range(3 * count):  # each is chosen again, twice, in the light of the others
        chosen = chosen[1:] if len(chosen) == count else chosen
        misses = np.square(moments[chosen].sum(axis=0) + moments).sum(axis=1)
        misses[chosen] = np.inf
        chosen.append(int(misses.argmin()))
    return chosen
