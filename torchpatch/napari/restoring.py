"""Restoring a job picture by picture and block by block, so that any size fits in memory."""

import itertools
import logging
import math
import shutil
import tempfile
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from torchpatch.engine.tiling import cover
from torchpatch.estimation.noise.stacks import Frame, one_camera
from torchpatch.experiments.devices import described, device_named
from torchpatch.napari.job import Box, Job, Result, lengths, whole, within
from torchpatch.napari.picture import PictureRestorer
from torchpatch.napari.sequence import restored_frames
from torchpatch.reporting import reached, steps

Place = tuple[Any, ...]
Part = tuple[Place, Box, NDArray[Any], NDArray[Any]]  # A restored block, and its error.

BLOCK_SIDE = {2: 8192, 3: 384}  # At most a block of this side is read at once.
SEQUENCE_SIDE = {2: 2048, 3: 192}  # Many frames of a block are in memory together.
IN_MEMORY = 2**30  # A result of more bytes goes to a temporary file.
MEASURED = 7  # The median of so many pictures' sigmas has half the error of one.
USUAL = 99.5  # The uncertainty is displayed up to this percentile.

log = logging.getLogger("torchpatch")


def restore_job(
    job: Job, box: Box | None = None, entering: Callable[[str], object] = str
) -> Result:
    """Restore a box of the data, or all of it. `entering` hears the name of each picture."""
    log.info("Computing on %s", described(device_named(job.device)))
    box = box or whole(job.shape)
    image = _allocate((*lengths(box), *job.data.shape[len(box) :]), job.data.dtype)
    error, high_error = _allocate(lengths(box), np.float32), 0.0
    region = tuple(box[axis] for axis in job.space)
    side = (BLOCK_SIDE if job.time is None else SEQUENCE_SIDE)[len(region)]
    blocks = [tile.core for tile in cover(region, side, 0)]
    indices = [
        [slice(None)] if axis in (*job.space, job.time) else range(span.start, span.stop)
        for axis, span in enumerate(box)
    ]
    places: list[Place] = list(itertools.product(*indices))
    frames = _some_frames(job, places)
    for place in steps(places):
        name = ", ".join(str(index) for index in place if isinstance(index, int))
        entering(name and f"[{name}] ")
        if job.time is None:
            parts = _of_picture(job, place, blocks, frames)
        else:
            parts = _of_sequence(job, place, blocks, box[job.time])
        for own, block, pixels, errors in parts:
            target = tuple(
                index - span.start if isinstance(index, int) else index
                for index, span in zip(own, box, strict=True)
            )
            image[target][within(block, region)] = pixels
            error[target][within(block, region)] = errors
            if errors.any():
                high_error = max(high_error, float(np.percentile(errors[errors > 0], USUAL)))
    if job.task == "Inpaint" and not high_error:
        entering("")
        log.warning("Nothing was changed here: paint what is to be filled in the mask")
    return Result(image, error, high_error)


def _of_picture(job: Job, place: Place, blocks: list[Box], frames: list[Frame]) -> Iterator[Part]:
    picture = PictureRestorer(job, place)
    for block in steps(blocks):
        reached(0)
        with one_camera(frames):
            restored = picture.restore(block)
        yield place, block, *restored


def _of_sequence(job: Job, place: Place, blocks: list[Box], span: slice) -> Iterator[Part]:
    for block in steps(blocks):
        reached(0)
        for index, pixels, errors in restored_frames(job, place, block, span):
            own = tuple(index if axis == job.time else at for axis, at in enumerate(place))
            yield own, block, pixels, errors


def _some_frames(job: Job, places: list[Place]) -> list[Frame]:
    """Measure a few pictures from all over a stack, which decide on its noise."""
    frames = list[Frame]()
    if job.task != "Denoise" or job.sigma is not None or job.time is not None or len(places) < 2:
        return frames
    for place in places[:: math.ceil(len(places) / MEASURED)]:
        with suppress(ValueError):  # A bad picture is refused, by name, when its turn comes.
            frames.append(PictureRestorer(job, place).as_frame())
    return frames


def _allocate(shape: tuple[int, ...], dtype: DTypeLike) -> NDArray[Any]:
    size = math.prod(shape) * np.dtype(dtype).itemsize
    if size <= IN_MEMORY:
        return np.empty(shape, dtype)
    folder = tempfile.gettempdir()
    # The files are sparse, and a mapped write to a full disk would kill the viewer. The image and
    # its error together take at most five times the room of either.
    if (free := shutil.disk_usage(folder).free) < 5 * size:
        raise OSError(
            f"a result of shape {shape} needs up to {5 * size / 1e9:.3g} GB in {folder}, which "
            f"has {free / 1e9:.3g} GB free: set TMPDIR to a larger disk"
        )
    log.info("%.3g GB of the result are in a temporary file: save it to keep it", size / 1e9)
    with tempfile.TemporaryFile() as file:
        return np.memmap(file, dtype, "w+", shape=shape)
