"""WebP of one frame, which is only read."""

from pathlib import Path

from PIL.WebPImagePlugin import WebPImageFile

from torchpatch.io.content import Content, Format
from torchpatch.io.pillow import read_with


def read(path: Path, max_pixels: int) -> Content:
    """See `Format.read`."""
    content, at = path.read_bytes(), 12
    while at < len(content) and content[at : at + 4] != b"VP8 ":  # The chunk of lossy pixels.
        length = int.from_bytes(content[at + 4 : at + 8], "little")
        at += 8 + length + length % 2
    return read_with(WebPImageFile, path, max_pixels, lossy=at < len(content))


def recognises(start: bytes, _: Path) -> bool:
    """See `Format.recognises`. Sound and video files begin with RIFF too."""
    return start.startswith(b"RIFF") and start[8:12] == b"WEBP"


FORMAT = Format("WebP", (".webp",), recognises, read)
