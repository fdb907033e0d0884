"""The background level: the sky behind stars, or the even glow behind a specimen."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchpatch.ops.filters import box_mean
from torchpatch.ops.resampling import downsample, upsample

CELL = {1: 512, 2: 32, 3: 16}
SMOOTHING = {1: 15, 2: 5, 3: 3}
# In sigmas of the smoothed data: what is above the background, and what is clearly below it.
ABOVE, BELOW = 2.0, 5.0
LEAST_BARE, MOST_BELOW = 0.2, 0.003  # Shares of the picture.
HAZE = 3.0  # A factor on the haze of the visible excess, which is only part of the flux behind it.
ROUNDS = 8


def find_background(pictures: Tensor, variance: Tensor, blur: Callable[[Tensor], Tensor]) -> Tensor:
    """Return the smooth level that much of each picture lies at and nothing under, or else -inf.

    It varies from cell to cell if the picture allows, and is else one level for each channel.
    The haze that the `blur` spreads from brighter things is no part of it.
    """
    ndim, axes = pictures.ndim - 2, tuple(range(1, pictures.ndim))
    box = (SMOOTHING[ndim],) * ndim
    smooth = box_mean(pictures.detach(), box)
    sigma = (box_mean(variance.to(smooth).expand_as(smooth), box) / box[0] ** ndim).sqrt()
    found = torch.full_like(smooth, -torch.inf)
    for side in (max(pictures.shape[2:]), CELL[ndim]):
        level = _sigma_clipped_mean(smooth, sigma, side)
        bare = ((smooth - level).abs() < ABOVE * sigma).float().mean(axes, keepdim=True)
        below = (smooth < level - BELOW * sigma).float().mean(axes, keepdim=True)
        if (fits := (bare > LEAST_BARE) & (below < MOST_BELOW)).any():
            excess = (smooth - level) * (smooth > level + BELOW * sigma)
            haze = _sigma_clipped_mean(blur(excess), sigma, side).clamp(min=0)
            found = (level - HAZE * haze).where(fits, found)
    return found


def _sigma_clipped_mean(smooth: Tensor, sigma: Tensor, side: int) -> Tensor:
    """Average each cell again and again, without what stands above the last average."""
    space, kept = smooth.shape[2:], torch.ones_like(smooth)
    for _ in range(ROUNDS):
        sums, shares = (downsample(one, side, len(space)) for one in (smooth * kept, kept))
        # A cell that is all source takes its neighbours' level.
        around = (3,) * len(space)
        cells = (sums + 0.1 * box_mean(sums, around)) / (shares + 0.1 * box_mean(shares, around))
        level = upsample(cells.nan_to_num(0), space, side)
        kept = (smooth <= level + ABOVE * sigma).to(smooth.dtype)
    return level
