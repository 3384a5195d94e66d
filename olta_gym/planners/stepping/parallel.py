"""Sharing out the runs of a job among worker processes, each with its own copy of the world."""

import functools
import itertools
import math
from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np

from olta_gym.adapters.transfer import Courier, pack, unpack
from olta_gym.compiled.kernel import clock, clock_stopped
from olta_gym.messages.blame import warn
from olta_gym.planners.account import Account
from olta_gym.planners.settings import TRAJECTORY_PLANNERS, Settings
from olta_gym.planners.simulation import Simulation
from olta_gym.planners.stepping.batched import Batched
from olta_gym.planners.stepping.runs import Job, Runner, Runs, take
from olta_gym.planners.stepping.serial import Serial
from olta_gym.system.processes import SetUp

_WAVE = 0.75  # of the runs that are left
_FEW_RUNS = 3


def make_runner(settings: Settings, simulation: Simulation, compiled: bool, is_timed: bool) -> Runner:
    """The one for this process."""
    is_trajectory = settings.planner in TRAJECTORY_PLANNERS
    forgives = is_trajectory or (settings.planner == "beam" and not simulation.world.actions.count)
    if simulation.world.is_traced and not simulation.has_own_features:
        from olta_gym.planners.stepping.traced import Traced

        return Traced(simulation.world, forgives)
    if simulation.world.batched:
        return Batched(simulation, forgives, shares_noise=is_trajectory)
    return Serial(simulation, compiled, is_timed, forgives)


class _Worker(Protocol):
    def call_after(self, set_up: SetUp, function: Callable[..., "_Reply"], *args: object) -> "_Reply": ...


class _Reply(NamedTuple):
    runs: Runs
    calls: int
    played: np.ndarray | None
    seconds: float
    has_drawn: bool


class Parallel:
    """A worker gets the world anew in each decision that needs it, so that it has all that has changed."""

    def __init__(
        self, settings: Settings, simulation: Simulation, account: Account, local: Runner, compiled: bool
    ) -> None:
        self._simulation, self._account, self._local = simulation, account, local
        self._recipe = Settings(planner=settings.planner, features=settings.features), compiled
        self.seconds_for_a_job = None if self._local.seconds_for_a_job is None else 2.0
        self.best_batch_size = local.best_batch_size
        self.has_noise_for_each_seed = local.has_noise_for_each_seed
        self._seconds_for_a_step = 0.0
        self._packed: tuple[object, SetUp, Courier] | None = None
        self._is_alone = False

    def __getstate__(self) -> dict[str, object]:
        return {**vars(self), "_packed": None}

    def run(self, job: Job, deadline: float) -> tuple[Runs, int]:
        if self._is_alone or not self._is_worth_sharing(job):
            replies = [_answer(self._local, self._simulation, job, deadline)]
        else:
            replies = self._share_out(job, deadline)
        if not self._is_alone and any(reply.has_drawn for reply in replies):
            self._is_alone = True
            warn("workers are not used: a batched model that draws noise gives other results when its batch is split")
            if len(replies) > 1:
                return self._local.run(job, deadline)
        calls = sum(reply.calls for reply in replies)
        self._seconds_for_a_step = max(sum(reply.seconds for reply in replies) / max(calls, 1), 1e-9)
        return Runs.joined([reply.runs for reply in replies]), calls

    def _is_worth_sharing(self, job: Job) -> bool:
        """The first job shows what a step costs. A few short runs are done here sooner than they are sent."""
        count, length = job.played.shape[:2]
        if count < 2 or not self._seconds_for_a_step:
            return False
        assert self._simulation.pool is not None
        return count > _FEW_RUNS or count * length * self._seconds_for_a_step > self._simulation.pool.shortest_piece

    def _share_out(self, job: Job, deadline: float) -> list[_Reply]:
        """After a piece that the deadline cut short, the others bring only their calls."""
        world, pool = self._simulation.world, self._simulation.pool
        assert pool is not None
        edition = None if self._recipe[1] else self._account.decisions, world.edition()  # compiled code is fixed
        if self._packed is None or self._packed[0] != edition:
            cargo, courier = pack(world, self._simulation.noise, (self._recipe, job.starts[:1]))
            self._packed = edition, SetUp(_load, _unload, self._simulation.slot, cargo), courier
        if not pool.has_served(self._simulation.slot):
            with clock_stopped():  # starting and compiling
                pool.on_each(functools.partial(self._ask, job.part(0, 0), math.inf))
        spans = self._spans(len(job.origins), job.played.shape[1], pool.count, pool.shortest_piece)
        replies = pool.map([functools.partial(self._ask, job.part(*span), deadline) for span in spans])
        is_cut = False
        for at, ((first, end), reply) in enumerate(zip(spans, replies, strict=True)):
            if reply.played is not None:
                job.played[first:end] = reply.played
            if is_cut:
                replies[at] = reply._replace(runs=reply.runs.first(0))
            is_cut |= len(reply.runs.steps) < end - first
        return replies

    def _spans(self, count: int, length: int, workers: int, shortest_piece: float) -> list[tuple[int, int]]:
        """In waves of a piece for each worker. Later ones are smaller, so that all finish together."""
        least = math.ceil(shortest_piece / (self._seconds_for_a_step * length))
        edges = [0]
        while left := count - edges[-1]:
            is_last = self.best_batch_size > 1 or left < 4 * least * workers
            wave, first = left if is_last else math.ceil(_WAVE * left), edges[-1]
            edges += sorted({first + math.ceil(wave * (piece + 1) / workers) for piece in range(workers)})
        return list(itertools.pairwise(edges))

    def _ask(self, job: Job, deadline: float, worker: _Worker) -> _Reply:
        assert self._packed is not None
        _, set_up, courier = self._packed
        starts, origins = job.starts[:1], job.origins
        if len(job.starts) > 1 and len(origins):
            used, origins = np.unique(origins, return_inverse=True)
            starts = take(job.starts, used)
        job = job._replace(starts=courier.wrap(starts), origins=origins)
        reply = worker.call_after(set_up, _serve, set_up.slot, job, deadline - clock())
        return reply._replace(runs=reply.runs._replace(states=courier.unwrap(reply.runs.states)))


def _answer(runner: Runner, simulation: Simulation, job: Job, deadline: float) -> _Reply:
    started = clock()
    runs, calls = runner.run(job, deadline)
    seconds, has_drawn = clock() - started, False
    if not runner.has_noise_for_each_seed and calls:
        has_drawn = simulation.noise.has_drawn_since(int(job.seeds[0]))
    return _Reply(runs, calls, job.played if job.rule else None, seconds, has_drawn)


#: In a worker: for each world, its runners without and with a deadline.
_loaded: dict[str, tuple[Simulation, Courier, list[Runner]]] = {}


def _load(slot: str, cargo: bytes) -> None:
    world, noise, ((settings, compiled), _), courier = unpack(cargo)
    simulation = Simulation(world, noise, settings)
    _loaded[slot] = (
        simulation,
        courier,
        [make_runner(settings, simulation, compiled, is_timed) for is_timed in (False, True)],
    )


def _unload(slot: str) -> None:
    _loaded.pop(slot, None)


def _serve(slot: str, job: Job, seconds: float) -> _Reply:
    simulation, courier, runners = _loaded[slot]
    deadline, job = clock() + seconds, job._replace(starts=courier.unwrap(job.starts))
    try:
        reply = _answer(runners[seconds < math.inf], simulation, job, deadline)
    finally:
        try:
            simulation.world.audit()
        finally:
            simulation.world.release()
    return reply._replace(runs=reply.runs._replace(states=courier.wrap(reply.runs.states)))
