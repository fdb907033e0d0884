"""Posteriors of patches under a Gaussian mixture."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchpatch.aggregation.posteriors import Estimates, Posteriors, SharedGaussians
from torchpatch.backends.chunks import chunks
from torchpatch.backends.devices import take
from torchpatch.backends.interface import Backend
from torchpatch.models.mixture.scoring import LIKELIEST, Components, Samples, Scorer, scorer_for
from torchpatch.ops.patches import Patches


@dataclass(frozen=True)
class PatchSource:
    """Reads a picture's patches as samples for a mixture.

    Attributes:
        patches: Their geometry.
        data: The picture, with a guess at each missing pixel.
        noise_variance: 0-d, or a map that is infinite at missing pixels.
        levels: A picture whose patch means are taken off the patches, or None to keep them.
        by_precision: Whether sure pixels count more in those means. None may then be missing.
    """

    patches: Patches
    data: Tensor
    noise_variance: Tensor
    levels: Tensor | None = None
    by_precision: bool = False

    def read(self, corners: Tensor) -> tuple[Samples, Tensor]:
        """Return the patches at `corners`, and the levels to add back to their estimates."""
        values, noise = self.patches.extract(self.data, corners), self.noise_variance
        noise = self.patches.extract(noise, corners) if noise.ndim else noise
        if self.levels is None:
            return Samples(values, noise), values.new_zeros(())

        def level(pixels: Tensor) -> Tensor:
            if not (self.by_precision and noise.ndim):
                return self.patches.levels(pixels)
            return self.patches.levels(pixels / noise) / self.patches.levels(1 / noise)

        own = level(values)
        if self.levels is self.data:
            return Samples(values - own, noise), own
        return Samples(values - own, noise), level(self.patches.extract(self.levels, corners))


@dataclass
class MixturePosteriors(Posteriors):
    """The posteriors of the patches at `corners`, each under the mixture of its region.

    Attributes:
        source: The patches.
        corners: Which of them to use.
        mixtures: One for each region.
        backend: Conditions patches with missing pixels.
        regions: The index of each pixel's region, or None for one region.
        hard: Whether estimates use each patch's likeliest component, or average over all.
        flat: A patch with less variance than this many times the noise's becomes its mean.
        model_error: Added to the diagonals of the covariances that are fused, in noise variances.
    """

    source: PatchSource
    corners: Tensor
    mixtures: Sequence[Components]
    backend: Backend
    regions: Tensor | None = None
    hard: bool = False
    flat: float = 0.0
    model_error: float = 0.0

    def __post_init__(self) -> None:
        self.patches, self.data = self.source.patches, self.source.data
        self.noise_variance = self.source.noise_variance
        self.shares_noise = self.noise_variance.ndim == 0

    def _by_region(self) -> Iterator[tuple[Scorer, Tensor]]:
        labels = None if self.regions is None else take(self.regions, self.corners)
        parts = (
            [self.corners] if labels is None else split_by(self.corners, labels, len(self.mixtures))
        )
        for mixture, corners in zip(self.mixtures, parts, strict=True):
            if len(corners):
                yield scorer_for(mixture, self.noise_variance, self.backend), corners

    def estimates(self, variance: bool) -> Iterator[Estimates]:
        """See `Posteriors.estimates`."""
        for scorer, corners in self._by_region():
            of_level = scorer.noise_variance * len(self.data) / self.patches.pixels
            for part in chunks(len(corners), scorer.elements_each, corners.device):
                samples, level = self.source.read(corners[part])
                mean, spread, _ = scorer.posterior(samples, variance, 1 if self.hard else LIKELIEST)
                if self.flat and self.shares_noise:
                    textured = samples.values.var(1, keepdim=True) > self.flat * self.noise_variance
                    mean, spread = mean * textured, spread * textured
                yield Estimates(corners[part], mean + level, spread + of_level)

    def gaussians(self) -> Iterator[SharedGaussians]:
        """See `Posteriors.gaussians`. Each patch keeps its likeliest component."""
        for scorer, corners in self._by_region():
            parts = chunks(len(corners), scorer.elements_each, corners.device)
            joints = (scorer.log_joint(self.source.read(corners[part])[0]) for part in parts)
            labels = torch.cat([joint.argmax(1) for joint in joints])
            for index, members in enumerate(split_by(corners, labels, len(scorer.log_weights))):
                own = Components(*(field[index : index + 1] for field in scorer.components))
                alone = Scorer(own, scorer.noise_variance, self.backend, few_missing=False)
                for part in chunks(len(members), self.patches.pixels, corners.device):
                    samples, level = self.source.read(members[part])
                    mean = alone.posterior(samples, False).mean + level
                    yield SharedGaussians(members[None, part], mean[None], self._covariance(alone))

    def _covariance(self, alone: Scorer) -> Tensor:
        prior, noise = alone.components.covariances, alone.noise_variance
        covariance = noise * prior @ alone.precisions if self.shares_noise else prior
        covariance = covariance + self.model_error * noise * torch.ones_like(prior[0, 0]).diag()
        if self.source.levels is not None:  # The model says nothing of a patch's level.
            size = self.patches.pixels // len(self.data)
            level = torch.block_diag(*[prior.new_full((size, size), 1 / size)] * len(self.data))
            covariance = covariance + level * (noise if self.shares_noise else size)
        return (covariance + covariance.mT) / 2

    def only(self, references: Tensor) -> Posteriors:
        """See `Posteriors.only`."""
        return replace(self, corners=self.patches.corners(references))


def split_by(items: Tensor, labels: Tensor, count: int) -> Sequence[Tensor]:
    """Return the items of each label, with one wait for the device."""
    return items[labels.argsort(stable=True)].split(labels.bincount(minlength=count).tolist())
