"""What the engine asks of a noise model."""

from abc import ABC, abstractmethod
from collections.abc import Hashable, Sequence
from functools import partial
from typing import Any, Protocol, Self

import torch
from torch import Tensor

from torchpatch.backends.devices import move
from torchpatch.observation.fields import PerPixel, finite, is_own, of_picture


class PhotonNoise(Protocol):
    """The constants of Poisson-Gaussian noise; see `PoissonGaussian`."""

    gain: float
    read_variance: float
    black_level: float


class Stabiliser(Protocol):
    """A variance-stabilising transform, after which the noise does not depend on brightness."""

    def forward(self, data: Tensor) -> tuple[Tensor, "Noise"]:
        """Return the transformed data, and its noise."""

    def inverse(self, estimate: Tensor) -> tuple[Tensor, Tensor]:
        """Return a denoised picture in the data's units, and the slope of that mapping."""


class Noise(PerPixel, ABC):
    """Zero-mean noise, in the data's own units. A subclass needs only `variance`.

    Attributes:
        sigma: The typical standard deviation.

    Examples:
        >>> import torch, torchpatch as tp
        >>> class ReadOut(tp.noise.Noise):
        ...     def variance(self, signal):
        ...         return 0.01
        >>> y = torch.rand(16, 16)
        >>> torch.allclose(tp.denoise(y, ReadOut()), tp.denoise(y, 0.1))
        True
    """

    sigma: Any

    @abstractmethod
    def variance(self, signal: Tensor) -> Tensor | float:
        """Return the variance of `(channels, *space)` data: a number, or what broadcasts to it."""

    def stabiliser(self) -> Stabiliser | None:
        """Return a transform for denoising, if the variance depends on the signal."""
        return None

    def correlation(self) -> Tensor | None:
        """Return `(channels, channels, *lags)` correlations, or None for independent pixels."""
        return None

    def octaves(self) -> Tensor | None:
        """Return the power spectrum by opponent channel and octave, over `variance`, or None."""
        return None

    def independent(self) -> "Noise":
        """Return the model that stands in for this one where pixels must be independent."""
        return self

    def photons(self) -> PhotonNoise | None:
        """Return the photon noise that this is, if it is any."""
        return None

    def doubt(self) -> float:
        """Return an estimate's uncertainty: the expected error of the log of sigma, or zero."""
        return 0.0

    def describe(self) -> str:
        """Say in a few plain words what the noise is like."""
        return repr(self)

    def for_picture(self, index: int) -> "Noise":
        """Return the noise of one picture, once the fields have been arranged for a batch."""
        return self.map_fields(partial(of_picture, index=index))

    def _kind(self) -> Hashable:
        """Return what models must have in common for their pictures to be restored together."""
        return id(self)

    @classmethod
    def _variances(cls, models: Sequence[Self], signals: Tensor) -> Tensor:
        """Return `variance` for a batch, whose entries have these models of one kind."""
        each = [variance_at(*pair) for pair in zip(models, signals, strict=True)]
        return torch.stack(torch.broadcast_tensors(*each)) if len(each) > 1 else each[0][None]


def kind_of(noise: Noise) -> Hashable:
    """Return a model's kind. Nothing is known of an outsider's, so it is like itself alone."""
    return (type(noise), noise._kind()) if is_own(type(noise)) else id(noise)


def variances(models: Sequence[Noise], signals: Tensor) -> Tensor:
    """Return the variance of each entry of a batch, with the axes and the device of `signals`."""
    kind = type(models[0]) if is_own(type(models[0])) else Noise
    variance = kind._variances(models, signals)
    return variance.expand(len(signals), *variance.shape[1:])


def for_each_picture(noise: Noise, count: int) -> tuple[Noise, ...]:
    """Split a model that was arranged for a batch. Pictures with the same noise share a model."""
    lengths = {1}

    def note_length(field: Tensor) -> Tensor:
        lengths.add(len(field))
        return field

    noise.map_fields(note_length)
    if lengths == {1} and type(noise).for_picture is Noise.for_picture:
        return (noise.for_picture(0),) * count
    return tuple(map(noise.for_picture, range(count)))


def variance_at(noise: Noise, signal: Tensor) -> Tensor:
    """Return a model's variance as a tensor with the axes and the device of `signal`."""
    variance = noise.variance(signal)
    if not (isinstance(variance, Tensor) and is_own(type(noise))):
        name = f"{type(noise).__name__}'s variance"
        variance = finite(variance, name, at_least=0)
        pairs = zip(reversed(variance.shape), reversed(signal.shape), strict=False)
        if variance.ndim > signal.ndim or any(n not in (1, m) for n, m in pairs):
            shapes = f"{tuple(variance.shape)}, which does not fit {tuple(signal.shape)}"
            raise ValueError(f"{name} has the shape {shapes}")
    return move(variance, signal.device)[(None,) * (signal.ndim - variance.ndim)]
