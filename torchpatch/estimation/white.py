"""The strength of white noise, from weak-texture blocks."""

import math

import torch
from torch import Tensor

from torchpatch.backends.devices import running_sum, widen
from torchpatch.estimation.blocks import Blocks

BLOCKS = 6000  # With these, sampling error is near 0.5% of sigma.
FEWEST_BLOCKS = 150
LOW_BAND = 0.55  # The share of the spectrum that judges a block's texture.
MEDIAN_TO_SIGMA = 1.4826  # The reciprocal of the median of a standard normal's magnitude.


def white_sigma(picture: Tensor, blocks: Blocks | None = None) -> float:
    """Return the noise's standard deviation.

    Low frequencies choose the blocks and high frequencies measure them. White noise is
    independent between the two, so choosing the quietest blocks does not bias the measure.
    """
    blocks = blocks or Blocks.of(picture, BLOCKS)
    energies = blocks.energies().flatten(0, 1)
    energies = energies[energies.sum(1) > 0]
    if len(energies) < 8 or energies.shape[1] < 3:
        return _from_neighbours(picture)
    low, high = split_bands(energies)
    return math.sqrt(quiet_variance(low, high, energies.shape[1])) * blocks.unit


def split_bands(energies: Tensor) -> tuple[Tensor, Tensor]:
    """Return the mean energy of the low and of the high frequencies."""
    split = max(int(energies.shape[-1] * LOW_BAND), 1)
    return energies[..., :split].mean(-1), energies[..., split:].mean(-1)


def quiet_variance(low: Tensor, high: Tensor, frequencies: int, leniency: float = 0.5) -> float:
    """Average `high` over the blocks whose `low` is no more than noise alone would give.

    `leniency` is the allowance, in standard deviations of `low`.
    """
    low, order = low.sort()
    counts = torch.arange(1, len(low) + 1, device=low.device)
    running = running_sum(widen(high[order])) / counts
    fewest = min(max(FEWEST_BLOCKS, len(low) // 50), (len(low) + 3) // 4)
    tolerance = 1 + leniency * math.sqrt(2 / (frequencies * LOW_BAND))
    kept = len(low)
    for _ in range(8):
        kept = max(int((low <= running[kept - 1] * tolerance).sum()), fewest)
    return float(running[kept - 1])


def pseudo_residual_sigma(picture: Tensor) -> float:
    """Return the robust spread of each pixel less the mean of its next neighbours."""
    axes = [axis for axis in range(1, picture.ndim) if picture.shape[axis] > 1]
    if not axes:
        return 0.0
    inner = (slice(None), *(slice(max(length - 1, 1)) for length in picture.shape[1:]))
    residuals = torch.stack([picture.diff(1, axis)[inner] for axis in axes]).sum(0)
    deviation = float((residuals - residuals.median()).abs().median())
    return MEDIAN_TO_SIGMA * deviation / math.sqrt(len(axes) ** 2 + len(axes))


def _from_neighbours(picture: Tensor) -> float:
    """Fall back on differences between known pixels, where too few blocks are whole."""
    values = widen(picture.detach())
    for order, norm in ((2, math.sqrt(6)), (1, math.sqrt(2))):
        gaps = torch.cat([values.diff(order, axis).flatten() for axis in range(1, values.ndim)])
        gaps = gaps[gaps.isfinite()]
        if len(gaps) >= 16:
            return MEDIAN_TO_SIGMA * float(gaps.abs().median()) / norm
    return 0.0
