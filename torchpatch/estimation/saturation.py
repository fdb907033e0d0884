"""Samples that reached the sensor's limit, and so say only "at least this much"."""

import torch
from torch import Tensor

from torchpatch.ops.filters import box_mean

FEWEST = 6  # Equal highest values. Noise alone seldom gives two.
PILE = 3.0  # How much more often than the next lower value. Few photons give equal counts too.
NOISE_REACH = 2.5  # In sigmas.


def find_ceiling(data: Tensor) -> float | None:
    """Return the value at which samples pile up, if they do so at the highest."""
    if data.is_complex():
        return None
    if data.dtype in (torch.uint8, torch.uint16):
        limit = float(torch.iinfo(data.dtype).max)
        if (data.float() == limit).any():
            return limit
    values = data.detach().float()
    top = values.max()
    at_top = values == top
    below = values.where(~at_top, -torch.inf).max()
    piled = at_top.sum() >= (PILE * (values == below).sum()).clamp(min=FEWEST)
    return float(top) if piled and below.isfinite() else None


def saturated(values: Tensor, ceiling: float, variance: Tensor) -> Tensor | None:
    """Return where the light may be far above the ceiling, or None if nowhere.

    White paper touches the ceiling only through its noise. Those samples are good measurements.
    """
    at_top = values.detach().float() >= ceiling
    box = (5,) * (values.ndim - 1)
    share = box_mean((~at_top).to(values.dtype), box)
    deficit = (ceiling - values.detach()).clamp(min=0)
    close = (deficit < NOISE_REACH * variance.sqrt()) & ~at_top
    found = at_top & ~(box_mean(close.to(values.dtype), box) > 0.1 + 0.3 * share)
    return found if found.any() else None


def without_lights(picture: Tensor, sigma: float) -> Tensor:
    """Replace saturated samples by their surroundings: their outlines would pass for error."""
    ceiling = find_ceiling(picture.nan_to_num(-torch.inf))
    lights = None if ceiling is None else saturated(picture, ceiling, picture.new_tensor(sigma**2))
    if lights is None:
        return picture
    box, kept = (9,) * (picture.ndim - 1), (~lights).to(picture.dtype)
    return picture.where(
        ~lights, (box_mean(picture * kept, box) + 1e-3 * picture) / (box_mean(kept, box) + 1e-3)
    )
