"""Worker processes, for sweeps and for agents.

They are plain subprocesses. Those of `multiprocessing` would rerun a user's script that has no `__main__` guard,
depend on its start method, and outlive a parent that is killed.
"""

import contextlib
import dataclasses
import importlib
import os
import pickle
import queue
import subprocess
import sys
import threading
import time
import traceback
import weakref
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait
from typing import Any, TypeVar

import cloudpickle

T = TypeVar("T")
MAX_WORKERS = 256
_SIMULATING = "olta_gym.planners.stepping.parallel"
_PIPE_BYTES = 2**20
_LISTENING = 0.1  # seconds; a Ctrl-C that comes just before a wait does not end it
_share = threading.local()


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@contextlib.contextmanager
def sharing_cores(cores: int) -> Iterator[None]:
    """Agents that are made in this block have at most so many workers. That changes none of their decisions."""
    before, _share.cores = getattr(_share, "cores", MAX_WORKERS), cores
    try:
        yield
    finally:
        _share.cores = before


def make_pool(workers: int) -> "Pool | None":
    """None where the agent's own process will do."""
    count = min(workers, getattr(_share, "cores", MAX_WORKERS))
    return Pool(count) if count > 1 else None


@dataclasses.dataclass(frozen=True, eq=False)
class SetUp:
    """A worker is to have run `load(slot, cargo)` before it answers."""

    load: Callable[[str, bytes], None]
    unload: Callable[[str], None]
    slot: str
    cargo: bytes


class WorkerDied(RuntimeError):
    pass


def _widen(pipe: int) -> None:
    """A batch of states can take megabytes. Each time that a pipe fills, both ends wait for a core."""
    if sys.platform == "linux":
        import fcntl

        with contextlib.suppress(OSError):  # past the user's quota
            fcntl.fcntl(pipe, fcntl.F_SETPIPE_SZ, _PIPE_BYTES)


class Worker:
    """Calls functions in another process, one at a time. What they raise there is raised here.

    It imports `module` at once, while its owner is still busy with other things.
    """

    def __init__(self, module: str) -> None:
        folders = [folder for folder in sys.path if isinstance(folder, str)]  # as Python itself skips the others
        code = f"import sys; sys.path[:] = {folders!r}; from {__name__} import serve; serve({os.getpid()}, {module!r})"
        threads = dict.fromkeys(["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"], "1")
        self._process = subprocess.Popen(
            [sys.executable, "-c", code],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env={**threads, **os.environ},
            start_new_session=True,  # Ctrl-C is for the parent to handle
        )
        for pipe in (self._process.stdin, self._process.stdout):
            assert pipe
            _widen(pipe.fileno())
        #: For each slot, what it was last set up with.
        self.holds: dict[str, SetUp] = {}

    def call_after(self, set_up: SetUp, function: Callable[..., T], *args: object) -> T:
        if self.holds.get(set_up.slot) is not set_up:
            self.call(set_up.load, set_up.slot, set_up.cargo)
            self.holds[set_up.slot] = set_up
        return self.call(function, *args)

    def call(self, function: Callable[..., T], *args: object) -> T:
        requests, replies = self._process.stdin, self._process.stdout
        assert requests and replies
        try:
            pickle.dump((function, args), requests)
            requests.flush()
            result, failure = pickle.load(replies)
        except (OSError, EOFError, ValueError, pickle.UnpicklingError):
            self.kill()
            raise WorkerDied(f"its worker process died with status {self._process.wait()}") from None
        if failure:
            raise _rebuilt(*failure)
        return result

    def kill(self) -> None:
        self._process.kill()

    def close(self) -> None:
        self.kill()
        with contextlib.suppress(OSError), self._process:
            pass  # closes its pipes and waits


def _rebuilt(pickled: bytes, summary: str, story: str) -> BaseException:
    try:
        error = pickle.loads(pickled)
    except Exception:
        error = RuntimeError(summary)
    error.add_note(f"It was raised in a worker process:\n{story}")
    return error


def serve(parent: int, module: str) -> None:
    """A worker's life. It ends as soon as its parent does, even in the middle of a call."""
    replies = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # what a user's code prints must not get into the replies
    requests = os.fdopen(os.dup(0), "rb")

    def watch() -> None:
        while os.name != "posix" or os.getppid() == parent:
            time.sleep(0.2)
        os._exit(0)

    threading.Thread(target=watch, daemon=True).start()
    importlib.import_module(module)
    while True:
        try:
            function, args = pickle.load(requests)
        except EOFError:
            os._exit(0)
        reply: tuple[object, object]
        try:
            reply = function(*args), None
        except Exception as error:
            pickled = b""
            with contextlib.suppress(Exception):
                pickled = cloudpickle.dumps(error)
            reply = None, (pickled, f"{type(error).__name__}: {error}", traceback.format_exc().rstrip())
        try:
            pickle.dump(reply, replies)
            replies.flush()
        except BrokenPipeError:
            os._exit(0)


class Pool:
    """An agent's workers. They end with it, or at any error or Ctrl-C, and start again when they are next needed."""

    #: The seconds of work that are worth sending.
    shortest_piece = 0.004

    def __init__(self, count: int) -> None:
        self.count = count
        self._workers: list[Worker] = []
        self._owner = 0
        self._is_busy = False  # stays set if a second Ctrl-C cuts the clean-up after the first

    def __reduce__(self) -> tuple[type, tuple[int]]:
        return Pool, (self.count,)

    def start(self) -> None:
        if self._is_busy:
            self.close()
        if self._owner == os.getpid():  # a fork needs its own
            return
        self._owner, self._workers, self._threads = os.getpid(), [], ThreadPoolExecutor(self.count)
        self._finalizer = weakref.finalize(self, _end, self._owner, self._workers, self._threads)
        self._idle: queue.SimpleQueue[Worker] = queue.SimpleQueue()
        for _ in range(self.count):
            self._workers.append(Worker(_SIMULATING))
            self._idle.put(self._workers[-1])

    def close(self) -> None:
        if self._owner:
            _end(self._owner, self._workers, self._threads)
            self._finalizer.detach()
        self._owner, self._workers, self._is_busy = 0, [], False

    def has_served(self, slot: str) -> bool:
        return self._owner == os.getpid() and not self._is_busy and slot in self._workers[0].holds

    def on_each(self, task: Callable[[Worker], object]) -> None:
        self.start()
        self._gather(task, self._workers)

    def map(self, tasks: Sequence[Callable[[Worker], T]]) -> list[T]:
        """Each task gets the next worker that is idle."""
        return self._gather(self._with_a_worker, tasks)

    def _with_a_worker(self, task: Callable[[Worker], T]) -> T:
        idle = self._idle
        worker = idle.get()
        try:
            return task(worker)
        finally:
            idle.put(worker)

    def _gather(self, function: Callable[[Any], T], items: Sequence[object]) -> list[T]:
        self._is_busy = True
        try:
            futures = [self._threads.submit(function, item) for item in items]
            while (waited := wait(futures, _LISTENING, FIRST_EXCEPTION)).not_done:
                for future in waited.done:
                    future.result()  # which raises if it has failed
            results = [future.result() for future in futures]
        except BaseException as error:
            self.close()
            if isinstance(error, WorkerDied):
                raise WorkerDied(f"the agent could not decide: {error}. The next act starts new workers") from None
            raise
        self._is_busy = False
        return results


def _end(owner: int, workers: list[Worker], threads: ThreadPoolExecutor) -> None:
    if owner != os.getpid():
        return
    for worker in workers:
        worker.kill()
    threads.shutdown(wait=False, cancel_futures=True)
    for worker in workers:
        worker.close()
