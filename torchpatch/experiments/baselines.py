"""What a method has to beat. An experiment runs these as it runs a method."""

import torch
from torch import Tensor

from torchpatch.aggregation.restoration import Restoration
from torchpatch.backends.indexing import mirror_index
from torchpatch.engine.problem import Problem
from torchpatch.engine.restorer import Restorer
from torchpatch.solvers.initial_guess import first_guess

LOBES = 3


class FirstGuess(Restorer):
    """The picture that the methods start from, with no patch model."""

    handles = "any operator"

    def solve(self, problem: Problem, prior: None, variance: bool) -> Restoration:
        """See `Restorer.solve`. There is no variance."""
        return Restoration(first_guess(problem))


class Lanczos(Restorer):
    """Interpolates a decimated picture. Its samples stay where they were taken.

    The resizers of Pillow and OpenCV would move each to the centre of its block.
    """

    handles = "any operator"  # So that the refusal below is the one that the user reads.

    def solve(self, problem: Problem, prior: None, variance: bool) -> Restoration:
        """See `Restorer.solve`. There is no variance."""
        known, picture = problem.known, problem.data
        if known is None:
            raise _refusal("it has no missing pixels, or mixes them")
        known = known.expand_as(picture)
        places = [index.unique() for index in known.nonzero().T]
        if known.sum() != torch.Size(map(len, places)).numel() or len(places[0]) < len(picture):
            raise _refusal("its known pixels form no grid")
        for axis, taken in enumerate(places[1:], 1):
            picture = _interpolate(picture.movedim(axis, -1), taken).movedim(-1, axis)
        return Restoration(picture)


def _refusal(reason: str) -> ValueError:
    return ValueError(f"Lanczos needs task=upscale with task.antialias=false, but {reason}")


def _interpolate(lines: Tensor, taken: Tensor) -> Tensor:
    """Fill the last axis from its values at the evenly spaced places `taken`."""
    steps = taken.diff().unique().tolist() or [lines.shape[-1]]
    if len(steps) > 1:
        raise _refusal(f"its known pixels lie {steps} apart")
    place = (torch.arange(lines.shape[-1], device=lines.device) - taken[0]).to(lines) / steps[0]
    taps = place.floor().long()[:, None] + torch.arange(1 - LOBES, LOBES + 1, device=lines.device)
    gap = place[:, None] - taps
    weights = gap.sinc() * (gap / LOBES).sinc()
    mirrored = taken[mirror_index(len(taken), LOBES + 1, lines.device)]
    return (lines[..., mirrored[taps + LOBES + 1]] * weights).sum(-1) / weights.sum(-1)
