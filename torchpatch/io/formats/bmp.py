"""BMP, which is only read."""

from functools import partial
from pathlib import Path

from PIL.BmpImagePlugin import BmpImageFile

from torchpatch.io.content import Format
from torchpatch.io.pillow import read_with

_HEADER_SIZES = (12, 40, 52, 56, 64, 108, 124)


def recognises(start: bytes, _: Path) -> bool:
    """See `Format.recognises`. Two letters alone could begin a text."""
    return start.startswith(b"BM") and int.from_bytes(start[14:18], "little") in _HEADER_SIZES


FORMAT = Format("BMP", (".bmp",), recognises, partial(read_with, BmpImageFile))
