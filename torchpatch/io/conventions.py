"""Carrying transparency, depth and units into a format that stores them in another way."""

from dataclasses import replace

import numpy as np

from torchpatch.io.picture import Picture

_ASSOCIATED = 1  # TIFF's code for alpha that the colours are multiplied by.
_STRAIGHT = ("PNG", "AVIF")
_MOST_BITS = {"JPEG": 8, "AVIF": 12}
_PHOTOGRAPHS = ("AVIF", "HEIC", "JPEG")  # Their values are shares of white, and not counts.


def without_idle_alpha(picture: Picture, target: str) -> Picture:
    """Leave out for JPEG an alpha that is opaque everywhere, as it is once holes are filled."""
    if target != "JPEG" or picture.extra_samples != 1 or picture.alpha is None:
        return picture
    if picture.pixels[..., picture.alpha].min() < picture.opaque:
        return picture
    return replace(picture, pixels=picture.pixels[..., :-1], extra_samples=0)


def with_alpha_for(picture: Picture, target: str) -> Picture:
    """Return the picture so that it looks the same in the format named `target`."""
    if target == picture.source or (opacity := picture.opacity()) is None:
        return picture
    if target == "TIFF" and picture.premultiplied:
        samples = range(picture.channels, picture.pixels.shape[-1])
        kinds = tuple(_ASSOCIATED if sample == picture.alpha else 0 for sample in samples)
        return replace(picture, native=picture.native | {"extrasamples": kinds})
    picture = picture.as_floats() if target == "OpenEXR" and picture.opaque > 1 else picture
    colours, opacity = picture.pixels[..., : picture.channels], opacity[..., None]
    if target in _STRAIGHT and picture.premultiplied:
        colours = np.round(colours / np.where(opacity > 0, opacity, 1)).clip(0, picture.opaque)
    elif target == "OpenEXR" and not picture.premultiplied:
        colours = colours * opacity
    else:
        return without_idle_alpha(picture, target)
    pixels = picture.pixels.copy()
    pixels[..., : picture.channels] = colours
    return replace(picture, pixels=pixels)


def is_stretched(picture: Picture, target: str) -> bool:
    """Return whether samples with spare bits must fill their type, to look the same in `target`."""
    if not picture.bits or picture.pixels.dtype.kind != "u":
        return False
    if target == "TIFF":  # It also holds measurements, which keep their values.
        return picture.source in _PHOTOGRAPHS or picture.pixels.shape[-1] > 1
    return target == "PNG" or (target in _MOST_BITS and picture.pixels.dtype == np.uint8)


def with_depth_for(picture: Picture, target: str) -> Picture:
    """Return the picture with white, and full alpha, at the value that `target` has for them."""
    if is_stretched(picture, target):
        factor = np.iinfo(picture.pixels.dtype).max / picture.opaque
        pixels = np.round(picture.pixels * factor).astype(picture.pixels.dtype)
        blank = picture.blank and round(picture.blank * factor)
        return replace(picture, pixels=pixels, bits=None, blank=blank)
    # A developed raw picture is rounded, as its 16 bits were only our choice.
    bits = _MOST_BITS.get(target)
    if not bits or not picture.native.get("developed") or picture.pixels.dtype != np.uint16:
        return picture
    pixels = np.round(picture.pixels * np.float32((2**bits - 1) / 65535))
    if bits == 8:
        return replace(picture, pixels=pixels.astype(np.uint8))
    return replace(picture, pixels=pixels.astype(np.uint16), bits=bits)


def with_tones_for(picture: Picture, target: str) -> Picture:
    """Take the tone curve off a developed raw picture for OpenEXR, which holds linear light."""
    if target != "OpenEXR" or picture.measure or "to linear" not in picture.native:
        return picture
    return replace(picture, pixels=picture.native["to linear"](picture.pixels), icc_profile=None)


def with_stored_polarity(picture: Picture) -> Picture:
    """Undo the inversion that made white the high value."""
    if picture.mirror is None:
        return picture
    pixels, mirror = picture.pixels.copy(), picture.pixels.dtype.type(picture.mirror)
    pixels[..., : picture.channels] = mirror - pixels[..., : picture.channels]
    blank = None if picture.blank is None else picture.mirror - picture.blank
    return replace(picture, pixels=pixels, mirror=None, blank=blank)


def in_true_units(picture: Picture) -> Picture:
    """Apply the calibration, which only a picture's own format keeps apart from the pixels."""
    picture = with_stored_polarity(picture)
    if not picture.calibrated:
        return picture
    exact = picture.pixels[..., : picture.channels].astype(np.float64)
    exact = picture.curve(exact) if picture.curve else exact * picture.scale + picture.offset
    if (gaps := picture.gaps()) is not None:
        exact[gaps] = np.nan
    if picture.extra_samples:
        exact = np.concatenate([exact, picture.as_floats().pixels[..., picture.channels :]], -1)
    pixels = exact.astype(np.result_type(picture.pixels.dtype, np.float32))
    return replace(uncalibrated(picture), pixels=pixels, bits=None, blank=None)


def uncalibrated(picture: Picture) -> Picture:
    """Return the pixels as they are, without what would give them other values."""
    return replace(picture, scale=1.0, offset=0.0, curve=None, mirror=None)
