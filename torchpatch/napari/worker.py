"""A job in a thread of its own, with its progress, its notes and a way to stop it."""

import logging
import queue
import threading

from torchpatch.napari.job import Box, Job, Result
from torchpatch.reporting import progress

log = logging.getLogger("torchpatch")

_one_at_a_time = threading.Lock()  # Each job takes all cores, and sets the logger's level.


class _Cancelled(BaseException):
    """Unwinds the restoration. No `except Exception` on the way may swallow it."""


class _Notes(logging.Handler):
    def __init__(self) -> None:
        super().__init__()
        self.lines: queue.SimpleQueue[str] = queue.SimpleQueue()
        self.label, self.said = "", set[str]()

    def emit(self, record: logging.LogRecord) -> None:
        if isinstance(threading.current_thread(), Worker):
            kind = "Warning: " if record.levelno >= logging.WARNING else ""
            # The planes of a stack share their noise, which is said once.
            if (message := record.getMessage()) not in self.said or kind:
                self.said.add(message)
                self.lines.put(f"{self.label}{kind}{message}")

    def enter(self, label: str) -> None:
        self.label = label


class Worker(threading.Thread):
    """Restores a box of a job, or all of it. Once it has ended without either, it was cancelled.

    Attributes:
        fraction: How much is done.
        result: What came out.
        error: What went wrong.
    """

    def __init__(self, job: Job, box: Box | None = None) -> None:
        super().__init__(name="torchpatch")
        self.job, self.box, self.fraction = job, box, 0.0
        self.result: Result | None = None
        self.error: str | None = None
        self._cancelled, self._notes = threading.Event(), _Notes()

    def cancel(self) -> None:
        """Stop at the end of the current pass."""
        self._cancelled.set()

    def new_notes(self) -> list[str]:
        """Return what the library has said since the last call."""
        return [self._notes.lines.get() for _ in range(self._notes.lines.qsize())]

    def run(self) -> None:
        """See `Thread.run`."""
        with _one_at_a_time:
            level = log.level
            log.setLevel(logging.INFO)
            log.addHandler(self._notes)
            try:
                # Importing torch takes seconds, for which the viewer must not freeze.
                from torchpatch.napari.restoring import restore_job

                with progress(self._advance):
                    self.result = restore_job(self.job, self.box, self._notes.enter)
            except _Cancelled:
                pass
            except Exception as error:
                log.debug("The restoration failed", exc_info=True)
                plain = isinstance(error, ValueError | TypeError | OSError)
                self.error = self._notes.label + (str(error) if plain else repr(error))
            finally:
                log.removeHandler(self._notes)
                log.setLevel(level)

    def _advance(self, fraction: float) -> None:
        if self._cancelled.is_set() or not threading.main_thread().is_alive():
            raise _Cancelled
        self.fraction = max(self.fraction, fraction)
