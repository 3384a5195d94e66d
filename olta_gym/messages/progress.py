"""Showing on standard error that work goes on: a bar for many episodes, and a line for one long decision."""

import contextlib
import sys
import threading
import time
from collections.abc import Callable, Iterator

_QUIET, _REFRESH, _REFRESH_OF_A_LOG = 0.3, 0.2, 5.0  # seconds


@contextlib.contextmanager
def status_line(words: Callable[[], str]) -> Iterator[None]:
    """A terminal or a notebook gets one line, which is rewritten and at last wiped. A log gets a few."""
    stream, is_over = sys.stderr, threading.Event()
    rewrites = stream.isatty() or type(stream).__module__.startswith(("ipykernel", "marimo"))

    def show() -> None:
        width, wait = 0, _QUIET
        while not is_over.wait(wait):
            line = f"olta: {words()}"
            print(f"\r{line:<{width}}" if rewrites else line, end="" if rewrites else "\n", file=stream, flush=True)
            width, wait = max(width, len(line)), _REFRESH if rewrites else _REFRESH_OF_A_LOG
        if rewrites and width:
            print(f"\r{' ' * width}\r", end="", file=stream, flush=True)

    thread = threading.Thread(target=show, daemon=True)
    thread.start()
    try:
        yield
    finally:
        is_over.set()
        thread.join()


def decision_line(step: int, calls: Callable[[], int]) -> contextlib.AbstractContextManager[None]:
    started = time.perf_counter()
    return status_line(lambda: status(step, calls(), time.perf_counter() - started))


def status(step: int, calls: int, seconds: float) -> str:
    return f"step {step:,}, {calls:,} model calls, {seconds:.1f} s"


@contextlib.contextmanager
def progress_bar(
    what: str, total: int, done: int = 0, detail: Callable[[], str] = str
) -> Iterator[Callable[[int], None]]:
    """Where standard error is a terminal. It yields the function that advances it."""
    if not sys.stderr.isatty():
        yield lambda count: None
        return
    from rich import console, progress, table, text

    class Words(progress.ProgressColumn):
        def render(self, task: progress.Task) -> text.Text:
            left = task.time_remaining
            remaining = f"{left // 60:.0f}:{left % 60:02.0f} left" if left else ""
            return text.Text(", ".join(filter(None, [detail(), remaining])))

    title = progress.TextColumn(
        "{task.description}", markup=False, table_column=table.Column(max_width=24, no_wrap=True)
    )
    columns = title, progress.BarColumn(10), progress.MofNCompleteColumn(), Words()
    with progress.Progress(
        *columns, console=console.Console(stderr=True), transient=True, redirect_stdout=False
    ) as bar:
        task = bar.add_task(what, total=total, completed=done)
        yield lambda count: bar.advance(task, count)
