"""GIF of one frame, which is only read."""

from functools import partial

from PIL.GifImagePlugin import GifImageFile

from torchpatch.io.content import Format, starting_with
from torchpatch.io.pillow import read_with

FORMAT = Format(
    "GIF", (".gif",), starting_with(b"GIF87a", b"GIF89a"), partial(read_with, GifImageFile)
)
