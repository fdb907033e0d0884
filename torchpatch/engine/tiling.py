"""Cutting a picture into overlapping tiles, so that memory does not grow with it."""

import itertools
import math
from collections.abc import Sequence
from operator import mul
from typing import NamedTuple

from torch import Tensor

from torchpatch.aggregation.restoration import Restoration
from torchpatch.backends.interface import Shape
from torchpatch.engine.capture import Box
from torchpatch.observation.operators.operator import Operator
from torchpatch.ops.sampling import ALIGNMENT

TILE_SIDE = {1: 2**20, 2: 1088, 3: 128}  # One or two million pixels; the halo adds 12% in 2-d.
HALO = {1: 256, 2: 32, 3: 12}  # Half a search window and a patch or two.
TILE_CHANNELS = 8  # With more, a tile has fewer pixels, so that it holds no more values.


class Tile(NamedTuple):
    """The box that a tile delivers, and the larger one that it reads."""

    core: Box
    extent: Box

    def zooms(self, picture: Tensor) -> list[int]:
        """Return how much larger a result is than the data that it came from, along each axis."""
        return [
            n // (s.stop - s.start)
            for n, s in zip(picture.shape[-len(self.extent) :], self.extent, strict=True)
        ]

    def core_of(self, picture: Tensor) -> Tensor:
        """Cut the core from a result for the whole extent."""
        axes = zip(self.core, self.extent, self.zooms(picture), strict=True)
        core = [slice((c.start - e.start) * z, (c.stop - e.start) * z) for c, e, z in axes]
        return picture[(slice(None), *core)]


def usual_side(channels: int, ndim: int) -> int:
    """Return the side of a tile, unless the user has set one. It stays large beside the halo."""
    shrunk = TILE_SIDE[ndim] * (TILE_CHANNELS / channels) ** (1 / ndim)
    return min(max(round(shrunk), 4 * HALO[ndim]), TILE_SIDE[ndim])


def halo(operators: Sequence[Operator], ndim: int) -> int:
    """Return how far a tile must read beyond its core."""
    return HALO[ndim] + 2 * max(max(operator.margin, default=0) for operator in operators)


def cover(region: Box, side: int, halo: int) -> list[Tile]:
    """Cover a region with tiles of nearly equal size, of at most `side ** ndim` pixels each."""
    lengths = [span.stop - span.start for span in region]
    pieces = [1] * len(region)
    while math.prod(n / p for n, p in zip(lengths, pieces, strict=True)) > side ** len(region):
        pieces[max(range(len(region)), key=lambda axis: lengths[axis] / pieces[axis])] += 1
    axes = []
    for span, length, count in zip(region, lengths, pieces, strict=True):
        edges = [span.start + length * piece // count for piece in range(count + 1)]
        axes.append([_with_halo(slice(*ends), halo, span) for ends in itertools.pairwise(edges)])
    return [Tile(*zip(*spans, strict=True)) for spans in itertools.product(*axes)]


def _with_halo(core: slice, halo: int, region: slice) -> tuple[slice, slice]:
    first = max(core.start - halo, region.start) // ALIGNMENT * ALIGNMENT
    return core, slice(first, min(core.stop + halo, region.stop))


class Canvas:
    """Collects restored entries and tiles, for `count` pictures of extent `space`.

    The result may be a whole number of times larger than the data.
    """

    def __init__(self, count: int, space: Shape) -> None:
        self.count, self.space = count, space
        self.whole: Restoration | None = None

    def paste(self, part: Restoration, places: list[int], tiles: Sequence[Tile] = ()) -> None:
        """Copy a batch to its places: the cores of its `tiles`, or else whole pictures."""
        if len(places) == self.count and not tiles and self.whole is None:
            self.whole = part
            return
        zooms = tiles[0].zooms(part.image) if tiles else None
        space = part.image.shape[2:] if zooms is None else list(map(mul, self.space, zooms))

        def pasted(whole: Tensor | None, pictures: Tensor) -> Tensor:
            whole = (
                pictures.new_zeros(self.count, pictures.shape[1], *space)
                if whole is None
                else whole
            )
            for index, place in enumerate(places):
                if zooms is None:
                    whole[place] = pictures[index]
                else:
                    core = zip(tiles[index].core, zooms, strict=True)
                    target = [slice(span.start * zoom, span.stop * zoom) for span, zoom in core]
                    whole[place][(slice(None), *target)] = tiles[index].core_of(pictures[index])
            return whole

        image, variance, maps = (None, None, {}) if self.whole is None else _fields(self.whole)
        self.whole = Restoration(
            pasted(image, part.image),
            variance if part.variance is None else pasted(variance, part.variance),
            maps | {name: pasted(maps.get(name), one) for name, one in part.maps.items()},
        )


def _fields(result: Restoration) -> tuple[Tensor, Tensor | None, dict[str, Tensor]]:
    return result.image, result.variance, result.maps
