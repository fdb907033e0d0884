"""Gaussian conditioning of patch groups, one in each lane, in cache from gather to scatter."""

import math
from typing import NamedTuple

import numpy as np
import torch

from torchpatch.backends.fused.algebra import cholesky, gram, invert, multiply, pitch_for
from torchpatch.backends.fused.lanes import (
    LANES,
    RUN,
    as_float,
    load,
    maximum,
    minimum,
    splat,
    store,
)
from torchpatch.backends.fused.runtime import (
    Floats,
    Indices,
    evenly,
    flat_floats,
    in_order,
    kernel,
    per_thread,
    scratch,
)
from torchpatch.backends.fused.tracing import Variable, loop, routine, when, where
from torchpatch.backends.fused.transfer import (
    Band,
    Placement,
    Runs,
    gather,
    patch_runs,
    scatter,
    scatter_variances,
    to_runs,
)
from torchpatch.backends.interface import RIDGE_FLOOR, Groups, Sums, Weighting

# A task must outweigh its private band and its Python, and be small enough to share out evenly.
FEWEST_GROUPS, FEWEST_PRODUCTS, MOST_GROUPS, TASKS = 256, 2**22, 2048, 8
SPREAD = 3


class _Layout(NamedTuple):
    """A group as a matrix whose rows are the axis that the Gaussian spans."""

    members: int
    pixels: int
    across_pixels: bool
    rows: int
    columns: int
    pitch: int
    square_pitch: int


class _Settings(NamedTuple):
    """What may differ between frames: for each frame, or with a frame's in each lane."""

    window: Floats
    pilot_mean: Floats
    trust: Floats


class _Inputs(NamedTuple):
    data: Floats
    pilot: Floats
    own_pilot: bool
    plane: int
    noise_variance: Floats
    correlation: Floats
    settings: _Settings
    frame: int


class _Scratch(NamedTuple):
    """Three matrices are all that a pass keeps in cache, so each has several uses."""

    placement: Placement
    frames: Indices
    settings: _Settings
    patches: Floats
    square: Floats
    work: Floats
    noise_variance: Floats
    ridge: Floats
    by_member: Floats
    by_pixel: Floats
    by_run: Floats


