"""From captures to problems in standard units, and from their solution back to the data's."""

import math
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchpatch.aggregation.restoration import Restoration, rescale
from torchpatch.backends.devices import move, upload, widen
from torchpatch.backends.interface import Backend
from torchpatch.backends.modes import is_tracing
from torchpatch.engine.batch import (
    NOISE_FLOOR,
    Colours,
    Correlation,
    Independent,
    NoiseStructure,
    PowerSpectrum,
    ProblemBatch,
)
from torchpatch.engine.capture import Capture
from torchpatch.estimation.validity.survey import without_glare
from torchpatch.observation.filter_array import OnMosaic
from torchpatch.observation.noise.correlated import Correlated
from torchpatch.observation.noise.gaussian import Map
from torchpatch.observation.noise.measured import has_coarse_colour
from torchpatch.observation.noise.model import Noise, variances
from torchpatch.observation.noise.poisson import Anscombe, PoissonGaussian
from torchpatch.observation.operators.pointwise import Mask
from torchpatch.ops.batches import per_entry
from torchpatch.ops.filters import box_mean

MOST_CHANNEL_RATIO = 100.0  # Bounds the rescaling of a channel that has almost no noise.
MOST_UNEVEN = 2.0  # The mean variance over the harmonic mean, up to which a patch has one noise.

Inverse = Callable[[Tensor], tuple[Tensor, Tensor]]


@dataclass(frozen=True)
class Units:
    """`picture = centre + scale * standard picture`, for each entry and channel of a batch."""

    centre: Tensor
    scale: Tensor

    def pooled(self) -> "Units":
        """Return one unit for all entries, which keeps the balance of the channels."""
        power = self.scale.square().mean(0, keepdim=True)
        return Units(self.centre.mean(0, keepdim=True), power.sqrt())

    def leave(self, result: Restoration) -> Restoration:
        """Return a result in the data's units."""
        image = result.image.to(self.centre.dtype).mul(self.scale).add_(self.centre)
        return rescale(replace(result, image=image), self.scale)


def variance_of(capture: Capture, values: Tensor) -> Tensor:
    """Return the variance of a capture's `values`. Photon noise follows their local mean."""
    if sensor := capture.sensor(values):
        values = sensor.expected(values, capture.operator.measured())
    return variances(capture.noises, values)


def floor_of(captures: Sequence[Capture], like: Tensor) -> Tensor | None:
    """Return the value that each picture is never under, if there is one."""
    first, photons = captures[0], [[noise.photons() for noise in c.noises] for c in captures]
    counted = all(own[0] for own in photons) and all(c.operator.positive for c in captures)
    if first.data.is_complex() or not (counted if first.nonnegative is None else first.nonnegative):
        return None
    blacks = [min(m.black_level if m else 0.0 for m in own) for own in zip(*photons, strict=True)]
    return per_entry(blacks, like).clamp(min=-math.inf if first.nonnegative is None else 0.0)


