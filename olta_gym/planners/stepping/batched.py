"""All runs side by side, with one call of a batched model for each step."""

import math

import numpy as np

from olta_gym.adapters.model.batched import BatchedWorld, refuse_nan
from olta_gym.compiled.jit import inline
from olta_gym.compiled.kernel import Kernel, clock
from olta_gym.model import FORBIDDEN, TERMINATED
from olta_gym.planners.simulation import Simulation
from olta_gym.planners.stepping.drivers import Feedback, steer
from olta_gym.planners.stepping.runs import ALL_STATES, Job, Runs
from olta_gym.planners.stepping.shared_noise import SharedNoise, leaders_of

#: The runs that a batched model is taken to simulate in hardly more time than one.
BATCH_SIZE = 64


@inline
def _steer_all(
    rule: Feedback,
    played: np.ndarray,
    features: np.ndarray,
    masks: np.ndarray,
    runs: np.ndarray,
    step: int,
    actions: np.ndarray,
) -> None:
    """The actions go both into `played` and into `actions`, which has a row for each of `runs`."""
    for row in range(len(runs)):
        run = runs[row]
        steer(rule, actions, row, features[row], masks[row], run, step)
        steer(rule, played[run], step, features[row], masks[row], run, step)


def _as_bits(allowed: np.ndarray) -> np.ndarray:
    return allowed @ (1 << np.arange(allowed.shape[1]))


def settle_bad_steps(runs: Runs, kept: np.ndarray, forgives: bool) -> None:
    """End the runs that met a forbidden step, and raise if a NaN is left. `kept` is [run, step, number]."""
    if not np.vdot(kept, kept) + np.vdot(runs.rewards, runs.rewards) < FORBIDDEN**2:
        _forbid_bad_steps(runs, kept, forgives)
        refuse_nan(kept, runs.rewards)


def _forbid_bad_steps(runs: Runs, kept: np.ndarray, forgives: bool) -> None:
    """End each run at its first forbidden step. If it `forgives`, so is one whose reward or state is not finite."""
    steps = np.arange(runs.rewards.shape[1])
    is_bad = runs.rewards <= FORBIDDEN
    is_lost = ~np.isfinite(kept).reshape(*kept.shape[:2], -1).all(axis=2)
    if forgives:
        is_bad |= ~np.isfinite(runs.rewards)
        is_bad |= is_lost & (steps == runs.steps[:, None] - 1 if kept.shape[1] == 1 else True)
    rows = np.flatnonzero(is_bad.any(axis=1))
    last = is_bad[rows].argmax(axis=1)
    runs.steps[rows] = last + 1
    runs.ends[rows] = TERMINATED
    runs.rewards[steps >= runs.steps[:, None]] = 0.0
    runs.rewards[rows, last] = FORBIDDEN
    kept[is_lost & (forgives | is_bad.any(axis=1, keepdims=True))] = 0.0


class Batched:
    """The model has one generator for a whole batch. It starts at the job's first seed.

    With `shares_noise`, the rows that have equal seeds get the same draws.
    """

    seconds_for_a_job: float | None = None
    best_batch_size = BATCH_SIZE
    has_noise_for_each_seed = False

    def __init__(self, simulation: Simulation, forgives: bool, shares_noise: bool) -> None:
        assert isinstance(simulation.world, BatchedWorld)
        self._simulation, self._world = simulation, simulation.world
        self._steer, self._forgives = Kernel(_steer_all), forgives
        self._shares_noise = shares_noise
        self._noise: SharedNoise | None = None

    def run(self, job: Job, deadline: float) -> tuple[Runs, int]:
        world, noise, (count, length) = self._world, self._simulation.noise, job.played.shape[:2]
        states = world.outward(job.starts[job.origins])
        kept = np.zeros((count, length if job.keep == ALL_STATES else 1, *states.shape[1:]))
        out = Runs.empty(count, length, kept.reshape(-1, job.starts.shape[1])[: job.kept_states])
        if not count:
            return out, 0
        world.streams(noise).restart(int(job.seeds[0]))
        listed = None if job.rule else world.as_users_actions(job.played.swapaxes(0, 1))
        masks = _as_bits(world.allowed(states)) if world.strict_masks and job.rule else np.full(count, -1)
        runs = np.arange(count)
        out.steps[:] = length
        rng = self._generator_for(job.seeds)
        alive: slice | np.ndarray = slice(None)  # the same as `runs`, but quicker while it is all
        for step in range(length):
            if deadline < math.inf and clock() >= deadline:
                return out.first(0), int(np.minimum(out.steps, step).sum())
            actions = self._steered(job, states, masks, runs, step) if listed is None else listed[step, alive]
            states, out.rewards[alive, step], ended = world.step_all(states, actions, rng)
            if job.keep == ALL_STATES:
                kept[alive, step] = states
            if ended is None and not world.strict_masks:
                continue
            ended = np.zeros(len(runs), bool) if ended is None else ended
            stops = ended
            if world.strict_masks:
                allowed = np.zeros((len(runs), world.actions.count), bool)
                allowed[~ended] = world.allowed(states[~ended])
                stops = ended = np.count_nonzero(allowed, axis=1) == 0
                if listed is not None and step + 1 < length:
                    stops = ~allowed[np.arange(len(runs)), job.played[runs, step + 1]]
                masks = _as_bits(allowed[~stops]) if job.rule else masks
            out.steps[runs[stops]], out.ends[runs[ended]] = step + 1, TERMINATED
            if job.keep != ALL_STATES:
                kept[runs[stops], 0] = states[stops]
            runs, states = runs[~stops], states[~stops]
            alive = runs
            rng = self._generator_for(job.seeds[runs]) if stops.any() else rng
            if not len(runs):
                break
        if job.keep != ALL_STATES:
            kept[alive, 0] = states
        calls = int(out.steps.sum())
        settle_bad_steps(out, kept, self._forgives)
        return out, calls

    def _generator_for(self, seeds: np.ndarray) -> np.random.Generator:
        if not self._shares_noise:
            return self._simulation.noise.generator
        bit_generator = self._simulation.noise.generator.bit_generator
        if self._noise is None or self._noise.bit_generator is not bit_generator:  # after unpickling too
            self._noise = SharedNoise(bit_generator)
        self._noise.leaders = leaders_of(seeds)
        return self._noise

    def _steered(self, job: Job, states: np.ndarray, masks: np.ndarray, runs: np.ndarray, step: int) -> np.ndarray:
        features = np.ascontiguousarray(states, float).reshape(len(runs), -1)
        if self._simulation.has_own_features:
            features = self._simulation.features(features)
        actions = np.empty((len(runs), *job.played.shape[2:]), job.played.dtype)
        self._steer.call(job.rule, job.played, features, masks, runs, step, actions)
        return self._world.as_users_actions(actions)
