"""A beam over random actions from a `Box`, for a world with no noise.

It goes on from the states that have survived and that are unlike the others. So it finds a gait where whole sequences
and a feedback only stand, and a far goal to which no reward points.
"""

import math
from typing import NamedTuple

import numpy as np

from olta_gym.actions import ActionBox
from olta_gym.model import TRUNCATED, Action, Rows
from olta_gym.planners.account import Account
from olta_gym.planners.beam.lines import sketch_lines, trace
from olta_gym.planners.beam.selection import BestAround
from olta_gym.planners.contract import Doubt, Situation, Sketch
from olta_gym.planners.course import Course, CourseNode, make_course
from olta_gym.planners.following import RUNS_SHORT, CoursePlanner
from olta_gym.planners.settings import Settings
from olta_gym.planners.simulation import Simulation
from olta_gym.planners.stepping.runs import NO_STATES, take
from olta_gym.planners.stepping.stepper import Stepper

_WIDTH, _BRANCHES = 200, 6
#: For a decision, with which it can keep a tenth of that width.
LEAST_CALLS = 50_000
_SPREAD = 0.75  # in half-widths of the box
_HOLD, _LONGEST_HOLD = 0.4, 10  # of the steps after which random play fails; and in steps
_PLAYED, _MARGIN = 200, 200  # steps; those of the margin may be doomed, and wait until the beam is further on
_LEANING = 0.2  # toward reward, except where the beam has died out before
_RETREAT = 32  # steps, the first time that it does
_PATIENCE = 3  # times the calls of an advance that goes well
_SURPRISES = 3  # real states off the plan, after which the model is too far off for a plan with no feedback
_EXACT = 1e-3  # of a step's usual change


class _Layer(NamedTuple):
    """The states that were kept at one depth, each reached by holding one action."""

    states: Rows
    parents: np.ndarray
    actions: np.ndarray
    rewards: np.ndarray  # of that hold
    earned: np.ndarray  # since the root

    def only(self, rows: np.ndarray) -> "_Layer":
        return _Layer(take(self.states, rows), *(column[rows] for column in self[1:]))


