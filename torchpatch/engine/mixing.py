"""Evidence from captures whose operators mix pixels: blur, area averages, Fourier samples."""

from collections.abc import Sequence
from functools import cached_property

import torch
from torch import Tensor

from torchpatch.aggregation.restoration import Restoration, map_pictures
from torchpatch.backends.devices import widen
from torchpatch.backends.interface import Backend
from torchpatch.engine.capture import Capture
from torchpatch.engine.evidence import Units, check_same_picture, noise_of
from torchpatch.engine.problem import Problem
from torchpatch.engine.system import LinearSystem
from torchpatch.observation.noise.model import variance_at
from torchpatch.observation.operators.operator import Operator

# Below this share of the picture's variance, noise would make the equations too stiff for float32.
NOISE_FLOOR = 1e-6
FIRST_VARIANCE = 0.5  # The prior of the rough first estimate.
FIRST_ROUNDS = 12
UNSEEN = 1e-8  # Of the gain for detail: what rounding leaves of a gain of zero.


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

    settled = False

    def __init__(self, captures: Sequence[Capture]) -> None:
        self.values = [capture.values() for capture in captures]
        pairs = list(zip(captures, self.values, strict=True))
        self.variances = [variance_at(noise_of(c), values.abs()) for c, values in pairs]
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
        pairs = list(zip(self.operators, self.values, strict=True))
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
        terms, information = [], torch.zeros_like(self.ones, dtype=dtype)
        for operator, values, variance in zip(
            self.operators, self.values, self.variances, strict=True
        ):
            data = (values - operator(units.centre * self.ones)) / units.scale
            gain = operator(self.ones).abs().square().mean()
            # Complex noise of variance v has v / 2 in each of its parts.
            variance = variance / widen(units.scale).square() / (1 + values.is_complex())
            weight = (1 / variance.clamp(min=NOISE_FLOOR * gain + 1e-30)).to(dtype)
            terms.append((operator, weight))
            information = information + operator.adjoint(weight * data).to(dtype)
        system = LinearSystem(tuple(terms), information)
        zero = torch.zeros_like(information)
        first = system.pull(zero, FIRST_VARIANCE, zero, FIRST_ROUNDS)
        return Problem(first, 1 / system.highest_precision(), backend, system=system)

    def as_it_is(self) -> Restoration:
        """Refuse: mixed measurements are never `settled`."""
        raise AssertionError("a method is always needed")

    def finish(self, result: Restoration) -> Restoration:
        """Cut the picture from the canvas, and join the parts of a complex one."""
        result = map_pictures(result, self.crop)
        if not self.complex:
            return result
        image = _Complex()(result.image)
        if result.variance is None:
            return Restoration(image)
        variance = torch.add(*result.variance.chunk(2))
        return Restoration(image, variance, {"precision": 1 / variance})
