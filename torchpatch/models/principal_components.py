"""The principal components of many channels, parted into those with signal and those without."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchpatch.backends.chunks import chunks
from torchpatch.backends.devices import move, widen

# Pixels for each channel from which the median eigenvalue is within 10% of the noise's variance.
PIXELS_FOR_MEDIAN = 4
EDGE_MARGIN = 1.02  # Keeps the largest eigenvalue of noise alone, which scatters, under the edge.


@dataclass(frozen=True)
class Components:
    """The directions across channels in which a picture varies more than its noise.

    They count as constants in gradients, as the groups of patches do.

    Attributes:
        centre: `(channels, 1, ...)`, the mean.
        axes: `(components, channels)`, orthonormal, the strongest first.
        powers: `(components,)`, the variance along each, with the noise's.
    """

    centre: Tensor
    axes: Tensor
    powers: Tensor

    @classmethod
    def of(cls, picture: Tensor, noise_variance: float) -> "Components":
        """Keep the components above the Marchenko-Pastur edge, and always the first."""
        pixels = picture.detach().flatten(1)
        channels, count = pixels.shape
        centre = pixels.mean(1, keepdim=True)
        parts = (widen(pixels[:, part] - centre) for part in chunks(count, channels, pixels.device))
        scatter = torch.as_tensor(sum(part @ part.T for part in parts))
        powers, axes = torch.linalg.eigh(scatter.cpu().double() / count)
        powers, axes = powers.flip(0), axes.T.flip(0)
        if count >= PIXELS_FOR_MEDIAN * channels:  # A mask leaves less noise than was stated.
            noise_variance = min(noise_variance, float(powers.median()))
        edge = EDGE_MARGIN * noise_variance * (1 + math.sqrt(channels / count)) ** 2
        kept = min(max(int((powers > edge).sum()), 1), channels)
        # The sign of an eigenvector is arbitrary, and would differ between machines.
        axes = axes * axes.gather(1, axes.abs().argmax(1, keepdim=True)).sign()
        axes, powers = (move(x[:kept].to(picture.dtype), picture.device) for x in (axes, powers))
        return cls(centre.view(-1, *[1] * (picture.ndim - 1)), axes, powers)

    def project(self, picture: Tensor) -> Tensor:
        """Return the `(components, *space)` pictures."""
        return torch.tensordot(self.axes, picture - self.centre, 1)

    def rebuild(self, components: Tensor) -> Tensor:
        """Undo `project`."""
        return torch.tensordot(self.axes.T, components, 1) + self.centre
