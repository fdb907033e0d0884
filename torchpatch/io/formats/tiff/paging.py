"""A TIFF file whose planes are read only when they are needed."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import lru_cache, partial
from pathlib import Path
from typing import Any

import numpy as np
from tifffile import PHOTOMETRIC

from torchpatch.io import sidecars
from torchpatch.io.arrays import as_file_errors
from torchpatch.io.content import Content
from torchpatch.io.formats.tiff import pages, reading
from torchpatch.io.formats.tiff.sources import Sources, Stack
from torchpatch.io.paged import Paged
from torchpatch.io.picture import FileError, Pixels, check_size

MOST_PLANES = 10**7  # This is nine hours at 300 frames a second.


class _PagedSources(Sources):
    def claim(self, shape: tuple[int, ...], samples: int) -> None:
        """Only one plane must fit in memory, and a list of all."""
        check_size(shape[-2:], samples, self.max_pixels)
        if (count := math.prod(shape[:-2])) > MOST_PLANES:
            raise FileError(
                f"its header claims {count:,} planes, above the limit of {MOST_PLANES:,}"
            )


@contextmanager
def paged(path: Path, max_pixels: int) -> Iterator[Content | None]:
    """Give a file's series `Paged` pixels, or give None if it has masks, palettes or gaps.

    The planes are not turned upright. They can be read until the block ends.
    """
    with _PagedSources(max_pixels) as sources:
        content = None
        with as_file_errors():
            found, parts = reading.stacks_of(path, sources)
            if all(map(_can_page, found)):
                pictures = (reading.picture_of(one, _pixels(one, sources), None) for one in found)
                series = tuple(replace(p, source="TIFF", orientation=1) for p in pictures)
                content = replace(reading.content_of(series, path, sources, parts), source="TIFF")
        yield content and sidecars.noted(content, path)


def _can_page(stack: Stack) -> bool:
    if stack.whole is not None:
        frame_axes = stack.whole.axes[: len(stack.frames)]
        if set(frame_axes) & set("YXS") or stack.whole.transform is not None:
            return False
    elif stack.first.source.imagedepth > 1:
        return False
    return all(
        found and not found.mask and found.page.photometric != PHOTOMETRIC.PALETTE
        for found in stack.planes
    )


def _pixels(stack: Stack, sources: Sources) -> Any:
    look = pages.look_of(stack.first.source, stack.first.page)
    frames, shape = [length for _, length in stack.frames], look.shape
    if (series := stack.whole) is not None:
        sizes = dict(zip(series.axes, series.shape, strict=True))
        shape = tuple(sizes.get(axis, 1) for axis in "YXS")
        # A page may hold several planes, which are then asked for one after the other.
        stored = partial(_of_series, stack, lru_cache(1)(partial(_flat_page, series)))
    else:
        stored = partial(_of_pages, stack, sources)

    def read(number: int) -> Pixels:
        with as_file_errors():
            plane = stored(number)
        if (plane.shape, plane.dtype.name) != (shape, look.dtype):
            raise FileError(f"plane {number} of a series differs from its first in shape or type")
        return plane

    return Paged(np.arange(math.prod(frames)).reshape(frames), shape, np.dtype(look.dtype), read)


def _of_pages(stack: Stack, sources: Sources, number: int) -> Pixels:
    found = stack.planes[number]
    assert found is not None
    sources.opened(found.source.parent)
    return pages.decoded(pages.stored_pixels(found.source), found.source, found.page)[0]


def _flat_page(series: Any, index: int) -> Pixels:
    return series.asarray(key=index).ravel()


def _of_series(stack: Stack, flat_page: Any, number: int) -> Pixels:
    series: Any = stack.whole
    axes, shape = series.axes[len(stack.frames) :], series.shape[len(stack.frames) :]
    size, file = math.prod(shape), series.parent
    if series.dataoffset is not None:  # ImageJ's files above 4 GB describe only their first page.
        file.filehandle.seek(series.dataoffset + number * size * series.dtype.itemsize)
        values = file.filehandle.read_array(file.byteorder + series.dtype.char, size)
    else:
        index, start = divmod(number * size, series.keyframe.size)
        values = flat_page(index)[start : start + size]
    return reading.decoded(values.reshape(shape), axes, stack)
