"""Flat indices of boxes in a picture of any dimension."""

import math

import torch
from torch import Tensor

from torchpatch.backends.interface import Shape


def strides(shape: Shape) -> Shape:
    """Return the step of the flat index along each axis."""
    return tuple(math.prod(shape[axis + 1 :]) for axis in range(len(shape)))


def box_offsets(box: Shape, shape: Shape, device: torch.device | str) -> Tensor:
    """Return the flat indices of the box that starts at the origin of `shape`."""
    offsets = torch.zeros((), dtype=torch.long, device=device)
    for extent, step in zip(box, strides(shape), strict=True):
        offsets = offsets[..., None] + torch.arange(extent, device=device) * step
    return offsets.flatten()


def flat_index(coordinates: Tensor, shape: Shape) -> Tensor:
    """Turn `(..., ndim)` coordinates into flat indices."""
    index = coordinates[..., 0]
    for axis in range(1, len(shape)):
        index = index * shape[axis] + coordinates[..., axis]
    return index


def corner_counts(shape: Shape, size: Shape) -> Shape:
    """Return how many patches fit along each axis."""
    return tuple(length - extent + 1 for length, extent in zip(shape, size, strict=True))


def window_starts(references: Tensor, counts: Shape, window: Shape) -> Tensor:
    """Return the coordinates at which each reference's search window starts."""
    starts = [
        (references[..., axis] - extent // 2).clamp(0, count - extent)
        for axis, (count, extent) in enumerate(zip(counts, window, strict=True))
    ]
    return torch.stack(starts, -1)


def patch_view(picture: Tensor, size: Shape) -> Tensor:
    """View a contiguous picture as `(corners, channels, *size)`, indexed by flat corner."""
    steps = strides(tuple(picture.shape))
    last = sum((extent - 1) * step for extent, step in zip(size, steps[1:], strict=True))
    return picture.as_strided((steps[0] - last, len(picture), *size), (1, *steps))


def gather_patches(picture: Tensor, corners: Tensor, size: Shape) -> Tensor:
    """Return the patches at `corners` as `(*corners.shape, pixels)`, channel after channel."""
    if picture.requires_grad:  # The overlapping view's backward pass is as large as all patches.
        offsets = box_offsets((len(picture), *size), tuple(picture.shape), picture.device)
        index = corners[..., None] + offsets
        return picture.flatten().index_select(0, index.flatten()).view(index.shape)
    return patch_view(picture.contiguous(), size)[corners].flatten(corners.ndim)


def mirror_index(length: int, margin: int, device: torch.device) -> Tensor:
    """Return the indices that extend an axis by its mirror image, `margin` long on each side."""
    index = torch.arange(-margin, length + margin, device=device) % (2 * length)
    return index.minimum(2 * length - 1 - index)


def stacked(pictures: Tensor) -> Tensor:
    """Return a batch as one `(channels, *space)` picture, its entries one below the other.

    The batch's corners are that picture's own.
    """
    return pictures.transpose(0, 1).flatten(1, 2)


def unstacked(picture: Tensor, batch: int) -> Tensor:
    """Undo `stacked`."""
    return picture.unflatten(1, (batch, -1)).transpose(0, 1).contiguous()
