"""Writing a restored mosaic, or a picture in the camera's colours, as a 16-bit DNG."""

import math
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from torchpatch.io import exif
from torchpatch.io.content import Content, Plan
from torchpatch.io.formats.raw import codes, container, developing, noise_profiles, opcodes
from torchpatch.io.formats.raw.codes import SIGNED_RATIONAL, rationals
from torchpatch.io.formats.tiff.tags import LONG, SHORT, SOFTWARE, Tags, numeric, text, without
from torchpatch.io.picture import FileError, Picture, Pixels
from torchpatch.io.sensor import Sensor, bands, tiled

VARIANCE = "variance"  # Under this key of `Picture.native`, a result's variance gives the profile.
_TOP = 65535
_FOOTROOM = 1 / 256  # At least this share of the range lies under black, if there are spare bits.
# A clipped sample whose result is this near to white stays clipped. A lower one was a hot pixel.
_STILL_CLIPPED = 0.9
_OF_A_MOSAIC = (codes.CFA_LAYOUT, codes.GREEN_SPLIT, codes.MASKED_AREAS)


class _Levels(NamedTuple):
    """Stored values are `gain * (counts + lift)`, and they clip at the count `white`."""

    gain: int
    lift: int
    white: int

    @classmethod
    def of(cls, sensor: Sensor) -> "_Levels":
        """Choose a whole gain, so that whole counts and black levels stay exact."""
        lift = max(math.ceil(_FOOTROOM * sensor.span - sensor.black), 0)
        lift = min(lift, _TOP - sensor.white)
        return cls(_TOP // (sensor.white + lift), lift, sensor.white)

    def stored(self, counts: Pixels) -> Pixels:
        """Return the 16-bit values of counts."""
        scaled = (counts.astype(np.float32) + self.lift) * self.gain
        return scaled.round().clip(0, self.gain * (self.white + self.lift)).astype(np.uint16)


def plan(content: Content, path: Path) -> Plan:
    """See `Format.plan`."""
    picture, lost = content.series[0], list[str]()
    if not picture.develop or (sensor := Sensor.of(picture)) is None:
        raise FileError(
            f"a DNG holds sensor data, which only denoise, demosaic and fuse of raw files give: "
            f"give {path.name} the suffix .tif"
        )
    if 2 * max(picture.pixels.size, sensor.stored.size) > container.LARGEST:
        raise FileError(f"a DNG holds 4 GiB, which is too little for {picture.pixels.size} samples")
    kept = without(sensor.raw_tags, [codes.NOISE_PROFILE])
    if _is_demosaicked(sensor, picture.pixels):
        assert sensor.cells is not None
        kept = opcodes.for_demosaicked(without(kept, _OF_A_MOSAIC), sensor.cells, lost)
    else:
        kept = opcodes.for_rescaled(kept, lost)
    return Plan({path: partial(_write, picture, sensor, kept)}, tuple(lost))


def _is_demosaicked(sensor: Sensor, pixels: Pixels) -> bool:
    return sensor.cells is not None and pixels.shape[-1] > 1


def _write(picture: Picture, sensor: Sensor, kept: Tags, path: Path) -> None:
    result, levels = picture.pixels, _Levels.of(sensor)
    laid_out = _as_colours if _is_demosaicked(sensor, result) else _as_stored
    samples, own = laid_out(sensor, result, levels)
    white = levels.gain * (levels.white + levels.lift)
    own[codes.WHITE] = numeric(LONG, [white] * samples.shape[-1])
    if (variance := picture.native.get(VARIANCE)) is not None:
        own[codes.NOISE_PROFILE] = noise_profiles.fitted(sensor, result, variance, 1 / levels.gain)
    first, preview = _first_directory(sensor), developing.preview(sensor, result)
    with path.open("wb") as file:
        container.write(file, samples, first, kept | own, preview)


def _first_directory(sensor: Sensor) -> Tags:
    names = [sensor.tags[c].string.strip() for c in (codes.MAKE, codes.MODEL) if c in sensor.tags]
    if len(names) == 2 and names[1].lower().split()[:1] == names[0].lower().split()[:1]:
        names = names[1:]  # The model repeats the make.
    first = {codes.UNIQUE_MODEL: text(b" ".join(names) or b"Unknown camera")} | sensor.tags
    return first | {
        exif.ORIENTATION: numeric(SHORT, sensor.orientation),
        SOFTWARE: text("torchpatch"),
    }


def _as_stored(sensor: Sensor, result: Pixels, levels: _Levels) -> tuple[Pixels, Tags]:
    """Return the samples in the input's layout, with its border and its pattern of black."""
    samples, blacks = np.empty(sensor.stored.shape, np.uint16), sensor.blacks
    for rows in bands(len(samples)):
        samples[rows] = levels.stored(sensor.stored[rows])
    top, left, bottom, right = sensor.area
    for rows in bands(len(result)):
        shortfall = blacks.shortfall(rows)
        clipped = _stay_clipped(sensor, result[rows], sensor.counts[rows] + shortfall, levels)
        counts = np.where(clipped, levels.white, result[rows] - shortfall)
        samples[top:bottom, left:right][rows] = levels.stored(counts)
    own = {
        codes.ACTIVE_AREA: numeric(LONG, sensor.area),
        codes.BLACK_SIZE: numeric(SHORT, blacks.pattern.shape[:2]),
        codes.BLACK: rationals(levels.gain * (blacks.pattern + levels.lift)),
    }
    deltas = {codes.BLACK_OF_ROWS: blacks.of_rows, codes.BLACK_OF_COLUMNS: blacks.of_columns}
    own |= {c: rationals(levels.gain * d, SIGNED_RATIONAL) for c, d in deltas.items() if d.any()}
    if sensor.cells is not None:
        own |= container.filter_tags(sensor.cells, sensor.colours)
    return samples, own


def _stay_clipped(sensor: Sensor, result: Pixels, given: Pixels, levels: _Levels) -> Pixels:
    near_white = result >= sensor.black + _STILL_CLIPPED * (levels.white - sensor.black)
    return (near_white & (given >= levels.white)) | (result >= levels.white)


def _as_colours(sensor: Sensor, result: Pixels, levels: _Levels) -> tuple[Pixels, Tags]:
    """Return the active area in all colours. A colour clips where its nearest samples have."""
    from scipy.ndimage import maximum_filter

    assert sensor.cells is not None
    samples, (height, width, count) = np.empty(result.shape, np.uint16), result.shape
    reach = 1 if sensor.is_bayer else 2  # So far away is a sample of each colour, at most.
    for rows in bands(height):
        around = slice(max(rows.start - reach, 0), min(rows.stop + reach, height))
        inside = slice(rows.start - around.start, rows.stop - around.start)
        clipped, counts = sensor.counts[around] >= levels.white, result[rows]
        if clipped.any():
            is_own = tiled(sensor.cells, around, width)[..., None] == np.arange(count)
            sound = maximum_filter(is_own & ~clipped, (2 * reach + 1, 2 * reach + 1, 1))
            given = np.where(((is_own & clipped) | ~sound)[inside], levels.white, 0)
            counts = np.where(_stay_clipped(sensor, counts, given, levels), levels.white, counts)
        samples[rows] = levels.stored(counts)
    return samples, {
        codes.BLACK_SIZE: numeric(SHORT, (1, 1)),
        codes.BLACK: rationals([levels.gain * (sensor.black + levels.lift)] * count),
    }
