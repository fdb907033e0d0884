"""Reading `(channels, H, W)` pictures between their pixels, and at smaller sizes."""

import itertools
import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from torchpatch.ops.filters import separable_filter

# A B-spline's taps, as polynomials in the fraction of a pixel, times the degree's factorial.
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
STRIP = 2**16  # Pixels read at once, so that the intermediate results stay in the cache.
MOST_COUNTED = 20_011  # Values that a quantile looks at.


def slopes(picture: Tensor) -> Tensor:
    """Return a grey picture's derivatives along x and y."""
    padded = functional.pad(picture, [1] * 4, mode="replicate")[0]
    across, down = padded[1:-1, 2:] - padded[1:-1, :-2], padded[2:, 1:-1] - padded[:-2, 1:-1]
    return torch.stack([across, down]) / 2


def thinned(values: Tensor) -> Tensor:
    """Return enough of the values for a statistic."""
    return values.flatten()[:: values.numel() // MOST_COUNTED | 1]


def pixel_places(like: Tensor) -> Tensor:
    """Return each pixel's own x and y, as `(2, H, W)`."""
    y, x = (torch.arange(n, dtype=like.dtype, device=like.device) for n in like.shape[-2:])
    return torch.stack(torch.meshgrid(x, y, indexing="xy"))


def inside(places: Tensor, space: Sequence[int]) -> Tensor:
    """Return one where a place lies in a picture of this extent, and else zero."""
    x, y = places[:1], places[1:]
    return ((x > -0.5) & (x < space[1] - 0.5) & (y > -0.5) & (y < space[0] - 0.5)).to(places.dtype)


def read_linear(picture: Tensor, x: Tensor, y: Tensor) -> Tensor:
    """Interpolate bilinearly."""
    height, width = picture.shape[1:]
    grid = torch.stack([(x + 0.5) * (2 / width) - 1, (y + 0.5) * (2 / height) - 1], -1)
    return functional.grid_sample(picture[None], grid[None], "bilinear", "reflection", False)[0]


def read_smooth(picture: Tensor, places: Tensor, spline: Spline = CUBIC) -> Tensor:
    """Evaluate the B-spline that has the pixels as coefficients, two taps to a bilinear read.

    It smooths by nearly the same amount at every fraction of a pixel. Bilinear interpolation does
    not, and so draws the alignment of noisy frames to half pixels.
    """
    table, strips = places.new_tensor(spline) / math.factorial(len(spline) - 1), []
    starts = places.new_tensor(range(1 - len(spline) // 2, len(spline) // 2, 2)).view(-1, 1, 1, 1)
    for strip in places.split(max(STRIP // places.shape[2], 1), 1):
        whole = strip.floor()
        powers = [torch.ones_like(strip), strip - whole]
        while len(powers) < len(spline):
            powers.append(powers[-1] * powers[1])
        taps = torch.tensordot(table, torch.stack(powers), 1)
        weights = taps[::2] + taps[1::2]
        at = whole + starts + taps[1::2] / weights.clamp(min=1e-6)
        total = picture.new_zeros(())
        for across, down in itertools.product(range(len(starts)), repeat=2):
            seen = read_linear(picture, at[across, 0], at[down, 1])
            total = total.addcmul(seen, weights[across, 0] * weights[down, 1])
        strips.append(total)
    return torch.cat(strips, 1)


def read_sharp(picture: Tensor, places: Tensor, spline: Spline = QUINTIC) -> Tensor:
    """Interpolate with the spline through the pixels, which keeps fine detail."""
    response = np.abs(np.fft.fft([tap[0] for tap in spline], 64))
    reach = 2 * len(spline) - 2  # Further taps are under 0.0003.
    taps = np.fft.ifft(1 / response).real[np.arange(-reach, reach + 1)]
    return read_smooth(separable_filter(picture, (taps / taps.sum()).tolist()), places, spline)
