"""Denoising a video file, with only a few frames in memory."""

import logging
from argparse import Namespace
from collections.abc import Iterator
from copy import copy

from torchpatch import io
from torchpatch.cli import lockstep, terminal
from torchpatch.cli.paths import Job
from torchpatch.cli.sequences import check_follows_time
from torchpatch.engine.restorer import Restorer
from torchpatch.io.video import planes
from torchpatch.io.video.planning import plan
from torchpatch.io.video.reading import Frame, Video
from torchpatch.io.video.writing import write

log = logging.getLogger("torchpatch")


def denoise_video(job: Job, arguments: Namespace, method: Restorer) -> None:
    """Restore the first video stream in its own planes, and copy all else."""
    _refuse_other_flags(arguments)
    arguments = copy(arguments)
    arguments.time = arguments.time is not False
    if arguments.time:
        check_follows_time(method, "pass --no-time")
    with Video(job.sources[0], arguments.max_pixels) as video:
        output, lost = plan(video, job.output, arguments.codec, arguments.crf)
        if lost:
            log.warning("%s will not keep: %s", job.output, "; ".join(lost))
        how = "one sequence" if arguments.time else "pictures, each alone"
        how += ", field by field" * video.interlaced
        size = f"time {video.count}, height {video.first.height}, width {video.first.width}"
        log.info(
            "%s, %s: taken as %s, and written as %s", size, video.sampling, how, output.encoding
        )
        with io.Outputs(overwrite=arguments.overwrite) as outputs:
            frames = _denoised(video, method, arguments)
            outputs.add(job.output, lambda target: write(video, frames, output, target))


def _refuse_other_flags(arguments: Namespace) -> None:
    given = {
        f"--{name}": getattr(arguments, name)
        for name in ("uncertainty", "maps", "dtype", "series", "scheduler")
    }
    given[f"--ndim {arguments.ndim}"] = arguments.ndim not in (None, 2)
    if flag := next((flag for flag, value in given.items() if value), None):
        raise ValueError(f"{flag} is not for video files: leave it out, or give a stack of frames")


def _denoised(video: Video, method: Restorer, arguments: Namespace) -> Iterator[Frame]:
    by_fields = video.interlaced
    sample = video.frame_at(0.5) if arguments.noise else video.first  # A video may fade in.
    noises = lockstep.noises_of(planes.parts_of(sample, by_fields), 1, arguments)
    frames = ((frame, planes.parts_of(frame.picture, by_fields)) for frame in video)
    count = terminal.frame_counter(video.count)
    for frame, results in lockstep.denoised(frames, noises, method, arguments):
        planes.put_parts(frame.picture, [result.image for result in results], by_fields)
        count()
        yield frame
