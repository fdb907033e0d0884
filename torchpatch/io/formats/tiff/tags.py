"""Tags as the bytes that the file holds, so that text in any encoding and vendors' data survive.

tifffile decodes the tags that it reads, and cannot write the directories of EXIF and GPS data.
"""

import io
import struct
from collections.abc import Collection
from typing import Any, BinaryIO, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from torchpatch.io import exif

BYTE, TEXT, SHORT, LONG, RATIONAL, DOUBLE = 1, 2, 3, 4, 5, 12
DESCRIPTION, SOFTWARE, XMP, IPTC, MAKER_NOTE = 270, 305, 700, 33723, 37500
X_RESOLUTION, Y_RESOLUTION, RESOLUTION_UNIT = 282, 283, 296
EXIF, GPS, INTEROPERABILITY = 34665, 34853, 40965
CFA, CFA_NAME = (33421, 33422, 50710, 50711), "the colour filter pattern (CFA)"
# How the pixels are stored, and their extremes. The writer makes these anew.
STRUCTURE = frozenset(
    {*range(254, 267), 273, *range(277, 282), 284, *range(288, 294), 317, 320, *range(322, 329)}
    | {330, *range(338, 342), 347, *range(512, 522), *range(529, 533), 32995, 32996, 32997, 32998}
    | {34675, 50674}
)
# These point into the old file, or hold its pixels once more.
_UNMOVABLE = {
    400: "the fax profile",
    **dict.fromkeys((33471, 33560), "Olympus metadata"),
    **dict.fromkeys(range(33628, 33632), "MetaMorph metadata"),
    **dict.fromkeys((34361, 34362), "FluoView metadata"),
    34412: "Zeiss LSM metadata",
    37724: "Photoshop's layers",
    43314: "NIH Image metadata",
    **dict.fromkeys((65420, 65426, 65432), "Hamamatsu's index"),
}
# The other makers' notes count their offsets from the start of the file.
_MOVABLE_NOTES = (b"Nikon\0\2", b"Apple iOS", b"FUJIFILM", b"OLYMPUS\0", b"OM SYSTEM", b"PENTAX ")
_NUMBERS = {1: "u1", 2: "u1", 3: "u2", 4: "u4", 5: "u4", 6: "i1", 7: "u1", 8: "i2", 9: "i4"}
_NUMBERS |= {10: "i4", 11: "f4", 12: "f8", 13: "u4", 16: "u8", 17: "i8", 18: "u8"}
_PAIRS, _POINTERS = (5, 10), (13, 18)


class Tag(NamedTuple):
    """TIFF's code for a type, and little-endian values; or else the tags that it points to."""

    kind: int
    data: bytes = b""
    children: "Tags | None" = None

    @property
    def numbers(self) -> NDArray[Any]:
        """The values. A rational is two."""
        return np.frombuffer(self.data, "<" + _NUMBERS[self.kind])

    @property
    def string(self) -> bytes:
        """The text, without its closing zero."""
        return self.data.rstrip(b"\0")

    def packed(self, order: str) -> bytes:
        """Return the values in a file's byte order."""
        return self.numbers.astype(order + _NUMBERS[self.kind]).tobytes()


Tags = dict[int, Tag]


def numeric(kind: int, values: ArrayLike) -> Tag:
    """Return a tag of numbers."""
    return Tag(kind, np.asarray(values, "<" + _NUMBERS[kind]).tobytes())


def text(value: str | bytes) -> Tag:
    """Return a tag of text."""
    return Tag(TEXT, (value.encode() if isinstance(value, str) else value) + b"\0")


def without(tags: Tags, codes: Collection[int]) -> Tags:
    """Return the other tags."""
    return {code: tag for code, tag in tags.items() if code not in codes}


