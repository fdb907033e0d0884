"""Aggregations that multiply the patches' distributions."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchpatch.aggregation.averages import Uniform
from torchpatch.aggregation.fused import Fused
from torchpatch.aggregation.posteriors import Aggregation, Posteriors
from torchpatch.aggregation.restoration import Restoration
from torchpatch.backends.devices import cholesky
from torchpatch.backends.interface import RIDGE_FLOOR
from torchpatch.models.fusion.precision import PatchPrecision, Term, inverse_from

TOLERANCE = 2e-3  # Of the step from the uniform average, which is itself a small part of sigma.
# The floor that measures best on train_cc0 falls steeply as the data's weight rises.
FLOOR_AT_ONE, FLOOR_POWER = 0.5, -3.7
MOST_PRECISION = 1e6  # For a pixel without noise, in a picture of variance one.
AVERAGED_BELOW, FUSED_ABOVE = 0.25, 0.75  # Quantiles of the precision, chosen on train_cc0.
LEAST_RANGE = 0.01  # Of the precision. A map that varies by less shows no edges.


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

    @property
    def fuses(self) -> bool:
        """See `Aggregation.fuses`."""
        return True

    def __call__(self, posteriors: Posteriors, variance: bool) -> Restoration:
        """See `Aggregation.__call__`."""
        start = Uniform()(posteriors, variance)
        fused = self._fuse(posteriors, start.image)
        return replace(start, image=fused.mean, maps=fused.maps() if variance else {})

    def refine(self, posteriors: Posteriors, start: Tensor) -> tuple[Tensor, Tensor]:
        """Return the fused mean, found from a guess at it, and each pixel's marginal precision."""
        fused = self._fuse(posteriors, start)
        return fused.mean, fused.precision()

    def _fuse(self, posteriors: Posteriors, start: Tensor) -> Fused:
        patches, offsets = posteriors.patches, posteriors.patches.offsets
        data_precision = (1 / posteriors.noise_variance).clamp(max=MOST_PRECISION).expand_as(start)
        own = torch.zeros_like(start) if posteriors.shares_noise else data_precision
        share = self.floor or FLOOR_AT_ONE * self.data_weight**FLOOR_POWER
        floor = share / data_precision.mean()
        identity = torch.eye(patches.pixels, dtype=start.dtype, device=start.device)

        terms, force, cover = [], start.new_zeros(start.shape), start.new_zeros(start.shape)
        for corners, mean, covariance in posteriors.gaussians():
            ridge = floor + 10 * RIDGE_FLOOR * covariance.diagonal(dim1=1, dim2=2).sum(1)
            precision = inverse_from(cholesky(covariance + ridge[:, None, None] * identity))
            terms.append(Term(corners[..., None], offsets, precision))
            gap = mean - patches.extract(start, corners)
            gradient = gap @ precision
            if not posteriors.shares_noise:
                gradient = gradient + gap * patches.extract(own, corners)
            patches.fold(gradient, corners, force)
            patches.fold(start.new_ones(()), corners, cover)

        extra = (self.data_weight - 1) * cover * data_precision
        system = PatchPrecision(terms, patches.shape, (cover * own + extra).flatten())
        force = force + extra * (posteriors.data - start)
        step = system.solve(force.view(1, -1), TOLERANCE).view_as(start)
        return Fused.of(start + step, system, patches, cover[0].detach())


@dataclass(frozen=True)
class PrecisionEstimate(Aggregation):
    """Fusion where its marginal precision is high, as in flat areas, and the average elsewhere.

    The surest quarter of the pixels is fused, and the least sure quarter is averaged. In between,
    fusion's share rises in step with the precision.

    Attributes:
        fusion: The fusion to blend in.
        midpoint: A fixed threshold in place of those from the map: the precision for each patch
            at which the two count equally, in units of the noise's.
    """

    fusion: Fusion = Fusion()
    midpoint: float | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.fusion, Fusion):
            raise TypeError(f"fusion must be an instance such as Fusion(), got {self.fusion!r}")
        _check_positive("midpoint", self.midpoint)

    @property
    def fuses(self) -> bool:
        """See `Aggregation.fuses`."""
        return True

    def __call__(self, posteriors: Posteriors, variance: bool) -> Restoration:
        """See `Aggregation.__call__`."""
        uniform = Uniform()(posteriors, variance)
        fused = self.fusion._fuse(posteriors, uniform.image)
        # For each patch: else the borders, which fewer patches cover, would count as edges.
        share = self._share(fused.precision() / fused.cover, posteriors.noise_variance)
        image = uniform.image.lerp(fused.mean, share)
        return replace(uniform, image=image, maps=fused.maps() if variance else {})

    def _share(self, precision: Tensor, noise_variance: Tensor) -> Tensor:
        if self.midpoint is not None:
            return 1 / (1 + (self.midpoint / (precision * noise_variance.min())).square())
        # Missing pixels are ranked apart: any measured one is surer than all of them.
        missing = noise_variance.isinf().expand_as(precision)
        return _ramp(precision, missing).where(missing, _ramp(precision, ~missing))


def _ramp(precision: Tensor, among: Tensor) -> Tensor:
    """Rise from 0 to 1 between two quantiles of each channel's precision `among` some pixels."""
    largest = precision.detach().amax()
    ranked = precision.where(among, largest).flatten(1).sort(1).values
    counts = among.flatten(1).sum(1, keepdim=True)
    low, high = (
        ranked.gather(1, (counts * quantile).long()) for quantile in (AVERAGED_BELOW, FUSED_ABOVE)
    )
    lack = (high - precision.flatten(1)) / (high - low).maximum(LEAST_RANGE * high)
    return (1 - lack).clamp(0, 1).view_as(precision)
