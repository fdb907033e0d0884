"""Stage 6: from solutions back to whole pictures, in the data's units and dtype."""

from collections.abc import Sequence
from dataclasses import replace

import torch

from torchpatch.aggregation.restoration import Restoration
from torchpatch.engine.algorithm import Algorithm
from torchpatch.engine.capture import Capture
from torchpatch.engine.mixing import MixedEvidence
from torchpatch.engine.photometry import conserve_flux
from torchpatch.engine.stages.normalise import Normalised
from torchpatch.engine.tiling import Canvas
from torchpatch.observation.layout import cast, float_type
from torchpatch.observation.noise.model import variances
from torchpatch.observation.operators.operator import Identity


class Assembly:
    """The result for the captures' first, which starts from the pictures that are `exact`."""

    def __init__(
        self, first: Capture, exact: list[int], dtype: torch.dtype, variance: bool
    ) -> None:
        self.canvas, self.dtype, self.variance = Canvas(len(first), first.space), dtype, variance
        if exact:
            image = first[exact].data.clone(memory_format=torch.contiguous_format)
            floats = float_type(image.dtype, image.device)
            spread = torch.zeros_like(image, dtype=floats) if variance else None
            self.canvas.paste(Restoration(image, spread), exact)

    def add(
        self, batch: Normalised, solutions: Sequence[Restoration], algorithm: Algorithm
    ) -> None:
        """Undo a batch's units and layers, conserve its flux, and paste it into place."""
        parts = [
            part.evidence.finish(part.units.leave(one if self.variance else Restoration(one.image)))
            for part, one in zip(batch.parts, solutions, strict=True)
        ]
        result, evidence = batch.peeled.rebuild(parts), batch.parts[0].evidence
        if isinstance(evidence, MixedEvidence):
            result = conserve_flux(
                result, evidence.on_canvas(), evidence.crop, algorithm._keeps_flux
            )
            result = evidence.off_canvas(result)
        else:
            result = conserve_flux(result, batch.peeled.captures, Identity(), algorithm._keeps_flux)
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
        self.canvas.paste(replace(result, image=cast(result.image, self.dtype)), places, tiles)

    def result(self) -> Restoration:
        """Return the whole batch."""
        assert self.canvas.whole is not None
        return self.canvas.whole
