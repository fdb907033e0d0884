"""The commands that restore files."""

import logging
import sys
import time
from argparse import Namespace
from collections.abc import Sequence
from pathlib import Path

import torch
from torch import Tensor

from torchpatch import io
from torchpatch.aggregation.restoration import map_pictures
from torchpatch.cli import terminal
from torchpatch.cli.jobs import Job, is_zarr, plan, protected
from torchpatch.cli.main import USER_ERRORS, one_line
from torchpatch.cli.streaming import streamed
from torchpatch.cli.works import describe, works_of
from torchpatch.cli.writing import Writing, stand_in
from torchpatch.engine.restorer import Restorer
from torchpatch.experiments.configuration import build_method, choose_device, compose
from torchpatch.reporting import steps

METHOD_FLAGS = ("quality", "strength")

log = logging.getLogger("torchpatch")


def configured(arguments: Namespace) -> tuple[Restorer, torch.device]:
    """Return the method and the device that a command's settings and flags ask for."""
    config = compose("restore", arguments.settings)
    for name in METHOD_FLAGS:
        if (value := getattr(arguments, name, None)) is not None:
            if name not in config.method:
                raise ValueError(f"--{name} {value} is a setting of method=progressive_bayes only")
            config.method[name] = value
    return build_method(config), choose_device(config)


def run(arguments: Namespace) -> int:
    """Restore each input, going on past those that fail."""
    with terminal.notes(arguments.quiet):
        method, arguments.device = configured(arguments)
        jobs, failed = plan(arguments), []
        inputs = protected(arguments, jobs)
        for job in jobs:
            name = ", ".join(map(str, job.sources))
            if arguments.skip_existing and all(path.exists() for path in job.files):
                log.info("%s: skipped, because %s exists", name, job.output)
                continue
            started = time.perf_counter()
            try:
                _check_outputs(job, arguments.overwrite, inputs)
                with terminal.bar(name, arguments.quiet):
                    if not streamed(job, arguments, method):
                        _restore(job, arguments, method, inputs)
            except USER_ERRORS as error:
                if len(jobs) == 1:
                    raise ValueError(f"{name}: {one_line(error)}") from error
                print(f"torchpatch: {name}: {one_line(error)}", file=sys.stderr)
                failed.append(name)
            else:
                log.info("%s -> %s in %.1f s", name, job.output, time.perf_counter() - started)
    if failed:
        raise ValueError(f"{len(failed)} of {len(jobs)} files failed: {', '.join(failed)}")
    return 0


def _check_outputs(job: Job, overwrite: bool, inputs: Sequence[Path]) -> None:
    """Refuse what is plain before the input is read. A folder of slices is checked by its files."""
    for path in job.files:
        if not (path.is_dir() and job.sources[0].is_dir() and not is_zarr(path)):
            io.check_output(path, overwrite, inputs)
    if job.maps:
        io.check_output(job.maps / "maps.png", overwrite, inputs)
        for path in job.maps.rglob("*.png") if not overwrite else ():
            io.check_output(path, overwrite)


def _restore(job: Job, arguments: Namespace, method: Restorer, inputs: Sequence[Path]) -> None:
    content, works = works_of(job, arguments)
    templates = [work.measurement.template for work in works]
    writing = Writing(job, content, templates, arguments, inputs)
    writing.check([stand_in(work.measurement, work.ndim) for work in works])
    describe(content, works, arguments)
    variance = bool(job.uncertainty or job.maps)
    results = [map_pictures(work.run(method, variance), Tensor.numpy) for work in steps(works)]
    writing.write(results, works[0].measurement.kernel)
