"""Optical flow by Lucas-Kanade steps from coarse to fine, for sequences and for bursts.

Pictures are `(pairs, 1, *space)`, in 2 or 3 dimensions. A flow is `(pairs, ndim, *space)`: the
shifts, in pixels, at which the second picture shows the first.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from torchpatch.ops.filters import box_mean
from torchpatch.ops.resampling import downsample, upsample

LEAST_SIDE, ROUNDS = 12, 3
WINDOW, SHADING, EVIDENCE = ({2: 5, 3: 3}, {2: 9, 3: 5}, {2: 9, 3: 5})  # Boxes' sides, in cells.
DAMPING = 0.3  # A window hardly moves if its squared gradient is under this share of the noise.
# A flow fades in as the misfit that it removes goes between these shares of the noise's power.
REJECTED, ACCEPTED = 0.3, 0.6


class Found(NamedTuple):
    """A flow, and the squared difference of the pictures' detail, without and with it."""

    flow: Tensor
    still: Tensor
    moved: Tensor


def optical_flow(first: Tensor, second: Tensor, noise: Tensor, cell: int = 1) -> Found:
    """Return the flow, which in plain areas follows the noise: see `acceptance`.

    Args:
        first: The pictures in whose view the flow is.
        second: The pictures that are searched.
        noise: The variance of the second one's noise.
        cell: A power of two. Windows are made of cells of so many pixels a side.
    """
    ndim, levels = first.ndim - 2, [torch.cat([first, second], 1)]
    while min(levels[-1].shape[-2:]) >= 2 * LEAST_SIDE:
        levels.append(downsample(levels[-1], ndim=ndim))
    flow = first.new_zeros(len(first), ndim, *levels[-1].shape[2:])
    for depth, level in reversed(list(enumerate(levels))):
        # The shading goes, since a flash is no motion.
        first, second = (level - box_mean(level, (SHADING[ndim],) * ndim)).split(1, 1)
        damping = DAMPING * noise / 2 ** (depth * ndim)
        flow = _improved(first, second, flow, damping, max(cell >> depth, 1))
        flow = 2 * upsample(flow, levels[depth - 1].shape[2:]) if depth else flow
    # Interpolation lowers the noise, which must not count as a better fit.
    part = flow - flow.floor()
    smoothed = noise * (1 - (1 - 2 * part * (1 - part)).prod(1, keepdim=True))
    moved = (first - sampled(second, grid(flow) + flow)).square() + smoothed
    return Found(flow, (first - second).square(), moved)


def acceptance(found: Found, noise: Tensor) -> Tensor:
    """Return one where a flow explains more than noise would, so that a still scene has none."""
    ndim = found.flow.shape[1]
    gain = box_mean(found.still - found.moved, (EVIDENCE[ndim],) * ndim) / noise
    return ((gain - REJECTED) / (ACCEPTED - REJECTED)).clamp(0, 1)


def _improved(first: Tensor, second: Tensor, flow: Tensor, damping: Tensor, cell: int) -> Tensor:
    """Solve for each window's whole shift, which also smooths the flow."""
    ndim, pixels = flow.shape[1], grid(flow)

    def window(values: Tensor) -> Tensor:
        return box_mean(downsample(values, cell, ndim), (WINDOW[ndim],) * ndim)

    gradient = torch.cat([_slope(first, axis) for axis in range(2, first.ndim)], 1)
    rows = [window(gradient * gradient[:, n, None]) for n in range(ndim)]
    damping = damping + 0.02 * sum(row[:, n, None] for n, row in enumerate(rows))
    inverse = _inverted(rows, damping)
    for _ in range(ROUNDS):
        gap = first - sampled(second, pixels + flow) + (gradient * flow).sum(1, keepdim=True)
        usual = window(flow)
        pull = window(gradient * gap) + damping * usual
        solved = sum(row * pull[:, n, None] for n, row in enumerate(inverse))
        flow = upsample(usual + (solved - usual).clamp(-1.5, 1.5), first.shape[2:], cell)
    return flow


def _inverted(rows: list[Tensor], ridge: Tensor) -> list[Tensor]:
    """Invert a symmetric matrix at each pixel, by Gauss-Jordan steps. A solver is far slower."""
    size = len(rows)
    units = torch.eye(size, dtype=ridge.dtype, device=ridge.device)[(..., *[None] * size)]
    both = [
        torch.cat([row + ridge * unit, unit.expand_as(row)], 1)
        for row, unit in zip(rows, units, strict=True)
    ]
    for n in range(size):
        pivot = both[n] / both[n][:, n, None]
        both = [pivot if m == n else row - row[:, n, None] * pivot for m, row in enumerate(both)]
    return [row[:, size:] for row in both]


def _slope(pictures: Tensor, axis: int) -> Tensor:
    length = pictures.shape[axis]
    ends = pictures.narrow(axis, 0, 1), pictures, pictures.narrow(axis, -1, 1)
    padded = torch.cat(ends, axis)
    return (padded.narrow(axis, 2, length) - padded.narrow(axis, 0, length)) / 2


def grid(like: Tensor) -> Tensor:
    """Return each pixel's own coordinates, as `(ndim, *space)`."""
    axes = (torch.arange(n, dtype=like.dtype, device=like.device) for n in like.shape[2:])
    return torch.stack(torch.meshgrid(*axes, indexing="ij"))


def sampled(pictures: Tensor, places: Tensor) -> Tensor:
    """Interpolate a batch linearly at `(batch, ndim, ...)` coordinates."""
    sides = enumerate(pictures.shape[2:])
    grid = [(places[:, axis] + 0.5).mul_(2 / length).sub_(1) for axis, length in sides]
    return functional.grid_sample(
        pictures, torch.stack(grid[::-1], -1), "bilinear", "border", False
    )
