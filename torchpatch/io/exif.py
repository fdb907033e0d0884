"""The parts of an EXIF block that a restoration must respect."""

from PIL import Image

PREFIX = b"Exif\0\0"
ORIENTATION = 274
# Text that TIFF and EXIF keep under the same tags: make, model, date, artist and copyright.
TEXT_TAGS = (271, 272, 306, 315, 33432)


def parse(block: bytes | None) -> Image.Exif:
    """Return the tags of an EXIF block, or none if it is absent."""
    tags = Image.Exif()
    if block:
        tags.load(block)
    return tags


def orientation_of(block: bytes | None) -> int:
    """Return the orientation in which a picture's pixels are stored."""
    value = parse(block).get(ORIENTATION, 1)
    return value if isinstance(value, int) and 1 <= value <= 8 else 1


def made_upright(block: bytes | None) -> bytes | None:
    """Return the block for a picture whose pixels have been turned upright."""
    if orientation_of(block) == 1:
        return block
    tags = parse(block)
    tags[ORIENTATION] = 1
    return tags.tobytes().removeprefix(PREFIX)
