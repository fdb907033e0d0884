"""The size of a voxel in the sample, as a microscope's file states it."""

import math
from contextlib import suppress
from typing import Any

from torchpatch.io.picture import Picture

_MICROMETRES = {
    **dict.fromkeys(("pm", "picometer", "picometre"), 1e-6),
    **dict.fromkeys(("å", "\\u00c5", "angstrom", "ångström"), 1e-4),
    **dict.fromkeys(("nm", "nanometer", "nanometre"), 1e-3),
    # ImageJ escapes the micro sign, and case folding turns that sign into the Greek letter.
    **dict.fromkeys(("um", "μm", "\\u00b5m", "micron", "micrometer", "micrometre"), 1.0),
    **dict.fromkeys(("mm", "millimeter", "millimetre"), 1e3),
    **dict.fromkeys(("cm", "centimeter", "centimetre"), 1e4),
    **dict.fromkeys(("in", "inch", "inche"), 25400.0),  # A plural loses only its s.
    **dict.fromkeys(("dm", "decimeter", "decimetre"), 1e5),
    **dict.fromkeys(("ft", "foot", "feet"), 304800.0),
    **dict.fromkeys(("m", "meter", "metre"), 1e6),
    **dict.fromkeys(("km", "kilometer", "kilometre"), 1e9),
}
_SECONDS = {
    **dict.fromkeys(("ps", "psec", "picosecond"), 1e-12),
    **dict.fromkeys(("ns", "nsec", "nanosecond"), 1e-9),
    **dict.fromkeys(("us", "μs", "\\u00b5s", "usec", "μsec", "microsecond"), 1e-6),
    **dict.fromkeys(("ms", "msec", "millisecond"), 1e-3),
    **dict.fromkeys(("s", "sec", "second"), 1.0),
    **dict.fromkeys(("min", "minute"), 60.0),
    **dict.fromkeys(("h", "hr", "hour"), 3600.0),
    **dict.fromkeys(("d", "day"), 86400.0),
}


def voxel_size(picture: Picture) -> tuple[float | None, float | None, float | None]:
    """Return the Z, Y and X steps in micrometres, with None for each that the file leaves out."""
    return picture.spacing.get("Z"), picture.spacing.get("Y"), picture.spacing.get("X")


def spacing_of(stated: dict[str, tuple[Any, Any]]) -> dict[str, float]:
    """Return a `Picture.spacing` from a step and a unit for each axis, where both make sense."""
    spacing = {}
    for axis, (step, unit) in stated.items():
        name = str(unit).strip().casefold()
        units = _SECONDS if axis == "T" else _MICROMETRES
        factor = units.get(name) or units.get(name.removesuffix("s"))
        with suppress(TypeError, ValueError):
            # A stack that was taken downwards may have a negative step.
            if factor and 0 < (length := abs(float(step))) < math.inf:
                spacing[axis] = length * factor
    return spacing
