"""Peeling layered noise off a capture before a method sees it, and putting the result together."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchpatch.aggregation.restoration import Restoration, inverse_precision
from torchpatch.engine.capture import Capture
from torchpatch.engine.evidence import noise_of
from torchpatch.observation.noise.layered import Estimate, Layered, Part
from torchpatch.observation.noise.model import Noise
from torchpatch.observation.operators.operator import Identity
from torchpatch.observation.operators.pointwise import Mask

# Under this share of spoilt samples, inpainting them gains nothing over a layer's own guess.
WORTH_INPAINTING = 0.005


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
        first, noise = captures[0], noise_of(captures[0])
        plain = len(captures) == 1 and isinstance(first.operator, Identity)
        plain = plain and not first.data.is_complex()
        if plain and isinstance(noise, Layered):
            masked = inpaints and noise.spoilt_share() > WORTH_INPAINTING
            pairs = zip(noise.split(first.values()), noise.inner, strict=True)
            parts = [_capture(part, inner, masked) for part, inner in pairs]
            return cls(captures, [cls.of([part], inpaints, follows_scales) for part in parts])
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
        noise, data = self.captures[0].noise, self.captures[0].values()
        assert isinstance(noise, Layered)
        return joined(noise, data, restored)


def joined(noise: Layered, data: Tensor, restored: Sequence[Restoration]) -> Restoration:
    """Put one layer back around the results for its parts."""
    image, variance = noise.join(data, [Estimate(r.image, r.variance) for r in restored])
    if variance is None:
        return Restoration(image)
    maps = {name: m for name, m in restored[0].maps.items() if m.shape[1:] == image.shape[1:]}
    _, spread = noise.join(data, [Estimate(r.image, inverse_precision(r)) for r in restored])
    assert spread is not None
    precision = 1 / spread.clamp(min=torch.finfo(spread.dtype).tiny)
    return Restoration(image, variance, maps | {"precision": precision})


def _without_layers(capture: Capture) -> Capture:
    """Take impulses and stripes off the data, which needs no way back. Other layers stay on."""
    noise = noise_of(capture)
    while isinstance(noise, Layered) and type(noise).join is Layered.join:
        capture = replace(capture, data=noise.split(capture.values())[0].data)
        noise = noise.inner[0]
    return replace(capture, noise=noise.independent())


def _capture(part: Part, noise: Noise, masked: bool) -> Capture:
    if masked and part.known is not None:
        return Capture(part.data, Mask(part.known), noise)
    return Capture(part.data, Identity(), noise)
