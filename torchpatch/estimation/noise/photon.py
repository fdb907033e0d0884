"""Poisson-Gaussian noise: gain and read noise, from the photon transfer curve of one picture."""

import math
from typing import NamedTuple

import numpy as np
from torch import Tensor

from torchpatch.estimation.noise.batching import to_numpy
from torchpatch.estimation.noise.blocks import Bins, Blocks
from torchpatch.estimation.noise.likelihood import Fits
from torchpatch.estimation.noise.white import quiet_variances, split_bands
from torchpatch.observation.noise.poisson import MOST_READ_PHOTONS, PoissonGaussian

BLOCKS, BINS, BLOCKS_PER_BIN = 16_000, 16, 120  # The blocks are binned by brightness.
OUTLIER = 0.08  # A bin this far above the line is mostly texture, and counts for less.
DEEPEST = 6.0  # In sigmas. Read noise goes so far under zero once in a billion samples.
UNDER_BLACK = 0.5  # The darkest sample may lie under black by this share of its way to the mean.
SPARSE = 0.002  # So many samples are zero at six photons. With more, the curve is exact enough.
COUNTED = 0.25  # Room for the fit's error. Counts in twice the step would be off by a half.


class NoiseCurve(NamedTuple):
    """The noise level function: rising brightnesses, and the variance at each, if it is known."""

    levels: np.ndarray
    variances: np.ndarray

    def model(self) -> PoissonGaussian | None:
        """Return the model, if the noise grows with the brightness.

        One picture cannot tell a black level from read noise, so one of them is zero.
        """
        levels, variances = self
        gain, intercept = _fit_line(levels, variances) if variances.any() else (0.0, 0.0)
        if gain <= 0:
            return None
        # The darkest bin must keep a positive variance.
        intercept = max(intercept, 0.5 * variances[0] - gain * levels[0])
        black_level = max(-intercept / gain, 0)
        return PoissonGaussian(gain, max(intercept, 0), black_level, level=levels.mean())


def noise_curves(pictures: Tensor) -> list[NoiseCurve]:
    """Return each picture's curve."""
    blocks = Blocks.of(pictures, BLOCKS // pictures.shape[1] + 1, photons=True)
    if (frequencies := len(blocks.basis) - 1) < 3:
        return [NoiseCurve(np.zeros(0), np.zeros(0))] * len(pictures)
    means, usable = blocks.mean.flatten(1), blocks.usable[..., None].expand_as(blocks.mean)
    bins = Bins.of(means, usable.flatten(1), BLOCKS_PER_BIN, BINS)
    low, high = (bins.sort(band.flatten(1)) for band in split_bands(blocks.coefficients))
    found = bins.sort(means).nanmean(2), quiet_variances(low, high, frequencies, 3), blocks.unit
    levels, variances, units, counts = to_numpy(*found, bins.counts())
    levels, variances, units = levels.astype(float), variances.astype(float), units.astype(float)
    counts = counts * (counts >= 3)
    return [
        NoiseCurve(levels[n, :c], variances[n, :c] * units[n] ** 2) for n, c in enumerate(counts)
    ]


def _fit_line(levels: np.ndarray, variances: np.ndarray) -> tuple[float, float]:
    """Return the slope and intercept that fit the variances, in relative terms and robustly."""
    centre, width = levels.mean(), np.ptp(levels) or 1.0
    expected = np.maximum(variances, 1e-3 * variances.max())
    weights = np.ones_like(levels)
    design = np.stack([(levels - centre) / width, weights], 1)
    for _ in range(10):
        scale = weights / expected
        slope, middle = np.linalg.lstsq(design * scale[:, None], variances * scale)[0]
        expected = np.maximum(design @ (slope, middle), 0.3 * variances + 1e-3 * variances.max())
        weights = 1 / np.hypot(1, (variances / expected - 1) / OUTLIER)
    return float(slope / width), float(middle - slope / width * centre)


def are_counts(fits: Fits) -> bool:
    """Return whether a picture holds sparse counts: in its steps, the variance is the mean."""
    fit = fits.of["photon", False]
    variance, flux = fit.intercept + fit.slope * fits.level, fits.level - fits.lowest
    return fits.at_lowest > SPARSE and abs(variance - fits.step * flux) < COUNTED * variance


def photon_model(fits: Fits, curve: NoiseCurve) -> PoissonGaussian:
    """Return the curve's model, or the likelihood's where the curve is too short or flat."""
    fit = fits.of["photon", False]
    flux = fits.level - fits.lowest
    variance = max(fit.intercept + fit.slope * fits.level, 0)
    if are_counts(fits):  # They need no fit, and any error would bias them.
        return PoissonGaussian(fits.step, 0.0, fits.lowest, level=fits.level)
    model = curve.model()
    # The transform cuts off all that lies under the black level, so the data must lie above it.
    if model and model.black_level - fits.lowest > UNDER_BLACK * flux:
        model = None
    if model and model.stabiliser():
        # Data far under zero has a black level there, which passed for read noise.
        if fits.lowest < -DEEPEST * math.sqrt(model.read_variance) and not model.black_level:
            black_level = min(model.black_level - model.read_variance / model.gain, fits.lowest)
            return PoissonGaussian(model.gain, 0.0, black_level, level=fits.level)
        return model
    gain = max(fit.slope, math.sqrt(variance / MOST_READ_PHOTONS) * 10)
    read_variance = max(variance - gain * flux, 0)
    black_level = fits.level - (variance - read_variance) / gain if gain else 0.0
    return PoissonGaussian(gain, read_variance, black_level, level=fits.level)
