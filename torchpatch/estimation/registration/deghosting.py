"""Deghosting: finding where two registered pictures differ by no more than their noise.

The difference's local power is tested at four scales, since a faint ghost shows only in wide means.
What noise gives at each scale and brightness is read from the difference itself, so it may be
grain, photon noise or a JPEG's.
"""

import torch
from torch import Tensor

from torchpatch.backends.devices import median, upload
from torchpatch.estimation.registration.warping import subsample
from torchpatch.observation.noise.poisson import interpolate
from torchpatch.ops.filters import binomial_filter, dilate
from torchpatch.ops.resampling import downsample, upsample

FACTORS = (1, 2, 4)  # The coarser scales downsample the half-size difference by these factors.
LEAST_CELLS = 64  # With fewer cells than this, noise cannot be told from a change.
# The noise is measured in bins of brightness: this many, of these usual and least sizes.
TONES, CELLS_A_TONE, FEWEST_A_TONE = 8, 200, 24
QUIET = 0.3  # This quantile stands for noise, so up to two thirds of a frame may have changed.
LEAST_POWER = 1e-6  # The noise is taken to be at least this share of the reference's variance.
# The cube root of a mean of squares is nearly Gaussian. For white noise it has these relative
# deviations at the finest scale and at the others; real noise may have a multiple.
SPREADS, MOST_SPREAD = (0.064, 0.13), 2.0
# A pixel's weight falls from one to zero between these numbers of standard deviations.
NO_GHOST, GHOST = 4.0, 6.5
# Within a few cells of this side from a ghost, this many deviations are added.
NEAR_CELL, NEAR_BONUS = 4, 3.0
BAND_SAMPLES = 256
SPIKE = 6.0  # A difference over this multiple of its neighbours' mean size is a lone spike.
# Sigma clipping rejects beyond this multiple of this quantile of the differences: 5.2 sigmas of
# Gaussian noise. So many steps of the data are added, which spares the tail of sparse counts.
CLIP, CLIP_QUANTILE, CLIP_STEPS = 2.4, 0.97, 3


def deghosting_weight(
    template: Tensor, frame: Tensor, valid: Tensor, variance: Tensor, step: float = 0.0
) -> Tensor:
    """Return a `(1, H, W)` weight from zero to one.

    Args:
        template: What the frame should show.
        frame: Registered to it, and with its exposure.
        valid: Where the frame has data.
        variance: That of the difference at each pixel, up to a factor.
        step: The least gap between the data's values, such as one photon.
    """
    difference = (frame - template) * (valid * (variance.mean() / variance).sqrt())
    difference = _without_bands_and_spikes(difference)
    brightness, counted = downsample((frame + template).mean(0, keepdim=True)), downsample(valid)
    if counted.numel() < LEAST_CELLS:
        return valid
    power = downsample(difference.square().mean(0, keepdim=True))
    least = (step / 2) ** 2  # Sparse counts show no noise in most windows, and a cluster in a few.
    scores = _deviations(power, brightness, counted, SPREADS[0], least)
    difference = downsample(difference)
    for factor in FACTORS:
        # What a finer scale has found is taken out, or it would spread over the wider windows.
        kept = counted * (1 - dilate(_ghost_probability(scores)))
        power = downsample(difference * kept, factor).square().mean(0, keepdim=True)
        tones, whole = downsample(brightness, factor), downsample(kept, factor)
        found = _deviations(power, tones, whole, SPREADS[1], least / (2 * factor) ** 2)
        scores = scores.maximum(upsample(found, scores.shape[1:], factor))
    # Beside a change, less evidence is enough: parts of a moving thing resemble what they cover.
    near = binomial_filter(downsample(_ghost_probability(scores), NEAR_CELL)).mul(3).clamp(max=1)
    ghost = _ghost_probability(scores + NEAR_BONUS * upsample(near, scores.shape[1:], NEAR_CELL))
    return valid * (1 - upsample(dilate(ghost), valid.shape[1:]))


def sigma_clipped(weight: Tensor, difference: Tensor, variance: Tensor, step: float) -> Tensor:
    """Return a weight that is also zero around single pixels that differ, such as cosmic rays.

    `variance` is one where the noise is as usual, and higher elsewhere.
    """
    size = difference.abs() / variance.sqrt()
    usual = subsample(size.where(weight > 0.5, torch.nan)).nanquantile(CLIP_QUANTILE)
    beyond = (size > CLIP * usual + CLIP_STEPS * step).any(0, keepdim=True)
    return weight * ~dilate(beyond)


def _without_bands_and_spikes(difference: Tensor) -> Tensor:
    """Take out banding and lone spikes. They are noise, and averaging helps against them."""
    for axis in (1, 2):
        few = difference.unfold(axis, 1, max(difference.shape[axis] // BAND_SAMPLES, 1))[..., 0]
        band = median(few, axis, keepdim=True)
        # Only the fine part goes, since an object that spans half the picture is no band.
        difference = difference - (band - binomial_filter(binomial_filter(band)))
    size = difference.abs()
    neighbours = (binomial_filter(size, 1) - size / 4) / 0.75
    return difference.where(size <= SPIKE * neighbours, 0)


def _ghost_probability(deviations: Tensor) -> Tensor:
    return ((deviations - NO_GHOST) / (GHOST - NO_GHOST)).clamp(0, 1)


def _deviations(
    power: Tensor, brightness: Tensor, counted: Tensor, white_spread: float, least: float
) -> Tensor:
    """Return by how many standard deviations the local power exceeds that of noise."""
    power, brightness = binomial_filter(power), binomial_filter(brightness)
    (whole,) = (subsample(counted) > 0.99).nonzero(as_tuple=True)
    if len(whole) < LEAST_CELLS:
        return torch.zeros_like(power)
    noise = _noise_power(subsample(power)[whole], subsample(brightness)[whole], brightness)
    roots = (power / noise.clamp(min=least)) ** (1 / 3)
    low, quiet = subsample(roots)[whole].quantile(upload([0.1, QUIET], roots))
    spread = ((quiet - low) / 0.757).clamp(white_spread, MOST_SPREAD * white_spread)
    # A standard normal's two quantiles lie 0.757 apart, and the upper one 0.524 below zero.
    return (roots - 1) / spread - 0.524


def _noise_power(powers: Tensor, tones: Tensor, brightness: Tensor) -> Tensor:
    """Return the power that noise has at each brightness, from samples of both."""
    count = min(max(len(powers) // CELLS_A_TONE, 2), TONES)
    order = tones.argsort(stable=True)
    groups = list(order.tensor_split(count))
    while len(groups[-1]) >= 4 * FEWEST_A_TONE:  # Stars are few, and have the most photon noise.
        groups[-1:] = groups[-1].tensor_split([3 * len(groups[-1]) // 4])
    knots = torch.stack([tones[group].median() for group in groups])
    levels = torch.stack([powers[group].quantile(QUIET) for group in groups])
    # A thing that moved may have a tone to itself. Noise grows no faster than photon noise does.
    heights = knots - tones.min() + 1e-6
    for upper in range(max(count - 2, 2), len(groups)):
        most = 1.5 * (levels[upper - 1] + LEAST_POWER) * heights[upper] / heights[upper - 1]
        levels[upper] = levels[upper].minimum(most)
    levels[0] = levels[0].minimum(3 * levels[1])
    slope = ((levels[-1] - levels[0]) / (knots[-1] - knots[0] + 1e-6)).clamp(min=0)
    within = interpolate(brightness.clamp(knots[0], knots[-1]), knots, levels)
    return within + slope * (brightness - knots[-1]).clamp(min=0) + LEAST_POWER
