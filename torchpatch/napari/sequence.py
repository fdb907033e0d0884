"""Denoising a box of a sequence, whose frames are read as they are needed."""

from collections import deque
from collections.abc import Iterator, Sequence
from typing import Any

from numpy.typing import NDArray

from torchpatch.napari.job import Box, Job, within
from torchpatch.napari.picture import COLOURS, PictureRestorer, shown
from torchpatch.reporting import reached
from torchpatch.tasks.denoising import denoise_stream

CONTEXT = 4  # A preview reads so many frames on either side. Each takes as long as the one shown.


def restored_frames(
    job: Job, place: Sequence[int | slice], box: Box, span: slice
) -> Iterator[tuple[int, NDArray[Any], NDArray[Any]]]:
    """Yield the index of each frame in a span of time, its box, and that box's expected error."""
    time = job.time
    assert time is not None
    indices = range(max(span.start - CONTEXT, 0), min(span.stop + CONTEXT, job.shape[time]))
    pictures = (PictureRestorer(job, (*place[:time], t, *place[time + 1 :])) for t in indices)
    waiting = deque[tuple[NDArray[Any], Box]]()

    def frames() -> Iterator[NDArray[Any]]:
        for picture in pictures:
            extent = picture.extent(box)
            waiting.append((channels := picture.read(extent), within(box, extent)))
            yield channels[:COLOURS]

    results = denoise_stream(
        frames(), job.sigma, job.quality, ndim=len(job.space), channel_axis=0, variance=True
    )
    for count, (index, result) in enumerate(zip(indices, results, strict=True), 1):
        channels, core = waiting.popleft()
        reached(count / len(indices))
        if span.start <= index < span.stop:
            yield index, *shown(channels, result, core, job.rgb)
