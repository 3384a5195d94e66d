"""Making one Ctrl-C or SIGTERM enough.

A signal's handler raises its exception wherever the main thread happens to be. Python drops an exception that is
raised in a finalizer or in a callback from C, and so does a bare `except`. A guard therefore remembers the exception,
and raises it again until it has left the guarded block.
"""

import _signal  # `signal` wraps this, and its conversions would take longer than a free decision does
import _thread
import contextlib
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterator
from types import FrameType

_SIGNALS = (int(signal.SIGINT), int(signal.SIGTERM))
_SECONDS_BETWEEN_REPEATS = 0.1


class Guard:
    """A block that ends with the exception of a signal's handler, even if code inside it drops that exception.

    It does nothing inside another guard, or outside the main thread, which alone runs handlers.
    """

    #: The outermost one, while the main thread is inside it.
    active: "Guard | None" = None

    def __init__(self) -> None:
        #: While this is above zero, the exception waits for `raise_pending`.
        self.holds = 0
        #: What a handler has raised.
        self.pending: BaseException | None = None
        self._handlers: dict[int, Callable[[int, FrameType | None], object]] = {}
        self._sending = _thread.allocate_lock()
        self._expects_repeat = False

    def __enter__(self) -> None:
        if Guard.active or not _in_main_thread():
            return
        Guard.active = self
        for number in _SIGNALS:
            handler = _signal.getsignal(number)
            if callable(handler):
                self._handlers[number] = handler
                _signal.signal(number, self._receive)

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        self.close()
        if self.pending and self.pending is not error:
            raise self.pending

    def close(self) -> None:
        """Put the handlers back. Call it again if an exception may have come just as the block began or ended."""
        if Guard.active is self:
            with self._sending:
                Guard.active = None
        for number, handler in self._handlers.items():
            if _signal.getsignal(number) == self._receive:  # the block may have set a handler of its own
                _signal.signal(number, handler)

    def _receive(self, number: int, frame: FrameType | None) -> None:
        if self._expects_repeat:
            self._expects_repeat = False
            if _is_being_handled(self.pending):
                return  # a repeat must not cut the clean-up short, though a second Ctrl-C may
        elif not self._handler_raises(number, frame):
            return
        is_in_this_module = frame is not None and frame.f_globals is globals()
        if self.pending and not self.holds and not is_in_this_module:
            raise self.pending

    def _handler_raises(self, number: int, frame: FrameType | None) -> bool:
        try:
            self._handlers[number](number, frame)
        except BaseException as error:
            if self.pending is None:
                # `threading.Thread` takes locks, which the interrupted code may hold.
                _thread.start_new_thread(self._repeat, (number, threading.get_ident()))
            self.pending = error
            return True
        return False

    def _repeat(self, number: int, main_thread: int) -> None:
        while True:
            time.sleep(_SECONDS_BETWEEN_REPEATS)
            with self._sending:
                if Guard.active is not self or _signal.getsignal(number) != self._receive:
                    return
                self._expects_repeat = True
                if hasattr(signal, "pthread_kill"):
                    signal.pthread_kill(main_thread, number)  # this also ends a wait
                else:
                    _thread.interrupt_main(signal.Signals(number))


@contextlib.contextmanager
def held_back() -> Iterator[None]:
    """Keep a signal's exception until the block ends or calls `raise_pending`, for code that it would corrupt."""
    with Guard():
        guard = Guard.active if _in_main_thread() else None
        if guard is None:
            yield
            return
        guard.holds += 1
        try:
            yield
        finally:
            guard.holds -= 1
        raise_pending()


def raise_pending() -> None:
    """Raise the exception of a signal that has come, unless it is on its way out already."""
    pending = Guard.active.pending if Guard.active and _in_main_thread() else None
    if pending and not _is_being_handled(pending):
        raise pending


def _in_main_thread() -> bool:
    return threading.get_ident() == threading.main_thread().ident


def _is_being_handled(error: BaseException | None) -> bool:
    """Tell whether an `except`, a `finally` or an `__exit__` is running because of this exception."""
    handled = sys.exception()
    while handled is not None and handled is not error:
        handled = handled.__context__
    return handled is not None
