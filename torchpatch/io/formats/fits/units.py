"""A FITS file as its header and data units, in bytes."""

import math
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from io import BufferedIOBase, BytesIO
from typing import Any, NamedTuple

import numpy as np

from torchpatch.io import packed
from torchpatch.io.picture import FileError, Pixels, check_size, optional

BLOCK, CARD = 2880, 80
TYPES = {8: "u1", 16: ">i2", 32: ">i4", 64: ">i8", -32: ">f4", -64: ">f8"}  # By BITPIX.
SCALING = ("BSCALE", "BZERO", "BLANK")
_PRINTABLE = bytes(c if 32 <= c < 127 else ord("?" if c else " ") for c in range(256))


class Unit(NamedTuple):
    """A header, parsed and as it was stored, and its data without the padding."""

    header: Any
    text: bytes
    data: bytes | bytearray

    @property
    def name(self) -> str:
        """What the file calls it."""
        return str(self.header.get("EXTNAME", "")).strip()

    @property
    def stored(self) -> bytes:
        """The whole unit, as in a file."""
        filler = b" " if self.header.get("XTENSION") == "TABLE" else b"\0"
        return self.text + self.data + filler * (-len(self.data) % BLOCK)


@contextmanager
def library() -> Iterator[Any]:
    """Yield astropy's module, without its complaints about cards that are only passed on."""
    fits = optional("astropy.io.fits", "fits")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", optional("astropy.utils.exceptions", "fits").AstropyWarning)
        yield fits


def unit_of(header: Any, data: bytes | bytearray = b"") -> Unit:
    """Return a unit with this header."""
    return Unit(header, header.tostring().encode("ascii"), data)


def empty_primary(fits: Any) -> Unit:
    """Return a first unit for a file that has only extensions."""
    return unit_of(fits.Header({"SIMPLE": True, "BITPIX": 8, "NAXIS": 0, "EXTEND": True}))


def _lengths(header: Any, prefix: str = "") -> tuple[int, ...]:
    return tuple(header[f"{prefix}NAXIS{n}"] for n in range(header[f"{prefix}NAXIS"], 0, -1))


def image_shape(header: Any) -> tuple[int, ...]:
    """Return the shape of a unit's image, which is empty if there is none."""
    if header.get("ZIMAGE"):
        shape = _lengths(header, "Z")
    else:
        shape = _lengths(header) if header.get("XTENSION", "IMAGE") == "IMAGE" else ()
    return shape if all(shape) else ()


def read_units(fits: Any, file: BufferedIOBase, max_pixels: int) -> tuple[list[Unit], bool]:
    """Return the units, and whether more follows. Sizes are checked before data is read."""
    found, pixels, others = [], 0, 0
    while (text := file.read(BLOCK)).startswith((b"SIMPLE  =", b"XTENSION")):
        blocks = [text + packed.read_bytes(file, BLOCK - len(text))]
        while not any(blocks[-1][at : at + 8] == b"END     " for at in range(0, BLOCK, CARD)):
            packed.check_metadata(others + BLOCK * len(blocks), max_pixels)
            blocks.append(bytes(packed.read_bytes(file, BLOCK)))
        text = b"".join(blocks)
        header = fits.Header.fromstring(text.translate(_PRINTABLE).decode())
        lengths = _lengths(header)[: -1 if header.get("GROUPS") else None]
        count = math.prod(lengths) + header.get("PCOUNT", 0) if lengths else 0
        size = abs(header["BITPIX"]) // 8 * header.get("GCOUNT", 1) * count
        if shape := image_shape(header):
            check_size(shape, 1, max_pixels)
            check_size((pixels := pixels + math.prod(shape),), 1, max_pixels)
        others += len(text) + max(size - 8 * math.prod(shape), 0)
        packed.check_metadata(others, max_pixels)
        found.append(Unit(header, text, packed.read_bytes(file, size)))
        file.read(-size % BLOCK)  # Some cameras leave the last padding out.
    if text and b"XTENSION".startswith(text):
        raise FileError("the file is truncated at the start of an extension")
    return found, bool(text.strip(b"\0 \r\n"))


