"""The commands that restore files."""

import logging
import sys
import time
from argparse import Namespace
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from torchpatch import io
from torchpatch.aggregation.restoration import Restoration, map_pictures
from torchpatch.cli import terminal
from torchpatch.cli.bursts import Burst, is_burst
from torchpatch.cli.jobs import Job, plan, protected
from torchpatch.cli.main import USER_ERRORS, one_line
from torchpatch.cli.measurements import MEASUREMENTS
from torchpatch.cli.streaming import stream, streams
from torchpatch.engine.restorer import Restorer
from torchpatch.experiments.configuration import build_method, choose_device, compose
from torchpatch.io.display import as_shades, tone_map
from torchpatch.io.picture import Pixels
from torchpatch.observation.layout import as_tensor
from torchpatch.tasks import restore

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
                    (stream if streams(job, arguments) else _restore)(job, arguments, method)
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
    for path in job.files:
        io.check_output(path, overwrite, inputs)
    if job.maps:
        io.check_output(job.maps / "maps.png", overwrite, inputs)
        for path in job.maps.glob("*.png") if not overwrite else ():
            io.check_output(path, overwrite)


def _restore(job: Job, arguments: Namespace, method: Restorer) -> None:
    variance = bool(job.uncertainty or job.maps)
    if is_burst(job, arguments):
        burst = Burst(job.sources, arguments)
        template = burst.template
        _check_formats(job, template)
        result = burst.fused(method, variance)
    else:
        pictures = [io.read(source, arguments.max_pixels) for source in job.sources]
        if arguments.command != "denoise":
            pictures = [picture.developed() for picture in pictures]
        measurement = MEASUREMENTS[arguments.command](pictures, arguments)
        template = measurement.template
        _check_formats(job, template)
        seen = [replace(one, data=as_tensor(one.data, "data")) for one in measurement.seen]
        options = {"device": arguments.device, "texture": getattr(arguments, "texture", False)}
        result = restore(*seen, method=method, variance=variance, **options)
        result = measurement.finish(result)
    with io.Outputs() as outputs:
        for path, picture in _results(job, template, map_pictures(result, Tensor.numpy)).items():
            if path not in job.files:
                io.check_output(path, arguments.overwrite, protected(arguments, [job]))
            outputs.add(path, io.encode(picture, path))


def _check_formats(job: Job, template: io.Picture) -> None:
    if not template.develop:
        io.check_fits(template, job.output)
    if job.preview:
        io.check_fits(replace(template, pixels=np.zeros((1, 1, 1), np.uint8)), job.preview)
    if job.uncertainty:
        io.check_fits(replace(template, pixels=np.zeros((1, 1, 1), np.float32)), job.uncertainty)


def _results(job: Job, template: io.Picture, result: Restoration[Pixels]) -> dict[Path, io.Picture]:
    pictures = {job.output: template.with_batch(result.image).developed()}
    if job.preview:
        pictures[job.preview] = replace(template, pixels=tone_map(pictures[job.output].pixels))
    if result.variance is None:
        return pictures
    if job.uncertainty:
        pictures[job.uncertainty] = template.with_measure(np.sqrt(result.variance))
    if job.maps:
        for name, values in ({"variance": result.variance} | result.maps).items():
            shown = as_shades(template.with_measure(values.mean(1, keepdims=True)))
            pictures[job.maps / f"{name}{'.tif' if shown.frame_axes else '.png'}"] = shown
    return pictures
