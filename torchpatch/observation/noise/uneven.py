"""A noise model whose variance has a further factor at each pixel."""

import copy
from collections.abc import Callable, Hashable
from typing import Self

from torch import Tensor

from torchpatch.observation.layout import Layout
from torchpatch.observation.noise.enlarged import Enlarged, Repeated
from torchpatch.observation.noise.gaussian import White
from torchpatch.observation.noise.layered import Layered
from torchpatch.observation.noise.model import Noise, kind_of, variance_at
from torchpatch.observation.noise.poisson import PoissonGaussian
from torchpatch.observation.noise.tones import Stabilised


def uneven(noise: Noise, factor: Tensor) -> Noise:
    """Return `noise` with a `(1, H, W)` factor on its variance, beneath any layers."""
    if isinstance(noise, PoissonGaussian) and noise.stabiliser():
        noise = Stabilised(noise, White(1.0))
    if isinstance(noise, Layered) and not isinstance(noise, Enlarged | Repeated):
        changed = copy.copy(noise)
        changed.inner = tuple(uneven(inner, factor) for inner in noise.inner)
        return changed
    return _Uneven(noise, factor)


class _Uneven(Noise):
    def __init__(self, even: Noise, factor: Tensor) -> None:
        self.even, self.factor = even, factor
        self.typical = float(factor.median()) ** 0.5

    @property
    def sigma(self) -> float:  # type: ignore[override]
        return self.typical * self.even.sigma

    def _with(self, even: Noise, factor: Tensor) -> Self:
        changed = copy.copy(self)
        changed.even, changed.factor = even, factor
        return changed

    def arranged(self, layout: Layout) -> Self:
        return self._with(self.even.arranged(layout), self.factor.view(1, 1, *layout.shape[-2:]))

    def map_fields(self, change: Callable[[Tensor], Tensor]) -> Self:
        return self._with(self.even.map_fields(change), change(self.factor))

    def variance(self, signal: Tensor) -> Tensor:
        return variance_at(self.even, signal) * self.factor

    def _kind(self) -> Hashable:
        return kind_of(self.even)

    def correlation(self) -> Tensor | None:
        return self.even.correlation()

    def octaves(self) -> Tensor | None:
        return self.even.octaves()

    def independent(self) -> Self:
        return self._with(self.even.independent(), self.factor)

    def doubt(self) -> float:
        return self.even.doubt()

    def __repr__(self) -> str:
        return f"{self.even!r} times a factor of about {self.typical:.2g}"
