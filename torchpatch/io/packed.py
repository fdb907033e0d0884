"""Files of a header and plain samples, which may be packed with gzip as a whole."""

import gzip
import math
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from io import BufferedIOBase
from pathlib import Path
from typing import Any

import numpy as np

from torchpatch.io.picture import FileError, Pixels

GZIP = b"\x1f\x8b"
_CHUNK = 2**24
_FREE_METADATA = 2**26  # Bytes, whatever the limit on pixels is.


def unpacked_start(start: bytes) -> bytes:
    """Return what a file's first bytes stand for."""
    if not start.startswith(GZIP):
        return start
    try:
        return zlib.decompressobj(zlib.MAX_WBITS + 16).decompress(start, 1024)
    except zlib.error:
        return b""


@contextmanager
def unpacking(path: Path) -> Iterator[BufferedIOBase]:
    """Open a file to read, packed or not."""
    with path.open("rb") as file:
        if not file.peek(2).startswith(GZIP):
            yield file
            return
        with gzip.GzipFile(fileobj=file) as unpacked:
            yield unpacked
            unpacked.read(_CHUNK)  # The checksum is only tested at the end.


@contextmanager
def packing(target: Path, name: Path) -> Iterator[BufferedIOBase]:
    """Open `target` to write, packed if the `name` that it will get says so."""
    with target.open("wb") as file:
        if name.suffix.lower() != ".gz":
            yield file
            return
        with gzip.GzipFile("", "wb", 4, file, mtime=0) as packed:
            yield packed


def check_metadata(size: int, max_pixels: int) -> None:
    """Refuse more bytes beside the pixels than the pixels themselves could take."""
    if size > _FREE_METADATA + 4 * max_pixels:
        raise FileError(
            f"it expands to {size:,} bytes or more, above the limit of {max_pixels:,} pixels: "
            "raise --max-pixels if that is right"
        )


def read_bytes(file: BufferedIOBase, size: int) -> bytearray:
    """Read exactly so many bytes, taking memory only for those that are there."""
    if size < 0:
        raise FileError(f"the header is damaged: it claims {size} bytes")
    found = bytearray()
    while len(found) < size and (chunk := file.read(min(size - len(found), _CHUNK))):
        found += chunk
    if len(found) < size:
        raise FileError(f"the file is truncated: {size - len(found):,} more bytes were expected")
    return found


def read_array(file: BufferedIOBase, shape: tuple[int, ...], dtype: np.dtype[Any]) -> Pixels:
    """Read samples, into this machine's byte order."""
    array = np.frombuffer(read_bytes(file, math.prod(shape) * dtype.itemsize), dtype)
    return array.reshape(shape).astype(dtype.newbyteorder("="), copy=False)


def write_array(file: BufferedIOBase, array: Pixels, dtype: np.dtype[Any]) -> None:
    """Write samples as `dtype`, with the last axis running fastest."""
    file.write(np.ascontiguousarray(array, dtype).data.cast("B"))
