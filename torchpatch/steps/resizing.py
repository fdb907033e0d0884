"""Pictures at half their size, and back. On a CPU, torch's pooling and resizing are slower."""

import torch
from torch import Tensor


def halve(picture: Tensor) -> Tensor:
    """Average blocks of two along each axis. An odd last pixel is a block of its own."""
    for axis in range(1, picture.ndim):
        if picture.shape[axis] % 2:
            picture = torch.cat([picture, picture.narrow(axis, -1, 1)], axis)
        picture = torch.add(*picture.unflatten(axis, (-1, 2)).unbind(axis + 1))
    return picture.mul_(0.5 ** (picture.ndim - 1))


def enlarge(picture: Tensor, space: torch.Size) -> Tensor:
    """Undo `halve` by linear interpolation."""
    for axis in reversed(range(1, picture.ndim)):
        count = picture.shape[axis]
        padded = torch.cat([picture.narrow(axis, 0, 1), picture, picture.narrow(axis, -1, 1)], axis)
        pair = [picture.lerp(padded.narrow(axis, start, count), 0.25) for start in (0, 2)]
        picture = torch.stack(pair, axis + 1).flatten(axis, axis + 1)
    return picture[(slice(None), *map(slice, space))]
