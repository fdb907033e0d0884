"""Where two aligned pictures differ by no more than their noise.

The difference's local power is tested at four scales, since a faint ghost shows only in wide means.
What noise gives at each scale and brightness is read from the difference itself, so it may be
grain, photon noise or a JPEG's.
"""

import torch
from torch import Tensor

from torchpatch.estimation.frames.warping import binned, filtered, thinned, unbinned, widened
from torchpatch.observation.noise.poisson import interpolate

SCALES = 4
LEAST_CELLS = 64  # With fewer, noise cannot be told from a change.
TONES, CELLS_A_TONE = 8, 200
QUIET = 0.3  # The quantile that stands for noise: up to two thirds of a frame may have changed.
LEAST_POWER = 1e-6  # Of the reference's variance.
# The cube root of a mean of squares is nearly Gaussian. For white noise it has these relative
# deviations at the finest scale and at the others; real noise may have a multiple.
SPREADS, MOST_SPREAD = (0.064, 0.13), 2.0
DOUBTFUL, SURE = 4.0, 6.5  # In those deviations.


def agreement(template: Tensor, frame: Tensor, valid: Tensor, variance: Tensor) -> Tensor:
    """Return a `(1, H, W)` weight from zero to one.

    Args:
        template: What the frame should show.
        frame: Aligned to it, and with its exposure.
        valid: Where the frame has data.
        variance: That of the difference at each pixel, up to a factor.
    """
    difference = (frame - template) * (valid * (variance.mean() / variance).sqrt())
    brightness, counted = binned((frame + template).mean(0, keepdim=True)), binned(valid)
    power, doubt = binned(difference.square().mean(0, keepdim=True)), torch.zeros_like(counted)
    if (counted > 0.99).sum() < LEAST_CELLS:
        return valid
    doubt, difference, factor = (
        _doubt(power, brightness, counted, SPREADS[0]),
        binned(difference),
        1,
    )
    for _ in range(1, SCALES):
        # What a finer scale has found is taken out, or it would spread over the wider windows.
        kept = counted * (1 - widened(doubt))
        power = binned(difference * kept, factor).square().mean(0, keepdim=True)
        share = binned(kept, factor)
        if (share > 0.99).sum() < LEAST_CELLS:
            break
        found = _doubt(power, binned(brightness, factor), share, SPREADS[1])
        doubt, factor = doubt.maximum(unbinned(found, factor, doubt.shape[1:])), 2 * factor
    return valid * (1 - unbinned(widened(doubt), 2, valid.shape[1:]))


def _doubt(power: Tensor, brightness: Tensor, counted: Tensor, white_spread: float) -> Tensor:
    """Return zero where the local power is that of noise, and one where it surely is not."""
    power, brightness = filtered(power), filtered(brightness)
    whole = thinned(counted) > 0.99
    if whole.sum() < LEAST_CELLS:
        return torch.zeros_like(power)
    noise = _noise_power(thinned(power)[whole], thinned(brightness)[whole], brightness)
    roots = (power / noise) ** (1 / 3)
    low, quiet = thinned(roots)[whole].quantile(roots.new_tensor([0.1, QUIET]))
    spread = ((quiet - low) / 0.757).clamp(white_spread, MOST_SPREAD * white_spread)
    deviations = (roots - 1) / spread - 0.524  # Both numbers are a Gaussian's, for these quantiles.
    return ((deviations - DOUBTFUL) / (SURE - DOUBTFUL)).clamp(0, 1)


def _noise_power(powers: Tensor, tones: Tensor, brightness: Tensor) -> Tensor:
    """Return the power that noise has at each brightness, from samples of both."""
    count = min(max(len(powers) // CELLS_A_TONE, 2), TONES)
    order = tones.argsort(stable=True)[len(tones) % count :].view(count, -1)
    knots, levels = tones[order].median(1).values, powers[order].quantile(QUIET, 1)
    # A thing that moved may have a tone to itself. Noise grows no faster than photon noise does.
    for upper in range(max(count - 2, 2), count):
        growth = (knots[upper] - tones.min()) / (knots[upper - 1] - tones.min() + 1e-6)
        levels[upper] = levels[upper].minimum(1.5 * growth * levels[upper - 1] + LEAST_POWER)
    levels[0] = levels[0].minimum(3 * levels[1])
    slope = ((levels[-1] - levels[0]) / (knots[-1] - knots[0] + 1e-6)).clamp(min=0)
    within = interpolate(brightness.clamp(knots[0], knots[-1]), knots, levels)
    return within + slope * (brightness - knots[-1]).clamp(min=0) + LEAST_POWER
