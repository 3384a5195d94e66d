"""One run after another, compiled where the world is."""

from typing import Any

import numpy as np

from olta_gym.compiled.jit import index_of, inline, load, make_rows, store
from olta_gym.compiled.kernel import Kernel
from olta_gym.model import Dynamics, Noise, State, Streams
from olta_gym.planners.simulation import Simulation
from olta_gym.planners.stepping.drivers import Driver, Listed, Steered, SteeredInPython, UsersPolicy
from olta_gym.planners.stepping.forgiving import Forgiving
from olta_gym.planners.stepping.runs import ALL_STATES, LAST_STATE, Job, Runs
from olta_gym.planners.timing import OutOfTime, Timed


@inline
def _run_rows(
    model: Dynamics, noise: Noise, streams: Streams, like: State, driver: Driver, job: Any, out: Runs
) -> None:
    starts, origins, seeds, keep, strict = job
    rewards, steps, ends, states = out
    length = rewards.shape[1]
    for run in range(len(origins)):
        streams.restart(seeds[run])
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
        if keep == LAST_STATE:
            store(states, run, model.keep(state))


class Serial:
    """With `is_timed`, an interpreted model is stopped at the deadline, in the middle of a run."""

    seconds_for_a_job: float | None = 0.1  # compiled code does not see Ctrl-C
    best_batch_size = 1
    has_noise_for_each_seed = True

    def __init__(self, simulation: Simulation, compiled: bool, is_timed: bool, forgives: bool = False) -> None:
        self._simulation, self._world, self._compiled = simulation, simulation.world, compiled
        self._dynamics: Any = self._world.dynamics
        if forgives:
            self._dynamics = self._world.forgiving() if compiled else Forgiving(self._dynamics)
        self._timed = Timed(self._dynamics) if is_timed and not compiled else None
        self._kernels: dict[type, Kernel] = {}

    def run(self, job: Job, deadline: float) -> tuple[Runs, int]:
        world, noise, compiled = self._world, self._simulation.noise, self._compiled
        count, length = job.played.shape[:2]
        if length == 1 and job.keep == LAST_STATE and not (compiled or self._timed or job.rule or job.is_users_policy):
            return self._single_steps(job), count
        like = load(job.starts, 0, None) if compiled else False
        out, driver = Runs.empty(count, length, make_rows(job.kept_states, like, compiled)), self._driver(job)
        if type(driver) not in self._kernels:
            bound = self._timed or self._dynamics, noise, world.streams(noise), like
            self._kernels[type(driver)] = Kernel(_run_rows, *bound, compiled=compiled)
        # Python indexes lists more quickly.
        origins, seeds = (job.origins, job.seeds) if compiled else (job.origins.tolist(), job.seeds.tolist())
        world.prepare(
            restarts=job.keep == LAST_STATE or (job.keep == ALL_STATES and job.keeps_checkpoints),
            counts_down=False,
        )
        if self._timed:
            self._timed.start(deadline)
        before = self._timed.steps if self._timed else 0
        try:
            self._kernels[type(driver)].call(driver, (job.starts, origins, seeds, job.keep, world.strict_masks), out)
        except OutOfTime:
            assert self._timed
            return out.first(int(np.count_nonzero(out.steps))), self._timed.steps - before
        return out, int(out.steps.sum())

    def _single_steps(self, job: Job) -> Runs:
        """What `_run_rows` would do, in a third of its own time. A graph or a beam asks for little else."""
        world, noise, starts = self._world, self._simulation.noise, job.starts
        world.prepare(restarts=True, counts_down=False)
        restart, step, keep = world.streams(noise).restart, self._dynamics.step, self._dynamics.keep
        actions = job.played[:, 0].tolist() if job.played.ndim == 2 else map(tuple, job.played[:, 0].tolist())
        rewards, ends, states = [], [], []
        for origin, action, seed in zip(job.origins.tolist(), actions, job.seeds.tolist(), strict=True):
            restart(seed)
            state, reward, ended = step(starts[origin], action, noise)
            rewards.append(reward)
            ends.append(ended)
            states.append(keep(state))
        return Runs(np.array(rewards, float)[:, None], np.ones(len(ends), np.int64), np.array(ends, np.int8), states)

    def _driver(self, job: Job) -> Driver:
        count, length, *axes = job.played.shape
        played, like = job.played.reshape(count * length, *axes), (0.0,) * axes[0] if axes else 0
        if job.is_users_policy:
            return UsersPolicy(played, like, self._simulation.policy)
        if job.rule is None:
            return Listed(played, like)
        if self._compiled and self._simulation.plain_features:
            return Steered(played, like, job.rule)
        return SteeredInPython(played, job.rule, self._simulation)
