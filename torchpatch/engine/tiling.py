"""Cutting a picture into overlapping tiles, so that memory does not grow with it."""

import itertools
import math
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

from torch import Tensor

from torchpatch.aggregation.restoration import Restoration
from torchpatch.backends.interface import Shape
from torchpatch.engine.capture import Box, Capture
from torchpatch.observation.operators.operator import Operator
from torchpatch.ops.sampling import ALIGNMENT, sample_mosaic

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
            n // (s.stop - s.start) for n, s in zip(picture.shape[1:], self.extent, strict=True)
        ]

    def core_of(self, picture: Tensor) -> Tensor:
        """Cut the core from a result for the whole extent."""
        axes = zip(self.core, self.extent, self.zooms(picture), strict=True)
        return picture[
            (
                slice(None),
                *(slice((c.start - e.start) * z, (c.stop - e.start) * z) for c, e, z in axes),
            )
        ]


def usual_side(channels: int, ndim: int) -> int:
    """Return the side of a tile, unless the user has set one. It stays large beside the halo."""
    shrunk = TILE_SIDE[ndim] * (TILE_CHANNELS / channels) ** (1 / ndim)
    return min(max(round(shrunk), 4 * HALO[ndim]), TILE_SIDE[ndim])


def can_tile(captures: Sequence[Capture]) -> bool:
    """Return whether a box of the data means the same place in every capture."""
    spaces = {capture.data.shape[1:] for capture in captures}
    return len(spaces) == 1 and all(capture.operator.local for capture in captures)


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


def sample(capture: Capture) -> Capture:
    """Return a mosaic of pieces from all over a large capture, or all of a small one."""
    return capture.map_fields(partial(sample_mosaic, space=tuple(capture.data.shape[1:])))


class Canvas:
    """Collects the cores of restored tiles, for data of extent `space`.

    The result may be a whole number of times larger.
    """

    def __init__(self, space: Shape) -> None:
        self.space = space
        self.pictures: dict[str, Tensor] = {}
        self.whole: Restoration | None = None

    def paste(self, tile: Tile | None, part: Restoration) -> None:
        """Copy a tile's core into place. Without a tile, the part is the whole picture."""
        if tile is None:
            self.whole = part
            return
        zooms = tile.zooms(part.image)
        target = [slice(c.start * z, c.stop * z) for c, z in zip(tile.core, zooms, strict=True)]
        shape = [length * zoom for length, zoom in zip(self.space, zooms, strict=True)]
        maps = {f"map {name}": picture for name, picture in part.maps.items()}
        for name, picture in {"image": part.image, "variance": part.variance, **maps}.items():
            if picture is not None:
                if name not in self.pictures:
                    self.pictures[name] = picture.new_zeros(len(picture), *shape)
                self.pictures[name][(slice(None), *target)] = tile.core_of(picture)

    def result(self) -> Restoration:
        """Return the whole picture."""
        if self.whole is not None:
            return self.whole
        maps = {name[4:]: m for name, m in self.pictures.items() if name.startswith("map ")}
        return Restoration(self.pictures["image"], self.pictures.get("variance"), maps)
