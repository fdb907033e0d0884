"""From captures to a problem in standard units, and from its solution back to the data's."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from torchpatch.aggregation.restoration import Restoration
from torchpatch.backends.devices import spread_and_mean, widen
from torchpatch.backends.interface import Backend
from torchpatch.engine.capture import Capture
from torchpatch.engine.problem import NOISE_FLOOR, Problem
from torchpatch.observation.noise.correlated import Correlated
from torchpatch.observation.noise.gaussian import Map
from torchpatch.observation.noise.measured import has_coarse_colour
from torchpatch.observation.noise.model import Noise, variance_at
from torchpatch.observation.operators.operator import Identity
from torchpatch.observation.operators.pointwise import Mask
from torchpatch.ops.filters import box_mean

MOST_CHANNEL_RATIO = 100.0  # Bounds the rescaling of a channel that has almost no noise.
MOST_UNEVEN = 2.0  # The mean variance over the harmonic mean, up to which a patch has one noise.


@dataclass(frozen=True)
class Units:
    """`picture = centre + scale * standard picture`, with one value of each for each channel."""

    centre: Tensor
    scale: Tensor

    def leave(self, result: Restoration) -> Restoration:
        """Return a result in the data's units."""
        image = result.image.to(self.centre.dtype).mul(self.scale).add_(self.centre)
        return rescale(replace(result, image=image), self.scale)


def rescale(result: Restoration, slope: Tensor) -> Restoration:
    """Carry the variance and precision through a mapping of the image with this slope."""
    if result.variance is None:
        return result
    powers = {"variance": 2, "precision": -2}
    maps = {name: m * slope ** powers.get(name, 0) for name, m in result.maps.items()}
    return replace(result, variance=result.variance * slope.square(), maps=maps)


def noise_of(capture: Capture) -> Noise:
    """Return the noise of a capture that has been surveyed."""
    assert capture.noise is not None
    return capture.noise


def noise_map(capture: Capture) -> Tensor:
    """Return the standard deviation of a surveyed capture's noise, which broadcasts to its data."""
    values = capture.values().detach().real
    return variance_at(noise_of(capture), values).sqrt().to(values.dtype)


def variance_of(capture: Capture, values: Tensor) -> Tensor:
    """Return the variance of a capture's `values`. Photon noise follows their local mean."""
    noise = noise_of(capture)
    if photons := noise.photons():
        values = photons.expected(values, capture.operator.measured())
    return variance_at(noise, values)


def floor_of(captures: Sequence[Capture]) -> float | None:
    """Return the value that the picture is never under, if there is one."""
    first, photons = captures[0], [noise_of(capture).photons() for capture in captures]
    counted = all(photons) and all(capture.operator.positive for capture in captures)
    if first.data.is_complex() or not (counted if first.nonnegative is None else first.nonnegative):
        return None
    black = min(model.black_level if model else 0.0 for model in photons)
    return black if first.nonnegative is None else max(black, 0.0)


