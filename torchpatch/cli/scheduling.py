"""Running the jobs: while one is computed, the one before is written and the next is read.

Not every file library is thread-safe, so only the computation overlaps with them. Memory
holds at most three jobs, and the two that wait are of limited size.
"""

import logging
import time
from argparse import Namespace
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext, suppress
from functools import partial
from itertools import zip_longest

from torch import Tensor

from torchpatch import io
from torchpatch.aggregation.restoration import map_pictures
from torchpatch.cli import terminal
from torchpatch.cli.frame_files import denoise_frames
from torchpatch.cli.main import USER_ERRORS, one_line
from torchpatch.cli.memory import plain_memory_errors
from torchpatch.cli.overlap import meanwhile
from torchpatch.cli.paths import Job, is_zarr
from torchpatch.cli.recordings import streamed_tiff
from torchpatch.cli.series import SeriesTask, describe, read_series, report_check
from torchpatch.cli.streaming import streamed
from torchpatch.cli.videos import denoise_video
from torchpatch.cli.writing import Writing, stand_in
from torchpatch.engine.restorer import Restorer
from torchpatch.experiments.devices import described
from torchpatch.io.outputs import Inputs
from torchpatch.io.video import is_video
from torchpatch.reporting import steps

WAITING_PIXELS = 2**25  # A larger file is not held in memory while another job is computed.

log = logging.getLogger("torchpatch")


class JobRunner:
    """One job's steps. A user's error ends the job, and raises only if the job is `alone`."""

    def __init__(
        self, job: Job, arguments: Namespace, method: Restorer, inputs: Inputs, alone: bool
    ) -> None:
        self.job, self.name = job, job.name
        self.notes, self.failed, self.can_wait = terminal.HeldNotes(), False, False
        self._arguments, self._method, self._inputs, self._alone = arguments, method, inputs, alone
        self._seconds = 0.0
        self._content: io.Content | None = None
        self._prepared: tuple[list[SeriesTask], Writing] | None = None
        self._write: Callable[[], None] | None = None

    @contextmanager
    def _step(self) -> Iterator[None]:
        started = time.perf_counter()
        with self.notes.collecting():
            try:
                with plain_memory_errors():
                    yield
            except USER_ERRORS as error:
                if self._alone:
                    raise ValueError(f"{self.name}: {one_line(error)}") from error
                terminal.say(f"torchpatch: {self.name}: {one_line(error)}")
                self.failed = True
        self._seconds += time.perf_counter() - started

    def _is_skipped(self) -> bool:
        return self._arguments.skip_existing and self.job.is_done

    def may_stream(self) -> bool:
        """Return whether the job may read and write chunks or frames while it computes."""
        in_time = bool(getattr(self._arguments, "time", None))
        return in_time or is_zarr(self.job.sources[0]) or is_video(self.job.sources[0])

    def _streamed(self) -> bool:
        """Do the whole job now, or return False for one whose input is read into memory."""
        job, arguments, method = self.job, self._arguments, self._method
        if job.frames:
            denoise_frames(job, arguments, method, self._inputs)
        elif arguments.command == "denoise" and is_video(job.sources[0]):
            denoise_video(job, arguments, method)
        else:
            return streamed(job, arguments, method) or streamed_tiff(job, arguments, method)
        return True

    def read_ahead(self) -> None:
        """Read the input early. If that fails, `prepare` reads it again and reports the error."""
        notes, limit = terminal.HeldNotes(), min(self._arguments.max_pixels, WAITING_PIXELS)
        with suppress(*USER_ERRORS), plain_memory_errors(), notes.collecting():
            if not (self._is_skipped() or self.may_stream()):
                self._content, self.notes = io.read_all(self.job.sources[0], limit), notes

    def prepare(self) -> bool:
        """Read the input and check the outputs. Return whether there is anything to compute."""
        job, arguments = self.job, self._arguments
        read, self._content = self._content, None
        with self._step():
            if self._is_skipped():
                log.info("%s: skipped, because %s exists", self.name, job.output)
                return False
            for part in job.frames or [job]:
                if not (arguments.skip_existing and part.is_done):
                    _check_outputs(part, arguments.overwrite, self._inputs)
            if self._streamed():
                self._write = lambda: None
                return False
            content, tasks = read_series(job, arguments, read)
            templates = [task.measurement.template for task in tasks]
            writing = Writing(job, content, templates, arguments, self._inputs)
            expected = [stand_in(task.measurement, task.ndim) for task in tasks]
            files = writing.check(expected)
            describe(content, tasks, arguments)
            samples = sum(result.image.size for result in expected)
            samples += sum(picture.pixels.size for picture in content.series if picture.passive)
            # Further files may be the next job's outputs, which it must find there.
            self.can_wait = samples <= 3 * WAITING_PIXELS and files <= set(job.files)
            self._prepared = tasks, writing
        return not self.failed

    def compute(self) -> None:
        """Restore each series."""
        assert self._prepared is not None
        (tasks, writing), self._prepared = self._prepared, None
        variance = self.job.needs_variance
        with self._step():
            terminal.expect_frames(sum(task.frames for task in tasks))
            results = (task.run(self._method, variance) for task in steps(tasks))
            arrays = [map_pictures(result, Tensor.numpy) for result in results]
            for result in arrays:
                report_check(result)
            self._write = partial(writing.write, arrays, tasks[0].measurement.kernel)

    def finish(self) -> None:
        """Write what was computed and is not yet written."""
        write, self._write = self._write, None
        if write:
            with self._step():
                write()
            if not self.failed:
                with self.notes.collecting():
                    took = f"{self._seconds:.1f} s on {described(self._arguments.device)}"
                    log.info("%s -> %s in %s", self.name, self.job.output, took)


def run_jobs(runners: Sequence[JobRunner], quiet: bool) -> None:
    """Run the jobs, with the notes of each before those of the next."""
    before: JobRunner | None = None
    try:
        for runner, after in zip_longest(runners, runners[1:]):
            if before is None or not before.can_wait or runner.may_stream():
                _write_and_read_ahead(before, runner)
            with terminal.bar(runner.name, quiet):
                if runner.prepare():
                    # The first job imports and compiles, which a second thread could disturb.
                    files = partial(_write_and_read_ahead, before, runner, after)
                    with meanwhile(files) if before else nullcontext():
                        runner.compute()
            _write_and_read_ahead(before, runner)
            before = runner
    finally:
        if before:  # This writes the last result, even after Ctrl-C.
            before.finish()


def _write_and_read_ahead(
    before: JobRunner | None, runner: JobRunner, after: JobRunner | None = None
) -> None:
    if before:
        before.finish()
    runner.notes.release()
    if after:
        after.read_ahead()


def _check_outputs(job: Job, overwrite: bool, inputs: Inputs) -> None:
    """Refuse what is plain before the input is read. A folder of slices is checked by its files."""
    for path in job.files:
        if not (path.is_dir() and job.sources[0].is_dir() and not is_zarr(path)):
            io.check_output(path, overwrite, inputs)
    if job.maps:
        io.check_output(job.maps / "maps.png", overwrite, inputs)
        for path in job.maps.rglob("*.png") if not overwrite else ():
            io.check_output(path, overwrite)
