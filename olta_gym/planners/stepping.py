"""Simulating many runs at once, for the planners that are not trees."""

import warnings
from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np

from olta_gym.compiled.jit import index_of, inline, load, make_rows, store
from olta_gym.compiled.kernel import Kernel, clock
from olta_gym.model import Action, Dynamics, Leaf, Noise, Rows, State
from olta_gym.planners.account import Account
from olta_gym.planners.drivers import Listed
from olta_gym.planners.settings import Settings
from olta_gym.planners.simulation import Simulation
from olta_gym.planners.timing import OutOfTime, Timed

#: Which of a run's states to return. Only `LAST_STATE` can be stepped from.
NO_STATES, ALL_STATES, LAST_STATE, LAST_SEEN = range(4)
#: In place of a seed: go on with the planner's stream.
FRESH = -1
_SECONDS_BETWEEN_SIGNALS = 0.1  # compiled code does not see Ctrl-C
_PATIENCE = 5.0  # seconds of one decision, after which the user is told why it takes so long


class Runs(NamedTuple):
    """There are fewer than were asked for if the calls or the time ran out."""

    rewards: np.ndarray  # [run, step], and 0 after its end
    steps: np.ndarray
    ends: np.ndarray  # 0, or why it ended: `model.TERMINATED` or `model.TRUNCATED`
    states: Rows  # [run], or for ALL_STATES [run * length + step]

    @staticmethod
    def empty(count: int, length: int, states: Rows) -> "Runs":
        return Runs(np.zeros((count, length)), np.zeros(count, np.int64), np.zeros(count, np.int8), states)

    def first(self, count: int) -> "Runs":
        each = len(self.states) // max(len(self.steps), 1)
        return Runs(self.rewards[:count], self.steps[:count], self.ends[:count], self.states[: count * each])


@inline
def _run_rows(model: Dynamics, noise: Noise, like: State, driver: Any, job: Any, out: Runs, span: Any) -> None:
    starts, origins, seeds, keep, strict = job
    rewards, steps, ends, states = out
    length = rewards.shape[1]
    for run in range(span[0], span[1]):
        if seeds[run] != FRESH:
            noise.restart(seeds[run])
        state, step, ended = load(starts, origins[run], like), 0, False
        while step < length and not ended:
            action = driver.drive(model, state, run, run * length + step, noise)
            if strict and step and not model.mask(state) >> index_of(action) & 1:
                break  # noise has led where the next action is masked
            state, rewards[run, step], ended = model.step(state, action, noise)
            if keep == ALL_STATES:
                store(states, run * length + step, model.keep(state))
            step += 1
        steps[run], ends[run] = step, ended
        if keep >= LAST_STATE:
            store(states, run, model.keep(state))


@inline
def _features_of(model: Dynamics, like: State, states: Rows, out: np.ndarray) -> None:
    for row in range(len(states)):
        store(out, row, model.features(load(states, row, like)))


@inline
def _masks_of(model: Dynamics, like: State, states: Rows, out: Any) -> None:
    for row in range(len(states)):
        out[row] = model.mask(load(states, row, like))


@inline
def _values_of(model: Dynamics, leaf: Leaf, noise: Noise, like: State, states: Rows, out: np.ndarray) -> None:
    for row in range(len(states)):
        out[row] = leaf.estimate(model, load(states, row, like), noise)


def take(states: Rows, indices: np.ndarray) -> Rows:
    return states[indices] if isinstance(states, np.ndarray) else [states[index] for index in indices.tolist()]


