"""Float pictures as 8-bit ones to look at."""

import numpy as np

from torchpatch.io.picture import Picture, Pixels

MIDDLE_GREY = 0.18
DISPLAY_GAMMA = 2.2


def to_bytes(values: Pixels) -> Pixels:
    """Map 0 to 1 onto 0 to 255."""
    return np.round(255 * np.clip(values, 0, 1)).astype(np.uint8)


def as_shades(picture: Picture) -> Picture:
    """Show a map from black at zero to white at its 99th percentile.

    One with both signs has grey at zero.
    """
    values = np.nan_to_num(picture.pixels)
    relative = values / (np.quantile(np.abs(values), 0.99) or 1)
    shades = to_bytes((1 + relative) / 2 if values.min() < 0 else relative)
    return Picture(shades, picture.frame_axes, dpi=picture.dpi)


def tone_map(irradiance: Pixels) -> Pixels:
    """Compress `(..., channels)` irradiance with Reinhard's global operator."""
    irradiance = np.maximum(irradiance, 0).astype(np.float64)
    brightness = irradiance.mean(-1, keepdims=True)
    key = np.exp(np.log(brightness + 1e-4 * (brightness.mean() or 1)).mean()) / MIDDLE_GREY
    return to_bytes((irradiance / (key + brightness)) ** (1 / DISPLAY_GAMMA))
