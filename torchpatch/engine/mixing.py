"""Evidence from captures whose operators mix pixels: blur, area averages, Fourier samples."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import torch
from torch import Tensor

from torchpatch.aggregation.restoration import Restoration, inverse_precision, map_pictures
from torchpatch.backends.devices import widen
from torchpatch.backends.interface import Backend
from torchpatch.engine.batch import ProblemBatch
from torchpatch.engine.capture import Capture
from torchpatch.engine.evidence import (
    PixelEvidence,
    Units,
    check_same_picture,
    floor_of,
    variance_of,
)
from torchpatch.engine.highlights import with_highlights
from torchpatch.engine.system import LinearSystem, Source
from torchpatch.estimation.background import find_background
from torchpatch.estimation.saturation import saturated
from torchpatch.observation.noise.correlated import Correlated
from torchpatch.observation.operators.blur import Blur
from torchpatch.observation.operators.canvas import Crop
from torchpatch.observation.operators.operator import Identity, Operator
from torchpatch.observation.operators.pointwise import Mask
from torchpatch.ops.batches import per_entry

# Below this share of the picture's variance, noise would make the equations too stiff for float32.
NOISE_FLOOR = 1e-6
FIRST_VARIANCE = 0.5  # The prior of the rough first estimate.
FIRST_ROUNDS = 12
UNSEEN = 1e-8  # Of the gain for detail: what rounding leaves of a gain of zero.


def evidence_of(captures: Sequence[Capture]) -> "PixelEvidence | MixedEvidence":
    """Return the captures merged pixel by pixel if they allow it, and else as equations."""
    apart = all(c.operator.pointwise and not c.data.is_complex() for c in captures)
    return PixelEvidence(captures) if apart else MixedEvidence(captures)


def as_equations(problem: ProblemBatch) -> ProblemBatch:
    """Return denoising as an inverse problem, whose proximal step weighs each pixel apart."""
    weight = 1 / problem.pixel_noise(NOISE_FLOOR)
    system = LinearSystem.of([Source(Identity(), problem.data, weight)])
    return replace(problem, noise_variance=1 / weight.amax(problem.axes, True), system=system)


class _Complex(Operator):
    """Reads the two halves of a batch's channels as real and imaginary parts."""

    def __call__(self, picture: Tensor) -> Tensor:
        return torch.complex(*picture.chunk(2, 1))

    def adjoint(self, data: Tensor) -> Tensor:
        return torch.cat([data.real, data.imag], 1)


