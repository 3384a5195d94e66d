"""Simulating plans from the real state, and valuing their rollouts."""

import copy
from collections.abc import Sequence

import numpy as np

from olta_gym.compiled.jit import load
from olta_gym.model import FORBIDDEN, TERMINATED, Action, Rows, State
from olta_gym.planners.rewards_seen import RewardsSeen
from olta_gym.planners.stepping.drivers import NO_GAINS, Feedback, steer
from olta_gym.planners.stepping.runs import ALL_STATES, join, take
from olta_gym.planners.stepping.stepper import Stepper
from olta_gym.planners.trajectory.coding import Coding
from olta_gym.planners.trajectory.memory import Experience, Samples
from olta_gym.planners.trajectory.plans import Plan, Rollout

#: The feedback and the fitted models read no more of the features than this.
MOST_FEATURES = 48
_SHORTFALL = -1e200  # the value of each step that a forbidden rollout falls short of its horizon
_STEPS_BEYOND = 100  # for which a rollout that has not ended is taken to go on earning the usual reward
_MOST_NUMBERS = 2**22  # in the rollouts of one round
_HOPEFUL = 20  # windows in a row that may fail to rejoin, before the next are simulated in fewer and longer pieces
_APART = 2**32  # more than the seeds of any round
_ROUNDING = 1e-6  # as a share of a feature's range


