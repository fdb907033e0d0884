"""Aggregations that average the patches' means."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchpatch.aggregation.posteriors import Aggregation, Posteriors
from torchpatch.aggregation.restoration import Restoration
from torchpatch.backends.interface import Weighting
from torchpatch.ops.patches import Patches


def average(posteriors: Posteriors, weighting: Weighting, variance: bool) -> Restoration:
    """Return the weighted mean of the patches' means, and that of their variances.

    Overlapping patches see the same noise, so averaging them hardly lowers the variance.
    """
    image, spread = posteriors.averages(weighting, variance)
    return Restoration(image, spread, {} if spread is None else {"precision": 1 / spread})


def offsets_from_centre(patches: Patches, centres: list[float]) -> Tensor:
    """Return `(ndim, pixels)`: how far each value of a patch lies from `centres`."""
    along = np.indices((patches.shape[0], *patches.size), np.float32)[1:].reshape(len(centres), -1)
    return torch.as_tensor(along - np.array(centres, np.float32)[:, None], device=patches.device)


@dataclass(frozen=True)
class Uniform(Aggregation):
    """Every estimate of a pixel counts the same."""

    averages = True

    def __call__(self, posteriors: Posteriors, variance: bool) -> Restoration:
        """See `Aggregation.__call__`."""
        window = posteriors.data.new_ones(posteriors.patches.pixels)
        return average(posteriors, Weighting(window), variance)


@dataclass(frozen=True)
class Weighted(Aggregation):
    """Each estimate of a pixel counts by the inverse of its posterior variance."""

    averages = True

    def __call__(self, posteriors: Posteriors, variance: bool) -> Restoration:
        """See `Aggregation.__call__`."""
        window = posteriors.data.new_ones(posteriors.patches.pixels)
        return average(posteriors, Weighting(window, trust=1.0), variance)


@dataclass(frozen=True)
class Central(Aggregation):
    """A pixel comes from the patches centred on it, or else from those centred nearest to it."""

    averages = True

    def __call__(self, posteriors: Posteriors, variance: bool) -> Restoration:
        """See `Aggregation.__call__`."""
        patches = posteriors.patches
        distance = offsets_from_centre(patches, [n // 2 for n in patches.size]).abs().sum(0)
        window = 1e-5 ** distance.clamp(max=4).to(posteriors.data.dtype)
        return average(posteriors, Weighting(window), variance)
