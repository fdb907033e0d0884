"""JPEG: the pixels through Pillow or libjpeg, and the segments around them as they are."""

import io
import logging
import re
import struct
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import imagecodecs
import numpy as np
from PIL import Image
from PIL.JpegImagePlugin import JpegImageFile

from torchpatch.io import exif
from torchpatch.io.content import Content, Format, Plan, starting_with
from torchpatch.io.jpeg_coding import HIGHEST_QUALITY, Coding, following
from torchpatch.io.picture import FileError, Picture, check_size
from torchpatch.io.pillow import described, read_with

LONGEST_SIDE = 65500
_LONGEST_SEGMENT = 65533
_APP0, _APP1, _APP2, _COMMENT, _END = 0xE0, 0xE1, 0xE2, 0xFE, 0xD9
_MARKER = re.compile(rb"\xff[\xc0-\xcf\xd9-\xfe]")  # Neither a stuffed byte nor a restart.
_XMP, _INDEX = b"http://ns.adobe.com/xap/1.0/\0", b"MPF\0"
_INDEX_ENTRIES = 0xB002
_FRAMES = set(range(0xC0, 0xD0)) - {0xC4, 0xC8, 0xCC}  # The markers that start a frame.
_LOSSLESS, _PROFILE = 0xC3, b"ICC_PROFILE\0"
_QUALITY = "JPEG quality"
_FURTHER = "second picture or gain map"
_CREDENTIALS = "content credentials (C2PA) or JPEG XT layers"  # Both are tied to the old pixels.
_WRITTEN_ANEW = (b"JFIF\0", exif.PREFIX, _XMP, _PROFILE, b"Adobe")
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


def _frame_header(content: bytes) -> int | None:
    """Return the place of the first frame's precision, which its marker precedes by three bytes."""
    at = 2
    while (found := _MARKER.search(content, at)) and found[0][1] != _END:
        if found[0][1] in _FRAMES:
            return found.end() + 2
        at = found.end() + int.from_bytes(content[found.end() : found.end() + 2])
    return None


def _header(content: bytes, at: int) -> JpegImageFile:
    """Have Pillow find the metadata, in a copy that claims to have 8 bits."""
    return JpegImageFile(io.BytesIO(content[:at] + b"\x08" + content[at + 1 :]))


def _read_deep(content: bytes, at: int, max_pixels: int) -> Content:
    """Read more than 8 bits."""
    header = _header(content, at)
    check_size((header.height, header.width), 1, max_pixels)
    if header.mode == "CMYK":
        raise FileError(f"CMYK JPEG of {content[at]} bits is not supported")
    if b"\xff\xd9" not in content[at:]:  # libjpeg would fill the rest with grey.
        raise FileError("the JPEG file is truncated")
    pixels, is_lossless = (
        np.atleast_3d(imagecodecs.jpeg8_decode(content)),
        content[at - 3] == _LOSSLESS,
    )
    decoded = described(pixels, header.mode, header.info, lossy=not is_lossless)
    return decoded.with_active([replace(decoded.series[0], bits=content[at] % 16 or None)])


def read(path: Path, max_pixels: int) -> Content:
    """Read the first picture. Further ones, such as a gain map, are carried as bytes."""
    content = path.read_bytes()
    if (at := _frame_header(content)) and content[at] > 8:
        decoded = _read_deep(content, at, max_pixels)
    else:
        decoded = read_with(JpegImageFile, path, max_pixels, lossy=True)
    segments, tail = _split(content)
    if at and content[at - 3] != _LOSSLESS:
        size = len(content) - len(tail) - sum(len(body) for _, body in segments)
        picture, coding = decoded.series[0], Coding.of(_header(content, at), size)
        decoded = decoded.with_active(
            [replace(picture, native=picture.native | {"coding": coding})]
        )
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


def with_quality(content: Content, quality: int | None) -> Content:
    """Return a content that gets this quality if it is written as JPEG. None follows the input."""
    return replace(content, native=content.native | {_QUALITY: quality}) if quality else content


