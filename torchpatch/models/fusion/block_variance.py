"""Marginal variances of a fused Gaussian, from overlapping dense blocks."""

import itertools
import math

import torch
from torch import Tensor

from torchpatch.backends.chunks import chunks
from torchpatch.backends.devices import add_at, cholesky
from torchpatch.backends.interface import Shape
from torchpatch.models.fusion.precision import PatchPrecision, inverse_from

BLOCK_PIXELS = 2304  # 48 x 48: the factorisation's cost a pixel grows with the square of this.
MARGIN_SHARE = 6  # A block's side over its margin.


def block_variances(
    precision: PatchPrecision, forces: Tensor, draws: Tensor
) -> tuple[Tensor, Tensor]:
    """Return each pixel's variance given the outside of its block, and what the outside adds.

    `draws` are zero-mean samples, and `forces` their products with the precision.
    """
    shape, device = precision.shape, draws.device
    index = torch.arange(math.prod(shape), device=device).view(shape)
    bounds = [_bounds(term.pixels(), shape) for term in precision.terms]
    inside, outside = torch.zeros_like(precision.own), torch.zeros_like(precision.own)
    for spans in itertools.product(*map(_spans, shape, _block_sides(shape))):
        core, block = zip(*spans, strict=True)
        # With the core last, its covariance comes from the factor's trailing corner alone.
        wanted, around = index[core].flatten(), index[block].flatten()
        order = torch.cat([around[~torch.isin(around, wanted)], wanted])
        factor = cholesky(_dense_block(precision, bounds, block, order))
        tail = slice(len(order) - len(wanted), None)
        inside[wanted] = inverse_from(factor[tail, tail]).diagonal()
        own_part = torch.cholesky_solve(forces[:, order].T, factor)[tail]
        outside[wanted] = (draws[:, wanted].T - own_part).square().mean(1)
    return inside, outside


def _block_sides(shape: Shape) -> list[int]:
    """Share the block's pixels among the axes. Short ones, such as channels, are taken whole."""
    sides, room = [0] * len(shape), float(BLOCK_PIXELS)
    for rank, axis in enumerate(sorted(range(len(shape)), key=shape.__getitem__)):
        sides[axis] = min(shape[axis], round(room ** (1 / (len(shape) - rank))))
        room /= sides[axis]
    return sides


def _spans(length: int, side: int) -> list[tuple[slice, slice]]:
    """Return the cores along one axis, each with its block."""
    margin = side // MARGIN_SHARE if side < length else 0
    step = side - 2 * margin
    return [
        (slice(start, start + step), slice(max(start - margin, 0), start + step + margin))
        for start in range(0, length, step)
    ]


def _bounds(pixels: Tensor, shape: Shape) -> tuple[Tensor, Tensor]:
    """Return the lowest and highest coordinates of each patch, `(groups, members, ndim)`."""
    coordinates = torch.stack(torch.unravel_index(pixels, shape), -1)
    return coordinates.amin(2), coordinates.amax(2)


def _dense_block(
    precision: PatchPrecision,
    bounds: list[tuple[Tensor, Tensor]],
    block: tuple[slice, ...],
    order: Tensor,
) -> Tensor:
    """Return the precision among the pixels in `order`."""
    size = len(order)
    place = torch.full_like(precision.own, size, dtype=torch.long)  # Others go to a spare row.
    place[order] = torch.arange(size, device=order.device)
    starts, stops = order.new_tensor([(span.start, span.stop) for span in block]).T
    matrix = precision.own.new_zeros((size + 1) ** 2)
    for term, (lowest, highest) in zip(precision.terms, bounds, strict=True):
        groups, members = ((lowest < stops) & (highest >= starts)).all(2).nonzero().T
        for part in chunks(len(groups), term.precision[0].numel(), order.device):
            touching = term._replace(corners=term.corners[groups[part], members[part]])
            rows = place[touching.pixels()]
            entries = rows[:, :, None] * (size + 1) + rows[:, None]
            add_at(matrix, entries.flatten(), term.precision[groups[part]].flatten())
    return matrix.view(size + 1, -1)[:size, :size] + precision.own[order].diag()
