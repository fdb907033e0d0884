"""Adaptive stride: fewer references where a picture is flat.

There any patch is like its neighbours, so the first reference of each 2 x 2 cell of the grid forms
a group, and the other three join it as members. Every pixel thus stays covered. The groups that are
left out keep their rows, and a mask marks them, so that no shape depends on the picture.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchpatch.backends.devices import upload
from torchpatch.backends.interface import Backend, Shape
from torchpatch.ops.block_matching import Search
from torchpatch.ops.colour import BUNDLE
from torchpatch.ops.filters import box_mean
from torchpatch.ops.patches import Patches

LEAST_MEMBERS = 8  # In a smaller group, the three that join would crowd out the matches.
SURROUNDINGS = (7, 7)  # At half the size: about a cell's patches.
FLAT = 0.02  # The squared gradient at half the size, in noise variances, under which it is flat.


class _Cells(NamedTuple):
    """The cells of a grid of references, by flat indices.

    Attributes:
        centres: Each one's place in the picture at half its size.
        leaders: Its first reference's place in the grid.
        followers: `(cells, 3)`, the places of the others in the grid.
        corners: `(cells, 3)`, the corners of those.
    """

    centres: NDArray[np.int64]
    leaders: NDArray[np.int64]
    followers: NDArray[np.int64]
    corners: NDArray[np.int64]


def flat_places(half: Tensor, noise: Tensor) -> Tensor:
    """Return where estimates at half the size vary by far less than the full size's noise."""
    half = half.detach()[:, :BUNDLE]
    energy, down, across = torch.zeros_like(half), half.diff(dim=2), half.diff(dim=3)
    energy[:, :, 1:].addcmul_(down, down)
    energy[:, :, :, 1:].addcmul_(across, across)
    return box_mean(energy.sum(1, keepdim=True), SURROUNDINGS) < FLAT * noise[..., ::2, ::2]


def match_adaptively(
    search: Search, guide: Tensor, backend: Backend, phase: int, flat: Tensor
) -> tuple[Tensor, Tensor]:
    """Return the groups of a grid of references, and which of them count."""
    references, patches = search.references(guide, phase), search.patches(guide)
    tables = _cells(patches, patches.spacing(search.stride), phase)
    centres, leaders, followers, joining = (upload(table, guide, torch.long) for table in tables)
    thin = flat.flatten(1)[:, centres, None]
    active = flat.new_ones(len(guide), references.coordinates.shape[:2].numel())
    active[:, followers] = ~thin
    corners = search.match(guide, backend, references._replace(active=active.flatten()))
    last = corners.view(*active.shape, -1)[..., -3:]
    starts = torch.arange(len(guide), device=guide.device)[:, None, None] * guide.shape[2:].numel()
    last[:, leaders] = (joining + starts).where(thin, last[:, leaders])
    return corners, active.flatten()


@lru_cache(32)
def _cells(patches: Patches, stride: Shape, phase: int) -> _Cells:
    grid, width = patches.grid_on_host(stride, phase), patches.shape[2]
    rows, columns = (length // 2 for length in grid.shape[:2])
    index = np.arange(grid[..., 0].size).reshape(grid.shape[:2])[: 2 * rows, : 2 * columns]
    cells = index.reshape(rows, 2, columns, 2).swapaxes(1, 2).reshape(-1, 4)
    places = grid.reshape(-1, 2)[cells]
    centres = (places[:, 0] + places[:, 3] + patches.size) // 4 @ [(width + 1) // 2, 1]
    corners = places[:, 1:, 0] * width + places[:, 1:, 1]
    return _Cells(centres, cells[:, 0].copy(), cells[:, 1:].copy(), corners)