class MixedEvidence:
    """Captures as linear equations on a real canvas that holds all that they see.

    `PixelEvidence` describes the attributes that the two share.
    """

    interleaved = False

    def __init__(self, captures: Sequence[Capture]) -> None:
        self.captures, self.values = captures, [capture.values() for capture in captures]
        pairs = list(zip(captures, self.values, strict=True))
        self.variances = [variance_of(c, v.abs() if v.is_complex() else v) for c, v in pairs]
        pictures = [capture.operator._for_batches().adjoint(values) for capture, values in pairs]
        check_same_picture(pictures)
        self.axes, self.complex = tuple(range(1, pictures[0].ndim)), pictures[0].is_complex()
        ndim = len(self.axes) - 1
        margins = [(0,) * (ndim - len(c.operator.margin)) + c.operator.margin for c in captures]
        reach = tuple(map(max, zip(*margins, strict=True)))
        same_grid = self.values[0].shape[2:] == pictures[0].shape[2:]
        crops = Crop.reaching(reach, self.values[0] if same_grid else pictures[0])
        self.crop = crops[0]
        operators = [
            c.operator.on_canvas(self.crop) if any(reach) else c.operator for c in captures
        ]
        self.operators = [operator._for_batches() for operator in operators]
        if self.complex:
            self.operators = [operator @ _Complex() for operator in self.operators]
        self.inputs = (*pictures, *self.variances)
        self.ones = torch.ones_like(self.operators[0].adjoint(self.values[0]))
        self.settled = torch.zeros(len(self.ones), dtype=torch.bool, device=self.ones.device)

        clipped = list(map(_saturated, captures, self.values, self.variances))
        uneven = [v.flatten(2).amax(2) > v.flatten(2).amin(2) for v in self.variances]
        traits = [self._gain_of_detail == 0, *clipped, *uneven]
        flags = torch.stack([trait.flatten(1).any(1) for trait in traits], 1).tolist()
        self.kinds = [(crop.periodic, *own) for crop, own in zip(crops, flags, strict=True)]
        self.empty = flags[0][0]
        self.saturated = [one if flags[0][1 + n] else None for n, one in enumerate(clipped)]

    @cached_property
    def _gain_of_detail(self) -> Tensor:
        """The energy that the operators pass of a picture that holds all frequencies."""
        ramp = torch.arange(1, self.ones[0].numel() + 1, device=self.ones.device).to(self.ones)
        chirp = ramp.view_as(self.ones[0]).square().cos().expand_as(self.ones)
        return self._sums([operator(chirp).abs().square() for operator in self.operators])

    def _sums(self, batches: Sequence[Tensor]) -> Tensor:
        """Add up each entry, over all captures."""
        sums = torch.stack([batch.flatten(1).sum(1) for batch in batches]).sum(0)
        return sums.view(-1, *[1] * len(self.axes))

    def units(self) -> Units:
        """Return units from the best constant picture, and from what that leaves unexplained."""
        pairs = [
            (a, values) if clipped is None else (Mask(~clipped) @ a, values * ~clipped)
            for a, values, clipped in zip(self.operators, self.values, self.saturated, strict=True)
        ]
        space = self.axes[1:]
        sums = torch.stack([a.adjoint(values).sum(space, True) for a, values in pairs]).sum(0)
        gains = torch.stack([a.adjoint(a(self.ones)).sum(space, True) for a, _ in pairs]).sum(0)
        # Some operators see nothing of a constant, as when the centre of k-space is left out.
        sees_level = gains > UNSEEN * self._gain_of_detail
        centre = sums / gains.where(sees_level, torch.inf) * (not self.complex)
        rests = [widen((values - a(centre * self.ones)).abs()).square() for a, values in pairs]
        gain = gains.sum(1, True).where(sees_level.any(1, True), self._gain_of_detail)
        power = self._sums(rests) / gain
        return Units(centre, power.where(power > 0, 1).sqrt().to(centre.dtype))

    def problem(self, units: Units, backend: Backend, dtype: torch.dtype) -> ProblemBatch:
        """Return the problems in standard units."""
        system = LinearSystem.of(self.sources(units, dtype))
        zero = torch.zeros_like(system.information)
        first = system.proximal(zero, FIRST_VARIANCE, zero, FIRST_ROUNDS)
        noise, floor = system.least_noise(), self._standard_floor(units, dtype)
        return ProblemBatch(first, noise, backend, system=system, floor=floor)

    def sources(self, units: Units, dtype: torch.dtype) -> list[Source]:
        """Return each capture's equations in standard units."""
        return [self._source(index, units, dtype) for index in range(len(self.values))]

    def _source(self, index: int, units: Units, dtype: torch.dtype) -> Source:
        capture, operator, values = self.captures[index], self.operators[index], self.values[index]
        noise, power = capture.noises[0], widen(units.scale).square()
        level = operator(units.centre * self.ones)
        data = (values - level) / units.scale
        data = data if data.is_complex() else data.to(dtype)
        # Complex noise of variance v has v / 2 in each of its parts.
        variance = self.variances[index] / power / (1 + values.is_complex())
        passed = operator(self.ones).abs().square()
        least = NOISE_FLOOR * passed.mean(tuple(range(1, passed.ndim)), True) + 1e-30
        weight = (1 / variance.clamp(min=least)).to(dtype)
        if (clipped := self.saturated[index]) is not None:
            weight = weight * ~clipped
        elif isinstance(noise, Correlated) and capture.operator.measured() is None:
            whitening = Blur(noise.whitening()).map_fields(lambda field: field)
            return Source(whitening @ operator, whitening(data), weight)
        if values.is_complex() or not (sensor := capture.sensor(level)):
            return Source(operator, data, weight)
        offset = (sensor.gain * (level - sensor.black_level) + sensor.read_variance) / power
        dark = ((sensor.gain**2 / 2 + sensor.read_variance) / power).maximum(least)
        # Samples under the black level show noise that the model lacks. Taken as nearly exact,
        # they would make the multiplicative steps diverge.
        under = (sensor.black_level - values.detach()).clamp(min=0) * (weight > 0) * (passed > 0)
        count = (under > 0).sum(self.axes, True).clamp(min=1)
        dark = dark.maximum(widen(under).square().sum(self.axes, True) / count / power)
        slope, offset, dark = (
            x.to(dtype).detach() for x in (sensor.gain / units.scale, offset, dark)
        )
        return Source(operator, data, weight, (slope, offset, dark))

    def _standard_floor(self, units: Units, dtype: torch.dtype) -> Tensor | None:
        """Return the floor, raised to any background: with nothing darker, nothing rings."""
        floor, first = floor_of(self.captures, self.ones), self.captures[0]
        if floor is None or not all(capture.operator.positive for capture in self.captures):
            return None
        if any(isinstance(capture.noises[0], Correlated) for capture in self.captures):
            return None  # Whitening has negative weights.
        if self.values[0].shape == self.crop(self.ones).shape and first.operator.measured() is None:
            blur = first.operator._for_batches()
            level = find_background(self.values[0], self.variances[0], blur)
            level = level / blur(torch.ones_like(level))
            floor = torch.nn.functional.pad(level, self.crop.padding, "replicate").fmax(floor)
        return ((floor - units.centre) / units.scale).to(dtype)

    def finish(self, result: Restoration) -> Restoration:
        """Put saturated highlights in. The result stays on the canvas."""
        for operator, values, clipped in zip(
            self.operators, self.values, self.saturated, strict=True
        ):
            if clipped is not None and not self.complex:
                result = with_highlights(result, operator, values, clipped)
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
        variance = torch.add(*result.variance.chunk(2, 1))
        precision = 1 / torch.add(*inverse_precision(result).chunk(2, 1))
        return Restoration(image, variance, {"precision": precision})


def _saturated(capture: Capture, values: Tensor, variance: Tensor) -> Tensor:
    if all(map(math.isinf, capture.ceilings)):
        return torch.zeros(len(values), 1, dtype=torch.bool, device=values.device)
    return saturated(values, per_entry(capture.ceilings, values), variance)
