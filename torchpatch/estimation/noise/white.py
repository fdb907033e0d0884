"""The strength of white noise, from the DCT of weak-texture blocks."""

import math
from functools import partial

import torch
from torch import Tensor

from torchpatch.backends.devices import median, nanmedian, running_sum, widen
from torchpatch.estimation.noise.batching import to_host
from torchpatch.estimation.noise.blocks import BLOCK_SIDE, Blocks
from torchpatch.observation.noise.neighbourhoods import MAD_TO_SIGMA
from torchpatch.ops.batches import in_turn, only

BLOCKS = 6000  # With these, sampling error is near 0.5% of sigma.
FEWEST_BLOCKS = 150  # At least so many are averaged, however much texture they have.
LOW_BAND = 0.55  # This share of the spectrum judges a block's texture.


def white_sigma(picture: Tensor) -> float:
    """Return the standard deviation of one picture's noise."""
    return white_sigmas(picture[None])[0]


def white_sigmas(pictures: Tensor, blocks: Blocks | None = None) -> list[float]:
    """Return the standard deviation of each picture's noise.

    Low frequencies choose the blocks and high frequencies measure them. White noise is
    independent between the two, so choosing the quietest blocks does not bias the measure.
    Complex noise has the variance `E |n|^2`.
    """
    if is_complex := pictures.is_complex():
        pictures = torch.cat([pictures.real, pictures.imag], 1) * 2**0.5
    count, fewest = BLOCKS, FEWEST_BLOCKS
    places = math.prod(max(length - BLOCK_SIDE[2] + 1, 1) for length in pictures.shape[2:])
    if blocks is None and pictures.ndim == 4 and 4 * FEWEST_BLOCKS <= places <= BLOCKS:
        count, fewest = places // 3, fewest // 4  # Every second row and column tell as much.
    blocks = blocks or Blocks.of(pictures, count)
    if (frequencies := len(blocks.basis) - 1) < 3:
        return _from_neighbours(pictures)
    low, high = split_bands(blocks.coefficients)
    if is_complex:  # Noise in the phase alone would leave either part quiet in places.
        low, high = (band.unflatten(2, (2, -1)).mean(2) for band in (low, high))
    counted = blocks.usable[..., None] & (low + high > 0)
    low, high = (only(band, counted).flatten(1) for band in (low, high))
    sigmas = quiet_variances(low, high, frequencies, fewest=fewest).sqrt() * blocks.unit
    each = only(sigmas, counted.sum((1, 2)) >= 8).tolist()
    found = [None if math.isnan(sigma) else sigma for sigma in each]
    return in_turn(pictures, [lambda _: found], _from_neighbours)


def split_bands(coefficients: Tensor) -> tuple[Tensor, Tensor]:
    """Return the mean energy of the low and of the high frequencies."""
    split = max(int(coefficients.shape[-1] * LOW_BAND), 1)
    bands = coefficients[..., :split], coefficients[..., split:]
    low, high = (torch.linalg.vector_norm(b, dim=-1).square() / b.shape[-1] for b in bands)
    return low, high


def quiet_variances(
    low: Tensor, high: Tensor, frequencies: int, leniency: float = 0.5, fewest: int = FEWEST_BLOCKS
) -> Tensor:
    """Average `high` over the blocks whose `low` is no more than noise alone would give.

    The blocks lie along the last axis, and NaN is no block. `leniency` is the allowance, in
    standard deviations of `low`.
    """
    kept = (~low.isnan()).sum(-1, keepdim=True).clamp(min=1)
    low, order = low.nan_to_num(torch.inf).sort()
    counts = torch.arange(1, low.shape[-1] + 1, device=low.device)
    running = running_sum(widen(high.gather(-1, order)), -1) / counts
    least = (kept // 50).clamp(min=fewest).minimum((kept + 3) // 4)
    limits = (running * (1 + leniency * math.sqrt(2 / (frequencies * LOW_BAND)))).to(low.dtype)
    for _ in range(8):
        kept = (low <= limits.gather(-1, kept - 1)).sum(-1, keepdim=True).maximum(least)
    return running.gather(-1, kept - 1)[..., 0]


def pseudo_residual_sigmas(pictures: Tensor) -> list[float]:
    """Return each picture's sigma, from the median absolute deviation of its pseudo-residuals."""
    axes = [axis for axis in range(2, pictures.ndim) if pictures.shape[axis] > 1]
    if not axes:
        return [0.0] * len(pictures)
    inner = (
        slice(None),
        slice(None),
        *(slice(max(length - 1, 1)) for length in pictures.shape[2:]),
    )
    residuals = torch.stack([pictures.diff(1, axis)[inner] for axis in axes]).sum(0).flatten(1)
    deviations = median((residuals - median(residuals, 1, keepdim=True)).abs(), 1)
    return [MAD_TO_SIGMA * d / math.sqrt(len(axes) ** 2 + len(axes)) for d in deviations.tolist()]


def _from_neighbours(pictures: Tensor) -> list[float]:
    """Fall back on the MAD of differences between known pixels, where too few blocks are whole."""

    def of_order(order: int, values: Tensor) -> list[float | None]:
        gaps = torch.cat([values.diff(order, n).flatten(1) for n in range(2, values.ndim)], 1)
        if not gaps.numel():
            return [None] * len(values)
        known, norm = gaps.isfinite(), math.sqrt(math.comb(2 * order, order))
        medians, counts = to_host(nanmedian(only(gaps.abs(), known), 1), known.sum(1))
        each = zip(medians.tolist(), counts.tolist(), strict=True)
        return [MAD_TO_SIGMA * median / norm if count >= 16 else None for median, count in each]

    steps = [partial(of_order, 2), partial(of_order, 1)]
    return in_turn(widen(pictures.detach()), steps, lambda left: [0.0] * len(left))
