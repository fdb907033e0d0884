"""Posteriors of groups of similar patches, each group under one Gaussian."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import torch
from torch import Tensor

from torchpatch.aggregation.averages import is_average, with_precision
from torchpatch.aggregation.posteriors import (
    LEAST_WEIGHT,
    Aggregation,
    Estimates,
    Posteriors,
    SharedGaussians,
)
from torchpatch.aggregation.restoration import Restoration, batch_of_one
from torchpatch.backends.interface import Backend, Groups, References, Sums, Weighting
from torchpatch.backends.tensor.filtering import filtered_chunks
from torchpatch.ops.patches import Patches

Match = Callable[[References], Tensor]


def aggregate_groups(
    groups: Groups, aggregation: Aggregation, backend: Backend, match: Match, variance: bool
) -> Restoration:
    """Filter a batch's groups, and aggregate them. Only an average takes more than one entry.

    `match` forms the groups of other references, for an aggregation that picks its own.
    """
    data = groups.data
    if not is_average(aggregation):
        return batch_of_one(aggregation(GroupPosteriors(groups, backend, match), variance))
    weighting = aggregation.weighting(Patches(data.shape[1:], groups.size, data.device), data)
    noise, weight, spread = backend.filter_groups(groups, weighting, variance)
    weight = weight.clamp_(min=LEAST_WEIGHT)
    image = torch.addcdiv(data, noise, weight, value=-1)
    return with_precision(image, None if spread is None else spread / weight)


class GroupPosteriors(Posteriors):
    """The posteriors of the `used` members of one picture's `groups`, which span the pixels."""

    def __init__(
        self, groups: Groups, backend: Backend, match: Match, used: slice = slice(None)
    ) -> None:
        self.groups, self.backend, self.match, self.used = groups, backend, match, used
        (self.data,), noise = groups.data, groups.noise_variance[0, 0]
        self.patches = Patches.of(self.data, groups.size)
        self.noise_variance = noise if noise.numel() > 1 else noise.reshape(())

    def sums(self, weighting: Weighting, variance: bool) -> Sums:
        """See `Posteriors.sums`."""
        if self.used != slice(None):
            return super().sums(weighting, variance)
        noise, weight, spread = self.backend.filter_groups(self.groups, weighting, variance)
        value = self.data * weight[0] - noise[0]
        return Sums(value, weight[0], None if spread is None else spread[0])

    def gaussians(self) -> Iterator[SharedGaussians]:
        """See `Posteriors.gaussians`."""
        identity = torch.eye(self.patches.pixels, dtype=self.data.dtype, device=self.data.device)
        correlation = self.groups.noise_correlation
        for chunk in filtered_chunks(self.groups):
            corners = self.groups.corners[chunk.part, self.used]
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
        groups = replace(self.groups, corners=self.match(References(references)))
        return GroupPosteriors(groups, self.backend, self.match, slice(1))
