"""Notes and the progress bar, on standard error."""

import logging
import os
import sys
import threading
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from datetime import timedelta
from itertools import count

from torchpatch.reporting import progress, reached

_FORCING = ("FORCE_COLOR", "TTY_COMPATIBLE")  # With these, Rich may take a pipe for a terminal.
_held: ContextVar["HeldNotes | None"] = ContextVar("torchpatch_notes", default=None)
_subject: ContextVar[tuple[str, int, set[str] | None]] = ContextVar(
    "torchpatch_subject", default=("", logging.NOTSET, None)
)
_pace: ContextVar["Pace | None"] = ContextVar("torchpatch_pace", default=None)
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
        label, level, said = _subject.get()
        line = f"{label[:1].upper()}{label[1:]}: " * bool(label) + record.getMessage()
        if record.levelno >= level and line not in (said or ()):
            say(line)
            if said is not None:
                said.add(line)


@contextmanager
def about(label: str, level: int = logging.NOTSET, said: set[str] | None = None) -> Iterator[None]:
    """Put a label before the block's notes. Hide those under a level, and those already `said`."""
    token = _subject.set((label, level, said))
    try:
        yield
    finally:
        _subject.reset(token)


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


class Pace:
    """The frames a second and the time left, once there are `frames` to count.

    Frames arrive in runs, which may be minutes apart. So the rate is the mean up to the last
    arrival, where Rich's own would be that of the last half minute.
    """

    def __init__(self, clock: Callable[[], float] = time.monotonic) -> None:
        self.frames, self._clock = 0, clock
        self._started, self._elapsed, self._fraction = clock(), 0.0, 0.0

    def advance(self, fraction: float) -> None:
        """Note how much is done."""
        self._fraction, self._elapsed = fraction, self._clock() - self._started

    def __str__(self) -> str:
        if not (self.frames and self._fraction and self._elapsed):
            return f"{self.frames} frames" * bool(self.frames)
        done = self._fraction * self.frames
        left = max(self._started + self._elapsed / self._fraction - self._clock(), 0)
        rate = f"{done / self._elapsed:.3g} frames/s"
        return f"{round(done)}/{self.frames}, {rate}, {timedelta(seconds=round(left))} left"


def expect_frames(total: int) -> None:
    """Have the bar show its progress as that of so many frames."""
    if pace := _pace.get():
        pace.frames = total


def frame_counter(total: int) -> Callable[[], None]:
    """Return a function to call after each of so many frames."""
    expect_frames(total)
    numbers = count(1)
    return lambda: reached(min(next(numbers) / total, 1))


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
    pace, counted = Pace(), bars.TextColumn("{task.fields[pace]}", markup=False)
    with bars.Progress(*columns, counted, console=console, transient=True) as display:
        task, token = display.add_task(label, total=1, pace=pace), _pace.set(pace)

        def advance(fraction: float) -> None:
            pace.advance(fraction)
            display.update(task, completed=fraction)

        try:
            with progress(advance):
                yield
        finally:
            _pace.reset(token)
