"""Independent Gaussian noise of known strength."""

import math
from collections.abc import Hashable, Sequence
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from torchpatch.backends.devices import move
from torchpatch.observation.fields import finite
from torchpatch.observation.layout import ArrayLike, Layout, as_tensor
from torchpatch.observation.noise.model import Noise

Sigma = ArrayLike | Noise | None


class Map(Noise):
    """Gaussian noise whose standard deviation `sigma` is given for each pixel or channel.

    Examples:
        >>> Map([[1.0, 2.0]])
        Map(sigma from 1 to 2)
    """

    per_pixel = ("sigma",)
    of_magnitudes = False  # Whether it stands for Rician noise, after variance stabilisation.

    def __init__(self, sigma: ArrayLike) -> None:
        self.sigma: Any = finite(sigma, "sigma", at_least=0)

    def variance(self, signal: Tensor) -> Tensor:
        """See `Noise.variance`."""
        return move(as_tensor(self.sigma, "sigma"), signal.device).square()

    def _kind(self) -> Hashable:
        return self.of_magnitudes, np.shape(self.sigma)

    @classmethod
    def _variances(cls, models: Sequence[Self], signals: Tensor) -> Tensor:
        shared = all(model is models[0] for model in models)
        sigmas = [as_tensor(model.sigma, "sigma") for model in (models[:1] if shared else models)]
        sigma = sigmas[0][None] if shared else torch.stack(sigmas)
        sigma = sigma[(slice(None), *[None] * (signals.ndim - sigma.ndim))]
        return move(sigma, signals.device).square()

    def __repr__(self) -> str:
        return f"Map(sigma from {self.sigma.min():.4g} to {self.sigma.max():.4g})"


class White(Map):
    """Gaussian noise with one standard deviation `sigma`, or one for each picture of a batch.

    Examples:
        >>> White(0.1).sigma
        0.1
    """

    def __init__(self, sigma: ArrayLike) -> None:
        if isinstance(sigma, int | float) and 0 <= sigma < math.inf:
            self.sigma = float(sigma)
            return
        super().__init__(sigma)
        if self.sigma.numel() != max(self.sigma.shape[:1], default=1):
            raise ValueError(
                f"White takes one sigma for each picture, got shape {tuple(self.sigma.shape)}: "
                "use noise.Map for one that varies within a picture"
            )
        if not isinstance(sigma, Tensor) and self.sigma.ndim == 0:
            self.sigma = float(self.sigma)

    def arranged(self, layout: Layout) -> Self:
        """See `PerPixel.arranged`."""
        sigma, pictures = as_tensor(self.sigma, "sigma"), layout.batch_shape[0]
        if sigma.numel() not in (1, pictures):
            raise ValueError(f"got {sigma.numel()} values of sigma for {pictures} pictures")
        return self.map_fields(lambda _: sigma.reshape(-1, *[1] * (layout.ndim + 1)))

    def describe(self) -> str:
        """See `Noise.describe`."""
        return f"white noise of sigma {self._listed()}"

    def _listed(self) -> str:
        values = as_tensor(self.sigma, "sigma").flatten().tolist()
        return ", ".join(f"{value:.4g}" for value in values)

    def __repr__(self) -> str:
        return f"White(sigma={self._listed()})"


def as_noise(sigma: Sigma, layout: Layout) -> Noise | None:
    """Read a `sigma` argument: None, a noise model, a number, one for each picture, or a map."""
    if sigma is None or isinstance(sigma, Noise):
        return sigma
    values = as_tensor(sigma, "sigma")
    is_signal_map = layout.ndim == 1 and len(layout.shape) < 3
    one_each = values.ndim == 1 and not (is_signal_map and len(values) == layout.batch_shape[-1])
    return White(sigma) if values.numel() == 1 or one_each else Map(sigma)
