"""From a sensor's counts to an upright sRGB picture."""

import io
import struct
from functools import cache, partial
from typing import NamedTuple

import numpy as np
from PIL import Image

from torchpatch.io import exif
from torchpatch.io.formats.raw import codes, container
from torchpatch.io.formats.tiff import tags
from torchpatch.io.picture import FileError, Picture, Pixels, optional
from torchpatch.io.sensor import Sensor, bands, tiled

_UNCLIPPED = 0.99  # Brightening takes this share of the pixels up to white, as LibRaw's does.
_KNEE = 0.6  # Above this linear value, the tone curve bends to make room for the rest.
_NEARLY_CLIPPED = 0.9  # From this share of white on, a pixel fades to the colour of a clipped one.
_SQUARE = 0.005  # Pixels whose aspect ratio is this close to one are not stretched.
_SAMPLED = 2**20  # So many pixels decide the brightness.
_PREVIEW_SIDE = 1024
_TOP = 65535


def undeveloped(sensor: Sensor, pixels: Pixels) -> Picture:
    """Return a picture of levelled counts: a mosaic, its planes, or all of the camera's colours."""
    native = {"developed": True, "sensor": sensor}
    block, packet = _exif(sensor), sensor.tags.get(tags.XMP)
    return Picture(
        pixels,
        exif=block,
        xmp=packet.data if packet else None,
        source="camera raw",
        native=native,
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


class ToneCurve(NamedTuple):
    """A gain, a shoulder that takes the brightest value to white, and sRGB's encoding."""

    gain: float
    peak: float

    @classmethod
    def of(cls, linear: Pixels) -> "ToneCurve":
        """Return the curve that shows a linear picture brightly, and clips none of it."""
        step = int((linear[..., 0].size / _SAMPLED) ** 0.5) | 1
        white = float(np.quantile(linear[::step, ::step], _UNCLIPPED, axis=(0, 1)).max())
        peak = float(linear.max())
        return cls(1 / white, peak) if white > 0 else cls(1 / max(peak, 1), max(peak, 1))

    def shown(self, linear: Pixels) -> Pixels:
        """Return sRGB values from 0 to 1. The shoulder is Reinhard's curve with a white point."""
        bright = np.maximum(linear * self.gain, 0)
        above = np.maximum(bright - _KNEE, 0) / (1 - _KNEE)
        white = (self.peak * self.gain - _KNEE) / (1 - _KNEE)
        bent = np.minimum(bright, _KNEE) + (1 - _KNEE) * above * (1 + above / white**2) / (1 + above)
        return np.where(bent < 0.0031308, 12.92 * bent, 1.055 * bent ** (1 / 2.4) - 0.055).clip(0, 1)

    def undone(self, shown: Pixels) -> Pixels:
        """Return the linear light of values from 0 to 65535. The sensor's white is one."""
        levels = self.peak * np.linspace(0, 1, _TOP + 1) ** 3
        table = np.interp(np.arange(_TOP + 1), _TOP * self.shown(levels), levels).astype(np.float32)
        return table[shown if shown.dtype.kind == "u" else shown.round().clip(0, _TOP).astype("u2")]


def _develop(sensor: Sensor, pixels: Pixels) -> Picture:
    """Return upright 16-bit sRGB, with the camera's white balance."""
    linear = in_colour(sensor, pixels)
    linear = linear.astype(np.float32, copy=np.may_share_memory(linear, pixels))
    headroom = headroom_of(sensor, linear)
    for rows in bands(len(linear)):
        linear[rows, :, : len(sensor.to_srgb)] = _linear_srgb(sensor, linear[rows], headroom)
    linear = _with_square_pixels(linear[..., : len(sensor.to_srgb)], sensor.aspect)
    curve, shown = ToneCurve.of(linear), np.empty(linear.shape, np.uint16)
    for rows in bands(len(linear)):
        shown[rows] = (_TOP * curve.shown(linear[rows])).round()
    packet = sensor.tags.get(tags.XMP)
    return Picture(
        sensor.upright(shown),
        icc_profile=_profile(grey=not sensor.colours),
        exif=_exif(sensor),
        xmp=exif.xmp_made_upright(packet.data) if packet else None,
        native={"developed": True, "to linear": curve.undone},
    )


def headroom_of(sensor: Sensor, pixels: Pixels) -> float:
    """Return how far above the sensor's white a result clips: shorter exposures may raise that."""
    step = int((pixels[..., 0].size / _SAMPLED) ** 0.5) | 1
    # Demosaicking overshoots at a few edges, and by less.
    often = (np.quantile(pixels[::step, ::step], 0.999) - sensor.black) / sensor.span
    return float(pixels.max() - sensor.black) / sensor.span if often > 1.25 else 1.0


def _linear_srgb(sensor: Sensor, counts: Pixels, headroom: float) -> Pixels:
    signal = (counts - sensor.black) / sensor.span
    balanced = signal * sensor.balance
    # Where one colour has clipped, the others must too, or burnt highlights turn magenta.
    burnt = (signal.max(-1, keepdims=True) / headroom - _NEARLY_CLIPPED) / (1 - _NEARLY_CLIPPED)
    balanced -= burnt.clip(0, 1) * np.maximum(balanced - headroom, 0)
    return balanced @ sensor.to_srgb.T


def _with_square_pixels(linear: Pixels, aspect: float) -> Pixels:
    if abs(aspect - 1) < _SQUARE:
        return linear
    height, width, samples = linear.shape
    size = int(width * max(aspect, 1) + 0.5), int(height / min(aspect, 1) + 0.5)
    planes = (Image.fromarray(linear[..., sample]) for sample in range(samples))
    return np.dstack([plane.resize(size, Image.Resampling.BILINEAR) for plane in planes])


def in_colour(sensor: Sensor, pixels: Pixels) -> Pixels:
    """Return counts in all of the camera's colours. LibRaw demosaics them, if they need it."""
    mosaic = sensor.at_full_size(pixels)
    if sensor.cells is None or mosaic.shape[-1] > 1:
        return mosaic
    # LibRaw takes 16 bits, and works best on balanced colours. A pedestal keeps what is under black.
    low, high = min(float(mosaic.min()) - sensor.black, 0), float(mosaic.max()) - sensor.black
    gains = sensor.balance * (_TOP / sensor.balance.max() / max(high - low, 1))
    pedestal, samples = -low * gains.max(), np.empty(mosaic.shape, np.uint16)
    for rows in bands(len(mosaic)):
        own = tiled(gains[sensor.cells], rows, mosaic.shape[1])[..., None]
        samples[rows] = ((mosaic[rows] - sensor.black) * own + pedestal).round().clip(0, _TOP)
    rawpy, file = optional("rawpy", "raw"), io.BytesIO()
    container.write(file, samples, {}, container.filter_tags(sensor.cells, sensor.colours))
    file.seek(0)
    try:
        with rawpy.imread(file) as raw:
            colours = raw.postprocess(
                output_color=rawpy.ColorSpace.raw,
                output_bps=16,
                gamma=(1, 1),
                no_auto_bright=True,
                no_auto_scale=True,
            )
    except rawpy.LibRawError as error:
        raise FileError(f"LibRaw could not demosaic the picture ({error})") from error
    counts = np.multiply(colours, 1 / gains, dtype=np.float32)
    counts += sensor.black - pedestal / gains
    return counts


def preview(sensor: Sensor, pixels: Pixels) -> Pixels:
    """Return a small 8-bit RGB picture of the default crop, in the sensor's rows."""
    period = len(sensor.cells) if sensor.cells is not None and pixels.shape[-1] == 1 else 1
    (left, top), size = (
        codes.values_of(sensor.raw_tags.get(code), default).astype(int) // period * period
        for code, default in ((codes.CROP_ORIGIN, (0, 0)), (codes.CROP_SIZE, pixels.shape[1::-1]))
    )
    crop = pixels[top : top + size[1], left : left + size[0]]
    crop = crop if min(crop.shape[:2]) >= period else pixels
    squares = max(min(max(crop.shape) // _PREVIEW_SIDE, min(crop.shape[:2])) // period, 1)
    height, width = (length // (squares * period) for length in crop.shape[:2])
    boxes = crop[: height * squares * period, : width * squares * period]
    boxes = boxes.reshape(height, squares, -1).mean(1, np.float32) if period == 1 else boxes
    if period == 1:
        small = boxes.reshape(height, width, squares, -1).mean(2)
    else:
        assert sensor.cells is not None
        boxes = boxes.reshape(height, squares, period, width, squares, period)
        cells = boxes.mean(1, np.float32).mean(3).swapaxes(1, 2)
        small = np.dstack([cells[..., sensor.cells == c].mean(-1) for c in np.unique(sensor.cells)])
    linear = _linear_srgb(sensor, small, headroom_of(sensor, small)).astype(np.float32)
    linear = _with_square_pixels(linear, sensor.aspect)
    shown = (255 * ToneCurve.of(linear).shown(linear)).round().astype(np.uint8)
    return shown.repeat(3 // shown.shape[-1], -1)


@cache
def _profile(grey: bool) -> bytes:
    """Return sRGB's ICC profile, or one for grey with the same curve."""
    from PIL import ImageCms

    profile = bytearray(ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes())
    struct.pack_into(">6H", profile, 24, 2000, 1, 1, 0, 0, 0)  # A fixed date, so that files repeat.
    if grey:
        profile[16:20] = b"GRAY"
        entries = [profile[at : at + 12] for at in range(132, 132 + 12 * profile[131], 12)]
        kept = [entry for entry in entries if entry[:4] in (b"desc", b"cprt", b"wtpt", b"chad")]
        kept += [bytearray(b"kTRC") + entry[4:] for entry in entries if entry[:4] == b"gTRC"]
        profile[131 : 132 + 12 * len(kept)] = bytes([len(kept)]) + b"".join(kept)
    return bytes(profile)
