"""Statistics of a small sample that tell a measured picture from a map, and check a noise map."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from torchpatch.io.picture import Pixels

SIDE = 512  # The sample is the middle of one frame, at most this wide.
FEW_LEVELS = 24  # Flags and exposure counts have fewer values, and a noisy picture has more.
# White noise has a second difference of 1.7 times its first, and photographs one above 0.8.
SMOOTH = 0.3
_MAD_OF_NORMAL = 0.6745
_BIN = 400  # A median of so many residuals is good to about a tenth.


def sample_box(shape: tuple[int, ...], letters: str) -> tuple[int | slice, ...]:
    """Return the index of the middle of the middle plane, for axes with these letters."""
    starts = [max(length - SIDE, 0) // 2 for length in shape]
    return tuple(
        slice(start, start + SIDE) if letter in "YX" else length // 2
        for start, length, letter in zip(starts, shape, letters, strict=True)
    )


def true_values(stored: Pixels, blank: float | None, scale: float, offset: float) -> Pixels:
    """Return floats in true units, with NaN where there is no data."""
    values = stored.astype(np.result_type(stored.dtype, np.float32)) * scale + offset
    return values if blank is None else np.where(stored == blank, np.nan, values)


def _median(values: Pixels) -> float:
    finite = values[np.isfinite(values)]
    return float(np.median(finite)) if finite.size else np.nan


@dataclass(frozen=True)
class Appearance:
    """What a plane of true values, with NaN for no data, looks like."""

    plane: Pixels

    @cached_property
    def values(self) -> Pixels:
        """The plane without its background, such as the zeros around a mosaic."""
        values = np.where(np.isfinite(self.plane), self.plane, np.nan).astype(float)
        level, count = self._counts
        is_padded = len(level) > FEW_LEVELS and 4 * count.max() > count.sum()
        return np.where(values == level[count.argmax()], np.nan, values) if is_padded else values

    @cached_property
    def _counts(self) -> tuple[Pixels, Pixels]:
        return np.unique(self.plane[np.isfinite(self.plane)], return_counts=True)

    @property
    def is_empty(self) -> bool:
        """Whether the sample shows nothing, so that nothing follows from it."""
        return not len(self._counts[0])

    @cached_property
    def is_discrete(self) -> bool:
        """Whether it has few values, or regions of one value each, as flags and labels do."""
        steps = [np.diff(self.values, axis=axis) for axis in (0, 1)]
        flat = all(_median(abs(step)) == 0 for step in steps)
        return (len(self._counts[0]) <= FEW_LEVELS or flat) and not self._is_counts

    @property
    def _is_counts(self) -> bool:
        """Whether it shows something in a few photons, whose variance is their mean."""
        levels = self._counts[0]
        if len(levels) < 4 or not np.array_equal(levels[:4], range(4)):
            return False
        mean, local = np.nanmean(self.plane), np.nanmean(np.diff(self.plane) ** 2) / 2
        return bool(0.8 * mean < local < 1.25 * mean and np.nanvar(self.plane) > 1.1 * local)

    @cached_property
    def is_smooth(self) -> bool:
        """Whether it is free of noise and texture, as a fitted background or a coordinate is."""
        first, second = (
            sum(_median(abs(np.diff(self.values, order, axis))) for axis in (0, 1))
            for order in (1, 2)
        )
        return second < SMOOTH * first

    @cached_property
    def residual(self) -> Pixels:
        """The second difference along both axes, which has the variance of white noise."""
        return np.diff(np.diff(self.values, 2, 0), 2, 1) / 6

    @cached_property
    def noise(self) -> float:
        """The noise's standard deviation, by the median of Immerkær's residual."""
        return _median(abs(self.residual)) / _MAD_OF_NORMAL

    @property
    def is_featureless(self) -> bool:
        """Whether it varies no more across the plane than from one pixel to the next."""
        spread = _median(abs(self.values - _median(self.values))) / _MAD_OF_NORMAL
        return spread < 1.5 * self.noise

    def shares_noise(self, other: "Appearance") -> bool:
        """Return whether one was computed from the other, so that their noise has one sign."""
        products = self.residual * other.residual
        return abs(float(np.sign(products[np.isfinite(products)]).sum())) > 0.8 * products.size

    def noise_over(self, sigma: Pixels) -> Pixels:
        """Return the noise found over the noise stated, from the quietest pixels to the noisiest.

        Texture adds to each ratio. The result is empty if too few pixels have both.
        """
        # The residual's variance is the stated one, weighted by the squares of its filter.
        variance = sigma.astype(float) ** 2
        variance = variance[:-2] + 4 * variance[1:-1] + variance[2:]
        stated = np.sqrt(variance[:, :-2] + 4 * variance[:, 1:-1] + variance[:, 2:]) / 6
        usable = np.isfinite(self.residual) & np.isfinite(stated) & (stated > 0)
        ratios = (abs(self.residual[usable]) / stated[usable])[np.argsort(stated[usable])]
        if len(ratios) < _BIN // 8:
            return np.empty(0)
        bins = np.array_split(ratios, int(np.clip(len(ratios) // _BIN, 1, 4)))
        return np.array([np.median(part) for part in bins]) / _MAD_OF_NORMAL
