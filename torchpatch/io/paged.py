"""Pixels that stay on the disk, and are read or written one plane at a time."""

import math
import tempfile
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Self

import numpy as np

from torchpatch.io.picture import FileError, Picture, Pixels


@dataclass(frozen=True)
class Paged:
    """Stands in for a picture's `(*frames, H, W, samples)`. An index selects frames, unread.

    Attributes:
        numbers: The number of each plane, in the shape of the frames.
        plane_shape: `(H, W, samples)`.
        dtype: That of the planes.
        read: Returns the plane that has a number.
    """

    numbers: Pixels
    plane_shape: tuple[int, ...]
    dtype: np.dtype[Any]
    read: Callable[[int], Pixels]

    @property
    def shape(self) -> tuple[int, ...]:
        """That of the whole array."""
        return (*self.numbers.shape, *self.plane_shape)

    @property
    def size(self) -> int:
        """The number of samples."""
        return math.prod(self.shape)

    def __getitem__(self, place: Any) -> "Paged":
        if any(index is ... for index in (place if isinstance(place, tuple) else [place])):
            raise IndexError(f"only the frames of paged pixels can be selected, got {place}")
        return replace(self, numbers=np.asarray(self.numbers[place]))

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Pixels:
        return np.array(list(self.planes()), dtype).reshape(self.shape)

    def planes(self) -> Iterator[Pixels]:
        """Read each plane, in order."""
        return map(self.read, self.numbers.ravel().tolist())


def plane_by_plane(picture: Picture, change: Callable[[Picture], Picture]) -> Picture:
    """Return `change(picture)`. Paged pixels stay on the disk, and change as they are read."""
    pixels: Any = picture.pixels
    if not isinstance(pixels, Paged):
        return change(picture)

    def changed(number: int) -> Picture:
        return change(replace(picture, pixels=pixels.read(number), frame_axes=""))

    first = changed(int(pixels.numbers.flat[0]))
    later: Any = Paged(
        pixels.numbers, first.pixels.shape, first.pixels.dtype, lambda n: changed(n).pixels
    )
    return replace(first, pixels=later, frame_axes=picture.frame_axes)


class Spool:
    """A nameless file beside an output, for planes that are made in another order than its own.

    Attributes:
        picture: The one that was given, with the spool's planes as its pixels.
    """

    def __init__(self, like: Picture, output: Path) -> None:
        pixels: Any = like.pixels
        # The usual folder for temporary files may be small, or in memory.
        self._folder = next(folder for folder in output.absolute().parents if folder.exists())
        self._file = tempfile.TemporaryFile(dir=self._folder, buffering=0)  # noqa: SIM115
        self._plane = np.empty(pixels.plane_shape, pixels.dtype)
        self.picture = replace(like, pixels=replace(pixels, read=self._read))

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._file.close()

    def put(self, numbers: Pixels, planes: Pixels) -> None:
        """Store `(*frames, H, W, samples)` under numbers in the shape of its frames."""
        for place in np.ndindex(numbers.shape):
            rest = memoryview(np.ascontiguousarray(planes[place], self._plane.dtype).view(np.uint8))
            rest = rest.cast("B")
            try:
                self._file.seek(int(numbers[place]) * self._plane.nbytes)
                while rest:
                    rest = rest[self._file.write(rest) :]
            except OSError as error:
                raise FileError(f"cannot write in {self._folder}: {error.strerror}") from error

    def _read(self, number: int) -> Pixels:
        self._file.seek(number * self._plane.nbytes)
        values = np.fromfile(self._file, self._plane.dtype, self._plane.size)
        return values.reshape(self._plane.shape)
