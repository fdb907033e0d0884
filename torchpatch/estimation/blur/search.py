"""The search for a kernel, from a thumbnail of the picture to its full size."""

import math

from torch import Tensor

from torchpatch.estimation.blur.edges import LONGEST, improved
from torchpatch.estimation.blur.judging import mean_surprise
from torchpatch.estimation.blur.shapes import RIM, disc, scaled, spread
from torchpatch.estimation.blur.views import STEP, Size, View
from torchpatch.reporting import steps

FIRST_COST, LAST_COST = 7e-3, 1.25e-3  # Of an edge pixel, at the smallest and the full size.
TURNS, LATE_TURNS = 5, 9
CAUTION = 0.01
LARGEST_FITTED = 71  # Past this side, finer pixels add noise and no detail to a kernel.
DISC_RADII = (1.5, 2.0, 2.5, 3.0, 3.5, 4.0, 4.5, 5.0, 5.5, 6.0)
LATE = 1.9  # Sizes that shrink less take more turns: thin paths form slowly.
SETTLED = 2.0  # There, a kernel of this spread has shown its shape, and gets no more rivals.
CLOSE, RUN_AWAY = 0.02, 0.2  # Surprise over the best: the bold fit still leads, or starts anew.


def search(sizes: list[Size]) -> Tensor:
    """Return the kernel at the last size. Its support follows its light, so no size is given.

    A bold fit finds long, faint paths, but can run away and take texture for blur. A cautious one
    cannot, but can stop short. So each size tries both, and a disc, and keeps the likeliest.
    """
    best = bold = careful = disc(0, sizes[0].pictures)
    for index, size in enumerate(steps(sizes)):
        led = best is bold
        if index:
            best, bold, careful = (scaled(kernel, STEP) for kernel in (best, bold, careful))
        if max(best.shape) > LARGEST_FITTED and size.shrink < STEP**3:
            continue
        view, costs = size.view(max(best.shape)), _costs(size, index / max(len(sizes) - 1, 1))
        if size.shrink < LATE and spread(best) > SETTLED:
            best = bold = careful = improved(view, best, costs)
            continue
        bold, careful = improved(view, bold, costs), improved(view, careful, costs, CAUTION)
        rivals = [bold, careful] if led else [bold, careful, improved(view, best, costs)]
        if (lens := _best_disc(view, rivals)) is not None:
            rivals += [lens, improved(view, lens, costs[-2:])]
        scores = mean_surprise(view, rivals)
        best = rivals[int(scores.argmin())]
        if scores[0] < scores.min() + CLOSE:
            best = bold
        elif scores[0] > scores.min() + RUN_AWAY:
            bold = best
    return best


def _costs(size: Size, progress: float) -> list[float]:
    """Return the cost of an edge at each turn. It falls, so that fainter edges join."""
    middle = FIRST_COST * (LAST_COST / FIRST_COST) ** progress
    turns = LATE_TURNS if size.shrink < LATE else TURNS
    return [middle * 0.5 ** (turn / (turns - 1) - 0.5) for turn in range(turns)]


def _best_disc(view: View, rivals: list[Tensor]) -> Tensor | None:
    """Return the likeliest disc, if it beats the rivals."""
    widest = LONGEST * min(view.pictures.shape[1:])
    near = [r for r in DISC_RADII if 2 * (math.ceil(r) + RIM) < widest]
    kernels = [*rivals, *(disc(radius, view.pictures) for radius in near)]
    index = int(mean_surprise(view, kernels).argmin())
    return kernels[index] if index >= len(rivals) else None
