"""Stage 7: from solutions back to whole pictures, in the data's units and dtype."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchpatch.aggregation.restoration import Restoration
from torchpatch.engine.algorithm import Algorithm
from torchpatch.engine.capture import Capture
from torchpatch.engine.dithering import rounded
from torchpatch.engine.mixing import MixedEvidence
from torchpatch.engine.photometry import conserve_flux
from torchpatch.engine.residuals import Figures
from torchpatch.engine.stages.examine import Examined
from torchpatch.engine.stages.normalise import Normalised
from torchpatch.engine.tiling import Canvas
from torchpatch.observation.layout import float_type
from torchpatch.observation.noise.model import Noise, variances
from torchpatch.observation.operators.operator import Identity

ROUNDED_SAMPLES = 4096  # So many values of an entry show what rounding does to it.
# Rounding matters if its error is above these shares of the result's variance and of what the
# method changed: that is, for a scene and noise of under three and two levels.
OF_CONTRAST, OF_CHANGE = 0.01, 0.02


class Findings(NamedTuple):
    """What was measured of a picture, over all its entries. See `Examined`."""

    figures: Figures[float] = Figures(0.0, 0.0, 0.0, 1.0, 0.0)
    recovered: float = 0.0
    spoilt_by_rounding: bool = False

    @classmethod
    def of(cls, entries: Sequence["Findings"]) -> "Findings":
        """Average those of a picture's entries."""
        if len(entries) < 2:
            return entries[0] if entries else cls()
        rows = [(*one.figures, one.recovered, one.spoilt_by_rounding) for one in entries]
        *figures, recovered, rounded = (sum(own) / len(own) for own in zip(*rows, strict=True))
        return cls(Figures(*figures), recovered, rounded == 1)


class Assembled(NamedTuple):
    """A result, the captures with their estimates, and each picture's findings."""

    result: Restoration
    captures: Sequence[Capture]
    findings: Sequence[Findings]


class Assembly:
    """The result for the captures' first, which starts from the pictures that are `exact`."""

    def __init__(
        self, first: Capture, exact: list[int], dtype: torch.dtype, variance: bool
    ) -> None:
        self.canvas, self.dtype, self.variance = Canvas(len(first), first.space), dtype, variance
        self.entries: list[list[Findings]] = [[] for _ in range(len(first))]
        if exact:
            image = first[exact].data.clone(memory_format=torch.contiguous_format)
            floats = float_type(image.dtype, image.device)
            spread = torch.zeros_like(image, dtype=floats) if variance else None
            self.canvas.paste(Restoration(image, spread), exact)

    def add(
        self,
        batch: Normalised,
        solutions: Sequence[Restoration],
        examined: Sequence[Examined],
        algorithm: Algorithm,
    ) -> None:
        """Undo a batch's units and layers, conserve its flux, and paste it into place."""
        parts = [
            part.evidence.finish(part.units.leave(one if self.variance else Restoration(one.image)))
            for part, one in zip(batch.parts, solutions, strict=True)
        ]
        result, evidence = batch.peeled.rebuild(parts), batch.parts[0].evidence
        settings = batch.parts[0].problem.backend, algorithm._corrected
        if isinstance(evidence, MixedEvidence):
            result = conserve_flux(result, evidence.on_canvas(), evidence.crop, *settings)
            result = evidence.off_canvas(result)
        else:
            result = conserve_flux(result, batch.peeled.captures, Identity(), *settings)
        first = batch.peeled.captures[0]
        if (
            result.variance is not None
            and first.estimated
            and result.image.shape == first.data.shape
        ):
            values = first.values().detach().real
            sigma = variances(first.noises, values).sqrt().to(values.dtype).expand_as(values)
            result = replace(result, maps=result.maps | {"noise": sigma.contiguous()})
        places, tiles = (
            [e.picture for e in batch.entries],
            [e.tile for e in batch.entries if e.tile],
        )
        image = rounded(result.image, batch.captures[0].data, self.dtype)
        self.canvas.paste(replace(result, image=image), places, tiles)
        if examined:
            coarse = _spoilt_by_rounding(result.image, batch.captures[0].data)
            for place, one, spoilt in zip(places, examined, coarse, strict=True):
                self.entries[place].append(Findings(*one, spoilt))

    def result(self, captures: Sequence[Capture], noises: tuple[Noise, ...]) -> Assembled:
        """Return the whole batch."""
        assert self.canvas.whole is not None
        findings = list(map(Findings.of, self.entries))
        return Assembled(replace(self.canvas.whole, noise=noises), captures, findings)


def _spoilt_by_rounding(image: Tensor, data: Tensor) -> list[bool]:
    if data.is_floating_point() or data.is_complex() or image.shape != data.shape:
        return [False] * len(data)
    step = data[0].numel() // ROUNDED_SAMPLES | 1
    image = image.detach().flatten(1)[:, ::step]
    change = (data.flatten(1)[:, ::step].to(image.dtype) - image).square().mean(1)
    error, contrast = (image.round() - image).square().mean(1), image.var(1, correction=0)
    return (
        (error > OF_CONTRAST * contrast) & (error > OF_CHANGE * change) & (change > 0.05)
    ).tolist()
