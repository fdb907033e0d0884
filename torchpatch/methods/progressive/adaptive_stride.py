"""Adaptive stride: fewer references where a picture is flat.

There any patch is like its neighbours, so the first reference of each 2 x 2 cell of the grid forms
a group, and the other three join it as members. Every pixel thus stays covered. The groups that are
left out keep their rows, and a mask marks them, so that no shape depends on the picture.
"""

from functools import lru_cache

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
LEADS, FOLLOWS = 1, 2  # The roles of the references of a flat cell.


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
    table = upload(_cells(patches, patches.spacing(search.stride), phase), guide, torch.long)
    role = flat.flatten(1).index_select(1, table[0]) * table[1]
    active = (role != FOLLOWS).flatten()
    corners = search.match(guide, backend, references._replace(active=active))
    groups = corners.view(*role.shape, -1)
    followers = groups[..., :1] + table[2:].T
    groups[..., -3:] = followers.where(role[..., None] == LEADS, groups[..., -3:])
    return corners, active


@lru_cache(32)
def _cells(patches: Patches, stride: Shape, phase: int) -> NDArray[np.int64]:
    """Return five rows, with a column for each reference.

    They hold its cell's centre in the picture at half the size, its role in a flat cell, and for
    a leader the steps from its corner to those of its three followers.
    """
    grid, width = patches.grid_on_host(stride, phase), patches.shape[2]
    rows, columns = (length // 2 for length in grid.shape[:2])
    index = np.arange(grid[..., 0].size).reshape(grid.shape[:2])[: 2 * rows, : 2 * columns]
    cells = index.reshape(rows, 2, columns, 2).transpose(1, 3, 0, 2).reshape(4, -1)
    places, table = grid.reshape(-1, 2)[cells], np.zeros((5, grid[..., 0].size), np.int64)
    table[0, cells] = (places[0] + places[3] + patches.size) // 4 @ [(width + 1) // 2, 1]
    table[1, cells[0]], table[1, cells[1:]] = LEADS, FOLLOWS
    table[2:, cells[0]] = (places[1:] - places[0]) @ [width, 1]
    return table
