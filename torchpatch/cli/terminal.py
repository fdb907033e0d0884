"""Notes and the progress bar, on standard error."""

import logging
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

from rich import progress as bars
from rich.console import Console

from torchpatch.reporting import progress


class _Notes(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        print(record.getMessage(), file=sys.stderr)  # Looked up now: a live bar redirects it.


@contextmanager
def notes(quiet: bool = False) -> Iterator[None]:
    """Show what the library logs, and warnings, as plain lines."""
    log, handler = logging.getLogger("torchpatch"), _Notes()
    level, propagate = log.level, log.propagate
    log.setLevel(logging.WARNING if quiet else logging.INFO)
    log.addHandler(handler)
    log.propagate = False
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: log.warning("%s", message)
            yield
    finally:
        log.removeHandler(handler)
        log.setLevel(level)
        log.propagate = propagate


@contextmanager
def bar(label: str, quiet: bool = False) -> Iterator[None]:
    """Show the progress of the restoration inside the block, if there is a terminal."""
    console = Console(stderr=True)
    if quiet or not console.is_terminal:
        yield
        return
    name = bars.TextColumn("{task.description}", markup=False)
    columns = (name, bars.BarColumn(), bars.TaskProgressColumn(), bars.TimeElapsedColumn())
    with bars.Progress(*columns, console=console, transient=True) as display:
        task = display.add_task(label, total=1)
        with progress(lambda fraction: display.update(task, completed=fraction)):
            yield
