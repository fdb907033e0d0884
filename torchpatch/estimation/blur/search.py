"""The coarse-to-fine search for a kernel."""

import math

from torch import Tensor

from torchpatch.estimation.blur.alternation import LONGEST_KERNEL, refine_kernel
from torchpatch.estimation.blur.kernels import MARGIN, disc, scaled, spread
from torchpatch.estimation.blur.likelihood import mean_nll
from torchpatch.estimation.blur.pyramid import STEP, Level, View
from torchpatch.reporting import steps

# An edge pixel costs this much in the L0 gradient prior, at the coarsest and at the finest level.
FIRST_COST, LAST_COST = 7e-3, 1.25e-3
FINE_LEVEL = 1.9  # A level that shrinks the picture by less than this is a fine one.
ITERATIONS, FINE_ITERATIONS = 5, 9  # Fine levels take more, because thin paths form slowly.
SETTLED = 2.0  # At a fine level, a kernel of this spread has its shape, and is only refined.
COMPACTNESS = 0.01
LARGEST_FITTED = 71  # Past this side, finer pixels add noise and no detail to a kernel.
DISC_RADII = (1.5, 2.0, 2.5, 3.0, 3.5, 4.0, 4.5, 5.0, 5.5, 6.0)
# The free fit wins if its NLL is this close to the lowest, and restarts if it is this far above.
CLOSE, DIVERGED = 0.02, 0.2


def search(levels: list[Level]) -> Tensor:
    """Return the kernel at the last level. Its support grows as needed, so no size is given.

    A free fit finds long, faint paths, but can diverge and take texture for blur. A compact one
    cannot, but can stop short. So each level tries both, and a disc, and keeps the likeliest.
    """
    best = free = compact = disc(0)
    for index, level in enumerate(steps(levels)):
        free_was_best = best is free
        if index:
            best, free, compact = (scaled(kernel, STEP) for kernel in (best, free, compact))
        if max(best.shape) > LARGEST_FITTED and level.shrink < STEP**3:
            continue
        view, costs = level.view(max(best.shape)), _costs(level, index / max(len(levels) - 1, 1))
        if level.shrink < FINE_LEVEL and spread(best) > SETTLED:
            best = free = compact = refine_kernel(view, best, costs)
            continue
        free = refine_kernel(view, free, costs)
        compact = refine_kernel(view, compact, costs, COMPACTNESS)
        candidates = [free, compact]
        if not free_was_best:
            candidates.append(refine_kernel(view, best, costs))
        if (defocus := _best_disc(view, candidates)) is not None:
            candidates += [defocus, refine_kernel(view, defocus, costs[-2:])]
        scores = mean_nll(view, candidates)
        best = candidates[int(scores.argmin())]
        if scores[0] < scores.min() + CLOSE:
            best = free
        elif scores[0] > scores.min() + DIVERGED:
            free = best
    return best


def _costs(level: Level, progress: float) -> list[float]:
    """Return the cost of an edge at each iteration. It falls, so that fainter edges join."""
    middle = FIRST_COST * (LAST_COST / FIRST_COST) ** progress
    count = FINE_ITERATIONS if level.shrink < FINE_LEVEL else ITERATIONS
    return [middle * 0.5 ** (index / (count - 1) - 0.5) for index in range(count)]


def _best_disc(view: View, candidates: list[Tensor]) -> Tensor | None:
    """Return the likeliest disc, if it beats the candidates."""
    widest = LONGEST_KERNEL * min(view.pictures.shape[1:])
    near = [r for r in DISC_RADII if 2 * (math.ceil(r) + MARGIN) < widest]
    kernels = [*candidates, *(disc(radius) for radius in near)]
    index = int(mean_nll(view, kernels).argmin())
    return kernels[index] if index >= len(candidates) else None
