"""A progress bar on standard error, where that is a terminal."""

import contextlib
import sys
from collections.abc import Callable, Iterator


@contextlib.contextmanager
def progress_bar(what: str, total: int, done: int = 0) -> Iterator[Callable[[int], None]]:
    """Yields the function that advances it."""
    if not sys.stderr.isatty():
        yield lambda count: None
        return
    from rich import console, progress

    columns = [what, progress.BarColumn(), progress.MofNCompleteColumn(), progress.TimeRemainingColumn(), "left"]
    with progress.Progress(
        *columns, console=console.Console(stderr=True), transient=True, redirect_stdout=False
    ) as bar:  # type: ignore[arg-type]
        task = bar.add_task(what, total=total, completed=done)
        yield lambda count: bar.advance(task, count)
