"""The principal components of many channels, parted into those with signal and those without."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchpatch.backends.chunks import chunks
from torchpatch.backends.devices import move, widen
from torchpatch.ops.batches import picked

# Pixels for each channel from which the median eigenvalue is within 10% of the noise's variance.
PIXELS_FOR_MEDIAN = 4
EDGE_MARGIN = 1.02  # Keeps the largest eigenvalue of noise alone, which scatters, under the edge.


@dataclass(frozen=True)
class PrincipalComponents:
    """The directions across channels in which the pictures of a batch vary.

    They count as constants in gradients, as the groups of patches do.

    Attributes:
        centre: `(batch, channels, 1)`, the mean.
        axes: `(batch, components, channels)`, orthonormal, the strongest first.
        ranks: How many of each picture's lie above the Marchenko-Pastur edge, and at least one.
    """

    centre: Tensor
    axes: Tensor
    ranks: list[int]

    @classmethod
    def of(cls, pictures: Tensor, noise_variance: Tensor) -> "PrincipalComponents":
        """Find all components, for pictures that each have one noise variance."""
        pixels = pictures.detach().flatten(2)
        batch, channels, count = pixels.shape
        centre, slices = (
            pixels.mean(2, keepdim=True),
            chunks(count, batch * channels, pixels.device),
        )
        parts = (widen(pixels[..., part] - centre) for part in slices)
        scatter = torch.as_tensor(sum(part @ part.mT for part in parts))
        powers, axes = torch.linalg.eigh(scatter.cpu().double() / count)
        powers, axes, noise = (
            powers.flip(1),
            axes.mT.flip(1),
            noise_variance.detach().cpu().flatten(),
        )
        if count >= PIXELS_FOR_MEDIAN * channels:  # A mask leaves less noise than was stated.
            noise = noise.minimum(powers[:, channels // 2])
        edge = EDGE_MARGIN * noise * (1 + math.sqrt(channels / count)) ** 2
        ranks = (powers > edge[:, None]).sum(1).clamp(min=1).tolist()
        # The sign of an eigenvector is arbitrary, and would differ between machines.
        axes = axes * axes.gather(2, axes.abs().argmax(2, keepdim=True)).sign()
        return cls(centre, move(axes.to(pictures.dtype), pictures.device), ranks)

    def strong(self, places: list[int]) -> "PrincipalComponents":
        """Return the components above the noise, for some pictures that have as many."""
        rank, centre, axes = (
            self.ranks[places[0]],
            *(picked(x, places) for x in (self.centre, self.axes)),
        )
        return PrincipalComponents(centre, axes[:, :rank], [rank] * len(places))

    def project(self, pictures: Tensor) -> Tensor:
        """Return the `(batch, components, *space)` pictures."""
        return (self.axes @ (pictures.flatten(2) - self.centre)).unflatten(2, pictures.shape[2:])

    def rebuild(self, components: Tensor) -> Tensor:
        """Undo `project`."""
        pixels = torch.baddbmm(self.centre, self.axes.mT, components.flatten(2))
        return pixels.unflatten(2, components.shape[2:])
