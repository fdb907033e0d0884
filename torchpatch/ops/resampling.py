"""Downsampling by block means, and linear interpolation back. Both act on the last axes."""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn import functional

INTERPOLATION = {1: "linear", 2: "bilinear", 3: "trilinear"}
POOLING = {1: functional.avg_pool1d, 2: functional.avg_pool2d, 3: functional.avg_pool3d}


def downsample(picture: Tensor, factor: int = 2, ndim: int = 2) -> Tensor:
    """Return the means of blocks of this side. Those at the far borders may be smaller."""
    if factor == 1:
        return picture
    if factor > 2:
        space = picture.shape[-ndim:]
        window = tuple(min(length, factor) for length in space)
        means = POOLING[ndim](picture.reshape(-1, 1, *space), window, ceil_mode=True)
        return means.view(*picture.shape[:-ndim], *means.shape[2:])
    for axis in range(picture.ndim - ndim, picture.ndim):  # On a CPU, pooling pairs is slower.
        if picture.shape[axis] % 2:
            picture = torch.cat([picture, picture.narrow(axis, -1, 1)], axis)
        picture = torch.add(*picture.unflatten(axis, (-1, 2)).unbind(axis + 1))
    return picture.mul_(0.5**ndim)


def upsample(picture: Tensor, space: Sequence[int], factor: int = 2) -> Tensor:
    """Interpolate linearly between the centres of the blocks that `downsample` made of `space`."""
    ndim = len(space)
    if factor > 2:
        blocks = picture.shape[-ndim:]
        size = [count * min(factor, length) for count, length in zip(blocks, space, strict=True)]
        large = functional.interpolate(
            picture.reshape(-1, 1, *blocks), size, None, INTERPOLATION[ndim]
        )
        picture = large.view(*picture.shape[:-ndim], *size)
    for axis in reversed(range(picture.ndim - ndim, picture.ndim)) if factor == 2 else ():
        count = picture.shape[axis]
        padded = torch.cat([picture.narrow(axis, 0, 1), picture, picture.narrow(axis, -1, 1)], axis)
        pair = [picture.lerp(padded.narrow(axis, start, count), 0.25) for start in (0, 2)]
        picture = torch.stack(pair, axis + 1).flatten(axis, axis + 1)
    return picture[tuple(map(slice, (*picture.shape[:-ndim], *space)))]
