"""PNG through libpng, because Pillow cuts 16-bit colour to 8 bits."""

import logging
import struct
import zlib
from collections.abc import Iterator
from pathlib import Path

import imagecodecs
import numpy as np

from torchpatch.io.content import Format, reading_one, starting_with, writing_one
from torchpatch.io.exif import orientation_of
from torchpatch.io.picture import FileError, Picture, check_size

SIGNATURE = b"\x89PNG\r\n\x1a\n"
INCHES_PER_METRE = 1 / 0.0254
_HEADER_END = 33
_COPIED = {b"gAMA", b"cHRM", b"sRGB", b"cICP", b"tEXt", b"zTXt", b"iTXt"}
_LARGEST_PROFILE = 2**24


def _chunks(content: bytes) -> Iterator[tuple[bytes, bytes]]:
    at = len(SIGNATURE)
    while at + 12 <= len(content):
        length, kind = struct.unpack_from(">I4s", content, at)
        if kind == b"IEND":
            return
        if kind != b"IDAT":
            yield kind, content[at + 8 : at + 8 + length]
        at += length + 12
    raise FileError("the PNG file is truncated")


def read(path: Path, max_pixels: int) -> Picture:
    """Read a PNG file. Palettes, transparent colours and depths under 8 bits are expanded."""
    content = path.read_bytes()
    width, height, depth, colour_type = struct.unpack_from(">IIBB", content, 16)
    check_size((height, width), 1, max_pixels)
    chunks = list(_chunks(content))
    named = dict(chunks)
    if b"acTL" in named:
        raise FileError("animated PNG is not supported: save the frames as a multi-page TIFF")
    pixels = np.atleast_3d(imagecodecs.png_decode(content))
    if depth < 8 or colour_type == 3:
        kind = "a palette" if colour_type == 3 else f"{depth}-bit grey"
        logging.getLogger("torchpatch").info("%s: %s is expanded to 8 bits", path, kind)

    dpi, profile = None, None
    copied = [chunk for chunk in chunks if chunk[0] in _COPIED]
    if b"pHYs" in named:
        across, down, in_metres = struct.unpack(">IIB", named[b"pHYs"])
        if in_metres:
            dpi = (across / INCHES_PER_METRE, down / INCHES_PER_METRE)
        else:
            copied.append((b"pHYs", named[b"pHYs"]))
    if b"iCCP" in named:
        packed = named[b"iCCP"].split(b"\0", 1)[1][1:]
        profile = zlib.decompressobj().decompress(packed, _LARGEST_PROFILE)
    return Picture(
        pixels,
        extra_samples=1 - pixels.shape[2] % 2,
        orientation=orientation_of(named.get(b"eXIf")),
        dpi=dpi,
        icc_profile=profile,
        exif=named.get(b"eXIf"),
        native={"chunks": copied},
    )


def write(picture: Picture, path: Path) -> None:
    """Write a PNG file, with the picture's metadata after its header."""
    chunks = list(picture.native.get("chunks", []))
    if picture.icc_profile:
        chunks.append((b"iCCP", b"ICC profile\0\0" + zlib.compress(picture.icc_profile)))
    if picture.dpi:
        across, down = (round(value * INCHES_PER_METRE) for value in picture.dpi)
        chunks.append((b"pHYs", struct.pack(">IIB", across, down, 1)))
    if picture.exif:
        chunks.append((b"eXIf", picture.exif))
    # The encoder also checks the strides of axes of length one, which only a reshape resets.
    pixels = picture.pixels.ravel().reshape(picture.pixels.shape)
    content = bytes(imagecodecs.png_encode(pixels, level=4))
    with path.open("wb") as file:
        file.write(content[:_HEADER_END])
        for kind, body in chunks:
            file.write(struct.pack(">I", len(body)) + kind + body)
            file.write(struct.pack(">I", zlib.crc32(kind + body)))
        file.write(content[_HEADER_END:])


FORMAT = Format(
    "PNG",
    (".png",),
    starting_with(SIGNATURE),
    reading_one(read),
    writing_one(write),
    dtypes=("uint8", "uint16"),
    layouts=("grey", "grey with alpha", "RGB", "RGB with alpha"),
    holds=("colour profile", "EXIF data", "resolution"),
)
