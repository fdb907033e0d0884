"""Blurs and maxima of `(pictures, channels, *space)`, in which each picture has its own reach."""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn import functional

from torchpatch.backends.indexing import mirror_index
from torchpatch.patches.smoothing import bell, gaussian_mean


def blurred(pictures: Tensor, widths: Sequence[float]) -> Tensor:
    """Do as `gaussian_mean` does. One width serves all pictures."""
    if len(set(widths)) == 1:
        return gaussian_mean(pictures.flatten(0, 1), widths[0]).reshape(pictures.shape)
    taps = _centred([bell(width) for width in widths], 0.0, pictures)
    for axis, length in enumerate(pictures.shape[2:], 2):
        index = mirror_index(length, taps.shape[-1] // 2, pictures.device)
        pictures = (pictures.index_select(axis, index).unfold(axis, taps.shape[-1], 1) * taps).sum(
            -1
        )
    return pictures


def dilated(pictures: Tensor, reaches: Sequence[int]) -> Tensor:
    """Return the maximum within a reach along each axis. One reach serves all pictures."""
    reach, axes = max(reaches), range(2, pictures.ndim)
    pictures = functional.pad(pictures, [reach] * 2 * len(axes), value=-torch.inf)
    if min(reaches) < reach:
        barred = _centred([[0.0] * (2 * own + 1) for own in reaches], -torch.inf, pictures)
        for axis in axes:
            pictures = (pictures.unfold(axis, 2 * reach + 1, 1) + barred).amax(-1)
        return pictures
    for axis in axes:
        run = 1  # Doubles in length.
        while shift := min(run, 2 * reach + 1 - run):
            count = pictures.shape[axis] - shift
            pictures = pictures.narrow(axis, 0, count).maximum(pictures.narrow(axis, shift, count))
            run += shift
    return pictures


def opened(pictures: Tensor, reaches: Sequence[int]) -> Tensor:
    """Return the pictures without the peaks that are narrower than twice the reach."""
    return dilated(-dilated(-pictures, reaches), reaches)


def _centred(rows: list[list[float]], filler: float, pictures: Tensor) -> Tensor:
    """Return rows of odd lengths filled up at both ends, to broadcast to unfolded pictures."""
    longest = max(map(len, rows))
    ends = [[filler] * ((longest - len(row)) // 2) for row in rows]
    filled = pictures.new_tensor([end + row + end for row, end in zip(rows, ends, strict=True)])
    return filled.view(len(rows), *[1] * (pictures.ndim - 1), longest)
