"""Stage 6: measuring each solution's residual, and putting back the signal that it holds."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchpatch.aggregation.restoration import Restoration, with_more_variance
from torchpatch.backends.devices import upload
from torchpatch.engine.algorithm import Algorithm
from torchpatch.engine.batch import ProblemBatch
from torchpatch.engine.residuals import Figures, figures_of, with_structure
from torchpatch.engine.stages.normalise import Normalised
from torchpatch.ops.batches import picked
from torchpatch.ops.filters import compiled_filters


class Examined(NamedTuple):
    """An entry's figures, and the share of it in which structure was put back."""

    figures: Figures[float]
    recovered: float = 0.0


def examine(
    batch: Normalised, solutions: Sequence[Restoration], algorithm: Algorithm
) -> tuple[list[Restoration], list[Examined]]:
    """Return the solution of each part, and each entry's figures for the first, its main one."""
    each = zip(batch.parts, solutions, strict=True)
    found = [_examined(part.problem, solution, algorithm) for part, solution in each]
    return [solution for solution, _ in found], found[0][1]


def _examined(
    problem: ProblemBatch, solution: Restoration, algorithm: Algorithm
) -> tuple[Restoration, list[Examined]]:
    factor = algorithm._assumes()
    assumed = problem.with_noise(problem.noise_variance * factor) if factor > 1 else problem
    rows = [Figures(*row) for row in figures_of(assumed, solution.image).tolist()]
    found = [Examined(row._replace(headroom=row.headroom * factor)) for row in rows]
    places = [place for place, one in enumerate(found) if one.figures.structure > 1]
    if not places or not algorithm._corrected:
        return solution, found
    with compiled_filters(problem.backend.name == "fused"):
        better, shares = with_structure(picked(assumed, places), picked(solution.image, places))
    for place, share in zip(places, shares.tolist(), strict=True):
        found[place] = found[place]._replace(recovered=share)
    image: Tensor = solution.image.index_put((upload(places, better, torch.long),), better)
    if solution.variance is None:
        return replace(solution, image=image), found
    # What is put back is a local mean of the data, and so is never less certain than one sample.
    added = (image - solution.image).square().minimum(problem.noise_variance).detach() / 4
    return with_more_variance(solution, image, added), found
