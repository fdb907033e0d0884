"""Stage 3: cutting the work into loads of at most one tile's pixels.

A large scene becomes overlapping tiles. Small ones of one shape, such as the pictures of a batch,
share a load, which a method may solve at once.
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from torchpatch.engine import tiling
from torchpatch.engine.capture import Capture
from torchpatch.engine.stages.survey import Findings, Scene, Surveyed


class Piece(NamedTuple):
    """A `tile` of the picture at `index`, or all of that picture."""

    index_in_batch: int
    picture: Surveyed
    tile: tiling.Tile | None
    findings: Findings

    def captures(self) -> Sequence[Capture]:
        """Return the picture's captures, cut to this piece."""
        if self.tile is None:
            return self.picture.captures
        return [capture.crop(self.tile.extent) for capture in self.picture.captures]

    @property
    def space(self) -> tuple[int, ...]:
        """The extent of the data that this piece reads."""
        if self.tile is None:
            return tuple(self.picture.captures[0].data.shape[1:])
        return tuple(span.stop - span.start for span in self.tile.extent)


def cut(pictures: Sequence[Surveyed], tile: int | None) -> list[list[Piece]]:
    """Return the loads, in the pictures' order. `tile` is a tile's side, or None for the usual."""
    ndim = pictures[0].captures[0].data.ndim - 1
    side = tile or tiling.usual_side(len(pictures[0].captures[0].data), ndim)
    loads: list[list[Piece]] = []
    for index, picture in enumerate(pictures):
        for scene in picture.scenes:
            for place in _tiles(picture.captures, scene, side):
                piece = Piece(index, picture, place, scene.findings)
                if loads and _fits(loads[-1], piece, side**ndim):
                    loads[-1].append(piece)
                else:
                    loads.append([piece])
    return loads


def _tiles(captures: Sequence[Capture], scene: Scene, side: int) -> Iterator[tiling.Tile | None]:
    box = scene.box or tuple(slice(0, length) for length in captures[0].data.shape[1:])
    halo = tiling.halo([capture.operator for capture in captures], len(box))
    tiles = tiling.cover(box, side, halo)
    if scene.box is None and (len(tiles) == 1 or not tiling.can_tile(captures)):
        yield None
    else:
        yield from tiles


def _fits(load: Sequence[Piece], piece: Piece, pixels: int) -> bool:
    return load[0].space == piece.space and (len(load) + 1) * math.prod(piece.space) <= pixels
