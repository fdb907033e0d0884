"""Whether a camera's tone curve was applied after the blur, which happens in linear light.

The curve is `light = (value - origin) ** GAMMA`, as sRGB's is above its deepest shadows. Under the
right one, the frequencies that the kernel removes hold only noise. Their likelihood does not depend
on a model of the scene, and the curve's Jacobian puts it in the data's own units.
"""

import itertools
import math

import torch
from torch import Tensor
from torch.fft import rfft2
from torch.nn import functional

from torchpatch.estimation.blur.periodic import Periodic, gradient, power
from torchpatch.estimation.noise.white import white_sigmas
from torchpatch.ops.batches import among, per_entry
from torchpatch.ops.filters import dilate

GAMMA, SRGB_LIFT = 2.4, 0.055
# The origins that are tried lie this many spans of the data under its lowest value. The first is a
# mild curve, which decides whether there is any.
LIFTS = (1.2, 0.5, 0.2)
# Clear evidence: twice the NLL of a pixel falls by this much, and by this many standard errors.
# Simulated blurs without a curve, and Levin's linear captures, stay under one or the other.
LEAST_GAIN, LEAST_ERRORS = 0.004, 3.0
# The scene leaks into the score, which therefore underrates a lift by up to this factor.
UNDERRATED = 8.0
LEAST_NOISE, NOISE_SHARE = 3e-4, 0.1  # A frequency counts as removed under these, as for a kernel.
SIDE, CELL, FEWEST_CELLS = 224, 8, 16  # The region that is judged, and its cells of one variance.
MOST_NOISE = 0.03  # Of the span. Stronger noise is seldom a camera's, and bends under the curve.
CLIPPED = 0.99


@torch.no_grad()
def find_origins(
    batch: Tensor, kernel: Tensor, least_gain: float = LEAST_GAIN
) -> list[float | None]:
    """Return the origin of each `(channels, H, W)` picture's tone curve, or None for no curve."""
    border = max(kernel.shape) + 1
    if math.prod(max(n - 2 * border, 0) // CELL for n in batch.shape[2:]) < FEWEST_CELLS:
        return [None] * len(batch)
    region = _busiest(batch, SIDE + 2 * border)
    low = batch.amin((1, 2, 3), True) if batch.is_floating_point() else _lowest(batch)
    span = region.amax((1, 2, 3), keepdim=True) - low
    unit = ((region - low) / span).nan_to_num(0, 0, 0).float()
    gain, error = _gains(unit, kernel, LIFTS[:1])
    clear = gain[0] > (LEAST_ERRORS * error[0]).clamp(min=least_gain)
    best = among(clear, unit, lambda own: _gains(own, kernel, LIFTS)[0].argmax(0).tolist())
    if all(index is None for index in best):
        return [None] * len(batch)
    ends = torch.cat([low, span], 1).flatten(1).tolist()
    return [
        None if n is None else _origin(LIFTS[n], *own) for n, own in zip(best, ends, strict=True)
    ]


def _lowest(batch: Tensor) -> Tensor:
    """Unsigned integers of 16 bits and more have no minimum in torch."""
    return (batch if batch.dtype == torch.uint8 else batch.float()).amin((1, 2, 3), True).float()


def _origin(lift: float, low: float, span: float) -> float:
    """Take sRGB's origin for a black of zero, as far as the score allows."""
    usual = (low + SRGB_LIFT * (low + span)) / span
    return low - span * min(max(usual, lift / UNDERRATED, SRGB_LIFT), lift)


def _busiest(batch: Tensor, side: int) -> Tensor:
    """Return, of nine regions spread over each picture, the one with the strongest edges."""
    starts = [sorted({max(n - side, 0) * i // 2 for i in range(3)}) for n in batch.shape[2:]]
    crops = torch.stack(
        [batch[..., y : y + side, x : x + side] for y, x in itertools.product(*starts)], 1
    )
    crops = crops.to(torch.promote_types(crops.dtype, torch.float32))
    coarse = crops[..., ::4, ::4]
    edges = coarse.diff(dim=3).abs().mean((2, 3, 4)) + coarse.diff(dim=4).abs().mean((2, 3, 4))
    return crops[torch.arange(len(batch), device=batch.device), edges.argmax(1)]


def _gains(unit: Tensor, kernel: Tensor, lifts: tuple[float, ...]) -> tuple[Tensor, Tensor]:
    """Return how far each lift lowers twice each picture's mean NLL, and the standard error."""
    (height, width), border = unit.shape[2:], max(kernel.shape) + 1
    canvas = Periodic(unit, border + 3)
    slopes = gradient(functional.avg_pool2d(unit, 2, 1))[..., :-1, :-1]
    detail = 2 * slopes.square().mean((0, 2, 3, 4)).view(-1, 1, 1, 1)
    sigma = per_entry(white_sigmas(unit), unit)
    noise = sigma.square() / detail.clamp(min=1e-12)
    ridge = (LEAST_NOISE + NOISE_SHARE * noise) * canvas.gradient_power
    removed = ridge / (power(canvas.transfer(kernel)) + ridge + 1e-12)
    reach = rfft2(canvas.picture(removed).square())
    trusted = 1 - dilate((unit > CLIPPED).float(), 2)

    def filtered(picture: Tensor, gains: Tensor) -> Tensor:
        return canvas.picture(rfft2(canvas.extended(picture)) * gains)[..., :height, :width]

    def by_cell(picture: Tensor) -> Tensor:
        return functional.avg_pool2d(picture[..., border:-border, border:-border], CELL)

    def nll(light: Tensor, variance: Tensor) -> Tensor:
        return (by_cell(trusted * filtered(light, removed).square() / variance) + 1e-12).log()

    plain, weight = nll(unit, reach[..., :1, :1].real.clamp(min=1e-12)), by_cell(trusted)
    gains = []
    for lift in lifts:
        slope = (unit + lift) ** (GAMMA - 1)
        variance = filtered((GAMMA * slope).square(), reach).clamp(min=1e-12)
        gains.append(plain - nll(slope * (unit + lift), variance))
    each, weight = torch.stack(gains), weight / weight.sum((1, 2, 3), True).clamp(min=1e-6)
    mean = (each * weight).sum((2, 3, 4), True)
    # The channels of a cell see the same edges, so they count as one sample.
    error = ((each - mean) * weight).sum(2).square().sum((2, 3)).sqrt()
    return mean.flatten(1) * (sigma.flatten() < MOST_NOISE), error
