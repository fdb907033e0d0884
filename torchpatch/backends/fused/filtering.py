"""Gaussian conditioning of patch groups, one in each lane, in cache from gather to scatter."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchpatch.backends.fused.algebra import cholesky, gram, invert, multiply, pitch_for
from torchpatch.backends.fused.codegen import Variable, loop, routine, when, where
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
    """What may differ within a batch: for each entry, or with an entry's in each lane."""

    window: Floats
    pilot_mean: Floats
    trust: Floats
    correlation: Floats


class _Inputs(NamedTuple):
    data: Floats
    pilot: Floats
    own_pilot: bool
    plane: int
    noise_variance: Floats
    settings: _Settings
    entry_size: int
    noise_is_map: bool


class _Scratch(NamedTuple):
    """Three matrices are all that a pass keeps in cache, so each has several uses."""

    placement: Placement
    entries: Indices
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
    (batch, channels, height), corners = groups.data.shape[:3], groups.corners.contiguous().numpy()
    shape = (channels, batch * height, *groups.data.shape[3:])  # As `stacked` lays them out.
    rows = np.arange(len(corners)) if groups.active is None else groups.active.numpy().nonzero()[0]
    runs = patch_runs(shape, groups.size)
    layout = _layout(corners.shape[1], shape[0] * math.prod(groups.size), groups.across == "pixels")
    inputs = _inputs(groups, weighting, layout)
    memory = per_thread(lambda: _scratch(layout, runs, inputs.settings, batch))

    def task(part: slice) -> tuple[int, Floats]:
        spanned = corners[rows[part.start] : rows[part.stop - 1] + 1]
        origin, end = int(spanned.min()), int(spanned.max() + runs.offset[-1]) + RUN
        sums = np.zeros((2 + variance, shape[0], end - origin), np.float32)
        band = Band(sums, origin, end - origin, sums[0].size)
        _filter(inputs, corners, rows[part], layout, memory(), band)
        return origin, sums

    products = layout.rows**2 * layout.columns
    each = max(FEWEST_GROUPS, FEWEST_PRODUCTS // products, min(len(rows) // TASKS, MOST_GROUPS))
    # Zeroed just ahead of the sums: adding to a fresh page of zeros would fault twice.
    totals = [np.empty((shape[0], inputs.plane), np.float32) for _ in range(2 + variance)]
    zeroed = 0
    for origin, sums in in_order(task, len(rows), evenly(len(rows), each, LANES)):
        end = min(origin + sums.shape[2], inputs.plane)
        for total, part in zip(totals, sums, strict=True):
            total[:, zeroed:end] = 0
            total[:, origin:end] += part[:, : end - origin]
        zeroed = max(zeroed, end)
    for total in totals:
        total[:, zeroed:] = 0
    by_entry = (t.reshape(channels, batch, *groups.data.shape[2:]).swapaxes(0, 1) for t in totals)
    value, weight, *rest = (
        torch.from_numpy(np.ascontiguousarray(total)).to(groups.data.dtype) for total in by_entry
    )
    return Sums(value, weight, rest[0] if variance else None)


def _layout(members: int, pixels: int, across_pixels: bool) -> _Layout:
    rows, columns = (pixels, members) if across_pixels else (members, pixels)
    pitches = pitch_for(columns), pitch_for(rows)
    return _Layout(members, pixels, across_pixels, rows, columns, *pitches)


def _inputs(groups: Groups, weighting: Weighting, layout: _Layout) -> _Inputs:
    room = -groups.size[-1] % RUN  # The last patch's last run reads this far past the picture.
    data, own_pilot = _channel_after_channel(groups.data, room), groups.pilot is groups.data
    batch, entry_size = len(groups.data), math.prod(groups.data.shape[2:])

    def by_entry(setting: Tensor | float, count: int = 1) -> Floats:
        values = np.empty((batch, count), np.float32)
        values[...] = (
            setting.detach().numpy().reshape(-1, count) if isinstance(setting, Tensor) else setting
        )
        return values.reshape(-1)

    window = by_entry(weighting.window, layout.pixels)
    correlation = np.zeros((batch, 0), np.float32)
    if groups.noise_correlation is not None and layout.across_pixels:
        correlation = np.zeros((batch, layout.rows, layout.square_pitch // LANES), np.float32)
        correlation[..., : layout.rows] = groups.noise_correlation.detach().numpy()
    is_map = groups.noise_variance.numel() > batch
    return _Inputs(
        data,
        data if own_pilot else _channel_after_channel(groups.pilot, room),
        own_pilot,
        batch * entry_size,
        flat_floats(groups.noise_variance) if is_map else by_entry(groups.noise_variance),
        _Settings(
            window, by_entry(groups.pilot_mean), by_entry(weighting.trust), correlation.reshape(-1)
        ),
        entry_size,
        is_map,
    )


def _channel_after_channel(pictures: Tensor, room: int) -> Floats:
    """Return a batch `stacked` and flat, followed by `room` zeros. It is copied only if need be."""
    by_channel = pictures.detach().numpy().swapaxes(0, 1)
    if not room:
        return np.require(by_channel, np.float32, ["C", "A", "W"]).reshape(-1)
    flat = np.empty(by_channel.size + room, np.float32)
    flat[:-room].reshape(by_channel.shape)[...], flat[-room:] = by_channel, 0
    return flat


def _scratch(layout: _Layout, runs: Runs, by_entry: _Settings, batch: int) -> _Scratch:
    steps = (LANES, layout.pitch) if layout.across_pixels else (layout.pitch, LANES)
    placement = Placement(np.empty((layout.members, LANES), np.int64), runs, *steps)
    settings = _Settings(*(scratch(len(setting) // batch) for setting in by_entry))
    matrix = layout.rows * max(layout.pitch, layout.square_pitch) // LANES
    sizes = (matrix, matrix, matrix, 1, 1, layout.members, layout.pixels, runs.pixels.size)
    return _Scratch(placement, np.full(LANES, -1, np.int64), settings, *map(scratch, sizes))


@kernel
def _filter(
    inputs: _Inputs,
    corners: Indices,
    groups: Indices,
    layout: _Layout,
    memory: _Scratch,
    band: Band,
) -> None:
    rows, columns, pitch, square_pitch = layout[3:]
    placement, settings, patches = memory.placement, memory.settings, memory.patches
    by_member, by_pixel, by_run = memory.by_member, memory.by_pixel, memory.by_run
    level, share = memory.noise_variance, settings.pilot_mean
    for done in range(0, len(groups), LANES):
        used = _take_groups(corners, groups, done, inputs, placement.corners, level)
        _take_settings(placement.corners, inputs, memory.entries, settings)

        # The rejection N (C + N)^-1 takes centred data to their noise.
        rejection, spare = memory.square, memory.work
        gather(inputs.pilot, inputs.plane, placement, False, share, by_run, patches)
        gram(patches, pitch, rows, columns, rejection, square_pitch)
        _add_noise(rejection, layout, level, settings.correlation, memory.ridge)
        cholesky(rejection, square_pitch, rows, rows)
        invert(rejection, square_pitch, rows, memory.ridge, spare)
        if len(settings.correlation):
            multiply(settings.correlation, square_pitch, rows, rejection, square_pitch, rows, spare)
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
    corners: Indices, groups: Indices, done: int, inputs: _Inputs, taken: Indices, level: Floats
) -> int:
    """Put a group's corners and noise variance in each lane, and return how many lanes count.

    Lanes take every `SPREAD`th group, since adding to what a neighbour just wrote has to wait.
    Spare lanes repeat the last group.
    """
    members = taken.size // LANES
    count, block = groups.size, done // (SPREAD * LANES) * (SPREAD * LANES)
    spread = minimum((count - block + LANES - 1) // LANES, SPREAD)
    first = block + (done - block) // LANES
    for lane in loop(0, LANES):
        start, total = groups[minimum(first + lane * spread, count - 1)] * members, Variable(0.0)
        entry = corners[start] // inputs.entry_size
        for member in loop(0, members):
            corner = taken[member * LANES + lane] = corners[start + member]
            total += inputs.noise_variance[where(inputs.noise_is_map, corner, entry)]
        level[lane] = total / as_float(members)
    return (count - first + spread - 1) // spread


@routine
def _take_settings(corners: Indices, inputs: _Inputs, entries: Indices, taken: _Settings) -> None:
    """Give each lane the settings of its group's entry, unless it has them already."""
    for lane in loop(0, LANES):
        entry = corners[lane] // inputs.entry_size
        with when(entry != entries[lane]):
            entries[lane] = entry
            for source, target in zip(inputs.settings, taken, strict=True):
                count = target.size // LANES
                for index in loop(0, count):
                    target[index * LANES + lane] = source[entry * count + index]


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
