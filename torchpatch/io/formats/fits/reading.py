"""Which images of a FITS file are pictures, and what their axes are."""

import logging
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from torchpatch.io import packed
from torchpatch.io.content import Content
from torchpatch.io.formats.fits import units
from torchpatch.io.formats.fits.evidence import evidence
from torchpatch.io.picture import Picture, Pixels
from torchpatch.io.roles import Role, judge

_LETTERS = {"TIME": "T", "UTC": "T", "TAI": "T", "TT": "T", "MJD": "T", "STOKES": "C"}
_LETTERS |= {"CHANNEL": "C", "FRAME": "Q"}
_SAMPLES = ("RGB", "SAMPLE")
_MICROMETRES = {"m": 1e6, "cm": 1e4, "mm": 1e3, "um": 1.0, "nm": 1e-3}

log = logging.getLogger("torchpatch")


def read(path: Path, max_pixels: int) -> Content:
    """Read every unit. Rows stay in the file's order, which viewers show from the bottom up."""
    with units.library() as fits, packed.unpacking(path) as file:
        found, has_more = units.read_units(fits, file, max_pixels)
        images = {i: unit for i, unit in enumerate(found) if units.image_shape(unit.header)}
        series = [_picture(i, unit, *units.image_of(fits, unit)) for i, unit in images.items()]
    verdicts = judge(evidence(series))
    pairs = zip(series, verdicts, strict=True)
    series = [replace(p, passive=verdict.role is not Role.PICTURE) for p, verdict in pairs]
    for picture in series:
        bayer = picture.channels == 1 and picture.native["fits"].get("BAYERPAT")
        if bayer and not picture.passive:
            words = "%s is a colour mosaic (%s), which only demosaic and fuse heed"
            log.warning(words, path, bayer, extra={"about_mosaic": True})
    if len(series) == 1:  # No choice can make it pass through, so its bytes are not needed.
        index = series[0].native["fits_index"]
        found[index] = found[index]._replace(data=b"")
    tables = [u.name or f"unit {i}" for i, u in enumerate(found) if u.data and i not in images]
    own = ["the FITS headers, with any world coordinates", *(f"the table {n}" for n in tables)]
    lost = ("the bytes after the last HDU",) * has_more
    native = {"fits_units": found}
    return Content(tuple(series), native=native, own=tuple(own), lost=lost, verdicts=verdicts)


def _picture(index: int, unit: units.Unit, header: Any, array: Pixels) -> Picture:
    scale, offset = header.get("BSCALE", 1) or 1, header.get("BZERO", 0)
    blank = header.get("BLANK") if array.dtype.kind != "f" else None
    if (
        not isinstance(blank, int)
        or not np.iinfo(array.dtype).min <= blank <= np.iinfo(array.dtype).max
    ):
        blank = None
    if array.dtype.kind != "f" and scale == 1 and offset:
        other = np.dtype(f"{'i' if array.dtype.kind == 'u' else 'u'}{array.dtype.itemsize}")
        if offset == units.sign_offset(other):
            array, blank = units.other_sign(array), None if blank is None else blank + int(offset)
            offset = 0

    kinds = [str(header.get(f"CTYPE{n}", "")).strip().upper() for n in range(array.ndim, 2, -1)]
    colours = bool(kinds) and (kinds[0] in _SAMPLES or (kinds == [""] and len(array) == 3))
    pixels = np.moveaxis(array, 0, -1) if colours else np.atleast_2d(array)[..., None]
    axes, numbers = "", {"X": 1, "Y": 2}
    lengths: list[int] = []
    for number, kind in enumerate(kinds[colours:][::-1], 3):
        if (length := array.shape[-number]) > 1:
            letter = _LETTERS.get(kind, "Z")
            letter = "Q" if letter in axes else letter
            axes, lengths, numbers[letter] = letter + axes, [length, *lengths], number

    version = header.get("EXTVER", 1)
    return Picture(
        pixels.reshape(*lengths, *pixels.shape[-3:]),
        axes,
        native={"fits": header, "fits_index": index, "fits_colours": colours},
        name=(unit.name or f"HDU {index}") + f" {version}" * (version != 1),
        spacing={a: s for a in "TZYX" if a in numbers and (s := _step(header, a, numbers[a]))},
        volume="Z" in axes,
        blank=blank,
        scale=float(scale),
        offset=float(offset),
    )


def _step(header: Any, axis: str, number: int) -> float:
    """Return a step in space or time, or zero: angles and wavelengths are no lengths."""
    step = header.get(f"CD{number}_{number}", header.get(f"CDELT{number}"))
    unit, kind = (str(header.get(f"{key}{number}", "")).strip() for key in ("CUNIT", "CTYPE"))
    if not isinstance(step, int | float) or kind.startswith(("WAVE", "AWAV")):
        return 0
    return abs(step) * ({"s": 1.0} if axis == "T" else _MICROMETRES).get(unit, 0)
