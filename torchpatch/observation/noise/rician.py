"""The noise of a magnitude image, whose real and imaginary parts had Gaussian noise."""

from collections.abc import Sequence
from functools import cache

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchpatch.backends.chunks import chunks
from torchpatch.backends.devices import move, upload
from torchpatch.observation.layout import ArrayLike, as_tensor
from torchpatch.observation.noise.gaussian import Map, White
from torchpatch.observation.noise.layered import Estimate, Layered, Part
from torchpatch.observation.noise.poisson import interpolate

# The variance-stabilising transform subtracts `DEPTH * exp(-value / REACH)`, all in sigmas. The
# noise is then within 10% of sigma at all levels. An exact match would leave black specks.
DEPTH, REACH = 1.4, 0.9
# In sigmas. The mean hardly depends on a weaker signal, so the exact inverse would turn the least
# error in air into haze. Under this level the inverse is a straight line to zero.
FAINTEST = 0.6
INTERVAL = 1.645  # In standard deviations: the error bar that the inverse carries over exactly.


class Rician(Layered):
    """`data = |signal + complex Gaussian noise|`, as in magnitude MRI.

    Such data is too bright where it is dark: air reads 1.25 sigma. Denoising removes that bias.
    Other tasks take the noise as Gaussian, and keep it.

    Args:
        sigma: The standard deviation of each of the real and imaginary parts: a number, one for
            each picture, or a map.

    Examples:
        >>> import torch, torchpatch as tp
        >>> air = torch.randn(2, 64, 64).norm(dim=0)
        >>> bool(air.mean() > 1.2), bool(tp.denoise(air, tp.noise.Rician(1.0)).mean() < 0.25)
        (True, True)
    """

    def __init__(self, sigma: ArrayLike) -> None:
        gaussian = Map(sigma) if as_tensor(sigma, "sigma").ndim > 1 else White(sigma)
        gaussian.of_magnitudes = True
        self.inner, self.sigma = (gaussian,), gaussian.sigma

    def split(self, data: Tensor) -> list[Part]:
        """Return the data with noise of about `sigma` at every brightness."""
        check_magnitudes(data)
        return [Part(stabilised(data, self._sigma_for(data)))]

    def join(self, data: Tensor, parts: Sequence[Estimate]) -> Estimate:
        """Return the signal whose stabilised magnitudes have the restored mean."""
        mean, variance = parts[0]
        sigma = self._sigma_for(mean)
        image = _signal_behind(mean, sigma)
        if variance is None:
            return Estimate(image, None)
        # The inverse bends too sharply near zero for its derivative to say how far errors reach.
        reach = INTERVAL * variance.clamp(min=torch.finfo(variance.dtype).tiny).sqrt()
        highest = _signal_behind(mean.maximum(sigma * _bias_table()[0][0]) + reach, sigma)
        width = highest - _signal_behind(mean - reach, sigma)
        return Estimate(image, (width / (2 * INTERVAL)).square().maximum(variance))

    def _sigma_for(self, data: Tensor) -> Tensor:
        """Return sigma as the engine has cut it for this picture or tile."""
        return move(as_tensor(self.inner[0].sigma, "sigma"), data.device).to(data.dtype)

    def describe(self) -> str:
        """See `Noise.describe`."""
        return f"Rician noise of sigma {self._span()}"

    def _span(self) -> str:
        sigma = as_tensor(self.sigma, "sigma").detach()
        least, most = f"{float(sigma.min()):.4g}", f"{float(sigma.max()):.4g}"
        return least if least == most else f"{least} to {most}"

    def __repr__(self) -> str:
        return f"Rician(sigma={self._span()})"


def check_magnitudes(data: Tensor) -> None:
    """Refuse data that cannot be a magnitude."""
    if (lowest := float(data.detach().min())) < 0:
        raise ValueError(
            f"Rician noise is that of magnitudes, but the data goes down to {lowest:.4g}: use "
            "white noise for real-valued data, or clip at zero if interpolation made it negative"
        )


def stabilised(magnitudes: Tensor, sigma: Tensor) -> Tensor:
    """Stretch the dark values, whose noise has down to 43% of the variance of bright ones."""
    return magnitudes - DEPTH * sigma * (magnitudes / (-REACH * _nonzero(sigma))).exp()


def _nonzero(sigma: Tensor) -> Tensor:
    return sigma.where(sigma > 0, 1)


def _signal_behind(mean: Tensor, sigma: Tensor) -> Tensor:
    """Undo `stabilised` for a mean. A few channels at a time: a lookup has many temporaries."""
    means, biases = (upload(column, mean) for column in _bias_table())
    sigma = sigma.expand(len(mean), *(sigma.shape[1:] or [1] * (mean.ndim - 1)))
    signals = []
    for part in chunks(len(mean), mean[0].numel(), mean.device):
        bias = interpolate(mean[part] / _nonzero(sigma[part]), means, biases)
        signals.append((mean[part] - sigma[part] * bias).clamp(min=0))
    return torch.cat(signals)


@cache
def _bias_table() -> tuple[list[float], list[float]]:
    """Return the stabilised mean of rising signals, and how far it lies above them, in sigmas."""
    signals = np.concatenate([[0], np.geomspace(FAINTEST, 1e4, 255)])
    means = _stabilised_means(signals)
    return means.tolist(), (means - signals).tolist()


def _stabilised_means(signals: NDArray[np.float64]) -> NDArray[np.float64]:
    """Integrate `stabilised` over Rice's density, at a sigma of one."""
    from scipy.special import i0e

    signal = signals[:, None]
    values = np.maximum(signal - 8, 0) + np.linspace(0, 16, 1601)
    density = values * np.exp(-((values - signal) ** 2) / 2) * i0e(values * signal)
    stretched = values - DEPTH * np.exp(-values / REACH)
    return (density * stretched).sum(1) / density.sum(1)
