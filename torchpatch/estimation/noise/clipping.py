"""Noise that is cut off at black or white."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchpatch.estimation.noise.measuring import Measurement
from torchpatch.observation.noise.gaussian import White
from torchpatch.observation.noise.measured import PIXEL_SHARES
from torchpatch.observation.noise.model import Noise
from torchpatch.observation.noise.tones import Clipped, Developed
from torchpatch.ops.batches import only

FEWEST_CLIPPED = 0.002  # Of all samples. One extreme pixel is no sign of a limit.
NEAR_LIMIT = (0.08, 0.7)  # The clipped shares of blocks that show the noise at a limit.
FEWEST_BLOCKS = 6
PAPER, LEAST_PAPER = (0.4, 0.75), 0.1  # The clipped shares of blank blocks, and their own share.
INKLESS_QUANTILE, INKLESS = 0.1, 1.6  # Blocks within this factor of the quietest hold no ink.


def unclipped_sigmas(measurement: Measurement) -> Tensor:
    """Return `(pictures, rows, columns)`: each block's sigma at a pixel, before clipping."""
    power = (2 * measurement.log_sigma).exp().mean(3) @ torch.tensor(PIXEL_SHARES, device="cpu")
    return _before_clipping(power.sqrt().double() * measurement.blocks.unit, measurement)


def sigma_on_paper(measurement: Measurement) -> Tensor:
    """Return each picture's sigma on a ground at the limit, such as white paper, or else NaN."""
    blocks = measurement.blocks
    share = blocks.clipped.sum(1).flatten(1)
    blank = (share > PAPER[0]) & (share < PAPER[1])
    blank &= blank.sum(1, keepdim=True) >= max(FEWEST_BLOCKS, LEAST_PAPER * blank.shape[1])
    if not blank.any():
        return torch.full_like(share[:, 0], torch.nan, dtype=torch.float64)
    sigmas = only(_before_clipping(blocks.spread.double(), measurement).flatten(1), blank)
    low = sigmas.nanquantile(INKLESS_QUANTILE, 1, keepdim=True)
    return only(sigmas, sigmas < INKLESS * low).nanmedian(1).values


def _before_clipping(sigmas: Tensor, measurement: Measurement) -> Tensor:
    share = measurement.blocks.clipped.sum(1).clamp(1e-4, 0.5)
    # The moments of a unit normal that lies `level` above the limit.
    level = -torch.special.ndtri(share)
    density = (-level.square() / 2).exp() / math.sqrt(2 * math.pi)
    mean = level * (1 - share) + density
    kept = (level.square() + 1) * (1 - share) + level * density - mean.square()
    return sigmas / kept.sqrt()


def with_clipping(noises: Sequence[Noise], measurement: Measurement) -> list[Noise]:
    """Wrap each clipped picture's Gaussian noise in the layer that undoes the clipping."""
    share = measurement.blocks.clipped.flatten(2)
    near = (share > NEAR_LIMIT[0]) & (share < NEAR_LIMIT[1])
    clipped = (share.mean(2) >= FEWEST_CLIPPED) & (near.sum(2) >= FEWEST_BLOCKS)
    if not clipped.any():
        return list(noises)
    read = only(unclipped_sigmas(measurement).flatten(1)[:, None], near).nanmedian(2).values
    found = clipped.tolist(), measurement.blocks.limits.tolist(), read.tolist()
    wrapped = []
    for noise, *sides in zip(noises, *found, strict=True):
        ends = [
            (limit, noise.sigma if isinstance(noise, White) else sigma) if is_clipped else None
            for is_clipped, limit, sigma in zip(*sides, strict=True)
        ]
        wrapped.append(Clipped(noise, *ends) if any(ends) and noise.sigma else noise)
    return wrapped


def with_tone_curve(noises: Sequence[Noise], measurement: Measurement) -> list[Noise]:
    """Wrap a camera's noise in the layer that keeps its light, if clipping shows where black is."""
    blocks = measurement.blocks
    clipped = (blocks.clipped[:, 0].mean((1, 2)) >= FEWEST_CLIPPED / 4).tolist()
    each = zip(noises, clipped, blocks.limits[:, 0].tolist(), strict=True)
    return [Developed(noise, black) if shown else noise for noise, shown, black in each]
