"""Evidence from captures whose operators mix pixels: blur, area averages, Fourier samples."""

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from torchpatch.aggregation.restoration import Restoration, map_pictures
from torchpatch.backends.interface import Backend
from torchpatch.engine.capture import Capture
from torchpatch.engine.evidence import Units, check_same_picture, noise_of
from torchpatch.engine.problem import Problem
from torchpatch.engine.system import LinearSystem
from torchpatch.observation.operators.operator import Operator

# Below this share of the picture's variance, noise would make the equations too stiff for float32.
NOISE_FLOOR = 1e-6
FIRST_VARIANCE = 0.5  # The prior of the rough first estimate.
FIRST_ROUNDS = 12


class _Crop(Operator):
    """Cuts the picture from a canvas with a margin on every side."""

    def __init__(self, margin: tuple[int, ...]) -> None:
        self.padding = [width for width in reversed(margin) for _ in range(2)]

    def __call__(self, picture: Tensor) -> Tensor:
        return torch.nn.functional.pad(picture, [-width for width in self.padding])

    def adjoint(self, data: Tensor) -> Tensor:
        return torch.nn.functional.pad(data, self.padding)


class _Complex(Operator):
    """Reads the two halves of the channels as real and imaginary parts."""

    def __call__(self, picture: Tensor) -> Tensor:
        return torch.complex(*picture.chunk(2))

    def adjoint(self, data: Tensor) -> Tensor:
        return torch.cat([data.real, data.imag])


class MixedEvidence:
    """Captures as linear equations on a real canvas that holds all that they see."""

    def __init__(self, captures: Sequence[Capture]) -> None:
        self.values = [capture.values() for capture in captures]
        pairs = list(zip(captures, self.values, strict=True))
        self.variances = [noise_of(capture).variance(values.abs()) for capture, values in pairs]
        pictures = [capture.operator.adjoint(values) for capture, values in pairs]
        check_same_picture([tuple(picture.shape) for picture in pictures])

        ndim = pictures[0].ndim - 1
        margins = [(0,) * (ndim - len(c.operator.margin)) + c.operator.margin for c in captures]
        self.crop = _Crop(tuple(map(max, zip(*margins, strict=True))))
        self.operators = [capture.operator for capture in captures]
        if any(self.crop.padding):
            self.operators = [operator.on_canvas(self.crop) for operator in self.operators]
        self.complex = pictures[0].is_complex()
        if self.complex:
            self.operators = [operator @ _Complex() for operator in self.operators]
        self.inputs = (*pictures, *self.variances)
        self.ones = torch.ones_like(self.operators[0].adjoint(self.values[0]))

    @property
    def empty(self) -> bool:
        """Whether nothing at all was measured."""
        ramp = self.ones.flatten().cumsum(0).view_as(self.ones).square().cos()
        return not any(operator(ramp).any() for operator in self.operators)

    def units(self) -> Units:
        """Return units from the best constant picture, and from what that leaves unexplained."""
        axes, tiny = tuple(range(1, self.ones.ndim)), torch.finfo(self.ones.dtype).tiny
        pairs = list(zip(self.operators, self.values, strict=True))
        sums = torch.stack([a.adjoint(values).sum(axes, keepdim=True) for a, values in pairs]).sum(
            0
        )
        gains = torch.stack([a.adjoint(a(self.ones)).sum(axes, keepdim=True) for a, _ in pairs])
        centre = sums / gains.sum(0).clamp(min=tiny) * (not self.complex)
        rests = [
            (values - a(centre * self.ones)).abs().double().square().sum() for a, values in pairs
        ]
        power = torch.stack(rests).sum() / gains.sum().clamp(min=tiny)
        return Units(centre, power.where(power > 0, 1).sqrt().to(centre.dtype))

    def problem(self, units: Units, backend: Backend, dtype: torch.dtype) -> Problem:
        """Return the problem in standard units."""
        terms, information = [], torch.zeros_like(self.ones, dtype=dtype)
        for operator, values, variance in zip(
            self.operators, self.values, self.variances, strict=True
        ):
            data = (values - operator(units.centre * self.ones)) / units.scale
            gain = operator(self.ones).abs().square().mean()
            # Complex noise of variance v has v / 2 in each of its parts.
            variance = variance / units.scale.double().square() / (1 + values.is_complex())
            weight = (1 / variance.clamp(min=NOISE_FLOOR * gain + 1e-30)).to(dtype)
            terms.append((operator, weight))
            information = information + operator.adjoint(weight * data).to(dtype)
        system = LinearSystem(tuple(terms), information)
        zero = torch.zeros_like(information)
        first = system.pull(zero, FIRST_VARIANCE, zero, FIRST_ROUNDS)
        return Problem(first, 1 / system.highest_precision(), backend, system=system)

    def settled(self) -> Restoration | None:
        """Return None: a method is always needed."""
        return None

    def finish(self, result: Restoration) -> Restoration:
        """Cut the picture from the canvas, and join the parts of a complex one."""
        result = map_pictures(result, self.crop)
        if not self.complex:
            return result
        variance = None if result.variance is None else sum(result.variance.chunk(2))
        maps = {} if variance is None else {"precision": 1 / variance}
        return replace(result, image=_Complex()(result.image), variance=variance, maps=maps)
