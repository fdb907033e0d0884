"""PNG through libpng, because Pillow cuts 16-bit colour to 8 bits."""

import logging
import struct
import zlib
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import imagecodecs
import numpy as np

from torchpatch.io.content import Content, Format, Plan, starting_with
from torchpatch.io.exif import PREFIX, lost_by_turning, orientation_of, with_size
from torchpatch.io.picture import FileError, Picture, check_size

SIGNATURE = b"\x89PNG\r\n\x1a\n"
INCHES_PER_METRE = 1 / 0.0254
_HEADER_END = 33
_LARGEST_METADATA = 2**26
_XMP = b"XML:com.adobe.xmp\0"
_UNDERSTOOD = {b"IHDR", b"PLTE", b"tRNS", b"iCCP", b"eXIf"}
_OF_THE_GRID = {b"oFFs": "position on the page", b"sCAL": "physical scale"}
_COPIED = _OF_THE_GRID | {
    **dict.fromkeys((b"tEXt", b"zTXt", b"iTXt"), "text"),
    **dict.fromkeys((b"gAMA", b"cHRM", b"sRGB", b"cICP"), "gamma and primaries"),
    **dict.fromkeys((b"mDCV", b"cLLI"), "HDR light levels"),
    b"pHYs": "pixel aspect ratio",
    b"tIME": "time stamp",
    b"pCAL": "calibration of values",
    b"sTER": "stereo layout",
    b"bKGD": "background colour",
}
_STALE = {
    b"sBIT": "count of significant bits",
    b"hIST": "palette histogram",
    b"sPLT": "suggested palette",
    b"caBX": "content credentials (C2PA)",
}

Chunk = tuple[bytes, bytes]


def _chunks(content: bytes) -> Iterator[Chunk]:
    at = len(SIGNATURE)
    while at + 12 <= len(content):
        length, kind = struct.unpack_from(">I4s", content, at)
        if kind == b"IEND":
            return
        if kind != b"IDAT":
            yield kind, content[at + 8 : at + 8 + length]
        at += length + 12
    raise FileError("the PNG file is truncated")


def read(path: Path, max_pixels: int) -> Content:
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
        stored = "a palette" if colour_type == 3 else f"{depth}-bit grey"
        logging.getLogger("torchpatch").info("%s: %s is expanded to 8 bits", path, stored)

    dpi, profile, xmp = None, None, None
    copied, lost = [], []
    for kind, body in chunks:
        if kind == b"pHYs" and body[8]:
            across, down = struct.unpack_from(">II", body)
            dpi = (across / INCHES_PER_METRE, down / INCHES_PER_METRE)
        elif kind == b"iCCP":
            profile = _inflated(body.split(b"\0", 1)[1][1:])
        elif kind == b"iTXt" and body.startswith(_XMP) and xmp is None:
            text = body[len(_XMP) + 2 :].split(b"\0", 2)[2]
            xmp = _inflated(text) if body[len(_XMP)] else text
        elif kind == b"bKGD":
            copied.append((kind, _background(body, depth, named.get(b"PLTE", b""))))
        elif kind in _COPIED or (kind not in _UNDERSTOOD and kind[3:].islower()):
            copied.append((kind, body))  # A small last letter says that it outlives an edit.
        elif kind not in _UNDERSTOOD:
            lost.append(_name(kind))
    exif = named.get(b"eXIf", b"").removeprefix(PREFIX) or None
    picture = Picture(
        pixels,
        extra_samples=1 - pixels.shape[2] % 2,
        orientation=orientation_of(exif),
        dpi=dpi,
        icc_profile=profile,
        exif=exif,
        xmp=xmp,
        native={"png chunks": copied},
    )
    own = [_name(kind) for kind, _ in copied] + list(lost_by_turning(exif))
    return Content((picture,), own=tuple(dict.fromkeys(own)), lost=tuple(dict.fromkeys(lost)))


def _name(kind: bytes) -> str:
    return (_COPIED | _STALE).get(kind, f"PNG chunk {kind.decode('ascii', 'replace')}")


def _inflated(packed: bytes) -> bytes:
    stream = zlib.decompressobj()
    body = stream.decompress(packed, _LARGEST_METADATA)
    if stream.unconsumed_tail:
        raise FileError(f"its metadata expands to more than {_LARGEST_METADATA:,} bytes")
    return body


def _background(body: bytes, depth: int, palette: bytes) -> bytes:
    """Return the background colour for the expanded pixels."""
    if len(body) == 1:
        return b"".join(value.to_bytes(2) for value in palette[3 * body[0] :][:3])
    if depth < 8:
        return min(int.from_bytes(body) * 255 // (2**depth - 1), 255).to_bytes(2)
    return body


def plan(content: Content, path: Path) -> Plan:
    """See `Format.plan`."""
    picture = content.series[0]
    chunks: list[Chunk] = picture.native.get("png chunks", [])
    stale = set(_OF_THE_GRID) if picture.zoom > 1 else set()
    if len(dict(chunks).get(b"bKGD", b"")) != 2 * picture.channels:
        stale.add(b"bKGD")
    kept = [chunk for chunk in chunks if chunk[0] not in stale]
    dropped = tuple(_name(kind) for kind, _ in chunks if kind in stale)
    return Plan({path: partial(_write, picture, kept)}, dropped)


def _write(picture: Picture, copied: list[Chunk], path: Path) -> None:
    chunks = list(copied)
    if picture.icc_profile:
        chunks.append((b"iCCP", b"ICC profile\0\0" + zlib.compress(picture.icc_profile)))
    if picture.dpi:
        across, down = (min(round(value * INCHES_PER_METRE), 2**31 - 1) for value in picture.dpi)
        chunks.append((b"pHYs", struct.pack(">IIB", across, down, 1)))
    if picture.exif:
        chunks.append((b"eXIf", with_size(picture.exif, picture.pixels.shape)))
    if picture.xmp:
        chunks.append((b"iTXt", _XMP + bytes(4) + picture.xmp))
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
    read,
    plan,
    dtypes=("uint8", "uint16"),
    layouts=("grey", "grey with alpha", "RGB", "RGB with alpha"),
    holds=("colour profile", "EXIF data", "XMP data", "resolution"),
)
