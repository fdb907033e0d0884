"""TIFF through tifffile, with its dialects: GeoTIFF, ImageJ and OME."""

from pathlib import Path

from torchpatch.io.content import Format
from torchpatch.io.formats.tiff.ome import COMPANION
from torchpatch.io.formats.tiff.planning import plan
from torchpatch.io.formats.tiff.reading import read

SIGNATURES = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")


def recognises(start: bytes, path: Path) -> bool:
    """Return whether this is a TIFF file, or the XML file that describes a set of them."""
    return start.startswith(SIGNATURES) or (path.name.endswith(COMPANION) and b"<OME" in start)


FORMAT = Format(
    "TIFF",
    (".tif", ".tiff", ".btf", ".tf8", ".tf2"),
    recognises,
    read,
    plan,
    several=True,
    holds=(
        "colour profile",
        "EXIF data",
        "XMP data",
        "resolution",
        "spacing",
        "axis names",
        "channel names",
        "no-data marks",
    ),
)
