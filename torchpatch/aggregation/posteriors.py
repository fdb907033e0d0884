"""What methods hand to aggregations."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from functools import cached_property
from typing import ClassVar, NamedTuple

import torch
from torch import Tensor

from torchpatch.aggregation.restoration import Restoration
from torchpatch.backends.interface import Sums, Weighting
from torchpatch.ops.patches import Patches

LEAST_WEIGHT = 1e-30


class Estimates(NamedTuple):
    """Posterior means and marginal variances, `(..., pixels)`, of the patches at `corners`."""

    corners: Tensor
    mean: Tensor
    variance: Tensor


class SharedGaussians(NamedTuple):
    """Patch posteriors whose members share a covariance.

    Attributes:
        corners: `(groups, members)`.
        mean: `(groups, members, pixels)`.
        covariance: `(groups, pixels, pixels)`.
    """

    corners: Tensor
    mean: Tensor
    covariance: Tensor


class Posteriors(ABC):
    """Distributions of overlapping patches, computed a chunk at a time on demand.

    Attributes:
        patches: Their geometry.
        data: The picture that they were conditioned on.
        noise_variance: Its noise variance, 0-d or a map. Infinite where there is no data.
        shares_noise: Whether `gaussians` gives posterior covariances. If members differ in their
            noise it gives the prior's, to whose inverse each member's data precision adds.
    """

    patches: Patches
    data: Tensor
    noise_variance: Tensor
    shares_noise = True

    @abstractmethod
    def gaussians(self) -> Iterator[SharedGaussians]:
        """Yield one Gaussian for each patch."""

    @abstractmethod
    def only(self, references: Tensor) -> "Posteriors":
        """Return the posteriors of just the patches at `(*grid, ndim)` coordinates."""

    def estimates(self, variance: bool) -> Iterator[Estimates]:
        """Yield each patch's mean and marginal variances. Without `variance`, any will do."""
        for corners, mean, covariance in self.gaussians():
            yield Estimates(corners, mean, covariance.diagonal(dim1=1, dim2=2)[:, None])

    def sums(self, weighting: Weighting, variance: bool) -> Sums:
        """Add up the weighted estimates over each pixel."""
        totals = [torch.zeros_like(self.data).contiguous() for _ in range(2 + variance)]
        trust = weighting.trust
        for corners, mean, spread in self.estimates(variance or bool(trust)):
            share = (spread / self._least_noise(corners)).clamp(min=1e-4)
            weight = weighting.window / (1 - trust + trust * share)
            for total, term in zip(totals, (weight * mean, weight, weight * spread), strict=False):
                self.patches.fold(term, corners, total)
        return Sums(totals[0], totals[1], totals[2] if variance else None)

    def _least_noise(self, corners: Tensor) -> Tensor:
        """Return the unit in which the variances of these patches weigh them."""
        return self._lowest_variance

    @cached_property
    def _lowest_variance(self) -> Tensor:
        return self.noise_variance.min()

    def averages(self, weighting: Weighting, variance: bool) -> tuple[Tensor, Tensor | None]:
        """Return `sums` over their weights. A pixel that no patch covers gets no estimate."""
        sums = self.sums(weighting, variance)
        weight = sums.weight.clamp(min=LEAST_WEIGHT)
        return sums.value / weight, None if sums.variance is None else sums.variance / weight


class Aggregation(ABC):
    """A way from patch posteriors to one picture and its variance."""

    averages: ClassVar[bool] = False  # Whether it needs only `Posteriors.sums`.

    @property
    def fuses(self) -> bool:
        """Whether it makes a fused Gaussian, whose precision map the result then gets."""
        return False

    @abstractmethod
    def __call__(self, posteriors: Posteriors, variance: bool) -> Restoration:
        """Combine the patches."""
