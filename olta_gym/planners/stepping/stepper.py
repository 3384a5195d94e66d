"""The planners' door to the model: many runs at once, on the account."""

import math
from collections.abc import Callable, Hashable
from typing import Any

import numpy as np

from olta_gym.adapters.model.batched import BatchedWorld
from olta_gym.compiled.jit import inline, load, make_rows, store
from olta_gym.compiled.kernel import Kernel, clock
from olta_gym.compiled.rng import Random
from olta_gym.model import Dynamics, Leaf, Noise, Rows, State
from olta_gym.planners.account import Account
from olta_gym.planners.hooks import BatchedHook
from olta_gym.planners.settings import TRAJECTORY_PLANNERS, Settings
from olta_gym.planners.simulation import Simulation
from olta_gym.planners.stepping.drivers import Feedback
from olta_gym.planners.stepping.parallel import Parallel, make_runner
from olta_gym.planners.stepping.runs import ALL_STATES, LAST_STATE, Job, Runner, Runs, Steps, take
from olta_gym.planners.stepping.serial import Serial


@inline
def _draw_seeds(rng: Random, out: np.ndarray) -> None:
    for run in range(len(out)):
        out[run] = rng.bits()


@inline
def _features_of(model: Dynamics, like: State, states: Rows, out: np.ndarray) -> None:
    for row in range(len(states)):
        store(out, row, model.features(load(states, row, like)))


@inline
def _observations_of(model: Dynamics, like: State, states: Rows, out: np.ndarray) -> None:
    for row in range(len(states)):
        model.observation(load(states, row, like), out[row])


@inline
def _masks_of(model: Dynamics, like: State, states: Rows, out: Any) -> None:
    for row in range(len(states)):
        out[row] = model.mask(load(states, row, like))


@inline
def _values_of(model: Dynamics, leaf: Leaf, noise: Noise, like: State, states: Rows, out: np.ndarray) -> None:
    for row in range(len(states)):
        out[row] = leaf.estimate(model, load(states, row, like), noise)


