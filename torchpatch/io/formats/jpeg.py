"""JPEG: the pixels through Pillow, and the segments around them as they are."""

import io
import logging
import re
import struct
from dataclasses import replace
from functools import partial
from pathlib import Path

from PIL import Image
from PIL.JpegImagePlugin import JpegImageFile

from torchpatch.io import exif
from torchpatch.io.content import Content, Format, Plan, starting_with
from torchpatch.io.picture import FileError, Picture
from torchpatch.io.pillow import read_with

QUALITY = 98  # With full-resolution colour, the loss is about one grey level.
LONGEST_SIDE = 65500
_LONGEST_SEGMENT = 65533
_APP0, _APP1, _APP2, _COMMENT, _END = 0xE0, 0xE1, 0xE2, 0xFE, 0xD9
_MARKER = re.compile(rb"\xff[\xc0-\xcf\xd9-\xfe]")  # Neither a stuffed byte nor a restart.
_XMP, _INDEX = b"http://ns.adobe.com/xap/1.0/\0", b"MPF\0"
_INDEX_ENTRIES = 0xB002
_FURTHER = "second picture or gain map"
_CREDENTIALS = "content credentials (C2PA) or JPEG XT layers"  # Both are tied to the old pixels.
_WRITTEN_ANEW = (b"JFIF\0", exif.PREFIX, _XMP, b"ICC_PROFILE\0", b"Adobe")
_NAMES = {
    _INDEX: _FURTHER,
    b"urn:iso:std:iso:ts:21496": _FURTHER,
    b"Photoshop 3.0": "IPTC and Photoshop data",
    b"http://ns.adobe.com/xmp/extension/": "extended XMP data",
    b"JP": _CREDENTIALS,
}

Segment = tuple[int, bytes]


def _split(content: bytes) -> tuple[list[Segment], bytes]:
    """Return the segments of metadata, and whatever follows the first picture."""
    segments: list[Segment] = []
    at = 2
    while found := _MARKER.search(content, at):
        marker, start = found[0][1], found.end()
        if marker == _END:
            return segments, content[start:]
        at = start + int.from_bytes(content[start : start + 2])
        if marker >= _APP0:
            segments.append((marker, content[start + 2 : at]))
    return segments, b""


def _name(segment: Segment) -> str:
    marker, body = segment
    if marker == _COMMENT:
        return "comment"
    known = (name for start, name in _NAMES.items() if body.startswith(start))
    return next(known, f"JPEG segment APP{marker - _APP0}")


def read(path: Path, max_pixels: int) -> Content:
    """Read the first picture. Further ones, such as a gain map, are carried as bytes."""
    decoded, content = read_with(JpegImageFile, path, max_pixels, lossy=True), path.read_bytes()
    segments, tail = _split(content)
    segments = [s for s in segments if s[0] == _COMMENT or not s[1].startswith(_WRITTEN_ANEW)]
    lost = {_CREDENTIALS} & set(map(_name, segments))
    segments = [segment for segment in segments if _name(segment) not in lost]
    own = [*decoded.own, *map(_name, segments)]
    tail = tail if tail.strip(b"\0\xff") else b""
    if tail:
        appended = _FURTHER if _FURTHER in own else "data after the picture, such as a video"
        logging.getLogger("torchpatch").info("%s: not restored: %s", path, appended)
        own.append(appended)
    native = {"segments": segments, "tail": tail, "index to tail": _index_to_tail(content, tail)}
    return replace(decoded, native=native, own=tuple(dict.fromkeys(own)), lost=tuple(lost))


def _index_start(content: bytes) -> int | None:
    """Return the place that the index of a file of several pictures counts from."""
    at = 2
    while (found := _MARKER.search(content, at)) and found[0][1] != _END:
        if found[0][1] == _APP2 and content.startswith(_INDEX, found.end() + 2):
            return found.end() + 2 + len(_INDEX)
        at = found.end() + int.from_bytes(content[found.end() : found.end() + 2])
    return None


