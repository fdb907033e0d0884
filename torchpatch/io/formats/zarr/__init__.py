"""Zarr arrays, and OME-Zarr images, series and plates."""

from torchpatch.io import stores
from torchpatch.io.content import Format
from torchpatch.io.formats.zarr.reading import NAME, read
from torchpatch.io.formats.zarr.writing import plan

FORMAT = Format(
    NAME,
    (".zarr",),
    lambda start, path: not start and stores.is_node(path),
    read,
    plan,
    several=True,
    holds=("spacing", "axis names", "channel names"),
    bare=True,
    precedence=1,  # Before any format that looks through a folder's files.
)