class March:
    """One beam lasts for as long as the real states follow it. Where all its lines fail, it backs up."""

    def __init__(self, stepper: Stepper, now: Situation, discount: float, care: float) -> None:
        self._stepper, self._discount, self._widest = stepper, discount, round(_WIDTH * care)
        self._rng = np.random.default_rng(stepper.simulation.rng.bits())
        self._layers = [_Layer(stepper.rows(now.state), np.zeros(1, int), *np.zeros((3, 1)))]
        self._is_over = False  # whether the last layer ends the episode
        #: The steps of the last course that are to be played before `advance` is called again.
        self.due = 0
        steps = math.ceil(_LONGEST_HOLD / _HOLD)
        with stepper.account.at_most(stepper.account.calls_left // 10):
            actions = self._draw(24 * steps).reshape(24, steps, -1)
            lives = stepper.run(self._layers[0].states, np.zeros(24, int), actions, keep=NO_STATES).steps
        self._hold = max(round(_HOLD * lives.mean()), 1) if len(lives) else 1

    def _draw(self, count: int) -> np.ndarray:
        box = self._stepper.world.actions
        assert isinstance(box, ActionBox)
        shares = (1 + np.clip(_SPREAD * self._rng.standard_normal((count, len(box.low))), -1, 1)) / 2
        return box.low * (1 - shares) + box.high * shares

    def advance(self, now: Situation) -> Course | None:
        """None if it cannot see far enough ahead."""
        stepper, hold = self._stepper, self._hold
        self._move_root(self.due // hold)
        depth = math.ceil((_PLAYED + _MARGIN) / hold) * hold
        depth = min(depth, now.steps_left) if now.steps_left > 0 else depth
        new_steps = max(depth - (len(self._layers) - 1) * hold, hold)
        width = min(self._widest, (stepper.account.calls_left - depth) // (new_steps * _BRANCHES))
        if width < 1:
            return None
        with stepper.account.at_most(
            min(_PATIENCE * _BRANCHES * width * new_steps, stepper.account.calls_left - depth)
        ):
            self._grow(depth, width)
        links = [(layer.parents, layer.actions) for layer in self._layers[1:]]
        actions = trace(links, int(self._layers[-1].earned.argmax()), [], hold)[:depth]
        self._is_over |= len(actions) == now.steps_left
        # Where it got stuck, a part of the margin is played, and then it tries again.
        self.due = len(actions) if self._is_over else max(len(actions) - _MARGIN, len(actions) // 4) // hold * hold
        if not self._is_over and len(actions) < _MARGIN // 2:
            return None
        course = make_course(stepper, stepper.rows(now.state), now, actions, 1, self._discount)
        if not len(course.path) or course.terminates:  # it cannot be repeated
            return None
        return course._replace(actions=list(map(tuple, course.actions)))

    def sketch(self) -> Sketch | None:
        links = [(layer.parents, layer.actions) for layer in self._layers[1:]]
        seen = [self._stepper.features(layer.states)[:, :2] for layer in self._layers]
        return sketch_lines(links, seen, (len(links), int(self._layers[-1].earned.argmax())), self._hold)

    def _grow(self, depth: int, width: int) -> None:
        layers, retreat = self._layers, 0
        longest: list[_Layer] = []  # when it last died out, or was deepest
        while (steps := (len(layers) - 1) * self._hold) < depth and not (self._is_over or self._stepper.is_spent):
            leaning = 0.0 if len(layers) <= len(longest) else _LEANING
            layer = self._next_layer(layers[-1], steps, min(self._hold, depth - steps), width, leaning)
            if layer is None:
                break
            if len(layer.earned):
                layers.append(layer)
                continue
            is_further = len(layers) > len(longest) + retreat
            retreat = math.ceil(_RETREAT / self._hold) if is_further else 2 * retreat
            longest = max(longest, layers, key=len)
            layers = layers[: max(len(layers) - retreat, 1)]
            if retreat > 4 * len(longest) + _RETREAT:
                break
        self._layers = layers if self._is_over else max(layers, longest, key=len)

    def _next_layer(self, last: _Layer, steps: int, length: int, width: int, leaning: float) -> _Layer | None:
        """Empty if all fail, and None if the calls run out."""
        count = _BRANCHES * width
        actions = self._draw(count)
        parents = np.sort(np.arange(count) % len(last.earned))  # siblings together, so that a state goes to one worker
        runs = self._stepper.run(last.states, parents, actions[:, None].repeat(length, axis=1))
        if len(runs.steps) < count:
            return None
        rewards = runs.rewards @ self._discount ** np.arange(length)
        layer = _Layer(runs.states, parents, actions, rewards, last.earned[parents] + self._discount**steps * rewards)
        if np.any(runs.ends == TRUNCATED):
            self._is_over = True
            return layer.only(np.flatnonzero(runs.ends == TRUNCATED))
        layer = layer.only(np.flatnonzero(runs.ends == 0))
        return layer.only(BestAround(self._stepper, width, leaning)(layer.states, layer.earned, steps))

    def _move_root(self, depth: int) -> None:
        """To the state of the best line at that depth. Only the lines that pass through it stay."""
        place = int(self._layers[-1].earned.argmax())
        for layer in self._layers[:depth:-1]:
            place = layer.parents[place]
        kept = np.array([place])
        layers = [self._layers[depth].only(kept)._replace(earned=np.zeros(1))]
        for number, layer in enumerate(self._layers[depth + 1 :]):
            rows = np.flatnonzero(np.isin(layer.parents, kept))
            layer, parents = layer.only(rows), np.searchsorted(kept, layer.parents[rows])
            earned = layers[-1].earned[parents] + self._discount ** (number * self._hold) * layer.rewards
            layers.append(layer._replace(parents=parents, earned=earned))
            kept = rows
        self._layers = layers


class MarchPlanner(CoursePlanner):
    """It plays the march's line for free, and hands back where the march is stuck or the real states leave it."""

    def __init__(self, settings: Settings, simulation: Simulation, account: Account) -> None:
        super().__init__(settings, simulation, account)
        self.start_episode()

    def start_episode(self) -> None:
        self._march: March | None = None
        self._surprises = 0

    def plan(self, now: Situation) -> CourseNode:
        self._march = March(self.stepper, now, self._discount, self._care)
        return self._advance(self._march, now)

    def carry(self, plan: CourseNode, played: Action, now: Situation) -> CourseNode | None:
        node = self._follow(plan, now) if self._is_as_advised(plan, played) else None
        self._surprises += node is None or self._drift > _EXACT
        return node if self._drift <= _EXACT else None

    def _shortage(self, plan: CourseNode, now: Situation) -> Doubt | None:
        is_due = self._march and plan.step >= self._march.due
        return RUNS_SHORT if is_due else None

    def improve(self, plan: CourseNode, now: Situation) -> CourseNode:
        return self._advance(self._march, now) if self._march and plan.step == self._march.due else self.plan(now)

    def _advance(self, march: March, now: Situation) -> CourseNode:
        if not (course := march.advance(now)):
            self._surprises = _SURPRISES
            course = make_course(self.stepper, self.stepper.rows(now.state), now, np.zeros(0), 1, self._discount)
        return self._start(course, now)

    def misfit(self) -> str | None:
        return "cem" if self._surprises >= _SURPRISES else None

    def sketch(self) -> Sketch | None:
        return self._march.sketch() if self._march else None
