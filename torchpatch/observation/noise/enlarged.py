"""Noise that was enlarged with its picture, and is removed at the size that it had."""

from collections.abc import Hashable, Sequence

import torch
from torch import Tensor

from torchpatch.observation.noise.layered import Estimate, Layered, Part
from torchpatch.observation.noise.model import Noise


class Enlarged(Layered):
    """The noise of a picture that was interpolated to at least `factor` times its size."""

    def __init__(self, factor: float, inner: Noise) -> None:
        self.factor, self.inner, self.sigma = factor, (inner,), inner.sigma

    def _kind(self) -> Hashable:
        return self.factor, super()._kind()

    def split(self, data: Tensor) -> list[Part]:
        """See `Layered.split`."""
        space = [max(round(length / self.factor), 1) for length in data.shape[1:]]
        return [Part(resample(data, space))]

    def join(self, data: Tensor, parts: Sequence[Estimate]) -> Estimate:
        """See `Layered.join`. What is finer than the small picture stays as it is."""
        image, variance = parts[0]
        change = resample(image - self.split(data)[0].data, data.shape[1:])
        if variance is not None:
            variance = torch.nn.functional.interpolate(variance[None], data.shape[1:])[0]
        return Estimate(data + change, variance)

    def describe(self) -> str:
        """See `Noise.describe`."""
        return f"{self.inner[0].describe()}, enlarged"

    def __repr__(self) -> str:
        return f"Enlarged({self.factor:.2g}, {self.inner[0]!r})"


def resample(picture: Tensor, space: Sequence[int]) -> Tensor:
    """Change a picture's size by DCT interpolation, which keeps the frequencies both sizes hold."""
    mean = picture.mean(tuple(range(1, picture.ndim)), keepdim=True)
    picture = picture - mean
    for axis, length in enumerate(space, 1):
        before, picture = picture.shape[axis], picture.movedim(axis, -1)
        mirrored = torch.cat([picture, picture.flip(-1)], -1)
        spectrum = torch.fft.rfft(mirrored, norm="forward")[..., : min(before, length)]
        # Samples lie at the centres of pixels, which move when the pixels change size.
        frequency = torch.arange(spectrum.shape[-1], dtype=picture.dtype, device=picture.device)
        spectrum = spectrum * (0.5j * torch.pi * (1 / length - 1 / before) * frequency).exp()
        picture = torch.fft.irfft(spectrum, 2 * length, norm="forward")[..., :length]
        picture = picture.movedim(-1, axis)
    return picture + mean


class Repeated(Layered):
    """The noise of a picture that was enlarged by repeating its rows and columns."""

    def __init__(self, inner: Noise) -> None:
        self.inner, self.sigma = (inner,), inner.sigma

    def _kind(self) -> Hashable:
        return object()  # The data decides the size of the part, so each picture is on its own.

    def split(self, data: Tensor) -> list[Part]:
        """See `Layered.split`."""
        small = data
        for axis in range(1, data.ndim):
            small = small.index_select(axis, _differs_from_last(data, axis).nonzero()[:, 0])
        return [Part(small)]

    def join(self, data: Tensor, parts: Sequence[Estimate]) -> Estimate:
        """See `Layered.join`."""
        image, variance = parts[0]
        for axis in range(1, data.ndim):
            source = _differs_from_last(data, axis).cumsum(0) - 1
            image = image.index_select(axis, source)
            variance = None if variance is None else variance.index_select(axis, source)
        return Estimate(image, variance)

    def describe(self) -> str:
        """See `Noise.describe`."""
        return f"{self.inner[0].describe()}, in repeated pixels"

    def __repr__(self) -> str:
        return f"Repeated({self.inner[0]!r})"


def _differs_from_last(picture: Tensor, axis: int) -> Tensor:
    """Return, for each slice along an axis, whether it is no copy of the one before."""
    changes = (picture.detach().diff(1, axis) != 0).movedim(axis, 0).flatten(1).any(1)
    return torch.cat([changes.new_ones(1), changes])
