"""Beam search, for finitely many actions and little or no noise."""

import dataclasses
import math
from collections.abc import Hashable
from typing import NamedTuple

import numpy as np

from olta_gym.compiled.jit import inline, load
from olta_gym.compiled.kernel import Kernel, clock
from olta_gym.model import Action, Rows, World
from olta_gym.planners.account import Account
from olta_gym.planners.contract import Doubt, Planner, Remedy, Situation, Traits, care_of, obstacle
from olta_gym.planners.course import CourseNode, make_course
from olta_gym.planners.settings import Settings, in_force
from olta_gym.planners.simulation import Simulation
from olta_gym.planners.stepping.runs import take
from olta_gym.planners.stepping.stepper import Stepper

BUDGET = 40_000
COMPILED_BUDGET = 1_000_000
_DEPTH = 500  # where nothing else limits it
_SCOUT_WIDTH, _REPAIR_WIDTH, _MAX_WIDTH = 8, 4, 512
_HOLDS = (1, 4, 16)
_MAX_FEATURES = 64
_DRIFT = 0.1  # of a step's usual change
_SLACK = 0.03  # of the return, or of the sizes of the rewards


@inline
def _spread_out(
    points: np.ndarray, merits: np.ndarray, novelty: np.ndarray, nearest: np.ndarray, chosen: np.ndarray
) -> None:
    """Choose points one by one: a quarter by merit, and the others by their distance from those chosen, times merit.

    `nearest` starts as the way to break ties for the first.
    """
    for place in range(len(chosen)):
        best, highest = 0, -math.inf
        for point in range(len(points)):
            if nearest[point] >= 0.0:
                worth = (nearest[point] + 1e-9) * novelty[point] * merits[point]
                if 4 * place < len(chosen):
                    worth = merits[point] * (novelty[point] if place else 1.0) + 1e-9 * min(nearest[point], 1e3)
                if worth > highest:
                    best, highest = point, worth
        chosen[place], nearest[best] = best, -1.0
        for point in range(len(points)):
            if nearest[point] >= 0.0:
                distance = 0.0
                for column in range(points.shape[1]):
                    distance += (points[point, column] - points[best, column]) ** 2
                nearest[point] = min(nearest[point], distance) if place else distance


_spread = Kernel(_spread_out)


class Line(NamedTuple):
    """What one pass found."""

    actions: np.ndarray
    value: float
    #: Whether it ends the episode although other lines went on, so that its end is wanted.
    is_complete: bool
    #: Whether some other line did worse.
    stands_out: bool
    #: Whether all lines ended before the depth of the pass.
    has_died_out: bool
    hold: int


