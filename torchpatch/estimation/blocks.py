"""Cosine spectra of small blocks, in which smooth content and noise fall apart."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchpatch.patches import Patches
from torchpatch.patches.cosines import cosine_basis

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

    @classmethod
    def of(cls, picture: Tensor, count: int, photons: bool = False) -> "Blocks":
        """Sample up to `count` blocks. In counts of `photons`, the lowest value is not clipped."""
        patches = Patches.of(picture, BLOCK_SIDE[picture.ndim - 1])
        stride = math.ceil((math.prod(patches.counts) / count) ** (1 / len(patches.size)))
        dense = stride <= min(patches.size)
        corners = patches.corners(patches.grid(stride)) if dense else patches.sample(count)
        values = patches.extract(picture.detach(), corners).unflatten(1, (len(picture), -1))

        lowest, highest = values.amin(2), values.amax(2)
        usable = (highest > lowest).any(1) & highest.isfinite().all(1)
        if usable.any():
            # Clipping hides noise. Keep the blocks that touch the picture's extremes least.
            extreme = values >= highest[usable].max()
            extreme |= (values <= lowest[usable].min()) & (not photons)
            touches = extreme.sum((1, 2)).float()
            usable &= touches <= touches[usable].quantile(LEAST_CLIPPED)
        unit = float((highest - lowest)[usable].max()) if usable.any() else 1.0
        values = values[usable]
        mean = values.mean(2, keepdim=True)
        values = ((values - mean) / unit).float()
        return cls(values, mean[..., 0], sorted_cosines(patches.size, values), patches.size, unit)

    def energies(self) -> Tensor:
        """Return `(blocks, channels, pixels - 1)` squared coefficients, without the mean's."""
        return (self.values @ self.basis[1:].T).square()


def sorted_cosines(size: tuple[int, ...], like: Tensor) -> Tensor:
    """Return the `(pixels, pixels)` cosines of a block, by rising frequency."""
    basis, frequency = like.new_ones(1, 1), like.new_zeros(1)
    for length in size:
        basis = torch.kron(basis, cosine_basis(length, like))
        along = torch.arange(length, device=like.device) / length
        frequency = (frequency[:, None] + along).flatten()
    return basis[frequency.argsort(stable=True)]