class Dialect(NamedTuple):
    """A file's byte order, as `struct` names it, and whether it is BigTIFF."""

    order: str = "<"
    big: bool = False

    @property
    def counter(self) -> struct.Struct:
        """A directory's number of entries."""
        return struct.Struct(self.order + ("Q" if self.big else "H"))

    @property
    def pointer(self) -> struct.Struct:
        """An offset."""
        return struct.Struct(self.order + ("Q" if self.big else "I"))

    @property
    def entry(self) -> struct.Struct:
        """A tag's code, type and count, and its value or the offset of that."""
        return struct.Struct(self.order + ("HHQ8s" if self.big else "HHI4s"))


def read_directory(
    file: BinaryIO, offset: int, dialect: Dialect, lost: list[str], within: int = 0
) -> Tags:
    """Return the tags that can move to another file, and add the others' names to `lost`."""
    end = file.seek(0, io.SEEK_END)

    def take(at: int, length: int) -> bytes:
        if at + length > end:
            raise EOFError
        file.seek(at)
        return file.read(length)

    tags: Tags = {}
    (count,) = dialect.counter.unpack(take(offset, dialect.counter.size))
    entries = take(offset + dialect.counter.size, count * dialect.entry.size)
    for code, kind, length, value in dialect.entry.iter_unpack(entries):
        if not within and code in STRUCTURE:
            continue
        is_directory = (within, code) in ((0, EXIF), (0, GPS), (EXIF, INTEROPERABILITY))
        unmovable = code in _UNMOVABLE or (kind in _POINTERS and not is_directory)
        if unmovable or code in tags or kind not in _NUMBERS:
            second = "a second description" if code == DESCRIPTION else f"tag {code}"
            lost.append(_UNMOVABLE.get(code, second))
            continue
        dtype = np.dtype(dialect.order + _NUMBERS[kind])
        size = length * dtype.itemsize * (2 if kind in _PAIRS else 1)
        try:
            data = (
                take(dialect.pointer.unpack(value)[0], size) if size > len(value) else value[:size]
            )
            tag = numeric(kind, np.frombuffer(data, dtype))
            if is_directory:
                tag = Tag(LONG, b"", read_directory(file, int(tag.numbers[0]), dialect, lost, code))
        except (EOFError, IndexError):
            lost.append(f"the damaged tag {code}")
            continue
        if code == MAKER_NOTE and not data.startswith(_MOVABLE_NOTES):
            lost.append("the camera maker's notes")
        elif tag.data or tag.children:
            # IPTC is bytes, though Photoshop declares it as longs.
            tags[code] = Tag(7, data) if code == IPTC else tag
    return tags


def packed_directory(tags: Tags, offset: int, dialect: Dialect) -> bytes:
    """Return a directory and its values, to be put at an even offset."""
    entries, values = b"", b""
    start = offset + dialect.counter.size + len(tags) * dialect.entry.size + dialect.pointer.size
    for code, tag in sorted(tags.items()):
        here = dialect.pointer.pack(start + len(values))
        if tag.children is not None:
            entries += dialect.entry.pack(code, 18 if dialect.big else LONG, 1, here)
            values += packed_directory(tag.children, start + len(values), dialect)
            continue
        data, count = tag.packed(dialect.order), len(tag.numbers) // (1 + (tag.kind in _PAIRS))
        entries += dialect.entry.pack(
            code, tag.kind, count, here if len(data) > len(here) else data
        )
        if len(data) > len(here):
            values += data + bytes(len(data) % 2)
    return dialect.counter.pack(len(tags)) + entries + dialect.pointer.pack(0) + values


def as_exif(tags: Tags) -> bytes | None:
    """Return the EXIF block of a page, for other formats."""
    chosen = {code: tags[code] for code in (*exif.TEXT_TAGS, EXIF, GPS) if code in tags}
    return b"II*\0\x08\0\0\0" + packed_directory(chosen, 8, Dialect()) if chosen else None


def from_exif(block: bytes, lost: list[str]) -> Tags:
    """Return the tags of another format's EXIF block."""
    dialect = Dialect("<" if block.startswith(b"II") else ">")
    try:
        (offset,) = dialect.pointer.unpack(block[4:8])
        return read_directory(io.BytesIO(block), offset, dialect, lost)
    except (EOFError, struct.error):
        lost.append("the damaged EXIF data")
        return {}
