"""Peeling layered noise off a batch before a method sees it, and putting the result together."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import cast

import torch

from torchpatch.aggregation.restoration import Restoration, inverse_precision
from torchpatch.engine.capture import Capture
from torchpatch.observation.noise.layered import WORTH_INPAINTING, Estimate, Layered
from torchpatch.observation.operators.operator import Identity
from torchpatch.observation.operators.pointwise import Mask


@dataclass(frozen=True)
class Peeled:
    """Captures, and the parts that their layered noise splits into, if it is layered."""

    captures: Sequence[Capture]
    parts: Sequence["Peeled"] = ()

    @classmethod
    def of(cls, captures: Sequence[Capture], inpaints: bool, follows_scales: bool) -> "Peeled":
        """Peel all layers, for a method that may inpaint, and may follow noise over its scales.

        Only plain denoising can do so: elsewhere the noise counts as independent.
        """
        first, plain = captures[0], len(captures) == 1 and captures[0].plain
        if plain and (layers := layers_of(first)):
            masked = inpaints and layers[0].spoilt_share() > WORTH_INPAINTING
            parts, limits = [], tuple(ends for one in layers if (ends := one._limits()))
            for index, part in enumerate(layers[0]._split_batch(layers, first.values())):
                operator = Mask(part.known) if masked and part.known is not None else Identity()
                noises = tuple(one.inner[index] for one in layers)
                inner = Capture(part.data, operator, noises, limits=limits)
                parts.append(cls.of([inner], inpaints, follows_scales))
            return cls(captures, parts)
        if plain and follows_scales:
            return cls(captures)
        return cls([_without_layers(capture) for capture in captures])

    def cores(self) -> list[Sequence[Capture]]:
        """Return the captures that are left for the method, in a fixed order."""
        return [core for part in self.parts for core in part.cores()] or [self.captures]

    def rebuild(self, results: Sequence[Restoration]) -> Restoration:
        """Put the layers back around one result for each of `cores`."""
        if not self.parts:
            return results[0]
        restored, start = [], 0
        for part in self.parts:
            restored.append(part.rebuild(results[start:]))
            start += len(part.cores())
        layers, data = layers_of(self.captures[0]), self.captures[0].values()
        join = layers[0]._join_batch
        image, variance = join(layers, data, [Estimate(r.image, r.variance) for r in restored])
        if variance is None:
            return Restoration(image)
        same_grid = restored[0].image.shape[2:] == image.shape[2:]
        maps = {name: m.expand_as(image) for name, m in restored[0].maps.items() if same_grid}
        _, spread = join(layers, data, [Estimate(r.image, inverse_precision(r)) for r in restored])
        assert spread is not None
        precision = 1 / spread.clamp(min=torch.finfo(spread.dtype).tiny)
        return Restoration(image, variance, maps | {"precision": precision})


def layers_of(capture: Capture) -> Sequence[Layered]:
    """Return the outermost layer of each entry's noise, or none. The entries are of one kind."""
    return cast(Sequence[Layered], capture.noises) if isinstance(capture.noises[0], Layered) else ()


def _without_layers(capture: Capture) -> Capture:
    """Take impulses and stripes off the data, which needs no way back. Other layers stay on."""
    while (layers := layers_of(capture)) and not layers[0]._has_inverse():
        (part,) = layers[0]._split_batch(layers, capture.values())
        capture = replace(capture, data=part.data, noises=tuple(one.inner[0] for one in layers))
    return replace(capture, noises=tuple(noise.independent() for noise in capture.noises))
