"""From a sensor's counts to an upright picture in sRGB's colours."""

from functools import partial

import numpy as np
from PIL import Image

from torchpatch.io import exif
from torchpatch.io.formats.raw import codes
from torchpatch.io.formats.raw.interpolation import in_colour
from torchpatch.io.formats.raw.tones import TOP, ToneCurve, srgb_profile
from torchpatch.io.formats.tiff import tags
from torchpatch.io.picture import Picture, Pixels
from torchpatch.io.sensor import Sensor, bands

_NEARLY_CLIPPED = (
    0.95  # From this share of white on, interpolation may have mixed clipped samples in.
)
_SQUARE = 0.005  # Pixels whose aspect ratio is this close to one are not stretched.
_PREVIEW_SIDE = 1024


def undeveloped(sensor: Sensor) -> Picture:
    """Return the levelled counts. Their result is a mosaic, or has all the camera's colours."""
    packet = sensor.tags.get(tags.XMP)
    return Picture(
        sensor.levelled(),
        exif=_exif(sensor),
        xmp=packet.data if packet else None,
        native={"developed": True, "sensor": sensor},
        develop=partial(_develop, sensor),
    )


def _exif(sensor: Sensor) -> bytes | None:
    """Return the EXIF block of a developed picture. The maker's notes describe the raw one."""
    found = dict(sensor.tags)
    if tags.EXIF in found:
        own = tags.without(found[tags.EXIF].children or {}, (tags.MAKER_NOTE, codes.EXIF_CFA))
        own[codes.COLOUR_SPACE] = tags.numeric(tags.SHORT, 1)
        found[tags.EXIF] = tags.Tag(tags.LONG, b"", own)
    return tags.as_exif(found)


def _develop(sensor: Sensor, pixels: Pixels, stays_linear: bool) -> Picture:
    """Return 16-bit sRGB with the camera's white balance, or its light, where white is one."""
    linear = in_colour(sensor, pixels)
    linear = linear.astype(np.float32, copy=np.may_share_memory(linear, pixels))
    for rows in bands(len(linear)):
        linear[rows, :, : len(sensor.to_srgb)] = _linear_srgb(sensor, linear[rows])
    linear = _with_square_pixels(linear[..., : len(sensor.to_srgb)], sensor.aspect)
    packet = sensor.tags.get(tags.XMP)
    described = partial(
        Picture, exif=_exif(sensor), xmp=exif.xmp_made_upright(packet and packet.data)
    )
    if stays_linear:
        return described(sensor.upright(linear))
    curve, shown = ToneCurve.of(linear), np.empty(linear.shape, np.uint16)
    for rows in bands(len(linear)):
        shown[rows] = (TOP * curve.shown(linear[rows])).round()
    return described(
        sensor.upright(shown),
        icc_profile=srgb_profile(grey=not sensor.colours),
        native={"developed": True, "to linear": curve.undone},
    )


def _linear_srgb(sensor: Sensor, counts: Pixels) -> Pixels:
    """Balance and mix the colours. A clipped one rises to the others, or white turns magenta."""
    signal = (counts - sensor.black) / sensor.span
    balanced = signal * sensor.balance
    if (near := signal.max(-1) > _NEARLY_CLIPPED).any():
        clipped = ((signal[near] - _NEARLY_CLIPPED) / (1 - _NEARLY_CLIPPED)).clip(0, 1)
        # The least sensitive colour clips last, and then still tells the most.
        trust = np.where(sensor.balance == sensor.balance.max(), 1, 1 - clipped)
        others = np.average(balanced[near], -1, trust, keepdims=True)
        balanced[near] += clipped * np.maximum(others - balanced[near], 0)
    return balanced @ sensor.to_srgb.T


def _with_square_pixels(linear: Pixels, aspect: float) -> Pixels:
    if abs(aspect - 1) < _SQUARE:
        return linear
    height, width, samples = linear.shape
    size = int(width * max(aspect, 1) + 0.5), int(height / min(aspect, 1) + 0.5)
    planes = (Image.fromarray(linear[..., sample]) for sample in range(samples))
    return np.dstack([np.asarray(one.resize(size, Image.Resampling.BILINEAR)) for one in planes])


def preview(sensor: Sensor, pixels: Pixels) -> Pixels:
    """Return a small 8-bit RGB picture of the default crop, in the sensor's rows."""
    cells = sensor.cells if sensor.cells is not None and pixels.shape[-1] == 1 else None
    period = 1 if cells is None else len(cells)
    (left, top), size = (
        codes.values_of(sensor.raw_tags.get(code), default).astype(int) // period * period
        for code, default in ((codes.CROP_ORIGIN, (0, 0)), (codes.CROP_SIZE, pixels.shape[1::-1]))
    )
    crop = pixels[top : top + size[1], left : left + size[0]]
    crop = crop if min(crop.shape[:2]) >= period else pixels
    squares = max(min(max(crop.shape) // _PREVIEW_SIDE, min(crop.shape[:2])) // period, 1)
    height, width = (length // (squares * period) for length in crop.shape[:2])
    boxes = crop[: height * squares * period, : width * squares * period]
    means = boxes.reshape(height, squares, period, width, squares, -1).mean(1).mean(3)
    small = means.swapaxes(1, 2).reshape(height, width, -1)
    if cells is not None:
        small = np.dstack([small[..., cells.ravel() == c].mean(-1) for c in np.unique(cells)])
    linear = _with_square_pixels(_linear_srgb(sensor, small).astype(np.float32), sensor.aspect)
    shown = (255 * ToneCurve.of(linear).shown(linear)).round().astype(np.uint8)
    return shown.repeat(3 // shown.shape[-1], -1)
