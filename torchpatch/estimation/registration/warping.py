"""Warping `(channels, H, W)` pictures to `(2, H, W)` coordinates, which hold x and then y."""

import itertools
import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from torchpatch.backends.devices import upload
from torchpatch.ops.filters import separable_filter

# Each row is a B-spline's tap as a polynomial in the subpixel offset, times the degree's factorial.
Spline = Sequence[Sequence[int]]
CUBIC = ((1, -3, 3, -1), (4, 0, -6, 3), (1, 3, 3, -3), (0, 0, 0, 1))
QUINTIC = (
    (1, -5, 10, -10, 5, -1),
    (26, -50, 20, 20, -20, 5),
    (66, 0, -60, 0, 30, -10),
    (26, 50, 20, -20, -20, 10),
    (1, 5, 10, 10, 5, -5),
    (0, 0, 0, 0, 0, 1),
)
# This many pixels are warped at once, so that intermediate results stay in the cache.
STRIP = 2**16
MOST_COUNTED = 20_011  # A subsample has about this many values, which is enough for a quantile.


def gradients(picture: Tensor) -> Tensor:
    """Return a grey picture's central differences along x and y."""
    padded = functional.pad(picture, [1] * 4, mode="replicate")[0]
    across, down = padded[1:-1, 2:] - padded[1:-1, :-2], padded[2:, 1:-1] - padded[:-2, 1:-1]
    return torch.stack([across, down]) / 2


def subsample(values: Tensor) -> Tensor:
    """Return evenly spaced values. The stride is odd, so that it visits all columns."""
    return values.flatten()[:: values.numel() // MOST_COUNTED | 1]


def weighted_correlation(pair: Tensor, weight: Tensor) -> Tensor:
    """Return the correlation of the two pictures in `(2, H, W)`, or zero if one is flat."""
    centred = pair - (pair * weight).sum((1, 2), keepdim=True) / weight.sum()
    covariance = (centred * weight).flatten(1) @ centred.flatten(1).T
    return (covariance[0, 1] / covariance.diagonal().sqrt().prod()).nan_to_num(0, 0, 0)


def pixel_grid(like: Tensor) -> Tensor:
    """Return each pixel's own x and y, as `(2, H, W)`."""
    y, x = (torch.arange(n, dtype=like.dtype, device=like.device) for n in like.shape[-2:])
    return torch.stack(torch.meshgrid(x, y, indexing="xy"))


def inside(coordinates: Tensor, space: Sequence[int]) -> Tensor:
    """Return one where the coordinates lie in a picture of this extent, and else zero."""
    x, y = coordinates[:1], coordinates[1:]
    return ((x > -0.5) & (x < space[1] - 0.5) & (y > -0.5) & (y < space[0] - 0.5)).to(
        coordinates.dtype
    )


def warp_bilinear(picture: Tensor, x: Tensor, y: Tensor) -> Tensor:
    """Interpolate bilinearly."""
    height, width = picture.shape[1:]
    grid = torch.stack([(x + 0.5) * (2 / width) - 1, (y + 0.5) * (2 / height) - 1], -1)
    return functional.grid_sample(picture[None], grid[None], "bilinear", "reflection", False)[0]


def warp_smoothing(picture: Tensor, coordinates: Tensor, spline: Spline = CUBIC) -> Tensor:
    """Evaluate the B-spline that has the pixels as coefficients, two taps to a bilinear read.

    It smooths by nearly the same amount at every fraction of a pixel. Bilinear interpolation does
    not, and so biases the registration of noisy frames to half pixels.
    """
    table, strips = upload(spline, coordinates) / math.factorial(len(spline) - 1), []
    starts = upload(range(1 - len(spline) // 2, len(spline) // 2, 2), table).view(-1, 1, 1, 1)
    for strip in coordinates.split(max(STRIP // coordinates.shape[2], 1), 1):
        whole = strip.floor()
        powers = [torch.ones_like(strip), strip - whole]
        while len(powers) < len(spline):
            powers.append(powers[-1] * powers[1])
        taps = torch.tensordot(table, torch.stack(powers), 1)
        weights = taps[::2] + taps[1::2]
        at = whole + starts + taps[1::2] / weights.clamp(min=1e-6)
        total = picture.new_zeros(())
        for across, down in itertools.product(range(len(starts)), repeat=2):
            seen = warp_bilinear(picture, at[across, 0], at[down, 1])
            total = total.addcmul(seen, weights[across, 0] * weights[down, 1])
        strips.append(total)
    return torch.cat(strips, 1)


def warp_spline(picture: Tensor, coordinates: Tensor, spline: Spline = QUINTIC) -> Tensor:
    """Warp by spline interpolation, which keeps fine detail: prefilter, then evaluate."""
    response = np.abs(np.fft.fft([tap[0] for tap in spline], 64))
    reach = 2 * len(spline) - 2  # Further taps are under 0.0003.
    taps = np.fft.ifft(1 / response).real[np.arange(-reach, reach + 1)]
    return warp_smoothing(
        separable_filter(picture, (taps / taps.sum()).tolist()), coordinates, spline
    )
