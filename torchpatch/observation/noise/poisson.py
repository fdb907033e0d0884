"""Poisson-Gaussian noise, and the variance-stabilising transform that makes it nearly white."""

import math
from collections.abc import Hashable, Sequence
from functools import cache, lru_cache
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from torchpatch.backends.devices import upload, widen
from torchpatch.observation.fields import finite
from torchpatch.observation.noise.gaussian import White
from torchpatch.observation.noise.model import Noise, PhotonNoise
from torchpatch.ops.batches import per_entry
from torchpatch.ops.filters import box_mean

EXPECTATION_SIDES = {1: (225, 25, 5, 1), 2: (15, 7, 3, 1), 3: (7, 3, 1)}
ENOUGH_PHOTONS = 50  # Their count is then known to 14%.
TABLE_PHOTONS = 200  # Beyond this the asymptotic inverse is exact to a thousandth of a photon.
MOST_READ_PHOTONS = 1e6  # Beside this read variance, in photons, the noise counts as white.


class PoissonGaussian(Noise):
    """`data = black_level + gain * photons + read noise`, where the photons are Poisson.

    `sigma` is the standard deviation at the value `level`, which an estimate sets to the picture's
    mean. It only describes the noise.

    Examples:
        >>> PoissonGaussian(gain=2, read_variance=9).variance(torch.tensor([50.0])).tolist()
        [109.0]
    """

    def __init__(
        self,
        gain: float,
        read_variance: float = 0.0,
        black_level: float = 0.0,
        *,
        level: float = 0.0,
    ) -> None:
        self.gain = float(finite(gain, "gain", at_least=0))
        self.read_variance = float(finite(read_variance, "read_variance", at_least=0))
        self.black_level = float(finite(black_level, "black_level"))
        self.sigma = math.sqrt(self.gain * max(level - black_level, 0) + self.read_variance)

    def variance(self, signal: Tensor) -> Tensor:
        """See `Noise.variance`. No pixel counts as more certain than half a photon allows."""
        return Sensor.of([self], signal).variance(signal)

    def photons(self) -> "PoissonGaussian | None":
        """See `Noise.photons`."""
        return self if self.stabiliser() else None

    def _kind(self) -> Hashable:
        return self.photons() is None

    @classmethod
    def _variances(cls, models: Sequence[Self], signals: Tensor) -> Tensor:
        return Sensor.of(models, signals).variance(signals)

    def stabiliser(self) -> "Anscombe | None":
        """See `Noise.stabiliser`."""
        return Anscombe(self) if self.read_variance < MOST_READ_PHOTONS * self.gain**2 else None

    def describe(self) -> str:
        """See `Noise.describe`."""
        return f"photon noise of sigma {self.sigma:.3g}, at {self.gain:.3g} counts a photon"

    def __repr__(self) -> str:
        fields = ", ".join(f"{name}={value:.4g}" for name, value in vars(self).items())
        return f"PoissonGaussian({fields})"


class Sensor(NamedTuple):
    """The constants of photon noise for a batch: each a number, or one for each entry."""

    gain: Any
    read_variance: Any
    black_level: Any

    @classmethod
    def of(cls, models: Sequence[PhotonNoise], like: Tensor) -> "Sensor":
        """Collect the models' constants, shaped to broadcast to the batch `like`."""
        columns = zip(*((m.gain, m.read_variance, m.black_level) for m in models), strict=True)
        return cls(*(own[0] if len(set(own)) == 1 else per_entry(own, like) for own in columns))

    def variance(self, signals: Tensor) -> Tensor:
        """See `PoissonGaussian.variance`."""
        flux = (widen(signals.detach()) - self.black_level).clamp(min=self.gain / 2)
        return self.gain * flux + self.read_variance

    def expected(self, counts: Tensor, measured: Tensor | None = None) -> Tensor:
        """Return the mean behind a batch's counts, well enough to give their variance.

        A count's own value would not do: low counts would weigh more, and flux would be lost.
        """
        counts, axes, ndim = counts.detach(), tuple(range(1, counts.ndim)), counts.ndim - 2
        share = (
            torch.ones_like(counts) if measured is None else measured.to(counts).expand_as(counts)
        )
        flux = (counts - self.black_level) * share
        expected = flux.sum(axes, keepdim=True) / share.sum(axes, keepdim=True).clamp(min=1)
        for side in EXPECTATION_SIDES[ndim]:
            total, known = (box_mean(part, (side,) * ndim) for part in (flux, share))
            # The wider mean is the prior, which this box's photons outweigh if they are many.
            photons = (total / self.gain).clamp(min=0).maximum(known * expected / self.gain)
            trust = 1 / (1 + (ENOUGH_PHOTONS / (photons * side**ndim + 1e-12)).square())
            expected = expected + trust * (total / known.clamp(min=1e-6) - expected)
        return expected + self.black_level


