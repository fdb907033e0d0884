"""Making, scaling and cleaning the kernels that the search tries.

All have odd sides. They are small and steer the search, so they are kept on the host.
"""

import math
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.nn import functional

FAINT = 0.06  # Weights under this share of the largest weights' mean are taken for error.
BRIGHTEST = 12  # That mean spans this many weights: one high peak would cut off a faint tail.
STRAY = 0.05  # A connected component with less than this share of the sum is error too.
MARGIN = 3  # A kernel has this many empty pixels around its support, into which it may grow.


def squared_radii(kernel: Tensor) -> Tensor:
    """Return each weight's squared distance from the centre."""
    rows, columns = (torch.arange(n, device=kernel.device) - n // 2 for n in kernel.shape)
    return rows[:, None].square() + columns.square()


def disc(radius: float) -> Tensor:
    """Return the blur of a round aperture out of focus, with a margin. Radius 0 is no blur."""
    side = 2 * (math.ceil(radius) + MARGIN) + 1
    radii = squared_radii(torch.empty(side, side, device="cpu")).float().sqrt()
    weights = (radius + 0.5 - radii).clamp(0, 1)
    return weights / weights.sum()


def scaled(kernel: Tensor, factor: float) -> Tensor:
    """Return the same blur on pixels that are `factor` times as fine."""
    if factor < 1:  # Sampling would miss thin paths, so each weight is shared out.
        down, across = (_shares(side, factor, kernel) for side in kernel.shape)
        return down @ kernel @ across.T
    sides = [2 * math.ceil(side * factor / 2) + 1 for side in kernel.shape]
    rows, columns = (
        (torch.arange(new, device=kernel.device) - new // 2) * 2 / (factor * old)
        for new, old in zip(sides, kernel.shape, strict=True)
    )
    grid = torch.stack(torch.meshgrid(columns, rows, indexing="xy"), -1)
    weights = functional.grid_sample(kernel[None, None], grid[None], "bicubic", align_corners=False)
    weights = weights[0, 0].clamp(min=0)
    return weights / weights.sum()


def _shares(side: int, factor: float, like: Tensor) -> Tensor:
    reach = math.ceil(side // 2 * factor)
    old, new = (torch.arange(-n, n + 1, device="cpu").to(like) for n in (side // 2, reach))
    return (1 - (new[:, None] - old * factor).abs()).clamp(min=0)


def component_sums(weights: NDArray[Any], least: float, diagonal: bool) -> NDArray[Any]:
    """Return for each weight over `least` the sum of its connected component, and else zero."""
    from scipy import ndimage

    labels, _ = ndimage.label(weights > least, np.ones((3, 3)) if diagonal else None)
    return np.bincount(labels.ravel(), weights.ravel())[labels] * (labels > 0)


def cleaned(kernel: Tensor, longest: int, margin: int = MARGIN, faint: float = FAINT) -> Tensor:
    """Drop faint and stray weights, and centre the rest within `longest` pixels a side."""
    from scipy import ndimage

    weights = kernel.numpy()
    bright = np.sort(weights, axis=None)[-BRIGHTEST:].mean()
    sums = component_sums(weights, faint * bright, diagonal=True)
    weights = weights * (sums >= min(STRAY * weights[sums > 0].sum(), sums.max()))
    centre = np.rint(ndimage.center_of_mass(weights)).astype(int)
    reach = np.abs(np.argwhere(weights) - centre).max(0) + margin
    reach = reach.clip(max=(longest - 1) // 2)
    padded = np.pad(weights, [(r, r) for r in reach])
    weights = padded[tuple(slice(c, c + 2 * r + 1) for c, r in zip(centre, reach, strict=True))]
    if not weights.any():  # All the weights lay outside the allowed size.
        return disc(0)
    return torch.from_numpy(weights / weights.sum()).to(kernel)


def spread(kernel: Tensor) -> float:
    """Return the standard deviation of a kernel along its longest direction, in pixels."""
    return spreads(kernel)[1]


def spreads(kernel: Tensor) -> list[float]:
    """Return the standard deviations along the shortest and the longest direction."""
    weights = kernel.numpy()
    places = np.indices(weights.shape).reshape(2, -1)
    variances = np.linalg.eigvalsh(np.cov(places, aweights=weights.ravel(), ddof=0))
    return [math.sqrt(max(variance, 0)) for variance in variances]


def core_share(kernel: Tensor) -> float:
    """Return the share of a kernel that its strongest three by three pixels hold."""
    return 9 * float(functional.avg_pool2d(functional.pad(kernel[None], (1,) * 4), 3, 1).max())


def peak_correlation(first: Tensor, second: Tensor) -> float:
    """Return the correlation of two kernels at the shift where it is highest."""
    size = [m + n for m, n in zip(first.shape, second.shape, strict=True)]
    product = torch.fft.rfft2(first, size) * torch.fft.rfft2(second, size).conj()
    return float(torch.fft.irfft2(product, size).max() / (first.norm() * second.norm()))
