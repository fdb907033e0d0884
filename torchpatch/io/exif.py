"""The parts of an EXIF block that a restoration must respect."""

import re
import struct
from collections.abc import Iterator
from contextlib import suppress

from PIL import Image

PREFIX = b"Exif\0\0"
ORIENTATION = 274
# Text that TIFF and EXIF keep under the same tags: make, model, date, artist and copyright.
TEXT_TAGS = (271, 272, 306, 315, 33432)
_EXIF_IFD, _WIDTH, _HEIGHT = 0x8769, 0xA002, 0xA003
_INTEGERS = {3: "H", 4: "I", 13: "I"}
_ENTRY = 12  # Bytes.
_XMP_ORIENTATION = re.compile(rb"""(tiff:Orientation\s*(?:=\s*["']|>)\s*)[2-8]""")


def parse(block: bytes | None) -> Image.Exif:
    """Return the tags of an EXIF block, or none if it is absent."""
    tags = Image.Exif()
    if block:
        tags.load(block)
    return tags


def _order(block: bytes) -> str:
    return "<" if block.startswith(b"II") else ">"


def _entries(block: bytes, pointer: int) -> range:
    """Return where the entries are, of the directory whose address is stored at `pointer`."""
    (start,) = struct.unpack_from(_order(block) + "I", block, pointer)
    (count,) = struct.unpack_from(_order(block) + "H", block, start)
    return range(start + 2, start + 2 + _ENTRY * count, _ENTRY)


def _integers(block: bytes, pointer: int = 4) -> Iterator[tuple[int, str, int]]:
    """Yield the tag, `struct` format and place of each integer, as far as the block is sound."""
    with suppress(struct.error):
        for at in _entries(block, pointer):
            tag, kind, count, _ = struct.unpack_from(_order(block) + "HHII", block, at)
            if kind in _INTEGERS and count == 1:
                yield tag, _order(block) + _INTEGERS[kind], at + 8
                if tag == _EXIF_IFD and pointer == 4:
                    yield from _integers(block, at + 8)


def _patched(block: bytes, values: dict[int, int]) -> bytearray:
    """Change tags in place. To write a block anew would garble its text and its maker notes."""
    result = bytearray(block)
    for tag, layout, at in _integers(block):
        if tag in values and values[tag] < 256 ** struct.calcsize(layout):
            struct.pack_into(layout, result, at, values[tag])
    return result


def orientation_of(block: bytes | None) -> int:
    """Return the orientation in which a picture's pixels are stored."""
    for tag, layout, at in _integers(block := block or b""):
        if tag == ORIENTATION and 1 <= (value := struct.unpack_from(layout, block, at)[0]) <= 8:
            return int(value)
    return 1


def made_upright(block: bytes | None) -> bytes | None:
    """Return the block for a picture whose pixels have been turned upright."""
    if not block or orientation_of(block) == 1:
        return block
    result = _patched(block, {ORIENTATION: 1})
    with suppress(struct.error):  # The thumbnail would lie on its side.
        struct.pack_into("I", result, _entries(block, 4).stop, 0)
    return bytes(result)


def lost_by_turning(block: bytes | None) -> tuple[str, ...]:
    """Name what `made_upright` leaves out."""
    if not block or orientation_of(block) == 1:
        return ()
    return ("EXIF thumbnail",) * any(block[_entries(block, 4).stop :][:4])


def with_size(block: bytes, shape: tuple[int, ...]) -> bytes:
    """Return the block for pixels of the shape `(H, W, samples)`."""
    return bytes(_patched(block, {_HEIGHT: shape[0], _WIDTH: shape[1]}))


def xmp_made_upright(packet: bytes | None) -> bytes | None:
    """Like `made_upright`, for the copy of the orientation that XMP may hold."""
    return packet and _XMP_ORIENTATION.sub(rb"\g<1>1", packet)
