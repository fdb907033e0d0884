"""Gaussian conditioning of patch groups, eight at a time, in cache from gather to scatter."""

import math
from typing import NamedTuple

import numpy as np
import torch

from torchpatch.backends.fused.algebra import cholesky, gram, invert, multiply, pitch_for
from torchpatch.backends.fused.lanes import LANES, load, maximum, minimum, splat, store
from torchpatch.backends.fused.runtime import (
    Floats,
    Indices,
    flat_floats,
    in_order,
    kernel,
    scratch,
    step,
)
from torchpatch.backends.fused.transfer import (
    Runs,
    gather,
    patch_runs,
    scatter,
    scatter_weights,
    to_runs,
)
from torchpatch.backends.interface import RIDGE_FLOOR, Groups, Sums, Weighting

TASK_GROUPS = 256  # Enough to outweigh a task's private band, and few enough to share out evenly.


class _Layout(NamedTuple):
    """A group as a matrix whose rows are the axis that the Gaussian spans."""

    members: int
    pixels: int
    across_pixels: bool
    rows: int
    columns: int
    pitch: int
    square_pitch: int
    steps: tuple[int, int]


class _Inputs(NamedTuple):
    data: Floats
    pilot: Floats
    own_pilot: bool
    plane: int
    noise_variance: Floats
    correlation: Floats
    window: Floats
    pilot_mean: Floats
    trust: Floats
    frame: int


class _Scratch(NamedTuple):
    corners: Indices
    noise_variance: Floats
    data: Floats
    pilot: Floats
    square: Floats
    work: Floats
    by_member: Floats
    by_pixel: Floats
    by_run: Floats
    pilot_mean: Floats
    trust: Floats
    window: Floats
    frames: Indices


def filter_groups(groups: Groups, weighting: Weighting, variance: bool) -> Sums:
    """See `Backend.filter_groups`."""
    shape, corners = tuple(groups.data.shape), groups.corners.contiguous().numpy()
    runs = patch_runs(shape, groups.size)
    layout = _layout(corners.shape[1], shape[0] * math.prod(groups.size), groups.across == "pixels")
    inputs = _inputs(groups, weighting, layout)

    def task(part: slice) -> tuple[int, Floats]:
        origin, end = int(corners[part].min()), int(corners[part].max() + runs.offset[-1]) + LANES
        band = np.zeros((2 + variance, shape[0] * (end - origin)), np.float32)
        memory = _scratch(layout, runs)
        _filter(inputs, corners[part], layout, runs, memory, origin, end - origin, band)
        return origin, band.reshape(len(band), shape[0], -1)

    totals = np.zeros((2 + variance, shape[0], inputs.plane), np.float32)
    for origin, band in in_order(task, len(corners), TASK_GROUPS):
        totals[..., origin : origin + band.shape[2]] += band[..., : inputs.plane - origin]
    value, weight, *rest = torch.from_numpy(totals).view(-1, *shape).to(groups.data.dtype)
    return Sums(value, weight, rest[0] if variance else None)


def _layout(members: int, pixels: int, across_pixels: bool) -> _Layout:
    rows, columns = (pixels, members) if across_pixels else (members, pixels)
    pitch = pitch_for(columns if across_pixels else columns + LANES)
    steps = (LANES, pitch) if across_pixels else (pitch, LANES)
    return _Layout(members, pixels, across_pixels, rows, columns, pitch, pitch_for(rows), steps)


def _inputs(groups: Groups, weighting: Weighting, layout: _Layout) -> _Inputs:
    data, own_pilot = flat_floats(groups.data), groups.pilot is groups.data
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
        data if own_pilot else flat_floats(groups.pilot),
        own_pilot,
        groups.data[0].numel(),
        flat_floats(groups.noise_variance)[:-LANES],
        correlation,
        flat_floats(window.expand(frames, -1)),
        pilot_mean,
        trust,
        groups.data[0].numel() // frames,
    )


def _scratch(layout: _Layout, runs: Runs) -> _Scratch:
    group = (layout.rows + LANES) * layout.pitch // LANES
    square = layout.rows * layout.square_pitch // LANES
    sizes = (1, group, group, square, square, layout.members, layout.pixels, LANES * len(runs[0]))
    floats = [scratch(size) for size in (*sizes, 1, 1, layout.pixels)]
    return _Scratch._make(
        [np.empty((layout.members, LANES), np.int64), *floats, np.full(LANES, -1)]
    )