class PixelEvidence:
    """Captures that see each pixel apart, merged into one value and one variance a pixel.

    Attributes:
        kinds: One for each entry. The rest holds only for a batch whose entries have the same.
        empty: Whether nothing at all was measured of some entry.
        interleaved: Whether merged captures leave no gap, but far more noise at one pixel than at
            the next.
        settled: For each entry, whether it needs no method: it is constant, or has no noise.
    """

    def __init__(self, captures: Sequence[Capture]) -> None:
        first = captures[0]
        self.known: Tensor | None = None
        self.inverse: Inverse | None = None
        self.kinds: Sequence[Hashable] = [None] * len(first)
        self.empty = self.interleaved = False
        self.limits = first.limits
        self.structure = _structure(first) if len(captures) == 1 else Independent.GAUSSIAN
        if len(captures) == 1 and first.plain:
            self.values, noises, self.inverse = _stabilised(first.values(), first.noises)
            self.variance = variances(noises, self.values)
        else:
            self.values, self.variance, known = _merge(captures)
            whole, seen = known.flatten(1).all(1), known.flatten(1).any(1)
            uneven = whole & (len(captures) > 1 and _alternates(self.variance, self.values))
            self.kinds = flags = list(map(tuple, torch.stack([whole, seen, uneven], 1).tolist()))
            self.known, self.empty = None if flags[0][0] else known, not flags[0][1]
            self.interleaved = flags[0][2]
        self.inputs = (self.values, self.variance)
        values, space = self.values.detach(), tuple(range(2, self.values.ndim))
        self._span = values.amax(space, keepdim=True) - values.amin(space, keepdim=True)
        self.settled = ~self._span.flatten(1).any(1) | ~self.variance.flatten(1).any(1)
        self.settled &= self.known is None

    def units(self) -> Units:
        """Return units in which each picture has variance one, and all channels the same noise."""
        values, space = self.values, tuple(range(2, self.values.ndim))
        if self.known is None:
            values = values if is_tracing() else without_glare(values)
            # Dividing by the range keeps the squares within float32. `std_mean` is far slower.
            centre, unit = values.mean(space, keepdim=True), self._span.where(self._span > 0, 1)
            gaps = (values - centre).div_(unit)
            shift = gaps.mean(space, keepdim=True)
            power = widen(gaps.square().mean(space, keepdim=True) - shift.square())
            centre, power = centre + unit * shift, power * widen(unit).square()
            noise = self.variance.mean(space, keepdim=True)
        else:
            share = self.known / widen(self.known.sum(space, keepdim=True).clamp(min=1))
            centre = (values * share).sum(space, keepdim=True)
            power = ((values - centre).square() * share).sum(space, keepdim=True)
            noise = (self.variance * share).sum(space, keepdim=True)
        typical = noise.mean(1, keepdim=True)
        balance = torch.ones_like(typical)
        if (
            self.known is None
            and noise.shape[1] > 1
            and not isinstance(self.structure, Correlation)
        ):
            balance = (noise / typical.where(typical > 0, 1)).where(typical > 0, 1)
            balance = balance.clamp(min=MOST_CHANNEL_RATIO**-2)
        power = (power / balance).mean(1, keepdim=True).maximum(typical)
        scale = (power.where(power > 0, 1) * balance).sqrt()
        return Units(centre.to(values.dtype), scale.to(values.dtype))

    def problem(self, units: Units, backend: Backend, dtype: torch.dtype) -> ProblemBatch:
        """Return the problems in standard units."""
        data = (self.values - units.centre).div_(units.scale).to(dtype).contiguous()
        variance = (self.variance / widen(units.scale).square()).clamp(min=NOISE_FLOOR).to(dtype)
        if self.known is not None:
            data = data.where(self.known, 0)
        structure = self.structure
        if isinstance(structure, PowerSpectrum):
            structure = structure._replace(octaves=move(structure.octaves.to(dtype), data.device))
        elif isinstance(structure, Correlation):
            lags = move(structure.lags.to(dtype), data.device)
            if len(lags) == 1:  # Each channel has these, and is independent of the others.
                apart = torch.eye(data.shape[1], dtype=dtype, device=data.device)
                lags = lags * apart[(..., *[None] * (data.ndim - 2))]
            structure = structure._replace(lags=lags)
        limits = None
        if self.limits:
            ends = upload(self.limits, units.centre)[(..., *[None] * (data.ndim - 1))]
            limits = ((ends - units.centre[:, None]) / units.scale[:, None]).detach().to(dtype)
        return ProblemBatch(data, variance, backend, self.known, structure=structure, limits=limits)

    def finish(self, result: Restoration) -> Restoration:
        """Put back the pixels that were measured exactly, and undo the stabilising transform."""
        exact = self.variance == 0 if self.known is None else (self.variance == 0) & self.known
        kept = exact | self.settled.view(-1, *[1] * (exact.ndim - 1))
        variance = result.variance
        if variance is not None:  # A constant picture is the mean of all its pixels.
            of_mean = self.variance / math.prod(self.values.shape[2:])
            variance = of_mean.to(variance.dtype).where(kept, variance)
        result = replace(result, image=self.values.where(kept, result.image), variance=variance)
        if self.inverse:
            image, slope = self.inverse(result.image)
            result = rescale(replace(result, image=image), slope)
        return result


