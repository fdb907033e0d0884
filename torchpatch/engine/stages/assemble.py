"""Stage 6: from solutions back to whole pictures, in the data's units and dtype."""

from collections.abc import Iterable, Sequence
from dataclasses import replace

import torch

from torchpatch.aggregation.restoration import Restoration, concatenate, map_pictures
from torchpatch.engine.evidence import noise_map
from torchpatch.engine.measurable import made_measurable
from torchpatch.engine.method import Method
from torchpatch.engine.mixing import MixedEvidence
from torchpatch.engine.stages.solve import Solved
from torchpatch.engine.stages.standardise import Posed
from torchpatch.engine.stages.survey import Surveyed
from torchpatch.engine.tiling import Canvas
from torchpatch.observation.layout import cast
from torchpatch.observation.operators.operator import Identity
from torchpatch.reporting import reached


def assemble(
    solved: Iterable[Solved], pictures: Sequence[Surveyed], method: Method, variance: bool
) -> Restoration:
    """Return the whole batch, as `(pictures, channels, *space)`."""
    canvases = [_canvas(picture, variance) for picture in pictures]
    for one in solved:
        piece = one.standardised.piece
        canvases[piece.index_in_batch].paste(piece.tile, _in_data_units(one, method, variance))
        del one  # Else its tile would stay in memory while the next is solved.
    reached(1)
    results = []
    for canvas, picture in zip(canvases, pictures, strict=True):
        whole = replace(canvas.result(), noise=picture.noises)
        results.append(map_pictures(whole, lambda part: part[None]))
    return concatenate(results)


def _in_holes(picture: Surveyed) -> bool:
    return all(scene.box is not None for scene in picture.scenes)


def _canvas(picture: Surveyed, variance: bool) -> Canvas:
    """Return an empty canvas, or one that holds the exact pixels between holes."""
    capture = picture.captures[0]
    canvas = Canvas(tuple(capture.data.shape[1:]))
    if _in_holes(picture):
        canvas.pictures["image"] = capture.data.clone(memory_format=torch.contiguous_format)
        if variance:
            canvas.pictures["variance"] = torch.zeros_like(capture.values())
    return canvas


def _in_data_units(solved: Solved, method: Method, variance: bool) -> Restoration:
    piece, peeled, posed = solved.standardised
    first, evidence = peeled.captures[0], posed[0].evidence
    parts = [_leave(*pair, variance) for pair in zip(posed, solved.solutions, strict=True)]
    result = peeled.rebuild(parts)
    if isinstance(evidence, MixedEvidence):
        result = made_measurable(result, evidence.on_canvas(), evidence.crop, method.keeps_flux)
        result = evidence.off_canvas(result)
    else:
        result = made_measurable(result, peeled.captures, Identity(), method.keeps_flux)
    same_grid = result.image.shape == first.data.shape
    if result.variance is not None and piece.findings.blind and same_grid:
        noise = noise_map(first).expand_as(result.image).contiguous()
        result = replace(result, maps=result.maps | {"noise": noise})
    return replace(result, image=cast(result.image, piece.picture.dtype))


def _leave(posed: Posed, solution: Restoration | None, variance: bool) -> Restoration:
    result = posed.evidence.as_it_is() if solution is None else posed.units.leave(solution)
    return posed.evidence.finish(result if variance else Restoration(result.image))
