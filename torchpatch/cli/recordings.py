"""`--time` for a TIFF file that may be larger than memory."""

from argparse import Namespace
from collections.abc import Iterator
from contextlib import ExitStack, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from torchpatch import io
from torchpatch.cli import lockstep, streaming, terminal
from torchpatch.cli.axes import for_series, say_how_taken
from torchpatch.cli.contents import say_units, say_which
from torchpatch.cli.paths import Job
from torchpatch.cli.sequences import check_has_time
from torchpatch.engine.restorer import Restorer
from torchpatch.io import arrays, choosing, registry
from torchpatch.io.formats.tiff.paging import paged
from torchpatch.io.paged import Paged, Spool, plane_by_plane
from torchpatch.io.picture import Picture


def is_tiff(path: Path) -> bool:
    """Return whether a file is a TIFF file, and not one of the formats that build on it."""
    with suppress(OSError, ValueError):  # Reading it will say what is wrong.
        return (kind := registry.recognised(path)) is not None and kind.name == "TIFF"
    return False


def streamed_tiff(job: Job, arguments: Namespace, method: Restorer) -> bool:
    """Restore a large recording frame by frame, or return False for one to do in memory."""
    if not getattr(arguments, "time", None) or job.maps or not is_tiff(job.sources[0]):
        return False
    if any(registry.format_for(path, "TIFF").name != "TIFF" for path in job.files):
        return False
    with paged(job.sources[0], arguments.max_pixels) as whole:
        content = whole and choosing.chosen(whole, arguments.series)
        if content is None or not streaming.is_large(content):
            return False
        if job.uncertainty and any(picture.curve for picture in content.active):
            return False  # A curve's slope is taken from the whole input.
        if getattr(arguments, "max_pixels_given", False):
            arrays.check_pixels(content.active, arguments.max_pixels)
        _stream(job, content, arguments, method)
    return True


def _stream(job: Job, content: io.Content, arguments: Namespace, method: Restorer) -> None:
    """Restore each series into spools, from which the outputs are written in their own order."""
    check_has_time(content.active, arguments)
    pictures = content.active
    if arguments.dtype:
        pictures = [plane_by_plane(picture, Picture.as_floats) for picture in pictures]
    with ExitStack() as stack:
        images = [stack.enter_context(Spool(picture, job.output)) for picture in pictures]
        plans = [io.announce(content.with_active([one.picture for one in images]), job.output)]
        spreads: list[Any] = [None] * len(pictures)
        if job.uncertainty:
            like = (plane_by_plane(p, lambda one: one.with_measure(one.batch(2))) for p in pictures)
            spreads = [stack.enter_context(Spool(one, job.uncertainty)) for one in like]
            series = tuple(one.picture for one in spreads)
            plans.append(io.plan(replace(content, series=series), job.uncertainty))
        files = {file: write for planned in plans for file, write in planned.files.items()}
        for file in files:
            io.check_output(file, arguments.overwrite, (*job.sources, *content.parts))
        say_which(content)
        options = [for_series(picture, arguments) for picture in pictures]
        orders = [_in_order(*pair) for pair in zip(pictures, options, strict=True)]
        count = terminal.frame_counter(sum(len(order) * order.shape[1] for order in orders))
        for index, (picture, own) in enumerate(zip(pictures, options, strict=True)):
            label = f"{picture.name or f'Series {index}'}, " * (len(pictures) > 1)
            say_how_taken(picture, label, own.ndim, arguments)
            say_units(picture, label)
            own.time = own.time_axis is not None
            for sequence in orders[index]:
                for _ in _restore(picture, sequence, images[index], spreads[index], method, own):
                    count()
        with io.Outputs(overwrite=arguments.overwrite) as outputs:
            for file, write in files.items():
                outputs.add(file, write)


def _in_order(picture: Picture, arguments: Namespace) -> Any:
    """Return the planes' numbers as `(sequences, time)`, or `(sequences, time, depth)`."""
    pixels: Any = picture.pixels
    numbers = pixels.numbers[..., None]  # This axis stands in for time in a series without it.
    time = numbers.ndim - 1 if arguments.time_axis is None else arguments.time_axis
    axes = [time, picture.depth_axis()] if arguments.ndim == 3 else [time]
    moved = np.moveaxis(numbers, axes, range(-len(axes), 0))
    return moved.reshape(-1, *moved.shape[-len(axes) :])


def _restore(
    picture: Picture,
    sequence: Any,
    image: Spool,
    spread: Spool | None,
    method: Restorer,
    arguments: Namespace,
) -> Iterator[None]:
    """Restore the planes of one sequence into the spools, and yield after each time point."""
    ndim, pixels = arguments.ndim, picture.pixels
    assert isinstance(pixels, Paged)

    def read(numbers: Any) -> tuple[tuple[Any, Picture], lockstep.Parts]:
        numbers = np.asarray(numbers)
        planes = np.asarray(replace(pixels, numbers=numbers))
        frame = replace(picture, pixels=planes, frame_axes="Z" * numbers.ndim)
        return (numbers, frame), lockstep.parts_of(frame, ndim)

    noises = lockstep.noises_of(read(sequence[len(sequence) // 2])[1], picture.scale, arguments)
    results = lockstep.denoised(map(read, sequence), noises, method, arguments, bool(spread))
    for (numbers, frame), (result,) in results:
        image.put(numbers, frame.with_batch(result.image[None]).pixels)
        if spread and result.variance is not None:
            deviation = abs(picture.scale) * np.sqrt(result.variance[None])
            spread.put(numbers, frame.with_measure(deviation).pixels)
        yield
