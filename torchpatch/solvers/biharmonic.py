"""Biharmonic fills for holes in smooth fields, such as terrain, and the test of what is one.

Patches carry edges and textures into a hole, but flatten a smooth slope. All tensors are
`(batch, channels, *space)`, and `holes` has one channel.
"""

import math
from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchpatch.backends.devices import widen
from torchpatch.engine.batch import ProblemBatch
from torchpatch.ops.batches import picked
from torchpatch.ops.conjugate_gradients import conjugate_gradients
from torchpatch.ops.filters import box_mean, laplacian
from torchpatch.ops.resampling import downsample

# Even in a smooth field, patches fill a gap as well unless it holds a box of this side.
HOLE_SIDE = {1: 17, 2: 7, 3: 5}
ROUNDS = 100  # In a hole of 260 pixels, the solver's error is then under 1% of the fill's own.
MOST_OUTSIDE = 0.3  # A spline with less weight outside the hole may move. Zero converges slowly.
NEAR = {1: 41, 2: 13, 3: 9}  # A cell is near a hole if a box of so many cells meets one.
FEWEST_CELLS = 12  # With fewer to predict, a scale says nothing.
# The fill's share rises from 0 to 1 between the two figures of each pair below. They part simulated
# terrain and fields with power-law spectra from crops of train_cc0, and signals from chords.
ANY_FIELD, GAUSSIAN_FIELD = (4.0, 6.0), (1.0, 2.0)  # The gain over a harmonic fill, in dB.
GAUSSIAN = (0.75, 0.78)  # The errors' mean size over their RMS: 0.8 if Gaussian, less with edges.
OVER_PATCHES = {1: (3.0, 5.0), 2: (0.5, 3.0), 3: (0.5, 3.0)}  # The gain in a hole's rim, in dB.


def with_smooth_holes(
    problem: ProblemBatch, image: Tensor, by_patches: Callable[[ProblemBatch], Tensor]
) -> Tensor:
    """Give the holes in an `image` that was made `by_patches` their share of a biharmonic fill.

    A cheap test finds the smooth fields, and only those are filled again to compare the two.
    """
    assert problem.known is not None
    ndim, side = problem.ndim, HOLE_SIDE[problem.ndim]
    missing = ~problem.known.any(1, keepdim=True).expand(len(image), 1, *image.shape[2:])
    holes = missing & _widened(~_widened(~missing, side), 2 * side + 1)
    shares = smoothness(image, holes)
    if not (places := [n for n, own in enumerate(shares.flatten().tolist()) if own]):
        return image
    own, holes, shares = (picked(field, places) for field in (image, holes, shares))
    gains = _gains_in_rims(picked(problem, places), own.detach(), holes, by_patches)
    filled = own.lerp(biharmonic_fill(own, holes), shares * _ramp(gains, *OVER_PATCHES[ndim]))
    entries = list(image)
    for place, entry in zip(places, filled, strict=True):
        entries[place] = entry
    return torch.stack(entries)


def _gains_in_rims(
    problem: ProblemBatch,
    image: Tensor,
    holes: Tensor,
    by_patches: Callable[[ProblemBatch], Tensor],
) -> Tensor:
    """Hold the holes' rims out, and return by how many dB a biharmonic fill beats patches there."""
    assert problem.known is not None
    wider = _widened(holes, HOLE_SIDE[problem.ndim] + 2)
    known, rims = problem.known & ~wider, problem.known & wider
    patches = by_patches(replace(problem, data=problem.data * known, known=known)).detach()
    fills = patches, biharmonic_fill(image.where(~wider, patches), wider)
    first, second = (((fill - image) * rims).square().sum(problem.axes, True) for fill in fills)
    return (10 * (first / second).log10()).nan_to_num(0)


def _widened(flags: Tensor, side: int) -> Tensor:
    return box_mean(flags.float(), (side,) * (flags.ndim - 2)) > 0


