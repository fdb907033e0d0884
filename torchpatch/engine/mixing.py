"""Evidence from captures whose operators mix pixels: blur, area averages, Fourier samples."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import torch
from torch import Tensor

from torchpatch.aggregation.restoration import Restoration, inverse_precision, map_pictures
from torchpatch.backends.devices import widen
from torchpatch.backends.interface import Backend
from torchpatch.engine.capture import Capture
from torchpatch.engine.evidence import Units, check_same_picture, floor_of, noise_of, variance_of
from torchpatch.engine.light import with_lights
from torchpatch.engine.problem import Problem
from torchpatch.engine.system import LinearSystem, Source
from torchpatch.estimation.background import find_ground
from torchpatch.estimation.saturation import saturated
from torchpatch.observation.noise.correlated import Correlated
from torchpatch.observation.operators.blur import Blur
from torchpatch.observation.operators.canvas import Crop
from torchpatch.observation.operators.operator import Identity, Operator
from torchpatch.observation.operators.pointwise import Mask

# Below this share of the picture's variance, noise would make the equations too stiff for float32.
NOISE_FLOOR = 1e-6
FIRST_VARIANCE = 0.5  # The prior of the rough first estimate.
FIRST_ROUNDS = 12
UNSEEN = 1e-8  # Of the gain for detail: what rounding leaves of a gain of zero.


def as_equations(problem: Problem) -> Problem:
    """Return denoising as an inverse problem, whose data step weighs each pixel apart."""
    weight = 1 / problem.pixel_noise(NOISE_FLOOR)
    system = LinearSystem.of([Source(Identity(), problem.data, weight)])
    return replace(problem, noise_variance=1 / weight.max(), system=system)


class _Complex(Operator):
    """Reads the two halves of the channels as real and imaginary parts."""

    def __call__(self, picture: Tensor) -> Tensor:
        return torch.complex(*picture.chunk(2))

    def adjoint(self, data: Tensor) -> Tensor:
        return torch.cat([data.real, data.imag])


class MixedEvidence:
    """Captures as linear equations on a real canvas that holds all that they see."""

    settled = False

    def __init__(self, captures: Sequence[Capture]) -> None:
        self.values = [capture.values() for capture in captures]
        pairs = list(zip(captures, self.values, strict=True))
        self.captures, self.floor = captures, floor_of(captures)
        self.variances = [variance_of(c, v.abs() if v.is_complex() else v) for c, v in pairs]
        self.saturated = [
            None if c.ceiling is None else saturated(values, c.ceiling, variance)
            for (c, values), variance in zip(pairs, self.variances, strict=True)
        ]
        pictures = [capture.operator.adjoint(values) for capture, values in pairs]
        check_same_picture([tuple(picture.shape) for picture in pictures])

        ndim = pictures[0].ndim - 1
        margins = [(0,) * (ndim - len(c.operator.margin)) + c.operator.margin for c in captures]
        reach = tuple(map(max, zip(*margins, strict=True)))
        same_grid = self.values[0].shape[1:] == pictures[0].shape[1:]
        self.crop = Crop.reaching(reach, self.values[0] if same_grid else pictures[0])
        self.operators = [capture.operator for capture in captures]
        if any(reach):
            self.operators = [operator.on_canvas(self.crop) for operator in self.operators]
        self.complex = pictures[0].is_complex()
        if self.complex:
            self.operators = [operator @ _Complex() for operator in self.operators]
        self.inputs = (*pictures, *self.variances)
        self.ones = torch.ones_like(self.operators[0].adjoint(self.values[0]))

    @cached_property
    def _gain_of_detail(self) -> Tensor:
        """The energy that the operators pass of a picture that holds all frequencies."""
        ramp = torch.arange(1, self.ones.numel() + 1, device=self.ones.device).to(self.ones)
        chirp = ramp.view_as(self.ones).square().cos()
        return torch.stack([a(chirp).abs().square().sum() for a in self.operators]).sum()

    @property
    def empty(self) -> bool:
        """Whether nothing at all was measured."""
        return not self._gain_of_detail

    def units(self) -> Units:
        """Return units from the best constant picture, and from what that leaves unexplained."""
        axes = tuple(range(1, self.ones.ndim))
        pairs = [
            (a, values) if clipped is None else (Mask(~clipped) @ a, values * ~clipped)
            for a, values, clipped in zip(self.operators, self.values, self.saturated, strict=True)
        ]
        sums = torch.stack([a.adjoint(values).sum(axes, keepdim=True) for a, values in pairs])
        gains = torch.stack([a.adjoint(a(self.ones)).sum(axes, keepdim=True) for a, _ in pairs])
        # Some operators see nothing of a constant, as when the centre of k-space is left out.
        sees_level = gains.sum(0) > UNSEEN * self._gain_of_detail
        centre = sums.sum(0) / gains.sum(0).where(sees_level, torch.inf) * (not self.complex)
        rests = [
            widen((values - a(centre * self.ones)).abs()).square().sum() for a, values in pairs
        ]
        power = torch.stack(rests).sum() / gains.sum().where(sees_level.any(), self._gain_of_detail)
        return Units(centre, power.where(power > 0, 1).sqrt().to(centre.dtype))

    def problem(self, units: Units, backend: Backend, dtype: torch.dtype) -> Problem:
        """Return the problem in standard units."""
        system = LinearSystem.of(self.sources(units, dtype))
        zero = torch.zeros_like(system.information)
        first = system.pull(zero, FIRST_VARIANCE, zero, FIRST_ROUNDS)
        noise, floor = 1 / system.highest_precision(), self._standard_floor(units, dtype)
        return Problem(first, noise, backend, system=system, floor=floor)

    def sources(self, units: Units, dtype: torch.dtype) -> list[Source]:
        """Return each capture's equations in standard units."""
        return [self._source(index, units, dtype) for index in range(len(self.values))]

    def _source(self, index: int, units: Units, dtype: torch.dtype) -> Source:
        capture, operator, values = self.captures[index], self.operators[index], self.values[index]
        noise, power = noise_of(capture), widen(units.scale).square()
        level = operator(units.centre * self.ones)
        data = (values - level) / units.scale
        data = data if data.is_complex() else data.to(dtype)
        # Complex noise of variance v has v / 2 in each of its parts.
        variance = self.variances[index] / power / (1 + values.is_complex())
        least = NOISE_FLOOR * operator(self.ones).abs().square().mean() + 1e-30
        weight = (1 / variance.clamp(min=least)).to(dtype)
        if (clipped := self.saturated[index]) is not None:
            weight = weight * ~clipped

        if (
            isinstance(noise, Correlated)
            and capture.operator.measured() is None
            and clipped is None
        ):
            whitening = Blur(noise.whitening()).map_fields(lambda field: field)
            return Source(whitening @ operator, whitening(data), weight)
        growth = None
        if (photons := noise.photons()) and not values.is_complex():
            slope = photons.gain / units.scale
            offset = (photons.gain * (level - photons.black_level) + photons.read_variance) / power
            dark = (photons.variance(level.new_full((), photons.black_level)) / power).maximum(
                least
            )
            growth = (slope.to(dtype).detach(), offset.to(dtype).detach(), dark.to(dtype).detach())
        return Source(operator, data, weight, growth)

    def _standard_floor(self, units: Units, dtype: torch.dtype) -> Tensor | None:
        """Return the floor, or the sky if there is one: with nothing darker, nothing rings."""
        if self.floor is None or not all(c.operator.positive for c in self.captures):
            return None
        if any(isinstance(capture.noise, Correlated) for capture in self.captures):
            return None  # Whitening has negative weights.
        floor, first = self.ones.new_full((), self.floor), self.captures[0]
        if self.values[0].shape == self.crop(self.ones).shape and first.operator.measured() is None:
            ground = find_ground(self.values[0], self.variances[0], first.operator)
            if ground is not None:
                ground = ground / first.operator(torch.ones_like(ground))
                padded = torch.nn.functional.pad(ground[None], self.crop.padding, "replicate")[0]
                floor = padded.clamp(min=self.floor)
        return ((floor - units.centre) / units.scale).to(dtype)

    def as_it_is(self) -> Restoration:
        """Refuse: mixed measurements are never `settled`."""
        raise AssertionError("a method is always needed")

    def finish(self, result: Restoration) -> Restoration:
        """Put saturated lights in. The result stays on the canvas."""
        for operator, values, clipped in zip(
            self.operators, self.values, self.saturated, strict=True
        ):
            if clipped is not None and not self.complex:
                result = with_lights(result, operator, values, clipped)
        return result

    def on_canvas(self) -> list[Capture]:
        """Return the captures, with operators that take the whole canvas."""
        pairs = zip(self.captures, self.operators, strict=True)
        return [replace(capture, operator=operator) for capture, operator in pairs]

    def off_canvas(self, result: Restoration) -> Restoration:
        """Cut the picture from the canvas, and join the parts of a complex one."""
        result = map_pictures(result, self.crop)
        if not self.complex:
            return result
        image = _Complex()(result.image)
        if result.variance is None:
            return Restoration(image)
        variance = torch.add(*result.variance.chunk(2))
        precision = 1 / torch.add(*inverse_precision(result).chunk(2))
        return Restoration(image, variance, {"precision": precision})
