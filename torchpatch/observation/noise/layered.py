"""Noise that a change of the data turns into simpler noise."""

import copy
from abc import abstractmethod
from collections.abc import Callable, Sequence
from typing import NamedTuple, Self

from torch import Tensor

from torchpatch.observation.layout import Layout
from torchpatch.observation.noise.model import Noise, variance_at


class Part(NamedTuple):
    """A `(channels, *space)` picture to restore. Where `known` is False, `data` is only a guess."""

    data: Tensor
    known: Tensor | None = None


class Estimate(NamedTuple):
    """A restored picture, and its variance if that was asked for."""

    image: Tensor
    variance: Tensor | None


class Layered(Noise):
    """Noise that is peeled off around denoising: `split`, restore each part, then `join`.

    Attributes:
        inner: The noise of each part, which may be layered in its turn.
    """

    inner: tuple[Noise, ...]

    @abstractmethod
    def split(self, data: Tensor) -> list[Part]:
        """Turn `(channels, *space)` floats into one part for each of `inner`."""

    def join(self, data: Tensor, parts: Sequence[Estimate]) -> Estimate:
        """Return the picture behind `data`, from the restored parts."""
        return parts[0]

    def variance(self, signal: Tensor) -> Tensor:
        """See `Noise.variance`. It serves where the layer cannot be peeled off."""
        return variance_at(self.inner[0].independent(), signal)

    def spoilt_share(self) -> float:
        """Return the share of the samples at which `split` is expected to guess."""
        return 0.0

    def alters_data(self) -> bool:
        """Return whether this layer, or one inside it, takes something off the data for good."""
        inside = any(isinstance(noise, Layered) and noise.alters_data() for noise in self.inner)
        return inside or type(self).join is Layered.join

    def around(self, inner: Noise) -> Self:
        """Return this layer around other noise."""
        changed = copy.copy(self)
        changed.inner = (inner,)
        return changed

    def doubt(self) -> float:
        """See `Noise.doubt`."""
        return max(noise.doubt() for noise in self.inner)

    def part_layout(self, layout: Layout) -> Layout:
        """Return the layout of a batch of parts."""
        return layout

    def arranged(self, layout: Layout) -> Self:
        """See `PerPixel.arranged`."""
        changed = copy.copy(self)
        changed.inner = tuple(noise.arranged(self.part_layout(layout)) for noise in self.inner)
        return changed

    def map_fields(self, change: Callable[[Tensor], Tensor]) -> Self:
        """See `PerPixel.map_fields`."""
        changed = super().map_fields(change)
        changed.inner = tuple(noise.map_fields(change) for noise in self.inner)
        return changed
