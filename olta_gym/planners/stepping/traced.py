"""All runs of a job in a JAX simulator, their feedback included, with few calls of the device."""

import math

import numpy as np

from olta_gym.actions import ActionBox
from olta_gym.adapters.jax.program import Steering
from olta_gym.adapters.jax.world import STEPS_OF_A_PIECE, JaxWorld
from olta_gym.compiled.kernel import clock
from olta_gym.model import TERMINATED, World
from olta_gym.planners.stepping.batched import BATCH_SIZE, settle_bad_steps
from olta_gym.planners.stepping.drivers import NO_GAINS, Feedback
from olta_gym.planners.stepping.runs import ALL_STATES, Job, Runs


class Traced:
    """Long runs are simulated in pieces. Between those the clock is read, and the runs that have ended are dropped."""

    seconds_for_a_job: float | None = None
    best_batch_size = BATCH_SIZE
    has_noise_for_each_seed = True

    def __init__(self, world: World, forgives: bool) -> None:
        assert isinstance(world, JaxWorld)
        self._world = world
        self._forgives = forgives

    def run(self, job: Job, deadline: float) -> tuple[Runs, int]:
        count, length = job.played.shape[:2]
        keeps_all = job.keep == ALL_STATES
        kept = np.zeros((count, length if keeps_all else 1, job.starts.shape[1]))
        out = Runs.empty(count, length, kept.reshape(-1, kept.shape[2])[: job.kept_states])
        states = job.starts[job.origins]
        runs = np.arange(count)
        for first in range(0, length if count else 0, STEPS_OF_A_PIECE):
            if first and deadline < math.inf and clock() >= deadline:
                return out.first(0), int(out.steps.sum())
            rows = slice(None) if len(runs) == count else runs  # a slice is quicker
            span = slice(first, first + STEPS_OF_A_PIECE)
            actions = (job.rule.offsets if job.rule else job.played)[rows, span]
            steering = _steering(job.rule, runs, span) if job.rule else None
            piece = self._world.simulate(states, job.seeds[rows], actions, first, keeps_all, steering)
            kept[rows, span if keeps_all else slice(None)] = piece.states
            out.rewards[rows, span] = piece.rewards
            out.steps[rows] += piece.steps
            out.ends[rows] = np.where(piece.has_ended, TERMINATED, 0)
            if piece.played is not None:
                job.played[rows, span] = self._within_bounds(piece.played)
            if span.stop >= length:
                break
            goes_on = (piece.steps == STEPS_OF_A_PIECE) & ~piece.has_ended
            runs = runs[goes_on]
            states = piece.states[goes_on, -1]
            if not len(runs):
                break
        calls = int(out.steps.sum())
        settle_bad_steps(out, kept[..., : self._world.form.feature_count], self._forgives)
        return out, calls

    def _within_bounds(self, played: np.ndarray) -> np.ndarray:
        """The device's rounding may have left the box."""
        actions = self._world.actions
        return played.astype(float).clip(actions.low, actions.high) if isinstance(actions, ActionBox) else played


def _steering(rule: Feedback, runs: np.ndarray, span: slice) -> Steering:
    steps, axes = rule.offsets[:, span].shape[1:]
    gains = np.zeros((len(runs), steps, axes, rule.gains.shape[3]))
    has_gains = rule.which[runs] != NO_GAINS
    if has_gains.any():
        gains[has_gains] = rule.gains[rule.which[runs][has_gains], span]
    return Steering(gains, rule.middle, rule.reach)
