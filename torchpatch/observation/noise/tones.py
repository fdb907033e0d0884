"""Noise whose mean is not zero, or whose variance a change of tones stabilises."""

import math
from collections.abc import Sequence
from typing import Self

import torch
from torch import Tensor

from torchpatch.observation.noise.layered import BatchLayer, Estimate, Part
from torchpatch.observation.noise.model import Noise, variances
from torchpatch.observation.noise.poisson import Anscombe, PoissonGaussian, interpolate
from torchpatch.ops.batches import per_entry

CLIP_REACH = 4.0  # In sigmas. Further from the limit, clipping moves the mean by nothing.


class Untouched(BatchLayer):
    """A layer that only corrects the result."""

    def __init__(self, inner: Noise) -> None:
        self.inner, self.sigma = (inner,), inner.sigma

    @classmethod
    def _split_batch(cls, layers: Sequence[Self], data: Tensor) -> list[Part]:
        return [Part(data)]

    @classmethod
    def _variances(cls, models: Sequence[Self], signals: Tensor) -> Tensor:
        return variances([model.inner[0].independent() for model in models], signals)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.inner[0]!r})"


class Clipped(Untouched):
    """Gaussian noise cut off at black or white, which draws the mean away from there.

    Args:
        inner: The noise.
        black: The lowest value and the sigma near it before clipping, or None.
        white: The same for the highest.
    """

    def __init__(
        self, inner: Noise, black: tuple[float, float] | None, white: tuple[float, float] | None
    ) -> None:
        super().__init__(inner)
        self.black, self.white = black, white

    @classmethod
    def _join_batch(
        cls, layers: Sequence[Self], data: Tensor, parts: Sequence[Estimate]
    ) -> Estimate:
        image, variance = parts[0]
        corrected = image
        for ends, inwards in (([n.black for n in layers], 1), ([n.white for n in layers], -1)):
            if any(ends):
                rows = [(*end, inwards * end[1]) if end else (0.0, 1.0, 0.0) for end in ends]
                limit, sigma, factor = (per_entry(own, image) for own in zip(*rows, strict=True))
                corrected = corrected - factor * _clipping_bias(inwards * (image - limit) / sigma)
        return Estimate(corrected, variance)

    def describe(self) -> str:
        """See `Noise.describe`."""
        ends = [name for name in ("black", "white") if getattr(self, name)]
        return f"{self.inner[0].describe()}, clipped at {' and '.join(ends)}"


def _clipping_bias(mean: Tensor) -> Tensor:
    """Return how far the `mean` of unit noise, clipped at zero, lies above the value under it."""
    level = torch.linspace(0, CLIP_REACH, 33, dtype=mean.dtype, device=mean.device)
    density = (-level.square() / 2).exp() / math.sqrt(2 * math.pi)
    bias = density - level * torch.special.ndtr(-level)
    # Under the mean that the limit itself gives, the result is the limit. Data beyond the limit
    # is from another picture than the one that was measured, and stays.
    return interpolate(mean, level + bias, bias).minimum(mean.clamp(min=0))


class Developed(Untouched):
    """A sensor's noise after a tone curve. Averaging it there would darken and tint the shadows.

    The refinement network of `ProgressiveBayes` corrects that, from the distance to the limits.

    Args:
        inner: The noise.
        black: The value at which the shadows are clipped, or minus infinity if that is unknown.
        white: The same for the highlights, or infinity.
    """

    white = math.inf  # For models that were pickled before they had this field.

    def __init__(self, inner: Noise, black: float, white: float = math.inf) -> None:
        super().__init__(inner)
        self.black, self.white = black, white

    @classmethod
    def _join_batch(
        cls, layers: Sequence[Self], data: Tensor, parts: Sequence[Estimate]
    ) -> Estimate:
        return parts[0]

    def _limits(self) -> tuple[float, float]:
        return self.black, self.white

    def describe(self) -> str:
        """See `Noise.describe`."""
        ends = zip(("shadows", "highlights"), self._limits(), strict=True)
        clipped = " and ".join(name for name, limit in ends if math.isfinite(limit))
        return f"{self.inner[0].describe()}, clipped in the {clipped}"


class Stabilised(BatchLayer):
    """Photon noise that is still coarse or uneven after its variance has been stabilised."""

    def __init__(self, photons: PoissonGaussian, inner: Noise) -> None:
        self.counted, self.inner = photons, (inner,)
        self.sigma = photons.sigma * inner.sigma

    gain = property(lambda self: self.photons().gain, doc="As in `PoissonGaussian`.")
    read_variance = property(lambda self: self.photons().read_variance, doc="The same.")
    black_level = property(lambda self: self.counted.black_level, doc="The same.")

    @classmethod
    def _split_batch(cls, layers: Sequence[Self], data: Tensor) -> list[Part]:
        return [Part(Anscombe(*(layer.counted for layer in layers)).forward(data)[0])]

    @classmethod
    def _join_batch(
        cls, layers: Sequence[Self], data: Tensor, parts: Sequence[Estimate]
    ) -> Estimate:
        image, slope = Anscombe(*(layer.counted for layer in layers)).inverse(parts[0].image)
        variance = parts[0].variance
        return Estimate(image, None if variance is None else variance * slope.square())

    def photons(self) -> PoissonGaussian:
        """See `Noise.photons`. Its variance is that of a pixel."""
        model, power = self.counted, self.inner[0].sigma ** 2
        return PoissonGaussian(power * model.gain, power * model.read_variance, model.black_level)

    def variance(self, signal: Tensor) -> Tensor:
        """See `Noise.variance`."""
        return self.counted.variance(signal) * self.inner[0].sigma ** 2

    def describe(self) -> str:
        """See `Noise.describe`."""
        return f"{self.counted.describe()}, not quite white"

    def __repr__(self) -> str:
        return f"Stabilised({self.counted!r}, {self.inner[0]!r})"
