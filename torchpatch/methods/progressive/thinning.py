"""Fewer references where a picture is flat.

There any patch is like its neighbours, so one reference of each cell of the grid forms a group,
and the cell's others join it as members. Every pixel thus stays covered.
"""

import torch
from torch import Tensor

from torchpatch import backends
from torchpatch.engine.framing import LARGEST_FRAME, Frames
from torchpatch.engine.problem import Problem
from torchpatch.ops.filters import box_mean
from torchpatch.ops.patches import Patches
from torchpatch.solvers.colour import BUNDLE

CELL = 2  # References along a cell's side.
LEAST_MEMBERS = 2 * CELL**2  # In a smaller group, those that join would crowd out the matches.
SURROUNDINGS = (7, 7)  # At half the size: about a cell's patches.
FLAT = 0.02  # Squared steps between pixels at half the size, in noise variances.


def may_thin(problem: Problem) -> bool:
    """Return whether fewer references would save time.

    `tensor` would wait for their number, and shares its work between the references of a grid.
    A small picture must come out as it does among `Frames`.
    """
    large = problem.ndim == 2 and problem.data[0].numel() > LARGEST_FRAME
    return large and backends.is_fused(problem.backend) and not isinstance(problem, Frames)


def flat_at_half(half: Tensor, noise: Tensor) -> Tensor:
    """Return where an estimate at half the size varies by far less than the full size's noise."""
    half = half[:BUNDLE]
    steps = torch.zeros_like(half)
    down, across = half.diff(dim=1), half.diff(dim=2)
    steps[:, 1:].addcmul_(down, down)
    steps[:, :, 1:].addcmul_(across, across)
    level = noise[::2, ::2] if noise.ndim else noise
    return box_mean(steps.sum(0), SURROUNDINGS) < FLAT * level


class Thinned:
    """A grid of references, less those that flat cells do without.

    Attributes:
        references: `(groups, 2)`, in the grid's order.
    """

    def __init__(self, grid: Tensor, patches: Patches, flat: Tensor) -> None:
        rows, columns = (n // CELL * CELL for n in grid.shape[:2])
        index = torch.arange(grid[..., 0].numel(), device=grid.device).view(grid.shape[:2])
        cells = index[:rows, :columns].unfold(0, CELL, CELL).unfold(1, CELL, CELL)
        cells, grid = cells.reshape(-1, CELL**2), grid.flatten(0, 1)
        first, last = grid.index_select(0, cells[:, 0]), grid.index_select(0, cells[:, -1])
        centres = (first + last + grid.new_tensor(patches.size)) // 4
        cells = cells[flat[centres[:, 0], centres[:, 1]]]
        kept = torch.ones_like(index, dtype=torch.bool).flatten()
        kept[cells[:, 1:]] = False
        self.references = grid[kept]
        self._groups = kept.cumsum(0)[cells[:, 0]] - 1
        self._joining = patches.corners(grid).take(cells[:, 1:])

    def completed(self, corners: Tensor) -> Tensor:
        """Put the references that were left out into the matched groups, in place."""
        corners[self._groups, 1 - CELL**2 :] = self._joining
        return corners
