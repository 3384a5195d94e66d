"""All runs side by side, with one call of a batched model for each step."""

import math

import numpy as np

from olta_gym.adapters.batched import BatchedWorld
from olta_gym.compiled.jit import inline
from olta_gym.compiled.kernel import Kernel, clock
from olta_gym.model import TERMINATED
from olta_gym.planners.simulation import Simulation
from olta_gym.planners.stepping.drivers import Feedback, steer
from olta_gym.planners.stepping.runs import ALL_STATES, LAST_STATE, Job, Runs


@inline
def _steer_all(
    rule: Feedback, played: np.ndarray, features: np.ndarray, masks: np.ndarray, runs: np.ndarray, step: int
) -> None:
    length = len(played) // len(rule.gains)
    for row in range(len(runs)):
        steer(rule, played, features[row], masks[row], runs[row], runs[row] * length + step)


class Batched:
    """The model has one generator for a whole batch, so the first seed of a job stands for them all."""

    seconds_for_a_job: float | None = None

    def __init__(self, simulation: Simulation) -> None:
        assert isinstance(simulation.world, BatchedWorld)
        self._simulation, self._world = simulation, simulation.world
        self._steer = Kernel(_steer_all)

    def run(self, job: Job, deadline: float) -> tuple[Runs, int]:
        world, noise, (count, length) = self._world, self._simulation.noise, job.played.shape[:2]
        states = world.outward(job.starts[job.origins])
        kept = np.zeros((count, length if job.keep == ALL_STATES else 1, *states.shape[1:]))
        out = Runs.empty(count, length, kept.reshape(-1, job.starts.shape[1])[: job.kept_states])
        if not count:
            return out, 0
        world.streams(noise).restart(int(job.seeds[0]))
        listed = None if job.rule else world.as_users_actions(job.played.swapaxes(0, 1))
        allowed = world.allowed(states) if world.strict_masks and job.rule else None
        runs, rng, out.steps[:] = np.arange(count), noise.generator, length
        alive: slice | np.ndarray = slice(None)  # the same as `runs`, but quicker while it is all
        for step in range(length):
            if deadline < math.inf and clock() >= deadline:
                return out.first(0), int(np.minimum(out.steps, step).sum())
            actions = self._steered(job, states, allowed, runs, step) if listed is None else listed[step, alive]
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
                allowed = allowed[~stops]
            out.steps[runs[stops]], out.ends[runs[ended]] = step + 1, TERMINATED
            if job.keep >= LAST_STATE:
                kept[runs[stops], 0] = states[stops]
            runs, states = runs[~stops], states[~stops]
            alive = runs
            if not len(runs):
                break
        if job.keep >= LAST_STATE:
            kept[alive, 0] = states
        return out, int(out.steps.sum())

    def _steered(
        self, job: Job, states: np.ndarray, allowed: np.ndarray | None, runs: np.ndarray, step: int
    ) -> np.ndarray:
        world, played = self._world, job.played.reshape(-1, *job.played.shape[2:])
        masks = np.full(len(runs), -1) if allowed is None else allowed @ (1 << np.arange(world.actions.count))
        features = self._simulation.features(np.array(states, float).reshape(len(runs), -1))
        self._steer.call(job.rule, played, features, masks, runs, step)
        return world.as_users_actions(job.played[runs, step])
