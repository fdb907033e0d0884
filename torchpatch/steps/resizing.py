"""Pictures at half their size, and back. On a CPU, torch's pooling and resizing are slower."""

import torch
from torch import Tensor


def halve(picture: Tensor, ndim: int | None = None) -> Tensor:
    """Average blocks of two along the last `ndim` axes, or along all but the first.

    An odd last pixel is a block of its own.
    """
    axes = range(picture.ndim - ndim if ndim else 1, picture.ndim)
    for axis in axes:
        if picture.shape[axis] % 2:
            picture = torch.cat([picture, picture.narrow(axis, -1, 1)], axis)
        picture = torch.add(*picture.unflatten(axis, (-1, 2)).unbind(axis + 1))
    return picture.mul_(0.5 ** len(axes))


def enlarge(picture: Tensor, space: torch.Size) -> Tensor:
    """Undo `halve` by linear interpolation."""
    for axis in reversed(range(picture.ndim - len(space), picture.ndim)):
        count = picture.shape[axis]
        padded = torch.cat([picture.narrow(axis, 0, 1), picture, picture.narrow(axis, -1, 1)], axis)
        pair = [picture.lerp(padded.narrow(axis, start, count), 0.25) for start in (0, 2)]
        picture = torch.stack(pair, axis + 1).flatten(axis, axis + 1)
    return picture[tuple(map(slice, (*picture.shape[: -len(space)], *space)))]
