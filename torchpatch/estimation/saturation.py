"""Samples that reached the sensor's limit, and so say only "at least this much"."""

import math

import torch
from torch import Tensor

from torchpatch.backends.devices import widen
from torchpatch.ops.filters import box_mean

FEWEST = 6  # Equal highest values. Noise alone seldom gives two.
PILE = 3.0  # How much more often than the next lower value. Few photons give equal counts too.
NOISE_REACH = 2.5  # In sigmas.


def saturation_levels(pictures: Tensor) -> Tensor:
    """Return the value at which each picture's samples pile up at the top, or else infinity."""
    if pictures.is_complex():
        return torch.full((len(pictures),), math.inf, device=pictures.device)
    values = pictures.detach().flatten(1).float()
    top = values.amax(1, keepdim=True)
    at_top = values == top
    below = values.where(~at_top, -torch.inf).amax(1, keepdim=True)
    piled = at_top.sum(1) >= (PILE * (values == below).sum(1)).clamp(min=FEWEST)
    if pictures.dtype in (torch.uint8, torch.uint16):
        piled |= top[:, 0] == torch.iinfo(pictures.dtype).max
    # A constant picture is taken as it is: else nothing of it would be known.
    return top[:, 0].where(piled & below[:, 0].isfinite(), math.inf)


def find_ceiling(data: Tensor) -> float | None:
    """Return the one saturation level of all of `data`, if it has any."""
    level = float(saturation_levels(data[None]))
    return None if math.isinf(level) else level


def saturated(pictures: Tensor, ceilings: Tensor, variance: Tensor) -> Tensor:
    """Return where the scene of a batch may be far brighter than its saturation levels.

    White paper touches the ceiling only through its noise. Those samples are good measurements.
    """
    at_top = pictures.detach().float() >= ceilings
    box = (5,) * (pictures.ndim - 2)
    share = box_mean((~at_top).to(pictures.dtype), box)
    deficit = (ceilings - pictures.detach()).clamp(min=0)
    close = (deficit < NOISE_REACH * variance.sqrt()) & ~at_top
    return at_top & ~(box_mean(close.to(pictures.dtype), box) > 0.1 + 0.3 * share)


def without_lights(picture: Tensor, sigma: float) -> Tensor:
    """Replace saturated samples by their surroundings: their outlines would pass for error."""
    if (ceiling := find_ceiling(picture.nan_to_num(-torch.inf))) is None:
        return picture
    ceilings, sigmas = picture.new_full((), ceiling), widen(picture.new_ones(())) * sigma
    (lights,) = saturated(picture[None], ceilings, sigmas.square())
    if not lights.any():
        return picture
    box, kept = (9,) * (picture.ndim - 1), (~lights).to(picture.dtype)
    return picture.where(
        ~lights, (box_mean(picture * kept, box) + 1e-3 * picture) / (box_mean(kept, box) + 1e-3)
    )
