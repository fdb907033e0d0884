"""A raw file's Bayer mosaic, and the way from our own demosaicking of it to sRGB."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from torchpatch.io.picture import FileError, Picture, Pixels

_BAYER = ("RGGB", "BGGR", "GRBG", "GBRG")
_ORIENTATIONS = (1, 2, 4, 3, 5, 8, 6, 7)  # EXIF's, for each of LibRaw's flips.
_XYZ_OF_SRGB = np.array(
    [[0.4124, 0.3576, 0.1805], [0.2126, 0.7152, 0.0722], [0.0193, 0.1192, 0.9505]]
)
_UNCLIPPED = 0.99  # The share of pixels below white, as in LibRaw, so that `denoise` looks alike.


@dataclass(frozen=True)
class Sensor:
    """An unpacked `rawpy.RawPy`."""

    raw: Any

    def check(self, command: str, given: str | None) -> None:
        """Refuse a sensor that is neither Bayer nor grey, and a pattern that is not its own."""
        if self.raw.raw_image_visible.ndim != 2:
            raise FileError(
                f"{command} needs a mosaic, and this raw file is demosaicked already, as a linear "
                "DNG is: use denoise"
            )
        period = len(self.raw.raw_pattern)
        own = self._letters(self.raw.raw_colors_visible) if period == 2 else None
        if period > 1 and own not in _BAYER:
            found = own or ("X-Trans" if period == 6 else f"{period} x {period}")
            raise FileError(
                f"{command} needs a Bayer mosaic, and this sensor's is {found}: use denoise"
            )
        if given and given != own:
            raise FileError(f"the file's pattern is {own or 'grey'}: leave out --pattern {given}")

    def _letters(self, colours: Pixels) -> str:
        return "".join(chr(self.raw.color_desc[index]) for index in colours[:2, :2].ravel())

    def upright(self, values: Pixels) -> Pixels:
        """Turn `(H, W, samples)` values from the sensor's rows to the way that they are shown."""
        orientation = _ORIENTATIONS[self.raw.sizes.flip]
        return np.ascontiguousarray(Picture(values, orientation=orientation).upright().pixels)

    def counts(self) -> Pixels:
        """Return the mosaic as it is stored, as `(H, W, 1)`."""
        return np.array(self.raw.raw_image_visible[..., None])

    def pattern(self) -> str | None:
        """Return the colours of the upright mosaic, or None for a grey sensor."""
        if len(self.raw.raw_pattern) == 1:
            return None
        return self._letters(self.upright(self.raw.raw_colors_visible[..., None]))

    def mosaic(self) -> Picture:
        """Return the upright counts above black. Once they have three colours, they develop."""
        black = np.array(self.raw.black_level_per_channel, np.float32)
        signal = self.counts() - black[self.raw.raw_colors_visible[..., None]]
        return Picture(self.upright(signal), native={"developed": True}, develop=self._develop)

    def _develop(self, signal: Pixels) -> Picture:
        balance = np.array(self.raw.camera_whitebalance[:3])
        if not balance.min() > 0:
            balance = np.array(self.raw.daylight_whitebalance[:3])
        span = self.raw.white_level - min(self.raw.black_level_per_channel)
        # Clipping after the balance keeps burnt highlights white.
        balanced = (signal * (balance / balance.min() / span).astype(np.float32)).clip(0, 1)
        linear = (balanced @ self._to_srgb().T.astype(np.float32)).clip(0, 1)
        white = float(np.quantile(linear, _UNCLIPPED, axis=(0, 1)).max()) or 1
        linear = (linear / white).clip(0, 1)
        shown = np.where(linear < 0.0031308, 12.92 * linear, 1.055 * linear ** (1 / 2.4) - 0.055)
        return Picture(np.round(65535 * shown).astype(np.uint16), native={"developed": True})

    def _to_srgb(self) -> Pixels:
        """Return the file's own matrix, or else the one that LibRaw knows for its camera."""
        if (own := self.raw.color_matrix[:, :3]).any():
            return own
        if not (of_srgb := self.raw.rgb_xyz_matrix[:3] @ _XYZ_OF_SRGB).any():
            return np.eye(3)
        return np.linalg.inv(of_srgb / of_srgb.sum(1, keepdims=True))