def smoothness(pictures: Tensor, holes: Tensor) -> Tensor:
    """Return from 0 to 1 how clearly each entry is a smooth field around its holes.

    Each cell near a hole is held out, and predicted by a harmonic and by a biharmonic fill. In a
    smooth field the second gains at every size of cell up to the hole's. A small gain will do if
    the errors are Gaussian, for then there are no edges for patches to follow.
    """
    ndim, axes = pictures.ndim - 2, tuple(range(1, pictures.ndim))
    cells, missing = pictures.detach(), holes.to(pictures.dtype)
    least = cells.new_full((len(cells), *[1] * len(axes)), math.inf)
    tails, neighbours = torch.zeros_like(least), 2 * ndim
    while min(cells.shape[2:]) >= 10:
        cells, missing = downsample(cells, 2, ndim), downsample(missing, 2, ndim)
        bend = laplacian(cells, ndim)
        harmonic, biharmonic = (
            bend / neighbours,
            laplacian(bend, ndim) / (neighbours**2 + neighbours),
        )
        inside = pad(cells.new_ones([n - 4 for n in cells.shape[2:]]), [2] * neighbours)
        clear = box_mean(missing, (5,) * ndim) == 0
        tested = (inside * clear * (box_mean(missing, (NEAR[ndim],) * ndim) > 0)).expand_as(cells)
        count, size, first, second = (
            (tested * error).sum(axes, keepdim=True)
            for error in (1, biharmonic.abs(), harmonic.square(), biharmonic.square())
        )
        telling = (count >= FEWEST_CELLS * cells.shape[1]) & (second > 0)
        finest = telling & least.isinf()
        tails = (size / (count * second).sqrt()).where(finest, tails)
        matters = finest | (telling & (missing > 0.999).any(axes, keepdim=True))
        least = least.minimum(10 * (first / second).log10()).where(matters, least)
    gaussian = _ramp(least, *GAUSSIAN_FIELD) * _ramp(tails, *GAUSSIAN)
    return _ramp(least, *ANY_FIELD).maximum(gaussian).where(least.isfinite(), 0)


def _ramp(values: Tensor, low: float, high: float) -> Tensor:
    return ((values - low) / (high - low)).clamp(0, 1)


def biharmonic_fill(pictures: Tensor, holes: Tensor) -> Tensor:
    """Return the pictures with the least squared Laplacian that differ only in the holes.

    Conjugate gradients get the multilevel preconditioner of Bramble, Pasciak and Xu (1990), on
    quadratic B-splines, so their rounds hardly depend on the size of a hole.
    """
    ndim, values = pictures.ndim - 2, widen(pictures)
    free = [holes.to(values.dtype)]
    while max(free[-1].shape[2:]) > 4:
        free.append((_restricted(1 - free[-1]) < MOST_OUTSIDE).to(values.dtype))

    def bend(field: Tensor) -> Tensor:
        return free[0] * laplacian(laplacian(field, ndim), ndim)

    def precondition(residual: Tensor, level: int = 0) -> Tensor:
        residual = residual * free[level]
        if level + 1 == len(free):
            return residual
        coarse = 2.0 ** (4 - ndim) * precondition(_restricted(residual), level + 1)
        return residual + free[level] * _prolonged(coarse, residual.shape[2:])

    step = conjugate_gradients(bend, -bend(values), rounds=ROUNDS, precondition=precondition)
    return (values + step.solution).to(pictures.dtype)


def _restricted(field: Tensor) -> Tensor:
    """Apply the adjoint of `_prolonged`."""
    for _ in field.shape[2:]:
        lines = pad(field - laplacian(field, 1) / 4, (0, field.shape[-1] % 2))
        field = (lines[..., ::2] + lines[..., 1::2]).movedim(-1, 2)
    return field


def _prolonged(field: Tensor, space: torch.Size) -> Tensor:
    """Subdivide a quadratic B-spline."""
    for length in reversed(space):
        lines = torch.stack([field, field], -1).flatten(-2)[..., :length]
        field = (lines - laplacian(lines, 1) / 4).movedim(-1, 2)
    return field
