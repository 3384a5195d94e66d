"""Where a sweep's episodes run: in this process, in local ones, or on a Dask cluster."""

import pickle
import sys
import threading
import time
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, NamedTuple

import cloudpickle

from olta_gym.adapters.twin import snapshots
from olta_gym.agents.agent import Agent
from olta_gym.compiled import kernel
from olta_gym.experiments.episodes import close_both
from olta_gym.experiments.study import Cell
from olta_gym.messages.blame import in_one_line
from olta_gym.system import processes
from olta_gym.system.processes import Worker, WorkerDied

_last = threading.local()


class Outcome(NamedTuple):
    rows: list[tuple[Any, ...]]
    failures: list[tuple[int, str]]  # the episode, and what it raised
    seconds: float
    planner: str | None = None  # of the last episode


def pack(cell: Cell) -> bytes:
    return cloudpickle.dumps((cell, snapshots.registered))


def run_episodes(
    packed: bytes | Cell, study_seed: int, numbers: list[int], cores: int = processes.MAX_WORKERS
) -> Outcome:
    """The env and the agent are kept for the next call, where that cannot change a result.

    `cores` are the share of this job, where others run beside it.
    """
    started = kernel.clock()
    if getattr(_last, "packed", None) != packed:
        cell, registered = (packed, {}) if isinstance(packed, Cell) else pickle.loads(packed)
        snapshots.registered.update(registered)
        _last.packed, _last.cell, _last.pair = packed, cell, None
    cell, rows, failures = _last.cell, [], []
    reusable, planner = cell.reusable, None
    for number in numbers:
        seed = cell.seed(study_seed, number)
        try:
            if _last.pair is None:
                env = cell.make_env()
                with processes.sharing_cores(cores):
                    _last.pair = env, cell.make_agent(env, seed)
            else:
                _last.pair[1].reset(seed)
            rows.append((number, *cell.play(_last.pair[0], _last.pair[1], seed), seed))
            planner = _last.pair[1].settings.planner if isinstance(_last.pair[1], Agent) else None
        except Exception as error:
            failures.append((number, in_one_line(error)))
        if not reusable and _last.pair:
            close_both(*_last.pair)
            _last.pair = None
    return Outcome(rows, failures, kernel.clock() - started, planner)


class InProcess:
    slots = 1

    def submit(self, cell: Cell, *args: Any) -> Future:
        future: Future = Future()
        future.set_result(run_episodes(cell, *args))
        return future

    def close(self) -> None:
        if getattr(_last, "pair", None):
            close_both(*_last.pair)
        vars(_last).clear()


class LocalProcesses:
    def __init__(self, jobs: int) -> None:
        self.slots = 2 * jobs  # so that a worker never waits for the disk
        self._threads = ThreadPoolExecutor(jobs)
        self._own = threading.local()
        self._cores = max(processes.usable_cores() // jobs, 1)
        self._workers: list[Worker] = []
        self._starting = threading.Lock()
        self._closed = False

    def submit(self, cell: Cell, *args: Any) -> Future:
        return self._threads.submit(self._ask, pack(cell), *args)

    def _ask(self, *task: Any) -> Outcome:
        worker = getattr(self._own, "worker", None) or self._start()
        try:
            return worker.call(run_episodes, *task, self._cores)
        except WorkerDied:
            self._own.worker = None
            raise

    def _start(self) -> Worker:
        with self._starting:
            if self._closed:
                raise WorkerDied("the sweep has ended")
            self._own.worker = Worker(__name__)
            self._workers.append(self._own.worker)
        return self._own.worker

    def close(self) -> None:
        with self._starting:
            self._closed = True
        for worker in self._workers:
            worker.kill()
        self._threads.shutdown(cancel_futures=True)
        for worker in self._workers:
            worker.close()


class Cluster:
    """Dask runs a task again by itself when its worker dies."""

    def __init__(self, address: str) -> None:
        try:
            import distributed
        except ImportError:
            raise ValueError("a scheduler needs Dask; install olta-gym with its extra [cluster]") from None
        try:
            self._client = distributed.Client(address, timeout=10, set_as_default=False)
        except (OSError, ValueError):
            raise ValueError(f"no Dask scheduler answers at {address}") from None
        self._killed = distributed.KilledWorker
        self._counted, self._slots = 0.0, 0

    @property
    def slots(self) -> int:
        """Workers may come and go."""
        if time.monotonic() > self._counted + 2:
            self._counted, self._slots = time.monotonic(), 2 * sum(self._client.nthreads().values())
            if not self._slots:
                print("olta-gym: waiting for a worker to join the cluster", file=sys.stderr)
        return max(self._slots, 1)

    def submit(self, cell: Cell, *args: Any) -> Future:
        future: Future = Future()

        def hand_over(theirs: Any) -> None:
            try:
                future.set_result(theirs.result())
            except self._killed:
                future.set_exception(WorkerDied("its Dask workers died"))
            except BaseException as error:
                future.set_exception(OSError(f"the cluster failed: {error!r}; run again to resume"))

        future.theirs = self._client.submit(run_episodes, pack(cell), *args, 1, pure=False)  # type: ignore[attr-defined]
        future.theirs.add_done_callback(hand_over)  # type: ignore[attr-defined]
        return future

    def close(self) -> None:
        self._client.close()


Pool = InProcess | LocalProcesses | Cluster
