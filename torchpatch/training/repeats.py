"""Noisy repeats as targets (Noise2Noise): what must be taken off them before they can serve."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchpatch.backends.devices import in_rising_order, median, widen
from torchpatch.observation.noise.poisson import interpolate
from torchpatch.ops.filters import dilate, wide_mean
from torchpatch.ops.resampling import downsample

CELL = 16  # Means over this side hold little noise. The engine balances flux over three of them.
MOST_OTHERS = 15  # More would add little to a target, and those far in time have drifted.
MOST_FLICKER = 2.0  # A larger factor between repeats is another exposure, or another scene.
KNOTS, ROUNDS = 12, 4  # Of the curve that gives the bias at each brightness, and of its fit.
# A cell has changed if its squared error is this many times what the target's noise and a generous
# share of the capture's own explain. Correlated noise alone stays under that in 16 x 16 pixels.
CHANGED, OWN_SHARE = 3.0, 0.5
MOST_UNDERESTIMATE = 2.5  # The noise may be so much stronger than its model, in variance.


def nearest_others(index: int, count: int) -> list[int]:
    """Return the repeats that make the target of one."""
    return sorted(range(count), key=lambda other: abs(other - index))[1 : MOST_OTHERS + 1]


def mean_without_flicker(capture: Tensor, others: Sequence[Tensor]) -> Tensor:
    """Return the mean of `(channels, H, W)` pictures, at the gain and offset of `capture`."""
    mean = torch.stack([widen(other) for other in others]).mean(0)
    cells = torch.stack([downsample(one, CELL) for one in (widen(capture), mean)]).flatten(2)
    centres = cells.mean(2, keepdim=True)
    own, theirs = cells - centres
    # In least squares the noise would lower the gain. The mean of all repeats has the same
    # covariance with the noise of both sides, so as an instrumental variable it adds no bias.
    instrument = own + len(others) * theirs
    above, below = ((instrument * one).mean(1) for one in (own, theirs))
    gain = (above / below).where(below > 0, 1).clamp(1 / MOST_FLICKER, MOST_FLICKER)
    return centres[0, ..., None] + gain[:, None, None] * (mean - centres[1, ..., None])


def unchanged(error: Tensor, difference: Tensor, sigma: Tensor, others: int) -> Tensor:
    """Return where nothing moved or flashed between the repeats, as `(1, 1, H, W)`.

    Args:
        error: The target less the denoised capture.
        difference: The target less the capture.
        sigma: The capture's noise.
        others: How many repeats the target is the mean of.
    """
    power, spread = (
        downsample((one / sigma).square().mean(1, keepdim=True), CELL)
        for one in (error, difference)
    )
    factor = (median(spread.flatten()) / (1 + 1 / others)).clamp(1, MOST_UNDERESTIMATE)
    changed = (power > CHANGED * factor * (1 / others + OWN_SHARE)).to(error.dtype)
    pixels = changed.repeat_interleave(CELL, 2).repeat_interleave(CELL, 3)
    return dilate(pixels[..., : error.shape[2], : error.shape[3]], CELL // 4) == 0


def without_bias(error: Tensor, valid: Tensor, brightness: Tensor | None) -> Tensor:
    """Take the wide mean off a noisy target's error, and its mean at each `brightness` if given.

    A noisy picture keeps the bias that clipping and tone curves give it, however many are averaged.
    The shipped method removes that bias, and a network that followed the target would put it back.
    """
    share = valid.to(error.dtype)
    if brightness is not None:
        each = zip(error[0], brightness[0], strict=True)
        error = torch.stack([_less_curve(own, share[0, 0], level) for own, level in each])[None]
    return error - wide_mean(error * share, CELL) / wide_mean(share, CELL).clamp(min=0.01)


def _less_curve(error: Tensor, share: Tensor, level: Tensor) -> Tensor:
    """Subtract a piecewise linear function of the level, with its knots at quantiles."""
    rising, ranks = in_rising_order(level.flatten()), torch.arange(KNOTS, device=level.device)
    knots = rising[ranks * (len(rising) - 1) // (KNOTS - 1)]
    position = interpolate(level, knots, ranks.to(level.dtype))
    hats = (1 - (position - ranks[:, None, None]).abs()).clamp_(min=0)
    counts = (hats * share).sum((1, 2), keepdim=True) + 1
    for _ in range(ROUNDS):
        heights = (hats * (share * error)).sum((1, 2), keepdim=True) / counts
        error = error - (heights * hats).sum(0)
    return error