class PixelEvidence:
    """Captures that see each pixel apart, merged into one value and one variance a pixel."""

    def __init__(self, captures: Sequence[Capture]) -> None:
        first = captures[0]
        plain = len(captures) == 1 and isinstance(first.operator, Identity)
        self.stabiliser = noise_of(first).stabiliser() if plain else None
        self.known: Tensor | None = None
        masked = len(captures) == 1 and isinstance(first.operator, Mask)
        self.correlation = noise_of(first).correlation() if plain or masked else None
        self.octaves = noise_of(first).octaves() if plain else None
        self.rough = isinstance(first.noise, Correlated) and first.noise.rough
        self.magnitudes = isinstance(first.noise, Map) and first.noise.of_magnitudes
        if plain:
            self.values, noise = first.values(), noise_of(first)
            if self.stabiliser:
                self.values, noise = self.stabiliser.forward(self.values)
            self.variance = variance_at(noise, self.values)
        else:
            self.values, self.variance, known = _merge(captures)
            self.known = None if known.all() else known
        self.inputs = (self.values, self.variance)
        self.merged = len(captures) > 1

    @property
    def interleaved(self) -> bool:
        """Whether merged captures leave no gap, but far more noise at a pixel than at the next."""
        if not self.merged or self.known is not None:
            return False
        variance = self.variance.detach().expand_as(self.values)
        variance = variance / variance.mean().clamp(min=1e-30) + 1e-3
        box = (5,) * (variance.ndim - 1)
        unevenness = box_mean(variance, box) * box_mean(1 / variance, box)
        return bool(unevenness.log().mean().exp() > MOST_UNEVEN)

    @property
    def empty(self) -> bool:
        """Whether nothing at all was measured."""
        return self.known is not None and not self.known.any()

    def units(self) -> Units:
        """Return units in which the picture has variance one, and all channels the same noise."""
        values, axes = self.values, tuple(range(1, self.values.ndim))
        if self.known is None:
            spread, centre = spread_and_mean(values, axes)
            power, noise = widen(spread).square(), self.variance.mean(axes, keepdim=True)
        else:
            share = self.known / widen(self.known.sum(axes, keepdim=True).clamp(min=1))
            centre = (values * share).sum(axes, keepdim=True)
            power = ((values - centre).square() * share).sum(axes, keepdim=True)
            noise = (self.variance * share).sum(axes, keepdim=True)
        balance = torch.ones_like(noise)
        if self.known is None and self.correlation is None and noise.min() < noise.max():
            balance = (noise / noise.mean()).clamp(min=MOST_CHANNEL_RATIO**-2)
        power = (power / balance).mean().maximum(noise.mean())
        scale = (power.where(power > 0, 1) * balance).sqrt()
        return Units(centre.to(values.dtype), scale.to(values.dtype))

    def problem(self, units: Units, backend: Backend, dtype: torch.dtype) -> Problem:
        """Return the problem in standard units."""
        data = (self.values - units.centre).div_(units.scale).to(dtype).contiguous()
        variance = (self.variance / widen(units.scale).square()).clamp(min=NOISE_FLOOR).to(dtype)
        if variance.numel() == len(variance) and variance.max() <= 1.001 * variance.min():
            variance = variance.mean()
        if self.known is not None:
            data = data.where(self.known, 0)
        correlation = (
            None if self.correlation is None else self.correlation.to(dtype).to(data.device)
        )
        if correlation is not None and len(correlation) == 1:  # The same, apart, in each channel.
            correlation = correlation * _identity(data)[(..., *[None] * (data.ndim - 1))]
        octaves = None if self.octaves is None else self.octaves.to(data)
        return Problem(
            data,
            variance,
            backend,
            self.known,
            None,
            correlation,
            self.rough,
            octaves,
            magnitudes=self.magnitudes,
            coarse_colour=self.octaves is not None and has_coarse_colour(self.octaves),
        )

    @cached_property
    def settled(self) -> bool:
        """Whether the answer needs no method: for a constant picture, or without noise."""
        if self.known is not None:
            return False
        values = self.values.detach()
        first = values[(slice(None), *[slice(1)] * (values.ndim - 1))]
        return not self.variance.any() or values.equal(first.expand_as(values))

    def as_it_is(self) -> Restoration:
        """Return the answer if it is `settled`."""
        spread = (self.variance / self.values[0].numel()).to(self.values.dtype)
        return Restoration(self.values.clone(), spread.expand_as(self.values).clone())

    def finish(self, result: Restoration) -> Restoration:
        """Put back the pixels that were measured exactly, and undo the stabilising transform."""
        if not self.variance.all():
            free = self.variance > 0
            if self.known is not None:
                free = free | ~self.known
            variance = None if result.variance is None else result.variance * free
            result = replace(result, image=result.image.where(free, self.values), variance=variance)
        if self.stabiliser:
            image, slope = self.stabiliser.inverse(result.image)
            result = rescale(replace(result, image=image), slope)
        return result


def _identity(picture: Tensor) -> Tensor:
    return torch.eye(len(picture), dtype=picture.dtype, device=picture.device)


def _merge(captures: Sequence[Capture]) -> tuple[Tensor, Tensor, Tensor]:
    """Return each pixel's best linear estimate, its variance, and whether it was measured."""
    parts = [_invert(capture) for capture in captures]
    check_same_picture([tuple(part[0].shape) for part in parts])
    if len(parts) == 1:
        return parts[0]
    values, variances, known = (torch.stack(fields) for fields in zip(*parts, strict=True))
    # Weights relative to the best capture's stay finite when that one has no noise.
    least = variances.where(known, torch.inf).amin(0).nan_to_num(posinf=0)
    weights = known * (least / variances.where(variances > 0, 1)).where(variances > 0, 1)
    total = weights.sum(0).clamp(min=1)
    return ((weights * values).sum(0) / total).to(values.dtype), least / total, known.any(0)


def _invert(capture: Capture) -> tuple[Tensor, Tensor, Tensor]:
    values, operator = capture.values(), capture.operator
    backprojection = operator.adjoint(values)
    gains = operator(torch.ones_like(backprojection))
    power = operator.adjoint(gains)
    known = power > 0
    power = power.where(known, 1)
    variance = operator.adjoint(gains * variance_of(capture, values)) / power.square()
    return backprojection / power, variance, known


def check_same_picture(shapes: Sequence[tuple[int, ...]]) -> None:
    """Refuse observations that imply pictures of different shapes."""
    if len(set(shapes)) > 1:
        raise ValueError(
            "the observations must show the same picture, but they imply the sizes "
            f"{' and '.join(map(str, shapes))}: align and crop them first"
        )
