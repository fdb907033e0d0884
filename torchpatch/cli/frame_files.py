"""`--time` for a folder with a file for each frame. Each keeps its own name and metadata."""

import logging
import re
from argparse import Namespace
from collections.abc import Sequence
from copy import copy
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from torchpatch import io
from torchpatch.aggregation.restoration import Restoration
from torchpatch.cli import lockstep, terminal
from torchpatch.cli.axes import described, for_series
from torchpatch.cli.contents import read_chosen, say_units, say_which, with_bad_pixels_marked
from torchpatch.cli.main import USER_ERRORS, one_line
from torchpatch.cli.observing import Measurement, check_units
from torchpatch.cli.paths import Job
from torchpatch.cli.recordings import is_tiff
from torchpatch.cli.sensors import from_planes, in_planes
from torchpatch.cli.writing import Writing, stand_in
from torchpatch.engine.restorer import Restorer
from torchpatch.io import ancillary, choosing, members
from torchpatch.io.folders import natural_order
from torchpatch.io.formats.tiff.paging import paged
from torchpatch.io.outputs import Inputs
from torchpatch.io.roles import POWERS
from torchpatch.io.video import is_video

FEWEST_FOR_HINT = 5  # So many numbered files may well be frames.

log = logging.getLogger("torchpatch")


def as_sequences(jobs: list[Job], arguments: Namespace) -> list[Job]:
    """With `--time`, join the jobs of each folder into one, unless its files are sequences."""
    if arguments.command != "denoise" or arguments.time is False:
        return jobs
    folders: dict[Path, list[Job]] = {}
    for job in jobs:
        file = members.split(job.sources[0])[0]
        folders.setdefault(file if is_video(file) else file.parent, []).append(job)
    if not arguments.time:
        for folder, own in folders.items():
            patterns = {re.sub(r"\d+", "0", job.sources[0].name) for job in own}
            if len(own) >= FEWEST_FOR_HINT and len(patterns) == 1:
                log.info(
                    "%s: if these files are the frames of a sequence, --time does better", folder
                )
        return jobs
    joined = []
    for own in folders.values():
        own.sort(key=lambda job: natural_order(job.sources[0]))
        if len(own) == 1 or _has_time(own[0].sources[0], arguments):
            joined += own
        else:
            sources = tuple(job.sources[0] for job in own)
            joined.append(Job(sources, own[0].output.parent, frames=tuple(own)))
    return joined


def _has_time(path: Path, arguments: Namespace) -> bool:
    """Return whether a file is a sequence by itself. One that the format calls a volume is not."""
    try:
        with terminal.about("", logging.ERROR):  # It is read again, and speaks then.
            content = choosing.outline(path, arguments.series)
            if content is None and is_tiff(path):
                with paged(path, arguments.max_pixels) as whole:
                    content = whole and choosing.chosen(whole, arguments.series)
            pictures = (content or read_chosen(path, arguments)).active
        ndims = (for_series(picture, _without_time(arguments)).ndim for picture in pictures)
        return any(p.time_axis(n) is not None for p, n in zip(pictures, ndims, strict=True))
    except USER_ERRORS:  # The job will say what is wrong.
        return False


def _without_time(arguments: Namespace) -> Namespace:
    own = copy(arguments)
    own.time = False
    return own


class _File(NamedTuple):
    """One time point: its pictures, each with its number of space axes."""

    job: Job
    content: io.Content
    pictures: list[io.Picture]
    ndims: list[int]

    def parts(self) -> list[lockstep.Parts]:
        several = len(self.pictures) > 1
        return [
            lockstep.parts_of(in_planes(picture), ndim, f"Series {index}" * several)
            for index, (picture, ndim) in enumerate(zip(self.pictures, self.ndims, strict=True))
        ]

    def kind(self) -> str:
        return " and ".join(f"{described(p)}, {p.pixels.dtype.name}" for p in self.pictures)


