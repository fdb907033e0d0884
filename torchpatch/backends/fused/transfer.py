"""Moving groups of patches between a picture and vector lanes.

A patch is a list of runs: up to eight pixels that follow each other in memory. Eight runs, one
from each of eight groups, are one transposition away from vectors with a group in each lane.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from torchpatch.backends.fused.codegen import Variable, loop, routine, where
from torchpatch.backends.fused.lanes import (
    LANES,
    RUN,
    Vector,
    as_float,
    load,
    splat,
    store,
    transpose,
)
from torchpatch.backends.fused.runtime import Floats, Indices
from torchpatch.backends.indexing import box_offsets
from torchpatch.backends.interface import Shape


class Runs(NamedTuple):
    """The runs of a patch.

    Attributes:
        channel: Of each run.
        offset: Of each run, within its channel.
        pixels: `(runs, RUN)`, within the patch. A short run repeats its last.
        inside: `(runs, RUN)`, zero for those repeats and otherwise one.
    """

    channel: Indices
    offset: Indices
    pixels: Indices
    inside: Floats


class Placement(NamedTuple):
    """Where groups are: in a picture, and in a matrix.

    Attributes:
        corners: `(members, LANES)`.
        runs: Those of a patch.
        member_step: From one member to the next, in the matrix.
        pixel_step: From one pixel to the next, in the matrix.
    """

    corners: Indices
    runs: Runs
    member_step: int
    pixel_step: int


@lru_cache(64)
def patch_runs(shape: Shape, size: Shape) -> Runs:
    """Cut a patch of a picture of `shape` into runs."""
    offsets = box_offsets((shape[0], *size), shape, "cpu").numpy()
    first = np.flatnonzero(np.arange(len(offsets)) % size[-1] % RUN == 0)
    channel, offset = np.divmod(offsets[first], int(np.prod(shape[1:])))
    pixels, end = first[:, None] + np.arange(RUN), np.append(first[1:], len(offsets))[:, None]
    runs = Runs(channel, offset, np.minimum(pixels, end - 1), (pixels < end).astype(np.float32))
    for field in runs:
        field.flags.writeable = False  # So all threads share them.
    return runs


def _pixels(runs: Runs, run: int, spacing: int) -> list[int]:
    return [runs.pixels[run * RUN + index] * spacing for index in range(RUN)]


@routine
def gather(
    picture: Floats,
    plane: int,
    placement: Placement,
    blend: bool,
    share: Floats,
    means: Floats,
    out: Floats,
) -> None:
    """Copy the patches to `out`, less their group's mean, which is kept in `means`.

    With `blend`, each lane's `share` of that mean comes from what `means` held before.
    """
    corners, runs, member_step, pixel_step = placement
    members = corners.size // LANES

    def read(start: int, lane: int) -> list[Vector]:
        return [load(picture, start + corners[lane + i], RUN) for i in range(RUN)]

    for run in loop(0, runs.offset.size):
        start = runs.channel[run] * plane + runs.offset[run]
        for first in loop(0, LANES, RUN):
            sums = [Variable(splat(0.0, RUN)) for _ in range(RUN)]
            for member in loop(0, members):
                for total, values in zip(sums, read(start, member * LANES + first), strict=True):
                    total += values
            kept = [(run * LANES + first + lane) * RUN for lane in range(RUN)]
            for lane, at in enumerate(kept):
                mean = sums[lane] * (1 / as_float(members))
                blended = mean + share[first + lane] * (load(means, at, RUN) - mean)
                store(means, at, where(blend, blended, mean))

            places = _pixels(runs, run, pixel_step)
            for member in loop(0, members):
                block = read(start, member * LANES + first)
                centred = [x - load(means, at, RUN) for x, at in zip(block, kept, strict=True)]
                # Backwards, so that a short run's last pixel overwrites what lies beyond it.
                for place, vector in reversed(list(zip(places, transpose(centred), strict=True))):
                    store(out, member * member_step + first + place, vector)


@routine
def gather_plain(picture: Floats, plane: int, placement: Placement, out: Floats) -> None:
    """Copy the patches to `out` as they are."""
    corners, runs, member_step, pixel_step = placement
    for run in loop(0, runs.offset.size):
        start, places = runs.channel[run] * plane + runs.offset[run], _pixels(runs, run, pixel_step)
        for member in loop(0, corners.size // LANES):
            for first in loop(0, LANES, RUN):
                own = member * LANES + first
                block = [load(picture, start + corners[own + lane], RUN) for lane in range(RUN)]
                # Backwards, so that a short run's last pixel overwrites what lies beyond it.
                for place, vector in reversed(list(zip(places, transpose(block), strict=True))):
                    store(out, member * member_step + first + place, vector)


@routine
def to_runs(per_pixel: Floats, runs: Runs, out: Floats) -> None:
    """Turn one vector a pixel into `(runs, LANES, RUN)`, with zeros past each run's end."""
    for run in loop(0, runs.offset.size):
        for first in loop(0, LANES, RUN):
            block = [load(per_pixel, first + place, RUN) for place in _pixels(runs, run, LANES)]
            inside = load(runs.inside, run * RUN, RUN)
            for lane, vector in enumerate(transpose(block)):
                store(out, (run * LANES + first + lane) * RUN, vector * inside)