def filter_groups(groups: Groups, weighting: Weighting, variance: bool) -> Sums:
    """See `Backend.filter_groups`."""
    shape, corners = tuple(groups.data.shape), groups.corners.long().contiguous().numpy()
    runs = patch_runs(shape, groups.size)
    layout = _layout(corners.shape[1], shape[0] * math.prod(groups.size), groups.across == "pixels")
    inputs = _inputs(groups, weighting, layout)
    memory = per_thread(lambda: _scratch(layout, runs))

    def task(part: slice) -> tuple[int, Floats]:
        origin, end = int(corners[part].min()), int(corners[part].max() + runs.offset[-1]) + RUN
        sums = np.zeros((2 + variance, shape[0], end - origin), np.float32)
        band = Band(sums, origin, end - origin, sums[0].size)
        _filter(inputs, corners[part], layout, memory(), band)
        return origin, sums

    products = layout.rows**2 * layout.columns
    each = max(FEWEST_GROUPS, FEWEST_PRODUCTS // products, min(len(corners) // TASKS, MOST_GROUPS))
    # Zeroed just ahead of the sums: adding to a fresh page of zeros would fault twice.
    totals = [np.empty((shape[0], inputs.plane), np.float32) for _ in range(2 + variance)]
    zeroed = 0
    for origin, sums in in_order(task, len(corners), evenly(len(corners), each, LANES)):
        end = min(origin + sums.shape[2], inputs.plane)
        for total, part in zip(totals, sums, strict=True):
            total[:, zeroed:end] = 0
            total[:, origin:end] += part[:, : end - origin]
        zeroed = max(zeroed, end)
    for total in totals:
        total[:, zeroed:] = 0
    value, weight, *rest = (
        torch.from_numpy(t.reshape(shape)).to(groups.data.dtype) for t in totals
    )
    return Sums(value, weight, rest[0] if variance else None)


def _layout(members: int, pixels: int, across_pixels: bool) -> _Layout:
    rows, columns = (pixels, members) if across_pixels else (members, pixels)
    pitches = pitch_for(columns), pitch_for(rows)
    return _Layout(members, pixels, across_pixels, rows, columns, *pitches)


def _inputs(groups: Groups, weighting: Weighting, layout: _Layout) -> _Inputs:
    room = -groups.size[-1] % RUN  # The last patch's last run reads this far past the picture.
    data, own_pilot = flat_floats(groups.data, room), groups.pilot is groups.data
    correlation = scratch(0)
    if groups.noise_correlation is not None and layout.across_pixels:
        correlation = scratch(layout.rows * layout.square_pitch // LANES)
        entries = correlation.reshape(layout.rows, -1, LANES)[:, : layout.rows]
        entries[...] = groups.noise_correlation.detach().numpy()[..., None]
    window = weighting.window.detach().reshape(-1, layout.pixels)
    shares = [torch.as_tensor(x).detach().flatten() for x in (groups.pilot_mean, weighting.trust)]
    frames = max(len(window), *map(len, shares))
    pilot_mean, trust = (flat_floats(share.expand(frames)) for share in shares)
    return _Inputs(
        data,
        data if own_pilot else flat_floats(groups.pilot, room),
        own_pilot,
        groups.data[0].numel(),
        flat_floats(groups.noise_variance),
        correlation,
        _Settings(flat_floats(window.expand(frames, -1)), pilot_mean, trust),
        groups.data[0].numel() // frames,
    )


def _scratch(layout: _Layout, runs: Runs) -> _Scratch:
    steps = (LANES, layout.pitch) if layout.across_pixels else (layout.pitch, LANES)
    placement = Placement(np.empty((layout.members, LANES), np.int64), runs, *steps)
    settings = _Settings(scratch(layout.pixels), scratch(1), scratch(1))
    matrix = layout.rows * max(layout.pitch, layout.square_pitch) // LANES
    sizes = (matrix, matrix, matrix, 1, 1, layout.members, layout.pixels, runs.pixels.size)
    return _Scratch(placement, np.full(LANES, -1, np.int64), settings, *map(scratch, sizes))


@kernel
def _filter(
    inputs: _Inputs, corners: Indices, layout: _Layout, memory: _Scratch, band: Band
) -> None:
    rows, columns, pitch, square_pitch = layout[3:]
    placement, settings, patches = memory.placement, memory.settings, memory.patches
    by_member, by_pixel, by_run = memory.by_member, memory.by_pixel, memory.by_run
    level, share = memory.noise_variance, settings.pilot_mean
    for batch in range(0, len(corners), LANES):
        used = _take_groups(corners, batch, inputs.noise_variance, placement.corners, level)
        _take_settings(placement.corners, inputs.frame, inputs.settings, memory.frames, settings)

        # The rejection N (C + N)^-1 takes centred data to their noise.
        rejection, spare = memory.square, memory.work
        gather(inputs.pilot, inputs.plane, placement, False, share, by_run, patches)
        gram(patches, pitch, rows, columns, rejection, square_pitch)
        _add_noise(rejection, layout, level, inputs.correlation, memory.ridge)
        cholesky(rejection, square_pitch, rows, rows)
        invert(rejection, square_pitch, rows, memory.ridge, spare)
        if len(inputs.correlation):
            multiply(inputs.correlation, square_pitch, rows, rejection, square_pitch, rows, spare)
            rejection, spare = spare, rejection
        if not inputs.own_pilot:
            gather(inputs.data, inputs.plane, placement, True, share, by_run, patches)
        multiply(rejection, square_pitch, rows, patches, pitch, columns, spare)

        for kind in range(1, len(band.sums)):
            _weigh(rejection, layout, used, kind == 2, level, settings, by_member, by_pixel)
            to_runs(by_pixel, placement.runs, by_run)
            if kind == 1:
                scatter(spare, placement, by_member, by_run, band)
            else:
                scatter_variances(placement, by_member, by_run, band)


@routine
def _take_groups(
    corners: Indices, batch: int, noise_variance: Floats, taken: Indices, level: Floats
) -> int:
    """Put a group's corners and noise variance in each lane, and return how many lanes count.

    Lanes take every `SPREAD`th group, since adding to what a neighbour just wrote has to wait.
    Spare lanes repeat the last group.
    """
    members = taken.size // LANES
    count, block = corners.size // members, batch // (SPREAD * LANES) * (SPREAD * LANES)
    spread = minimum((count - block + LANES - 1) // LANES, SPREAD)
    first = block + (batch - block) // LANES
    for lane in loop(0, LANES):
        start, total = minimum(first + lane * spread, count - 1) * members, Variable(0.0)
        for member in loop(0, members):
            corner = taken[member * LANES + lane] = corners[start + member]
            total += noise_variance[minimum(corner, noise_variance.size - 1)]
        level[lane] = total / as_float(members)
    return (count - first + spread - 1) // spread


@routine
def _take_settings(
    corners: Indices, frame_size: int, by_frame: _Settings, frames: Indices, taken: _Settings
) -> None:
    """Give each lane the settings of its group's frame, unless it has them already."""
    for lane in loop(0, LANES):
        frame = corners[lane] // frame_size
        with when(frame != frames[lane]):
            frames[lane] = frame
            for source, target in zip(by_frame, taken, strict=True):
                count = target.size // LANES
                for index in loop(0, count):
                    target[index * LANES + lane] = source[frame * count + index]


@routine
def _add_noise(
    square: Floats, layout: _Layout, level: Floats, correlation: Floats, ridge_out: Floats
) -> None:
    """Add the noise's share to a Gram matrix, and at least what lets float32 factor it."""
    pitch, ridge = layout.square_pitch, load(level, 0) * as_float(layout.columns)
    floor, correlated = Variable(splat(0.0)), correlation.size > 0
    for i in loop(0, layout.rows):
        floor += load(square, i * (pitch + LANES)) * RIDGE_FLOOR
    for i in loop(0, layout.rows):
        diagonal = i * (pitch + LANES)
        with when(correlated):
            for at in loop(i * pitch, diagonal + 1, LANES):
                store(square, at, load(square, at) + ridge * load(correlation, at))
        added = where(correlated, floor, maximum(ridge, floor))
        store(square, diagonal, load(square, diagonal) + added)
    store(ridge_out, 0, ridge)


@routine
def _weigh(
    rejection: Floats,
    layout: _Layout,
    used: int,
    variance: bool,
    level: Floats,
    settings: _Settings,
    by_member: Floats,
    by_pixel: Floats,
) -> None:
    """Write each estimate's weight, or weighted variance, as `by_member * by_pixel`."""
    trust, of_mean = load(settings.trust, 0), 1 / as_float(layout.members)
    for at in loop(0, by_member.size, LANES):
        store(by_member, at, splat(1.0))
        for lane in loop(used, LANES):
            by_member[at + lane] = 0.0
    for at in loop(0, by_pixel.size, LANES):
        store(by_pixel, at, load(settings.window, at))
    for row in loop(0, layout.rows):
        kept = 1 - load(rejection, row * (layout.square_pitch + LANES))
        share = minimum(maximum(kept, 0), 1) + of_mean
        factor = where(variance, share * load(level, 0), 1) / (1 - trust + trust * share)
        for by_row, spanned in (
            (by_pixel, layout.across_pixels),
            (by_member, ~layout.across_pixels),
        ):
            with when(spanned):
                store(by_row, row * LANES, load(by_row, row * LANES) * factor)