class BeamPlanner(Planner):
    """Keeps, at each depth, the states that have earned most and those that are least like the others.

    Narrow passes that hold each action for 1, 4 and 16 steps scout ahead, and a wide one spends what is left of the
    budget on the hold that did best. A state that has been met before at no worse a return gives way to new ones, as
    in IW (Lipovetzky and Geffner). All states of one depth meet the same noise.
    """

    traits = Traits({"budget": None, "horizon": None, "discount": 0.999, "leaf_value": None})

    @classmethod
    def adjust(cls, settings: Settings, world: World) -> Settings:
        if settings.budget is not None:
            return settings
        usual = COMPILED_BUDGET if world.compilable and not callable(settings.leaf_value) else BUDGET
        return dataclasses.replace(settings, budget=usual)

    def __init__(self, settings: Settings, simulation: Simulation, account: Account) -> None:
        super().__init__(settings, simulation, account)
        self._stepper = Stepper(settings, simulation, account)
        self._discount, self._care = in_force(settings.discount), care_of(settings.thrift)
        self.forget()

    def forget(self) -> None:
        self._is_noisy: bool | None = None
        self._jumps = 0
        self._seconds_for_a_call = 0.0
        self._drift, self._usable = 0.0, 0

    def plan(self, now: Situation) -> CourseNode:
        started, calls = clock(), self.account.calls
        root = self._stepper.rows(now.state)
        budget = self._affordable(root, now)
        self._most_reward = -math.inf
        line = self._search(root, now, budget)
        node = self._adopt(line.actions, line.is_complete, root, now)
        self._seconds_for_a_call = (clock() - started) / max(self.account.calls - calls, 1)
        return node

    def carry(self, plan: CourseNode, played: Action, now: Situation) -> CourseNode | None:
        if played != plan.action or plan.step >= len(plan.course.path):
            return None
        before, self._drift = self._drift, plan.course.drift(plan.step + 1, self.simulation.features([now.state])[0])
        self._jumps += self._drift - before > 1.0
        return CourseNode(plan.course, plan.step + 1, self.simulation.world.actions.everything)

    def doubt(self, plan: CourseNode, now: Situation) -> Doubt:
        if plan.step >= self._usable:
            return Doubt(Remedy.REPLAN, "the plan is running out")
        if objection := obstacle(plan, now):
            return Doubt(Remedy.REPLAN, objection)
        limit = _DRIFT / self._care**2
        return Doubt(Remedy.NONE if self._drift <= limit else Remedy.IMPROVE, "drift from the plan", self._drift, limit)

    def improve(self, plan: CourseNode, now: Situation) -> CourseNode:
        """Simulate the rest again. If it has lost its worth, steer back to its states, and failing that start over."""
        course, step, root = plan.course, plan.step, self._stepper.rows(now.state)
        is_complete, usable = self._usable == len(course.actions), self._usable - step
        promised = course.tails[:, step].mean()
        enough = promised - _SLACK / self._care * max(abs(promised), np.abs(course.runs.rewards[0, step:]).sum())
        actions, guide = np.array(course.actions[step:]), course.path[step:] / course.stride
        if self.account.calls_left >= (2 + _REPAIR_WIDTH * self.simulation.world.actions.count) * len(actions):
            again = self._adopt(actions, is_complete, root, now)
            if again.action is None or again.course.tails[:, 0].mean() < enough:
                depth = self._within_limits(len(actions) + len(actions) // 8 * course.terminates, now)
                line = self._pass(root, now, _REPAIR_WIDTH, 1, depth, guide=(guide, course.stride))
                again = self._adopt(line.actions, is_complete, root, now)
            if again.action is not None and again.course.tails[:, 0].mean() >= enough:
                self._usable = self._usable if is_complete else min(self._usable, usable)
                return again
        return self.plan(now)

    def misfit(self) -> str | None:
        """Real steps that jump away from the plan show noise that the first samples missed."""
        return "cem" if self._jumps >= 3 and self._is_noisy else None

    def _affordable(self, root: Rows, now: Situation) -> int:
        """The calls for this search. Under a time limit they come from how long calls have taken."""
        account, stepper = self.account, self._stepper
        if self.settings.time_limit and not self._seconds_for_a_call:
            started, calls = clock(), account.calls
            self._most_reward = -math.inf
            self._pass(root, now, 1, 1, 1)
            self._seconds_for_a_call = (clock() - started) / max(account.calls - calls, 1)
        budget = min(in_force(self.settings.budget), account.calls_left)
        if self.settings.time_limit:
            stepper.reserve = 0.0
            budget = min(budget, int(0.7 * (account.deadline - clock()) / max(self._seconds_for_a_call, 1e-9)))
        return max(budget, 1)

    def _within_limits(self, depth: int, now: Situation) -> int:
        return min(steps for steps in (depth, now.steps_left, self.settings.horizon or -1) if steps > 0)

    def _search(self, root: Rows, now: Situation, budget: int) -> Line:
        world, account = self.simulation.world, self.account
        choices, end = now.allowed.bit_count() if world.strict_masks else world.actions.count, account.calls + budget
        choices = max(choices, world.actions.count // 2, 1)
        deepest = self._within_limits(self.settings.horizon or _DEPTH, now)
        holds = _HOLDS if not (world.strict_masks or world.discrete) else _HOLDS[:1]
        scouted = min(deepest, budget // (5 * _SCOUT_WIDTH * choices))
        if scouted < min(deepest, 64):  # a small budget goes to one pass
            depth = self._within_limits(
                self.settings.horizon or max(round(4 * math.sqrt(budget / choices) / 1.5), 1), now
            )
            depth = min(depth, max(budget // (choices + 3), 1))
            return self._pass(
                root, now, max((budget - 3 * depth) // (choices * depth), 1), 1, depth, end=end - 3 * depth
            )
        end -= 3 * deepest  # for simulating the plan again
        best = self._pass(root, now, _SCOUT_WIDTH, 1, scouted)
        for hold in holds[1:]:
            if self._is_unbeatable(best, scouted):
                break
            line = self._pass(root, now, _SCOUT_WIDTH, hold, scouted, beat=best)
            if line.value <= best.value and (best.stands_out or line.stands_out):
                break
            best = line
        depth = len(best.actions) if self._is_cost_to_a_goal(best) else scouted
        if not best.stands_out:  # all returns are equal, so look further
            depth = self._within_limits(max(4 * scouted, deepest), now)
        if self._is_unbeatable(best, scouted):
            return best
        expected = min(depth, 2 * len(best.actions)) if best.has_died_out else depth
        width = min((end - account.calls) // (choices * expected), _MAX_WIDTH)
        if width < 1:
            return best
        hold = max(best.hold // 4, 1) if best.stands_out else best.hold
        line = self._pass(root, now, width, hold, depth, beat=best, end=end)
        return line if line.value > best.value or not best.stands_out else best

    def _is_cost_to_a_goal(self, line: Line) -> bool:
        return line.is_complete and self._most_reward <= 0 and not self._stepper.has_leaf

    def _is_unbeatable(self, line: Line, depth: int) -> bool:
        """Whether it earns at every step the most that any has, where others fell short."""
        most = self._most_reward * np.sum(self._discount ** np.arange(depth))
        return (
            line.stands_out and not self._stepper.has_leaf and abs(line.value - most) <= 1e-9 * abs(most) and most > 0
        )

    def _pass(
        self,
        root: Rows,
        now: Situation,
        width: int,
        hold: int,
        depth: int,
        *,
        beat: Line | None = None,
        guide: tuple[np.ndarray, np.ndarray] | None = None,
        end: float = math.inf,
    ) -> Line:
        """One beam search. With a `guide`, of features and their scale, it keeps the states nearest to those."""
        stepper, discount = self._stepper, self._discount
        states, earned, values = root, np.zeros(1), np.zeros(1)
        allowed = stepper.flags(now.allowed)[None]
        layers: list[tuple[np.ndarray, np.ndarray]] = []  # for each kept state, its parent and its action
        ended: tuple[float, int, int, int, int] = (-math.inf, 0, 0, 0, 0)  # value, layer, parent, action, steps
        met: dict[Hashable, float] = {}
        step, lowest, last_alive = 0, math.inf, 0
        while step < depth and len(earned):
            length, (parents, actions) = min(hold, depth - step), np.nonzero(allowed)
            if layers and self.account.calls + len(parents) * length > end:
                break
            seed = self.simulation.rng.bits() >> 1 if self._is_noisy else None
            runs = stepper.run(states, parents, np.repeat(actions[:, None], length, axis=1), seed)
            if len(runs.steps) < len(parents) and (layers or not len(runs.steps)):
                break
            totals = earned[parents[: len(runs.steps)]] + runs.rewards @ discount ** np.arange(step, step + length)
            self._most_reward = max(self._most_reward, runs.rewards[np.arange(length) < runs.steps[:, None]].max())
            step += length
            over = (runs.ends != 0) | (step == now.steps_left)
            if over.any():
                run = int(np.where(over, totals, -math.inf).argmax())
                lowest = min(lowest, totals[over].min())
                if totals[run] > ended[0]:
                    ended = float(totals[run]), len(layers), parents[run], actions[run], step - length + runs.steps[run]
            last_alive = step if (runs.ends == 0).any() else last_alive
            alive = np.flatnonzero(~over)
            if beat and self._most_reward <= 0 and not stepper.has_leaf:  # no line can make up for what it has lost
                alive = alive[totals[alive] > max(ended[0], beat.value if beat.is_complete else -math.inf)]
            states, earned = take(runs.states, alive), totals[alive]
            values = earned + discount**step * stepper.values(states)
            if guide and len(alive):
                wanted = guide[0][min(step, len(guide[0])) - 1]
                kept = self._nearest(states, wanted, guide[1], width)
            else:
                kept = self._select(states, values, width, met)
            states, earned, values = take(states, kept), earned[kept], values[kept]
            layers.append((parents[alive[kept]], actions[alive[kept]]))
            allowed = stepper.allowed(states)
        going_on = values.max(initial=-math.inf) if layers else -math.inf
        stands_out = max(going_on, ended[0]) > min(lowest, values.min(initial=math.inf))
        if going_on > ended[0]:
            actions = _trace(layers, int(values.argmax()), hold)[:step]
            return Line(actions, going_on, False, stands_out, False, hold)
        value, layer, parent, action, steps = ended
        actions = np.append(_trace(layers[:layer], parent, hold), [action] * hold)[:steps].astype(np.int64)
        return Line(actions, value, last_alive >= steps or steps == 1, stands_out, step < depth, hold)

    def _nearest(self, states: Rows, wanted: np.ndarray, scale: np.ndarray, width: int) -> np.ndarray:
        features = self._stepper.features(states)
        if features.shape[1] != len(scale):
            return np.arange(min(width, len(features)))
        return np.argsort(np.square(features / scale - wanted).sum(axis=1), kind="stable")[:width]

    def _select(self, states: Rows, values: np.ndarray, width: int, met: dict[Hashable, float]) -> np.ndarray:
        order, keys = np.argsort(-values, kind="stable"), self._stepper.keys(states)
        firsts: dict[Hashable, int] = {}
        for index in order.tolist():
            firsts.setdefault(keys[index], index)
        distinct = np.fromiter(firsts.values(), np.int64, len(firsts))
        if len(distinct) > width:
            is_new = np.array([met.get(key, -math.inf) for key in firsts]) < values[distinct]
            chosen, merits = np.empty(width, np.int64), values[distinct] - values.max()
            points = _standardised(self._stepper.features(take(states, distinct)))
            centrality = 1.0 / (1.0 + np.square(points).sum(axis=1))
            merits = np.exp(merits / (-np.median(merits) or -merits.min() or 1.0))
            _spread.call(points, merits, np.where(is_new, 1.0, 1e-12), centrality, chosen)
            distinct = distinct[chosen]
        for index in distinct.tolist():
            met[keys[index]] = max(met.get(keys[index], -math.inf), values[index])
        return distinct

    def _adopt(self, actions: np.ndarray, is_complete: bool, root: Rows, now: Situation) -> CourseNode:
        """Simulate a line again, for its states, and to see whether it was luck."""
        repeats = 1 if self._is_noisy is False else 3
        course = make_course(self._stepper, root, now, actions, repeats, self._discount)
        runs = course.runs
        if len(runs.steps) > 1:
            last = [load(runs.states, run * len(actions) + steps - 1, None) for run, steps in enumerate(runs.steps)]
            self._is_noisy = bool(np.ptp(self.simulation.features(last), axis=0).any() or np.ptp(course.tails[:, 0]))
        elif self._jumps:
            self._is_noisy = None
        self._drift = 0.0
        # A plan that merely stops, or that fails as late as it can, may be doomed well before its end.
        self._usable = len(course.actions) if is_complete else max(len(course.actions) // 2, 1)
        return CourseNode(course, 0, now.allowed)


def _trace(layers: list[tuple[np.ndarray, np.ndarray]], index: int, hold: int) -> np.ndarray:
    """The actions that lead to a state of the last layer."""
    backwards = []
    for parents, actions in reversed(layers):
        backwards.append(actions[index])
        index = parents[index]
    return np.repeat(np.array(backwards[::-1], np.int64), hold)


def _standardised(features: np.ndarray) -> np.ndarray:
    """Each feature that varies, in units of its deviation. Many are folded into few, which about keeps distances."""
    offsets = features - features.mean(axis=0)
    deviations = np.sqrt(np.square(offsets).mean(axis=0))
    varies = deviations > 1e-12 * np.abs(features[0])
    points = offsets[:, varies] / deviations[varies]
    if points.shape[1] > _MAX_FEATURES:
        signs = np.random.default_rng(0).choice([-1.0, 1.0], points.shape[1])
        points = np.add.reduceat(points * signs, np.linspace(0, len(signs), _MAX_FEATURES, False, dtype=int), axis=1)
    return np.ascontiguousarray(points)
