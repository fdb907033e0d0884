"""Samples that a blur or a lens cannot have made, whatever the scene.

A cheap screen names the samples that stand far out, behind a cliff. Their excess over the
background is then fitted with non-negative light through the blur. A connected region whose excess
stays unexplained is a misfit.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchpatch.backends.devices import in_rising_order, move
from torchpatch.estimation.blur.alternation import nonnegative_descent
from torchpatch.observation.operators.blur import Blur
from torchpatch.ops.filters import box_mean, dilate, laplacian

# All were chosen on the gauntlet's tuning seeds, so that its scenes without a blemish stay whole.
# The bulk lies between this quantile and its opposite. A lamp covers more of a signal.
TAIL = {1: 0.15, 2: 0.03, 3: 0.03}
FENCE = 0.6  # A sample is far out if it lies this many spans of the bulk beyond it.
CLIFF = 3.0  # A cliff is this many times as high as the range of the samples at its foot.
LEAST_STEP = 0.15  # It is also higher than this share of the bulk's span,
LEAST_COUNTS = 16  # than this many of the data's smallest steps, such as photons,
LEAST_DIFFERENCES = 5.0  # and than this many median differences of neighbours, each about a sigma.
FOOT = {1: 10, 2: 2, 3: 1}  # The foot reaches this far, and so holds about two dozen samples.
# A mosaic's foot is twice as wide and spans more edges, and its colours miss small, faint specks.
MOSAIC_SPREAD, MOSAIC_STEP = 0.24, 4.0
UNEXPLAINED = 0.12  # The fit's squared error, over the excess's energy at the finest scale.
ABRUPT = 0.25  # Cliffs hold this share of that energy. At the rim of a bright star they hold none.
MOST_CLIFFS = 0.008  # A larger share of the samples is no blemish, but noise with heavy tails.
FIT_STEPS = 30
BULK_SAMPLES = 2**16


class Bulk(NamedTuple):
    """For each entry and channel: the fences around most samples, and the lowest cliff."""

    low: Tensor
    high: Tensor
    least_step: Tensor

    @classmethod
    def of(cls, values: Tensor) -> "Bulk":
        """Measure a batch, in which NaN stands for no measurement."""
        flat = values.flatten(2)
        stride = flat.shape[2] // BULK_SAMPLES | 1
        ranked = in_rising_order(flat[..., ::stride])
        last = (ranked.isfinite().sum(2, keepdim=True) - 1).clamp(min=0)
        tail = TAIL[values.ndim - 2]
        low, high = (ranked.gather(2, (last * share).long()) for share in (tail, 1 - tail))
        span = (high - low).amax(1, keepdim=True)
        span = span.where(span > 0, torch.inf)  # A blank field is no scale for what lies on it.
        quantum = (ranked - low).where(ranked > low, torch.inf).amin(2, keepdim=True)
        step = (LEAST_STEP * span).maximum(LEAST_COUNTS * quantum.nan_to_num(posinf=0))
        gaps = values.diff().flatten(2)[..., ::stride].abs().nan_to_num(torch.inf, torch.inf)
        middle = (gaps.isfinite().sum(2, keepdim=True) - 1).clamp(min=0) // 2
        usual = in_rising_order(gaps).gather(2, middle)
        step = step.maximum(LEAST_DIFFERENCES * usual)
        reach = (FENCE * span).maximum(step)
        shape = (*values.shape[:2], *[1] * (values.ndim - 2))
        return cls(*(field.view(shape) for field in (low - reach, high + reach, step)))


def suspects(values: Tensor, bulk: Bulk, lone: bool, coupled: bool) -> tuple[Tensor, Tensor]:
    """Return the samples that stand out, and those of them that are on a cliff.

    Args:
        values: A batch, in which NaN stands for no measurement.
        bulk: Of the whole pictures.
        lone: Whether a single peak or pit counts even inside the fences.
        coupled: Whether the channels are a mosaic's, so that a real peak shows in all of them.
    """
    ndim, out = values.ndim - 2, (values > bulk.high) | (values < bulk.low)
    if lone:
        for signed in (values, -values):
            signed = signed.nan_to_num(-torch.inf)
            out |= signed - _highest_neighbour(signed) > bulk.least_step
    if not out.any():
        return out, out
    usual = ~out & values.isfinite()
    ends = torch.stack([values, -values]).where(usual, -torch.inf)
    top, depth = dilate(ends, 1, ndim)
    spread = dilate(ends, 1 if coupled else FOOT[ndim], ndim).sum(0).clamp(min=0)
    least = bulk.least_step
    if coupled:
        spread, least = MOSAIC_SPREAD * spread.amax(1, keepdim=True), MOSAIC_STEP * least
    step = (values - top).maximum(-depth - values)
    cliffs = out & step.isfinite() & (step > (CLIFF * spread).maximum(least))
    cliffs &= cliffs.float().mean(tuple(range(1, values.ndim)), keepdim=True) < MOST_CLIFFS
    if cliffs.any():
        # A wide region is scene, under an inexact kernel, unless it dwarfs everything else.
        room, wide = bulk.high - bulk.low, thick(out)
        vast = ((values > bulk.high + room) | (values < bulk.low - room)).any(1, keepdim=True)
        out = out & ~(wide & (region_sums(wide, vast) == 0))
    return out, cliffs & out


def _highest_neighbour(values: Tensor) -> Tensor:
    """Return the maximum over the pixels that touch each one, at a side or a corner."""
    box, ring = values, torch.full_like(values, -torch.inf)
    for axis in range(2, values.ndim):
        beside, count = torch.full_like(values, -torch.inf), values.shape[axis] - 1
        beside.narrow(axis, 1, count).copy_(box.narrow(axis, 0, count))
        beside.narrow(axis, 0, count).clamp_(min=box.narrow(axis, 1, count))
        box, ring = box.maximum(beside), ring.maximum(beside)
    return ring


def background(values: Tensor, hidden: Tensor) -> Tensor:
    """Replace the hidden samples of a batch by the mean of the nearest others."""
    kept = (~hidden & values.isfinite()).to(values.dtype)
    seen, side, ndim = values.where(kept > 0, 0), 3, values.ndim - 2
    filled, done = seen, kept > 0
    while not done.all() and side < 6 * max(values.shape[2:]):
        total, share = (box_mean(field, (side,) * ndim) for field in (seen, kept))
        filled, done = filled.where(done, total / share.clamp(min=1e-30)), done | (share > 0)
        side *= 3
    return filled


def unexplained(excess: Tensor, out: Tensor, cliffs: Tensor, blur: Blur) -> Tensor:
    """Return the regions of `out` that end in cliffs, and whose excess no light can explain."""
    excess, ndim = excess.abs(), excess.ndim - 2
    excess = excess / excess.amax(tuple(range(1, excess.ndim)), keepdim=True).clamp(min=1e-30)
    excess, blur = excess.float(), blur.map_fields(lambda field: field)
    # Dividing by the row sums of the normal equations makes a step that cannot overshoot.
    wanted, reach = blur.adjoint(excess), blur.adjoint(blur(torch.ones_like(excess)))
    reach = reach.clamp(min=0.05 * reach.max())
    light = nonnegative_descent(
        lambda light: light + (wanted - blur.adjoint(blur(light))) / reach, excess, FIT_STEPS
    )
    error = (excess - blur(light)).square().sum(1, keepdim=True)
    energy = (excess * laplacian(excess, ndim)).sum(1, keepdim=True) / (2 * ndim)
    regions = dilate(out.any(1, keepdim=True), 1, ndim)
    height = excess.square().sum(1, keepdim=True)  # As a weight, it lets a region's top decide.
    abrupt = height * (height * cliffs.any(1, keepdim=True) - ABRUPT * energy.abs())
    fields = error - UNEXPLAINED * energy, abrupt
    return out & (region_sums(regions, torch.cat(fields, 1)) > 0).all(1, keepdim=True)


def lacking(misfits: Tensor, expected: Tensor, other: Tensor, reach: int) -> Tensor:
    """Return the misfits of whose `expected` flux another picture has under half, within reach."""
    regions = dilate(misfits.any(1, keepdim=True), reach, misfits.ndim - 2)
    seen = (other - background(other, regions.expand_as(other))).nan_to_num()
    fluxes = torch.stack([expected.sum(1), seen.sum(1)], 1) / expected.abs().max().clamp(min=1e-30)
    wanted, found = region_sums(regions, fluxes).split(1, 1)
    return misfits & (wanted * found < wanted.square() / 2)


def region_sums(regions: Tensor, fields: Tensor) -> Tensor:
    """Return at each pixel the sums of `fields` over its connected region, or zero outside all.

    `regions` has one channel. They are labelled on the host, for the whole batch at once.
    """
    from scipy import ndimage

    touching = np.zeros((3,) * (regions.ndim - 1))
    touching[1] = 1
    labels, _ = ndimage.label(regions[:, 0].cpu().numpy(), touching)
    sums = [
        np.bincount(labels.ravel(), field.ravel())[labels] * (labels > 0)
        for field in fields.float().cpu().numpy().swapaxes(0, 1)
    ]
    return move(torch.from_numpy(np.stack(sums, 1).astype(np.float32)), fields.device)


def thick(mask: Tensor) -> Tensor:
    """Return the regions that hold a box of four pixels a side, as no track or hot pixel does."""
    regions, ndim = mask.any(1, keepdim=True), mask.ndim - 2
    core = box_mean(regions.float(), (4,) * ndim) > 0.999
    return regions & (region_sums(regions, core) > 0)