def _index_to_tail(content: bytes, tail: bytes) -> int:
    return len(content) - len(tail) - (_index_start(content) or 0)


def _reindexed(first: bytes, old_distance: int) -> bytes:
    """Correct the index for a first picture whose length has changed."""
    if (start := _index_start(first)) is None:
        return first
    result, order = bytearray(first), "<" if first[start:].startswith(b"II") else ">"
    directory = start + struct.unpack_from(order + "I", first, start + 4)[0]
    for number in range(struct.unpack_from(order + "H", first, directory)[0]):
        tag, _, size, place = struct.unpack_from(order + "HHII", first, directory + 2 + 12 * number)
        for at in range(start + place, start + place + size, 16) if tag == _INDEX_ENTRIES else ():
            if offset := struct.unpack_from(order + "I", first, at + 8)[0]:
                moved = max(offset + len(first) - start - old_distance, 0)
                struct.pack_into(order + "I", result, at + 8, moved)
            else:
                struct.pack_into(order + "I", result, at + 4, len(first))
    return bytes(result)


def _joined(segments: list[Segment]) -> bytes:
    return b"".join(struct.pack(">BBH", 255, kind, len(body) + 2) + body for kind, body in segments)


def plan(content: Content, path: Path) -> Plan:
    """See `Format.plan`."""
    picture = content.series[0]
    if (side := max(picture.pixels.shape)) > LONGEST_SIDE:
        raise FileError(
            f"JPEG cannot hold a side of {side} pixels: give {path.name} the suffix .tif"
        )
    blocks = {
        "EXIF data": picture.exif
        and exif.PREFIX + exif.with_size(picture.exif, picture.pixels.shape),
        "XMP data": picture.xmp and _XMP + picture.xmp,
    }
    dropped = [name for name, body in blocks.items() if body and len(body) > _LONGEST_SEGMENT]
    segments = [(_APP1, body) for name, body in blocks.items() if body and name not in dropped]
    if picture.dpi and not 1 <= min(picture.dpi) <= max(picture.dpi) < 2**16 - 1:
        picture, dropped = replace(picture, dpi=None), [*dropped, "resolution"]
    native = content.native if content.source == FORMAT.name else {}
    segments += native.get("segments", [])
    tail, distance = native.get("tail", b""), native.get("index to tail", 0)
    try:
        _reindexed(b"\xff\xd8" + _joined(segments), distance)
    except struct.error:  # The index is damaged.
        segments = [segment for segment in segments if _name(segment) != _FURTHER]
        tail, dropped = b"", [*dropped, _FURTHER]
    return Plan({path: partial(_write, picture, segments, tail, distance)}, tuple(dropped))


def _write(
    picture: Picture, segments: list[Segment], tail: bytes, distance: int, path: Path
) -> None:
    height, width, samples = picture.pixels.shape
    mode = {1: "L", 3: "RGB", 4: "CMYK"}[samples]
    image, file = Image.frombytes(mode, (width, height), picture.pixels.tobytes()), io.BytesIO()
    options = {"icc_profile": picture.icc_profile, "dpi": picture.dpi or (0, 0)}
    image.save(file, "JPEG", quality=QUALITY, subsampling=0, **options)
    bare = file.getvalue()
    at = 4 + int.from_bytes(bare[4:6]) if bare[3] == _APP0 else 2  # JFIF's segment stays first.
    path.write_bytes(_reindexed(bare[:at] + _joined(segments) + bare[at:], distance) + tail)


FORMAT = Format(
    "JPEG",
    (".jpg", ".jpeg", ".jpe", ".jfif", ".mpo"),
    starting_with(b"\xff\xd8\xff"),
    read,
    plan,
    dtypes=("uint8",),
    layouts=("grey", "RGB", "CMYK"),
    holds=("colour profile", "EXIF data", "XMP data", "resolution"),
)
