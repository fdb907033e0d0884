"""Block matching, with one matrix product for each tile of neighbouring references."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchpatch.backends.chunks import chunks
from torchpatch.backends.devices import upload
from torchpatch.backends.indexing import (
    box_offsets,
    corner_counts,
    flat_index,
    gather_patches,
    stacked,
    window_starts,
)
from torchpatch.backends.interface import References, Shape

TILE_SIDE = {1: 16, 2: 6, 3: 3}  # References along a tile's side; timed on a CPU.
CONVOLUTIONS = {1: torch.conv1d, 2: torch.conv2d, 3: torch.conv3d}


@torch.no_grad()
def match(
    guide: Tensor, references: References, size: Shape, window: Shape, members: int
) -> Tensor:
    """See `Backend.match`."""
    (batch, channels), space, device = guide.shape[:2], tuple(guide.shape[2:]), guide.device
    counts, grid = corner_counts(space, size), tuple(references.coordinates.shape[:-1])
    # Each tile searches one box, which holds the windows of all its references. Those of an
    # irregular grid may lie anywhere, so each is a tile of its own.
    spacing = references.spacing or (0,) * len(space)
    sides = [min(TILE_SIDE[len(space)] if references.spacing else 1, length) for length in grid]
    spreads = [(max(sides) - 1) * step for step in spacing]
    box = tuple(min(w + s, n) for w, s, n in zip(window, spreads, counts, strict=True))
    tiles = _tiles(grid, sides, device)
    coordinates = references.coordinates.flatten(0, -2)[tiles]
    starts = window_starts(coordinates, counts, window)
    room = upload([count - span for count, span in zip(counts, box, strict=True)], starts)
    origins = starts.amin(1, keepdim=True).minimum(room)
    own, first = (flat_index(at - origins, box).repeat(batch, 1) for at in (coordinates, starts))
    entries = torch.arange(batch, device=device)[:, None, None]
    origins = (entries * math.prod(space) + flat_index(origins, space)).flatten()
    tiles = (entries * math.prod(grid) + tiles).flatten(0, 1)
    in_box, in_window = box_offsets(box, space, device), box_offsets(window, box, device)

    pictures = stacked(guide).contiguous()
    region = tuple(span + extent - 1 for span, extent in zip(box, size, strict=True))
    corners = tiles.new_empty(batch * math.prod(grid), members)
    for part in chunks(len(tiles), len(in_box) * channels * math.prod(size), device):
        regions = gather_patches(pictures, origins[part], region)
        distances = _distances(regions.unflatten(1, (-1, *region)), own[part, :, None], size)
        candidates = first[part, :, None] + in_window
        nearest = distances.gather(2, candidates).topk(members - 1, largest=False, sorted=False)
        chosen = torch.cat([own[part, :, None], candidates.gather(2, nearest.indices)], 2)
        corners[tiles[part]] = origins[part, None, None] + in_box[chosen]
    if references.active is None:
        return corners
    return corners.where(references.active[:, None], corners[:, :1])


@torch.no_grad()
def match_windows(
    guide: Tensor, references: Tensor, starts: Tensor, size: Shape, window: Shape, members: int
) -> Tensor:
    """See `Backend.match_windows`. Each reference is the kernel of a grouped convolution."""
    picture = guide[0].contiguous()
    in_window = box_offsets(window, tuple(picture.shape[1:]), picture.device)
    region = tuple(span + extent - 1 for span, extent in zip(window, size, strict=True))
    corners = references.new_empty(len(references), members)
    each = starts.shape[1] * len(picture) * math.prod(region)
    for part in chunks(len(references), each, picture.device):
        own = gather_patches(picture, references[part], size).unflatten(1, (-1, *size))
        regions = gather_patches(picture, starts[part], region).unflatten(2, (-1, *region))
        # Centring keeps the expanded square from cancelling.
        level = own.mean(tuple(range(2, own.ndim)), keepdim=True)
        own, regions = own - level, regions - level[:, None]
        energy = regions.square().sum(2)
        for axis, extent in enumerate(size):
            energy = energy.unfold(2 + axis, extent, 1).sum(-1)
        by_window = regions.transpose(0, 1).flatten(1, 2)
        products = CONVOLUTIONS[len(size)](by_window, own, groups=len(own)).transpose(0, 1)
        candidates = (starts[part, :, None] + in_window).flatten(1)
        distances = energy.sub_(products, alpha=2).flatten(1)
        distances.masked_fill_(candidates == references[part, None], math.inf)
        nearest = distances.topk(members - 1, largest=False, sorted=False).indices
        corners[part] = torch.cat([references[part, None], candidates.gather(1, nearest)], 1)
    return corners


def _tiles(grid: Shape, sides: Sequence[int], device: torch.device) -> Tensor:
    """Return `(tiles, references)` indices into the grid. Edge tiles repeat their last entries."""
    index = torch.zeros(1, 1, dtype=torch.long, device=device)
    for length, side in zip(grid, sides, strict=True):
        along = torch.arange(-(-length // side) * side, device=device).clamp(max=length - 1)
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
