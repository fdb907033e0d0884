"""Edge-directed interpolation of batches, for super-resolution from a regular grid of samples.

There a frequency and its aliases explain the data equally well. As in the
start of Yu, Sapiro and Mallat, there is a Gaussian for each direction of an edge.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchpatch.backends.devices import cholesky
from torchpatch.ops.filters import box_mean

# Chosen on train_cc0. Lengths are in steps of the grid.
TAPS, ORIENTATIONS, ELONGATIONS = 4, 12, (2.0, 6.0)
LENGTH, NUGGET, LEVEL_VARIANCE = 1.0, 1e-3, 3.0
TEXTURE_SIDE, TEXTURE_ROUGHNESS = 5, 4.5
FLAT = 1e-6  # An energy that counts as none.


class Lattice(NamedTuple):
    """The first known row and column, and the steps to the next."""

    starts: tuple[int, ...]
    steps: tuple[int, ...]

    def samples(self, picture: Tensor) -> Tensor:
        """View a picture's values on the grid."""
        (top, left), (down, across) = self
        return picture[..., top::down, left::across]


def find_lattices(known: Tensor) -> list[Lattice | None]:
    """Return each picture's grid, if just its pixels are known and it spans the picture."""
    if known.ndim != 4:
        return [None] * len(known)
    rows, columns, height = known.any((1, 3)), known.any((1, 2)), known.shape[2]
    full = known.sum((1, 2, 3)) == known.shape[1] * rows.sum(1) * columns.sum(1)
    lattices: list[Lattice | None] = []
    for whole, *lines in torch.cat([full[:, None], rows, columns], 1).tolist():
        axes = [
            found for own in (lines[:height], lines[height:]) if whole and (found := _regular(own))
        ]
        lattices.append(Lattice(*zip(*axes, strict=True)) if len(axes) == 2 else None)
    return lattices


def _regular(seen: list[bool]) -> tuple[int, int] | None:
    """Return the first line that was seen and the step to the next, if all follow that step."""
    taken = [place for place, flag in enumerate(seen) if flag]
    step = taken[1] - taken[0] if len(taken) > 1 else 0
    return (
        (taken[0], step) if step and taken == [*range(taken[0] % step, len(seen), step)] else None
    )


def follow_edges(smooth: Tensor, lattice: Lattice) -> Tensor:
    """Interpolate a smooth fill's samples anew, along edges.

    Fine textures stay smooth: they may be aliased, and a sharp wrong stripe errs twice as much.
    """
    samples = lattice.samples(smooth)
    # One more cell before each axis holds the pixels that precede the first sample.
    padded = pad(samples, (TAPS // 2,) * 4, "replicate")
    windows = padded.unfold(2, TAPS, 1).unfold(3, TAPS, 1).flatten(4)
    level = windows.mean(4, keepdim=True)
    windows = windows - level
    whiteners, predictors = _gaussians(lattice.steps, smooth)

    scores = []
    for whitener in whiteners:  # The likelihood at each window's own best contrast.
        distance = (windows @ whitener.T).square().sum((1, 4))[:, None] + FLAT
        scores.append(whitener.diagonal().log().sum() - (TAPS**2 - 1) / 2 * distance.log())
    shares = box_mean(torch.stack(scores), (3, 3)).softmax(0)
    cells = level
    for share, predictor in zip(shares, predictors, strict=True):
        cells = cells + share[..., None] * (windows @ predictor)

    return smooth.lerp(_assemble(cells, lattice, smooth), unaliased(smooth, lattice))


def unaliased(picture: Tensor, lattice: Lattice) -> Tensor:
    """Return a map of about one at edges, and zero where samples swing from each to the next."""
    samples, box = pad(lattice.samples(picture), (1, 0, 1, 0), "replicate"), (TEXTURE_SIDE,) * 2
    padded = pad(samples, (0, 1, 0, 1), "replicate")
    gradients = (padded[..., 1:, :-1] - samples).square() + (
        padded[..., :-1, 1:] - samples
    ).square()
    spread = (box_mean(samples.square(), box) - box_mean(samples, box).square()).clamp(min=0)
    roughness = box_mean(gradients, box).sum(1, True) / (spread.sum(1, True) + 100 * FLAT)
    trust = 1 / (1 + (roughness / TEXTURE_ROUGHNESS) ** 4)
    cells = trust[..., None].expand(*trust.shape, math.prod(lattice.steps))
    return _assemble(cells, lattice, picture)


def _gaussians(steps: tuple[int, ...], like: Tensor) -> tuple[Tensor, Tensor]:
    """Return, for each Gaussian, the matrices that whiten a window and predict its central cell."""
    taps = torch.arange(TAPS, device=like.device) - (TAPS // 2 - 1)
    window = torch.cartesian_prod(*(taps * step for step in steps))
    cell = torch.cartesian_prod(*(torch.arange(step, device=like.device) for step in steps))
    gaps = (window[:, None] - torch.cat([window, cell])).to(like) / (LENGTH * max(steps))
    angles = torch.arange(ORIENTATIONS, device=like.device).to(like) * (math.pi / ORIENTATIONS)
    across = (gaps @ torch.stack([angles.cos(), angles.sin()])).square().movedim(2, 0)
    squared = gaps.square().sum(2)[None]
    radius = torch.cat([squared, *(across.lerp(squared, e**-2) for e in ELONGATIONS)]).sqrt()
    matern = (1 + radius) * (-radius).exp() + LEVEL_VARIANCE
    among, towards = matern.split([len(window), len(cell)], 2)
    identity = torch.eye(len(window), dtype=like.dtype, device=like.device)
    factor = cholesky(among + NUGGET * identity)
    whiteners = torch.linalg.solve_triangular(factor, identity, upper=False)
    return whiteners, whiteners.mT @ (whiteners @ towards)


def _assemble(cells: Tensor, lattice: Lattice, like: Tensor) -> Tensor:
    """Lay `(batch, channels, rows, columns, pixels)` cells side by side, and crop the result."""
    (top, left), (down, across) = lattice
    whole = cells.unflatten(4, (down, across)).transpose(3, 4).flatten(4).flatten(2, 3)
    return whole[..., down - top :, across - left :][..., : like.shape[2], : like.shape[3]]
