"""Nearest patches, with one matrix product for each tile of neighbouring references."""

import math

import torch
from torch import Tensor

from torchpatch.backends.chunks import chunks
from torchpatch.backends.indexing import (
    box_offsets,
    corner_counts,
    flat_index,
    gather_patches,
    window_starts,
)
from torchpatch.backends.interface import Shape

TILE_SIDE = {1: 16, 2: 6, 3: 3}  # References along a tile's side; timed on a CPU.


@torch.no_grad()
def match(guide: Tensor, references: Tensor, size: Shape, window: Shape, members: int) -> Tensor:
    """See `Backend.match`."""
    space, device = tuple(guide.shape[1:]), guide.device
    counts = corner_counts(space, size)
    references = references.cpu()  # The box's size depends on them, and the host must know it.
    tiles = _tiles(tuple(references.shape[:-1]), window)
    coordinates = references.flatten(0, -2)[tiles]
    starts = window_starts(coordinates, counts, window)

    # Each tile searches one box, which holds the windows of all its references.
    spread = (starts.amax(1) - starts.amin(1)).amax(0).tolist()
    box = tuple(extra + extent for extra, extent in zip(spread, window, strict=True))
    room = references.new_tensor(counts) - references.new_tensor(box)
    origins = starts.amin(1, keepdim=True).minimum(room)
    own = flat_index(coordinates - origins, box)[..., None]
    first = flat_index(starts - origins, box)[..., None]
    in_box, in_window = box_offsets(box, space, device), box_offsets(window, box, device)
    origins = flat_index(origins, space)
    tiles, origins, own, first = (index.to(device) for index in (tiles, origins, own, first))

    region = tuple(span + extent - 1 for span, extent in zip(box, size, strict=True))
    corners = tiles.new_empty(references[..., 0].numel(), members)
    for part in chunks(len(tiles), len(in_box) * len(guide) * math.prod(size), device):
        regions = gather_patches(guide.detach(), origins[part, 0], region)
        distances = _distances(regions.unflatten(1, (-1, *region)), own[part], size)
        candidates = first[part] + in_window
        nearest = distances.gather(2, candidates).topk(members - 1, largest=False, sorted=False)
        chosen = torch.cat([own[part], candidates.gather(2, nearest.indices)], 2)
        corners[tiles[part]] = origins[part, :, None] + in_box[chosen]
    return corners


def _tiles(grid: Shape, window: Shape) -> Tensor:
    """Return `(tiles, references)` indices into the grid. Edge tiles repeat their last entries.

    References in a plain list may lie anywhere, so each is a tile of its own. Nor does a tile
    reach along an axis that is not searched, as that of frames.
    """
    index = torch.zeros(1, 1, dtype=torch.long, device="cpu")
    searched = [extent > 1 and len(grid) == len(window) for extent in window]
    for length, shared in zip(grid, searched, strict=False):
        side = min(TILE_SIDE[sum(searched)] if shared else 1, length)
        along = torch.arange(-(-length // side) * side, device="cpu").clamp(max=length - 1)
        index = index[:, None, :, None] * length + along.view(1, -1, 1, side)
        index = index.flatten(2).flatten(0, 1)
    return index


def _distances(regions: Tensor, own: Tensor, size: Shape) -> Tensor:
    """Return squared distances less a constant, `(tiles, references, candidates)`."""
    ndim = len(size)
    # Centring keeps the expanded square from cancelling.
    patches = regions - regions.mean(tuple(range(2, 2 + ndim)), keepdim=True)
    energy = patches.square().sum(1)
    for axis, extent in enumerate(size):
        patches = patches.unfold(2 + axis, extent, 1)
        energy = energy.unfold(1 + axis, extent, 1).sum(-1)
    patches = patches.movedim(tuple(range(2, 2 + ndim)), tuple(range(-ndim, 0)))
    patches = patches.flatten(-ndim).flatten(1, -2)
    anchors = patches.gather(2, own.mT.expand(-1, patches.shape[1], -1))
    distances = torch.baddbmm(energy.flatten(1)[:, None], anchors.mT, patches, alpha=-2)
    return distances.scatter_(2, own, math.inf)
