"""Cosine spectra of small blocks, in which smooth content and noise fall apart."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from torchpatch.backends.indexing import gather_patches
from torchpatch.ops.batches import only
from torchpatch.ops.dct import cosine_basis
from torchpatch.ops.patches import Patches

BLOCK_SIDE = {1: 32, 2: 8, 3: 4}
LEAST_CLIPPED = 0.05  # The share of the blocks to keep, if fewer are free of clipping.


@dataclass(frozen=True)
class Blocks:
    """A sample of a picture's blocks, without those that are clipped, constant or incomplete.

    Attributes:
        values: `(blocks, channels, pixels)`, each less its mean, in units of `unit`.
        mean: `(blocks, channels)`, in the picture's units.
        basis: `(pixels, pixels)` cosines, by rising frequency.
        size: A block's extent.
        unit: A scale that keeps squares within float32.
    """

    values: Tensor
    mean: Tensor
    basis: Tensor
    size: tuple[int, ...]
    unit: float


@dataclass(frozen=True)
class BlockSets:
    """The same sample of blocks from each picture of a batch. `Blocks` describes the fields.

    Here they start with an axis of pictures, and `usable` marks the blocks that count.
    """

    values: Tensor
    mean: Tensor
    usable: Tensor
    unit: Tensor
    basis: Tensor
    size: tuple[int, ...]

    @classmethod
    def of(cls, pictures: Tensor, count: int, photons: bool = False) -> "BlockSets":
        """Sample up to `count` blocks. In counts of `photons`, the lowest value is not clipped."""
        patches = Patches.of(pictures[0], BLOCK_SIDE[pictures.ndim - 2])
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
        basis = sorted_cosines(patches.size, values)
        return cls(values, mean[..., 0], usable, unit, basis, patches.size)

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, places: list[int]) -> "BlockSets":
        values, mean = self.values[places], self.mean[places]
        usable, unit = self.usable[places], self.unit[places]
        return replace(self, values=values, mean=mean, usable=usable, unit=unit)

    def picture(self, index: int) -> Blocks:
        """Return one picture's usable blocks."""
        usable, unit = self.usable[index], float(self.unit[index])
        return Blocks(
            self.values[index, usable], self.mean[index, usable], self.basis, self.size, unit
        )

    @cached_property
    def coefficients(self) -> Tensor:
        """`(pictures, blocks, channels, pixels - 1)` cosine coefficients, without the mean's."""
        return self.values @ self.basis[1:].T


def blocks_at(pictures: Tensor, corners: Tensor, size: tuple[int, ...]) -> Tensor:
    """Return `(pictures, corners, channels, pixels)`, from the same corners of each picture."""
    starts = torch.arange(len(pictures), device=pictures.device) * pictures[0, 0].numel()
    below_each_other = pictures.detach().transpose(0, 1).flatten(1, 2)
    values = gather_patches(below_each_other, starts[:, None] + corners, size)
    return values.unflatten(2, (pictures.shape[1], -1))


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
        bins = torch.arange(int(count.max()), device=order.device)[:, None]
        length, longer = total // count, total % count
        along = torch.arange(int(length.max()) + 1, device=order.device)
        ranks = (bins * length + bins.minimum(longer) + along).clamp(max=order.shape[1] - 1)
        filled = (bins < count) & (along < length + (bins < longer))
        return cls(order.gather(1, ranks.flatten(1)).view_as(ranks), filled)

    def sort(self, values: Tensor) -> Tensor:
        """Put `(pictures, blocks)` values into the bins, and NaN into the places left over."""
        return only(values.gather(1, self.members.flatten(1)).view_as(self.members), self.filled)

    def counts(self) -> list[int]:
        """Return each picture's number of bins."""
        return self.filled[..., 0].sum(1).tolist()


def sorted_cosines(size: tuple[int, ...], like: Tensor) -> Tensor:
    """Return the `(pixels, pixels)` cosines of a block, by rising frequency."""
    basis, frequency = like.new_ones(1, 1), like.new_zeros(1)
    for length in size:
        basis = torch.kron(basis, cosine_basis(length, like))
        along = torch.arange(length, device=like.device) / length
        frequency = (frequency[:, None] + along).flatten()
    return basis[frequency.argsort(stable=True)]