class Simulator:
    """It simulates plans, and adds every model call to the experience.

    A seed stands for a scenario: one of the roots, and the noise that follows. Plans with one seed meet the same.
    """

    def __init__(self, stepper: Stepper, discount: float, experience: Experience, rng: np.random.Generator) -> None:
        self.stepper = stepper
        self.coding = Coding(stepper.world.actions)
        self.rewards_seen = RewardsSeen()
        self._discount = discount
        self._experience = experience
        self._rng = rng
        self._windows_since_a_rejoin = 0
        self._feature_count = 0  # with those that no plan reads
        self._width: int | None = None

    def move_to(self, roots: Rows, time: int, steps_left: int | None) -> None:
        """Start later rollouts from these states, each of which may be the real one at this step of the episode."""
        self.roots = roots
        self.time = time
        self.steps_left = steps_left
        self.features(roots)

    def ahead(self, states: Rows, steps: int) -> "Simulator":
        """Return a simulator that stands in these states, so many steps later, and shares what this one has seen."""
        simulator = copy.copy(self)
        simulator.move_to(states, self.time + steps, self.steps_left and self.steps_left - steps)
        return simulator

    def features(self, states: Rows) -> np.ndarray:
        """Return the features that plans read. Their number stays that of the episode's first state."""
        table = self.stepper.features(states)
        self._feature_count = table.shape[1]
        if self._width is None:
            self._width = min(table.shape[1], MOST_FEATURES)
        if table.shape[1] < self._width:
            return np.pad(table, [(0, 0), (0, self._width - table.shape[1])])
        return table[:, : self._width]

    def draw_seeds(self, count: int) -> list[int]:
        """Return fresh seeds. They are neighbours, and so take the roots in turn."""
        first = int(self._rng.integers(2**61))
        return list(range(first, first + count))

    def room(self, horizon: int) -> int:
        """Return how many whole rollouts the limits and the memory allow in the next round."""
        calls: float = self.stepper.account.calls_left
        if self.stepper.best_batch_size == 1:  # a batch takes hardly longer than one of its rows
            calls = min(calls, max(self.stepper.calls_in_the_time_left, horizon))
        fitting = max(_MOST_NUMBERS // (self.coding.axes + self._feature_count), horizon)
        return int(min(calls, fitting) // horizon)

    def run(self, plans: Sequence[Plan], seeds: Sequence[int], keeps_checkpoints: bool) -> list[Rollout]:
        """Return a whole rollout of each of the first plans, as far as the limits allow."""
        starts = take(self.roots, np.array(seeds) % len(self.roots))
        return self._valued(self._simulate(starts, plans, seeds, 0, keeps_checkpoints))

    def run_pairs(self, one: Plan, other: Plan, seeds: list[int]) -> tuple[list[Rollout], list[Rollout]]:
        """Return the rollouts of two plans on the same seeds, as far as the limits allow."""
        count = len(seeds)
        if one.is_users_policy:  # it cannot share a batch with a plan
            return self.run([one] * count, seeds, False), self.run([other] * count, seeds, False)
        rollouts = self.run([one] * count + [other] * count, seeds * 2, False)
        return rollouts[:count], rollouts[count:]

    def extend(self, known: Rollout, plan: Plan, seed: int) -> Rollout | None:
        """Return the rollout of a plan whose first steps are known already, in a world without noise."""
        if known.end or known.steps == len(plan.offsets):
            return self._valued([known.padded(plan)])[0]
        rest = plan.shifted(known.steps, len(plan.offsets) - known.steps)
        tails = self._simulate(known.states[-1:], [rest], [seed], known.steps, keeps_checkpoints=True)
        return self._valued([known.followed_by(tails[0])])[0] if tails else None

    def run_window(
        self, plans: Sequence[Plan], window: range, nominal: Rollout, seed: int, keeps_checkpoints: bool
    ) -> list[Rollout]:
        """Return the rollouts of plans that differ from the nominal actions only in a window, for few model calls.

        Each starts from the nominal state before the window, and takes over the rest of the nominal trajectory once
        it has rejoined that. The world must have no noise.
        """
        horizon = len(nominal.rewards)
        rollouts = [nominal.part(0, window.start)] * len(plans)
        starts = nominal.states[window.start - 1 : window.start] if window.start else self.roots[:1]
        starts = take(starts, np.zeros(len(plans), int))
        active = list(range(len(plans)))
        step = window.start
        count = len(window)
        while active:
            count = min(count, horizon - step)
            pieces = [Plan(plans[index].offsets[step : step + count]) for index in active]
            goes_on = step + count < horizon
            tails = self._simulate(starts, pieces, [seed] * len(pieces), step, keeps_checkpoints or goes_on)
            if len(tails) < len(active):
                del rollouts[active[len(tails)] :]
                del active[len(tails) :]
            step += count
            for index, tail in zip(active, tails, strict=True):
                rollouts[index] = rollouts[index].followed_by(tail)
            active = [index for index in active if rollouts[index].steps == step < horizon and not rollouts[index].end]
            for index in self._rejoined(rollouts, active, nominal):
                rest = nominal.part(step, horizon)._replace(is_spliced=True)
                rollouts[index] = rollouts[index].followed_by(rest)
                active.remove(index)
                self._windows_since_a_rejoin = 0
            if active:
                starts = join([rollouts[index].states[-1:] for index in active])
            count = max(3 * (step - window.stop), 2) if self._windows_since_a_rejoin < _HOPEFUL else horizon
        self._windows_since_a_rejoin += 1
        return self._valued([rollout.padded(plan) for rollout, plan in zip(rollouts, plans, strict=False)])

    def _rejoined(self, rollouts: list[Rollout], active: list[int], nominal: Rollout) -> list[int]:
        """Return those of the active rollouts, which are equally long, that are in the nominal state."""
        if not active or (step := rollouts[active[0]].steps) >= nominal.steps:
            return []
        states = [nominal.states[step - 1 : step], *(rollouts[index].states[-1:] for index in active)]
        table = self.stepper.features(join(states))
        tolerance = np.zeros(table.shape[1])
        ranges = np.ptp(nominal.features, axis=0)[: len(tolerance)]
        tolerance[: len(ranges)] = _ROUNDING * ranges
        have_met = (abs(table[1:] - table[0]) <= tolerance).all(axis=1)
        return [index for index, has_met in zip(active, have_met, strict=True) if has_met]

    def _simulate(
        self, starts: Rows, plans: Sequence[Plan], seeds: Sequence[int], first: int, keeps_checkpoints: bool
    ) -> list[Rollout]:
        """Return a rollout of each plan from its start, which lies `first` steps ahead. They have no values yet."""
        offsets = np.array([plan.offsets for plan in plans])
        played = self.coding.decode(offsets)
        origins = np.arange(len(plans))
        if plans[0].is_users_policy:
            runs = self.stepper.run_policy(starts, played, np.array(seeds), keeps_checkpoints)
        else:
            rule = self._feedback(plans, offsets)
            runs = self.stepper.run(starts, origins, played, np.array(seeds), ALL_STATES, rule, keeps_checkpoints)
        count, length = runs.rewards.shape
        if not count:
            return []
        runs.rewards[runs.rewards <= FORBIDDEN] = -np.inf
        actions = self.coding.encode(played[:count])
        is_taken = np.arange(length) < runs.steps[:, None]
        actions[~is_taken] = offsets[:count][~is_taken].clip(-1.0, 1.0)
        is_sound = is_taken & np.isfinite(runs.rewards)
        table = self.features(join([starts[:count], take(runs.states, np.flatnonzero(is_sound))]))
        features = _by_step(table, is_sound)
        self.rewards_seen.note(runs.rewards, runs.steps, runs.ends, self.time + first)
        which, steps = np.nonzero(is_sound)
        inputs = np.column_stack([features[which, steps], actions[is_sound]])
        outputs = np.column_stack([features[which, steps + 1] - features[which, steps], runs.rewards[is_sound]])
        noise_ids = np.array(seeds)[which] + steps * _APART
        self._experience.steps.add(Samples(inputs, outputs, self.time + first + steps, noise_ids))
        return [
            Rollout(
                actions[run],
                features[run],
                runs.rewards[run],
                runs.states[run * length : run * length + taken],
                end,
                has_checkpoints=keeps_checkpoints,
            )
            for run, (taken, end) in enumerate(zip(runs.steps.tolist(), runs.ends.tolist(), strict=True))
        ]

    def _valued(self, rollouts: list[Rollout]) -> list[Rollout]:
        """Return the rollouts with their terminal values and their values."""
        if not rollouts:
            return []
        rewards = np.array([rollout.rewards for rollout in rollouts])
        horizon = rewards.shape[1]
        terminal_values = np.zeros(len(rollouts))
        alive = [index for index, rollout in enumerate(rollouts) if rollout.end != TERMINATED]
        if alive and horizon != self.steps_left:
            terminal_values[alive] = self._terminal_values([rollouts[index] for index in alive], horizon)
        is_forbidden = np.isneginf(rewards)
        values = np.where(is_forbidden, 0.0, rewards) @ self._discount ** np.arange(horizon)
        values += self._discount**horizon * terminal_values
        values = np.where(is_forbidden.any(axis=1), _SHORTFALL * (horizon - is_forbidden.argmax(axis=1)), values)
        return [rollout._replace(value=value) for rollout, value in zip(rollouts, values.tolist(), strict=True)]

    def _terminal_values(self, rollouts: list[Rollout], horizon: int) -> np.ndarray | float:
        """Without a leaf value, staying alive must be worth something, or a plan would happily fall at its end."""
        if self.stepper.has_leaf:
            values = self.stepper.values(join([rollout.states[-1:] for rollout in rollouts]))
            features = np.array([rollout.features[-1] for rollout in rollouts])
            times = np.full(len(values), self.time + horizon)
            self._experience.leaves.add(Samples(features, values[:, None], times, np.arange(len(values))))
            return values
        steps = _STEPS_BEYOND if self.steps_left is None else min(_STEPS_BEYOND, self.steps_left - horizon)
        return max(self.rewards_seen.usual or 0.0, 0.0) * np.sum(self._discount ** np.arange(steps))

    def _feedback(self, plans: Sequence[Plan], offsets: np.ndarray) -> Feedback | None:
        """Return the rule that picks the plans' actions, or None if those are known beforehand."""
        distinct = {id(plan.gains): plan.gains for plan in plans if plan.gains is not None}
        if not distinct and not self.stepper.world.strict_masks:
            return None
        places = {key: place for place, key in enumerate(distinct)}
        which = np.array([places.get(id(plan.gains), NO_GAINS) for plan in plans])
        gains = np.array(list(distinct.values())) if distinct else np.zeros((0, 0, 0, 0))
        return Feedback(offsets, gains, which, self.coding.middle, self.coding.half_width)

    def action(self, plan: Plan, step: int, state: State, allowed: int) -> Action:
        """Return what a plan does at one of its steps in a real state."""
        simulation = self.stepper.simulation
        if plan.is_users_policy:
            return simulation.policy.choose(simulation.world.dynamics, state, simulation.noise)
        now = plan.shifted(step, 1)
        played = self.coding.decode(now.offsets)
        if rule := self._feedback([now], now.offsets[None]):
            steer(rule, played, 0, simulation.features([state])[0], allowed, 0, 0)
        return load(played, 0, None)


def _by_step(table: np.ndarray, is_sound: np.ndarray) -> np.ndarray:
    """Arrange the features of the starts, and then of the sound steps, as [rollout, step + 1, feature]."""
    count, length = is_sound.shape
    steps = is_sound.sum(axis=1)
    reached = np.minimum(np.arange(length + 1), steps[:, None])
    before = count + np.cumsum(steps) - steps
    return table[np.where(reached > 0, before[:, None] + reached - 1, np.arange(count)[:, None])]
