"""Where `torchpatch fuse` gets its frames: from a file each, from one stack, or from a video."""

import logging
import tempfile
from argparse import Namespace
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from torchpatch import io
from torchpatch.cli.axes import NAMES
from torchpatch.cli.contents import read_chosen, without_empty_series
from torchpatch.io import video
from torchpatch.tasks.sequences.burst import checked_reference

COLLAPSING = ("FITS", "MRC")  # These writers can give a stack's header to one picture.

log = logging.getLogger("torchpatch")


class Frames(NamedTuple):
    """The frames of one series: their names, how to read one, and the reference."""

    names: Sequence[str]
    read: Callable[[int], io.Picture]
    reference: io.Picture


def read_frames(paths: Sequence[Path], arguments: Namespace) -> tuple[io.Content, list[Frames]]:
    """Return the file whose description the output gets, and the frames of each of its series."""
    if len(paths) > 1:
        content, names = (
            _read(paths[checked_reference(arguments.reference, len(paths))], arguments),
            list(map(str, paths)),
        )
        return content, [
            Frames(names, partial(_of_file, paths, series, arguments), picture)
            for series, picture in enumerate(content.active)
        ]
    if video.is_video(paths[0]):
        stack = io.Picture(_decoded(paths[0], arguments.max_pixels), "T")
        content = io.Content((stack,), lost=("the video's sound and tags",))
    else:
        content = _read(paths[0], arguments)
    return content, [_of_stack(picture, arguments.reference) for picture in content.active]


def _read(path: Path, arguments: Namespace) -> io.Content:
    """Read a file, without the warning that most commands take no heed of a mosaic."""

    def applies(record: logging.LogRecord) -> bool:
        return not hasattr(record, "about_mosaic")

    log.addFilter(applies)
    try:
        return without_empty_series(read_chosen(path, arguments))
    finally:
        log.removeFilter(applies)


def _of_file(paths: Sequence[Path], series: int, arguments: Namespace, index: int) -> io.Picture:
    active = _read(paths[index], arguments).active
    if len(active) <= series:
        raise ValueError(f"it has {len(active)} series, fewer than the reference")
    return active[series]


def _of_stack(stack: io.Picture, reference: int | None) -> Frames:
    if (axis := stack.time_axis(2)) is None:
        return Frames(["the picture"], lambda _: stack, stack)
    count, letter = stack.pixels.shape[axis], stack.frame_axes[axis]
    log.info("Fusing %d frames%s", count, f", along {NAMES[letter]}" if letter in NAMES else "")
    read = partial(_frame, stack, axis)
    return Frames(
        [f"frame {n}" for n in range(count)], read, read(checked_reference(reference, count))
    )


def _frame(stack: io.Picture, axis: int, index: int) -> io.Picture:
    """Return one frame. Other formats' own tags describe the stack, and so cannot stay."""
    letter, valid = stack.frame_axes[axis], stack.valid
    if valid is not None:
        valid = np.broadcast_to(valid, (*stack.pixels.shape[:-1], valid.shape[-1]))
        valid = np.moveaxis(valid, axis, 0)[index]
    collapses = stack.source in COLLAPSING
    return replace(
        stack,
        pixels=np.array(np.moveaxis(stack.pixels, axis, 0)[index]),
        frame_axes=stack.frame_axes[:axis] + stack.frame_axes[axis + 1 :],
        valid=valid,
        spacing={name: step for name, step in stack.spacing.items() if name != letter},
        volume=stack.volume and letter != "Z",
        source=stack.source if collapses else "",
        native=stack.native | {"axis_combined": axis} if collapses else {},
    )


def _decoded(path: Path, max_pixels: int) -> np.ndarray:
    """Return `(frames, H, W, samples)` in a temporary file, to be read often and in any order."""
    with tempfile.TemporaryFile() as file:
        count, frame = 0, None
        for frame in video.frames(path, max_pixels):
            file.write(frame.tobytes())
            count += 1
        if frame is None:
            raise io.FileError("the video has no frames")
        file.flush()
        return np.memmap(file, frame.dtype, "r", shape=(count, *np.atleast_3d(frame).shape))