@kernel
def _filter(
    inputs: _Inputs,
    corners: Indices,
    layout: _Layout,
    runs: Runs,
    memory: _Scratch,
    origin: int,
    plane: int,
    band: Floats,
) -> None:
    rows, pitch, steps = layout.rows, layout.pitch, layout.steps
    for first in range(0, len(corners), LANES):
        _take_eight(corners, first, inputs.noise_variance, memory)
        _take_settings(inputs, layout.pixels, memory)
        gather(inputs.data, inputs.plane, memory.corners, runs, steps, memory.data)
        pilot = memory.data
        if not inputs.own_pilot:
            pilot = memory.pilot
            gather(inputs.pilot, inputs.plane, memory.corners, runs, steps, pilot)
        _centre(memory.data, pilot, layout, load(memory.pilot_mean, 0))
        gram(pilot, pitch, rows, layout.columns, False, memory.square, layout.square_pitch)
        _rejection(layout, inputs.correlation, memory)
        rejection = memory.work if len(inputs.correlation) else memory.square
        noise = memory.pilot
        multiply(rejection, layout.square_pitch, rows, memory.data, pitch, layout.columns, noise)

        used = min(len(corners) - first, LANES)
        by_member, by_run, where = memory.by_member, memory.by_run, memory.corners
        for output in range(1, len(band)):
            _weigh(rejection, layout, used, output == 2, memory)
            to_runs(memory.by_pixel, runs, by_run)
            scatter_weights(by_member, by_run, where, runs, origin, plane, band[output])
            if output == 1:
                scatter(noise, steps, by_member, by_run, where, runs, origin, plane, band[0])


@step
def _take_eight(corners: Indices, first: int, noise_variance: Floats, memory: _Scratch) -> None:
    """Put a group's corners and noise variance in each lane. Spare lanes repeat the last group."""
    members = corners.shape[1]
    for lane in range(LANES):
        group, total = min(first + lane, len(corners) - 1), np.float32(0)
        for member in range(members):
            corner = memory.corners[member, lane] = corners[group, member]
            total += noise_variance[min(corner, len(noise_variance) - 1)]
        memory.noise_variance[lane] = total / members


@step
def _take_settings(inputs: _Inputs, pixels: int, memory: _Scratch) -> None:
    """Give each lane the settings of its group's frame, unless it has them already."""
    for lane in range(LANES):
        frame = memory.corners[0, lane] // inputs.frame
        if frame != memory.frames[lane]:
            memory.frames[lane] = frame
            memory.pilot_mean[lane], memory.trust[lane] = (
                inputs.pilot_mean[frame],
                inputs.trust[frame],
            )
            for pixel in range(pixels):
                memory.window[pixel * LANES + lane] = inputs.window[frame * pixels + pixel]


@step
def _centre(data: Floats, pilot: Floats, layout: _Layout, pilot_share: Floats) -> None:
    """Subtract each pixel's mean over the members. `pilot` may be `data` itself."""
    member_step, pixel_step = layout.steps
    for pixel in range(layout.pixels):
        start, data_mean, pilot_mean = pixel * pixel_step, splat(0), splat(0)
        for member in range(layout.members):
            data_mean += load(data, start + member * member_step)
            pilot_mean += load(pilot, start + member * member_step)
        data_mean += pilot_share * (pilot_mean - data_mean)
        data_mean *= splat(1 / layout.members)
        pilot_mean *= splat(1 / layout.members)
        for member in range(layout.members):
            at = start + member * member_step
            centred_data, centred_pilot = load(data, at) - data_mean, load(pilot, at) - pilot_mean
            store(data, at, centred_data)
            store(pilot, at, centred_pilot)


@step
def _rejection(layout: _Layout, correlation: Floats, memory: _Scratch) -> None:
    """Turn the Gram matrix into N (C + N)^-1: in place, or in `work` for correlated noise."""
    square, rows, pitch = memory.square, layout.rows, layout.square_pitch
    ridge, floor = load(memory.noise_variance, 0) * splat(layout.columns), splat(0)
    for i in range(rows):
        floor += load(square, i * (pitch + LANES)) * splat(RIDGE_FLOOR)
    for i in range(rows):
        if len(correlation):
            for at in range(i * pitch, i * (pitch + LANES) + 1, LANES):
                store(square, at, load(square, at) + ridge * load(correlation, at))
        at = i * (pitch + LANES)
        store(square, at, load(square, at) + (floor if len(correlation) else maximum(ridge, floor)))
    cholesky(square, pitch, rows, rows)
    invert(square, pitch, rows, memory.work)
    for i in range(rows):
        for at in range(i * pitch, i * pitch + rows * LANES, LANES):
            store(square, at, load(square, at) * ridge)
    if len(correlation):
        multiply(correlation, pitch, rows, square, pitch, rows, memory.work)


@step
def _weigh(rejection: Floats, layout: _Layout, used: int, variance: bool, memory: _Scratch) -> None:
    """Write each estimate's weight, or weighted variance, as `by_member * by_pixel`."""
    for member in range(layout.members):
        store(memory.by_member, member * LANES, splat(1))
        for lane in range(used, LANES):
            memory.by_member[member * LANES + lane] = 0
    for pixel in range(layout.pixels):
        store(memory.by_pixel, pixel * LANES, load(memory.window, pixel * LANES))
    trust = load(memory.trust, 0)
    by_row = memory.by_pixel if layout.across_pixels else memory.by_member
    for row in range(layout.rows):
        kept = splat(1) - load(rejection, row * (layout.square_pitch + LANES))
        share = minimum(maximum(kept, splat(0)), splat(1)) + splat(1 / layout.members)
        weight = load(by_row, row * LANES) / (splat(1) - trust + trust * share)
        if variance:
            weight *= share * load(memory.noise_variance, 0)
        store(by_row, row * LANES, weight)
