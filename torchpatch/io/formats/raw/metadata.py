"""Finding the EXIF, GPS and XMP data and the maker's notes, wherever a raw format keeps them.

Tags move as the bytes that they are. The libraries that write them into DNG are under the GPL.
"""

import io
import struct
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import islice
from typing import Any

import tifffile
from PIL import Image

from torchpatch.io import exif
from torchpatch.io.formats.raw import codes
from torchpatch.io.formats.tiff import tags
from torchpatch.io.formats.tiff.tags import EXIF, GPS, LONG, MAKER_NOTE, XMP, Dialect, Tag, Tags

NOTES = "the camera maker's notes"  # As `tags.read_directory` names those that cannot move.
_MOST_PAGES = 16
# Of a maker's first directory, these describe the photograph: its text, rating, XMP and IPTC.
_PORTABLE = (*exif.TEXT_TAGS, tags.DESCRIPTION, 18246, 18249, XMP, tags.IPTC, EXIF, GPS)
_OF_COMPRESSED_PICTURES = (37121, 37122)  # EXIF's ComponentsConfiguration and bits per pixel.
_CANONS_BOX = bytes.fromhex("85c0b687820f11e08111f4ce462b6a48")
_XMP_BOX = bytes.fromhex("be7acfcb97a942e89c71999491e3afac")
_DAMAGE = (EOFError, struct.error, IndexError, ValueError, OSError)


@dataclass
class Metadata:
    """A first directory's tags, the maker's notes as DNGPrivateData, and what could not be read."""

    tags: Tags = field(default_factory=dict)
    notes: Tag | None = None
    lost: list[str] = field(default_factory=list)


def pages_of(file: tifffile.TiffFile) -> Iterator[tifffile.TiffPage]:
    """Yield a TIFF file's first pages, each before those nested in it."""
    for page in islice(file.pages, _MOST_PAGES):
        yield (page := page.aspage())
        yield from (nested.aspage() for nested in (page.pages or () if page.subifds else ()))


def dialect_of(block: bytes) -> Dialect:
    """Return the byte order and the width of offsets that a TIFF header states."""
    return Dialect("<" if block.startswith(b"II") else ">", b"+" in block[2:4])


def found_in(data: bytes, raw: Any) -> Metadata:
    """Return a file's metadata. `raw` is the `rawpy.RawPy` that has opened it."""
    found = Metadata()
    try:
        if data.startswith(b"ftypcrx ", 4):
            found = _of_cr3(data)
        elif data.startswith((b"II", b"MM")) and not data.startswith(b"HEAPCCDR", 6):
            found = _of_tiff(data)
    except _DAMAGE:
        found.lost.append("the damaged EXIF data")
    if codes.DNG_VERSION in found.tags:
        return found
    if EXIF not in found.tags or found.notes is None:
        _add_previews(found, raw)
    if EXIF not in found.tags:
        found.lost.append("any EXIF and GPS data beyond the exposure and the lens")
    found.tags = {code: found.tags[code] for code in _PORTABLE if code in found.tags}
    own = (found.tags[EXIF].children or {}) if EXIF in found.tags else {}
    own = tags.without(own, (MAKER_NOTE, *_OF_COMPRESSED_PICTURES))
    found.tags[EXIF] = Tag(LONG, b"", _known_to_libraw(raw) | own)
    # The first directory's other tags are the maker's layout, which has no place in a DNG.
    found.lost = [name for name in found.lost if not name.startswith("tag ")]
    return found


def _first_offset(block: bytes) -> int:
    dialect = dialect_of(block)
    return int(dialect.pointer.unpack_from(block, dialect.pointer.size)[0])


def _directory(block: bytes, lost: list[str], within: int = 0) -> Tags:
    start = _first_offset(block)
    return tags.read_directory(io.BytesIO(block), start, dialect_of(block), lost, within)


def _of_tiff(block: bytes) -> Metadata:
    found = Metadata()
    found.tags = _directory(block, found.lost)
    with suppress(KeyError, *_DAMAGE):
        _, start = _entries(block, _first_offset(block))[EXIF]
        length, start = _entries(block, start)[MAKER_NOTE]
        if 4 < length <= len(block) - start:
            found.notes = _private_data(block, start, length)
    return found


