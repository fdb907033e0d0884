"""The discrete cosine transform (DCT) of small blocks, which separates content from noise."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from torchpatch.backends.devices import move, widen
from torchpatch.backends.indexing import gather_patches
from torchpatch.ops.batches import only, picked
from torchpatch.ops.dct import cosine_basis
from torchpatch.ops.patches import Extent, Patches

BLOCK_SIDE = {1: 32, 2: 8, 3: 4}
LEAST_CLIPPED = 0.05  # This share of the blocks is kept even if fewer are free of clipping.


@dataclass(frozen=True)
class Blocks:
    """The same sample of blocks from each of `pictures`.

    Attributes:
        values: `(pictures, blocks, channels, pixels)`, each less its mean, in units of `unit`.
        mean: `(pictures, blocks, channels)`, in the pictures' units.
        usable: `(pictures, blocks)`, False where a block is clipped, constant or incomplete.
        unit: `(pictures,)`, scales that keep squares within float32.
        basis: The `(pixels, pixels)` DCT, by rising frequency.
        size: A block's extent.
    """

    pictures: Tensor
    values: Tensor
    mean: Tensor
    usable: Tensor
    unit: Tensor
    basis: Tensor
    size: tuple[int, ...]

    @classmethod
    def of(cls, pictures: Tensor, count: int, photons: bool = False) -> "Blocks":
        """Sample up to `count` blocks. In counts of `photons`, the lowest value is not clipped."""
        patches = host_patches(pictures, BLOCK_SIDE[pictures.ndim - 2])
        stride = math.ceil((math.prod(patches.counts) / count) ** (1 / len(patches.size)))
        dense = stride <= min(patches.size)
        corners = patches.corners(patches.grid(stride)) if dense else patches.sample(count)
        values = blocks_at(pictures, corners, patches.size)

        lowest, highest = values.amin(3), values.amax(3)
        usable = (highest > lowest).any(2) & highest.isfinite().all(2)
        # Clipping hides noise. Keep the blocks that touch the picture's extremes least.
        extreme = values >= _highest(highest, usable).view(-1, 1, 1, 1)
        if not photons:
            extreme |= values <= -_highest(-lowest, usable).view(-1, 1, 1, 1)
        touches = extreme.flatten(2).sum(2, dtype=torch.float32)
        usable &= touches <= only(touches, usable).nanquantile(LEAST_CLIPPED, 1, keepdim=True)
        unit = _highest(highest - lowest, usable).where(usable.any(1), 1)
        mean = values.mean(3, keepdim=True)
        values = values.sub_(mean).div_(unit.view(-1, 1, 1, 1)).float().nan_to_num_(0, 0, 0)
        basis = sorted_dct(patches.size, values)
        return cls(pictures, values, mean[..., 0], usable, unit, basis, patches.size)

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, places: list[int]) -> "Blocks":
        fields = "pictures", "values", "mean", "usable", "unit"
        return replace(self, **{name: picked(getattr(self, name), places) for name in fields})

    @cached_property
    def coefficients(self) -> Tensor:
        """`(pictures, blocks, channels, pixels - 1)` DCT coefficients, without the mean's."""
        return self.values @ self.basis[1:].T


def host_patches(pictures: Tensor, size: Extent) -> Patches:
    """Describe a batch's patches so that corners are drawn on the host, which needs no wait."""
    return replace(Patches.of(pictures[0], size), device=torch.device("cpu"))


def blocks_at(pictures: Tensor, corners: Tensor, size: tuple[int, ...]) -> Tensor:
    """Return `(pictures, corners, channels, pixels)`, from the same corners of each picture."""
    starts = torch.arange(len(pictures), device=pictures.device) * pictures[0, 0].numel()
    below_each_other = pictures.detach().transpose(0, 1).flatten(1, 2)
    values = gather_patches(below_each_other, starts[:, None] + move(corners, starts.device), size)
    return values.unflatten(2, (pictures.shape[1], -1))


def from_first_pixel(blocks: Tensor) -> tuple[Tensor, Tensor]:
    """Return a batch's blocks less their first pixels, in a unit that is safe to square, and it."""
    blocks = widen(blocks)
    blocks, unit = blocks - blocks[..., :1], blocks.new_ones(len(blocks))
    if blocks.dtype == torch.float64:
        return blocks, unit
    unit = blocks.abs().amax((1, 2, 3)).clamp(min=torch.finfo(blocks.dtype).tiny)
    return blocks / unit.view(-1, 1, 1, 1), unit


def _highest(values: Tensor, usable: Tensor) -> Tensor:
    return values.amax(2).where(usable, -torch.inf).amax(1)


class Bins(NamedTuple):
    """Each picture's blocks, cut by brightness into runs of nearly equal length.

    Attributes:
        members: `(pictures, bins, longest)` indices of blocks.
        filled: Which of those belong to the bin. A picture with few blocks has empty last bins.
    """

    members: Tensor
    filled: Tensor

    @classmethod
    def of(cls, brightness: Tensor, usable: Tensor, shortest: int, most: int) -> "Bins":
        """Cut `(pictures, blocks)` into the `most` bins that have a `shortest` length."""
        order = brightness.where(usable, torch.inf).argsort(stable=True)
        total = usable.sum(1).view(-1, 1, 1)
        count = (total // shortest).clamp(1, most)
        # The shapes are bounds that hold for any number of usable blocks, so no value is read.
        blocks = order.shape[1]
        bins = torch.arange(min(max(blocks // shortest, 1), most), device=order.device)[:, None]
        length, longer = total // count, total % count
        along = torch.arange(
            max(blocks // most + 1, min(2 * shortest, blocks)), device=order.device
        )
        ranks = (bins * length + bins.minimum(longer) + along).clamp(max=blocks - 1)
        filled = (bins < count) & (along < length + (bins < longer))
        return cls(order.gather(1, ranks.flatten(1)).view_as(ranks), filled)

    def sort(self, values: Tensor) -> Tensor:
        """Put `(pictures, blocks)` values into the bins, and NaN into the places left over."""
        return only(values.gather(1, self.members.flatten(1)).view_as(self.members), self.filled)

    def counts(self) -> Tensor:
        """Return each picture's number of bins."""
        return self.filled[..., 0].sum(1)


def sorted_dct(size: tuple[int, ...], like: Tensor) -> Tensor:
    """Return the `(pixels, pixels)` DCT of a block, by rising frequency."""
    basis, frequency = like.new_ones(1, 1), like.new_zeros(1)
    for length in size:
        basis = torch.kron(basis, cosine_basis(length, like))
        along = torch.arange(length, device=like.device) / length
        frequency = (frequency[:, None] + along).flatten()
    return basis[frequency.argsort(stable=True)]
