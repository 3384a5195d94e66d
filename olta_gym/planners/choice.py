"""Choosing a planner for finitely many actions, from what a few model calls show."""

import math
from collections.abc import Callable, Hashable
from typing import Any

import numpy as np

from olta_gym.compiled.kernel import clock
from olta_gym.model import TERMINATED, Action, Rows
from olta_gym.planners.account import Account
from olta_gym.planners.contract import Doubt, Plan, Planner, Situation, Sketch
from olta_gym.planners.settings import Settings
from olta_gym.planners.simulation import Simulation
from olta_gym.planners.stepping.runs import join, take
from olta_gym.planners.stepping.stepper import Stepper

_ROOM_FOR_CEM, _ACTIONS_FOR_CEM = 500, 16  # the least calls for a decision, and the most actions
_WALKERS, _WALK = 8, 32
_REPEATED = 40  # steps that are sampled again, to see their noise
_FEWEST = 12  # samples, from which anything can be told
_MERGES, _REPEATS = 0.1, 0.7  # shares of the steps, above which states recur
_ENUMERABLE = 20_000  # sequences of actions, all of which a graph's first search can try
_LITTLE_NOISE = 0.1  # of the difference that the choice of an action makes


class Probe:
    """Random walks from the real state, on at most half of what the decision may spend."""

    def __init__(self, stepper: Stepper, now: Situation) -> None:
        self._stepper, self._now = stepper, now
        self._rng = np.random.default_rng(stepper.simulation.rng.bits())
        self._calls = min(stepper.account.calls_left // 2, _WALKERS * _WALK + 3 * _REPEATED)
        self._root = stepper.rows(now.state)
        self._visited: list[tuple[Rows, np.ndarray]] = []  # states, and what they allow
        #: About how many sequences of actions lead to the end of the episode; infinite if a walk did not get there.
        self.sequences = math.inf

    @property
    def latest(self) -> Rows:
        return self._visited[-1][0]

    def _draw(self, allowed: np.ndarray) -> np.ndarray:
        return (self._rng.random(allowed.shape) * allowed).argmax(axis=1)

    def states_recur(self) -> bool | None:
        """Whether different steps often lead to one state, or the same steps are soon all there is. None if unknown."""
        stepper, now = self._stepper, self._now
        calls = self._calls * 2 // 3
        walkers, start = min(_WALKERS, calls // _WALK + 1), np.zeros(_WALKERS, np.int64)
        root_key = stepper.keys(self._root)[0]
        ways: dict[Hashable, object] = {root_key: None}  # how each state was first reached
        steps = moves = merges = repeats = 0
        sizes: list[float] = []
        while steps + walkers <= calls and not stepper.is_spent:
            states, keys, depth = take(self._root, start[:walkers]), [root_key] * walkers, 0
            allowed = np.tile(stepper.flags(now.allowed), (walkers, 1))
            size = 1.0
            while keys and depth not in (now.steps_left, _WALK) and steps + len(keys) <= calls:
                self._visited.append((states, allowed))
                actions, size = self._draw(allowed), size * allowed.sum(axis=1).max()
                runs = stepper.run(states, np.arange(len(keys)), actions[:, None])
                going_on = np.flatnonzero(runs.ends == 0)
                states = take(runs.states, going_on)
                reached, allowed = stepper.keys(states), stepper.allowed(states)
                for walker, key in zip(going_on.tolist(), reached, strict=True):
                    way = keys[walker], actions[walker]
                    moves += key != keys[walker]
                    repeats += key in ways
                    merges += key != keys[walker] and ways.setdefault(key, way) != way
                repeats += int(np.count_nonzero(runs.ends == TERMINATED))
                keys, depth, steps = reached, depth + 1, steps + len(runs.ends)
            if not keys or depth in (now.steps_left, _WALK) or not sizes:
                sizes.append(math.inf if keys and depth != now.steps_left else size)
        self.sequences = max(sizes, default=math.inf)
        if steps < _FEWEST:
            return None
        return merges > _MERGES * moves or repeats > _REPEATS * steps

    def noise(self) -> float:
        """How far two samples of a step lie apart, as a share of how far those of two actions do."""
        stepper, count = self._stepper, min(_REPEATED, self._calls // 9)
        outcomes, ends = [], []
        for place in self._rng.choice(len(self._visited), count).tolist():
            states, allowed = self._visited[place]
            walker = int(self._rng.integers(len(allowed)))
            first, *others = self._rng.permutation(np.flatnonzero(allowed[walker]))
            runs = stepper.run(states, np.full(3, walker), np.array([[first], [first], [(others or [first])[0]]]))
            if len(runs.ends) == 3:
                outcomes.append(runs)
                ends.append(runs.ends)
        if not outcomes:
            return np.inf
        features = stepper.features(join([runs.states for runs in outcomes]))
        rewards = np.concatenate([runs.rewards for runs in outcomes])
        table = np.column_stack([features, rewards, np.concatenate(ends)]).reshape(len(outcomes), 3, -1)
        within, between = (np.square(table[:, 0] - table[:, other]).mean(axis=0) for other in (1, 2))
        varies = within + between > 0
        return float(np.sqrt(np.mean(within[varies] / np.maximum(within, between)[varies]))) if varies.any() else 0.0


class Chooser(Planner):
    """Stands for the planner that it chooses at the first decision, and for another if that one proves a misfit."""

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

    def plan(self, now: Situation) -> Plan:
        if self.chosen is None:
            self._choose(self._fitting(now))
        elif better := self.chosen.misfit():
            self._choose(self._for_noise() if better == "cem" else better)
        return self.chosen.plan(now)

    def _fitting(self, now: Situation) -> str:
        seconds = self.account.deadline - clock() if self.settings.time_limit else 0.0
        self._stepper.reserve = seconds * 2 / 3
        probe = self._probe = Probe(self._stepper, now)
        recur = probe.states_recur()
        self._stepper.reserve = seconds / 2
        has_keys = self.simulation.world.has_keys
        if recur and has_keys:
            return "graph"
        if recur is None:
            return "oluct"
        if probe.noise() > _LITTLE_NOISE:
            return self._for_noise()
        return "graph" if has_keys and probe.sequences <= min(self.account.calls_left, _ENUMERABLE) else "beam"

    def _for_noise(self) -> str:
        """Sampled sequences do well where states are continuous, so that nearby ones call for the same actions."""
        features = self._stepper.features(self._probe.latest)
        is_continuous = np.mean(features != features.round()) > 0.25
        has_room = (self.settings.max_calls or _ROOM_FOR_CEM) >= _ROOM_FOR_CEM
        is_small = self.simulation.world.actions.count <= _ACTIONS_FOR_CEM
        return "cem" if is_continuous and has_room and is_small else "oluct"

    def _choose(self, name: str) -> None:
        self.chosen = self._make(name)
        self.settings = self.chosen.settings
        self.account.narrow(self.settings.max_calls)

    def carry(self, plan: Any, played: Action, now: Situation) -> Plan | None:
        return None if self.chosen.misfit() else self.chosen.carry(plan, played, now)

    def played(self, plan: Any) -> None:
        self.chosen.played(plan)

    def sketch(self) -> Sketch | None:
        return self.chosen.sketch()

    def start_episode(self) -> None:
        if self.chosen:
            self.chosen.start_episode()

    def doubt(self, plan: Any, now: Situation) -> Doubt:
        return self.chosen.doubt(plan, now)

    def still_holds(self, plan: Any, now: Situation) -> bool:
        return self.chosen.still_holds(plan, now)

    def improve(self, plan: Any, now: Situation) -> Plan:
        return self.chosen.improve(plan, now)