class Stepper:
    """It keeps the account, and stops at its limits. Step limits are for the planner to mind."""

    def __init__(self, settings: Settings, simulation: Simulation, account: Account) -> None:
        self.simulation, self.account, self.world = simulation, account, simulation.world
        #: The seconds before the deadline at which to stop, so that the planner can finish its thinking.
        self.reserve = 0.0
        self.has_leaf = settings.leaf_value is not None
        # The user's features can steer a run, and are never compiled.
        self.compiled = simulation.compiled and not (settings.planner in TRAJECTORY_PLANNERS and settings.features)
        self._runner = make_runner(settings, simulation, self.compiled, settings.time_limit is not None)
        self._parallel = Parallel(settings, simulation, account, self._runner, self.compiled)
        self._with_policy = Serial(simulation, self.compiled, settings.time_limit is not None, forgives=True)
        #: How many runs the model takes at once in hardly more time than one.
        self.best_batch_size = self._runner.best_batch_size
        #: Whether runs with one seed are sure to meet the same noise within one call of `run`.
        self.has_noise_for_each_seed = self._runner.has_noise_for_each_seed
        self._steps_in_a_job = 1
        self._limits = settings.max_calls or math.inf, settings.time_limit or math.inf
        #: A list here gets the single steps that are simulated.
        self.log: list[Steps] | None = None
        self._seeds = Kernel(_draw_seeds, simulation.rng)
        self._leaf = simulation.leaf
        self._kernels: dict[Callable[..., None], Kernel] = {}
        self._flags: dict[int, np.ndarray] = {}

    def rows(self, state: State) -> Rows:
        """One state, in the form of many."""
        rows = make_rows(1, state, self.compiled or self.world.batched)
        rows[0] = state
        return rows

    def use_leaf(self, leaf: Leaf) -> None:
        """For `values`, from now on."""
        self._leaf = leaf
        self._kernels.pop(_values_of, None)

    def _fill(self, function: Callable[..., None], states: Rows, out: object, *helpers: object) -> None:
        """Write what `function` says of each state into `out`."""
        if not len(states):
            return
        if function not in self._kernels:  # a compiled model shows the form of its states only with the first
            like = load(states, 0, None) if self.compiled else False
            self._kernels[function] = Kernel(function, self.world.dynamics, *helpers, like, compiled=self.compiled)
        self._kernels[function].call(states, out)

    @property
    def is_spent(self) -> bool:
        return self.account.calls_left <= 0 or clock() >= self.account.deadline - self.reserve

    @property
    def calls_for_a_decision(self) -> float:
        """That its limits allow. Under a time limit they come from how long calls have taken, thinking included."""
        (calls, seconds), account = self._limits, self.account
        if seconds == math.inf or not account.pace:
            return calls
        return min(calls, seconds * account.pace)

    @property
    def calls_in_the_time_left(self) -> float:
        account = self.account
        return (account.deadline - clock()) * account.pace if account.deadline < math.inf and account.pace else math.inf

    @property
    def calls_left(self) -> float:
        """The calls that both limits still allow in this decision."""
        return min(self.account.calls_left, max(self.calls_in_the_time_left, 0.0))

    def run(
        self,
        starts: Rows,
        origins: np.ndarray,
        actions: np.ndarray,
        seeds: int | np.ndarray | None = None,
        keep: int = LAST_STATE,
        rule: Feedback | None = None,
        keeps_checkpoints: bool = False,
    ) -> Runs:
        """Run n plays `actions[n]` from `starts[origins[n]]`; or `rule` plays, and writes its actions there.

        Runs with one seed meet the same noise. Without seeds, each has its own.
        """
        runner = self._parallel if self.simulation.pool else self._runner
        job = self._job(starts, origins, actions, seeds, keep)
        runs = self._do(runner, job._replace(rule=rule, keeps_checkpoints=keeps_checkpoints))
        if self.log is not None and (done := len(runs.ends)) and actions.shape[1] == 1 and keep == LAST_STATE:
            self.log.append(Steps(take(starts, origins[:done]), actions[:done, 0], runs.rewards[:, 0], *runs[2:]))
        return runs

    def run_policy(self, starts: Rows, actions: np.ndarray, seeds: np.ndarray, keeps_checkpoints: bool) -> Runs:
        """Run the user's policy from each start, and write what it plays into `actions`. All states are kept."""
        self.simulation.noise.restart(self.simulation.rng.bits())
        job = self._job(starts, np.arange(len(starts)), actions, seeds, ALL_STATES)
        runs = self._do(self._with_policy, job._replace(is_users_policy=True, keeps_checkpoints=keeps_checkpoints))
        if self.world.batched:  # it was stepped one row at a time
            return runs._replace(states=np.array([starts[0] if state is None else state for state in runs.states]))
        return runs

    def _job(
        self, starts: Rows, origins: np.ndarray, actions: np.ndarray, seeds: int | np.ndarray | None, keep: int
    ) -> Job:
        each = np.empty(len(origins), np.int64)
        if seeds is None:
            self._seeds.call(each)
        else:
            each[:] = seeds
        return Job(starts, np.ascontiguousarray(origins, np.int64), each, np.ascontiguousarray(actions), keep)

    def _do(self, runner: Runner, job: Job) -> Runs:
        """In parts, between which Ctrl-C is heard and the clock is read. Their sizes change no result."""
        account, (count, length), done, parts = self.account, job.played.shape[:2], 0, []
        deadline = account.deadline - self.reserve
        while done < count and (started := clock()) < deadline:
            size = min(account.calls_left // length, count - done)
            if runner.seconds_for_a_job:
                size = min(size, max(self._steps_in_a_job // length, 1))
            if size < 1:
                break
            runs, calls = runner.run(job.part(done, done + size), deadline)
            parts.append(runs)
            account.calls += calls
            done += size
            self._pace(runner, calls, started, deadline)
            if len(runs.steps) < size:
                break
        if self.has_leaf:  # it may draw, and must not go on from where this process happened to stop
            self.simulation.noise.restart(self.simulation.rng.bits())
        return Runs.joined(parts) if parts else Runs.empty(0, length, job.starts[:0])

    def _pace(self, runner: Runner, calls: int, started: float, deadline: float) -> None:
        now = clock()
        seconds = min(runner.seconds_for_a_job or 0.0, (deadline - now) / 2)
        self._steps_in_a_job = int(calls * seconds / max(now - started, 1e-7))
        self.account.measure_pace()
        self.account.tell_of_a_wait()

    def features(self, states: Rows) -> np.ndarray:
        if self.world.batched:
            return self.simulation.features(states)
        if not (self.compiled and self.simulation.plain_features):
            return self.simulation.features([load(states, row, None) for row in range(len(states))])
        out = np.empty((len(states), self.simulation.plain_features))
        self._fill(_features_of, states, out)
        return out

    def observations(self, states: Rows) -> np.ndarray | None:
        """Return the numbers that a policy sees of each state, or None if they cannot be had all at once."""
        if self.simulation.has_own_features:
            return self.simulation.features(states)
        if isinstance(self.world, BatchedWorld):
            return self.world.observations_of(states)
        if not self.compiled:
            return None
        if self.world.observes_integers or not self.world.observation_size:
            return states.reshape(len(states), -1)
        out = np.empty((len(states), self.world.observation_size))
        self._fill(_observations_of, states, out)
        return out

    def keys(self, states: Rows) -> list[Hashable]:
        return self.world.keys(states)

    def allowed(self, states: Rows) -> np.ndarray:
        """[state, action]: whether the mask allows it."""
        if isinstance(self.world, BatchedWorld):
            return self.world.allowed(self.world.outward(states))
        out: Any = np.empty(len(states), np.int64) if self.compiled else [0] * len(states)
        self._fill(_masks_of, states, out)
        if self.compiled:
            octets = out.astype("<i8", copy=False).view(np.uint8).reshape(-1, 8)
            return np.unpackbits(octets, axis=1, count=self.world.actions.count, bitorder="little").view(bool)
        return np.array([self.flags(bits) for bits in out], bool).reshape(len(states), self.world.actions.count)

    def flags(self, bits: int) -> np.ndarray:
        if bits not in self._flags:
            if len(self._flags) > 4096:
                self._flags.clear()
            self._flags[bits] = np.array([bits >> action & 1 for action in range(self.world.actions.count)], bool)
        return self._flags[bits]

    def values(self, states: Rows) -> np.ndarray:
        """The leaf values, which are zero without `leaf_value`."""
        out, leaf = np.zeros(len(states)), self.simulation.leaf
        if isinstance(leaf, BatchedHook) and len(states):
            return leaf.estimates(states, self.simulation.noise)
        if self.has_leaf:
            self._fill(_values_of, states, out, self._leaf, self.simulation.noise)
        return out
