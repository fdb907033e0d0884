"""The gradient of the group filter in closed form, with one group in each lane.

`tensor/filter_gradients.py` is the readable twin, and has the equations. Here too, `d_name` is the
loss's gradient with respect to `name`.
"""

from typing import NamedTuple

import numpy as np
import torch

from torchpatch.backends.fused.algebra import add_products, cholesky, gram, invert, multiply, trace
from torchpatch.backends.fused.codegen import Variable, loop, routine, when, where
from torchpatch.backends.fused.groups import (
    Inputs,
    Layout,
    Settings,
    Summing,
    add_band,
    add_noise,
    channel_after_channel,
    inputs_of,
    layout_of,
    new_placement,
    new_settings,
    plan_sums,
    start_task,
    take_groups,
    take_settings,
)
from torchpatch.backends.fused.lanes import (
    LANES,
    Vector,
    as_float,
    load,
    maximum,
    minimum,
    splat,
    store,
)
from torchpatch.backends.fused.runtime import Floats, Indices, kernel
from torchpatch.backends.fused.team import Team, own, private, run, tasks_of
from torchpatch.backends.fused.transfer import Band, Placement, gather_plain, scatter_plain
from torchpatch.backends.interface import RIDGE_FLOOR, FilterGradients, Groups, Sums, Weighting

DATA, PILOT, NOISE_VARIANCE = range(3)  # The kinds of a band. The last uses one channel only.


class _Upstream(NamedTuple):
    """The gradients of the sums. As pictures, `variance` is empty if there was no such sum."""

    value: Floats
    weight: Floats
    variance: Floats


class _Window(NamedTuple):
    """The window as a factor for each row times one for each column. One of the two is all ones."""

    by_row: Floats
    by_column: Floats


class _Scratch(NamedTuple):
    """A thread's memory. `unit_noise` and `gain` are `N` and `R^T` for a ridge of one."""

    placement: Placement
    entries: Indices
    settings: Settings
    d_settings: Settings
    window: _Window
    d_window: _Window
    d_sums: _Upstream
    ones: Floats
    pilot: Floats
    solved: Floats
    unit_noise: Floats
    precision: Floats
    gain: Floats
    d_gram: Floats
    work: Floats
    mean_gap: Floats
    d_rejected: Floats
    counts: Floats
    noise_variance: Floats
    d_noise_variance: Floats
    ridge: Floats
    gram_trace: Floats


