"""Gaussian conditioning of patch groups, one in each lane, in cache from gather to scatter."""

from typing import NamedTuple

import numpy as np

from torchpatch.backends.fused.algebra import cholesky, gram, invert, multiply
from torchpatch.backends.fused.codegen import loop, routine, when, where
from torchpatch.backends.fused.groups import (
    Inputs,
    Layout,
    Settings,
    Summing,
    add_band,
    add_noise,
    inputs_of,
    layout_of,
    new_placement,
    new_settings,
    plan_sums,
    start_task,
    take_groups,
    take_settings,
)
from torchpatch.backends.fused.lanes import LANES, as_float, load, maximum, minimum, splat, store
from torchpatch.backends.fused.runtime import Floats, Indices, kernel
from torchpatch.backends.fused.team import Team, own, private, run, tasks_of
from torchpatch.backends.fused.transfer import (
    Placement,
    gather,
    scatter,
    scatter_variances,
    to_runs,
)
from torchpatch.backends.interface import Groups, Sums, Weighting


class _Scratch(NamedTuple):
    """Three matrices are all that a pass keeps in cache, so each has several uses."""

    placement: Placement
    entries: Indices
    settings: Settings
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
    layout = layout_of(groups)
    inputs = inputs_of(groups, weighting, layout)
    team, summing = plan_sums(groups, layout, 2 + variance)
    run(team, _filter, inputs, layout, summing, _scratch(team, groups, layout, inputs.settings))
    value, weight, *rest = summing.pictures(groups.data)
    return Sums(value, weight, rest[0] if variance else None)


def _scratch(team: Team, groups: Groups, layout: Layout, by_entry: Settings) -> _Scratch:
    placement, settings = (
        new_placement(team, groups, layout),
        new_settings(team, by_entry, len(groups.data)),
    )
    matrix = layout.rows * max(layout.pitch, layout.square_pitch) // LANES
    sizes = (*[matrix] * 3, 1, 1, layout.members, layout.pixels, placement.runs.pixels.size)
    entries = private(team, LANES, -1, np.int64)
    return _Scratch(
        placement, entries, settings, *(private(team, size * LANES, None) for size in sizes)
    )


@kernel
def _filter(
    team: Team, inputs: Inputs, layout: Layout, summing: Summing, memories: _Scratch
) -> None:
    memory, corners = own(team, memories), summing.corners
    rows, columns, pitch, square_pitch = layout[3:]
    placement, settings, patches = memory.placement, memory.settings, memory.patches
    by_member, by_pixel, by_run = memory.by_member, memory.by_pixel, memory.by_run
    level, share = memory.noise_variance, settings.pilot_mean
    for task in tasks_of(team):
        groups, band = start_task(team, summing, task)
        for done in range(0, len(groups), LANES):
            used = take_groups(corners, groups, done, inputs, placement.corners, level)
            take_settings(placement.corners, inputs, memory.entries, settings)

            # The rejection N (C + N)^-1 takes centred data to their noise.
            rejection, spare = memory.square, memory.work
            gather(inputs.pilot, inputs.plane, placement, False, share, by_run, patches)
            gram(patches, pitch, rows, columns, rejection, square_pitch)
            add_noise(rejection, layout, level, settings.correlation, memory.ridge)
            cholesky(rejection, square_pitch, rows, rows)
            invert(rejection, square_pitch, rows, memory.ridge, spare)
            if len(settings.correlation):
                multiply(
                    settings.correlation, square_pitch, rows, rejection, square_pitch, rows, spare
                )
                rejection, spare = spare, rejection
            if not inputs.own_pilot:
                gather(inputs.data, inputs.plane, placement, True, share, by_run, patches)
            multiply(rejection, square_pitch, rows, patches, pitch, columns, spare)

            for kind in range(1, len(summing.totals)):
                _weigh(rejection, layout, used, kind == 2, level, settings, by_member, by_pixel)
                to_runs(by_pixel, placement.runs, by_run)
                if kind == 1:
                    scatter(spare, placement, by_member, by_run, band)
                else:
                    scatter_variances(placement, by_member, by_run, band)
        add_band(team, summing, task, band)


@routine
def _weigh(
    rejection: Floats,
    layout: Layout,
    used: int,
    variance: bool,
    level: Floats,
    settings: Settings,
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
