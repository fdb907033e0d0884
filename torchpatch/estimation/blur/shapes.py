"""Making, scaling and cleaning the kernels that the search tries. All have odd sides."""

import math

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

FAINT = 0.06  # Of the brightest weights' mean: weaker ones are taken for error.
BRIGHTEST = 12  # The peak alone would cut the tail of a hand that rested first.
STRAY = 0.05  # Of the light: so are islands that hold less.
RIM = 3  # Empty pixels around the light, into which it may grow.


def squared_radii(kernel: Tensor) -> Tensor:
    """Return each weight's squared distance from the centre."""
    rows, columns = (torch.arange(n, device=kernel.device) - n // 2 for n in kernel.shape)
    return rows[:, None].square() + columns.square()


def disc(radius: float, like: Tensor) -> Tensor:
    """Return the blur of a round aperture out of focus, with a rim. Radius 0 is no blur."""
    side = 2 * (math.ceil(radius) + RIM) + 1
    weights = (radius + 0.5 - squared_radii(like.new_empty(side, side)).sqrt()).clamp(0, 1)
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
    old = (torch.arange(side).to(like) - side // 2) * factor
    return (1 - (torch.arange(-reach, reach + 1).to(like)[:, None] - old).abs()).clamp(min=0)


def cleaned(kernel: Tensor, longest: int, rim: int = RIM) -> Tensor:
    """Keep the connected light, centre it, and give it a rim, within `longest` pixels a side."""
    from scipy import ndimage

    weights = kernel.cpu().numpy()
    bright = np.sort(weights, axis=None)[-BRIGHTEST:].mean()
    labels, count = ndimage.label(weights > FAINT * bright, np.ones((3, 3)))
    light = np.bincount(labels.ravel(), weights.ravel(), count + 1) * (np.arange(count + 1) > 0)
    weights = weights * (light >= min(STRAY * light.sum(), light.max()))[labels]
    centre = np.rint(ndimage.center_of_mass(weights)).astype(int)
    reach = np.abs(np.argwhere(weights) - centre).max(0) + rim
    reach = reach.clip(max=(longest - 1) // 2)
    padded = np.pad(weights, [(r, r) for r in reach])
    weights = padded[tuple(slice(c, c + 2 * r + 1) for c, r in zip(centre, reach, strict=True))]
    if not weights.any():  # All its light lay further out.
        return disc(0, kernel)
    return torch.from_numpy(weights / weights.sum()).to(kernel)


def spread(kernel: Tensor) -> float:
    """Return the standard deviation of the light along its longest direction, in pixels."""
    return spreads(kernel)[1]


def spreads(kernel: Tensor) -> list[float]:
    """Return the standard deviations along the shortest and the longest direction."""
    weights = kernel.cpu().numpy()
    places = np.indices(weights.shape).reshape(2, -1)
    variances = np.linalg.eigvalsh(np.cov(places, aweights=weights.ravel(), ddof=0))
    return [math.sqrt(max(variance, 0)) for variance in variances]


def core_share(kernel: Tensor) -> float:
    """Return the share of the light that the brightest three by three pixels hold."""
    return 9 * float(functional.avg_pool2d(functional.pad(kernel[None], (1,) * 4), 3, 1).max())


def likeness(first: Tensor, second: Tensor) -> float:
    """Return the correlation of two kernels at the shift where it is highest."""
    size = [m + n for m, n in zip(first.shape, second.shape, strict=True)]
    product = torch.fft.rfft2(first, size) * torch.fft.rfft2(second, size).conj()
    return float(torch.fft.irfft2(product, size).max() / (first.norm() * second.norm()))