def _read(job: Job, arguments: Namespace, first: _File | None = None) -> _File:
    path = job.sources[0]
    try:
        content = with_bad_pixels_marked(read_chosen(path, arguments), arguments)
        floats = arguments.dtype and not content.active[0].develop
        pictures = [picture.as_floats() if floats else picture for picture in content.active]
        ndims = [for_series(picture, _without_time(arguments)).ndim for picture in pictures]
        file = _File(job, content, pictures, ndims)
        if first and file.kind() != first.kind():
            other = f"{first.job.sources[0].name} has {first.kind()}"
            raise ValueError(f"frames must be alike, but it has {file.kind()}, and {other}")
        for picture, model in zip(pictures, (first or file).pictures, strict=True):
            check_units(picture, model)
    except ValueError as error:
        raise io.FileError(f"{path.name}: {one_line(error)}") from error
    return file


def denoise_frames(job: Job, arguments: Namespace, method: Restorer, inputs: Inputs) -> None:
    """Restore the files as one sequence. The outputs get their names together, at the end."""
    if arguments.scheduler:
        raise ValueError("--scheduler is for one Zarr or HDF5 file, and not for a folder of frames")
    first = _read(job.frames[0], arguments)
    _describe(first, job, arguments)
    with terminal.about("", logging.ERROR):
        middle = _read(job.frames[len(job.frames) // 2], arguments, first)
    noises: dict[str, Any] = {}
    for picture, parts in zip(middle.pictures, middle.parts(), strict=True):
        noises |= lockstep.noises_of(parts, picture.scale, arguments)

    def prepared(frame: Job) -> tuple[tuple[_File, Writing | None], lockstep.Parts]:
        with terminal.about("", logging.WARNING):
            file = first if frame is first.job else _read(frame, arguments, first)
            writing = None
            if not (arguments.skip_existing and frame.is_done):  # If it is, it still helps others.
                writing = Writing(frame, file.content, file.pictures, arguments, inputs)
                pairs = zip(file.pictures, file.ndims, strict=True)
                writing.check([stand_in(Measurement([], one), ndim) for one, ndim in pairs])
        return (file, writing), {name: p for parts in file.parts() for name, p in parts.items()}

    variance = first.job.needs_variance
    results = lockstep.denoised(map(prepared, job.frames), noises, method, arguments, variance)
    count = terminal.frame_counter(len(job.frames))
    with io.Outputs(overwrite=arguments.overwrite) as outputs:
        for (file, writing), restored in results:
            if writing:
                writing.stage(outputs, _batches(file, restored), None)
            count()


def _describe(first: _File, job: Job, arguments: Namespace) -> None:
    names = (frame.sources[0].name for frame in (job.frames[0], job.frames[-1]))
    kind = "volumes" if 3 in first.ndims else "frames"
    log.info("%d files, from %s to %s: taken as one sequence of %s", len(job.frames), *names, kind)
    say_which(first.content)
    say_units(first.pictures[0], "")
    content = first.content
    active = [index for index, picture in enumerate(content.series) if not picture.passive]
    maps = [i for at in active for i, role in ancillary.describing(content, at) if role in POWERS]
    if maps and arguments.ancillary and arguments.sigma is None and arguments.noise is None:
        names = (content.label(index) for index in maps)
        log.warning(
            "Not used as noise maps, since the frames share one model: %s", ", ".join(names)
        )


def _batches(file: _File, parts: Sequence[Restoration[Any]]) -> list[Restoration[Any]]:
    """Return the results of a file's planes or volumes as a batch for each series."""
    batches, rest = [], iter(parts)
    for picture, ndim in zip(file.pictures, file.ndims, strict=True):
        data = in_planes(picture).batch(ndim)
        own = list(islice(rest, len(data)))
        image = np.stack([one.image for one in own])
        variances = [one.variance for one in own if one.variance is not None]
        variance = np.stack(variances) if variances else None
        names = [name for name in own[0].maps if all(name in one.maps for one in own)]
        maps = {name: np.stack([one.maps[name] for one in own]) for name in names}
        if file.job.maps:
            maps["residual"] = np.nan_to_num(data.astype(np.float32) - image, posinf=0, neginf=0)
        batches.append(from_planes(Restoration(image, variance, maps), picture))
    return batches
