"""What the group filter and its gradient share: tasks, and a group in each vector lane."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchpatch.backends.fused.algebra import pitch_for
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
    scratch,
)
from torchpatch.backends.fused.transfer import Band, Placement, Runs, patch_runs
from torchpatch.backends.interface import RIDGE_FLOOR, Groups, Shape, Weighting

# A task must outweigh its private band and its Python, and be small enough to share out evenly.
FEWEST_GROUPS, FEWEST_PRODUCTS, MOST_GROUPS, TASKS = 256, 2**22, 2048, 8
SPREAD = 3


class Layout(NamedTuple):
    """A group as a matrix whose rows are the axis that the Gaussian spans."""

    members: int
    pixels: int
    across_pixels: bool
    rows: int
    columns: int
    pitch: int
    square_pitch: int


class Settings(NamedTuple):
    """What may differ within a batch: for each entry, or with an entry's in each lane."""

    window: Floats
    pilot_mean: Floats
    trust: Floats
    correlation: Floats


class Inputs(NamedTuple):
    """A call's tensors. A `plane` is one channel of all entries, and `entry_size` that of one."""

    data: Floats
    pilot: Floats
    own_pilot: bool
    plane: int
    noise_variance: Floats
    settings: Settings
    entry_size: int
    noise_is_map: bool


def layout_of(groups: Groups) -> Layout:
    """Return the sizes of a group's matrices."""
    members, pixels = groups.corners.shape[1], groups.data.shape[1] * math.prod(groups.size)
    across_pixels = groups.across == "pixels"
    rows, columns = (pixels, members) if across_pixels else (members, pixels)
    pitches = pitch_for(columns), pitch_for(rows)
    return Layout(members, pixels, across_pixels, rows, columns, *pitches)


def inputs_of(groups: Groups, weighting: Weighting, layout: Layout) -> Inputs:
    """Return the pictures and each entry's settings as flat float32."""
    data, own_pilot = channel_after_channel(groups.data, groups.size), groups.pilot is groups.data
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
    return Inputs(
        data,
        data if own_pilot else channel_after_channel(groups.pilot, groups.size),
        own_pilot,
        batch * entry_size,
        flat_floats(groups.noise_variance) if is_map else by_entry(groups.noise_variance),
        Settings(
            window, by_entry(groups.pilot_mean), by_entry(weighting.trust), correlation.reshape(-1)
        ),
        entry_size,
        is_map,
    )


def channel_after_channel(pictures: Tensor, size: Shape) -> Floats:
    """Return a batch `stacked` and flat, for reading patches. It is copied only if need be."""
    room = -size[-1] % RUN  # The last patch's last run reads this far past the picture.
    by_channel = pictures.detach().numpy().swapaxes(0, 1)
    if not room:
        return np.require(by_channel, np.float32, ["C", "A", "W"]).reshape(-1)
    flat = np.empty(by_channel.size + room, np.float32)
    flat[:-room].reshape(by_channel.shape)[...], flat[-room:] = by_channel, 0
    return flat


def new_placement(groups: Groups, layout: Layout) -> Placement:
    """Return a placement whose corners `take_groups` fills in."""
    steps = (LANES, layout.pitch) if layout.across_pixels else (layout.pitch, LANES)
    return Placement(np.empty((layout.members, LANES), np.int64), _runs(groups), *steps)


def new_settings(by_entry: Settings, batch: int) -> Settings:
    """Return zeros with room for one entry's settings in each lane."""
    return Settings(*(scratch(len(setting) // batch) for setting in by_entry))


def _runs(groups: Groups) -> Runs:
    batch, channels, height, *rest = groups.data.shape
    return patch_runs((channels, batch * height, *rest), groups.size)  # As `stacked` lays them out.


def sum_over_groups(
    groups: Groups, layout: Layout, kinds: int, add: Callable[[Indices, Indices, Band], None]
) -> list[Tensor]:
    """Return `kinds` pictures of sums, to which `add(corners, some groups, band)` contributes.

    Each task adds its active groups to a band of its own, and the bands are summed in order.
    """
    (batch, channels), corners = groups.data.shape[:2], groups.corners.contiguous().numpy()
    rows = np.arange(len(corners)) if groups.active is None else groups.active.numpy().nonzero()[0]
    plane, reach = groups.data.numel() // channels, int(_runs(groups).offset[-1]) + RUN

    def task(part: slice) -> tuple[int, Floats]:
        spanned = corners[rows[part.start] : rows[part.stop - 1] + 1]
        origin, end = int(spanned.min()), int(spanned.max()) + reach
        sums = np.zeros((kinds, channels, end - origin), np.float32)
        add(corners, rows[part], Band(sums, origin, end - origin, sums[0].size))
        return origin, sums

    products = layout.rows**2 * layout.columns
    each = max(FEWEST_GROUPS, FEWEST_PRODUCTS // products, min(len(rows) // TASKS, MOST_GROUPS))
    # Zeroed just ahead of the sums: adding to a fresh page of zeros would fault twice.
    totals = [np.empty((channels, plane), np.float32) for _ in range(kinds)]
    zeroed = 0
    for origin, sums in in_order(task, len(rows), evenly(len(rows), each, LANES)):
        end = min(origin + sums.shape[2], plane)
        for total, part in zip(totals, sums, strict=True):
            total[:, zeroed:end] = 0
            total[:, origin:end] += part[:, : end - origin]
        zeroed = max(zeroed, end)
    for total in totals:
        total[:, zeroed:] = 0
    by_entry = (t.reshape(channels, batch, *groups.data.shape[2:]).swapaxes(0, 1) for t in totals)
    return [torch.from_numpy(np.ascontiguousarray(t)).to(groups.data.dtype) for t in by_entry]


@routine
def take_groups(
    corners: Indices, groups: Indices, done: int, inputs: Inputs, taken: Indices, level: Floats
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
    return minimum((count - first + spread - 1) // spread, LANES)


@routine
def take_settings(corners: Indices, inputs: Inputs, entries: Indices, taken: Settings) -> None:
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
def add_noise(
    square: Floats, layout: Layout, level: Floats, correlation: Floats, ridge_out: Floats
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
