"""Covariances that are too large to store."""

from functools import cached_property
from typing import Protocol

from torch import Tensor

from torchpatch.backends.chunks import chunks
from torchpatch.backends.devices import add_at, cholesky, widen
from torchpatch.backends.interface import Shape
from torchpatch.models.fusion.precision import PatchPrecision, inverse_from
from torchpatch.models.fusion.probing import pixel_covariances

TOLERANCE = 1e-9  # Leaves an error under 1e-4 where the conditioning is 1e5.
DENSE_PIXELS = 2304  # 48 x 48: up to here the exact inverse takes well under a second.


class Covariance(Protocol):
    """The covariance of a signal of `shape`. Signals are flat."""

    shape: Shape

    def diagonal(self) -> Tensor:
        """Return each pixel's variance."""

    def times(self, signal: Tensor) -> Tensor:
        """Multiply a signal by the covariance."""

    def draws(self, count: int, seed: int) -> Tensor:
        """Return `(count, pixels)` draws of mean zero."""


class FusedCovariance:
    """The inverse of a sum of patch precisions, whose first axis may hold `channels`.

    `stretch` is a factor on each pixel's deviation, the same in all channels.
    """

    def __init__(
        self, precision: PatchPrecision, channels: int = 1, stretch: Tensor | None = None
    ) -> None:
        self.precision, self.shape, self.channels = precision, precision.shape, channels
        self._stretch = precision.own.new_ones(()) if stretch is None else stretch.flatten()

    @cached_property
    def probed(self) -> Tensor:
        """`(channels, channels, pixels)`: the covariance at each pixel, within a few percent."""
        return pixel_covariances(self.precision, self.channels) * self._stretch.square()

    def at_pixels(self) -> Tensor:
        """Return `probed`, or its exact value for a small signal."""
        if len(self.precision.own) > DENSE_PIXELS:
            return self.probed
        inverse = inverse_from(cholesky(_dense(self.precision))).to(self.precision.own.dtype)
        pixels = len(inverse) // self.channels
        blocks = inverse.view(self.channels, pixels, self.channels, pixels).diagonal(0, 1, 3)
        return blocks * self._stretch.square()

    def diagonal(self) -> Tensor:
        """See `Covariance.diagonal`."""
        return self.at_pixels().diagonal().T.flatten()

    def times(self, signal: Tensor) -> Tensor:
        """See `Covariance.times`."""
        right = self._stretched(signal.to(self.precision.own)[None])
        return self._stretched(self.precision.solve(right, TOLERANCE))[0]

    def draws(self, count: int, seed: int) -> Tensor:
        """See `Covariance.draws`. They are exact: each patch is perturbed, and all are fused."""
        forces = self.precision.random_forces(count, seed)
        return self._stretched(self.precision.solve(forces, TOLERANCE**0.75))

    def _stretched(self, signals: Tensor) -> Tensor:
        return (signals.unflatten(1, (self.channels, -1)) * self._stretch).flatten(1)


def _dense(precision: PatchPrecision) -> Tensor:
    own = widen(precision.own)
    matrix = own.new_zeros(len(own) ** 2)
    for term in precision.terms:
        pixels = term.pixels()
        for part in chunks(pixels.shape[1], term.precision.numel(), own.device):
            entries = pixels[:, part, :, None] * len(own) + pixels[:, part, None]
            values = widen(term.precision)[:, None].expand(entries.shape)
            add_at(matrix, entries.flatten(), values.flatten())
    return matrix.view(len(own), -1) + own.diag()
