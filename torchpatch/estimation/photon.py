"""Gain and read noise, from how the noise grows with brightness."""

import numpy as np
from torch import Tensor

from torchpatch.estimation.blocks import Blocks
from torchpatch.estimation.white import quiet_variance, split_bands, white_sigma
from torchpatch.observation.noise.poisson import PoissonGaussian

BLOCKS, BINS, BLOCKS_PER_BIN = 16_000, 16, 120
OUTLIER = 0.08  # A bin this far above the line is mostly texture, and counts for less.


def noise_curve(picture: Tensor) -> tuple[np.ndarray, np.ndarray]:
    """Return rising brightnesses, and the noise variance at each."""
    blocks = Blocks.of(picture, BLOCKS // len(picture) + 1, photons=True)
    energies, means = blocks.energies().flatten(0, 1), blocks.mean.flatten()
    bins = min(len(means) // BLOCKS_PER_BIN, BINS)
    if bins < 3 or energies.shape[1] < 3:
        return np.zeros(0), np.zeros(0)
    low, high = split_bands(energies)
    parts = means.argsort().tensor_split(bins)
    levels = [float(means[part].mean()) for part in parts]
    variances = [quiet_variance(low[part], high[part], energies.shape[1], 3) for part in parts]
    return np.array(levels), np.array(variances) * blocks.unit**2


def fit_line(levels: np.ndarray, variances: np.ndarray) -> tuple[float, float]:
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


def poisson_gaussian(
    picture: Tensor, blocks: Blocks, curve: tuple[np.ndarray, np.ndarray] | None = None
) -> PoissonGaussian:
    """Return the model. One picture cannot tell a black level from read noise, so one is zero."""
    levels, variances = curve or noise_curve(picture)
    gain, intercept = fit_line(levels, variances) if variances.any() else (0.0, 0.0)
    if gain <= 0:
        return PoissonGaussian(0.0, white_sigma(picture, blocks) ** 2)
    # The darkest bin must keep a positive variance.
    intercept = max(intercept, 0.5 * variances[0] - gain * levels[0])
    return PoissonGaussian(gain, max(intercept, 0), max(-intercept / gain, 0), level=levels.mean())
