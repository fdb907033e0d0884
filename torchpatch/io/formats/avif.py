"""AVIF of 8, 10 and 12 bits, through libavif. It is written without loss."""

import struct
from functools import partial
from pathlib import Path

import imagecodecs
import numpy as np

from torchpatch.io import exif, heif
from torchpatch.io.content import Content, Format, Plan
from torchpatch.io.heif import Item
from torchpatch.io.picture import FileError, Picture, Pixels, check_size

LONGEST_SIDE, MOST_PIXELS = 32768, 16384**2  # What libavif agrees to read.
_LOSSLESS, _SPEED = 100, 8
_SRGB = (1, 13)  # The codes of its primaries and its transfer curve.
_UNSTATED = (2, 2)
_COPIED = (b"clli", b"mdcv", b"pasp")
# EXIF's orientation for each count of quarter turns to the left, by the mirror that follows them.
_ORIENTATIONS = {b"": (1, 8, 3, 6), b"\0": (4, 5, 2, 7), b"\1": (2, 7, 4, 5)}


def read(path: Path, max_pixels: int) -> Content:
    """Read the main picture."""
    content = path.read_bytes()
    items, number = heif.parse(content)
    main = items[number]
    width, height = struct.unpack_from(">II", main.get(b"ispe"), 4)
    check_size((height, width), 1, max_pixels)
    pixels = imagecodecs.avif_decode(content).reshape(height, width, -1)
    flags = items[main.references.get(b"dimg", [number])[0]].get(b"av1C")[2]
    about = [item for item in items.values() if number in item.references.get(b"cdsc", ())]
    block = next(
        (i.data[4 + int.from_bytes(i.data[:4]) :] for i in about if i.kind == b"Exif"), b""
    )
    codes = main.get(b"colr", b"nclx")
    picture = Picture(
        _cropped(pixels, main.get(b"clap")),
        extra_samples=1 - pixels.shape[2] % 2,
        bits=None if pixels.dtype == np.uint8 else 12 if flags & 0x20 else 10,
        orientation=_ORIENTATIONS[main.get(b"imir")][int.from_bytes(main.get(b"irot")) & 3],
        icc_profile=main.get(b"colr", b"prof", b"rICC")[4:] or None,
        exif=block.removeprefix(exif.PREFIX) or None,
        xmp=next((item.data for item in about if heif.XMP_TYPE in item.label), None),
        native={
            "lossy": codes[8:10] != bytes(2),  # Only a lossless file stores R, G and B themselves.
            "avif codes": struct.unpack_from(">HH", codes, 4) if codes else _UNSTATED,
            "avif properties": [box for box in main.properties if box[0] in _COPIED],
        },
    )
    lost = heif.beside_the_pixels(items) + ("further pictures",) * _has_further(items, number)
    own = heif.colour_names(main) + exif.lost_by_turning(picture.exif)
    return Content((picture,), own=own, lost=lost)


def _has_further(items: dict[int, Item], main: int) -> bool:
    inputs = {number for item in items.values() for number in item.references.get(b"dimg", ())}
    return any(
        item.kind in (b"av01", b"grid") and not {b"auxl", b"thmb"} & set(item.references)
        for number, item in items.items()
        if number != main and number not in inputs
    )


def _cropped(pixels: Pixels, aperture: bytes) -> Pixels:
    """Cut to the part that viewers show, given by its size and the offset of its centre."""
    if not aperture:
        return pixels
    width, height, right, down = (a / b for a, b in struct.iter_unpack(">iI", aperture))
    top = max(round(down + (pixels.shape[0] - height) / 2), 0)
    left = max(round(right + (pixels.shape[1] - width) / 2), 0)
    return pixels[top : top + round(height), left : left + round(width)]


def plan(content: Content, path: Path) -> Plan:
    """See `Format.plan`."""
    picture = content.series[0]
    height, width, _ = picture.pixels.shape
    advice = f"give {path.name} the suffix .png or .tif"
    if picture.pixels.dtype != np.uint8 and picture.bits not in (10, 12):
        raise FileError(f"AVIF holds 8, 10 or 12 bits, not {picture.bits or 16}: {advice}")
    if max(height, width) > LONGEST_SIDE or height * width > MOST_PIXELS:
        raise FileError(f"AVIF cannot hold {height} x {width} pixels: {advice}")
    return Plan({path: partial(_write, picture)})


def _write(picture: Picture, path: Path) -> None:
    default = _UNSTATED if picture.icc_profile else _SRGB
    primaries, transfer = picture.native.get("avif codes", default)
    bare = imagecodecs.avif_encode(
        picture.pixels.ravel().reshape(picture.pixels.shape),
        level=_LOSSLESS,
        speed=_SPEED,
        bitspersample=picture.bits or 8,
        primaries=primaries,
        transfer=transfer,
    )
    items, number = heif.parse(bytes(bare))
    items[number].properties += picture.native.get("avif properties", [])
    if picture.icc_profile:
        items[number].properties.append((b"colr", b"prof" + picture.icc_profile))
    mirror, row = next(pair for pair in _ORIENTATIONS.items() if picture.orientation in pair[1])
    turns = row.index(picture.orientation)
    for item in items.values():  # Alpha turns too.
        item.properties += [(b"irot", bytes([turns]))] * bool(turns)
        item.properties += [(b"imir", mirror)] * bool(mirror)
    about = {b"cdsc": [number]}
    if picture.exif:
        block = bytes(4) + exif.with_size(picture.exif, picture.pixels.shape)
        items[max(items) + 1] = Item(b"Exif", data=block, references=about)
    if picture.xmp:
        label = b"\0" + heif.XMP_TYPE + b"\0"
        items[max(items) + 1] = Item(b"mime", label, picture.xmp, references=about)
    path.write_bytes(heif.build(next(heif.boxes(bytes(bare)))[1], items, number))


FORMAT = Format(
    "AVIF",
    (".avif",),
    lambda start, _: bool(heif.brands(start) & {b"avif", b"avis"}),
    read,
    plan,
    dtypes=("uint8", "uint16"),
    layouts=("grey", "grey with alpha", "RGB", "RGB with alpha"),
    holds=("colour profile", "EXIF data", "XMP data"),
)
