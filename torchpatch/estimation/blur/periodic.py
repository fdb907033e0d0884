"""Convolutions and gradients on a periodic canvas, where each is one product of spectra."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchpatch.backends.devices import move


class Periodic:
    """A canvas for `(..., H, W)` pictures, with at least `spare` more pixels along each axis.

    Attributes:
        gradient_power: The power spectrum of the gradient.
    """

    def __init__(self, like: Tensor, spare: int) -> None:
        from scipy.fft import next_fast_len

        self.device = like.device
        self.size = [next_fast_len(length + spare, real=True) for length in like.shape[-2:]]
        rows = torch.fft.fftfreq(self.size[0], device=like.device)[:, None]
        columns = torch.fft.rfftfreq(self.size[1], device=like.device)
        self.gradient_power = 4 - 2 * (2 * math.pi * rows).cos() - 2 * (2 * math.pi * columns).cos()

    def extended(self, picture: Tensor) -> Tensor:
        """Fill the canvas with ramps from each border to the opposite one."""
        for axis in (-2, -1):
            count = self.size[axis] - picture.shape[axis]
            ramp = torch.arange(1, count + 1, device=picture.device) / (count + 1)
            last, first = picture.narrow(axis, -1, 1), picture.narrow(axis, 0, 1)
            between = last + (first - last) * (ramp[:, None] if axis == -2 else ramp)
            picture = torch.cat([picture, between], axis)
        return picture

    def transfer(self, kernel: Tensor) -> Tensor:
        """Return the spectrum of a kernel whose centre is at `size // 2`, on the device."""
        height, width = kernel.shape
        padding = (0, self.size[1] - width, 0, self.size[0] - height)
        padded = torch.nn.functional.pad(move(kernel, self.device), padding)
        return torch.fft.rfft2(padded.roll((-(height // 2), -(width // 2)), (0, 1)))

    def picture(self, spectrum: Tensor) -> Tensor:
        """Undo `rfft2`."""
        return torch.fft.irfft2(spectrum, self.size)

    def around_zero(self, spectrum: Tensor, shape: Sequence[int]) -> Tensor:
        """Undo `transfer`, for a kernel of this shape."""
        centred = self.picture(spectrum).roll((shape[0] // 2, shape[1] // 2), (0, 1))
        return centred[: shape[0], : shape[1]]


def gradient(picture: Tensor) -> Tensor:
    """Return the forward differences down and across, along a new first axis."""
    return torch.stack([picture.roll(-1, -2), picture.roll(-1, -1)]).sub_(picture)


def gradient_adjoint(gradients: Tensor) -> Tensor:
    """Apply the adjoint of `gradient`."""
    down, across = gradients
    return down.roll(1, -2).sub_(down).add_(across.roll(1, -1)).sub_(across)


def power(spectrum: Tensor) -> Tensor:
    """Return the squared magnitude. `abs` takes a root, and ten times as long."""
    return (spectrum * spectrum.conj()).real
