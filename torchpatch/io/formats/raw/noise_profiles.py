"""DNG's NoiseProfile: for each colour, variance = slope * signal + offset, where white is one."""

import numpy as np

from torchpatch.io.formats.raw import codes
from torchpatch.io.formats.tiff.tags import DOUBLE, Tag, numeric
from torchpatch.io.picture import Pixels
from torchpatch.io.sensor import Sensor, tiled

_ROWS = 192  # So many rows of the picture are enough for a line's two numbers.
_BINS, _ROUNDS = 16, 5
_LEAST_SLOPE = 1e-12  # Adobe's reader refuses a profile whose slope is zero.


def stated(sensor: Sensor) -> tuple[float, float] | None:
    """Return the file's gain and read variance in counts, as the mean of its colours."""
    values = codes.values_of(sensor.raw_tags.get(codes.NOISE_PROFILE))
    if not values.size or values.size % 2 or not np.isfinite(values).all():
        return None
    slope, offset = values.reshape(-1, 2).mean(0).tolist()
    return (slope * sensor.span, max(offset, 0) * sensor.span**2) if slope > 0 else None


def fitted(sensor: Sensor, result: Pixels, variance: Pixels, step: float) -> Tag:
    """Return the profile of a result with this variance, which is stored in `step`s of a count."""
    (height, width, samples), span = result.shape, sensor.span
    rows = np.unique(np.random.default_rng(0).integers(height, size=_ROWS))
    rows = np.arange(height) if height <= _ROWS else rows
    signals = (result[rows] - sensor.black) / span
    variances = (variance[rows] + step**2 / 12) / span**2
    colours = np.broadcast_to(np.arange(samples), signals.shape)
    if sensor.cells is not None and samples == 1:
        colours = tiled(sensor.cells, slice(0, len(sensor.cells)), width)[rows % len(sensor.cells)]
        colours = colours[..., None]
    usable = np.isfinite(variances) & (signals < 0.99)  # Clipped samples have no noise.
    lines = [
        _line(signals[own], variances[own]) if own.any() else (_LEAST_SLOPE, 0.0)
        for own in (usable & (colours == c) for c in range(len(sensor.colours) or 1))
    ]
    return numeric(DOUBLE, lines)


def _line(signals: Pixels, variances: Pixels) -> tuple[float, float]:
    """Fit the mean variance at each level, by relative error, so that the shadows count too."""
    from scipy.optimize import nnls  # It is slow to import, and every command loads this module.

    bins = np.array_split(np.argsort(signals), min(_BINS, len(signals)))
    levels, means = (np.array([v[b].mean(dtype=float) for b in bins]) for v in (signals, variances))
    terms, scale = np.column_stack([levels.clip(min=0), np.ones(len(bins))]), means
    for _ in range(_ROUNDS):  # Errors relative to the means themselves would favour the low ones.
        slope, offset = line = nnls(terms / scale[:, None], means / scale)[0]
        scale = np.maximum(terms @ line, means.min())
    return max(slope, _LEAST_SLOPE), offset
