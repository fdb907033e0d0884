"""Carrying transparency, depth and units into a format that stores them in another way."""

from dataclasses import replace

import numpy as np

from torchpatch.io.picture import Picture

_ASSOCIATED = 1  # TIFF's code for alpha that the colours are multiplied by.
_STRAIGHT = ("PNG", "AVIF")
_MOST_BITS = {"JPEG": 8, "AVIF": 12}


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
    colours, opacity = picture.pixels[..., : picture.channels], opacity[..., None]
    if target in _STRAIGHT and picture.premultiplied:
        colours = np.round(colours / np.where(opacity > 0, opacity, 1)).clip(0, picture.opaque)
    elif target == "OpenEXR" and not picture.premultiplied and colours.dtype.kind == "f":
        colours = colours * opacity
    else:
        return without_idle_alpha(picture, target)
    pixels = picture.pixels.copy()
    pixels[..., : picture.channels] = colours
    return replace(picture, pixels=pixels)


def with_depth_for(picture: Picture, target: str) -> Picture:
    """Round a developed raw picture to the bits that `target` has. Its 16 were only our choice."""
    bits = _MOST_BITS.get(target)
    if not bits or not picture.native.get("developed") or picture.pixels.dtype != np.uint16:
        return picture
    pixels = np.round(picture.pixels * np.float32((2**bits - 1) / 65535))
    if bits == 8:
        return replace(picture, pixels=pixels.astype(np.uint8))
    return replace(picture, pixels=pixels.astype(np.uint16), bits=bits)


def in_true_units(picture: Picture) -> Picture:
    """Apply the scale and the offset, which only a picture's own format keeps apart."""
    if not picture.scaled:
        return picture
    exact = picture.pixels.astype(np.float64) * picture.scale + picture.offset
    if (gaps := picture.gaps()) is not None:
        exact[..., : picture.channels][gaps] = np.nan
    pixels = exact.astype(np.result_type(picture.pixels.dtype, np.float32))
    return replace(picture, pixels=pixels, scale=1.0, offset=0.0, bits=None, blank=None)
