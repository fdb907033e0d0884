"""Which images of a FITS file are pictures, and what their axes are."""

import logging
import re
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from torchpatch.io import packed
from torchpatch.io.content import Content
from torchpatch.io.formats.fits import units
from torchpatch.io.picture import Picture, Pixels

# Words in the names of images that describe another one.
_ABOUT_ANOTHER = re.compile(
    r"ERR(OR)?S?|SIG(MA)?|STD(DEV)?|UNC(ERT(AINTY)?)?|RMS|NOISE|(I|INV|CO)?VAR(IANCE)?|STAT"
    r"|(PIXEL|GROUP)?DQ|QUAL(ITY)?|\w*MASK|MSK|FLAGS?|BPM|BADPIX|WHT|WGT|WEIGHTS?|WMAP"
    r"|CON|CTX|CONTEXT|COV(ERAGE)?|EXP(OSURE|MAP|TIME)?|SAMP|TIME|AREA|SEG(MAP|MENTATION)?"
    r"|PSF|KERNEL|WAVE(LENGTH)?|WCSDVARR|DIMARR"
)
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
    if series and all(picture.passive for picture in series):  # A mask, a PSF or a spectrum.
        series[0] = replace(series[0], passive=False)
    for picture in series:
        if not picture.passive:  # Its bytes are never written again.
            index = picture.native["fits_index"]
            found[index] = found[index]._replace(data=b"")
            if picture.channels == 1 and (bayer := picture.native["fits"].get("BAYERPAT")):
                log.warning("%s is a colour mosaic (%s), which only demosaic heeds", path, bayer)
    tables = [u.name or f"unit {i}" for i, u in enumerate(found) if u.data and i not in images]
    own = ["the FITS headers, with any world coordinates", *(f"the table {n}" for n in tables)]
    lost = ("the bytes after the last HDU",) * has_more
    return Content(tuple(series), native={"fits_units": found}, own=tuple(own), lost=lost)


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

    words = re.split(r"[^A-Z]+", re.sub(r"\d", "", f"{unit.name} {header.get('HDUCLAS2')}").upper())
    version = header.get("EXTVER", 1)
    return Picture(
        pixels.reshape(*lengths, *pixels.shape[-3:]),
        axes,
        native={"fits": header, "fits_index": index, "fits_colours": colours},
        name=(unit.name or f"HDU {index}") + f" {version}" * (version != 1),
        spacing={a: s for a in "TZYX" if a in numbers and (s := _step(header, a, numbers[a]))},
        volume="Z" in axes,
        passive=array.ndim == 1 or (index > 0 and any(map(_ABOUT_ANOTHER.fullmatch, words))),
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