class Anscombe:
    """The generalised Anscombe transform, and its exact unbiased inverse (Makitalo and Foi).

    With several models, it takes a batch whose entries have one each.
    """

    def __init__(self, *models: PhotonNoise) -> None:
        self.models = models

    def forward(self, data: Tensor) -> tuple[Tensor, Noise]:
        """See `Stabiliser.forward`."""
        gain, read_variance, black_level = Sensor.of(self.models, data)
        photons = (data - black_level) / gain
        return 2 * (photons + (3 / 8 + read_variance / gain**2)).clamp(min=1e-12).sqrt(), White(1.0)

    def inverse(self, estimate: Tensor) -> tuple[Tensor, Tensor]:
        """See `Stabiliser.inverse`."""
        gain, read_variance, black_level = Sensor.of(self.models, estimate)
        tables = [_table(model.read_variance / model.gain**2) for model in self.models]
        means, corrections = upload(np.stack(tables, 1), estimate)
        photons = estimate.square() / 4 - (1 / 8 + read_variance / gain**2)
        photons = (photons + interpolate(estimate, means, corrections)).clamp(min=0)
        return gain * photons + black_level, gain * estimate / 2


def interpolate(values: Tensor, knots: Tensor, heights: Tensor) -> Tensor:
    """Interpolate linearly between rising knots, and hold the end values beyond them.

    Knots and heights are one row for all values, or one for each row of them.
    """
    rows = values.reshape(*knots.shape[:-1], -1)
    right = torch.searchsorted(knots.contiguous(), rows.detach().contiguous())
    right = right.clamp_(1, knots.shape[-1] - 1)
    start, low = knots.gather(-1, left := right - 1), heights.gather(-1, left)
    width = (knots.gather(-1, right) - start).clamp(min=torch.finfo(knots.dtype).tiny)
    share = ((rows - start) / width).clamp(0, 1)
    return low.lerp(heights.gather(-1, right), share).view(values.shape)


@lru_cache(16)
def _table(read_variance: float) -> np.ndarray:
    """Return the transform's mean at rising intensities, and the asymptotic inverse's error."""
    rates, counts, chances = _poisson_chances()
    normal = np.linspace(-6, 6, 481 if read_variance else 1)
    density = np.exp(-(normal**2) / 2) / np.exp(-(normal**2) / 2).sum()
    shifted = counts[:, None] + (normal * math.sqrt(read_variance) + 3 / 8 + read_variance)
    means = 2 * chances @ (np.sqrt(np.maximum(shifted, 0)) @ density)
    return np.stack([means, rates - (means**2 / 4 - 1 / 8 - read_variance)])


@cache
def _poisson_chances() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return rising intensities, the counts, and the chance of each count at each intensity."""
    from scipy.special import gammaln, xlogy

    rates = np.linspace(0, math.sqrt(TABLE_PHOTONS), 200) ** 2
    counts = np.arange(2 * TABLE_PHOTONS)
    logs = xlogy(counts, rates[:, None]) - rates[:, None] - gammaln(counts + 1)
    return rates, counts, np.exp(logs)
