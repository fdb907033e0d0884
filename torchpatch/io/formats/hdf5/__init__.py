"""HDF5, and what is built on it, such as NeXus, NWB and netCDF-4."""

from torchpatch.io import arrays
from torchpatch.io.content import Format
from torchpatch.io.formats.hdf5.reading import NAME, outline, recognises
from torchpatch.io.formats.hdf5.writing import maker, plan

FORMAT = Format(
    NAME,
    (".h5", ".hdf5", ".he5", ".nxs", ".nwb"),
    recognises,
    lambda path, max_pixels: arrays.loaded(outline(path), max_pixels),
    plan,
    several=True,
    holds=("spacing", "axis names", "no-data marks"),
    bare=True,
    precedence=-1,  # After formats whose files are HDF5 too, or may hold its signature.
    outline=outline,
    maker=maker,
)
