"""Notes and the progress bar, on standard error."""

import logging
import os
import sys
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from torchpatch.reporting import progress

_FORCING = ("FORCE_COLOR", "TTY_COMPATIBLE")  # With these, Rich may take a pipe for a terminal.
_held: ContextVar["HeldNotes | None"] = ContextVar("torchpatch_notes", default=None)
_printing = threading.RLock()


class HeldNotes:
    """One job's notes, which wait until those of the jobs before it are out."""

    def __init__(self) -> None:
        self.lines: list[str] | None = []

    @contextmanager
    def collecting(self) -> Iterator[None]:
        """Take what this thread says inside the block."""
        token = _held.set(self)
        try:
            yield
        finally:
            _held.reset(token)

    def release(self) -> None:
        """Print the notes so far, and later ones as they come."""
        with _printing:
            lines, self.lines = self.lines, None
            for line in lines or ():
                # A live bar redirects sys.stderr, so it is not cached.
                print(line, file=sys.stderr)


def say(line: str) -> None:
    """Print a line, or hold it until the notes of earlier jobs are out."""
    with _printing:
        if (held := _held.get()) and held.lines is not None:
            held.lines.append(line)
        else:
            print(line, file=sys.stderr)  # Looked up now: a live bar redirects it.


class _Notes(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        say(record.getMessage())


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
    if quiet or not ((sys.stderr and sys.stderr.isatty()) or any(map(os.getenv, _FORCING))):
        yield
        return
    from rich import progress as bars
    from rich.console import Console

    console = Console(stderr=True)
    if not console.is_terminal:
        yield
        return
    name = bars.TextColumn("{task.description}", markup=False)
    columns = (name, bars.BarColumn(), bars.TaskProgressColumn(), bars.TimeElapsedColumn())
    with bars.Progress(*columns, console=console, transient=True) as display:
        task = display.add_task(label, total=1)
        with progress(lambda fraction: display.update(task, completed=fraction)):
            yield
