"""Zarr arrays, and OME-Zarr images, series and plates."""

from torchpatch.io import arrays, stores
from torchpatch.io.content import Format
from torchpatch.io.formats.zarr.reading import NAME, outline
from torchpatch.io.formats.zarr.writing import maker, plan

FORMAT = Format(
    NAME,
    (".zarr",),
    lambda start, path: not start and stores.is_node(path),
    lambda path, max_pixels: arrays.loaded(outline(path), max_pixels),
    plan,
    several=True,
    holds=("spacing", "axis names", "channel names"),
    bare=True,
    precedence=1,  # Before any format that looks through a folder's files.
    outline=outline,
    maker=lambda content, path: maker(content, path)[0],
)
