"""NumPy's `.npy` files, which are never unpickled."""

from pathlib import Path

import numpy as np

from torchpatch.io.content import Format, reading_one, starting_with, writing_one
from torchpatch.io.picture import FileError, Picture, Pixels, check_size

MOST_COLOUR_CHANNELS = 4


def read(path: Path, max_pixels: int) -> Picture:
    """Read an array of real numbers."""
    with path.open("rb") as file:
        modern = np.lib.format.read_magic(file) > (1, 0)
        header = (
            np.lib.format.read_array_header_2_0 if modern else np.lib.format.read_array_header_1_0
        )
        shape, _, dtype = header(file)
    if dtype.kind not in "buif" or not shape or 0 in shape:
        raise FileError(f"expected an array of real numbers, got {dtype} of shape {shape}")
    check_size(shape[:-1] if _has_colours(shape) else shape, 1, max_pixels)
    array = np.load(path, allow_pickle=False)
    array = array.astype(np.uint8 if dtype.kind == "b" else dtype.newbyteorder("="), copy=False)
    return from_array(array)


def _has_colours(shape: tuple[int, ...]) -> bool:
    return len(shape) > 2 and shape[-1] <= MOST_COLOUR_CHANNELS


def from_array(array: Pixels) -> Picture:
    """Read a short last axis as colours, and other leading axes as frames."""
    pixels = array if _has_colours(array.shape) else np.atleast_2d(array)[..., None]
    return Picture(pixels, frame_axes="Q" * (pixels.ndim - 3), native={"shape": array.shape})


def to_array(pixels: Pixels, shape: tuple[int, ...]) -> Pixels:
    """Drop the axes that `from_array` added to an array of `shape`."""
    if pixels.shape[-1] > 1 or pixels.ndim == len(shape):
        return pixels
    return pixels[0, :, 0] if len(shape) == 1 else pixels[..., 0]


def write(picture: Picture, path: Path) -> None:
    """Write an array, with the axes of the array that it came from, if any."""
    pixels = to_array(picture.pixels, picture.native.get("shape", ()))
    with path.open("wb") as file:
        np.save(file, np.ascontiguousarray(pixels), allow_pickle=False)


FORMAT = Format(
    "NumPy", (".npy",), starting_with(b"\x93NUMPY"), reading_one(read), writing_one(write)
)