def _structure(capture: Capture) -> NoiseStructure:
    first = capture.noises[0]
    if mosaics := [noise for noise in capture.noises if isinstance(noise, OnMosaic)]:
        return Colours(torch.stack([noise.colours for noise in mosaics]), mosaics[0].array)
    if capture.plain and first.octaves() is not None:
        octaves = [found for noise in capture.noises if (found := noise.octaves()) is not None]
        return PowerSpectrum(torch.stack(octaves), has_coarse_colour(octaves[0]))
    unscaled = capture.plain or isinstance(capture.operator, Mask)
    if unscaled and (lags := first.correlation()) is not None:
        return Correlation(lags, isinstance(first, Correlated) and first.rough)
    rician = isinstance(first, Map) and first.of_magnitudes
    return Independent.RICIAN if rician else Independent.GAUSSIAN


def _stabilised(
    values: Tensor, noises: Sequence[Noise]
) -> tuple[Tensor, Sequence[Noise], Inverse | None]:
    """Apply the noise's variance-stabilising transform, if it has one."""
    stabilisers = [found for noise in noises if (found := noise.stabiliser())]
    if not stabilisers:
        return values, noises, None
    if photons := [noise for noise in noises if type(noise) is PoissonGaussian]:
        transform = Anscombe(*photons)
        values, noise = transform.forward(values)
        return values, [noise] * len(values), transform.inverse

    def inverse(estimates: Tensor) -> tuple[Tensor, Tensor]:
        each = [one.inverse(picture) for one, picture in zip(stabilisers, estimates, strict=True)]
        slopes = [slope.expand_as(image) for image, slope in each]
        return torch.stack([image for image, _ in each]), torch.stack(slopes)

    each = [one.forward(picture) for one, picture in zip(stabilisers, values, strict=True)]
    return torch.stack([picture for picture, _ in each]), [noise for _, noise in each], inverse


def _alternates(variance: Tensor, like: Tensor) -> Tensor:
    """Return, for each entry, whether the noise variance swings from one pixel to the next."""
    variance, axes = variance.detach().expand_as(like), tuple(range(1, like.ndim))
    variance = variance / variance.mean(axes, keepdim=True).clamp(min=1e-30) + 1e-3
    box = (5,) * (like.ndim - 2)
    return (box_mean(variance, box) * box_mean(1 / variance, box)).log().mean(
        axes
    ).exp() > MOST_UNEVEN


def _merge(captures: Sequence[Capture]) -> tuple[Tensor, Tensor, Tensor]:
    """Return each pixel's best linear estimate, its variance, and whether it was measured."""
    parts = [_invert(capture) for capture in captures]
    check_same_picture([part[0] for part in parts])
    if len(parts) == 1:
        return parts[0]
    values, spreads, known = (torch.stack(fields) for fields in zip(*parts, strict=True))
    # Weights relative to the best capture's stay finite when that one has no noise.
    least = spreads.where(known, torch.inf).amin(0).nan_to_num(posinf=0)
    weights = known * (least / spreads.where(spreads > 0, 1)).where(spreads > 0, 1)
    total = weights.sum(0).clamp(min=1)
    return ((weights * values).sum(0) / total).to(values.dtype), least / total, known.any(0)


def _invert(capture: Capture) -> tuple[Tensor, Tensor, Tensor]:
    values, operator = capture.values(), capture.operator._for_batches()
    backprojection = operator.adjoint(values)
    gains = operator(torch.ones_like(backprojection))
    power = operator.adjoint(gains)
    known = power > 0
    power = power.where(known, 1)
    variance = operator.adjoint(gains * variance_of(capture, values)) / power.square()
    return backprojection / power, variance, known


def check_same_picture(batches: Sequence[Tensor]) -> None:
    """Refuse observations that imply pictures of different shapes."""
    if len(set(shapes := [tuple(batch.shape[1:]) for batch in batches])) > 1:
        raise ValueError(
            "the observations must show the same picture, but they imply the sizes "
            f"{' and '.join(map(str, shapes))}: align and crop them first"
        )
