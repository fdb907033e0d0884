"""FITS: each image is a series, and every other unit passes byte for byte."""

from torchpatch.io.content import Format
from torchpatch.io.formats.fits.reading import read
from torchpatch.io.formats.fits.writing import plan
from torchpatch.io.packed import unpacked_start

FORMAT = Format(
    "FITS",
    (*(name + end for name in (".fits", ".fit", ".fts") for end in ("", ".gz")), ".fz"),
    lambda start, _: unpacked_start(start).startswith(b"SIMPLE  ="),
    read,
    plan,
    written_as=".fits",
    several=True,
    holds=("spacing", "axis names", "no-data marks"),
)
