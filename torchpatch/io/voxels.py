"""The size of a voxel in the sample, as a microscope's file states it."""

import math
from contextlib import suppress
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
_SECONDS = {
    "ns": 1e-9,
    **dict.fromkeys(("us", "μs", "\\u00b5s", "usec"), 1e-6),
    **dict.fromkeys(("ms", "msec"), 1e-3),
    **dict.fromkeys(("s", "sec", "second", "seconds"), 1.0),
    **dict.fromkeys(("min", "minute", "minutes"), 60.0),
    **dict.fromkeys(("h", "hr", "hour", "hours"), 3600.0),
    **dict.fromkeys(("d", "day", "days"), 86400.0),
}


def voxel_size(picture: Picture) -> tuple[float | None, float | None, float | None]:
    """Return the Z, Y and X steps in micrometres, with None for each that the file leaves out."""
    return picture.spacing.get("Z"), picture.spacing.get("Y"), picture.spacing.get("X")


def spacing_of(stated: dict[str, tuple[Any, Any]]) -> dict[str, float]:
    """Return a `Picture.spacing` from a step and a unit for each axis, where both make sense."""
    spacing = {}
    for axis, (step, unit) in stated.items():
        name = str(unit).strip().casefold()
        factor = _SECONDS.get(name) if axis == "T" else _MICROMETRES.get(name.removesuffix("s"))
        with suppress(TypeError, ValueError):
            # A stack that was taken downwards may have a negative step.
            if factor and 0 < (length := abs(float(step))) < math.inf:
                spacing[axis] = length * factor
    return spacing
