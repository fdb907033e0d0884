"""Moving groups of patches between a picture and vector lanes.

A patch is a list of runs: up to eight pixels that follow each other in memory. A run from each
group is one transposition away from vectors with a group in each lane.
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
    from_lanes,
    load,
    splat,
    store,
    to_lanes,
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


def _read(picture: Floats, start: int, corners: Indices, member: int) -> list[Vector]:
    """Return a vector for each pixel of one run of a member."""
    own = member * LANES
    return to_lanes([load(picture, start + corners[own + lane], RUN) for lane in range(LANES)])


def _write(out: Floats, start: int, places: list[int], vectors: list[Vector]) -> None:
    """Write backwards, so that a short run's last pixel overwrites what lies beyond it."""
    for place, vector in reversed(list(zip(places, vectors, strict=True))):
        store(out, start + place, vector)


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
    for run in loop(0, runs.offset.size):
        start, places = runs.channel[run] * plane + runs.offset[run], _pixels(runs, run, pixel_step)
        sums = [Variable(splat(0.0)) for _ in range(RUN)]
        for member in loop(0, members):
            _write(
                out, member * member_step, places, block := _read(picture, start, corners, member)
            )
            for total, values in zip(sums, block, strict=True):
                total += values
        first, last = runs.pixels[run * RUN], runs.pixels[run * RUN + RUN - 1]
        for index, total in enumerate(sums):
            at, mean = (run * RUN + index) * LANES, total * (1 / as_float(members))
            store(means, at, where(blend, mean + load(share, 0) * (load(means, at) - mean), mean))
        for pixel in loop(first, last + 1):
            mean = load(means, (run * RUN + pixel - first) * LANES)
            for at in loop(
                pixel * pixel_step, pixel * pixel_step + members * member_step, member_step
            ):
                store(out, at, load(out, at) - mean)


@routine
def gather_plain(picture: Floats, plane: int, placement: Placement, out: Floats) -> None:
    """Copy the patches to `out` as they are."""
    corners, runs, member_step, pixel_step = placement
    for run in loop(0, runs.offset.size):
        start, places = runs.channel[run] * plane + runs.offset[run], _pixels(runs, run, pixel_step)
        for member in loop(0, corners.size // LANES):
            _write(out, member * member_step, places, _read(picture, start, corners, member))


def _as_runs(matrix: Floats, start: int, runs: Runs, run: int, spacing: int) -> list[Vector]:
    return from_lanes([load(matrix, start + place) for place in _pixels(runs, run, spacing)])


@routine
def to_runs(per_pixel: Floats, runs: Runs, out: Floats) -> None:
    """Turn one vector a pixel into `(runs, LANES, RUN)`, with zeros past each run's end."""
    for run in loop(0, runs.offset.size):
        inside = load(runs.inside, run * RUN, RUN)
        for lane, vector in enumerate(_as_runs(per_pixel, 0, runs, run, LANES)):
            store(out, (run * LANES + lane) * RUN, vector * inside)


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
        for run in loop(0, runs.offset.size):
            start = runs.channel[run] * band.length + runs.offset[run] - band.origin
            if patches is not None:
                block = _as_runs(patches, member * member_step, runs, run, pixel_step)
            for lane in range(LANES):
                own = member * LANES + lane
                weight = by_member[own] * load(by_run, (run * LANES + lane) * RUN, RUN)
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
        for run in loop(0, runs.offset.size):
            start = runs.channel[run] * band.length + runs.offset[run] - band.origin
            inside = load(runs.inside, run * RUN, RUN)
            for lane, vector in enumerate(
                _as_runs(patches, member * member_step, runs, run, pixel_step)
            ):
                at = kind * band.kind_step + start + corners[member * LANES + lane]
                store(band.sums, at, load(band.sums, at, RUN) + vector * inside)
