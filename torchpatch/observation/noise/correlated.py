"""Noise that is correlated across pixels and channels, as cameras and scanners leave it."""

from collections.abc import Hashable, Sequence
from typing import Self

import torch
from torch import Tensor

from torchpatch.backends.devices import move
from torchpatch.observation.fields import finite
from torchpatch.observation.layout import ArrayLike, Layout
from torchpatch.observation.noise.model import Noise
from torchpatch.observation.noise.poisson import interpolate
from torchpatch.ops.filters import box_mean

BRIGHTNESS_BOX = 5  # Brightness is averaged over this side, so that the noise does not set it.
WHITENING_SIDE = 13
WHITE_FLOOR = 0.1  # Of the variance. No frequency of real data is as clean as a model may say.


class Correlated(Noise):
    """Stationary Gaussian noise, whose strength may depend on brightness.

    Args:
        covariance: The covariance of two pixels at each lag, with lag zero at the centre:
            `(*lags)` for channels that are alike and independent, or `(C, C, *lags)`.
        ndim: The number of lag axes, whose lengths are odd.
        profile: Rising brightnesses, and the factor on the variance at each.
        rough: Whether the covariance is only an estimate, which methods should hedge against.

    Examples:
        >>> Correlated.from_kernel([[1, 1]], 3.0)
        Correlated(sigma=3, between neighbours 0.50)
    """

    def __init__(
        self,
        covariance: ArrayLike,
        *,
        ndim: int = 2,
        profile: ArrayLike | None = None,
        rough: bool = False,
    ) -> None:
        self.rough = rough
        given = finite(covariance, "covariance")
        self.covariance = given[None, None] if given.ndim == ndim else given
        channels, lags = self.covariance.shape[:2], self.covariance.shape[2:]
        if len(lags) != ndim or channels[0] != channels[1] or not all(n % 2 for n in lags):
            raise ValueError(
                f"covariance must be (*lags) or (C, C, *lags), with {ndim} odd lag axes, "
                f"got {tuple(given.shape)}"
            )
        self._variance = self.covariance.flatten(2)[..., lags.numel() // 2].diagonal().mean()
        if not self._variance > 0:
            raise ValueError(f"the variance at lag zero must be positive, got {self._variance:g}")
        self.sigma = float(self._variance.detach().sqrt())
        self.profile = None if profile is None else finite(profile, "profile")

    @classmethod
    def from_kernel(cls, kernel: ArrayLike, sigma: float) -> Self:
        """Return white noise filtered by `kernel`, at a standard deviation of `sigma`."""
        weights = finite(kernel, "the kernel")
        lags = [2 * n - 1 for n in weights.shape]
        power = torch.fft.fftn(weights / weights.norm(), lags).abs().square()
        covariance = torch.fft.fftshift(torch.fft.ifftn(power).real)
        return cls(covariance * finite(sigma, "sigma", at_least=0) ** 2, ndim=weights.ndim)

    def arranged(self, layout: Layout) -> Self:
        """See `PerPixel.arranged`."""
        shape, channels = tuple(self.covariance.shape), layout.batch_shape[1]
        if len(shape) != layout.ndim + 2 or shape[0] not in (1, channels):
            raise ValueError(f"a covariance of {shape} does not fit data of {layout.shape}")
        return self

    def variance(self, signal: Tensor) -> Tensor:
        """See `Noise.variance`. This is the mean over the channels."""
        return self._variances([self], signal[None])[0]

    def _kind(self) -> Hashable:
        return id(self.covariance), id(self.profile), self.rough

    @classmethod
    def _variances(cls, models: Sequence[Self], signals: Tensor) -> Tensor:
        variance = move(models[0]._variance, signals.device).view([1] * signals.ndim)
        if (profile := models[0].profile) is None:
            return variance
        box = (BRIGHTNESS_BOX,) * (signals.ndim - 2)
        brightness = box_mean(signals.detach().mean(1, keepdim=True), box)
        profile = move(profile.to(brightness.dtype), brightness.device)
        return variance * interpolate(brightness, *profile)

    def correlation(self) -> Tensor:
        """See `Noise.correlation`."""
        return self.covariance / self._variance

    def whitening(self) -> Tensor:
        """Return a kernel that makes the noise nearly white, at the variance that it has."""
        correlation = self.correlation().detach().diagonal().mean(-1)
        lags = [max(length, WHITENING_SIDE) for length in correlation.shape]
        gaps = [(n - m) // 2 for n, m in zip(lags, correlation.shape, strict=True)]
        padded = torch.nn.functional.pad(correlation, [g for g in gaps[::-1] for _ in range(2)])
        spectrum = torch.fft.fftn(torch.fft.ifftshift(padded)).real.clamp(min=0)
        return torch.fft.fftshift(torch.fft.ifftn((spectrum + WHITE_FLOOR).rsqrt()).real)

    def describe(self) -> str:
        """See `Noise.describe`."""
        return f"correlated noise of sigma {self.sigma:.3g}"

    def __repr__(self) -> str:
        correlation, lags = self.correlation().diagonal().mean(-1), self.covariance.shape[2:]
        beside = correlation[tuple(n // 2 for n in lags[:-1])][lags[-1] // 2 - 1] * (lags[-1] > 1)
        return f"Correlated(sigma={self.sigma:.4g}, between neighbours {float(beside):.2f})"
