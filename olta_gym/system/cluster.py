"""A Dask cluster as an agent's workers. Any task can run on any of them, so one that dies is no loss."""

import contextlib
import threading
import time
import uuid
import weakref
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeAlias, TypeVar

from olta_gym.system.processes import SetUp, WorkerDied

T = TypeVar("T")
#: A `distributed.Client`. That package is imported only by those who have one.
Client: TypeAlias = Any
_COUNTING = 2.0  # seconds between two looks at which workers there are
_turn = threading.Lock()  # in a worker: a twin borrows the process's global variables
_held: dict[str, str] = {}  # in a worker: for each slot, the name of what it was last set up with


def is_client(value: object) -> bool:
    return any((kind.__module__, kind.__name__) == ("distributed.client", "Client") for kind in type(value).__mro__)


def _itself(value: T) -> T:
    return value


def _set_up_and_call(name: str, set_up: SetUp, function: Callable[..., T], args: tuple[object, ...]) -> T:
    with _turn:
        if _held.get(set_up.slot) != name:
            _held.pop(set_up.slot, None)
            set_up.load(set_up.slot, set_up.cargo)
            _held[set_up.slot] = name
        return function(*args)


def _unload(unload: Callable[[str], None], slot: str) -> None:
    with _turn:
        _held.pop(slot, None)
        unload(slot)


def _unload_all(client: Client, sent: dict[str, tuple[SetUp, object]]) -> None:
    """In a thread, since the garbage collector may call it from within Dask's own."""

    def tell(set_ups: list[SetUp]) -> None:
        with contextlib.suppress(Exception):  # the cluster may have gone first
            for set_up in set_ups:
                client.run(_unload, set_up.unload, set_up.slot)

    if sent:
        threading.Thread(target=tell, args=([set_up for set_up, _ in sent.values()],), daemon=True).start()
    sent.clear()


class _Remote:
    def __init__(self, pool: "ClusterPool", address: str) -> None:
        self._pool, self._address = pool, address

    def call_after(self, set_up: SetUp, function: Callable[..., T], *args: object) -> T:
        import distributed

        sent, place = self._pool.send(set_up), {"workers": [self._address], "allow_other_workers": True}
        try:
            return self._pool.client.submit(
                _set_up_and_call, sent.key, sent, function, args, pure=False, **place
            ).result()
        except distributed.KilledWorker:
            raise WorkerDied("the agent could not decide: each Dask worker that tried a step died") from None


class ClusterPool:
    """As `processes.Pool`. The cluster is the user's, and outlives it."""

    shortest_piece = 0.25

    def __init__(self, client: Client) -> None:
        if client.scheduler is None or client.asynchronous:
            raise ValueError("workers must be a Dask Client that is open, and not asynchronous")
        if client.scheduler.address.startswith("inproc"):
            raise ValueError("the Dask workers are threads of this process; make the cluster with processes=True")
        self.client, self._lock = client, threading.Lock()
        self._sent: dict[str, tuple[SetUp, Any]] = {}
        weakref.finalize(self, _unload_all, client, self._sent).atexit = False
        self._addresses: list[str] = []
        self._counted = -_COUNTING

    def __reduce__(self) -> tuple[Callable[..., None], tuple[None]]:
        return _itself, (None,)  # a pickled agent simulates by itself

    @property
    def count(self) -> int:
        if time.monotonic() - self._counted > _COUNTING:
            self._addresses, self._counted = list(self.client.nthreads()) or self._addresses, time.monotonic()
        if not self._addresses:
            raise ValueError("the Dask cluster has no workers; wait for them with client.wait_for_workers(1)")
        return len(self._addresses)

    def send(self, set_up: SetUp) -> Any:
        """A future of it, which the scheduler can make again if its workers die."""
        with self._lock:
            if set_up.slot not in self._sent or self._sent[set_up.slot][0] is not set_up:
                self._sent[set_up.slot] = set_up, self.client.submit(_itself, set_up, key=f"olta-{uuid.uuid4().hex}")
            return self._sent[set_up.slot][1]

    def start(self) -> None:
        pass

    def close(self) -> None:
        _unload_all(self.client, self._sent)

    def has_served(self, slot: str) -> bool:
        return slot in self._sent

    def on_each(self, task: Callable[[_Remote], object]) -> None:
        self.map([task] * self.count)

    def map(self, tasks: Sequence[Callable[[_Remote], T]]) -> list[T]:
        """All are sent at once, to the workers in turn."""
        count, threads = self.count, ThreadPoolExecutor(len(tasks))
        try:
            futures = [
                threads.submit(task, _Remote(self, self._addresses[at % count])) for at, task in enumerate(tasks)
            ]
            return [future.result() for future in futures]
        finally:
            threads.shutdown(wait=False)
