"""The sky behind stars, or the even glow behind a specimen."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchpatch.ops.filters import box_mean
from torchpatch.ops.resampling import downsample, upsample

CELL = {1: 512, 2: 32, 3: 16}
SMOOTHING = {1: 15, 2: 5, 3: 3}
# In sigmas of the smoothed data: what is above the ground, and what is clearly below it.
ABOVE, BELOW = 2.0, 5.0
LEAST_BARE, MOST_BELOW = 0.2, 0.003  # Shares of the picture.
HAZE = 3.0  # On the haze of the visible excess, which is only part of the light behind it.
ROUNDS = 8


def find_ground(data: Tensor, variance: Tensor, blur: Callable[[Tensor], Tensor]) -> Tensor | None:
    """Return the smooth level that much of a picture lies at and nothing under, if there is one.

    It varies from cell to cell if the picture allows, and is else one level for each channel.
    The haze that the `blur` spreads from what stands on the ground is no part of it.
    """
    ndim, space = data.ndim - 1, tuple(data.shape[1:])
    box = (SMOOTHING[ndim],) * ndim
    smooth = box_mean(data.detach(), box)
    sigma = (box_mean(variance.to(data).expand_as(data), box) / SMOOTHING[ndim] ** ndim).sqrt()
    for side in (CELL[ndim], max(space)):
        ground = _clipped_mean(smooth, sigma, side)
        bare = ((smooth - ground).abs() < ABOVE * sigma).float().mean()
        below = (smooth < ground - BELOW * sigma).float().mean()
        if bare > LEAST_BARE and below < MOST_BELOW:
            excess = (smooth - ground) * (smooth > ground + BELOW * sigma)
            return ground - HAZE * _clipped_mean(blur(excess), sigma, side).clamp(min=0)
    return None


def _clipped_mean(smooth: Tensor, sigma: Tensor, side: int) -> Tensor:
    """Average each cell again and again, without what stands above the last average."""
    space = tuple(smooth.shape[1:])
    kept = torch.ones_like(smooth)
    for _ in range(ROUNDS):
        sums, shares = (
            downsample(smooth * kept, side, len(space)),
            downsample(kept, side, len(space)),
        )
        # A cell that is all source takes its neighbours' level.
        around = (3,) * len(space)
        cells = (sums + 0.1 * box_mean(sums, around)) / (shares + 0.1 * box_mean(shares, around))
        ground = upsample(cells.nan_to_num(0), space, side)
        kept = (smooth <= ground + ABOVE * sigma).to(smooth.dtype)
    return ground
