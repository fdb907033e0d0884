"""Aggregations that average the patches' means."""

from abc import abstractmethod
from dataclasses import dataclass
from functools import lru_cache
from typing import TypeGuard

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from torchpatch.aggregation.posteriors import Aggregation, Posteriors
from torchpatch.aggregation.restoration import Restoration
from torchpatch.backends.devices import upload
from torchpatch.backends.interface import Weighting
from torchpatch.ops.patches import Patches


class Average(Aggregation):
    """A weighted mean of the patches' means, and of their variances.

    Overlapping patches see the same noise, so averaging them hardly lowers the variance.
    """

    averages = True

    @abstractmethod
    def weighting(self, patches: Patches, like: Tensor) -> Weighting:
        """Return how much each value of a patch counts."""

    def __call__(self, posteriors: Posteriors, variance: bool) -> Restoration:
        """See `Aggregation.__call__`."""
        weighting = self.weighting(posteriors.patches, posteriors.data)
        return with_precision(*posteriors.averages(weighting, variance))


def is_average(aggregation: Aggregation | None) -> TypeGuard[Average]:
    """Return whether a weighting says all about an aggregation, so that it can take a batch."""
    return isinstance(aggregation, Average) and type(aggregation).__call__ is Average.__call__


def with_precision(image: Tensor, variance: Tensor | None) -> Restoration:
    """Return a result whose precision map is the inverse of its variance."""
    return Restoration(image, variance, {} if variance is None else {"precision": 1 / variance})


@dataclass(frozen=True)
class Uniform(Average):
    """Every estimate of a pixel counts the same."""

    def weighting(self, patches: Patches, like: Tensor) -> Weighting:
        """See `Average.weighting`."""
        return Weighting(like.new_ones(patches.pixels))


@dataclass(frozen=True)
class Weighted(Average):
    """Each estimate of a pixel counts by the inverse of its posterior variance."""

    def weighting(self, patches: Patches, like: Tensor) -> Weighting:
        """See `Average.weighting`."""
        return Weighting(like.new_ones(patches.pixels), trust=1.0)


@dataclass(frozen=True)
class Central(Average):
    """A pixel comes from the patches centred on it, or else from those centred nearest to it."""

    def weighting(self, patches: Patches, like: Tensor) -> Weighting:
        """See `Average.weighting`."""
        distance = np.abs(_offsets(patches, [n // 2 for n in patches.size])).sum(0)
        return Weighting(upload(1e-5 ** distance.clip(max=4), like))


@dataclass(frozen=True)
class Tapered(Average):
    """A Gaussian window that favours the centres of patches. Settings may differ within a batch.

    Attributes:
        taper: The log of the weight at a patch's centre, over that at the middle of its side.
        trust: See `Weighting`.
    """

    taper: Tensor | float
    trust: Tensor | float

    def weighting(self, patches: Patches, like: Tensor) -> Weighting:
        """See `Average.weighting`."""
        exponent = upload(_taper_exponents(patches), like)
        taper = self.taper.reshape(-1, 1) if isinstance(self.taper, Tensor) else self.taper
        return Weighting((taper * exponent).exp(), self.trust)


@lru_cache(64)
def _taper_exponents(patches: Patches) -> NDArray[np.float64]:
    offsets = _offsets(patches, [(extent - 1) / 2 for extent in patches.size])
    return np.square(offsets).sum(0) * (-4 / max(patches.size) ** 2)


def _offsets(patches: Patches, centres: list[float]) -> NDArray[np.float64]:
    """Return `(ndim, pixels)`: how far each value of a patch lies from `centres`."""
    along = np.indices((patches.shape[0], *patches.size))[1:].reshape(len(centres), -1)
    return along - np.array(centres, float)[:, None]
