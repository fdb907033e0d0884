"""The covariance that a method's fusions leave, in the channels of its problem."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchpatch.aggregation.fused import keeps_covariances, kept_covariances
from torchpatch.aggregation.restoration import Restoration
from torchpatch.engine.algorithm import Algorithm
from torchpatch.engine.problem import Problem
from torchpatch.models.fusion.covariance import FusedCovariance


@dataclass(frozen=True)
class Bundles:
    """Independent Gaussians, each over a few of the method's own channels.

    Attributes:
        covariances: One for each bundle.
        axes: For each, `(its channels, the problem's channels)`.
    """

    covariances: Sequence[FusedCovariance]
    axes: Sequence[Tensor]

    @classmethod
    def of(cls, covariances: Sequence[FusedCovariance], axes: Tensor | None) -> "Bundles | None":
        """Return None unless the fusions span each of the channels `axes` once."""
        counts = [covariance.channels for covariance in covariances]
        if axes is None or sum(counts) != len(axes):
            return None
        return cls(covariances, axes.split(counts))

    def variance(self, find: Callable[[FusedCovariance], Tensor]) -> Tensor:
        """Return `(channels, pixels)`, given a way to `find` a bundle's covariance at each."""
        pairs = zip(self.covariances, self.axes, strict=True)
        parts = [torch.einsum("ac,abp,bc->cp", axes, find(own), axes) for own, axes in pairs]
        return torch.stack(parts).sum(0)

    def times(self, signal: Tensor) -> Tensor:
        """Multiply `(channels, pixels)` by the covariance."""
        pairs = zip(self.covariances, self.axes, strict=True)
        signal = signal.to(self.axes[0])
        return self._joined([own.times((axes @ signal).flatten()) for own, axes in pairs])

    def draws(self, count: int, seeds: Callable[[], int]) -> Tensor:
        """Return `(count, channels, pixels)` draws of mean zero."""
        return self._joined([own.draws(count, seeds()) for own in self.covariances])

    def _joined(self, parts: Sequence[Tensor]) -> Tensor:
        axes = torch.cat(list(self.axes))
        return axes.T @ torch.cat(list(parts), -1).unflatten(-1, (len(axes), -1))


def solve_with_precision(
    algorithm: Algorithm, problem: Problem, prior: object, variance: bool
) -> Restoration:
    """Solve, and give a solution that was fused the fusion paper's precision map."""
    fuses = getattr(getattr(algorithm, "aggregation", None), "fuses", False)
    if not (fuses and variance) or keeps_covariances():
        return algorithm._solve(problem, prior, variance)
    with kept_covariances() as kept:
        solution = algorithm._solve(problem, prior, True)
    if solution.variance is None:
        return solution
    bundles = Bundles.of(kept, algorithm._patch_axes(problem))
    spread = solution.variance if bundles is None else bundles.variance(lambda own: own.probed)
    precision = 1 / spread.reshape(solution.variance.shape)
    return replace(solution, maps=solution.maps | {"precision": precision})
