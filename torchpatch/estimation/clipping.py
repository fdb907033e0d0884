"""Noise that is cut off at black or white."""

import math

import torch
from torch import Tensor

from torchpatch.estimation.measuring import Measurement
from torchpatch.observation.noise.measured import PIXEL_SHARES
from torchpatch.observation.noise.model import Noise
from torchpatch.observation.noise.tones import Clipped, Developed

FEWEST_CLIPPED = 0.002  # Of all samples. One extreme pixel is no sign of a limit.
NEAR_LIMIT = (0.08, 0.7)  # The clipped shares of blocks that show the noise at a limit.
FEWEST_BLOCKS = 6
PAPER, LEAST_PAPER = (0.4, 0.75), 0.1  # The clipped shares of blank blocks, and their own share.
INKLESS_QUANTILE, INKLESS = 0.1, 1.6  # Blocks within this factor of the quietest hold no ink.


def unclipped_sigmas(measurement: Measurement) -> Tensor:
    """Return each block's sigma at a pixel, as it was before clipping."""
    power = (2 * measurement.log_sigma).exp().mean(2) @ torch.tensor(PIXEL_SHARES, device="cpu")
    return _before_clipping(power.sqrt().double() * measurement.blocks.unit, measurement)


def sigma_on_paper(measurement: Measurement) -> float | None:
    """Return the sigma on a ground that lies at the limit, such as white paper, if there is one."""
    blocks = measurement.blocks
    share = blocks.clipped.sum(0)
    blank = (share > PAPER[0]) & (share < PAPER[1])
    if blank.sum() < max(FEWEST_BLOCKS, LEAST_PAPER * blank.numel()):
        return None
    sigmas = _before_clipping(blocks.spread.double(), measurement)[blank]
    low = sigmas.quantile(INKLESS_QUANTILE)
    return float(sigmas[sigmas < INKLESS * low].median())


def _before_clipping(sigmas: Tensor, measurement: Measurement) -> Tensor:
    share = measurement.blocks.clipped.sum(0).clamp(1e-4, 0.5)
    # The moments of a unit normal that lies `level` above the limit.
    level = -torch.special.ndtri(share)
    density = (-level.square() / 2).exp() / math.sqrt(2 * math.pi)
    mean = level * (1 - share) + density
    kept = (level.square() + 1) * (1 - share) + level * density - mean.square()
    return sigmas / kept.sqrt()


def with_clipping(noise: Noise, measurement: Measurement, sigma: float | None = None) -> Noise:
    """Wrap Gaussian noise in the layer that undoes its clipping, if it is clipped.

    `sigma` is the noise's before clipping, if it is the same everywhere.
    """
    blocks = measurement.blocks
    ends: list[tuple[float, float] | None] = []
    for limit, share in zip(blocks.limits.tolist(), blocks.clipped, strict=True):
        near = (share > NEAR_LIMIT[0]) & (share < NEAR_LIMIT[1])
        if share.mean() < FEWEST_CLIPPED or near.sum() < FEWEST_BLOCKS:
            ends.append(None)
        else:
            ends.append((limit, sigma or float(unclipped_sigmas(measurement)[near].median())))
    return Clipped(noise, *ends) if any(ends) and noise.sigma else noise


def with_tone_curve(noise: Noise, measurement: Measurement) -> Noise:
    """Wrap a camera's noise in the layer that keeps its light, if clipping shows where black is."""
    blocks = measurement.blocks
    if blocks.clipped[0].mean() < FEWEST_CLIPPED / 4:
        return noise
    return Developed(noise, float(blocks.limits[0]))
