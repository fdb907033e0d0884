"""A Bayer mosaic as four planes of half its size, so that only samples of one colour are mixed."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchpatch.backends.devices import upload

# The x and y of each plane's samples, from the centre of their cell, in pixels of the planes.
OFFSETS = ((-0.25, -0.25), (0.25, -0.25), (-0.25, 0.25), (0.25, 0.25))


def to_planes(mosaic: Tensor) -> Tensor:
    """Split `(1, H, W)`. An odd side gets one more line, a copy of the last of that colour."""
    for axis in (1, 2):
        if mosaic.shape[axis] % 2:
            mosaic = torch.cat([mosaic, mosaic.narrow(axis, -2, 1)], axis)
    return torch.cat([mosaic[:, row::2, column::2] for row in (0, 1) for column in (0, 1)])


def to_mosaic(planes: Tensor, space: Sequence[int]) -> Tensor:
    """Undo `to_planes`, for a mosaic of extent `space`."""
    height, width = planes.shape[1:]
    cells = planes.reshape(2, 2, height, width).permute(2, 0, 3, 1)
    return cells.reshape(1, 2 * height, 2 * width)[:, : space[0], : space[1]]


def plane_shifts(homography: Tensor) -> Tensor:
    """Return the `(4, 2, 1, 1)` x and y that each plane's coordinates need beyond the cells'.

    A turn carries the planes' offsets with it. Upside down, they are off by half a pixel.
    """
    offsets = upload(OFFSETS, homography)
    return (offsets @ homography[:2, :2].T - offsets)[..., None, None]
