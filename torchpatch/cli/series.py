"""Reading a job's inputs, and choosing the task that restores each of their series."""

import logging
from argparse import Namespace
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from torchpatch import io
from torchpatch.aggregation.restoration import Restoration, map_pictures
from torchpatch.cli import jpegs
from torchpatch.cli.axes import for_series, say_how_taken
from torchpatch.cli.bursts import read_bursts
from torchpatch.cli.contents import (
    noise_maps,
    read_chosen,
    say_units,
    say_which,
    with_bad_pixels_marked,
    without_empty_series,
)
from torchpatch.cli.measurements import MEASUREMENTS
from torchpatch.cli.observing import Measurement
from torchpatch.cli.paths import Job
from torchpatch.cli.sensors import with_its_noise
from torchpatch.cli.sequences import Sequences, check_has_time
from torchpatch.engine.dithering import dithering
from torchpatch.engine.restorer import Restorer
from torchpatch.estimation.noise.stacks import one_camera
from torchpatch.observation.layout import as_tensor, float_type
from torchpatch.observation.observation import Observation
from torchpatch.tasks import restore
from torchpatch.tasks.tones import restore_blurred

SENSOR_COMMANDS = ("denoise", "demosaic", "hdr")  # These take a raw file's data undeveloped.

log = logging.getLogger("torchpatch")


class SeriesTask(NamedTuple):
    """How one series is restored. `run` takes the method, and whether a variance is wanted."""

    measurement: Measurement
    ndim: int
    run: Callable[[Restorer, bool], Restoration]
    frames: int = 0  # Those of all its sequences, with `--time`.


def read_series(
    job: Job, arguments: Namespace, read: io.Content | None = None
) -> tuple[io.Content, list[SeriesTask]]:
    """Return the file whose description the output gets, and the task for each of its series.

    A job's only input may have been `read` already.
    """
    if found := read_bursts(job, arguments):
        return found[0], [SeriesTask(Measurement([], b.template), 2, b.fused) for b in found[1]]
    paths = job.sources
    contents = [with_bad_pixels_marked(read_chosen(p, arguments, read), arguments) for p in paths]
    contents = [without_empty_series(content) for content in contents]
    if len(counts := {len(content.active) for content in contents}) > 1:
        raise ValueError(f"the captures must have as many series each, but have {sorted(counts)}")
    check_has_time(contents[0].active, arguments)
    tasks, maps = [], noise_maps(contents[0], arguments)
    for index, pictures in enumerate(zip(*(c.active for c in contents), strict=True)):
        if arguments.command not in SENSOR_COMMANDS:
            pictures = tuple(picture.developed() for picture in pictures)
        if arguments.dtype and not pictures[0].develop:
            pictures = tuple(picture.as_floats() for picture in pictures)
        own = for_series(pictures[0], arguments)
        own.noise_map = maps[index]
        tasks.append(_measured(pictures, own))
    parts = tuple(part for content in contents for part in content.parts)
    return replace(contents[0], parts=parts), tasks


def describe(content: io.Content, tasks: Sequence[SeriesTask], arguments: Namespace) -> None:
    """Say how each series is taken."""
    say_which(content)
    for index, task in enumerate(tasks):
        picture = task.measurement.template
        label = f"{picture.name or f'Series {index}'}, " * (len(tasks) > 1)
        say_how_taken(picture, label, task.ndim, arguments)
        if (gaps := picture.gaps()) is not None:
            log.info("%s%.3g%% of the samples have no data, and stay so", label, 100 * gaps.mean())
        say_units(picture, label)


def _measured(pictures: Sequence[io.Picture], arguments: Namespace) -> SeriesTask:
    with one_camera():
        measurement = MEASUREMENTS[arguments.command](pictures, arguments)
    frames = 0 if arguments.time_axis is None else len(measurement.seen[0].data)
    return SeriesTask(
        measurement, arguments.ndim, partial(restore_measured, measurement, arguments), frames
    )


def restore_measured(
    measurement: Measurement, arguments: Namespace, method: Restorer, variance: bool
) -> Restoration:
    """Run the task that a command's options ask for."""
    options = {"device": arguments.device, "texture": getattr(arguments, "texture", False)}
    run, seen = partial(restore, method=method, variance=variance, **options), measurement.seen
    if not method._has_sigma:
        seen = [with_its_noise(one, measurement.template) for one in seen]
    picture = measurement.template
    is_photograph = picture.channels == 3 and not picture.frame_axes and not picture.calibrated
    with one_camera(), dithering(is_photograph and getattr(arguments, "dither", False)):
        if measurement.coded and not method._has_sigma:
            result = jpegs.restored(measurement, method, variance, arguments.device, run)
        elif arguments.command == "deblur":
            result = restore_blurred(seen[0], run, variance, arguments.device)
        elif arguments.time_axis is not None:
            result = Sequences.of(measurement.template, arguments).restored(seen[0], run)
        else:
            result = run(*seen)
    plain = map_pictures(result, lambda x: as_tensor(np.ma.getdata(x) if np.ma.isMA(x) else x, "x"))
    if arguments.maps:
        plain = replace(plain, maps=plain.maps | {"residual": _residual(seen[0], plain.image)})
    return measurement.finish(plain)


def _residual(seen: Observation[Any], image: Tensor) -> Tensor:
    """Return the data less what the result predicts for it, and zero where there is no data."""
    data = as_tensor(np.ma.getdata(seen.data) if np.ma.isMA(seen.data) else seen.data, "the data")
    dtype = float_type(data.dtype, data.device)
    residual = data.to(dtype) - seen.operator(image.to(dtype))
    measured = seen.operator.measured()
    residual = residual if measured is None else residual.where(measured, 0)
    return residual.abs() if residual.is_complex() else residual


def report_check(result: Restoration[Any]) -> None:
    """Say in one line what the check found, of the picture that is explained least."""
    if found := result.diagnostics:
        worst = max(found, key=lambda one: (one.verdict != "explained", one.variance_ratio))
        among = f" {len(found)} pictures, and in the worst" * (len(found) > 1)
        log.info("Checked%s: %s", among, worst.describe())
