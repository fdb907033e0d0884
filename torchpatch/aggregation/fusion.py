"""Aggregations that multiply the patches' distributions."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchpatch.aggregation.averages import Uniform
from torchpatch.aggregation.posteriors import Aggregation, Posteriors
from torchpatch.aggregation.restoration import Restoration
from torchpatch.backends.devices import cholesky
from torchpatch.backends.interface import RIDGE_FLOOR
from torchpatch.models.fusion.precision import PatchPrecision, Term, inverse_from

TOLERANCE = 2e-3  # Of the step from the uniform average, which is itself a small part of sigma.
# The floor that measures best on train_cc0 falls steeply as the data's weight rises.
FLOOR_AT_ONE, FLOOR_POWER = 0.5, -3.7
MOST_PRECISION = 1e6  # For a pixel without noise, in a picture of variance one.


def _check_positive(name: str, value: float | None) -> None:
    if value is not None and not 0 < value < float("inf"):
        raise ValueError(f"{name} must be a positive number, got {value!r}")


@dataclass(frozen=True)
class Fusion(Aggregation):
    """The mean of the product of all patch posteriors (Saint-Dizier, Delon and Bouveyron, 2020).

    Attributes:
        data_weight: The paper's lambda, in units of the patch's size d. At 1 the posteriors are
            fused. Above, the fused priors meet the data with that much more weight.
        floor: Added to each covariance's diagonal, in units of the noise variance. Small floors
            trust the patch models, and large ones approach the uniform average. None picks the
            best measured for the `data_weight`.
    """

    data_weight: float = 1.0
    floor: float | None = None

    def __post_init__(self) -> None:
        _check_positive("floor", self.floor)
        if not 1 <= self.data_weight < float("inf"):
            raise ValueError(f"data_weight must be at least 1, got {self.data_weight!r}")

    def __call__(self, posteriors: Posteriors, variance: bool) -> Restoration:
        """See `Aggregation.__call__`."""
        start = Uniform()(posteriors, variance)
        image, precision = self.refine(posteriors, start.image)
        return replace(start, image=image, maps={"precision": precision} if variance else {})

    def refine(self, posteriors: Posteriors, start: Tensor) -> tuple[Tensor, Tensor]:
        """Return the fused mean, and the mean of the patches' marginal precisions at each pixel."""
        patches, offsets = posteriors.patches, posteriors.patches.offsets
        data_precision = (1 / posteriors.noise_variance).clamp(max=MOST_PRECISION).expand_as(start)
        own = torch.zeros_like(start) if posteriors.shares_noise else data_precision
        share = self.floor or FLOOR_AT_ONE * self.data_weight**FLOOR_POWER
        floor = share / data_precision.mean()
        identity = torch.eye(patches.pixels, dtype=start.dtype, device=start.device)

        terms, (force, cover, marginal) = [], start.new_zeros(3, *start.shape)
        for corners, mean, covariance in posteriors.gaussians():
            spread = covariance.diagonal(dim1=1, dim2=2)[:, None]
            ridge = floor + 10 * RIDGE_FLOOR * spread.sum(2, keepdim=True)
            precision = inverse_from(cholesky(covariance + ridge * identity))
            terms.append(Term(corners[..., None], offsets, precision))
            gap = mean - patches.extract(start, corners)
            pull = gap @ precision
            if not posteriors.shares_noise:
                pull = pull + gap * patches.extract(own, corners)
            patches.fold(pull, corners, force)
            patches.fold(start.new_ones(()), corners, cover)
            patches.fold(1 / (spread.clamp(min=0) + ridge), corners, marginal)

        extra = (self.data_weight - 1) * cover * data_precision
        system = PatchPrecision(terms, patches.shape, (cover * own + extra).flatten())
        force = force + extra * (posteriors.data - start)
        step = system.solve(force.view(1, -1), TOLERANCE).view_as(start)
        return start + step, marginal / cover + own


@dataclass(frozen=True)
class PrecisionEstimate(Aggregation):
    """Fusion where the patches are sure, and the uniform average where they are not.

    Attributes:
        fusion: The fusion to blend in.
        midpoint: The precision at which the two count equally, in units of the noise's. On
            train_cc0, fusion gains only above about 40.
    """

    fusion: Fusion = Fusion(floor=0.01)
    midpoint: float = 60.0

    def __post_init__(self) -> None:
        _check_positive("midpoint", self.midpoint)

    def __call__(self, posteriors: Posteriors, variance: bool) -> Restoration:
        """See `Aggregation.__call__`."""
        uniform = Uniform()(posteriors, variance)
        fused, precision = self.fusion.refine(posteriors, uniform.image)
        doubt = self.midpoint / (precision * posteriors.noise_variance.min())
        share = 1 / (1 + doubt.square())
        maps = {"precision": precision} if variance else {}
        return replace(uniform, image=uniform.image.lerp(fused, share), maps=maps)
