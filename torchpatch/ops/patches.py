"""Where the patches of a picture lie, and moving values between the two."""

import math
import numbers
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchpatch.backends.devices import add_at, move
from torchpatch.backends.indexing import box_offsets, corner_counts, flat_index, gather_patches
from torchpatch.backends.interface import Shape

Extent = int | Sequence[int]
_INTEGERS = (int, numbers.Integral)


def per_axis(extent: Extent, ndim: int | None, name: str) -> Shape:
    """Return one positive integer for each axis. With `ndim=None`, only check the values."""
    if type(extent) is int and extent >= 1:  # The checks below are slow, and every pass asks.
        return (extent,) * (ndim or 1)
    values = tuple(extent) if isinstance(extent, Sequence) else (extent,) * (ndim or 1)
    if not values or not all(isinstance(n, _INTEGERS) and n >= 1 for n in values):
        raise ValueError(f"{name} must be a positive integer, or one for each axis, got {extent!r}")
    if ndim is not None and len(values) != ndim:
        raise ValueError(f"{name}={extent!r} has {len(values)} axes, but the data has ndim={ndim}")
    return tuple(map(int, values))


@dataclass(frozen=True)
class Patches:
    """The patches of one size in a picture of `shape`, which is `(channels, *space)`."""

    shape: Shape
    size: Shape
    device: torch.device

    @classmethod
    def of(cls, picture: Tensor, size: Extent) -> "Patches":
        """Describe a picture's patches. They shrink along axes that are too short for them."""
        wanted = per_axis(size, picture.ndim - 1, "patch_size")
        return cls(tuple(picture.shape), tuple(map(min, wanted, picture.shape[1:])), picture.device)

    @property
    def counts(self) -> Shape:
        """The number of patches along each axis."""
        return corner_counts(self.shape[1:], self.size)

    @property
    def pixels(self) -> int:
        """The number of values in a patch, over all channels."""
        return self.shape[0] * math.prod(self.size)

    @property
    def offsets(self) -> Tensor:
        """The flat indices of the first patch's values."""
        return box_offsets((self.shape[0], *self.size), self.shape, self.device)

    def grid(self, stride: Extent, phase: int = 0) -> Tensor:
        """Return `(*grid, ndim)` coordinates of patches that cover every pixel.

        A `phase` shifts the inner ones, so that successive passes see different patches.
        """
        return move(torch.from_numpy(self.grid_on_host(stride, phase)), self.device)

    def grid_on_host(self, stride: Extent, phase: int = 0) -> NDArray[np.int64]:
        """Return `grid` as an array. It depends on shapes alone, so no device need be asked."""
        axes = _grid_axes(self.counts, self.spacing(stride), phase)
        grid = np.empty((*(axis.size for axis in axes), len(axes)), np.int64)
        for index, positions in enumerate(axes):
            grid[..., index] = positions
        return grid

    def spacing(self, stride: Extent) -> Shape:
        """Return a grid's steps: the stride, as far as that leaves no gap between patches."""
        return tuple(map(min, per_axis(stride, len(self.size), "stride"), self.size))

    def jittered(self, stride: Extent, seed: int) -> Tensor:
        """Return a grid whose inner patches move at random, as far as keeps every pixel covered."""
        grid = self.grid(stride)
        generator = torch.Generator().manual_seed(seed)
        steps = per_axis(stride, len(self.size), "stride")
        for axis, (count, extent) in enumerate(zip(self.counts, self.size, strict=True)):
            slack = max(min(extent - steps[axis], steps[axis] - 1), 0)
            along = grid[..., axis]
            shift = torch.randint(slack + 1, along.shape, generator=generator, device="cpu")
            moved = (along + move(shift, self.device) - slack // 2).clamp(0, count - 1)
            grid[..., axis] = moved.where((along > 0) & (along < count - 1), along)
        return grid

    def corners(self, coordinates: Tensor) -> Tensor:
        """Return the flat corners of `(..., ndim)` coordinates, as one list."""
        return flat_index(coordinates, self.shape[1:]).flatten()

    def sample(self, count: int, seed: int = 0) -> Tensor:
        """Return the corners of `count` patches drawn at random, or of all if there are no more."""
        if math.prod(self.counts) <= count:
            return self.corners(self.grid(1))
        generator = torch.Generator().manual_seed(seed)
        axes = [torch.randint(n, (count,), generator=generator, device="cpu") for n in self.counts]
        return move(self.corners(torch.stack(axes, -1)).sort().values, self.device)

    def extract(self, picture: Tensor, corners: Tensor) -> Tensor:
        """Return the patches at `corners` as `(*corners.shape, pixels)`."""
        return gather_patches(picture.expand(self.shape), corners, self.size)

    def levels(self, values: Tensor) -> Tensor:
        """Return `(..., pixels)` patches with each channel replaced by its mean."""
        by_channel = values.unflatten(-1, (self.shape[0], -1))
        return by_channel.mean(-1, keepdim=True).expand_as(by_channel).flatten(-2)

    def fold(self, values: Tensor, corners: Tensor, total: Tensor) -> Tensor:
        """Add `(*corners.shape, pixels)` values to the picture `total`, in place."""
        index = corners[..., None] + self.offsets
        add_at(total.view(-1), index.flatten(), values.expand(index.shape).flatten())
        return total


@lru_cache(256)
def _grid_axes(counts: Shape, spacing: Shape, phase: int) -> tuple[NDArray[np.int64], ...]:
    """Return a grid's positions along each axis, shaped to broadcast against each other."""
    axes = []
    for count, step in zip(counts, spacing, strict=True):
        axes.append(np.arange(-(phase % step), count - 1 + step, step)[:count])
        axes[-1][0], axes[-1][-1] = 0, count - 1
    return np.ix_(*axes)
