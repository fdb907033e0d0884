"""Posteriors of groups of similar patches, each group under one Gaussian."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import torch
from torch import Tensor

from torchpatch.aggregation.posteriors import LEAST_WEIGHT, Estimates, Posteriors, SharedGaussians
from torchpatch.backends.interface import Backend, Groups, Sums, Weighting
from torchpatch.backends.tensor.filtering import filtered_chunks
from torchpatch.ops.patches import Patches


class GroupPosteriors(Posteriors):
    """The posteriors of every member of `groups`.

    Args:
        groups: Groups whose Gaussians span the pixels of a patch.
        backend: Runs the averages.
        match: Forms the groups of other references, for `only`.
    """

    def __init__(self, groups: Groups, backend: Backend, match: Callable[[Tensor], Tensor]) -> None:
        self.groups, self.backend, self.match = groups, backend, match
        self.patches = Patches.of(groups.data, groups.size)
        self.data, self.noise_variance = groups.data, groups.noise_variance
        self.used = slice(None)

    def sums(self, weighting: Weighting, variance: bool) -> Sums:
        """See `Posteriors.sums`."""
        if self.used != slice(None):
            return super().sums(weighting, variance)
        noise = self.backend.filter_groups(self.groups, weighting, variance)
        return noise._replace(value=(self.data * noise.weight).sub_(noise.value))

    def averages(self, weighting: Weighting, variance: bool) -> tuple[Tensor, Tensor | None]:
        """See `Posteriors.averages`. Each new picture costs more than its arithmetic."""
        if self.used != slice(None):
            return super().averages(weighting, variance)
        noise, weight, spread = self.backend.filter_groups(self.groups, weighting, variance)
        weight = weight.clamp_(min=LEAST_WEIGHT)
        spare = None if noise.requires_grad else noise
        image = torch.addcdiv(self.data, noise, weight, value=-1, out=spare)
        return image, None if spread is None else spread / weight

    def gaussians(self) -> Iterator[SharedGaussians]:
        """See `Posteriors.gaussians`."""
        identity = torch.eye(self.patches.pixels, dtype=self.data.dtype, device=self.data.device)
        correlation = self.groups.noise_correlation
        for chunk in filtered_chunks(self.groups):
            corners = chunk.corners[:, self.used]
            mean = self.patches.extract(self.data, corners) - chunk.noise[:, self.used]
            kept = identity - chunk.rejection
            covariance = chunk.noise_variance * (
                kept if correlation is None else kept @ correlation
            )
            yield SharedGaussians(corners, mean, (covariance + covariance.mT) / 2)

    def estimates(self, variance: bool) -> Iterator[Estimates]:
        """See `Posteriors.estimates`. The group's mean is uncertain too."""
        of_mean = self.noise_variance.mean() / self.groups.corners.shape[1]
        for estimate in super().estimates(variance):
            yield estimate._replace(variance=estimate.variance + of_mean)

    def only(self, references: Tensor) -> Posteriors:
        """See `Posteriors.only`."""
        groups = replace(self.groups, corners=self.match(references))
        subset = GroupPosteriors(groups, self.backend, self.match)
        subset.used = slice(1)
        return subset