def plan(content: Content, path: Path) -> Plan:
    """See `Format.plan`."""
    picture, quality = content.series[0], content.native.get(_QUALITY)
    if picture.pixels.dtype != np.uint8 and content.source != FORMAT.name:  # Few viewers open it.
        raise FileError(
            f"JPEG cannot hold {picture.pixels.dtype}: give {path.name} the suffix .tif"
        )
    if quality and picture.pixels.dtype != np.uint8 and not picture.native["lossy"]:
        raise FileError(f"a lossless JPEG stays lossless, so leave out --jpeg-quality {quality}")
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
    write = partial(_write, picture, quality, segments, tail, distance)
    return Plan({path: write}, tuple(dropped))


def _encoded(picture: Picture, quality: int | None) -> bytes:
    """Encode at a given quality, or else at one that follows a JPEG input, as subsampling does."""
    coding: Coding | None = picture.native.get("coding")
    encoder = _encoded_bytes if picture.pixels.dtype == np.uint8 else _encoded_deep
    encode = partial(encoder, picture, coding.ratios() if coding else "4:4:4")
    if quality or coding is None:
        return encode(quality or HIGHEST_QUALITY)
    # The colour profile is among the encoded bytes, and was not among those of the input.
    size = coding.size + len(picture.icc_profile or b"")
    return following(coding._replace(size=size), picture.zoom, encode)


def _encoded_bytes(picture: Picture, ratios: str, quality: int) -> bytes:
    height, width, samples = picture.pixels.shape
    mode = {1: "L", 3: "RGB", 4: "CMYK"}[samples]
    image, file = Image.frombytes(mode, (width, height), picture.pixels.tobytes()), io.BytesIO()
    options = {"icc_profile": picture.icc_profile, "dpi": picture.dpi or (0, 0)}
    image.save(file, "JPEG", quality=quality, subsampling=ratios, **options)
    return file.getvalue()


def _encoded_deep(picture: Picture, ratios: str, quality: int) -> bytes:
    """Encode more than 8 bits: without loss, if the input was so."""
    pixels = picture.pixels.ravel().reshape(picture.pixels.shape)
    lossy: dict[str, Any] = {
        "level": quality,
        "subsampling": ratios.replace(":", ""),
        "optimize": True,
    }
    options = lossy if picture.native["lossy"] else {"lossless": True}
    bare = bytes(imagecodecs.jpeg8_encode(pixels, bitspersample=picture.bits or 16, **options))
    at, head = 2, []
    if bare[3] == _APP0:
        at = 4 + int.from_bytes(bare[4:6])
        density = (1, *map(round, picture.dpi)) if picture.dpi else (0, 1, 1)
        head.append((_APP0, b"JFIF\0\1\1" + struct.pack(">BHHxx", *density)))
    profile, room = picture.icc_profile or b"", _LONGEST_SEGMENT - len(_PROFILE) - 2
    pieces = [profile[start : start + room] for start in range(0, len(profile), room)]
    head += [(_APP2, _PROFILE + bytes([n, len(pieces)]) + p) for n, p in enumerate(pieces, 1)]
    return bare[:2] + _joined(head) + bare[at:]


def _write(
    picture: Picture,
    quality: int | None,
    segments: list[Segment],
    tail: bytes,
    distance: int,
    path: Path,
) -> None:
    bare = _encoded(picture, quality)
    at = 4 + int.from_bytes(bare[4:6]) if bare[3] == _APP0 else 2  # JFIF's segment stays first.
    path.write_bytes(_reindexed(bare[:at] + _joined(segments) + bare[at:], distance) + tail)


FORMAT = Format(
    "JPEG",
    (".jpg", ".jpeg", ".jpe", ".jfif", ".mpo"),
    starting_with(b"\xff\xd8\xff"),
    read,
    plan,
    dtypes=("uint8", "uint16"),
    layouts=("grey", "RGB", "CMYK"),
    holds=("colour profile", "EXIF data", "XMP data", "resolution"),
)