def _entries(block: bytes, start: int) -> dict[int, tuple[int, int]]:
    """Return the count and the offset of each of a directory's tags."""
    dialect = dialect_of(block)
    (count,) = dialect.counter.unpack_from(block, start)
    start += dialect.counter.size
    entries = dialect.entry.iter_unpack(block[start : start + count * dialect.entry.size])
    return {code: (n, dialect.pointer.unpack(value)[0]) for code, _, n, value in entries}


def _private_data(block: bytes, start: int, length: int) -> Tag:
    """Wrap notes as Adobe does: with their byte order and their old place, which offsets need."""
    header = b"Adobe\0MakN" + struct.pack(">I2sI", length + 6, block[:2], start)
    return Tag(tags.BYTE, header + block[start : start + length] + bytes(length % 2))


def _boxes(data: memoryview) -> dict[bytes, memoryview]:
    """Return the bodies of ISO media boxes, by their type or else by their UUID."""
    found, at = {}, 0
    while at + 16 <= len(data):
        size, kind, wide = struct.unpack_from(">I4sQ", data, at)
        start, size = (at + 16, wide) if size == 1 else (at + 8, size)
        if size < 8:
            break
        if kind == b"uuid":
            kind, start = bytes(data[start : start + 16]), start + 16
        found[kind], at = data[start : at + size], at + size
    return found


def _of_cr3(data: bytes) -> Metadata:
    """Read Canon's four boxes, each a TIFF file of one directory."""
    top, empty, found = _boxes(memoryview(data)), memoryview(b""), Metadata()
    boxes = _boxes(_boxes(top.get(b"moov", empty)).get(_CANONS_BOX, empty))
    first, camera, notes, place = (bytes(boxes.get(b"CMT%d" % n, empty)) for n in (1, 2, 3, 4))
    found.tags = _directory(first, found.lost)
    for code, block in ((EXIF, camera), (GPS, place)):
        if block and (children := _directory(block, found.lost, code)):
            found.tags[code] = Tag(LONG, b"", children)
    if notes:
        found.notes = _private_data(notes, _first_offset(notes), len(notes) - _first_offset(notes))
    if _XMP_BOX in top:
        found.tags[XMP] = Tag(tags.BYTE, bytes(top[_XMP_BOX]))
    return found


def _add_previews(found: Metadata, raw: Any) -> None:
    """Add what the embedded JPEG says: Fujifilm, Panasonic and Sigma keep their EXIF there."""
    with suppress(Exception):  # Many files have no preview, and each library has its own errors.
        with Image.open(io.BytesIO(raw.extract_thumb().data)) as preview:
            block, packet = preview.info["exif"].removeprefix(exif.PREFIX), preview.info.get("xmp")
        other = _of_tiff(block)
        if EXIF in found.tags and other.notes is None:  # It is the lesser one that LibRaw makes up.
            return
        found.tags = ({XMP: Tag(tags.BYTE, packet)} if packet else {}) | found.tags | other.tags
        found.notes, found.lost = other.notes, found.lost + other.lost


def _known_to_libraw(raw: Any) -> Tags:
    """Return EXIF tags for what LibRaw has found, in the maker's notes or anywhere else."""
    shot, lens = raw.other, raw.lens
    numbers = {
        codes.EXPOSURE_TIME: shot.shutter_speed,
        codes.F_NUMBER: shot.aperture,
        codes.FOCAL_LENGTH: shot.focal_length,
    }
    words = {codes.LENS_MAKE: lens.make, codes.LENS_MODEL: lens.model}
    if shot.timestamp.year > 1970:
        words[codes.TAKEN] = shot.timestamp.strftime("%Y:%m:%d %H:%M:%S")
    known = {code: codes.rationals(n) for code, n in numbers.items() if 0 < n < 2**31}
    known |= {code: tags.text(word) for code, word in words.items() if word}
    if shot.iso_speed > 0:
        known[codes.ISO] = tags.numeric(tags.SHORT, min(shot.iso_speed, 65535))
    return known | {codes.EXIF_VERSION: Tag(codes.UNDEFINED, b"0231")}
