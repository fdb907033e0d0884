"""Non-local means by box sums over shifted differences."""

from typing import Any

import torch
from torch import Tensor

from torchpatch.backends.devices import running_sum, widen
from torchpatch.backends.interface import FARTHEST, Neighbourhoods, NeighbourSums, Shape


def weigh_neighbours(pixels: Neighbourhoods) -> NeighbourSums:
    """See `Backend.weigh_neighbours`."""
    data, guide, precision, noise_variance, inside, size, shifts, threshold = pixels
    sums = NeighbourSums(torch.zeros_like(data), *(torch.zeros_like(precision) for _ in range(3)))
    for shift in shifts:
        here, there = _overlap(inside.shape, shift, (0,) * len(size))
        gaps = (guide[here] - guide[there]).square().sum(1, keepdim=True)
        gaps = gaps * (precision[here] + precision[there])
        distance = _box_sums((gaps / (2 * threshold)).clamp(max=FARTHEST), size)

        here, there = _overlap(inside.shape, shift, tuple(extent // 2 for extent in size))
        both = inside[here] * inside[there]
        weight, same = (distance.clamp(max=FARTHEST) / -2).exp() * both, (distance <= 1) * both
        for target, source in ((here, there), (there, here)):
            sums.value[target] += weight * data[source]
            sums.weight[target] += weight
            sums.variance[target] += weight.square() * noise_variance[source]
            sums.same[target] += same
    return sums


def _overlap(space: Shape, shift: Shape, margin: Shape) -> tuple[Any, ...]:
    """Return the boxes of the pixels that have a neighbour at `shift`, and of those neighbours."""
    axes = list(zip(space, shift, margin, strict=True))
    return tuple(
        (..., *(slice(max(s * sign, 0) + m, n + min(s * sign, 0) - m) for n, s, m in axes))
        for sign in (-1, 1)
    )


def _box_sums(values: Tensor, size: Shape) -> Tensor:
    for axis, extent in enumerate(size, 2):
        running = running_sum(widen(values), axis)
        count = values.shape[axis] - extent + 1
        between = running.narrow(axis, extent - 1, count) - running.narrow(axis, 0, count)
        values = between.to(values.dtype) + values.narrow(axis, 0, count)
    return values
