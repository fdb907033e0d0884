"""Quality of a `(channels, H, W)` estimate, clipped to the range 0 to `peak`."""

import kornia
from torch import Tensor

SSIM_WINDOW = 11


def psnr(estimate: Tensor, truth: Tensor, peak: float = 255.0) -> float:
    """Return the peak signal-to-noise ratio in decibels."""
    return float(kornia.metrics.psnr(estimate.double().clamp(0, peak), truth.double(), peak))


def ssim(estimate: Tensor, truth: Tensor, peak: float = 255.0) -> float:
    """Return the mean structural similarity."""
    pair = (picture.float()[None] / peak for picture in (estimate.clamp(0, peak), truth))
    window = min(SSIM_WINDOW, (min(truth.shape[1:]) - 1) | 1)
    return float(kornia.metrics.ssim(*pair, window, padding="valid").mean())
