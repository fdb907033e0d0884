"""Conditioning on a patch's known pixels one by one, as a Kalman filter does: a program a pair."""

import torch
import triton.language as tl
from torch import Tensor

from torchpatch.backends import tensor
from torchpatch.backends.interface import RIDGE_FLOOR, Conditioned, Pairs
from torchpatch.backends.triton.launching import kernel, launch, padded, swept, to_fixed

MOST_PIXELS = 128
WARPS = {16: 1, 32: 2, 64: 8, 128: 16}
FLOOR = tl.constexpr(RIDGE_FLOOR)
# The floor keeps a precision under a million in its pixels' own units, which leaves these bits.
BITS = 42


def condition(
    pairs: Pairs, shift: bool = False, variance: bool = False, weights: Tensor | None = None
) -> Conditioned:
    """See `Backend.condition`."""
    count, pixels, new = len(pairs.model), pairs.values.shape[1], pairs.values.new_empty
    if pixels > MOST_PIXELS or not count or any(x.dtype != torch.float32 for x in pairs[:4]):
        return tensor.condition(pairs, shift, variance, weights)
    pairs, side = Pairs(*(field.contiguous() for field in pairs)), padded(pixels)
    found = new(count), new(count), new(count * shift, pixels), new(count * variance, pixels)
    outputs = (one if len(one) else None for one in found)
    launch(_condition, count, *pairs, *outputs, pixels, side=side, num_warps=WARPS[side])
    if weights is None:
        return Conditioned(*found, new(0, pixels, pixels))
    spreads = pairs.covariances.diagonal(dim1=1, dim2=2)
    units = (spreads + pairs.noise_variance.min().nan_to_num(posinf=1)).sqrt().contiguous()
    total = weights.abs().sum().clamp(min=1e-30)
    sums = torch.zeros_like(pairs.covariances, dtype=torch.int64)
    given = pairs.covariances, *pairs[3:], (weights / total * 2.0**BITS).float(), units, sums
    launch(_add_precisions, count, *given, pixels, side=side, num_warps=WARPS[side])
    unit = total * 0.5**BITS / (units[:, :, None] * units[:, None])
    return Conditioned(*found, sums * unit.float())


@kernel
def _condition(
    means: tl.tensor,
    covariances: tl.tensor,
    values: tl.tensor,
    noise_variance: tl.tensor,
    models: tl.tensor,
    patches: tl.tensor,
    log_determinants: tl.tensor,
    distances: tl.tensor,
    shifts: tl.tensor,
    variances: tl.tensor,
    pixels: tl.tensor,
    side: tl.constexpr,
) -> None:
    pair, index = tl.program_id(0).to(tl.int64), tl.arange(0, side)
    model = tl.load(models + pair).to(tl.int64) * pixels
    patch, inside = tl.load(patches + pair).to(tl.int64) * pixels, index < pixels
    covariances += model * pixels
    within = inside[:, None] & inside[None, :]
    covariance = tl.load(covariances + index[:, None] * pixels + index[None, :], within, 0.0)
    shift = tl.zeros([side], tl.float32)
    log_determinant, distance = tl.zeros([], tl.float32), tl.zeros([], tl.float32)
    for pixel in range(pixels):
        noise = tl.load(noise_variance + patch + pixel)
        if noise < float("inf"):
            column = tl.sum(tl.where(index[None, :] == pixel, covariance, 0.0), 1)
            noise += tl.load(covariances + pixel * (pixels + 1)) * FLOOR
            spread = tl.sum(tl.where(index == pixel, column, 0.0)) + noise
            surprise = tl.load(values + patch + pixel) - tl.load(means + model + pixel)
            surprise -= tl.sum(tl.where(index == pixel, shift, 0.0))
            shift += column * (surprise / spread)
            covariance -= column[:, None] * (column / spread)[None, :]
            log_determinant += tl.log(spread)
            distance += surprise * surprise / spread
    tl.store(log_determinants + pair, log_determinant)
    tl.store(distances + pair, distance)
    if shifts is not None:
        tl.store(shifts + pair * pixels + index, shift, inside)
    if variances is not None:
        left = tl.sum(tl.where(index[:, None] == index[None, :], covariance, 0.0), 1)
        tl.store(variances + pair * pixels + index, tl.maximum(left, 0.0), inside)


@kernel
def _add_precisions(
    covariances: tl.tensor,
    noise_variance: tl.tensor,
    models: tl.tensor,
    patches: tl.tensor,
    weights: tl.tensor,
    units: tl.tensor,
    sums: tl.tensor,
    pixels: tl.tensor,
    side: tl.constexpr,
) -> None:
    pair, index = tl.program_id(0).to(tl.int64), tl.arange(0, side)
    model = tl.load(models + pair).to(tl.int64) * pixels
    patch, inside = tl.load(patches + pair).to(tl.int64) * pixels, index < pixels
    noise = tl.load(noise_variance + patch + index, inside, float("inf"))
    known, places = noise < float("inf"), index[:, None] * pixels + index[None, :]
    both = known[:, None] & known[None, :]
    covariance = tl.load(covariances + model * pixels + places, both, 0.0)
    # A missing pixel becomes an independent unit variable.
    diagonal = tl.where(known, noise, 1.0)[:, None] + covariance * FLOOR
    covariance += tl.where(index[:, None] == index[None, :], diagonal, 0.0)
    precision, weight = swept(covariance, pixels, side), tl.load(weights + pair)
    unit = tl.load(units + model + index, known, 0.0)
    for row in range(pixels):  # All rows' addresses at once would not fit in the registers.
        if tl.load(noise_variance + patch + row) < float("inf"):
            own = tl.sum(tl.where(index[None, :] == row, precision, 0.0), 1)
            terms = to_fixed(own * unit * (tl.load(units + model + row) * weight))
            tl.atomic_add(sums + (model + row) * pixels + index, terms, known, "relaxed")