def filter_gradients(groups: Groups, weighting: Weighting, upstream: Sums) -> FilterGradients:
    """See `Implementation.filter_gradients`."""
    layout, batch = layout_of(groups), len(groups.data)
    inputs, absent = inputs_of(groups, weighting, layout), np.zeros(0, np.float32)
    d_sums = _Upstream(
        *(absent if one is None else channel_after_channel(one, groups.size) for one in upstream)
    )
    team, summing = plan_sums(groups, layout, 3)
    counts = [len(setting) // batch for setting in inputs.settings]
    spanned = min(
        int(np.ptp(summing.spans[:, :2] // inputs.entry_size, 1).max(initial=0)) + 1, batch
    )
    by_task = Settings(*(np.zeros((team.tasks, spanned, count), np.float32) for count in counts))
    memory = _scratch(team, groups, layout, inputs.settings)
    run(team, _differentiate, inputs, d_sums, layout, summing, memory, by_task)

    d_data, d_pilot, d_noise_variance = summing.pictures(groups.data)
    totals = [np.zeros((batch, count)) for count in counts]
    for task, first in enumerate(summing.spans[:, 0] // inputs.entry_size):
        for total, part in zip(totals, by_task, strict=True):
            total[first : first + spanned] += part[task, : batch - first]
    d_window, d_pilot_mean, d_trust, padded = (torch.from_numpy(t).to(d_data.dtype) for t in totals)
    d_correlation = None
    if padded.numel():
        d_correlation = padded.view(batch, layout.rows, -1)[..., : layout.rows].flatten(1)
    return FilterGradients(
        d_data, d_pilot, d_noise_variance[:, :1], d_pilot_mean, d_correlation, d_window, d_trust
    )


def _scratch(team: Team, groups: Groups, layout: Layout, by_entry: Settings) -> _Scratch:
    def zeros(vectors: int) -> Floats:
        return private(team, vectors * LANES)

    settings, d_settings = (new_settings(team, by_entry, len(groups.data), 0) for _ in range(2))
    ones, d_ones = private(team, layout.members * LANES, 1), zeros(layout.members)
    order = 1 if layout.across_pixels else -1
    patches, square = (layout.rows * pitch // LANES for pitch in layout[5:])
    pilot, solved, *d_sums = (zeros(patches) for _ in range(5))
    precision, d_gram, work = (zeros(square) for _ in range(3))
    correlated = len(settings.correlation) > 0
    return _Scratch(
        new_placement(team, groups, layout),
        private(team, LANES, -1, np.int64),
        settings,
        d_settings,
        _Window(*(settings.window, ones)[::order]),
        _Window(*(d_settings.window, d_ones)[::order]),
        _Upstream(*d_sums),
        ones,
        pilot,
        solved,
        zeros(patches) if correlated else solved,
        precision,
        zeros(square) if correlated else precision,
        d_gram,
        work,
        *map(zeros, (layout.pixels, layout.rows, 1, 1, 1, 1, 1)),
    )


@kernel
def _differentiate(
    team: Team,
    inputs: Inputs,
    upstream: _Upstream,
    layout: Layout,
    summing: Summing,
    memories: _Scratch,
    d_by_task: Settings,
) -> None:
    memory, corners = own(team, memories), summing.corners
    rows, columns, pitch, square_pitch = layout[3:]
    placement, plane, level = memory.placement, inputs.plane, memory.noise_variance
    pilot, solved, precision, d_gram = memory.pilot, memory.solved, memory.precision, memory.d_gram
    correlation, d_correlation = memory.settings.correlation, memory.d_settings.correlation
    # Two matrices serve three purposes each, one after the other, so that fewer fill the cache.
    d_value = d_noise = d_pilot = memory.d_sums.value
    data = d_weight = d_data = memory.d_sums.weight
    for task in tasks_of(team):
        groups, band = start_task(team, summing, task)
        d_by_entry = Settings(
            d_by_task[0][task], d_by_task[1][task], d_by_task[2][task], d_by_task[3][task]
        )
        for done in range(0, len(groups), LANES):
            used = take_groups(corners, groups, done, inputs, placement.corners, level)
            take_settings(placement.corners, inputs, memory.entries, memory.settings)

            gather_plain(inputs.pilot, plane, placement, pilot)
            gather_plain(inputs.data, plane, placement, data)
            _centre(data, pilot, layout, memory)
            gram(pilot, pitch, rows, columns, precision, square_pitch)
            trace(precision, square_pitch, rows, memory.gram_trace)
            add_noise(precision, layout, level, correlation, memory.ridge)
            cholesky(precision, square_pitch, rows, rows)
            invert(precision, square_pitch, rows, memory.ones, memory.work)
            multiply(precision, square_pitch, rows, data, pitch, columns, solved)
            if len(correlation):
                multiply(
                    precision, square_pitch, rows, correlation, square_pitch, rows, memory.gain
                )
                multiply(correlation, square_pitch, rows, solved, pitch, columns, memory.unit_noise)

            gather_plain(upstream.value, plane, placement, d_value)
            gather_plain(upstream.weight, plane, placement, d_weight)
            if len(upstream.variance):
                gather_plain(upstream.variance, plane, placement, memory.d_sums.variance)
            _through_weights(used, layout, memory)

            multiply(memory.gain, square_pitch, rows, d_noise, pitch, columns, d_data)
            _start_d_gram(layout, memory)
            add_products(memory.work, precision, square_pitch, rows, rows, d_gram, square_pitch)
            add_products(d_data, solved, pitch, rows, columns, d_gram, square_pitch)
            _through_noise_covariance(layout, memory)
            if len(correlation):
                add_products(d_noise, solved, pitch, rows, columns, d_correlation, square_pitch)
            multiply(d_gram, square_pitch, rows, pilot, pitch, columns, d_pilot)
            _through_centring(d_data, d_pilot, layout, memory)

            scatter_plain(d_data, placement, DATA, band)
            scatter_plain(d_pilot, placement, PILOT, band)
            _add_lanes(used, inputs.entry_size, memory, band, d_by_entry)
        add_band(team, summing, task, band)


def _member_mean(patches: Floats, pixel: int, layout: Layout, placement: Placement) -> Vector:
    total = Variable(splat(0.0))
    for member in loop(0, layout.members):
        total += load(patches, pixel * placement.pixel_step + member * placement.member_step)
    return total * (1 / as_float(layout.members))


def _subtract(
    patches: Floats, pixel: int, layout: Layout, placement: Placement, mean: Vector
) -> None:
    for member in loop(0, layout.members):
        at = pixel * placement.pixel_step + member * placement.member_step
        store(patches, at, load(patches, at) - mean)


@routine
def _centre(data: Floats, pilot: Floats, layout: Layout, memory: _Scratch) -> None:
    """Take the prior mean from the data, and its own mean from the pilot."""
    share = load(memory.settings.pilot_mean, 0)
    for pixel in loop(0, layout.pixels):
        place = pixel, layout, memory.placement
        data_mean, pilot_mean = _member_mean(data, *place), _member_mean(pilot, *place)
        store(memory.mean_gap, pixel * LANES, pilot_mean - data_mean)
        _subtract(data, *place, data_mean + share * (pilot_mean - data_mean))
        _subtract(pilot, *place, pilot_mean)


@routine
def _through_centring(d_data: Floats, d_pilot: Floats, layout: Layout, memory: _Scratch) -> None:
    """The adjoint of `_centre`, in place."""
    share, d_share = load(memory.settings.pilot_mean, 0), Variable(splat(0.0))
    for pixel in loop(0, layout.pixels):
        place = pixel, layout, memory.placement
        d_mean = _member_mean(d_data, *place)
        d_share += d_mean * load(memory.mean_gap, pixel * LANES)
        _subtract(d_data, *place, (1 - share) * d_mean)
        _subtract(d_pilot, *place, _member_mean(d_pilot, *place) + share * d_mean)
    store(memory.d_settings.pilot_mean, 0, d_share * (0 - as_float(layout.members)))


@routine
def _through_weights(used: int, layout: Layout, memory: _Scratch) -> None:
    """Differentiate the terms of the sums. Spare lanes get no weight, and thus no gradients.

    `d_sums.value` becomes `dN`, and `d_rejected` the diagonal of `D`, both times the ridge.
    """
    for lane in loop(0, LANES):
        memory.counts[lane] = where(lane < used, 1.0, 0.0)
    for column in loop(0, layout.columns):
        store(memory.d_window.by_column, column * LANES, splat(0.0))
    trust, ridge = load(memory.settings.trust, 0), load(memory.ridge, 0)
    level = load(memory.noise_variance, 0)
    d_trust, d_level, d_ridge = (Variable(splat(0.0)) for _ in range(3))
    for row in loop(0, layout.rows):
        gain = load(memory.gain, row * (layout.square_pitch + LANES))
        kept = 1 - ridge * gain
        share = minimum(maximum(kept, 0), 1) + 1 / as_float(layout.members)
        factor = load(memory.counts, 0) / (1 - trust + trust * share)
        weight = factor * load(memory.window.by_row, row * LANES)
        d_weight, d_variance, d_scale = _along_row(row, weight, share * level, layout, memory)

        store(memory.d_window.by_row, row * LANES, d_weight * factor)
        d_denominator = 0 - d_weight * weight * factor
        d_share = d_denominator * trust + d_variance * level
        d_rejected = where(kept < 0, 0, where(kept > 1, 0, 0 - d_share))
        store(memory.d_rejected, row * LANES, d_rejected * ridge)
        d_trust += d_denominator * (share - 1)
        d_level += d_variance * share
        d_ridge += d_scale + d_rejected * gain
    store(memory.d_settings.trust, 0, d_trust)
    store(memory.d_noise_variance, 0, d_level + d_ridge * as_float(layout.columns))


def _along_row(
    row: int, weight: Vector, variance: Vector, layout: Layout, memory: _Scratch
) -> tuple[Vector, Vector, Vector]:
    """Return the gradients of a row's weight, of its variance, and of the ridge in its noise."""
    d_sums, d_by_column, ridge = memory.d_sums, memory.d_window.by_column, load(memory.ridge, 0)
    d_weight, d_variance, d_ridge = (Variable(splat(0.0)) for _ in range(3))
    for column in loop(0, layout.columns * LANES, LANES):
        at, window = row * layout.pitch + column, load(memory.window.by_column, column)
        d_value, d_spread = load(d_sums.value, at), load(d_sums.variance, at)
        by_noise = d_value * load(memory.unit_noise, at)
        d_own = load(d_sums.weight, at) + by_noise * ridge + d_spread * variance
        d_weight += d_own * window
        d_variance += d_spread * window
        d_ridge += by_noise * window
        store(d_by_column, column, load(d_by_column, column) + d_own * weight)
        store(d_sums.value, at, d_value * window * (weight * ridge))
    return d_weight, d_variance * weight, d_ridge * weight


@routine
def _start_d_gram(layout: Layout, memory: _Scratch) -> None:
    """Clear `d_gram`, and write `R^T D` to `work`."""
    for row in loop(0, layout.rows):
        for column in loop(0, layout.rows * LANES, LANES):
            at = row * layout.square_pitch + column
            store(memory.work, at, load(memory.gain, at) * load(memory.d_rejected, column))
            store(memory.d_gram, at, splat(0.0))


@routine
def _through_noise_covariance(layout: Layout, memory: _Scratch) -> None:
    """The adjoint of `add_noise`. It turns `-dA` in `d_gram` into the factor on `X` in `dX`.

    The correlation's gradient still lacks `dN (P Y)^T` afterwards.
    """
    pitch, d_gram, ridge = layout.square_pitch, memory.d_gram, load(memory.ridge, 0)
    correlation, d_added = memory.settings.correlation, Variable(splat(0.0))
    for i in loop(0, layout.rows):
        for j in loop(0, i + 1):
            lower, upper = i * pitch + j * LANES, j * pitch + i * LANES
            both = 0 - load(d_gram, lower) - load(d_gram, upper)
            store(d_gram, lower, both)
            store(d_gram, upper, both)
        d_added += load(d_gram, i * (pitch + LANES)) * 0.5

    # The floor is a share of the Gram matrix's trace. It takes the place of a smaller white ridge.
    floored = load(memory.gram_trace, 0) * RIDGE_FLOOR > ridge
    d_ridge, d_floor = Variable(where(floored, 0, d_added)), Variable(where(floored, d_added, 0))
    with when(correlation.size > 0):
        d_ridge.set(splat(0.0))
        d_floor.set(d_added)
        for i in loop(0, layout.rows):
            for at in loop(i * pitch, i * pitch + layout.rows * LANES, LANES):
                d_entry = load(d_gram, at) * 0.5
                d_ridge += d_entry * load(correlation, at)
                by_weights = load(memory.d_rejected, i * LANES) * load(memory.precision, at)
                store(memory.d_settings.correlation, at, d_entry * ridge + by_weights)
    for at in loop(0, layout.rows * pitch, pitch + LANES):
        store(d_gram, at, load(d_gram, at) + d_floor * (2 * RIDGE_FLOOR))
    d_level = load(memory.d_noise_variance, 0) + d_ridge * as_float(layout.columns)
    store(memory.d_noise_variance, 0, d_level)


@routine
def _add_lanes(
    used: int, entry_size: int, memory: _Scratch, band: Band, d_by_entry: Settings
) -> None:
    """Add each lane's gradients to its members' noise variances, and to its entry's settings.

    `d_by_entry` starts with the entry in which the band starts.
    """
    corners = memory.placement.corners
    members, start = corners.size // LANES, band.kind_step * NOISE_VARIANCE - band.origin
    for lane in loop(0, used):
        d_each = memory.d_noise_variance[lane] / as_float(members)
        for member in loop(0, members):
            band.sums[start + corners[member * LANES + lane]] += d_each
        entry = memory.entries[lane] - band.origin // entry_size
        for source, target in zip(memory.d_settings, d_by_entry, strict=True):
            count = source.size // LANES
            for index in loop(0, count):
                target[entry * count + index] += source[index * LANES + lane]
