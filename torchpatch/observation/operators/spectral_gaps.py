"""The error of a blurred picture, from the frequencies that its kernel removes.

Compression, a camera's processing and an inexact kernel leave errors at middle frequencies. An
estimate of white noise misses them, and deblurring amplifies them most.
"""

import math

import torch
from torch import Tensor

from torchpatch.backends.devices import widen
from torchpatch.ops.patches import Patches

BLOCK_SIDE = {1: 2048, 2: 128, 3: 32}
BAND_EDGES = (0.06, 0.12, 0.18, 0.25, 0.33)  # Cycles a pixel.
WEAKEST, FEWEST_FREQUENCIES = 0.06, 8
MARGIN = 1.5  # On the picture's own power at the weakest frequencies, which is only roughly known.


def sigma_in_gaps(picture: Tensor, kernel: Tensor) -> float:
    """Return a lower bound on the noise in the band where it is strongest.

    It is measured on the channels' sum, where compression puts most of the error.
    """
    ndim = picture.ndim - 1
    if kernel.ndim != ndim:
        return 0.0
    picture = widen(picture).sum(0, keepdim=True) / len(picture) ** 0.5
    blocks, axes = Patches.of(picture, BLOCK_SIDE[ndim]), tuple(range(-ndim, 0))
    values = blocks.extract(picture, blocks.corners(blocks.grid(blocks.size)))
    values = values.view(-1, *blocks.size)
    values = values[values.isfinite().flatten(1).all(1)]
    if not len(values) or any(n < 2 * k for n, k in zip(blocks.size, kernel.shape, strict=True)):
        return 0.0
    window, radius = values.new_ones(()), values.new_zeros(())
    for extent in blocks.size:
        window = window[..., None] * torch.hann_window(extent, device=values.device)
        radius = radius[..., None].hypot(torch.fft.fftfreq(extent, device=values.device))
    window = window / window.norm()

    def power(array: Tensor) -> Tensor:
        return torch.fft.fftn(array, blocks.size, axes).abs().square()

    seen = power((values - values.mean(axes, keepdim=True)) * window).mean(0)
    # The window smears the kernel's spectrum as it does the picture's.
    lags = torch.fft.ifftn(power(kernel.to(values))) * torch.fft.ifftn(power(window))
    passed = torch.fft.fftn(lags).real
    bands = torch.bucketize(radius, radius.new_tensor(BAND_EDGES))
    inside = (bands == band for band in range(1, len(BAND_EDGES)))
    return math.sqrt(max(_unexplained(seen[at], passed[at], len(values)) for at in inside))


def _unexplained(seen: Tensor, passed: Tensor, blocks: int) -> float:
    """Return the power at a band's weakest frequencies, less what the picture can put there."""
    count = int(WEAKEST * len(seen))
    if count < FEWEST_FREQUENCIES:
        return 0.0
    weakest = passed.topk(count, largest=False).indices
    leak = passed[weakest].mean() * seen.mean() / passed.mean().clamp(min=1e-30)
    # Neighbouring and mirrored frequencies are not independent.
    error = 2 * math.sqrt(6 / (count * blocks))
    # Regular content, such as lines of text, has peaks that would pass for error in a mean.
    typical = seen[weakest].median() / (1 - 1 / (9 * blocks)) ** 3
    sure = typical * max(1 - error, 0)
    return max(float(sure - MARGIN * leak), 0.0)
