"""Noise in channels that are not the three colours of an ordinary photograph."""

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from torchpatch.backends.devices import move
from torchpatch.observation.layout import Layout
from torchpatch.observation.noise.layered import Estimate, Layered, Part
from torchpatch.observation.noise.model import Noise


class Planes(Layered):
    """Noise that is simple in other channels, `mixing @ data`.

    Args:
        mixing: `(channels, channels)`, with an inverse.
        inner: One model for all planes together, or one for each.
        reason: Why the data's own channels would not do, in plain words.
    """

    def __init__(self, mixing: Tensor, inner: Sequence[Noise], reason: str) -> None:
        self.mixing, self.inner, self.reason = mixing, tuple(inner), reason
        self.unmixing = torch.linalg.inv(mixing)
        powers = mixing.new_tensor([float(noise.sigma) ** 2 for noise in self.inner])
        self._sigmas = (self.unmixing.square() @ powers.expand(len(mixing))).sqrt()
        self.sigma = float(self._sigmas.square().mean().sqrt())

    def part_layout(self, layout: Layout) -> Layout:
        """See `Layered.part_layout`."""
        pictures, channels, *space = layout.batch_shape
        if channels != len(self.mixing):
            raise ValueError(
                f"noise measured in {len(self.mixing)} channels does not fit data of {layout.shape}"
            )
        shape = (pictures, channels // len(self.inner), *space)
        return replace(layout, shape=shape, channel_axis=1)

    def split(self, data: Tensor) -> list[Part]:
        """See `Layered.split`."""
        return [Part(plane) for plane in _mix(self.mixing, data).chunk(len(self.inner))]

    def join(self, data: Tensor, parts: Sequence[Estimate]) -> Estimate:
        """See `Layered.join`. Only the change is mixed back, so equal channels stay equal."""
        change = torch.cat([part.image for part in parts]) - _mix(self.mixing, data)
        image = data + _mix(self.unmixing, change)
        variances = [part.variance for part in parts if part.variance is not None]
        if not variances:
            return Estimate(image, None)
        return Estimate(image, _mix(self.unmixing.square(), torch.cat(variances)))

    def variance(self, signal: Tensor) -> Tensor:
        """See `Noise.variance`."""
        return move(self._sigmas.square(), signal.device).view(-1, *[1] * (signal.ndim - 1))

    def describe(self) -> str:
        """See `Noise.describe`."""
        sigmas = ", ".join(f"{sigma:.3g}" for sigma in self._sigmas.tolist())
        return f"{self.reason}, with sigmas of {sigmas}"

    def __repr__(self) -> str:
        return f"Planes({self.describe()})"


def _mix(matrix: Tensor, picture: Tensor) -> Tensor:
    return torch.tensordot(move(matrix.to(picture.dtype), picture.device), picture, 1)
