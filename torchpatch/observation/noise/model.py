"""What the engine asks of a noise model."""

from abc import ABC, abstractmethod
from functools import partial
from typing import TYPE_CHECKING, Any, Protocol

from torch import Tensor

from torchpatch.backends.devices import move
from torchpatch.observation.fields import PerPixel, finite, of_picture

if TYPE_CHECKING:
    from torchpatch.observation.noise.poisson import PoissonGaussian


class Stabiliser(Protocol):
    """A change of values under which the noise no longer depends on brightness."""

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
        """Return each opponent channel's strength by scale, over `variance`. None means white."""
        return None

    def independent(self) -> "Noise":
        """Return the model that stands in for this one where pixels must be independent."""
        return self

    def photons(self) -> "PoissonGaussian | None":
        """Return the photon noise that this is, if it is any."""
        return None

    def doubt(self) -> float:
        """Return the expected error of the log of an estimate's sigma, or zero if unknown."""
        return 0.0

    def describe(self) -> str:
        """Say in a few plain words what the noise is like."""
        return repr(self)

    def for_picture(self, index: int) -> "Noise":
        """Return the noise of one picture, once the fields have been arranged for a batch."""
        return self.map_fields(partial(of_picture, index=index))


def variance_at(noise: Noise, signal: Tensor) -> Tensor:
    """Return a model's variance as a tensor with the axes and the device of `signal`."""
    variance = noise.variance(signal)
    if not (isinstance(variance, Tensor) and type(noise).__module__.startswith("torchpatch.")):
        name = f"{type(noise).__name__}'s variance"
        variance = finite(variance, name, at_least=0)
        pairs = zip(reversed(variance.shape), reversed(signal.shape), strict=False)
        if variance.ndim > signal.ndim or any(n not in (1, m) for n, m in pairs):
            shapes = f"{tuple(variance.shape)}, which does not fit {tuple(signal.shape)}"
            raise ValueError(f"{name} has the shape {shapes}")
    return move(variance, signal.device)[(None,) * (signal.ndim - variance.ndim)]
