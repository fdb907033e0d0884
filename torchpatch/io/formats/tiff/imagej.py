"""ImageJ's calibration, and its description of a stack."""

import re
from typing import Any

import numpy as np
import tifffile

from torchpatch.io.formats.tiff.tags import (
    BYTE,
    DESCRIPTION,
    LONG,
    Tag,
    Tags,
    numeric,
    text,
    without,
)
from torchpatch.io.picture import Picture
from torchpatch.io.voxels import spacing_of

BINARY = (50838, 50839)
APPLIED = "tiff_calibration_applied"  # In `Picture.native`: the pixels are now true values.
_DRAWN = ("ROI", "Overlays")


def spacing(entries: dict[str, Any], page: tifffile.TiffPage, axes: str) -> dict[str, float]:
    """Return the steps that are stated. Without ImageJ's unit, a resolution is that of a print."""
    across, down = page.resolution
    unit = entries.get("unit")
    if unit == "um" and page.resolutionunit == tifffile.RESUNIT.CENTIMETER:  # As ImageJ reads it.
        across, down = across / 1e4, down / 1e4
    depth = entries.get("spacing", 1 if "Z" in axes else None)  # ImageJ leaves a step of 1 out.
    return spacing_of(
        {
            "T": (entries.get("finterval"), entries.get("tunit", "s")),
            "Z": (depth, entries.get("zunit", unit)),
            "Y": (down and 1 / down, entries.get("yunit", unit)),
            "X": (across and 1 / across, unit),
        }
    )


def channel_names(entries: dict[str, Any], count: int) -> tuple[str, ...]:
    """Return the labels of the planes, if they differ by channel only."""
    labels = entries.get("Labels")
    if count < 2 or not isinstance(labels, list):
        return ()
    return tuple(labels[:count]) if labels == labels[:count] * (len(labels) // count) else ()


def can_hold(picture: Picture) -> bool:
    """Return whether ImageJ's description is true of these pixels: its RGB has 8 bits."""
    if picture.pixels.shape[-1] > 1:
        return picture.pixels.dtype.name == "uint8" and picture.length("C") == 1
    return picture.pixels.dtype.name in ("uint8", "uint16", "int16", "float32")


def refreshed(tags: Tags, picture: Picture, recoloured: bool, order: str, lost: list[str]) -> Tags:
    """Return the tags without the display ranges and regions that no longer apply."""
    description = tags[DESCRIPTION].string
    stale: tuple[str, ...] = ()
    if recoloured:
        description = re.sub(rb"(?m)^vunit=.*\n?", b"", description)
        stale += ("LUTs",)
    if recoloured or picture.native.get(APPLIED):
        description = re.sub(rb"(?m)^(min|max|cf|c\d|zeroclip)=.*\n?", b"", description)
        stale += ("Ranges",)
    if picture.zoom > 1:
        description = re.sub(
            rb"(?m)^([xy]origin=)([-+.\deE]+)",
            lambda found: b"%s%r" % (found[1], float(found[2]) * picture.zoom),
            description,
        )
        stale += _DRAWN
    tags, entries = tags | {DESCRIPTION: text(description)}, picture.native["imagej"]
    if not entries.keys() & stale:
        return tags
    lost += ["ImageJ's selections and overlays"] * bool(entries.keys() & stale & {*_DRAWN})
    kept = {key: value for key, value in entries.items() if key[0].isupper() and key not in stale}
    tags = without(tags, BINARY)
    if made := tifffile.imagej_metadata_tag(kept, order):
        values = {code: value for code, _, _, value, _ in made}
        lengths = np.frombuffer(values[BINARY[0]], order + "u4")
        tags |= {BINARY[0]: numeric(LONG, lengths), BINARY[1]: Tag(BYTE, values[BINARY[1]])}
    return tags
