"""Robust statistics of a sample's neighbours in `(planes, H, W)`, and interpolation from them."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchpatch.backends.devices import median, take, upload
from torchpatch.ops.batches import per_entry

# A pixel's neighbours as (down, right), opposite ones in pairs: sides, corners, then the next ring.
SIDES = ((0, 1), (0, -1), (1, 0), (-1, 0))
NEAR = (*SIDES, (1, 1), (-1, -1), (1, -1), (-1, 1))
AROUND = (*NEAR, *((i, j) for i in range(-2, 3) for j in range(-2, 3) if 2 in (abs(i), abs(j))))
REACH = 2
MAD_TO_SIGMA = 1.4826  # A Gaussian's standard deviation over its median absolute deviation (MAD).
# A star of sigma 0.7 pixels gives the pixels beside it twice this share of its peak.
STAR_SPILL = 0.18


def per_plane(values: Sequence[float], planes: Tensor) -> Tensor:
    """Repeat one number for each picture over that picture's planes, shaped to broadcast."""
    return per_entry([v for v in values for _ in range(len(planes) // len(values))], planes)


class Neighbourhoods:
    """Reads the neighbours of chosen samples, mirroring the planes at their borders."""

    def __init__(self, planes: Tensor) -> None:
        self.padded = pad(planes, [REACH] * 4, "reflect")

    def shifted(self, down: int, right: int) -> Tensor:
        """Return one neighbour of every sample."""
        _, height, width = self.padded.shape
        rows = slice(REACH + down, height - REACH + down)
        return self.padded[:, rows, REACH + right : width - REACH + right]

    def at(self, places: Sequence[Tensor], offsets: Sequence[tuple[int, int]] = AROUND) -> Tensor:
        """Return `(*places, offsets)` values around the indices `(plane, row, column)`."""
        _, height, width = self.padded.shape
        plane, row, column = places
        centres = (plane * height + row + REACH) * width + column + REACH
        steps = upload([down * width + right for down, right in offsets], centres)
        return take(self.padded, centres[..., None] + steps)


class LocalStatistics(NamedTuple):
    """How samples stand out from their 5 x 5 windows.

    Attributes:
        background: The neighbours' median.
        height: The sample less the background.
        around: `(*samples, 24)`, the same for each neighbour in the order of `AROUND`.
        sigma: The neighbours' standard deviation, from their median absolute deviation.
    """

    background: Tensor
    height: Tensor
    around: Tensor
    sigma: Tensor

    @classmethod
    def of(cls, planes: Tensor, places: Sequence[Tensor]) -> "LocalStatistics":
        """Measure at the indices `(plane, row, column)`."""
        neighbours = Neighbourhoods(planes).at(places)
        background = median(neighbours)
        around = neighbours - background[..., None]
        sigma = MAD_TO_SIGMA * median(around.abs())
        return cls(background, planes[tuple(places)] - background, around, sigma)

    def is_star(self) -> Tensor:
        """Return whether flux spills to the sides along both axes, as it does behind a lens."""
        sides = self.around[..., : len(SIDES)] / self.height[..., None]
        middle = (sides.sum(-1) - sides.amax(-1) - sides.amin(-1)) / 2
        weaker_axis = sides.unflatten(-1, (2, 2)).mean(-1).amin(-1)
        return (middle > STAR_SPILL) & (weaker_axis > STAR_SPILL / 2)


def fill(planes: Tensor, hit: Tensor) -> Tensor:
    """Replace the hit samples by the mean of known neighbours, then interpolate along edges."""
    places = hit.nonzero(as_tuple=True)
    if not len(places[0]):
        return planes
    filled, missing, left = planes, hit, places
    while len(left[0]):
        known = 1 - Neighbourhoods(missing.to(torch.uint8)).at(left, NEAR).to(planes.dtype)
        counts = known.sum(1)
        reached = counts > 0
        unreached = (~reached).nonzero()[:, 0]
        if len(unreached) == len(reached):
            break
        means = (Neighbourhoods(filled).at(left, NEAR) * known).sum(1) / counts.clamp(min=1)
        filled = filled.index_put(left, means.where(reached, filled[left]))
        missing = missing.index_put(left, ~reached)
        left = tuple(index[unreached] for index in left)
    return filled.index_put(places, _along_edges(Neighbourhoods(filled).at(places, NEAR)))


def _along_edges(near: Tensor) -> Tensor:
    """Average pairs of opposite neighbours, trusting those most that agree."""
    one, other = near[:, 0::2], near[:, 1::2]
    gaps = (one - other).detach().abs()
    gaps = gaps / gaps.mean(1, keepdim=True).clamp(min=torch.finfo(near.dtype).tiny)
    closeness = upload([1, 1, 1 / 4, 1 / 4], near)  # This is the distance to the power of -4.
    weights = closeness / (gaps + 1 / 2).square()
    return (weights * one.lerp(other, 0.5)).sum(1) / weights.sum(1)
