"""Local means of `(channels, *space)` pictures over wide surroundings, and their roughness."""

import math

import torch
from torch import Tensor
from torch.nn import functional

from torchpatch.backends.indexing import mirror_index
from torchpatch.backends.interface import Shape
from torchpatch.patches.geometry import box_mean

INTERPOLATION = {1: "linear", 2: "bilinear", 3: "trilinear"}
SMALL = 2**13  # Up to this many values, one product is faster than a sum for each tap.
POOLING = {1: functional.avg_pool1d, 2: functional.avg_pool2d, 3: functional.avg_pool3d}


def cell_means(picture: Tensor, side: int) -> Tensor:
    """Return the mean of each cell of this side."""
    window = tuple(min(length, side) for length in picture.shape[1:])
    return POOLING[picture.ndim - 1](picture[None], window, ceil_mode=True)[0]


def from_cells(cells: Tensor, side: int, space: Shape) -> Tensor:
    """Interpolate linearly between the centres of cells."""
    size = [count * min(side, n) for count, n in zip(cells.shape[1:], space, strict=True)]
    whole = functional.interpolate(cells[None], size, mode=INTERPOLATION[len(space)])[0]
    return whole[(slice(None), *map(slice, space))]


def wide_mean(picture: Tensor, side: int) -> Tensor:
    """Return a smooth mean over three cells of this side along each axis."""
    cells = box_mean(cell_means(picture, side), (3,) * (picture.ndim - 1))
    return from_cells(cells, side, tuple(picture.shape[1:]))


def bell(width: float) -> list[float]:
    """Return a Gaussian's taps, which sum to one."""
    reach = math.ceil(3 * width)
    taps = [math.exp(-((gap / width) ** 2) / 2) for gap in range(-reach, reach + 1)]
    return [tap / sum(taps) for tap in taps]


def bell_energy(width: float, ndim: int) -> float:
    """Return the sum of a unit Gaussian's squares."""
    return sum(tap**2 for tap in bell(width)) ** ndim


def gaussian_mean(picture: Tensor, width: float) -> Tensor:
    """Blur by a Gaussian, with the picture mirrored at its borders."""
    taps = bell(width)
    for axis, length in enumerate(picture.shape[1:], 1):
        index, margin = mirror_index(length, len(taps) // 2, picture.device), len(taps) // 2
        if picture.numel() <= SMALL:
            padded = picture.index_select(axis, index)
            picture = padded.unfold(axis, len(taps), 1) @ picture.new_tensor(taps)
            continue
        before, after = (picture.index_select(axis, i) for i in (index[:margin], index[-margin:]))
        padded = torch.cat([before, picture, after], axis)
        picture = torch.zeros_like(picture)
        for shift, tap in enumerate(taps):
            picture.add_(padded.narrow(axis, shift, length), alpha=tap)
    return picture


def laplacian(picture: Tensor) -> Tensor:
    """Sum each pixel's excess over its neighbours."""
    total = torch.zeros_like(picture)
    for axis in range(1, picture.ndim):
        slope = picture.diff(1, axis)
        total.narrow(axis, 1, slope.shape[axis]).add_(slope)
        total.narrow(axis, 0, slope.shape[axis]).sub_(slope)
    return total
