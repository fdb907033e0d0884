"""Stage 3: cutting the work into loads, each a batch of entries of one shape and kind of noise.

An entry is a small picture, a tile of a large one, or the surroundings of a hole.
"""

import math
from collections.abc import Hashable, Sequence
from typing import NamedTuple

from torchpatch.backends.chunks import slices
from torchpatch.engine import tiling
from torchpatch.engine.algorithm import Algorithm
from torchpatch.engine.capture import Box, Capture, can_tile, sampled
from torchpatch.engine.holes import hole_boxes
from torchpatch.engine.parts import LEARNING_SHARE, Fit, fit_scene
from torchpatch.observation.noise.model import kind_of
from torchpatch.ops.batches import places_by_key
from torchpatch.reporting import share, steps

TILES_ON_A_GPU = 4  # A GPU's load holds this many usual tiles, to spread the cost of its launches.
VALUES_IN_TIME = 5 * 2**20  # In a tile of all frames of a run. The passes hold about 20 copies.


class Entry(NamedTuple):
    """The `tile` of a picture, or all of it, and the `fits` that it shares with other tiles."""

    picture: int
    tile: tiling.Tile | None
    fits: Sequence[Fit] = ()


class Tiled(NamedTuple):
    """The `loads`, and the pictures that are `exact` between their holes.

    `learned` is the share of the progress bar that went into the priors of tiled scenes.
    """

    loads: list[list[Entry]]
    exact: list[int]
    learned: float


def tile(captures: Sequence[Capture], algorithm: Algorithm, fits: Sequence[Fit] = ()) -> Tiled:
    """Cut a batch into loads. With `fits`, it is itself a tile of the scene that they are for."""
    first, ndim = captures[0], len(captures[0].space)
    if first.in_time:
        return _tile_in_time(first, algorithm)
    side = algorithm.tile or tiling.usual_side(first.data.shape[1], ndim)
    halo = tiling.halo([capture.operator for capture in captures], ndim)
    holes = [None] * len(first) if fits else hole_boxes(captures)
    whole = tuple(slice(0, length) for length in first.space)
    tiles = tiling.cover(whole, side, halo) if can_tile(captures) else []
    entries, cut = list[Entry](), list[tuple[int, Box, list[tiling.Tile]]]()
    for picture, boxes in enumerate(holes):
        for box in [whole] if boxes is None else boxes:
            own = tiles if boxes is None else tiling.cover(box, side, halo)
            if len(own) > 1:
                cut.append((picture, box, own))
            else:
                entries.append(Entry(picture, None if boxes is None else own[0], fits))
    learned = LEARNING_SHARE if cut and algorithm._learns() and not fits else 0.0
    with share(0, learned):
        for picture, box, own in steps(cut):
            scene = [capture.cropped([picture], [box]) for capture in captures]
            shared = fits or fit_scene(sampled(scene), algorithm)
            entries += [Entry(picture, one, shared) for one in own]

    budget = side**ndim * (1 if first.data.is_cpu or algorithm.tile else TILES_ON_A_GPU)
    kinds = list(zip(*(map(kind_of, capture.noises) for capture in captures), strict=True))
    keys: list[Hashable] = [(_extent(e), bool(e.fits), kinds[e.picture]) for e in entries]
    loads = []
    for places in places_by_key(keys).values():
        alike = [entries[place] for place in places]
        pixels = math.prod(_extent(alike[0]) or first.space)
        loads += [alike[part] for part in slices(len(alike), pixels, budget)]
    return Tiled(loads, [n for n, boxes in enumerate(holes) if boxes is not None], learned)


def _tile_in_time(frames: Capture, algorithm: Algorithm) -> Tiled:
    """Make a load of each tile in all frames with one kind of noise. Those share their units."""
    ndim, loads = len(frames.space), []
    values = VALUES_IN_TIME * (1 if frames.data.is_cpu else TILES_ON_A_GPU)
    side = round((values / math.prod(frames.data.shape[:2])) ** (1 / ndim))
    halo, whole = tiling.HALO[ndim], tuple(slice(0, length) for length in frames.space)
    tiles = tiling.cover(whole, algorithm.tile or max(side, 4 * halo), halo)
    for places in places_by_key(list(map(kind_of, frames.noises))).values():
        each = fit_scene(sampled([frames[places]]), algorithm)
        fits = [fit._replace(units=fit.units.pooled()) for fit in each]
        cuts = [None] if len(tiles) == 1 else tiles
        loads += [[Entry(place, cut, fits) for place in places] for cut in cuts]
    return Tiled(loads, [], 0.0)


def _extent(entry: Entry) -> tuple[int, ...] | None:
    return entry.tile and tuple(span.stop - span.start for span in entry.tile.extent)