class Stepper:
    """It keeps the account, and stops at its limits. Step limits are for the planner to mind."""

    def __init__(self, settings: Settings, simulation: Simulation, account: Account) -> None:
        self.simulation, self.account, self.world = simulation, account, simulation.world
        #: The seconds before the deadline at which to stop, so that the planner can finish its thinking.
        self.reserve = 0.0
        self.has_leaf = settings.leaf_value is not None
        self._may_be_slow = not (settings.max_calls or settings.time_limit)
        # The user's features can steer a run, and are never compiled.
        self.compiled = simulation.compiled and not (settings.planner == "cem" and settings.features)
        self._timed = Timed(self.world.dynamics) if settings.time_limit and not self.compiled else None
        actions = self.world.actions
        self.like_action: Action = 0 if actions.count else (0.0,) * np.size(actions.first())
        self._kernels: dict[type, Kernel] = {}
        self._steps_in_a_chunk = 1
        self._like: State = None
        self._flags: dict[int, np.ndarray] = {}

    def rows(self, state: State) -> Rows:
        """One state, in the form of many."""
        if self._like is None:
            self._bind(state)
        rows = make_rows(1, state, self.compiled)
        rows[0] = state
        return rows

    def _bind(self, state: State) -> None:
        """A compiled model shows the form of its states only with the first."""
        simulation, model, compiled = self.simulation, self.world.dynamics, self.compiled
        self._like = like = state if compiled else False
        self._features = Kernel(_features_of, model, like)
        self._masks = Kernel(_masks_of, model, like, compiled=compiled)
        self._values = Kernel(_values_of, model, simulation.leaf, simulation.noise, like, compiled=compiled)

    @property
    def is_spent(self) -> bool:
        return self.account.calls_left <= 0 or clock() >= self.account.deadline - self.reserve

    def run(
        self, starts: Rows, origins: np.ndarray, actions: np.ndarray, seeds: Any = FRESH, keep: int = LAST_STATE
    ) -> Runs:
        """Run n plays `actions[n]` from `starts[origins[n]]`. Runs with one seed meet the same noise."""
        count, length = actions.shape[:2]
        driver = Listed(np.ascontiguousarray(actions.reshape(count * length, *actions.shape[2:])), self.like_action)
        return self.drive(starts, origins, driver, length, seeds, keep)

    def drive(self, starts: Rows, origins: np.ndarray, driver: Any, length: int, seeds: Any, keep: int) -> Runs:
        """The same with actions that one of `drivers` picks."""
        count = len(origins)
        stored = 0 if keep == NO_STATES else count * length if keep == ALL_STATES else count
        out = Runs.empty(count, length, make_rows(stored, self._like, self.compiled))
        job: tuple[Any, ...] = (
            starts,
            np.ascontiguousarray(origins, np.int64),
            np.full(count, seeds, np.int64),
            keep,
            self.world.strict_masks,
        )
        if not self.compiled:  # Python indexes lists more quickly
            job = (job[0], job[1].tolist(), job[2].tolist(), *job[3:])
        if type(driver) not in self._kernels:
            model, noise = self._timed or self.world.dynamics, self.simulation.noise
            self._kernels[type(driver)] = Kernel(_run_rows, model, noise, self._like, compiled=self.compiled)
        self.world.prepare(restarts=keep == LAST_STATE, counts_down=False)
        return self._in_chunks(self._kernels[type(driver)], driver, job, out)

    def _in_chunks(self, kernel: Kernel, driver: Any, job: tuple[Any, ...], out: Runs) -> Runs:
        """Between chunks Ctrl-C is heard, and the clock is read. Their sizes change no result."""
        account, (count, length), done = self.account, out.rewards.shape, 0
        deadline = account.deadline - self.reserve
        while done < count and (started := clock()) < deadline:
            size = min(max(self._steps_in_a_chunk // length, 1), account.calls_left // length, count - done)
            if size < 1:
                break
            if self._timed:
                self._timed.start(deadline)
            before = self._timed.steps if self._timed else 0
            try:
                kernel.call(driver, job, out, (done, done + size))
            except OutOfTime:
                account.calls += (self._timed.steps if self._timed else 0) - before
                return out.first(done + int(np.count_nonzero(out.steps[done:])))
            calls = int(out.steps[done : done + size].sum())
            account.calls += calls
            done += size
            self._pace(calls, started, deadline)
        return out if done == count else out.first(done)

    def _pace(self, calls: int, started: float, deadline: float) -> None:
        now = clock()
        seconds = min(_SECONDS_BETWEEN_SIGNALS, (deadline - now) / 2)
        self._steps_in_a_chunk = int(calls * seconds / max(now - started, 1e-7))
        if self._may_be_slow and now - self.account.started > _PATIENCE:
            self._may_be_slow = False
            warnings.warn(
                f"this decision has taken {_PATIENCE:g} s so far, and is still searching. Later ones mostly reuse its "
                "work; to bound each, give time_limit or max_calls",
                stacklevel=2,
            )

    def features(self, states: Rows) -> np.ndarray:
        if not (self.compiled and self.simulation.plain_features):
            return self.simulation.features([load(states, row, None) for row in range(len(states))])
        out = np.empty((len(states), self.simulation.plain_features))
        self._features.call(states, out)
        return out

    def keys(self, states: Rows) -> list[Hashable]:
        return self.world.keys(states)

    def allowed(self, states: Rows) -> np.ndarray:
        """[state, action]: whether the mask allows it."""
        out: Any = np.empty(len(states), np.int64) if self.compiled else [0] * len(states)
        self._masks.call(states, out)
        if self.compiled:
            return (out[:, None] >> np.arange(self.world.actions.count) & 1).astype(bool)
        return np.array([self.flags(bits) for bits in out], bool).reshape(len(states), self.world.actions.count)

    def flags(self, bits: int) -> np.ndarray:
        if bits not in self._flags:
            if len(self._flags) > 4096:
                self._flags.clear()
            self._flags[bits] = np.array([bits >> action & 1 for action in range(self.world.actions.count)], bool)
        return self._flags[bits]

    def values(self, states: Rows) -> np.ndarray:
        """The leaf values, which are zero without `leaf_value`."""
        out = np.zeros(len(states))
        if self.has_leaf:
            self._values.call(states, out)
        return out