class Band(NamedTuple):
    """Sums over a stretch of a picture: `(kinds, channels, length)`, from pixel `origin` on."""

    sums: Floats
    origin: int
    length: int
    kind_step: int


def _scatter(
    patches: Floats | None, placement: Placement, by_member: Floats, by_run: Floats, band: Band
) -> None:
    corners, runs, member_step, pixel_step = placement

    def add(at: int, vector: Vector) -> None:
        store(band.sums, at, load(band.sums, at, RUN) + vector)

    # Members of a group overlap, and a read that overlaps a recent write waits. So they go last.
    for member in loop(0, corners.size // LANES):
        for first in loop(0, LANES, RUN):
            for run in loop(0, runs.offset.size):
                start = runs.channel[run] * band.length + runs.offset[run] - band.origin
                if patches is not None:
                    places, source = _pixels(runs, run, pixel_step), member * member_step + first
                    block = transpose([load(patches, source + place, RUN) for place in places])
                for lane in range(RUN):
                    own = member * LANES + first + lane
                    weight = by_member[own] * load(by_run, (run * LANES + first + lane) * RUN, RUN)
                    at = start + corners[own]
                    if patches is not None:
                        add(at, block[lane] * weight)
                    add(at + band.kind_step * (2 if patches is None else 1), weight)


@routine
def scatter(
    patches: Floats, placement: Placement, by_member: Floats, by_run: Floats, band: Band
) -> None:
    """With weights `by_member * by_run`, add to the first two kinds: values, and weights."""
    _scatter(patches, placement, by_member, by_run, band)


@routine
def scatter_variances(placement: Placement, by_member: Floats, by_run: Floats, band: Band) -> None:
    """Add `by_member * by_run` to the third kind."""
    _scatter(None, placement, by_member, by_run, band)


@routine
def scatter_plain(patches: Floats, placement: Placement, kind: int, band: Band) -> None:
    """Add the patches to one kind, without weights: the adjoint of `gather_plain`."""
    corners, runs, member_step, pixel_step = placement
    for member in loop(0, corners.size // LANES):
        for first in loop(0, LANES, RUN):
            for run in loop(0, runs.offset.size):
                start = runs.channel[run] * band.length + runs.offset[run] - band.origin
                places, source = _pixels(runs, run, pixel_step), member * member_step + first
                block = transpose([load(patches, source + place, RUN) for place in places])
                inside = load(runs.inside, run * RUN, RUN)
                for lane, vector in enumerate(block):
                    at = kind * band.kind_step + start + corners[member * LANES + first + lane]
                    store(band.sums, at, load(band.sums, at, RUN) + vector * inside)
