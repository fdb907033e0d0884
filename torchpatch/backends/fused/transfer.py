"""Moving eight groups of patches between a picture and vector lanes.

A patch is a list of runs: up to eight pixels that follow each other in memory. Eight runs, one
from each group, are one transposition away from eight vectors with a group in each lane.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from torchpatch.backends.fused.lanes import LANES, load, splat, store, transpose
from torchpatch.backends.fused.runtime import Floats, Indices, inlined, step
from torchpatch.backends.indexing import box_offsets
from torchpatch.backends.interface import Shape

Eight = tuple[Floats, ...]


class Runs(NamedTuple):
    """Each run's channel, offset within the channel, first pixel within the patch, and length."""

    channel: Indices
    offset: Indices
    pixel: Indices
    length: Indices


@lru_cache(64)
def patch_runs(shape: Shape, size: Shape) -> Runs:
    """Cut a patch of a picture of `shape` into runs."""
    offsets = box_offsets((shape[0], *size), shape, "cpu").numpy()
    pixel = np.flatnonzero(np.arange(len(offsets)) % size[-1] % LANES == 0)
    channel, offset = np.divmod(offsets[pixel], int(np.prod(shape[1:])))
    return Runs(channel, offset, pixel, np.diff(pixel, append=len(offsets)))


@inlined
def _load_spaced(array: Floats, at: int, spacing: int) -> Eight:
    return (
        load(array, at),
        load(array, at + spacing),
        load(array, at + 2 * spacing),
        load(array, at + 3 * spacing),
        load(array, at + 4 * spacing),
        load(array, at + 5 * spacing),
        load(array, at + 6 * spacing),
        load(array, at + 7 * spacing),
    )


@inlined
def _store_spaced(array: Floats, at: int, spacing: int, block: Eight) -> None:
    store(array, at, block[0])
    store(array, at + spacing, block[1])
    store(array, at + 2 * spacing, block[2])
    store(array, at + 3 * spacing, block[3])
    store(array, at + 4 * spacing, block[4])
    store(array, at + 5 * spacing, block[5])
    store(array, at + 6 * spacing, block[6])
    store(array, at + 7 * spacing, block[7])


@step
def gather(
    picture: Floats, plane: int, corners: Indices, runs: Runs, steps: tuple[int, int], out: Floats
) -> None:
    """Copy the patches at `(members, lanes)` corners to `out`, with these member and pixel steps.

    A short run writes past its end, where the next run or spare room takes the excess.
    """
    for run in range(len(runs.pixel)):
        at, target = runs.channel[run] * plane + runs.offset[run], runs.pixel[run] * steps[1]
        for member in range(len(corners)):
            block = (
                load(picture, at + corners[member, 0]),
                load(picture, at + corners[member, 1]),
                load(picture, at + corners[member, 2]),
                load(picture, at + corners[member, 3]),
                load(picture, at + corners[member, 4]),
                load(picture, at + corners[member, 5]),
                load(picture, at + corners[member, 6]),
                load(picture, at + corners[member, 7]),
            )
            _store_spaced(out, target + member * steps[0], steps[1], transpose(block))


@step
def to_runs(per_pixel: Floats, runs: Runs, out: Floats) -> None:
    """Turn one vector a pixel into `(runs, lanes)` vectors, with zeros past each run's end."""
    for run in range(len(runs.pixel)):
        at = run * LANES * LANES
        for index in range(LANES):
            inside = index < runs.length[run]
            value = load(per_pixel, (runs.pixel[run] + index) * LANES) if inside else splat(0)
            store(out, at + index * LANES, value)
        _store_spaced(out, at, LANES, transpose(_load_spaced(out, at, LANES)))


@inlined
def _add(picture: Floats, at: int, value: Floats) -> None:
    store(picture, at, load(picture, at) + value)


@step
def scatter(
    patches: Floats,
    steps: tuple[int, int],
    by_member: Floats,
    by_run: Floats,
    corners: Indices,
    runs: Runs,
    origin: int,
    plane: int,
    total: Floats,
) -> None:
    """Add `patches * by_member * by_run` to a band of a picture that starts at `origin`."""
    for member in range(len(corners)):
        weight = load(by_member, member * LANES)
        for run in range(len(runs.pixel)):
            source = member * steps[0] + runs.pixel[run] * steps[1]
            p = _load_spaced(patches, source, steps[1])
            first = (p[0] * weight, p[1] * weight, p[2] * weight, p[3] * weight)
            block = transpose((*first, p[4] * weight, p[5] * weight, p[6] * weight, p[7] * weight))
            w = _load_spaced(by_run, run * LANES * LANES, LANES)
            at = runs.channel[run] * plane + runs.offset[run] - origin
            _add(total, at + corners[member, 0], block[0] * w[0])
            _add(total, at + corners[member, 1], block[1] * w[1])
            _add(total, at + corners[member, 2], block[2] * w[2])
            _add(total, at + corners[member, 3], block[3] * w[3])
            _add(total, at + corners[member, 4], block[4] * w[4])
            _add(total, at + corners[member, 5], block[5] * w[5])
            _add(total, at + corners[member, 6], block[6] * w[6])
            _add(total, at + corners[member, 7], block[7] * w[7])


@step
def scatter_weights(
    by_member: Floats,
    by_run: Floats,
    corners: Indices,
    runs: Runs,
    origin: int,
    plane: int,
    total: Floats,
) -> None:
    """Do as `scatter` does for patches of ones."""
    for member in range(len(corners)):
        for lane in range(LANES):
            weight, start = splat(by_member[member * LANES + lane]), corners[member, lane] - origin
            for run in range(len(runs.pixel)):
                at = start + runs.channel[run] * plane + runs.offset[run]
                _add(total, at, weight * load(by_run, (run * LANES + lane) * LANES))
