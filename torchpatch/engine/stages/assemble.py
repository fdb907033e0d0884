"""Stage 6: from solutions back to whole pictures, in the data's units and dtype."""

from collections.abc import Iterable, Sequence
from dataclasses import replace

import torch

from torchpatch.aggregation.restoration import Restoration, concatenate, map_pictures
from torchpatch.engine.evidence import noise_map, noise_of
from torchpatch.engine.stages.solve import Solved
from torchpatch.engine.stages.standardise import Posed
from torchpatch.engine.stages.survey import Surveyed
from torchpatch.engine.tiling import Canvas
from torchpatch.observation.layout import cast
from torchpatch.observation.noise.gaussian import White
from torchpatch.reporting import reached


def assemble(solved: Iterable[Solved], pictures: Sequence[Surveyed], variance: bool) -> Restoration:
    """Return the whole batch, as `(pictures, channels, *space)`."""
    canvases = [_canvas(picture, variance) for picture in pictures]
    for one in solved:
        piece = one.standardised.piece
        canvases[piece.index_in_batch].paste(piece.tile, _in_data_units(one, variance))
        del one  # Else its tile would stay in memory while the next is solved.
    reached(1)
    results = []
    for canvas, picture in zip(canvases, pictures, strict=True):
        noises = [White(0.0)] if _in_holes(picture) else map(noise_of, picture.captures)
        whole = replace(canvas.result(), noise=tuple(noises))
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


def _in_data_units(solved: Solved, variance: bool) -> Restoration:
    piece, peeled, posed = solved.standardised
    parts = [_leave(*pair, variance) for pair in zip(posed, solved.solutions, strict=True)]
    result, first = peeled.rebuild(parts), peeled.captures[0]
    same_grid = result.image.shape == first.data.shape
    if result.variance is not None and piece.findings.blind and same_grid:
        noise = noise_map(first).expand_as(result.image).contiguous()
        result = replace(result, maps=result.maps | {"noise": noise})
    return replace(result, image=cast(result.image, first.data.dtype))


def _leave(posed: Posed, solution: Restoration | None, variance: bool) -> Restoration:
    result = posed.evidence.as_it_is() if solution is None else posed.units.leave(solution)
    return posed.evidence.finish(result if variance else Restoration(result.image))
