"""Falling back on the reference, denoised alone, where the other frames did more harm than good.

Misregistration and interpolation bias the merged result `A`. The reference `y` has no bias, so
Stein's lemma estimates the share of its own result `B` that gives the least error:

    (<y - A, B - A> - (variance of B - variance of A)) / |B - A|^2

The second term takes out what `B` has of the noise in `y`, over what `A` has.
"""

import logging
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

import torch
from torch import Tensor

from torchpatch.aggregation.restoration import Restoration
from torchpatch.ops.filters import wide_mean

# These were set by trial, on simulated bursts and on video.
BLOCK = 10  # The share is estimated over three blocks of this side.
MARGIN = 1.1  # The variances get this factor, since they are estimates too.
# The share is noisy, and mostly near an end. It counts from the first number, fully at the second.
NO_HARM, HARM = 0.1, 0.53
# So does the reference's share in the mean. Such a rim is far noisier than the rest of the mean,
# and is denoised better among its like.
HELPED, UNHELPED = 0.55, 0.85
ALIKE = 1.25  # Two estimates of one sigma agree within this factor.


@contextmanager
def unreported() -> Iterator[None]:
    """Drop this thread's notes. Those on the reference alone would pass for notes on the result."""
    log, thread = logging.getLogger("torchpatch"), threading.get_ident()

    def from_elsewhere(record: logging.LogRecord) -> bool:
        return record.thread != thread

    log.addFilter(from_elsewhere)
    try:
        yield
    finally:
        log.removeFilter(from_elsewhere)


@torch.no_grad()
def share_of_reference(
    fused: Restoration, alone: Restoration, data: Tensor, sigma: float
) -> Tensor:
    """Return a `(1, H, W)` share from zero to one.

    Args:
        fused: The result from all frames.
        alone: The result from the reference's `data` alone.
        data: `(channels, H, W)`.
        sigma: The reference's noise, as the whole burst shows it.
    """
    if fused.variance is None or alone.variance is None:
        return torch.zeros_like(data[:1])
    # A result that took its noise for weaker has kept more of it than its variance says.
    believed = ALIKE * typical_sigma(alone.noise[0].sigma)
    if sigma and not believed:
        return torch.zeros_like(data[:1])
    kept = (max(sigma / believed, 1) ** 2 if sigma else 1) * alone.variance - fused.variance
    gap = alone.image - fused.image
    products = [(data - fused.image) * gap - MARGIN * kept.clamp(min=0), gap.square()]
    gain, power = wide_mean(torch.stack(products).mean(1), BLOCK).split(1)
    return (((gain / power).nan_to_num(0, 0, 0) - NO_HARM) / (HARM - NO_HARM)).clamp(0, 1)


def unhelped(share_in_mean: Tensor) -> Tensor:
    """Return one where the mean is little more than the reference, as at a rim."""
    return ((share_in_mean - HELPED) / (UNHELPED - HELPED)).clamp(0, 1)


def blended(fused: Restoration, alone: Restoration, share: Tensor) -> Restoration:
    """Return a result that has this share of `alone` in its image, variance and maps."""

    def mixed(first: Tensor, second: Tensor) -> Tensor:
        return first.lerp(second.to(first.dtype), share.to(first.dtype))

    maps = {name: mixed(own, alone.maps.get(name, own)) for name, own in fused.maps.items()}
    fused = replace(fused, image=mixed(fused.image, alone.image), maps=maps)
    if fused.variance is None or alone.variance is None:
        return fused
    return replace(fused, variance=mixed(fused.variance, alone.variance))


def typical_sigma(sigma: float | Tensor) -> float:
    """Return a noise model's sigma as one number. It may be a map."""
    return float(torch.as_tensor(sigma).detach().float().mean())
