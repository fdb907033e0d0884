"""How a preview shows a picture: upright, in 8 bits, and with the same tones in every crop."""

from dataclasses import replace

import numpy as np

from torchpatch.cli import crops
from torchpatch.cli.crops import Crop
from torchpatch.io.display import to_bytes
from torchpatch.io.formats.raw.tones import ToneCurve
from torchpatch.io.picture import Picture, Pixels
from torchpatch.io.sensor import Sensor

MARGIN = 24  # A crop is restored with at least so many pixels around it.
ALIGNMENT = 48  # JPEG's blocks and every colour filter array repeat after so many pixels.
OVERVIEW = 2**19  # About so many pixels serve to set the tones, and to pick the crops.
STRETCH = (0.001, 0.999)  # Measured values are shown between these quantiles.


class View:
    """A picture as it is shown. An extent is a box of its stored pixels, and a box is upright.

    Attributes:
        shape: The rows and columns of the upright picture.
        profile: The ICC profile of what is shown.
    """

    def __init__(self, picture: Picture) -> None:
        sensor, stored = Sensor.of(picture), picture.stored()
        self._orientation = sensor.orientation if sensor else picture.orientation
        self._stored = stored.pixels.shape
        self.shape = crops.upright_shape(self._stored, self._orientation)
        self._step = next((n for n in (8, 4, 2) if np.prod(self.shape) >= n * n * OVERVIEW / 2), 1)
        # Whole squares of a mosaic are kept together, so that the overview is a mosaic too.
        period = len(sensor.cells) if sensor and sensor.cells is not None else 1
        rows, columns = (np.arange(n) // period % self._step == 0 for n in self._stored[:2])
        small = stored.pixels[rows][:, columns]
        values = self._values(replace(stored, pixels=small, valid=None).upright())
        self._curve = ToneCurve.of(values) if sensor else None
        self._range: tuple[float, float] = (0, picture.opaque)
        is_photograph = picture.channels == 3 and picture.pixels.dtype.kind == "u"
        if picture.pixels.dtype != np.uint8 and not is_photograph:
            low, high = np.nanquantile(np.where(np.isinf(values), np.nan, values), STRETCH)
            self._range = (low, high if high > low else low + 1)
        self._overview = self._shades(values).mean(-1)
        is_shown_as_is = picture.channels == values.shape[-1] and not sensor
        self.profile = picture.icc_profile if is_shown_as_is else None

    def picked(self) -> dict[str, Crop]:
        """Return a flat, a detailed and a dark box."""
        return crops.picked(self._overview, self._step, self.shape)

    def around(self, box: Crop) -> Crop:
        """Return the extent that must be restored for a box."""
        rows, columns = crops.turned(box, self.shape, crops.undoing(self._orientation))
        top, left = (max(s.start - MARGIN, 0) // ALIGNMENT * ALIGNMENT for s in (rows, columns))
        return (
            slice(top, min(rows.stop + MARGIN, self._stored[0])),
            slice(left, min(columns.stop + MARGIN, self._stored[1])),
        )

    def shown(self, picture: Picture, extent: Crop, box: Crop) -> Pixels:
        """Return the 8-bit pixels of a box, from the picture of its extent."""
        values, outer = self._values(picture), crops.turned(extent, self._stored, self._orientation)
        core = []
        for own, span, length in zip(box, outer, values.shape, strict=False):
            stretch = length / (span.stop - span.start)  # A sensor's pixels may not be square.
            core.append(slice(*(round(stretch * (n - span.start)) for n in (own.start, own.stop))))
        return to_bytes(self._shades(values[tuple(core)]))

    @staticmethod
    def _values(picture: Picture) -> Pixels:
        """Return grey or RGB values. A sensor's are linear light."""
        picture = picture.developed(linear=True)
        values = picture.pixels[..., : picture.channels].astype(np.float32)
        if picture.cmyk:
            return (picture.opaque - values[..., :3]) * (1 - values[..., 3:] / picture.opaque)
        return values if picture.channels == 3 else values.mean(-1, keepdims=True)

    def _shades(self, values: Pixels) -> Pixels:
        if self._curve:
            return self._curve.shown(values)
        low, high = self._range
        return np.nan_to_num((values - low) / (high - low)).clip(0, 1)
