"""Peeling layered noise off a capture before a method sees it, and putting the result together."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch

from torchpatch.aggregation.restoration import Restoration
from torchpatch.engine.capture import Capture
from torchpatch.engine.evidence import noise_of
from torchpatch.observation.noise.layered import Estimate, Layered, Part
from torchpatch.observation.noise.model import Noise
from torchpatch.observation.operators.operator import Identity
from torchpatch.observation.operators.pointwise import Mask

# Under this share of spoilt samples, inpainting them gains nothing over a layer's own guess.
WORTH_INPAINTING = 0.005


@dataclass(frozen=True)
class Abilities:
    """What a method can do with a part."""

    inpaints: bool
    follows_scales: bool


@dataclass(frozen=True)
class Peeled:
    """Captures, and the parts that their layered noise splits into, if it is layered."""

    captures: Sequence[Capture]
    parts: Sequence["Peeled"] = ()

    @classmethod
    def of(cls, captures: Sequence[Capture], able: Abilities) -> "Peeled":
        """Peel all layers. Only plain denoising can: elsewhere the noise counts as independent."""
        first, noise = captures[0], noise_of(captures[0])
        plain = len(captures) == 1 and isinstance(first.operator, Identity)
        plain = plain and not first.data.is_complex()
        if plain and isinstance(noise, Layered):
            pairs = zip(noise.split(first.values()), noise.inner, strict=True)
            inpaint = able.inpaints and noise.spoilt_share() > WORTH_INPAINTING
            return cls(captures, [cls.of([_capture(*pair, inpaint)], able) for pair in pairs])
        if plain and able.follows_scales:
            return cls(captures)
        return cls([replace(c, noise=noise_of(c).independent()) for c in captures])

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
        image, variance = noise.join(data, [Estimate(r.image, r.variance) for r in restored])
        if variance is None:
            return Restoration(image)
        maps = {name: m for name, m in restored[0].maps.items() if m.shape[1:] == image.shape[1:]}
        precision = 1 / variance.clamp(min=torch.finfo(variance.dtype).tiny)
        return Restoration(image, variance, maps | {"precision": precision})


def _capture(part: Part, noise: Noise, inpaint: bool) -> Capture:
    masked = inpaint and part.known is not None
    return Capture(part.data, Mask(part.known) if masked else Identity(), noise)