def image_of(fits: Any, unit: Unit) -> tuple[Any, Pixels]:
    """Return an image's own header, and its values as they are stored."""
    if not unit.header.get("ZIMAGE"):
        header, array = unit.header, np.frombuffer(unit.data, TYPES[unit.header["BITPIX"]])
    else:
        alone = BytesIO(empty_primary(fits).text + unit_of(unit.header, unit.data).stored)
        with fits.open(alone, do_not_scale_image_data=True, uint=False) as opened:
            header, array = opened[1].header.copy(), opened[1].data
    return header, array.reshape(image_shape(unit.header)).astype(array.dtype.newbyteorder("="))


def sign_offset(dtype: np.dtype[Any]) -> int:
    """Return the BZERO with which FITS stores integers of the signedness that it lacks."""
    if dtype.kind == "u" and dtype.itemsize > 1:
        return int(2 ** (8 * dtype.itemsize - 1))
    return -128 if dtype == np.int8 else 0


def other_sign(array: Pixels) -> Pixels:
    """Shift integers by half their range, into the type of the other signedness."""
    size = array.dtype.itemsize
    flipped = array.view(f"u{size}") ^ np.array(2 ** (8 * size - 1), f"u{size}")
    return flipped.view(f"i{size}") if array.dtype.kind == "u" else flipped


def compressed(fits: Any, header: Any, array: Pixels, like: Any) -> Unit:
    """Compress stored values in tiles, without loss. `like` is the table that they came from."""
    plain = header.copy()
    for key in (*SCALING, "CHECKSUM", "DATASUM"):  # astropy would apply the first three.
        plain.remove(key, ignore_missing=True)
    method = like.get("ZCMPTYPE", "RICE_1")
    if array.dtype.kind == "f" or array.dtype.itemsize == 8:
        method = "GZIP_2"
    elif not method.startswith("GZIP"):
        method = "RICE_1"
    tiled = fits.CompImageHDU(array, plain, compression_type=method, quantize_level=0)
    fits.HDUList([fits.PrimaryHDU(), tiled]).writeto(buffer := BytesIO(), output_verify="ignore")
    buffer.seek(0)
    table = read_units(fits, buffer, 4 * array.size)[0][1]
    table.header.update({key: header[key] for key in SCALING if key in header})
    if array.dtype.kind == "f":
        table.header["ZQUANTIZ"] = "NONE"
    return unit_of(table.header, table.data)


def with_checksums(unit: Unit) -> Unit:
    """Return the unit with a true CHECKSUM and DATASUM, by appendix J of the standard."""
    header = unit.header.copy()
    total = _sum(unit.stored[len(unit.text) :])
    header["DATASUM"], header["CHECKSUM"] = (str(total), ""), ("0" * 16, "")
    lacking = 0xFFFFFFFF - _sum(header.tostring().encode("ascii"), total)
    columns = []
    for byte in lacking.to_bytes(4, "big"):
        codes = [ord("0") + byte // 4 + byte % 4 * (index == 0) for index in range(4)]
        for first in (0, 2):
            while not bytes(codes[first : first + 2]).isalnum():
                codes[first] += 1
                codes[first + 1] -= 1
        columns.append(codes)
    text = bytes(code for row in zip(*columns, strict=True) for code in row).decode()
    header["CHECKSUM"] = text[-1] + text[:-1]
    return unit_of(header, unit.data)


def _sum(blocks: bytes, total: int = 0) -> int:
    """Add words in ones' complement."""
    total += int(np.frombuffer(blocks, ">u4").sum(dtype=np.uint64))
    return total and (total - 1) % 0xFFFFFFFF + 1
