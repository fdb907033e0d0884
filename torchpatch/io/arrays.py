"""Series that are arrays of a Zarr store or an HDF5 file, which can be read in parts.

A format gives an outline, whose pixels are placeholders of the right shape and type. Series are
chosen on that, and only then are they read: whole, or as Dask arrays.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from torchpatch.io import attributes
from torchpatch.io.appearance import sample_box, true_values
from torchpatch.io.content import Content
from torchpatch.io.dimensions import Arrangement
from torchpatch.io.picture import FileError, Picture, Pixels, check_size, optional
from torchpatch.io.roles import Evidence, Role, judge

# Each chunk costs kilobytes of Dask's graph. Ten terabytes in chunks of a megabyte reach this.
MOST_CHUNKS = 10_000_000
_TILE = 2**20  # Larger chunks are cut into tiles of about this many samples, which count alike.


@dataclass(frozen=True)
class StoredArray:
    """An array on the disk.

    Attributes:
        values: It has a `shape`, a `dtype` and `chunks`, and can be sliced and pickled.
        axes: How it becomes pixels.
        attributes: Those of the array.
    """

    values: Any
    axes: Arrangement
    attributes: attributes.Attributes

    @property
    def dtype(self) -> np.dtype[Any]:
        """The type of its pixels."""
        stored: np.dtype[Any] = self.values.dtype
        return np.dtype(np.uint8) if stored.kind == "b" else stored.newbyteorder("=")

    @property
    def no_data(self) -> list[Any]:
        """The values that mark no data."""
        return attributes.no_data_values(self.attributes, self.values.dtype)

    @property
    def chunk_count(self) -> int:
        """How many parts streaming would cut it into."""
        shape, chunks = self.values.shape, self.values.chunks
        stored = math.prod(-(-length // side) for length, side in zip(shape, chunks, strict=True))
        return int(max(stored, math.prod(shape) // _TILE))

    def outline(self, name: str, source: str) -> Picture:
        """Return it as a picture whose pixels take no memory, and are not its own."""
        pixels = self.axes.pixels(np.broadcast_to(self.dtype.type(0), self.values.shape))
        scale, offset = attributes.calibration(self.attributes)
        return Picture(
            pixels,
            self.axes.frame_axes,
            source=source,
            native={"array": self, "shape": tuple(self.values.shape[i] for i in self.axes.order)},
            name=name,
            blank=next(iter(self.no_data), None),
            scale=scale,
            offset=offset,
        )


def judged(pictures: Sequence[Picture], declared: dict[str, tuple[Role, str]]) -> Content:
    """Return outlines as a content, in which data is passive. Names are paths, with slashes."""
    evidence = []
    for picture in pictures:
        group, _, name = picture.name.rpartition("/")
        role, subject = declared.get(picture.name, (None, ""))
        if (
            name == "data"
            and role is None
            and not any(
                other is not picture and other.name.rpartition("/")[0] == group
                for other in pictures
            )
        ):
            name = f"{group.rpartition('/')[2]} {name}"  # NWB and NeXus name only the group.
        sample = partial(_sample, picture)
        evidence.append(Evidence(name, picture.pixels.shape, sample, group, role, subject))
    verdicts = judge(evidence)
    pairs = zip(pictures, verdicts, strict=True)
    series = tuple(replace(p, passive=verdict.role is not Role.PICTURE) for p, verdict in pairs)
    return Content(series, pictures[0].source, verdicts=verdicts)


def _sample(picture: Picture) -> Pixels:
    array: StoredArray = picture.native["array"]
    letters = array.axes.letters
    if math.prod(array.values.chunks) > 256 * _TILE:  # No limit on pixels has been checked yet.
        return np.empty((0, 0))
    plane = np.atleast_2d(array.values[sample_box(array.values.shape, letters)])
    plane = plane.T if letters.find("X") < letters.find("Y") else plane
    return true_values(plane, picture.blank, picture.scale, picture.offset)


@contextmanager
def as_file_errors() -> Iterator[None]:
    """Turn the many exceptions that libraries have for a damaged file into one."""
    try:
        yield
    except FileError:
        raise
    except (OSError, ValueError, LookupError, TypeError, AttributeError, RuntimeError) as error:
        raise FileError(f"the file is damaged or truncated ({error})") from error


def _needed(content: Content) -> list[int]:
    """Return the indices of the active series, and of those that describe one."""
    active = {index for index, picture in enumerate(content.series) if not picture.passive}
    about = {i for i, verdict in enumerate(content.verdicts) if active & set(verdict.describes)}
    return sorted(active | about)


def check_pixels(pictures: Sequence[Picture], max_pixels: int) -> None:
    """Refuse series that are too large, alone or together."""
    for picture in pictures:
        *shape, samples = picture.pixels.shape
        check_size(tuple(shape), samples, max_pixels)
    if len(pictures) > 1:
        check_size((sum(math.prod(p.pixels.shape[:-1]) for p in pictures),), 1, max_pixels)


def check_chunks(pictures: Sequence[Picture], max_pixels: int) -> None:
    """Refuse a chunk that is too large, because it is decoded whole, whatever part is used."""
    for array in (picture.native["array"] for picture in pictures):
        *shape, samples = array.axes.pixels(np.broadcast_to(0, array.values.chunks)).shape
        check_size(tuple(shape), samples, max_pixels)


def loaded(outline: Content, max_pixels: int) -> Content:
    """Read the active series, and those that describe them, into memory."""
    needed = [outline.series[index] for index in _needed(outline)]
    check_pixels(outline.active, max_pixels)
    check_chunks(needed, max_pixels)
    _check_count(needed)
    return _with_pixels(outline, lambda values: values[...])


def lazy(outline: Content, max_pixels: int) -> Content:
    """Give the active series Dask arrays as their pixels. The limit is for one chunk."""
    _check_count(outline.active)
    check_chunks(outline.active, max_pixels)
    arrays = optional("dask.array", "dask")

    def read(values: Any) -> Any:
        meta = np.empty((0,) * len(values.shape), values.dtype)
        return arrays.from_array(values, values.chunks, name=False, meta=meta, fancy=False)

    return _with_pixels(replace(outline, verdicts=()), read)


def lazy_gaps(picture: Picture) -> Pixels | None:
    """Return `Picture.gaps` of a lazy series as a lazy array, or None if it can have none."""
    values = picture.pixels
    if isinstance(values, np.ndarray) or (values.dtype.kind != "f" and picture.blank is None):
        return None
    gaps = ~np.isfinite(values)
    gaps = gaps if picture.blank is None else gaps | (values == picture.blank)
    return gaps if picture.valid is None else gaps | ~picture.valid


def chunk_count(pictures: Sequence[Picture]) -> int:
    """Return how many parts streaming would cut these series into."""
    return sum(picture.native["array"].chunk_count for picture in pictures)


def _check_count(pictures: Sequence[Picture]) -> None:
    if (count := chunk_count(pictures)) > MOST_CHUNKS:
        first = pictures[0].native["array"].values
        shape, chunks = (" x ".join(map(str, sides)) for sides in (first.shape, first.chunks))
        raise FileError(
            f"its {shape} samples, in chunks of {chunks}, make {count:,} parts, above the limit of "
            f"{MOST_CHUNKS:,}: store it in larger chunks, or restore a part of it"
        )


def _with_pixels(outline: Content, read: Callable[[Any], Pixels]) -> Content:
    series = list(outline.series)
    for index in _needed(outline):
        series[index] = _filled(series[index], read)
    return replace(outline, series=tuple(series))


def _filled(picture: Picture, read: Callable[[Any], Pixels]) -> Picture:
    array: StoredArray = picture.native["array"]
    with as_file_errors():
        values = read(array.values)
    pixels = array.axes.pixels(
        values if values.dtype == array.dtype else values.astype(array.dtype)
    )
    further = array.no_data[1:]  # `blank` holds only one.
    return replace(picture, pixels=pixels, valid=~np.isin(pixels, further) if further else None)


def part(picture: Picture, box: tuple[slice, ...]) -> Picture:
    """Read a box of an outline's `(*frames, H, W)` into memory."""
    order = picture.native["array"].axes.order
    whole = (*box, slice(None))[-len(order) - 1 if len(order) == 1 else 0 :]
    return _filled(picture, lambda values: values[tuple(whole[i] for i in np.argsort(order))])


def check_zoom(content: Content) -> tuple[str, ...]:
    """Refuse an enlargement that would break coordinates, and name what no longer lines up."""
    changed = [picture for picture in content.active if picture.zoom > 1]
    for picture in changed:
        if picture.native.get("coordinates"):
            raise FileError(
                f"the coordinates of {picture.name} are arrays of their own, which cannot follow "
                "an enlargement: write another format, such as .ome.tif"
            )
    planes = {tuple(n // p.zoom for n in p.pixels.shape[-3:-1]) for p in changed}
    left = [p.name for p in content.series if p.passive and p.pixels.shape[-3:-1] in planes]
    return tuple(f"the alignment with {name}, which is not enlarged" for name in left)
