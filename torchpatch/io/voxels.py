"""The size of a voxel in the sample, as a microscope's file states it."""

import math
from typing import Any

from torchpatch.io.picture import Picture

_MICROMETRES = {
    "pm": 1e-6,
    **dict.fromkeys(("å", "angstrom"), 1e-4),
    **dict.fromkeys(("nm", "nanometer", "nanometre"), 1e-3),
    # ImageJ escapes the micro sign, and case folding turns that sign into the Greek letter.
    **dict.fromkeys(("um", "μm", "\\u00b5m", "micron", "micrometer", "micrometre"), 1.0),
    **dict.fromkeys(("mm", "millimeter", "millimetre"), 1e3),
    **dict.fromkeys(("cm", "centimeter", "centimetre"), 1e4),
    **dict.fromkeys(("m", "meter", "metre"), 1e6),
}
_FIRST_SWAPPED = 5  # EXIF orientations from here on swap rows and columns.


def voxel_size(picture: Picture) -> tuple[float | None, float | None, float | None]:
    """Return the Z, Y and X steps in micrometres, with None for each that the file leaves out.

    Only OME's and ImageJ's metadata count: a plain resolution is usually that of a print.
    """
    z, y, x = (_micrometres(*stated) for stated in _stated(picture.native))
    return (z, x, y) if picture.orientation >= _FIRST_SWAPPED else (z, y, x)


def _stated(native: dict[str, Any]) -> list[tuple[Any, Any]]:
    """Return a length and a unit for each of Z, Y and X."""
    if "ome" in native:
        ome, names = native["ome"], [f"PhysicalSize{axis}" for axis in "ZYX"]
        return [(ome.get(name), ome.get(f"{name}Unit", "um")) for name in names]
    imagej = native.get("imagej", {})
    (across, down), _ = native.get("resolution", ((0, 0), None))
    lengths = imagej.get("spacing"), down and 1 / down, across and 1 / across
    units = [imagej.get(key, imagej.get("unit")) for key in ("zunit", "yunit", "unit")]
    return list(zip(lengths, units, strict=True))


def _micrometres(length: Any, unit: Any) -> float | None:
    factor = _MICROMETRES.get(str(unit).strip().casefold().removesuffix("s"))
    if factor is None or not isinstance(length, int | float) or not 0 < abs(length) < math.inf:
        return None
    return abs(length) * factor  # A stack that was taken downwards may have a negative step.
