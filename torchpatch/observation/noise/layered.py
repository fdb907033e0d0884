"""Noise that a change of the data turns into simpler noise."""

import copy
from abc import abstractmethod
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from torchpatch.observation.layout import Layout
from torchpatch.observation.noise.model import Noise, kind_of, variance_at

# Under this share of corrupted samples, inpainting them gains nothing over a layer's own guess.
WORTH_INPAINTING = 0.005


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
        return inside or not self._has_inverse()

    def _has_inverse(self) -> bool:
        """Return whether `join` undoes `split`. Impulses and stripes are only taken off."""
        return type(self).join is not Layered.join

    def _limits(self) -> tuple[float, float] | None:
        """Return the black and white at which the parts are clipped, if a method should know."""
        return None

    def _kind(self) -> Hashable:
        return self.spoilt_share() > WORTH_INPAINTING, *map(kind_of, self.inner)

    @classmethod
    def _split_batch(cls, layers: Sequence[Self], data: Tensor) -> list[Part]:
        """Do as `split` does, for a batch whose entries have these layers of one kind."""
        each = [layer.split(picture) for layer, picture in zip(layers, data, strict=True)]
        return list(map(stack_parts, zip(*each, strict=True)))

    def _split_one(self, data: Tensor) -> list[Part]:
        """Do as `split` does, for a layer that writes `_split_batch`."""
        parts = self._split_batch([self], data[None])
        return [Part(own[0], None if known is None else known[0]) for own, known in parts]

    @classmethod
    def _join_batch(
        cls, layers: Sequence[Self], data: Tensor, parts: Sequence[Estimate]
    ) -> Estimate:
        """Do as `join` does, for such a batch."""
        if not layers[0]._has_inverse():
            return parts[0]
        each = enumerate(zip(layers, data, strict=True))
        joined = [layer.join(one, [_entry(part, n) for part in parts]) for n, (layer, one) in each]
        return Estimate(*_stacked(joined))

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


class BatchLayer(Layered):
    """A layer that writes `_split_batch` and `_join_batch`. A picture is a batch of one."""

    def split(self, data: Tensor) -> list[Part]:
        """See `Layered.split`."""
        return self._split_one(data)

    def join(self, data: Tensor, parts: Sequence[Estimate]) -> Estimate:
        """See `Layered.join`."""
        batch = [_entry(part, None) for part in parts]
        return _entry(self._join_batch([self], data[None], batch), 0)


def stack_parts(entries: Sequence[Part]) -> Part:
    """Return the parts of single pictures as one batch."""
    return Part(*_stacked(entries))


def _entry(estimate: Estimate, index: int | None) -> Estimate:
    image, variance = estimate
    return Estimate(image[index], None if variance is None else variance[index])


def _stacked(entries: Sequence[Part] | Sequence[Estimate]) -> list[Any]:
    """Stack each field of some entries, unless it is None."""
    fields = zip(*entries, strict=True)
    return [
        own[0] if own[0] is None else torch.stack(own) if own[1:] else own[0][None]
        for own in fields
    ]
